"""The retention rate that maximises lifetime earnings (section 8 and Figure 7 of the paper)."""

from functools import partial

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bayesedu.core.arguments import instance
from bayesedu.core.draws import SAMPLE_DIMS, interval_tails
from bayesedu.core.fit import Fit
from bayesedu.core.optimum import Optimum, optimise
from bayesedu.core.per_draw import model_of
from bayesedu.core.policy import STATUS_QUO
from bayesedu.errors import DataError
from bayesedu.report import plots, style
from bayesedu.retention.model import Retention
from bayesedu.retention.policies import RetentionShift

# At the ends next to nobody, and nearly everybody, is retained.
_SHIFTS = (-6, -4, -3, -2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3)


def optimal_retention(
    fit: Fit,
    *,
    leaving_age: int = 18,
    shifts: ArrayLike = _SHIFTS,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Optimum:
    """Search the values of `RetentionShift` for the highest mean earnings, at each return to skill.

    The posterior of the best retention rate is the result's `at_best["retained"]`.

    Parameters
    ----------
    leaving_age
        Schooling is compulsory to this age under every shift, as in the paper.
    shifts
        The grid that is searched.
    draws, seed, progress
        As in `Fit.optimise`.
    """
    if not model_of(fit, Retention).options.skill_returns:
        raise DataError("The model has no earnings to maximise: its 'skill_returns' are empty.")
    family = partial(RetentionShift, leaving_age=leaving_age)
    return optimise(fit, family, shifts, "earnings", draws=draws, seed=seed, progress=progress)


def plot_optimal_retention(optimum: Optimum, prob: float = 0.9) -> Figure:
    """The best retention rate, and what it adds to earnings, against the return to skill."""
    source = "the result of `optimal_retention`"
    earnings = instance("optimum", optimum, Optimum, source).levels.get("earnings")
    if (
        earnings is None
        or set(earnings.dims) != {*SAMPLE_DIMS, "value", "skill_return"}
        or "skill_return" not in optimum.best.dims
    ):
        raise DataError(f"'optimum' must be {source}: the best earnings at each return to skill.")
    tails = interval_tails(prob)
    at_best, status_quo = (
        optimum.at_best,
        optimum.comparison.levels.sel(policy=STATUS_QUO, drop=True),
    )
    note = f"Means and {prob:.0%} intervals. {optimum.levels.attrs['note']}"
    figure, (rate, gain) = style.panels(2, note=note)
    plots.band(rate, at_best["retained"], "skill_return", tails)
    on_average = optimum.at_best_on_average["retained"].mean(SAMPLE_DIMS)
    rate.lines[0].set_label("best in each draw")
    rate.plot(on_average["skill_return"], on_average, ".", color="black", label="best on average")
    now = float(status_quo["retained"].mean())
    rate.axhline(now, color=style.GREY, linestyle="--", linewidth=0.8, label="status quo")
    rate.legend(frameon=False, fontsize=8)
    style.title(rate, "share ever retained under the best policy")
    gains = at_best["earnings"] - status_quo["earnings"]
    plots.band(gain, gains, "skill_return", tails)
    style.title(gain, f"gain in lifetime earnings, {status_quo['earnings'].attrs['unit']}")
    for panel in rate, gain:
        panel.set_xlabel("Return to one sd of knowledge in a subject", fontsize=9)
    return figure
