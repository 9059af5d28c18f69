"""Plots of posterior draws: effects, bands along a dim, and predictive checks."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesedu.errors import DataError
from bayesedu.report.names import cell_name, find, is_personal, label_text, labels_of, shown, spaced
from bayesedu.report.style import GREY, colour, panels, plain, title

_SAMPLE_DIMS = ("chain", "draw")
_MOST_ROWS = 60
_LEGEND_CHARACTERS = 56


def listed(argument: str, given: Any) -> list[Any]:
    """An argument that is one thing or several, as a list that is not empty."""
    if isinstance(given, xr.DataArray | np.ndarray):
        given = np.asarray(given).tolist()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    if not (items := list(given) if several else [given]):
        raise DataError(f"{argument!r} cannot be {given!r}: it must name at least one.")
    return items


def forest(effects: xr.Dataset, tails: tuple[float, float]) -> Figure:
    """A panel for each outcome: each policy's mean effect and interval, a row for each cell."""
    policies = effects["policy"].values.tolist()
    cells = {name: _rows(array) for name, array in effects.items()}
    rows = min(max(map(len, cells.values())) * (len(policies) + 1), 2 * _MOST_ROWS)
    size = 5.2, 1.5 + 0.085 * rows
    figure, axes = panels(len(cells), size, effects.attrs.get("note", ""))
    for panel, (name, slices) in zip(axes, cells.items(), strict=True):
        for k, policy in enumerate(policies):
            draws = np.array([cell.sel(policy=policy).values.ravel() for _, cell in slices])
            mean, lower, upper = _mean_and_interval(draws.T, tails)
            heights = np.arange(len(slices)) + (k - (len(policies) - 1) / 2) / (len(policies) + 1)
            panel.hlines(heights, lower, upper, color=colour(k), linewidth=1.6)
            panel.plot(mean, heights, "o", color=colour(k), markersize=3.5)
            if policy in effects[name].attrs.get("unknown", ()):
                panel.text(0, heights[0], " unknown", color=colour(k), fontsize=8, va="center")
        panel.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        step = -(-len(slices) // _MOST_ROWS)
        panel.set_yticks(
            range(0, len(slices), step), [plain(label, 30) for label, _ in slices[::step]]
        )
        panel.set_ylim(len(slices) - 0.5, -0.5)
        panel.tick_params(axis="y", length=0)
        panel.xaxis.set_major_locator(MaxNLocator(5))
        attrs = effects[name].attrs
        title(panel, attrs["about"])
        panel.set_xlabel(
            plain(f"Effect ({attrs['unit']}), with {tails[1] - tails[0]:.0%} interval"), fontsize=9
        )
    figure.legend(
        axes[0].lines[: len(policies)],
        [plain(policy, 30) for policy in policies],
        loc="outside upper center",
        ncols=min(len(policies), 2 * min(len(axes), 2)),
        frameon=False,
        fontsize=9,
    )
    return figure


def _rows(effect: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    """An effect's cells. If not all can have a label, neighbours run along the longest dim."""
    sizes = {dim: n for dim, n in effect.sizes.items() if dim not in (*_SAMPLE_DIMS, "policy")}
    if math.prod(sizes.values()) > _MOST_ROWS:
        effect = effect.transpose(..., max(sizes, key=sizes.__getitem__))
    return list(_slices(effect, keep="policy"))


def band(
    panel: Axes, draws: xr.DataArray, dim: str, tails: tuple[float, float] = (0.05, 0.95)
) -> None:
    """Draw the mean and interval along a numeric `dim`: a line for each cell of the other dims."""
    lines = []
    for k, (label, cell) in enumerate(_slices(draws, keep=dim)):
        values = cell.transpose(..., dim).values.reshape(-1, cell.sizes[dim])
        mean, lower, upper = _mean_and_interval(values, tails)
        panel.fill_between(cell[dim], lower, upper, color=colour(k), alpha=0.2, linewidth=0)
        lines += panel.plot(cell[dim], mean, color=colour(k), label=plain(label))
    if set(draws.dims) - {*_SAMPLE_DIMS, dim}:
        _legend(panel, lines)
    panel.set_xlabel(plain(spaced(dim)), fontsize=9)


def plot_check(check: xr.DataTree, names: str | Sequence[str] | None = None) -> Figure:
    """A panel for each statistic: the data as points, against the replicates' 90% intervals.

    Statistics with a value for each student are left to ArviZ's plots.
    """
    groups = {"observed_data", "posterior_predictive"}
    if not isinstance(check, xr.DataTree) or not groups <= check.children.keys():
        raise DataError(f"'check' must be the result of `fit.check()`, not {type(check).__name__}.")
    observed = check["observed_data"].to_dataset()
    if names is None or (isinstance(names, list | tuple) and not names):
        names = [shown(name) for name, array in observed.items() if not is_personal(array)]
    chosen = [find("statistic", name, observed) for name in listed("names", names)]
    note = f"Crosses are the data; bars hold 90% of replicates. {check.attrs.get('note', '')}"
    figure, axes = panels(len(chosen), note=note, columns=2 if len(chosen) < 7 else 3)
    for panel, name in zip(axes, chosen, strict=True):
        _check_panel(panel, observed[name], check["posterior_predictive"].dataset[name])
        title(panel, observed[name].attrs.get("about", spaced(name)))
    return figure


def _check_panel(panel: Axes, observed: xr.DataArray, predicted: xr.DataArray) -> None:
    if not observed.dims:
        observed, predicted = (array.expand_dims({" ": [""]}) for array in (observed, predicted))
    # Of two dims as long as each other, the later is the one that a statistic is "by".
    dim = max(reversed(observed.dims), key=observed.sizes.__getitem__)
    series = list(zip(_slices(observed, keep=dim), _slices(predicted, keep=dim), strict=True))
    for k, ((label, data), (_, draws)) in enumerate(series):
        values = draws.transpose(..., dim).values.reshape(-1, data.size)
        _, lower, upper = _mean_and_interval(values, (0.05, 0.95))
        places = np.arange(data.size) + 0.8 * (k - (len(series) - 1) / 2) / len(series)
        panel.vlines(
            places, lower, upper, color=colour(k), linewidth=5, alpha=0.45, label=plain(label)
        )
        panel.plot(
            places, data.values, "x", color=colour(k) if len(series) > 1 else "black", markersize=5
        )
    labels = [plain(label_text(label), 18) for label in labels_of(observed, dim)]
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 45 else {}
    panel.set_xticks(range(len(labels)), labels, **slanted)
    panel.set_xlabel(plain(spaced(dim)), fontsize=9)
    if len(series) > 1:
        _legend_above(panel, panel.collections)


def _legend(panel: Axes, series: Sequence[Any], **placing: Any) -> None:
    # Left to find them itself, Matplotlib would skip labels that start with an underscore.
    labels = [one.get_label() for one in series]
    panel.legend(series, labels, frameon=False, fontsize=8, **placing)


def _legend_above(panel: Axes, series: Sequence[Any]) -> None:
    """Bars may fill a panel, so its top is raised to make room."""
    widest = max(len(one.get_label()) for one in series)
    columns = max(_LEGEND_CHARACTERS // (widest + 7), 1)
    room = min(0.05 + 0.08 * math.ceil(len(series) / columns), 0.6)
    bottom, top = panel.get_ylim()
    panel.set_ylim(bottom, bottom + (top - bottom) / (1 - room))
    _legend(panel, series, loc="upper center", ncols=columns, columnspacing=1.0)


def _slices(array: xr.DataArray, keep: Hashable) -> Iterator[tuple[str, xr.DataArray]]:
    """Each cell of the dims other than `keep` and the draws, with a label for it."""
    dims = [dim for dim in array.dims if dim not in (*_SAMPLE_DIMS, keep)]
    cells = itertools.product(*(labels_of(array, dim) for dim in dims))
    for labels, place in zip(cells, np.ndindex(*(array.sizes[d] for d in dims)), strict=True):
        yield cell_name(dims, labels), array.isel(dict(zip(dims, place, strict=True)))


def _mean_and_interval(draws: np.ndarray, tails: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """Summarise (draws, cells) values, leaving a gap where a cell is never defined."""
    defined = ~np.isnan(draws).all(axis=0)
    result = np.full((3, draws.shape[1]), np.nan)
    result[0, defined] = np.nanmean(draws[:, defined], axis=0)
    result[1:, defined] = np.nanquantile(draws[:, defined], tails, axis=0).reshape(2, -1)
    return tuple(result)
