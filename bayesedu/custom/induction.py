"""Backward induction under any kind of shocks, over the states that each period can reach.

A *node* is a state in a period, and a *lane* is a type at some covariates. Each node keeps the
derivatives of its Emax, so the adjoint is one pass forward in time with nothing to solve.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesedu._types import Array, Tensor
from bayesedu.ops.jit import kernel
from bayesedu.ops.rowwise import Rowwise

CLOSED = -1e15
"""The value of an action that is not available."""


class _Period(NamedTuple):
    """Its states, the number of its first node, and the moves out of them.

    Attributes
    ----------
    origin, target
        Each move's place among this period's states, and the state that it leads to.
    """

    t: int
    states: Array
    first: int
    move: Array
    action: Array
    origin: Array
    target: Array


class _Inputs(NamedTuple):
    """The first inputs of `Induction`, or their cotangents."""

    utility: Array
    log_wage: Array
    probability: Array
    discount: Array


class Induction(Op):
    """Solves a finite horizon.

    Its inputs are the (lanes, periods, states, actions) utility and (lanes, periods, states, wages)
    log wages, the (lanes, moves) probabilities, the (lanes,) discount factor and the (components,
    parameters) shocks. An axis of lanes or periods may have length one.

    Its outputs are the (actions, nodes, lanes) values of choices, which alone have a gradient; the
    (periods + 1, states, lanes) Emax; and that Emax's (inputs, nodes, lanes) derivatives in the
    values, the log wages and the shocks' parameters.
    """

    def __init__(
        self,
        alive: Array,
        moves: tuple[Array, Array],
        shape: tuple[int, int],
        emax: Rowwise,
        weights: Array,
    ) -> None:
        """`moves` are their pairs and targets, and `shape` is the number of actions and lanes."""
        self.emax, self.weights, (actions, self.lanes) = emax, weights, shape
        self.periods, self.nodes = [], 0
        origin, action = np.divmod(moves[0], actions)
        for t, here in enumerate(alive):
            states = np.flatnonzero(here)
            move = np.flatnonzero(here[origin] & (t + 1 < len(alive)))
            ends = np.searchsorted(states, origin[move]), moves[1][move]
            self.periods.append(_Period(t, states, self.nodes, move, action[move], *ends))
            self.nodes += len(states)

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [pt.dtensor3() for _ in range(3)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        given, shocks, lanes = _contiguous(inputs), inputs[4], self.lanes
        (*_, size, actions), count = given.utility.shape, shocks.shape[1]
        paid = actions + given.log_wage.shape[-1]
        values = np.empty((actions, self.nodes, lanes))
        emax = np.zeros((len(self.periods) + 1, size, lanes))
        slopes = np.empty((paid + shocks.size, self.nodes, lanes))
        for now in reversed(self.periods):
            nodes = slice(now.first, now.first + len(now.states))
            columns = np.empty((paid + count, len(now.states), lanes))
            _choice_values(given, now, emax[now.t + 1], columns)
            values[:, nodes], total = columns[:actions], np.zeros(0)
            for k, weight in enumerate(self.weights):
                columns[paid:] = shocks[k, :, None, None]
                found = self.emax.run(columns.reshape(len(columns), -1))
                found = found.reshape(len(found), len(now.states), lanes)
                if weight != 1:
                    found *= weight
                total = total + found[: 1 + paid] if k else found[: 1 + paid]
                slopes[paid + k * count :][:count, nodes] = found[1 + paid :]
            emax[now.t, now.states], slopes[:paid, nodes] = total[0], total[1:]
        for output, result in zip(outputs, (values, emax, slopes), strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False, False]] * len(node.inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return _Adjoint(self)(*inputs, *outputs[1:], cotangents[0])


class _Adjoint(Op):
    def __init__(self, forward: Induction) -> None:
        self.forward = forward

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [given.type() for given in inputs[:5]])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        given, (shocks, emax, slopes, values_bar) = (
            _contiguous(inputs),
            map(np.ascontiguousarray, inputs[4:]),
        )
        bars, shocks_bar = _Inputs(*map(np.zeros_like, given)), np.zeros(shocks.size)
        emax_bar = np.zeros(emax.shape[1:])
        for now in self.forward.periods:
            emax_bar = _pass_forward(
                given, now, emax, slopes, values_bar, emax_bar, bars, shocks_bar
            )
        for output, bar in zip(outputs, [*bars, shocks_bar.reshape(shocks.shape)], strict=True):
            output[0] = bar


def _contiguous(inputs: Sequence[Array]) -> _Inputs:
    return _Inputs(*(np.require(x, np.float64, ["C", "W"]) for x in inputs[:4]))


@kernel
def _place(array: Array, index: int) -> int:
    """An axis of length one serves every index."""
    return min(index, len(array) - 1)


@kernel
def _choice_values(given: _Inputs, now: _Period, later: Array, columns: Array) -> None:
    """Fill (actions + wages, states, lanes) with utility + discount * E Emax, and the log wages."""
    actions = given.utility.shape[-1]
    for lane in range(columns.shape[2]):
        utility, log_wage, probability, discount = _of_lane(given, lane, now.t)
        for i, state in enumerate(now.states):
            for action in range(actions):
                flow = utility[state, action]
                columns[action, i, lane] = CLOSED if flow < CLOSED else flow
            for wage in range(log_wage.shape[1]):
                columns[actions + wage, i, lane] = log_wage[state, wage]
        for m, move in enumerate(now.move):
            reached = probability[move] * later[now.target[m], lane]
            columns[now.action[m], now.origin[m], lane] += discount[0] * reached


@kernel
def _pass_forward(
    given: _Inputs,
    now: _Period,
    emax: Array,
    slopes: Array,
    values_bar: Array,
    emax_bar: Array,
    bars: _Inputs,
    shocks_bar: Array,
) -> Array:
    """Add one period's share to `bars` and `shocks_bar`, and return the next Emax's cotangent."""
    actions, paid = len(values_bar), len(slopes) - len(shocks_bar)
    later_bar, own_bar = np.zeros(emax_bar.shape), np.empty((len(now.states), actions))
    for lane in range(emax_bar.shape[1]):
        _, _, probability, discount = _of_lane(given, lane, now.t)
        utility_bar, wage_bar, probability_bar, discount_bar = _of_lane(bars, lane, now.t)
        for i, state in enumerate(now.states):
            node, arriving = now.first + i, emax_bar[state, lane]
            for a in range(actions):
                own_bar[i, a] = values_bar[a, node, lane] + slopes[a, node, lane] * arriving
                utility_bar[state, a] += own_bar[i, a]
            for k in range(actions, paid):
                wage_bar[state, k - actions] += slopes[k, node, lane] * arriving
            for k in range(paid, len(slopes)):
                shocks_bar[k - paid] += slopes[k, node, lane] * arriving
        for m, move in enumerate(now.move):
            bar, later = own_bar[now.origin[m], now.action[m]], emax[now.t + 1, now.target[m], lane]
            later_bar[now.target[m], lane] += bar * discount[0] * probability[move]
            probability_bar[move] += bar * discount[0] * later
            discount_bar[0] += bar * probability[move] * later
    return later_bar


@kernel
def _of_lane(given: _Inputs, lane: int, t: int) -> tuple[Array, Array, Array, Array]:
    utility = given.utility[_place(given.utility, lane)]
    log_wage = given.log_wage[_place(given.log_wage, lane)]
    return (
        utility[_place(utility, t)],
        log_wage[_place(log_wage, t)],
        given.probability[_place(given.probability, lane)],
        given.discount[_place(given.discount, lane) :],
    )
