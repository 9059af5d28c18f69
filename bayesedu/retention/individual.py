"""How the effect of retention varies among those who are retained."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesedu._types import Array, Params
from bayesedu.core.arguments import instance
from bayesedu.core.draws import SAMPLE_DIMS, interval_tails
from bayesedu.core.fit import Fit
from bayesedu.core.per_draw import DRAWS, model_of, over_draws
from bayesedu.errors import DataError
from bayesedu.report import plots, style
from bayesedu.retention import pairing
from bayesedu.retention.model import Retention
from bayesedu.retention.policies import NoRetention
from bayesedu.retention.tally import REPEATERS

_GROUPS = REPEATERS[1:]
# In sds of the subject's scores within a grade.
_EDGES = np.linspace(-5, 5, 51)


def individual_effects(
    fit: Fit,
    *,
    tested_grade: int | None = None,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """The distribution of retention's effect on a score, among the retained (Figures 3 and 4).

    An effect is a student's knowledge in `tested_grade`, a year late, less what it would have been
    there with no retention. Its spread rests on the shocks of a repeated and of a first-time year
    being independent, which no data can test.

    Parameters
    ----------
    tested_grade, draws, seed, progress
        As in `effects_by_probability`.

    Returns
    -------
    The `mean` effect and the share `harmed`, by `chain`, `draw`, `repeaters` and `subject`; and the
    `density` in each `bin`, whose middle is the coordinate `effect`. NaN for an empty group.
    """
    model = model_of(fit, Retention)
    options, tested_grade = model.options, pairing.compared_grade(model, tested_grade)
    grade = options.grades.index(tested_grade)
    within = model._scale.sd_by_grade[grade]
    edges = np.where(within > 0, within, model._scale.sd)[:, None] * _EDGES

    def measure(params: Params, seed: int) -> Array:
        return np.array(
            [
                [_describe(*pair, weight) for pair in zip(effects.T, edges, strict=True)]
                for effects, weight in _effects_by_group(model, params, seed, grade)
            ]
        )

    results, coords = over_draws(fit, measure, draws, seed, progress)
    dims = [*SAMPLE_DIMS, "repeaters", "subject"]
    coords |= {"repeaters": list(_GROUPS), "subject": list(options.subjects)}
    coords["effect"] = ("subject", "bin"), (edges[:, 1:] + edges[:, :-1]) / 2
    return xr.Dataset(
        {
            "mean": (dims, results[..., 0]),
            "harmed": (dims, results[..., 1]),
            "density": ([*dims, "bin"], results[..., 2:]),
        },
        coords,
        {"note": model._note, "grade": tested_grade},
    )


def plot_individual_effects(effects: xr.Dataset, prob: float = 0.9) -> Figure:
    """Plot the densities: a panel for each subject, and a band for each group of repeaters."""
    source = "the result of `individual_effects`"
    instance("effects", effects, xr.Dataset, source)
    if "density" not in effects or not {"repeaters", "subject", *SAMPLE_DIMS} < set(effects.dims):
        raise DataError(f"'effects' must be {source}, with all its dims.")
    tails = interval_tails(prob)
    note = f"Means and {prob:.0%} intervals, by when the year was lost. {effects.attrs['note']}"
    figure, axes = style.panels(effects.sizes["subject"], (5.2, 3.6), note)
    for panel, subject in zip(axes, effects["subject"].values, strict=True):
        one = effects.sel(subject=subject, drop=True).swap_dims(bin="effect")
        one = one.dropna("repeaters", how="all")
        harmed = one["harmed"].mean(SAMPLE_DIMS).to_series()
        labels = [f"{group}: {share:.0%} harmed" for group, share in harmed.items()]
        plots.band(panel, one["density"].assign_coords(repeaters=labels), "effect", tails)
        panel.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
        peak = one["density"].mean(SAMPLE_DIMS).sum("repeaters")
        if len(held := one["effect"].values[peak > peak.max() / 1000]) > 1:
            panel.set_xlim(held[0], held[-1])
        panel.set_ylim(0, 1.3 * panel.get_ylim()[1])
        panel.set_xlabel("Effect of retention, points", fontsize=9)
        panel.set_ylabel("Density", fontsize=9)
        style.title(panel, f"{subject} in grade {effects.attrs['grade']}")
    return figure


def _effects_by_group(
    model: Retention, params: Params, seed: int, grade: int
) -> list[tuple[Array, Array]]:
    """For each group, the (lives, subjects) effects and the lives' weights."""
    simulator = model._simulator
    world = simulator.world(params, seed)
    lives, promoted = (simulator.solve(world, policy).lives for policy in (None, NoRetention()))
    late = grade - lives.grade[:, 0].astype(np.int64) + 1
    life = np.flatnonzero((late > 0) & (late < lives.years))
    late = late[life]
    effects = pairing.scores_in(lives, life, grade, late)
    effects -= pairing.scores_in(promoted, life, grade, late - 1)
    repeats = lives.grade[life, late - 1] == grade
    groups = ~repeats, repeats, lives.failed[life, late] == 0
    return [(effects[members], simulator.roster.weight[life[members]]) for members in groups]


def _describe(effects: Array, edges: Array, weights: Array) -> Array:
    """The mean, the share below zero, and the density in each bin."""
    effects, weights = (values[~np.isnan(effects)] for values in (effects, weights))
    if not weights.sum():
        return np.full(len(edges) + 1, np.nan)
    shares = weights / weights.sum()
    density = np.histogram(effects, edges, weights=shares)[0] / np.diff(edges)
    return np.r_[shares @ effects, shares @ (effects < 0), density]
