"""The best policy in a one-parameter family: in each posterior draw, and on average."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.interpolate import Akima1DInterpolator, PchipInterpolator

from bayesedu._types import Array
from bayesedu.analysis.comparison import Comparison, read_direction
from bayesedu.analysis.draws import SAMPLE_DIMS, interval_tails, tabulate
from bayesedu.definition.outcomes import Outcome
from bayesedu.definition.policy import STATUS_QUO, Policies, Policy
from bayesedu.errors import DataError
from bayesedu.report import plots, style
from bayesedu.report.names import apart, find, free, shown

type Objective = str | Callable[[xr.Dataset], xr.DataArray]

# The best value is sought among this many points between neighbours on the grid.
_REFINEMENT = 50


@dataclass(frozen=True, eq=False)
class Optimum:
    """A family of policies solved along a grid, and its best member.

    An objective with dims of its own has an optimum in each of its cells. Between grid points,
    curves are local cubics, which are exact for a parabola on an even grid.

    Attributes
    ----------
    objective
        What is optimised, with dims `chain`, `draw`, `value` and its own.
    direction
        Whether "higher" or "lower" is better.
    levels
        Every outcome, with dims `chain`, `draw`, `value` and its own.
    comparison
        The grid's policies against the status quo, with simulation error and convergence.
    """

    objective: xr.DataArray
    direction: Literal["higher", "lower"]
    levels: xr.Dataset
    comparison: Comparison

    @property
    def best(self) -> xr.DataArray:
        """The best value in each draw: the posterior of the optimum. Ties go to the lowest."""
        return self._merit.idxmax("value").rename("best")

    @property
    def best_on_average(self) -> xr.DataArray:
        """The one value with the best posterior mean: what a risk-neutral planner should choose."""
        return self._merit.mean(SAMPLE_DIMS).idxmax("value").rename("best_on_average")

    @property
    def at_best(self) -> xr.Dataset:
        """Every outcome, in each draw at that draw's best value."""
        return self._outcomes_at(self.best)

    @property
    def at_best_on_average(self) -> xr.Dataset:
        """Every outcome, in each draw at the value that is best on average."""
        return self._outcomes_at(self.best_on_average)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A row for each cell of the objective.

        `mean`, `lower` and `upper` describe the posterior of the best value, and `p_at_edge` is the
        probability that it is an end of the grid, so that a better one may lie beyond.
        `expected_regret` is what choosing `best_on_average` loses against knowing the parameters.
        `unconverged` counts the draws in which an equilibrium failed; they stay in.
        `support` and `rests_on` appear where the effects rest on more than the data.
        """
        best, chosen, grid = self.best, self.best_on_average, self.objective["value"].values
        axes = best.get_axis_num(SAMPLE_DIMS)
        ends = np.quantile(best.values, interval_tails(prob), axis=axes)
        mean = best.mean(SAMPLE_DIMS)
        regret = self._merit.max("value") - self._merit.sel(value=chosen).drop_vars("value")
        columns = {
            "best_on_average": chosen,
            "mean": mean,
            "lower": mean.copy(data=ends[0]),
            "upper": mean.copy(data=ends[1]),
            "p_at_edge": best.isin(grid[[0, -1]]).mean(SAMPLE_DIMS),
            "expected_regret": regret.mean(SAMPLE_DIMS),
        }
        if chosen.dims:
            table = tabulate(columns, chosen.dims, also=["unconverged"])
        else:
            table = pd.DataFrame({k: float(v) for k, v in columns.items()}, [self._name])
        if failed := self.comparison._unconverged_draws:
            table["unconverged"] = failed
        compared = self.comparison
        outcome = self.objective.name if self.objective.name in compared.levels else None
        marks = compared._marks(str(outcome or compared._main_outcome))
        if (doubtful := marks[marks["rests_on"] != ""].sort_values("known")).size:
            for name in "support", "rests_on":
                table[free(name, table.index.names)] = doubtful[name].iloc[0]
        table.attrs = {"note": self.levels.attrs["note"]}
        return table

    def plot(self, prob: float = 0.9) -> Figure:
        """The objective along the grid, net of its level at the value that is best on average."""
        chosen, tails = self.best_on_average, interval_tails(prob)
        note = f"Means and {tails[1] - tails[0]:.0%} intervals; dots are best on average. "
        figure, (panel,) = style.panels(1, (6.0, 3.8), note + self.levels.attrs["note"])
        curve = self._merit if self.direction == "higher" else -self._merit
        relative = curve - curve.sel(value=chosen).drop_vars("value")
        plots.band(panel, relative, "value", tails)
        panel.plot(chosen.values.ravel(), np.zeros(chosen.size), ".", color="black")
        about = self.objective.attrs.get("about", self._name)
        style.title(panel, f"{about}, relative to the best")
        return figure

    def __repr__(self) -> str:
        draws = self.objective.sizes["chain"] * self.objective.sizes["draw"]
        goal = {"higher": "maximises", "lower": "minimises"}[self.direction]
        return f"The value that {goal} {self._name}, over {draws} draws\n{self.summary()}"

    @property
    def _name(self) -> str:
        return shown(self.objective.name)

    @cached_property
    def _merit(self) -> xr.DataArray:
        """The objective on the fine grid, signed so that higher is better."""
        coarse = self.objective.transpose("value", ...)
        merit = coarse.values if self.direction == "higher" else -coarse.values
        fine, curve = _refine(coarse["value"].values, merit)
        coords = {dim: coarse[dim] for dim in coarse.dims} | {"value": fine}
        return xr.DataArray(curve, coords, coarse.dims)

    def _outcomes_at(self, value: xr.DataArray) -> xr.Dataset:
        """Interpolate linearly, which keeps a share between zero and one."""
        grid = self.levels["value"].values
        below = np.clip(np.searchsorted(grid, value.values, "right") - 1, 0, len(grid) - 2)
        weight = (value - grid[below]) / np.diff(grid)[below]
        low, high = (
            self.levels.isel(value=value.copy(data=place)).drop_vars("value")
            for place in (below, below + 1)
        )
        with xr.set_options(keep_attrs=True):
            return low + (high - low) * weight.drop_attrs()


def optimise(
    compare: Callable[[Policies], Comparison],
    declared: Mapping[str, Outcome],
    family: Callable[[float], Policy],
    values: ArrayLike,
    outcome: Objective,
    best: object,
) -> Optimum:
    """What `Fit.optimise` describes, for a model with these `declared` outcomes."""
    grid = _read_grid(values)
    if not callable(outcome):
        outcome = find("outcome", outcome, declared)
    own = "higher" if callable(outcome) else declared[outcome].better
    direction = read_direction(shown(outcome), best, own)
    if not callable(family):
        raise DataError(f"'family' cannot be {family!r}: it must turn a number into a policy.")

    comparison = compare({repr(value): family(value) for value in grid.tolist()})
    levels = comparison.levels.drop_sel(policy=STATUS_QUO).assign_coords(policy=grid)
    # A model's own outcome or dim of that name makes way for the family's parameter.
    taken = {"value": apart("value", ["value"])} if "value" in levels.data_vars else {}
    taken |= {"value": free("value", levels.variables, "_group")} if "value" in levels.dims else {}
    levels = levels.rename(taken).rename(policy="value")
    if callable(outcome):
        objective = _check_objective(outcome(levels)).rename("objective").drop_attrs()
    else:
        objective = _check_objective(levels[taken.get(outcome, outcome)])
    return Optimum(objective, direction, levels, comparison)


def _refine(grid: Array, merit: Array) -> tuple[Array, Array]:
    """A finer grid, and Akima's interpolant of (grid, ...) values on it.

    Away from a peak, an overshoot would be a false optimum, so there a monotone cubic takes over.
    """
    fine = np.linspace(grid[:-1], grid[1:], _REFINEMENT, endpoint=False, axis=1)
    curve = Akima1DInterpolator(grid, merit)(fine)
    rises = np.diff(merit, axis=0)
    peak = np.zeros(merit.shape, dtype=bool)
    peak[1:-1] = (rises[:-1] > 0) & (rises[1:] <= 0)
    false_peak = (curve.max(axis=1) > np.maximum(merit[:-1], merit[1:])) & ~peak[:-1] & ~peak[1:]
    curve = np.where(false_peak[:, None], PchipInterpolator(grid, merit)(fine), curve)
    return np.append(fine, grid[-1]), np.concatenate([*curve, merit[-1:]])


def _read_grid(values: ArrayLike) -> Array:
    try:
        grid = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or len(grid) < 3 or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise DataError(f"'values' cannot be {values!r}: give at least three rising numbers.")
    return grid


def _check_objective(objective: object) -> xr.DataArray:
    if not isinstance(objective, xr.DataArray) or not {*SAMPLE_DIMS, "value"} <= {*objective.dims}:
        raise DataError("The objective must be a DataArray that keeps chain, draw and value.")
    undefined = (~(abs(objective) < np.inf)).any([d for d in objective.dims if d != "value"])
    if undefined.any():
        where = ", ".join(f"{value:g}" for value in objective["value"].values[undefined.values])
        raise DataError(
            f"The objective is undefined in some draws or cells at the values {where}. "
            "Narrow the values, or select the cells with a function."
        )
    return objective
