"""What a table's histories are as numbers, and its statistics for predictive checks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.custom.panel import Panel
from bayesedu.custom.space import Space, check_names
from bayesedu.errors import DataError
from bayesedu.report.names import free, stored

_MOST_BINS = 14
_OUR_DIMS = (*SAMPLE_DIMS, "action")


def history(
    space: Space, panel: Panel, table: pd.DataFrame, measured: Iterable[str], length: int
) -> pd.DataFrame:
    """A row for each student: the state, action and measurements of their n-th period.

    A state is given by its key, so that models which reach different states can be stacked.
    """
    readings = {name: table[name] for name in measured}
    fields = {free("state", readings): space.keys[panel.state], "choice": panel.action} | readings
    nth = np.arange(len(table)) - panel.first_row[panel.student]
    values = np.full((len(panel.entry_rows), length, len(fields)), np.nan)
    values[panel.student, nth] = np.column_stack(list(fields.values()))
    names = [f"{name}[{n}]" for n in range(length) for name in fields]
    return pd.DataFrame(values.reshape(len(values), -1), columns=names)


def standard(
    space: Space,
    observed: Panel,
    panel: Panel,
    table: pd.DataFrame,
    measured: Iterable[str],
    weights: Array,
) -> dict[str, xr.DataArray]:
    """Choices by period and by each state variable, and numeric columns' means by period.

    `weights` has one for each student of `table`.
    """
    weights = weights[panel.student]
    periods = _Bins("period", pd.Index(panel.periods), observed.period, panel.period)
    states = [
        _Bins(name, space.grids[name], position[observed.state], position[panel.state])
        for name, position in space.positions.items()
    ]
    # Of two shares, one says it all.
    shown = space.actions[1:] if len(space.actions) == 2 else space.actions
    statistics = {}
    for bins in periods, *states:
        shares = [bins.mean(panel.action == space.action_index(name), weights) for name in shown]
        about = f"share choosing {shown[0]}" if len(shown) == 1 else "choices"
        statistics[f"choices_by_{bins.name}"] = xr.DataArray(
            shares,
            {"action": shown, stored(bins.name, _OUR_DIMS): bins.labels},
            attrs={"about": f"{about}, by {bins.name.replace('_', ' ')}"},
        )
    numeric = [name for name, grid in space.grids.items() if grid.dtype.kind in "biuf"]
    for name in [*numeric, *measured]:
        statistics[f"mean_{name}"] = xr.DataArray(
            periods.mean(table[name].to_numpy(dtype=np.float64), weights),
            {"period": periods.labels},
            attrs={"about": f"mean {name.replace('_', ' ')}, by period"},
        )
    return statistics


def own(observed: Any, given: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """A user's statistics, each on the labels that it has in the data."""
    if not isinstance(observed, Mapping):
        raise DataError("statistics must return a mapping from name to a number or a Series.")
    check_names("statistics", observed)
    statistics = {}
    for name, template in observed.items():
        if isinstance(template, pd.Series) and template.index.nlevels == 1:
            values = given[name].reindex(template.index).to_numpy(dtype=np.float64)
            dim = f"{name}_{template.index.name or 'index'}"
            statistics[name] = xr.DataArray(values, {stored(dim): template.index.tolist()})
            if template.index.name == "student":
                statistics[name].attrs["per_student"] = 1
        elif np.ndim(template) == 0:
            statistics[name] = xr.DataArray(float(given[name]))
        else:
            raise DataError(f"The statistic {name!r} must be a number, or a Series of one level.")
        statistics[name].attrs["about"] = name.replace("_", " ")
    return statistics


def together(ours: Mapping[str, xr.DataArray], theirs: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Both kinds of statistics in one Dataset, where each variable and dim needs its own name.

    The user's statistics keep their names before ours do, and statistics before dims.
    """
    names: list[str] = []
    for name in ours:
        names.append(free(name, {*theirs, *names}))
    named = dict(zip([*names, *theirs], [*ours.values(), *theirs.values()], strict=True))
    shared = {*_OUR_DIMS, "period"}
    arrays = {stored(name, shared): array for name, array in named.items()}
    taken = {*arrays}
    for name, array in arrays.items():
        for dim in set(map(str, array.dims)) - shared:
            taken.add(new := free(dim, taken))
            arrays[name] = array.rename({dim: new})
    return xr.Dataset(arrays)


class _Bins:
    """Groups the rows by a variable, in bins that the observed rows decide."""

    def __init__(self, name: str, grid: pd.Index, observed: Array, positions: Array) -> None:
        span = np.arange(observed.min(), observed.max() + 1)
        count = min(len(span), _MOST_BINS) if grid.dtype.kind in "iuf" else len(span)
        parts = np.array_split(span, count)
        self.name = name
        self.labels = grid[span].tolist()
        if count < len(span):
            ends = [grid[np.unique(part[[0, -1]])] for part in parts]
            self.labels = ["-".join(f"{end:g}" for end in pair) for pair in ends]
        self._inside = (span[0] <= positions) & (positions <= span[-1])
        self._bin = np.searchsorted([part[-1] for part in parts], positions)

    def mean(self, values: Array, weights: Array) -> Array:
        counted, size = self._inside & ~np.isnan(values), len(self.labels)
        bins, weights = self._bin[counted], weights[counted]
        with np.errstate(invalid="ignore"):
            totals = np.bincount(bins, weights * values[counted], size)
            return totals / np.bincount(bins, weights, size)
