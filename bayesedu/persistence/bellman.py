"""Backward induction for a student who may stop at any time, while climbing a ladder of credits.

The kernel holds no economics: it is given the flows and chances at every node. An axis `node` runs
over beliefs and GPAs together. The last stage is repeated, for careers of any length.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel


class Flows(NamedTuple):
    """What a student faces at the end of a term. The first four are flat (stage, rung, node).

    Attributes
    ----------
    prize
        The value of a degree, times the chance of getting it now.
    free
        The chance of being left to choose between going on and leaving, which is worth zero.
    utility
        What the next term is worth in itself.
    climb
        The chance that it earns the next rung of credits.
    taste
        (taste,): each is added to `utility`, and solved for separately.
    moves
        (stage, node, next node): weights that give the expectation of a function of the next node.
    """

    prize: Any
    free: Any
    utility: Any
    climb: Any
    taste: Any
    moves: Any


class Horizon(NamedTuple):
    """The discount factor for a term, and how many more times the last stage is played."""

    discount: float
    repeats: int


@kernel
def induct(params: Flows, data: Horizon) -> tuple[Array, ...]:
    """Return `later` (stage, rung, taste, node): the value of going on, less its `utility`.

    Kept, for each step: its value, the expectation of the next step's, the value of the choice, and
    the chance of going on.
    """
    stages, nodes, tastes = params.moves.shape[0], params.moves.shape[1], len(params.taste)
    steps, rungs = stages + data.repeats, len(params.prize) // (stages * nodes)
    later = np.empty((stages, rungs, tastes, nodes))
    value = np.empty((steps + 1, rungs * tastes, nodes))
    expected = np.empty((steps, rungs * tastes, nodes))
    choices, stays = np.empty(expected.shape), np.empty(expected.shape)
    value[steps] = 0.0
    for step in range(steps - 1, -1, -1):
        stage = min(step, stages - 1)
        np.dot(value[step + 1], params.moves[stage].T, expected[step])
        for rung in range(rungs):
            here = slice((stage * rungs + rung) * nodes, (stage * rungs + rung + 1) * nodes)
            prize, free = params.prize[here], params.free[here]
            utility, climb = params.utility[here], params.climb[here]
            for k in range(tastes):
                row, above = rung * tastes + k, min(rung + 1, rungs - 1) * tastes + k
                same, higher, taste = expected[step, row], expected[step, above], params.taste[k]
                rest, worth = later[stage, rung, k], value[step, row]
                choice, stay = choices[step, row], stays[step, row]
                for i in range(nodes):
                    rest[i] = taste + data.discount * (same[i] + climb[i] * (higher[i] - same[i]))
                for i in range(nodes):
                    choice[i], stay[i] = vecmath.softplus_and_sigmoid(utility[i] + rest[i])
                    worth[i] = prize[i] + free[i] * choice[i]
    return later, value, expected, choices, stays


@kernel
def induct_adjoint(
    params: Flows, data: Horizon, results: tuple[Array, ...], cotangents: tuple[Array]
) -> tuple[Array, ...]:
    _, value, expected, choices, stays = results
    stages, rungs, tastes, nodes = cotangents[0].shape
    size = len(params.prize)
    prize_bar, free_bar, utility_bar = np.zeros(size), np.zeros(size), np.zeros(size)
    climb_bar, taste_bar, moves_bar = np.zeros(size), np.zeros(tastes), np.zeros(params.moves.shape)
    value_bar, rest_bar = np.zeros((rungs * tastes, nodes)), np.empty(nodes)
    for step in range(len(stays)):
        stage, is_output = min(step, stages - 1), 1.0 if step < stages else 0.0
        expected_bar = np.zeros((rungs * tastes, nodes))
        for rung in range(rungs):
            here = slice((stage * rungs + rung) * nodes, (stage * rungs + rung + 1) * nodes)
            free, climb = params.free[here], params.climb[here]
            to_prize, to_free = prize_bar[here], free_bar[here]
            to_utility, to_climb = utility_bar[here], climb_bar[here]
            for k in range(tastes):
                row, above = rung * tastes + k, min(rung + 1, rungs - 1) * tastes + k
                same, higher = expected[step, row], expected[step, above]
                choice, stay = choices[step, row], stays[step, row]
                bar, later_bar = value_bar[row], cotangents[0][stage, rung, k]
                for i in range(nodes):
                    to_prize[i] += bar[i]
                    to_free[i] += bar[i] * choice[i]
                total = 0.0
                for i in range(nodes):
                    to_utility[i] += bar[i] * free[i] * stay[i]
                    rest_bar[i] = bar[i] * free[i] * stay[i] + is_output * later_bar[i]
                    total += rest_bar[i]
                taste_bar[k] += total
                to_same, to_higher = expected_bar[row], expected_bar[above]
                for i in range(nodes):
                    to_climb[i] += data.discount * rest_bar[i] * (higher[i] - same[i])
                    to_same[i] += data.discount * rest_bar[i] * (1 - climb[i])
                for i in range(nodes):
                    to_higher[i] += data.discount * rest_bar[i] * climb[i]
        moves_bar[stage] += np.dot(expected_bar.T, value[step + 1])
        value_bar = np.dot(expected_bar, params.moves[stage])
    return prize_bar, free_bar, utility_bar, climb_bar, taste_bar, moves_bar


def _shapes(params: Flows, data: Horizon) -> list[tuple[Any, ...]]:
    stages, nodes = params.moves.shape[0], params.moves.shape[1]
    return [(stages, params.prize.shape[0] // (stages * nodes), params.taste.shape[0], nodes)]


INDUCT = Solver(induct, induct_adjoint, _shapes, kept=(3, 3, 3, 3))
