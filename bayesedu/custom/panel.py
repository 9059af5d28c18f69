"""Checks a table of states and choices against a user's model, and indexes it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.custom import grids
from bayesedu.custom.gaps import Bridges
from bayesedu.custom.problem import WAGE, Problem
from bayesedu.custom.space import KEYS, Space
from bayesedu.data.table import Table
from bayesedu.report.names import label_text

# Outcomes and checks hold an array for every period between the first and the last.
_MOST_PERIODS = 10_000


class Panel(NamedTuple):
    """A checked table as indices.

    Attributes
    ----------
    periods
        The horizon, or without one the periods that these and the fitted data span.
    student, period, state, action
        Each row's, from zero. The action is -1 where it is not known.
    first_row
        Where each student's rows start, and then the number of rows.
    """

    periods: range
    student: Array
    period: Array
    state: Array
    action: Array
    first_row: Array

    @property
    def entry_rows(self) -> Array:
        return self.first_row[:-1]

    @property
    def next_state(self) -> Array:
        """The state in each row's next row, or -1 before a gap and in a student's last."""
        return np.where(self.wait == 1, np.roll(self.state, -1), -1)

    @property
    def wait(self) -> Array:
        """The periods from each row to the student's next, or 0 in their last."""
        periods = np.diff(self.period, append=0)
        periods[self.first_row[1:] - 1] = 0
        return periods

    @property
    def before_gaps(self) -> Array:
        """The rows that a gap follows."""
        return np.flatnonzero((self.wait > 1) & (self.action >= 0))

    def bridges(self, problem: Problem) -> Bridges:
        """The ways across the gaps."""
        rows = self.before_gaps
        pair = self.state[rows] * len(problem.space.actions) + self.action[rows]
        return Bridges.of(problem, self.period[rows], pair, self.wait[rows], self.state[rows + 1])

    def stage(self, space: Space) -> Array:
        """Each row's period in the solution, which has only one without a horizon."""
        return self.period if space.periods else np.zeros_like(self.period)


def index(table: pd.DataFrame, space: Space, periods: range) -> Panel:
    """Index a checked or simulated table."""
    student = pd.factorize(table["student"])[0]
    first_row = np.flatnonzero(np.diff(student, prepend=-1, append=-1))
    period = table["period"].to_numpy() - periods.start
    action = space.codes.get_indexer(table["choice"])
    return Panel(periods, student, period, space.locate(table), action, first_row)


def check_keys(table: Table, space: Space) -> None:
    """Check what the states themselves are made from, and add those of the beliefs."""
    if any(name not in table for name in ("student", "period", *space.covariates)):
        table.expect(["student", "period", *space.covariates], table._mapped)
    table.labels("student")
    table.numbers(
        "period", *((space.periods[0], space.periods[-1]) if space.periods else ()), whole=True
    )
    table.raise_problems()
    for name, belief in space.beliefs.items():
        belief._track(table, name)


def states_seen(table: Table, space: Space) -> tuple[Array, Array]:
    """The period of the solution and the key of the state, in each row."""
    check_keys(table, space)
    if any(name not in table for name in space.grids):
        table.expect(list(space.grids), table._mapped)
    for name, grid in space.grids.items():
        _check_values(table, name, grid)
    table.raise_problems()
    period = table.frame["period"].to_numpy()
    return period - space.periods.start if space.periods else 0 * period, space.keys_of(table.frame)


def read(table: Table, problem: Problem, fitted: Panel | None = None) -> Panel:
    """Check and sort the table. Every row must be possible under the model.

    Other students than the `fitted` need no choices or measurements, as their outcomes follow from
    their first states.
    """
    space, history = problem.space, ["choice", *problem.columns]
    checked = [*space.beliefs, *space.covariates]
    if fitted is None:
        table.expect([*KEYS, *space.grids, *problem.columns], checked)
    else:
        table.expect(["student", "period", *space.grids], [*history, *checked])
        for name in [name for name in history if name not in table]:
            table.frame[name] = np.nan
    table.labels("student")
    limits = (space.periods[0], space.periods[-1]) if space.periods else ()
    table.numbers("period", *limits, whole=True)
    _check_values(table, "choice", space.codes, missing=fitted is not None)
    for name, grid in space.grids.items():
        _check_values(table, name, grid)
    for name in problem.columns:
        table.numbers(name, missing=True)
    table.raise_problems()
    table.sort("student", "period")
    period = table.frame["period"]
    ends = [
        period.min(),
        period.max(),
        *([fitted.periods[0], fitted.periods[-1]] if fitted else []),
    ]
    periods = space.periods or range(min(ends), max(ends) + 1)
    if not space.periods and len(periods) > _MOST_PERIODS:
        table.complain(
            f"Column 'period' spans {len(periods):,} periods, and the limit is {_MOST_PERIODS:,}. "
            "Number each history from its start."
        )
    table.raise_problems()
    panel = index(table.frame, space, periods)
    _check_choices(table, problem, panel)
    table.raise_problems()
    _check_moves(table, problem, panel)
    after_gaps = panel.before_gaps[~panel.bridges(problem).crossed] + 1
    cause = "the model cannot get here from the row before, whatever was chosen in the gap"
    table.refuse(np.isin(np.arange(len(period)), after_gaps), "period", cause)
    return panel


def entries_of(problem: Problem, pair: Array, target: Array) -> tuple[Array, Array]:
    """The range of the moves that lead from each pair to its target."""
    keys = problem.moves.pair * problem.space.size + problem.moves.target
    wanted = pair * problem.space.size + target
    return np.searchsorted(keys, wanted, "left"), np.searchsorted(keys, wanted, "right")


def _check_values(table: Table, name: str, grid: pd.Index, *, missing: bool = False) -> None:
    if missing and table.frame[name].isna().all():
        return
    if grid.dtype.kind == "b":
        table.flags(name, missing=missing)
    elif grid.dtype.kind in "iuf":
        _check_numbers(table, name, grid, missing)
    else:
        table.labels(name, grid.tolist(), missing=missing)
    if table.frame[name].isin(grid.tolist()).all():
        table.frame[name] = table.frame[name].astype(grid.dtype)


def _check_numbers(table: Table, name: str, grid: pd.Index, missing: bool) -> None:
    """Put each value on the grid, from which a decimal may differ by rounding."""
    table.numbers(name, missing=missing)
    given, points = table.frame[name].to_numpy(dtype=np.float64), grid.to_numpy(dtype=np.float64)
    place = grids.places(grid, given)
    table.frame[name] = np.where(place >= 0, points[place], given)
    table.numbers(name, points.min(), points.max(), missing=True)

    def cause(row: pd.Series) -> str:
        nearest = label_text(points[np.abs(points - row[name]).argmin()])
        return f"{label_text(row[name])} is not one of the model's values; the nearest is {nearest}"

    table.refuse((place < 0) & (points.min() < given) & (given < points.max()), name, cause)


def _check_choices(table: Table, problem: Problem, panel: Panel) -> None:
    stage, chose = panel.period % len(problem.available), panel.action >= 0
    table.refuse(
        chose & ~problem.available[stage, panel.state, panel.action],
        "choice",
        lambda row: f"{row['choice']!r} is not available in this state",
    )
    modelled = {name: measured.mean[0, 0, 0] >= 0 for name, measured in problem.measured.items()}
    if problem.paid:
        modelled[WAGE] = np.isin(problem.space.actions, problem.paid)
    for name, by_action in modelled.items():
        table.refuse(
            chose & ~by_action[panel.action] & table.frame[name].notna(),
            name,
            lambda row: f"the model has no such measurement with the choice {row['choice']!r}",
        )


def _check_moves(table: Table, problem: Problem, panel: Panel) -> None:
    space, moves = problem.space, problem.moves
    pair, target = panel.state * len(space.actions) + panel.action, panel.next_state
    first, last = entries_of(problem, pair, target)
    impossible = (panel.action >= 0) & (target >= 0) & (first == last)
    ended = impossible & ~np.isin(pair, moves.pair)
    table.refuse(np.roll(ended, 1), "period", "the choice in the period before ended the history")
    impossible &= ~ended
    before = dict(
        zip(table.frame.index[1:], zip(panel.state, panel.action, strict=True), strict=False)
    )

    def cause(row: pd.Series) -> str:
        state, action = before[row.name]
        return (
            f"the model cannot get here from state {space.describe('state', state)} "
            f"by the action {space.actions[action]!r}"
        )

    # Blame the variable that is out of reach by itself, or else the last for the combination.
    for k, (name, position) in enumerate(space.positions.items(), 1):
        reachable = moves.pair * space.size + position[moves.target]
        alone = ~np.isin(pair * space.size + position[target], reachable)
        blamed = impossible & (alone | (k == len(space.positions)))
        table.refuse(np.roll(blamed, 1), name, cause)
        impossible &= ~blamed
