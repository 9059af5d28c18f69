"""Backward induction under any kind of shocks, over the states that each period can reach.

A *lane* is a type at some covariates, and a *node* is a period, a state and a lane, in that order.
Each node keeps the derivatives of its Emax, so the adjoint is one pass forward in time with nothing
to solve.
"""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array, Tensor
from bayesedu.custom.space import Space
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.rowwise import BLOCK, run_block

CLOSED = -1e15
"""The value of an action that is not available."""


class Flows(NamedTuple):
    """What the parameters decide. An axis of lanes or periods may have length one.

    Attributes
    ----------
    utility, log_wage
        (lanes, periods, states, actions) and (lanes, periods, states, wages).
    probability, discount
        (lanes, moves) and (lanes,).
    shocks
        (components, parameters) The shocks are a mixture of these.
    """

    utility: Array
    log_wage: Array
    probability: Array
    discount: Array
    shocks: Array


class Nodes(NamedTuple):
    """Where people can be, and where they can go.

    Attributes
    ----------
    first_node, state, lane
        Where each period's nodes start, and then their number; and each node's state and lane.
    first_move, target
        Likewise for the moves of each state and action; and the state that each move leads to.
    weights
        Of the shocks' components.
    emax
        The `Rowwise` Emax of a node's values, its log wages and one component's parameters.
    """

    first_node: Array
    state: Array
    lane: Array
    lanes: int
    first_move: Array
    target: Array
    weights: Array
    emax: int


def nodes_of(space: Space, first_move: Array, target: Array, weights: Array, emax: Tensor) -> Nodes:
    """Number the nodes that can be reached."""
    period, state, lane = np.nonzero(space.alive[..., None].repeat(space.lanes, axis=2))
    return Nodes(
        np.searchsorted(period, np.arange(space.horizon + 1)),
        state.astype(np.uint32),
        lane.astype(np.uint32),
        space.lanes,
        first_move.astype(np.uint32),
        target.astype(np.uint32),
        weights,
        emax,
    )


@inline
def _within(index: int, length: int) -> np.uint64:
    """An axis of length one serves every index. An unsigned index needs no test of its sign."""
    return np.uint64(index if length > 1 else 0)


@kernel
def induce(flows: Flows, nodes: Nodes) -> tuple[Array, Array, Array]:
    """Solve from the last period back.

    It returns the (nodes, actions) values of choices; the (periods + 1, states, lanes) Emax; and
    its (nodes, inputs) slopes in the values, the log wages and every component's parameters.
    """
    periods, (states, actions) = len(nodes.first_node) - 1, flows.utility.shape[2:]
    own, each = actions + flows.log_wage.shape[3], flows.shocks.shape[1]
    values = np.empty((len(nodes.state), actions))
    emax = np.zeros((periods + 1, states, nodes.lanes))
    slopes = np.empty((len(nodes.state), own + flows.shocks.size))
    columns, found = np.zeros((own + each, BLOCK)), np.empty((1 + own + each, BLOCK))
    for t in range(periods - 1, -1, -1):
        for start in range(nodes.first_node[t], nodes.first_node[t + 1], BLOCK):
            size = min(BLOCK, nodes.first_node[t + 1] - start)
            _choice_values(flows, nodes, t, start, size, emax, values, columns)
            for component, weight in enumerate(nodes.weights):
                for k in range(each):
                    for j in range(BLOCK):
                        columns[own + k, j] = flows.shocks[component, k]
                run_block(nodes.emax, columns, found)
                for j in range(size):
                    node = np.uint64(start + j)
                    emax[t, nodes.state[node], nodes.lane[node]] += weight * found[0, j]
                    for k in range(own):
                        so_far = slopes[node, k] if component else 0.0
                        slopes[node, k] = so_far + weight * found[1 + k, j]
                    for k in range(each):
                        slopes[node, own + component * each + k] = weight * found[1 + own + k, j]
    return values, emax, slopes


@kernel
def _choice_values(
    flows: Flows,
    nodes: Nodes,
    t: int,
    start: int,
    size: int,
    emax: Array,
    values: Array,
    columns: Array,
) -> None:
    """For a block of nodes: utility + discount * E Emax, and then the log wages."""
    utility, log_wage, probability, discount, _ = flows
    actions, later = utility.shape[3], emax[t + 1]
    t_utility, t_wage = _within(t, utility.shape[1]), _within(t, log_wage.shape[1])
    for j in range(size):
        node = np.uint64(start + j)
        state, lane = nodes.state[node], nodes.lane[node]
        moving, factor = _within(lane, len(probability)), discount[_within(lane, len(discount))]
        for action in range(actions):
            pair, expected = np.uint64(state * actions + action), 0.0
            for move in range(nodes.first_move[pair], nodes.first_move[1:][pair]):
                expected += probability[moving, move] * later[nodes.target[move], lane]
            flow = utility[_within(lane, len(utility)), t_utility, state, action]
            value = (CLOSED if flow < CLOSED else flow) + factor * expected
            values[node, action] = columns[action, j] = value
        for k in range(log_wage.shape[3]):
            columns[actions + k, j] = log_wage[_within(lane, len(log_wage)), t_wage, state, k]


@kernel
def induce_adjoint(
    flows: Flows, nodes: Nodes, results: tuple[Array, Array, Array], cotangents: tuple[Array]
) -> tuple[Array, Array, Array, Array, Array]:
    """A node's Emax has all of its cotangent once the period before has been passed."""
    (utility, log_wage, probability, discount, shocks), (_, emax, slopes) = flows, results
    utility_bar, wage_bar = np.zeros(utility.shape), np.zeros(log_wage.shape)
    probability_bar, discount_bar = np.zeros(probability.shape), np.zeros(len(discount))
    shocks_bar, later_bar = np.zeros(shocks.size), np.zeros(emax.shape[1:])
    actions, wages = utility.shape[3], log_wage.shape[3]
    for t in range(len(nodes.first_node) - 1):
        later, emax_bar, later_bar = emax[t + 1], later_bar, np.zeros(later_bar.shape)
        t_utility, t_wage = _within(t, utility.shape[1]), _within(t, log_wage.shape[1])
        for node in range(np.uint64(nodes.first_node[t]), np.uint64(nodes.first_node[t + 1])):
            state, lane = nodes.state[node], nodes.lane[node]
            moving, waiting = _within(lane, len(probability)), _within(lane, len(discount))
            arriving, factor, factor_bar = emax_bar[state, lane], discount[waiting], 0.0
            for action in range(actions):
                pair = np.uint64(state * actions + action)
                bar = cotangents[0][node, action] + slopes[node, action] * arriving
                utility_bar[_within(lane, len(utility)), t_utility, state, action] += bar
                for move in range(nodes.first_move[pair], nodes.first_move[1:][pair]):
                    target, chance = nodes.target[move], probability[moving, move]
                    later_bar[target, lane] += bar * factor * chance
                    probability_bar[moving, move] += bar * factor * later[target, lane]
                    factor_bar += bar * chance * later[target, lane]
            discount_bar[waiting] += factor_bar
            for k in range(wages):
                bar = slopes[node, actions + k] * arriving
                wage_bar[_within(lane, len(log_wage)), t_wage, state, k] += bar
            for k in range(len(shocks_bar)):
                shocks_bar[k] += slopes[node, actions + wages + k] * arriving
    return utility_bar, wage_bar, probability_bar, discount_bar, shocks_bar.reshape(shocks.shape)


def shapes(flows: Flows, nodes: Nodes) -> list[tuple[Tensor, ...]]:
    """(nodes, actions)."""
    return [(nodes.state.shape[0], flows.utility.shape[3])]


INDUCTION = Solver(induce, induce_adjoint, shapes, kept=(3, 2))
