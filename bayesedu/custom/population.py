"""The exact distribution of a population over types, states and actions, period by period."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesedu._types import Array
from bayesedu.custom.panel import Panel
from bayesedu.custom.problem import Problem
from bayesedu.custom.solve import Solution
from bayesedu.errors import DataError
from bayesedu.ops.interpret import interpret

LONG_RUN = "long run"
# The long run is where people are after a few geometric waits of mean 1 / _HAZARD periods. Unlike
# an eigenvector, that exists under cycles and respects where people start when some never meet.
_HAZARD, _WAITS = 1e-7, 3


class Population:
    """The students of the data, each from their first state, choosing under one policy.

    `DiscreteChoice.measure` is given one. Nothing is simulated, and students count with their
    sampling weights. In its methods `at` is a period, or "long run" in a model without a horizon;
    by default the result has a value for every period.
    """

    def __init__(self, problem: Problem, panel: Panel, solution: Solution, weights: Array) -> None:
        self._space, self._moves, self._panel = problem.space, problem.moves, panel
        self._solution = solution
        # A group whose sampling weights are all zero has no outcomes.
        self._weights = weights / (weights.sum() or np.nan)

    def share(self, action: str, at: int | str | None = None) -> Any:
        """The share who take an action, among those present."""
        return self.mean({action: 1.0}, at)

    def mean(self, values: Any, at: int | str | None = None) -> Any:
        """The mean of a function of `p` and `s`, among those present.

        `values` may also map actions to such functions; it is then zero with any other action.
        """
        mass, periods = self._select(at)
        if isinstance(values, Mapping):
            share = self._solution.share[:, periods]
            terms = [(share[..., self._space.action_index(a)], x) for a, x in values.items()]
        else:
            terms = [(np.ones(1), values)]
        total = np.zeros(mass.shape[1])
        for chosen, given in terms:
            weight = mass * chosen
            # A value need not be defined where nobody is.
            amounts = np.where(weight != 0, self._on_grid(given)[:, periods], 0.0)
            total += (weight * amounts).sum(axis=(0, 2))
        with np.errstate(invalid="ignore"):
            result = total / mass.sum(axis=(0, 2))
        return result if at is None else float(result[0])

    def earnings(self, at: int | None = None) -> Any:
        """The mean of the wages that shocks move, among those present; zero for who has none."""
        if self._solution.wages is None:
            raise DataError("`people.earnings` needs normal shocks with a `log_wage`.")
        return self.mean(self._solution.wages.earned.sum(axis=-1), at)

    def present(self, at: int | str | None = None) -> Any:
        """The share who have started, and have not yet taken an action that ends the problem."""
        result = self._select(at)[0].sum(axis=(0, 2))
        return result if at is None else float(result[0])

    @property
    def value(self) -> float:
        """The mean expected discounted utility at the start, shocks included."""
        rows = self._panel.entry_rows
        start = self._solution.value[
            :, self._panel.stage(self._space)[rows], self._panel.state[rows]
        ]
        return float((self._weights * start).sum())

    def _on_grid(self, values: Any) -> Array:
        if isinstance(values, Variable):
            (values,) = interpret([], [values])()
        shape = len(self._weights), self._space.horizon, self._space.size
        try:
            return np.broadcast_to(np.asarray(values, dtype=np.float64), shape)
        except ValueError:
            raise DataError(
                f"Cannot average values of shape {np.shape(values)}: they must be numbers that "
                f"broadcast to (types, periods, states) = {shape}."
            ) from None

    def _select(self, at: int | str | None) -> tuple[Array, slice]:
        """The (types, periods, states) mass at `at`, and those periods in the solution."""
        periods = self._panel.periods
        if at is None:
            return self._mass, slice(None)
        if at == LONG_RUN:
            return self._long_run[:, None], slice(None)
        if at not in periods:
            raise DataError(
                f"`at` cannot be {at!r}: it must be a period from {periods[0]} to {periods[-1]}, "
                f"or {LONG_RUN!r}."
            )
        t = int(at) - periods.start
        return self._mass[:, t : t + 1], slice(t, t + 1) if self._space.periods else slice(None)

    def _entrants(self, period: Array, periods: int) -> Array:
        mass = np.zeros((len(self._weights), periods, self._space.size))
        entries: Any = slice(None), period, self._panel.state[self._panel.entry_rows]
        np.add.at(mass, entries, self._weights)
        return mass

    def _chances(self, k: int, stage: int) -> Array:
        """The probability of each move, from its state, for one type."""
        share = self._solution.share[k, stage].ravel()
        return share[self._moves.pair] * self._solution.probability[k]

    @cached_property
    def _mass(self) -> Array:
        panel, space = self._panel, self._space
        mass = self._entrants(panel.period[panel.entry_rows], len(panel.periods))
        origin = self._moves.pair // len(space.actions)
        for k, t in np.ndindex(len(mass), len(panel.periods) - 1):
            moving = mass[k, t, origin] * self._chances(k, t % space.horizon)
            mass[k, t + 1] += np.bincount(self._moves.target, moving, space.size)
        return mass

    @cached_property
    def _long_run(self) -> Array:
        space, moves = self._space, self._moves
        ending = np.delete(
            self._solution.share[:, 0].reshape(len(self._weights), -1), moves.pair, 1
        )
        if space.periods or ending.any():
            raise DataError("Only a problem that never ends has a long run.")
        mass = self._entrants(np.zeros_like(self._panel.entry_rows), 1)[:, 0]
        origin, states = moves.pair // len(space.actions), np.arange(space.size)
        cells = np.r_[states, moves.target], np.r_[states, origin]
        for k in range(len(mass)):
            chances = self._chances(k, 0)
            chances = (1 - _HAZARD) * chances / np.bincount(origin, chances)[origin]
            wait = splu(sparse.csc_array((np.r_[np.ones(space.size), -chances], cells)))
            for _ in range(_WAITS):
                mass[k] = wait.solve(_HAZARD * mass[k])
        return mass
