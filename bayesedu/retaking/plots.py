"""Gains by initial ability, as in the paper's Figure 5."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bayesedu.core.comparison import Comparison
from bayesedu.core.draws import interval_tails
from bayesedu.errors import DataError, unknown
from bayesedu.report.names import spaced
from bayesedu.report.plots import band, listed
from bayesedu.report.style import GREY, panels, title


def plot_gains(
    result: Comparison, policies: str | Sequence[str] | None = None, prob: float = 0.9
) -> Figure:
    """A panel for each policy: the gain in payoff by decile of first ability, with its band.

    `result` comes from `fit.compare`. With `by`, each group has its own line.
    """
    if not isinstance(result, Comparison) or "payoff_by_decile" not in result.levels:
        raise DataError("`plot_gains` needs the result of `fit.compare` on a fit of Retaking.")
    gains, tails = result.effects["payoff_by_decile"], interval_tails(prob)
    compared = gains["policy"].values.tolist()
    everything = policies is None or (isinstance(policies, list | tuple) and not policies)
    chosen = compared if everything else listed("policies", policies)
    for policy in chosen:
        if not isinstance(policy, str) or policy not in compared:
            raise unknown("policy", policy, compared)
    note = f"Bands hold {100 * prob:g}% of the posterior. {result.levels.attrs.get('note', '')}"
    figure, axes = panels(len(chosen), note=note)
    for panel, policy in zip(axes, chosen, strict=True):
        band(panel, gains.sel(policy=policy, drop=True), "decile", tails)
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        panel.set_xticks(gains["decile"].values)
        panel.set_xlabel("Decile of ability before the first attempt", fontsize=9)
        panel.set_ylabel("Gain in payoff (best seat = 1)", fontsize=9)
        title(panel, spaced(policy))
    return figure
