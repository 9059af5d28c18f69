"""Flows of pupils between tracks over the years."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bayesedu.report.style import colour, panels, plain, title

_GAP, _BAR = 0.035, 0.07
_SMALLEST_SHOWN = 2e-4
_SMALLEST_LABELLED = 0.03
_QUALIFIED, _PART_TIME, _DROPOUT = "#BBBBBB", "#8A7B5C", "#333333"


def flows(by_policy: Mapping[str, xr.DataArray], note: str) -> Figure:
    """A panel for each policy's (year, origin, destination) shares."""
    figure, axes = panels(len(by_policy), (10.0, 3.7), note, columns=1)
    first = next(iter(by_policy.values()))
    places = first["origin"].values.tolist()
    colours = [_QUALIFIED, *map(colour, range(len(places) - 3)), _PART_TIME, _DROPOUT]
    for panel, (name, shares) in zip(axes, by_policy.items(), strict=True):
        _draw(panel, shares.values, colours)
        title(panel, name.replace("_", " "))
    axes[-1].set_xlabel("Year since entry; figures are percentages of all pupils", fontsize=9)
    used = np.flatnonzero(sum(shares.values.sum(axis=(0, 1)) for shares in by_policy.values()))
    keys = [Patch(color=colours[k], label=plain(places[k].replace("_", " "))) for k in used]
    figure.legend(handles=keys, loc="outside upper center", ncols=7, frameon=False, fontsize=9)
    return figure


def _draw(panel: Axes, shares: np.ndarray, colours: list[str]) -> None:
    stocks = shares.sum(axis=1)
    tops = np.cumsum(stocks + _GAP, axis=1) - stocks
    along = np.linspace(0, 1, 30)
    ease = along**2 * (3 - 2 * along)
    for year, step in enumerate(shares[1:], 1):
        starts = tops[year - 1][:, None] + np.cumsum(step, axis=1) - step
        ends = tops[year] + np.cumsum(step, axis=0) - step
        x = year + _BAR + along * (1 - 2 * _BAR)
        for origin, destination in np.argwhere(step > _SMALLEST_SHOWN):
            cell = origin, destination
            edge = starts[cell] + (ends[cell] - starts[cell]) * ease
            alpha = 0.22 if origin == destination else 0.6
            panel.fill_between(
                x, edge, edge + step[cell], color=colours[origin], alpha=alpha, linewidth=0
            )
    for year, place in np.argwhere(stocks > _SMALLEST_SHOWN):
        share, top = stocks[year, place], tops[year, place]
        panel.bar(year + 1, share, 2 * _BAR, top, color=colours[place])
        if share >= _SMALLEST_LABELLED:
            panel.text(year + 1.1, top + share / 2, f"{100 * share:.0f}", va="center", fontsize=7)
    panel.set(xticks=range(1, len(stocks) + 1), yticks=[], ylim=(1 + _GAP * (len(colours) + 1), 0))
    panel.spines["left"].set_visible(False)
