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
from scipy import sparse

from bayesedu._types import Array, Tensor
from bayesedu.ops.rowwise import Rowwise

CLOSED = -1e15
"""The value of an action that is not available."""


class _Period(NamedTuple):
    """Its states, their place among all nodes, and the moves out of them.

    Attributes
    ----------
    pair
        Each move's action * states + state, among this period's.
    into_pairs, into_states
        Sum over the moves of each pair, and over those into each state.
    """

    states: Array
    nodes: slice
    move: Array
    pair: Array
    target: Array
    into_pairs: Any
    into_states: Any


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
        known_transition: bool,
    ) -> None:
        """`moves` are their pairs and targets, and `shape` is the number of actions and lanes."""
        self.emax, self.weights, (actions, self.lanes) = emax, weights, shape
        self.known_transition = known_transition
        self.periods, first = [], 0
        origin, action = np.divmod(moves[0], actions)
        for t, here in enumerate(alive):
            states = np.flatnonzero(here)
            move = np.flatnonzero(here[origin] & (t + 1 < len(alive)))
            pair = action[move] * len(states) + np.searchsorted(states, origin[move])
            sums = [
                sparse.csr_array(
                    (np.ones(len(move)), (to, np.arange(len(move)))), (size, len(move))
                )
                for to, size in ((pair, actions * len(states)), (moves[1][move], len(here)))
            ]
            nodes, first = slice(first, first + len(states)), first + len(states)
            self.periods.append(_Period(states, nodes, move, pair, moves[1][move], *sums))

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [pt.dtensor3() for _ in range(3)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        utility, log_wage, probability = map(_lanes_last, inputs[:3])
        utility, (discount, shocks), lanes = np.maximum(utility, CLOSED), inputs[3:], self.lanes
        (_, actions, size, _), paid = utility.shape, utility.shape[1] + log_wage.shape[1]
        nodes, count = self.periods[-1].nodes.stop, shocks.shape[1]
        values, emax = (
            np.empty((actions, nodes, lanes)),
            np.zeros((len(self.periods) + 1, size, lanes)),
        )
        slopes = np.zeros((paid + shocks.size, nodes, lanes))
        for t, now in reversed(list(enumerate(self.periods))):
            columns = np.empty((paid + count, len(now.states), lanes))
            reached = probability.take(now.move, 0) * emax[t + 1].take(now.target, 0)
            later = (now.into_pairs @ reached).reshape(actions, -1, lanes) * discount
            np.add(utility[t % len(utility)].take(now.states, 1), later, out=columns[:actions])
            columns[actions:paid] = log_wage[t % len(log_wage)].take(now.states, 1)
            values[:, now.nodes] = columns[:actions]
            for k, weight in enumerate(self.weights):
                columns[paid:] = shocks[k, :, None, None]
                found = self.emax.run(columns.reshape(len(columns), -1))
                found = found.reshape(len(found), len(now.states), lanes)
                if weight != 1:
                    found *= weight
                emax[t, now.states] += found[0]
                slopes[:paid, now.nodes] += found[1 : 1 + paid]
                slopes[paid + k * count :][:count, now.nodes] = found[1 + paid :]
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
        discount, shocks, emax, slopes, given = inputs[3:]
        probability, lanes = _lanes_last(inputs[2]), self.forward.lanes
        bar_utility, bar_wage, bar_probability = (
            np.zeros((*_lanes_last(x, copy=False).shape[:-1], lanes)) for x in inputs[:3]
        )
        actions, paid = len(given), len(slopes) - shocks.size
        bar_shocks, bar_discount = np.zeros(shocks.size), np.zeros(lanes)
        bar_emax = np.zeros(emax.shape[1:])
        for t, now in enumerate(self.forward.periods):
            arriving, own = bar_emax.take(now.states, 0), slopes[:, now.nodes]
            bar_values = given[:, now.nodes] + own[:actions] * arriving
            bar_utility[t % len(bar_utility)][:, now.states] += bar_values
            bar_wage[t % len(bar_wage)][:, now.states] += own[actions:paid] * arriving
            bar_shocks += np.einsum("knl,nl->k", own[paid:], arriving)
            leaving = bar_values.reshape(-1, lanes).take(now.pair, 0)
            if not self.forward.known_transition:
                bar_probability[now.move] += leaving * emax[t + 1].take(now.target, 0) * discount
            bar_emax = now.into_states @ (leaving * probability.take(now.move, 0))
            bar_discount += np.einsum("sl,sl->l", bar_emax, emax[t + 1])
            bar_emax *= discount
        bars = [x.transpose(3, 0, 2, 1) for x in (bar_utility, bar_wage)]
        for output, bar, like in zip(
            outputs, [*bars, bar_probability.T, bar_discount], inputs, strict=False
        ):
            output[0] = bar if len(like) == lanes else bar.sum(axis=0, keepdims=True)
        outputs[4][0] = bar_shocks.reshape(shocks.shape)


def _lanes_last(array: Array, copy: bool = True) -> Array:
    """(periods, actions, states, lanes), or (moves, lanes)."""
    turned = array.T if array.ndim == 2 else array.transpose(1, 3, 2, 0)
    return np.ascontiguousarray(turned) if copy else turned
