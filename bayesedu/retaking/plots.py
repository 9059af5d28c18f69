"""Gains by initial ability, the utility of seats, and what moves scores."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.draws import SAMPLE_DIMS, interval_tails
from bayesedu.analysis.per_draw import to_plot
from bayesedu.errors import DataError, unknown
from bayesedu.report.names import spaced
from bayesedu.report.plots import band, listed
from bayesedu.report.style import GREY, colour, panels, plain, title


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
        panel.set_ylabel("Gain in payoff (best seat or a pass = 1)", fontsize=9)
        title(panel, spaced(policy))
    return figure


def plot_utility(utility: xr.DataArray, prob: float = 0.9) -> Figure:
    """The result of `utility_by_rank`: a line and a band for each group."""
    tails, note = to_plot("utility", utility, "`utility_by_rank`", {"group", "rank"}, prob)
    figure, (panel,) = panels(1, (5.6, 3.6), note)
    band(panel, utility, "rank", tails)
    panel.set_xlabel("Rank of the seat", fontsize=9)
    panel.set_ylabel("Utility (best seat = 1)", fontsize=9)
    title(panel, "what a seat is worth")
    return figure


def plot_variance(shares: xr.DataArray, prob: float = 0.9) -> Figure:
    """The result of `variance_shares`: a bar and an interval for each source and group."""
    tails, note = to_plot("shares", shares, "`variance_shares`", {"group", "source"}, prob)
    figure, (panel,) = panels(1, (5.6, 3.6), note)
    places, width = np.arange(shares.sizes["source"]), 0.8 / shares.sizes["group"]
    for k, group in enumerate(shares["group"].values):
        one, x = shares.isel(group=k), places - 0.4 + (k + 0.5) * width
        panel.bar(x, one.mean(SAMPLE_DIMS), 0.9 * width, color=colour(k), label=plain(group))
        panel.vlines(x, *one.quantile(tails, SAMPLE_DIMS).values, color="black", linewidth=1)
    panel.set_xticks(places, shares["source"].values)
    panel.set_ylabel("Share of the variance", fontsize=9)
    if shares.sizes["group"] > 1:
        panel.legend(frameon=False, fontsize=8)
    title(panel, "what moves first exam scores")
    return figure
