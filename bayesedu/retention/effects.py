"""Who gains from being held back: effects by the probability of retention, and marginal effects.

Both compare a world in which everyone repeats one grade with a world in which nobody repeats any,
life by life, and smooth the differences by local linear regression.
"""

from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtr

from bayesedu._types import Array, Params
from bayesedu.core.arguments import instance
from bayesedu.core.draws import SAMPLE_DIMS, interval_tails
from bayesedu.core.fit import Fit
from bayesedu.core.per_draw import DRAWS, model_of, over_draws
from bayesedu.errors import DataError
from bayesedu.report import plots, style
from bayesedu.retention import pairing
from bayesedu.retention.equations import decisions
from bayesedu.retention.lives import Lives
from bayesedu.retention.model import Retention
from bayesedu.retention.policies import NoRetention, RetainAll, SchoolPolicy
from bayesedu.retention.records import DROPPED_OUT

_POINTS = np.linspace(0.02, 0.98, 25).round(2)
_BINS = 500
# A curve is drawn only where this share of the students lies within half a bandwidth.
_LEAST_SUPPORT = 0.005


class Selection(NamedTuple):
    """One retention decision, as the students who face it for the first time meet it.

    Attributes
    ----------
    observed, unobserved
        (lives,) The index without its type effect and shock; and those two.
    weight
        (lives,)
    type_effects, shares
        (types,)
    """

    observed: Array
    unobserved: Array
    weight: Array
    type_effects: Array
    shares: Array

    def probability(self) -> Array:
        """The probability of retention, given knowledge and covariates."""
        return ndtr(self.observed[:, None] + self.type_effects) @ self.shares

    def quantile(self) -> Array:
        """The rank of the unobservable in the population, from zero to one."""
        return ndtr(self.unobserved[:, None] - self.type_effects) @ self.shares


def effects_by_probability(
    fit: Fit,
    *,
    tested_grade: int | None = None,
    bandwidth: float = 0.1,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """The effect of repeating a grade, by the student's probability of having to (Figures 5-6).

    Parameters
    ----------
    tested_grade
        The grade whose score is compared; by default the last that is tested.
    bandwidth
        The half-width of the Epanechnikov kernel.
    draws, seed, progress
        As in `Fit.compare`.

    Returns
    -------
    `score` (by `subject`) and `dropout`, retained minus promoted, with dims `chain`, `draw`,
    `decision` and `probability`. They are NaN where hardly any student has that probability.
    """
    settings = tested_grade, bandwidth, draws, seed, progress
    return _curves(fit, "probability", Selection.probability, *settings)


def marginal_effects(
    fit: Fit,
    *,
    tested_grade: int | None = None,
    bandwidth: float = 0.2,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Marginal treatment effects (Appendix E), laid out like `effects_by_probability`.

    The last dim is the `quantile` of the retention probit's type effect plus shock, and those at
    high quantiles are the most prone to be retained. Only types, or the `selection` that
    comes with instruments and cut-offs, can give these curves a slope.
    """
    settings = tested_grade, bandwidth, draws, seed, progress
    return _curves(fit, "quantile", Selection.quantile, *settings)


def plot_effects(effects: xr.Dataset, prob: float = 0.9) -> Figure:
    """Plot either kind of curves: a panel for each outcome, a band for each decision."""
    source = "the result of `effects_by_probability` or `marginal_effects`"
    instance("effects", effects, xr.Dataset, source)
    if "score" not in effects or not {"decision", "subject", *SAMPLE_DIMS} < set(effects.dims):
        raise DataError(f"'effects' must be {source}, with all its dims.")
    tails = interval_tails(prob)
    axis = "probability" if "probability" in effects.dims else "quantile"
    score = effects["score"]
    curves = {
        f"{subject} in grade {score.attrs['grade']}, points": score.sel(subject=subject, drop=True)
        for subject in score["subject"].values
    }
    curves |= {"dropout, share": effects["dropout"]} if "dropout" in effects else {}
    note = f"Means and {prob:.0%} intervals, by the grade repeated. {effects.attrs['note']}"
    figure, axes = style.panels(len(curves), (4.0, 3.2), note, columns=3)
    labels = {"probability": "Probability of retention", "quantile": "Quantile of the unobservable"}
    for panel, (name, draws) in zip(axes, curves.items(), strict=True):
        named = draws.assign_coords(decision=[f"grade {d}" for d in draws["decision"].values])
        plots.band(panel, named, axis, tails)
        panel.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
        panel.set_xlabel(labels[axis], fontsize=9)
        style.title(panel, f"effect on {name}")
        panel.legend().remove()
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def _curves(
    fit: Fit,
    axis: str,
    position: Callable[[Selection], Array],
    tested_grade: int | None,
    bandwidth: float,
    draws: int,
    seed: int | None,
    progress: bool,
) -> xr.Dataset:
    model = model_of(fit, Retention)
    options, tested_grade = model.options, pairing.compared_grade(model, tested_grade)
    if isinstance(bandwidth, bool) or not isinstance(bandwidth, Real) or not 0.01 <= bandwidth <= 1:
        raise DataError(f"'bandwidth' cannot be {bandwidth!r}: it must be from 0.01 to 1.")

    def measure(params: Params, seed: int) -> Array:
        pairs = _paired_lives(model, params, seed, options.grades.index(tested_grade))
        return np.array(
            [[smooth(position(at), y, at.weight, bandwidth) for y in ys.T] for at, ys in pairs]
        )

    results, coords = over_draws(fit, measure, draws, seed, progress)
    dims = [*SAMPLE_DIMS, "decision"]
    curves = xr.Dataset(
        {
            "score": ([*dims, "subject", axis], results[..., :-1, :], {"grade": tested_grade}),
            "dropout": ([*dims, axis], results[..., -1, :]),
        },
        coords
        | {"decision": model._coords["decision"], "subject": list(options.subjects), axis: _POINTS},
        {"note": model._note},
    )
    return curves if options.dropout else curves.drop_vars("dropout")


def _paired_lives(
    model: Retention, params: Params, seed: int, tested_grade: int
) -> list[tuple[Selection, Array]]:
    """For each decision, its (lives, subjects + 1) effects on scores and on dropout."""
    simulator, options = model._simulator, model.options
    world, cohort, (_, student, weight) = (
        simulator.world(params, seed),
        simulator.cohort,
        simulator.roster,
    )
    promoted = simulator.solve(world, NoRetention()).lives
    pairs = []
    for decision in decisions(options):
        retained = simulator.solve(world, RetainAll(options.grades[decision.grade])).lives
        # The two lives are the same until the decision, which only these get to face.
        year = decision.grade - cohort.grade[student]
        takes = cohort.takes[student] & sum(1 << subject for subject in decision.subjects)
        life = np.flatnonzero((year >= 0) & (year < promoted.years) & (takes > 0))
        year, subject = year[life], decision.subjects[0]

        equation = simulator.equations.numbering.retention[decision.grade, subject]
        intercepts = world.table.intercept[equation]
        type_effects = intercepts - intercepts[0]
        observed = intercepts[0] + world.offset[cohort.row[student[life], year], equation]
        weighed, cutoff = list(decision.subjects), simulator.rules(world, SchoolPolicy()).cutoff
        observed += (
            promoted.knowledge[life, year][:, weighed] @ world.table.slope[equation, weighed]
        )
        below = promoted.score[life, year] < cutoff[decision.grade]
        below &= cohort.takes[student[life], None] >> np.arange(below.shape[1]) & 1 == 1
        observed += below[:, weighed] @ world.jump[decision.grade, weighed]
        unobserved = type_effects[world.luck.type[life]] + world.luck.retention[life, year, subject]

        on_time = tested_grade - cohort.grade[student[life]]
        effects = _results(retained, life, tested_grade, on_time + 1)
        effects -= _results(promoted, life, tested_grade, on_time)
        effects[:, [s for s in range(len(options.subjects)) if s not in decision.subjects]] = np.nan
        selection = Selection(observed, unobserved, weight[life], type_effects, world.shares)
        pairs.append((selection, effects))
    return pairs


def _results(lives: Lives, life: Array, grade: int, year: Array) -> Array:
    """Scores, for whoever sits them in this grade and year, and then a dropout flag."""
    scores = pairing.scores_in(lives, life, grade, year)
    return np.column_stack([scores, lives.ending[life] == DROPPED_OUT])


def smooth(x: Array, y: Array, weights: Array, bandwidth: float) -> Array:
    """Weighted local linear regression of `y`, where it is not NaN, on `x` from zero to one."""
    x, y, weights = (values[~np.isnan(y)] for values in (x, y, weights))
    place = np.minimum((x * _BINS).astype(np.int64), _BINS - 1)
    count, total = np.bincount(place, weights, _BINS), np.bincount(place, weights * y, _BINS)
    distance = (np.arange(_BINS) + 0.5) / _BINS - _POINTS[:, None]
    weight = np.maximum(1 - (distance / bandwidth) ** 2, 0)
    mass, first, second = ((weight * distance**power) @ count for power in range(3))
    near = np.abs(distance) < bandwidth / 2
    # Students on both sides keep the line from being an extrapolation.
    sides = np.minimum((near & (distance < 0)) @ count, (near & (distance > 0)) @ count)
    supported = (sides > 0) & (near @ count >= _LEAST_SUPPORT * weights.sum())
    level = second * (weight @ total) - first * ((weight * distance) @ total)
    return np.divide(
        level, mass * second - first**2, out=np.full(len(_POINTS), np.nan), where=supported
    )
