"""Solves a user's model at given values, through the same graph as the likelihood."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.replace import clone_replace

from bayesedu._types import Array, Params, Tensor
from bayesedu.custom.covariates import Nodes
from bayesedu.custom.normal import Normal
from bayesedu.custom.problem import Problem
from bayesedu.custom.space import Space
from bayesedu.errors import DataError
from bayesedu.ops.bellman.faults import ProblemError
from bayesedu.ops.traced import traced
from bayesedu.report.names import apart


class Wages(NamedTuple):
    """The wages of a solved model.

    Attributes
    ----------
    log_wage, earned
        (types, periods, states, wages) The mean log offer; and the mean of the wage, counting zero
        if another action is taken.
    shocks
        The parameters that `Normal` draws with.
    """

    log_wage: Array
    earned: Array
    shocks: tuple[Array, Array, Array]


class Solution(NamedTuple):
    """A solved model. The first four have a leading axis of types, and then one of periods.

    Attributes
    ----------
    choice_value, share
        (types, periods, states, actions); without a horizon there is one period.
    value
        (types, periods, states).
    probability
        (types, moves).
    means, sds
        Of the measurements, where `Problem.measured` says.
    wages
        None unless shocks move wages.
    """

    choice_value: Array
    share: Array
    value: Array
    probability: Array
    means: Array
    sds: Array
    wages: Wages | None = None


def label_shares(share: Array, space: Space, nodes: Nodes, types: Sequence[int]) -> xr.DataArray:
    """`Solution.share`, with a dim for each thing that it varies by."""
    before: dict[str, Any] = {"type": types} if len(types) > 1 else {}
    after = {"period": space.periods} if space.periods else {}
    taken = {*before, *after, "action"}
    before |= {apart(name, taken): pd.unique(x) for name, x in nodes.values.items()}
    states: dict[str, Any] = {apart(name, taken): x for name, x in space.grids.items()}
    labels = {}
    if not space.is_whole:
        share, states = (
            np.where(space.alive[..., None], share, np.nan),
            {"state": range(space.size)},
        )
        labels = {apart(k, {*taken, "state"}): ("state", x) for k, x in space.columns.items()}
    coords = {d: list(x) for d, x in (before | after | states | {"action": space.actions}).items()}
    shaped = share.reshape([len(x) for x in coords.values()]).copy()
    return xr.DataArray(shaped, coords, name="probability").assign_coords(labels)


@contextmanager
def labelled_faults(space: Space) -> Iterator[None]:
    """Name a fault's place in the user's own labels."""
    try:
        yield
    except ProblemError as error:
        raise DataError(error.explain(space.describe)) from None


class Solve:
    """A function from the values of `symbols` to the solution. Threads may share it."""

    def __init__(self, problem: Problem, symbols: Mapping[str, Tensor]) -> None:
        outputs = [problem.primitives.probability, problem.means, problem.sds]
        if shocks := problem.shocks:
            components, self._weights = shocks._components(problem.space.actions)
            errors = (
                shocks._errors(problem.space.actions) if isinstance(shocks, Normal) else components
            )
            outputs += [components, errors, problem.log_wage, *problem.induce()]
        else:
            outputs += [problem.scale, *problem.solve()]

        def at(*values: Tensor) -> tuple[Tensor, ...]:
            return tuple(clone_replace(outputs, dict(zip(symbols.values(), values, strict=True))))

        self._run = traced(at)
        self._names, self._problem = list(symbols), problem

    def __call__(self, values: Params) -> Solution:
        space, wages = self._problem.space, None
        with labelled_faults(space), np.errstate(all="ignore"):
            probability, means, sds, *rest = self._run(*(values[k] for k in self._names))
        self._check_measurements(means, sds)
        if self._problem.shocks:
            self._check_probabilities(probability)
            choice_value, share, value, wages = self._from_nodes(*rest)
        else:
            scale, choice_value, share, value = rest
            if not scale > 0:
                raise DataError(f"The shocks' scale is {scale:g}, and must be above zero.")
            value = value if scale == 1 else value * scale
        by_lane = choice_value, share.reshape(choice_value.shape), value, probability
        spread = (np.broadcast_to(x, (space.lanes, *x.shape[1:])) for x in by_lane)
        return Solution._make([*spread, means, sds, wages])

    def _from_nodes(
        self,
        components: Array,
        errors: Array,
        log_wage: Array,
        values: Array,
        emax: Array,
        slopes: Array,
    ) -> tuple[Array, Array, Array, Wages | None]:
        """Lay out the results of `induction` over all periods and states."""
        problem, space = self._problem, self._problem.space
        assert problem.shocks is not None
        if fault := problem.shocks._fault(components):
            raise DataError(f"The shocks cannot be as they are: {fault}.")
        for t, state, _ in np.argwhere(~np.isfinite(emax))[-1:]:
            where = (
                f"state {space.describe('state', state)} in period {space.describe('period', t)}"
            )
            raise DataError(f"The value of {where} is not finite. Check the utilities there.")

        def laid_out(by_node: Array) -> Array:
            result = np.zeros((space.lanes, *space.alive.shape, by_node.shape[1]))
            by_lane = by_node.reshape(-1, space.lanes, by_node.shape[1]).swapaxes(0, 1)
            result[:, space.alive] = by_lane
            return result

        actions, wages = len(space.actions), None
        if problem.paid:
            earned = laid_out(slopes[:, actions : actions + len(problem.paid)])
            shocks = components, self._weights, errors
            wages = Wages(np.broadcast_to(log_wage, earned.shape), earned, shocks)
        # By the envelope theorem, the derivative of Emax in a value is that action's probability.
        share = laid_out(slopes[:, :actions].clip(0))
        return laid_out(values), share, emax.transpose(2, 0, 1), wages

    def _check_probabilities(self, probability: Array) -> None:
        space, pair = self._problem.space, self._problem.moves.pair
        starts = np.flatnonzero(np.diff(pair, prepend=-1))
        totals = np.add.reduceat(np.where(probability < 0, np.nan, probability), starts, axis=1)
        for _, k in np.argwhere(~(np.abs(totals - 1) < 1e-6))[:1]:
            state, action = divmod(pair[starts[k]], len(space.actions))
            raise DataError(
                f"The probabilities of the transition for {space.actions[action]!r} from state "
                f"{space.describe('state', state)} must be at least zero, and sum to one."
            )

    def _check_measurements(self, means: Array, sds: Array) -> None:
        if np.isfinite(means).all() and (np.isfinite(sds) & (sds > 0)).all():
            return
        for name, (mean, sd) in self._problem.measured.items():
            valid = np.isfinite(means[mean]) & np.isfinite(sds[sd]) & (sds[sd] > 0)
            for cell in map(tuple, np.argwhere((mean >= 0) & self._problem.available & ~valid)[:1]):
                raise DataError(
                    f"The measurement {name!r} has mean {means[mean[cell]]:g} and sd "
                    f"{sds[sd[cell]]:g} in state {self._problem.space.describe('state', cell[2])}: "
                    "both must be finite, and the sd positive."
                )
