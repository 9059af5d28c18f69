"""The Bellman equation with surveyed beliefs, whose state is (doubt, enjoys, belief, GPA).

"Belief" and "doubt" are the mean and sd of the grade that a student expects. With x the gain from
staying over leaving in units of the shock scale::

    x[t](state) = level[t] + flow[t](state) + discount * E[ pass * softplus(x[t + 1](state')) ]

The expectation is a linear operator that is the same for all students. Doubt moves on its own, and
enjoyment takes two values, so the operator is a small mixing matrix in doubt, and for each doubt
three dense blocks on the (belief, GPA) nodes: the plain expectation, and the expectation weighted
by the chance of enjoying next semester for those who now do not and now do.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.survey.reports import (
    BELIEF,
    DOUBT,
    ENJOYS,
    Update,
    add_update,
    expected,
    update_of,
)
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel

# The operator's three blocks.
_PLAIN, _SAD, _GLAD = range(3)


class Students(NamedTuple):
    """The parameters. The gains from staying are in units of the shock scale.

    Attributes
    ----------
    level
        (semesters, types * cells) the part of the gain that is a student's own.
    flow
        (semesters, doubts, 2, states) the part that follows from the state.
    slopes
        (2, types * cells) what a graduate gains for each point of `College.excess`.
    updates
        As `Update` says.
    """

    level: Array
    flow: Array
    slopes: Array
    updates: Array


class College(NamedTuple):
    """The rest of the problem. A state is a (belief, GPA) node, with GPA running fastest.

    Attributes
    ----------
    enjoys_scale
        (2, types * cells) multiplies the chance of enjoying next semester. It is one, except under
        a policy that makes that chance a student's own.
    earliest
        The first semester, from 0, for which the solution is wanted.
    excess
        (doubts, 2, states) the expected excess of the final GPA over each kink in earnings.
    beliefs, doubts
        The nodes, and then the two ends of their range.
    grade, chance
        (semesters - 1, doubts, states, points) quadrature over the passing grades.
    landing
        (semesters - 1, doubts, states, points, GPA nodes) interpolation to the GPA after each.
    """

    enjoys_scale: Array
    discount: float
    earliest: int
    excess: Array
    beliefs: Array
    doubts: Array
    grade: Array
    chance: Array
    landing: Array


@kernel
def lagrange(axis: Array, points: Array) -> tuple[Array, Array]:
    """The (nodes, points) interpolation weights along `axis`, and their derivatives.

    Points beyond the ends of its range are moved to them.
    """
    nodes, low, high = axis.size - 2, axis[-2], axis[-1]
    weights, slopes = np.ones((nodes, points.size)), np.zeros((nodes, points.size))
    for j in range(nodes):
        for other in range(nodes):
            if other != j:
                node, step = axis[other], 1 / (axis[j] - axis[other])
                for p in range(points.size):
                    inside = min(max(points[p], low), high)
                    moving = step if inside == points[p] else 0.0
                    factor = (inside - node) * step
                    slopes[j, p] = slopes[j, p] * factor + weights[j, p] * moving
                    weights[j, p] *= factor
    return weights, slopes


@kernel
def _after_each_grade(
    params: Students, data: College, t: int, s: int
) -> tuple[Array, Array, Array, Array]:
    """For the (states * points) grades: `lagrange` in the next belief; and the (3, ...) discounted
    chance of the grade in each block, with its derivative in the probit's index."""
    grade, chance = data.grade[t, s].ravel(), data.chance[t, s].ravel()
    rule, felt = update_of(params.updates, BELIEF, t), update_of(params.updates, ENJOYS, t)
    per_belief = grade.size // (data.beliefs.size - 2)
    belief, mass, slope = np.empty(grade.size), np.empty((3, grade.size)), np.zeros((3, grade.size))
    for p in range(grade.size):
        belief[p] = expected(rule, data.beliefs[p // per_belief], grade[p])
        mass[_PLAIN, p] = data.discount * chance[p]
    for enjoys in range(2):
        for p in range(grade.size):
            index = expected(felt, enjoys, grade[p])
            mass[_SAD + enjoys, p] = mass[_PLAIN, p] * vecmath.normal_cdf(index)
            slope[_SAD + enjoys, p] = mass[_PLAIN, p] * vecmath.normal_pdf(index)
    weights, slopes = lagrange(data.beliefs, belief)
    return weights, slopes, mass, slope


@kernel
def _operator(params: Students, data: College, t: int, s: int, blocks: Array) -> None:
    """Fill the (3, states, states) blocks that take semester t + 1's surplus back to t."""
    weights, _, mass, _ = _after_each_grade(params, data, t, s)
    states, points, gpas = data.landing.shape[2:]
    landing, row = data.landing[t, s], np.empty(states)
    blocks.fill(0.0)
    for state in range(states):
        for point in range(points):
            p = state * points + point
            for j in range(len(weights)):
                for i in range(gpas):
                    row[j * gpas + i] = weights[j, p] * landing[state, point, i]
            for block in range(3):
                for target in range(states):
                    blocks[block, state, target] += mass[block, p] * row[target]


@kernel
def _operator_adjoint(
    params: Students, data: College, t: int, s: int, blocks_bar: Array, updates_bar: Array
) -> None:
    weights, slopes, mass, slope = _after_each_grade(params, data, t, s)
    states, points, gpas = data.landing.shape[2:]
    landing, grade = data.landing[t, s], data.grade[t, s]
    for state in range(states):
        for point in range(points):
            p = state * points + point
            mean_bar = sad_bar = glad_bar = 0.0
            for j in range(len(weights)):
                plain = sad = glad = 0.0
                for i in range(gpas):
                    plain += blocks_bar[_PLAIN, state, j * gpas + i] * landing[state, point, i]
                    sad += blocks_bar[_SAD, state, j * gpas + i] * landing[state, point, i]
                    glad += blocks_bar[_GLAD, state, j * gpas + i] * landing[state, point, i]
                mean_bar += slopes[j, p] * (
                    mass[_PLAIN, p] * plain + mass[_SAD, p] * sad + mass[_GLAD, p] * glad
                )
                sad_bar += weights[j, p] * slope[_SAD, p] * sad
                glad_bar += weights[j, p] * slope[_GLAD, p] * glad
            given, belief = grade[state, point], data.beliefs[state // gpas]
            add_update(
                updates_bar, BELIEF, t, Update(mean_bar, mean_bar * belief, mean_bar * given, 0.0)
            )
            index_bar = sad_bar + glad_bar
            add_update(updates_bar, ENJOYS, t, Update(index_bar, glad_bar, index_bar * given, 0.0))


@kernel
def next_doubt(updates: Array, t: int, axis: Array, doubts: Array) -> tuple[Array, Array]:
    """`lagrange` at the doubt that is expected after each of `doubts`."""
    rule, following = update_of(updates, DOUBT, t), np.empty(len(doubts))
    for p in range(len(doubts)):
        following[p] = expected(rule, doubts[p], 0.0)
    return lagrange(axis, following)


@kernel
def _mix(surplus: Array, mixing: Array, s: int, plain: Array, extra: Array) -> None:
    """Next semester's surplus at the doubt after node s: without, and added by, enjoyment."""
    flat = surplus.reshape(len(surplus), 2, -1)
    plain, extra = plain.ravel(), extra.ravel()
    plain.fill(0.0)
    extra.fill(0.0)
    for other in range(len(flat)):
        weight = mixing[other, s]
        for j in range(plain.size):
            plain[j] += weight * flat[other, 0, j]
            extra[j] += weight * (flat[other, 1, j] - flat[other, 0, j])


@kernel
def solve(params: Students, data: College) -> tuple[Array, Array, Array, Array]:
    """Backward induction.

    Returns softplus(x), of shape (semesters - 1, doubts, 2, states, types * cells), whose first row
    is the second semester; and then x, the slope of softplus, and the operators' blocks.
    """
    (semesters, doubts, _, states), n = params.flow.shape, params.level.shape[1]
    x = np.empty((semesters - 1, doubts, 2, states, n))
    surplus, stays = np.empty(x.shape), np.empty(x.shape)
    blocks = np.empty((semesters - 2, doubts, 3, states, states))
    plain, extra = np.empty((states, n)), np.empty((states, n))
    from_plain, from_extra = np.empty((states, n)), np.zeros((2 * states, n))
    surplus[: data.earliest - 1].fill(0.0)
    for t in range(semesters - 1, data.earliest - 1, -1):
        for s in range(doubts):
            if t == semesters - 1:
                np.dot(data.excess[s].T, params.slopes, from_plain)
            else:
                _operator(params, data, t, s, blocks[t - 1, s])
                mixing = next_doubt(params.updates, t, data.doubts, data.doubts[:-2])[0]
                _mix(surplus[t], mixing, s, plain, extra)
                stacked = blocks[t - 1, s].reshape(3 * states, states)
                np.dot(stacked[:states], plain, from_plain)
                np.dot(stacked[states:], extra, from_extra)
            for enjoys, state in np.ndindex(2, states):
                flow, row = params.flow[t, s, enjoys, state], enjoys * states + state
                for p in range(n):
                    ahead = from_plain[state, p] + data.enjoys_scale[enjoys, p] * from_extra[row, p]
                    x[t - 1, s, enjoys, state, p] = params.level[t, p] + flow + ahead
        gains, surpluses, slopes = x[t - 1].ravel(), surplus[t - 1].ravel(), stays[t - 1].ravel()
        for j in range(gains.size):
            surpluses[j], slopes[j] = vecmath.softplus_and_sigmoid(gains[j])
    return surplus, x, stays, blocks


@kernel
def solve_adjoint(params: Students, data: College, results: Any, cotangents: Any) -> Any:
    """One pass forward in time."""
    for factor in data.enjoys_scale.ravel():
        if factor != 1:
            raise NotImplementedError("The solve has no gradient where a policy fixes enjoyment.")
    surplus, _, stays, blocks = results
    (semesters, doubts, _, states), n = params.flow.shape, params.level.shape[1]
    level_bar, flow_bar = np.zeros(params.level.shape), np.zeros(params.flow.shape)
    slopes_bar, updates_bar = np.zeros(params.slopes.shape), np.zeros(params.updates.shape)
    plain, extra, both = np.empty((states, n)), np.empty((states, n)), np.empty((states, n))
    bar, surplus_bar = np.empty((doubts, 2, states, n)), np.zeros((doubts, 2, states * n))
    blocks_bar = np.empty((3 * states, states))
    for t in range(data.earliest, semesters):
        carried, direct = surplus_bar.ravel(), cotangents[0][t - 1].ravel()
        slopes, gains_bar = stays[t - 1].ravel(), bar.ravel()
        for j in range(gains_bar.size):
            gains_bar[j] = (direct[j] + carried[j]) * slopes[j]
            carried[j] = 0.0
        for s in range(doubts):
            for state in range(states):
                sad_bar = glad_bar = 0.0
                for p in range(n):
                    sad, glad = bar[s, 0, state, p], bar[s, 1, state, p]
                    both[state, p] = sad + glad
                    level_bar[t, p] += sad + glad
                    sad_bar, glad_bar = sad_bar + sad, glad_bar + glad
                flow_bar[t, s, 0, state], flow_bar[t, s, 1, state] = sad_bar, glad_bar
            if t == semesters - 1:
                by_kink = np.dot(data.excess[s], both)
                for kink, p in np.ndindex(by_kink.shape):
                    slopes_bar[kink, p] += by_kink[kink, p]
                continue
            mixing, mixing_slopes = next_doubt(params.updates, t, data.doubts, data.doubts[:-2])
            _mix(surplus[t], mixing, s, plain, extra)
            stacked, each = blocks[t - 1, s].reshape(3 * states, states), bar[s].reshape(-1, n)
            np.dot(both, plain.T, blocks_bar[:states])
            np.dot(each, extra.T, blocks_bar[states:])
            _operator_adjoint(params, data, t, s, blocks_bar.reshape(3, states, -1), updates_bar)
            plain_bar = np.dot(stacked[:states].T, both, plain).ravel()
            extra_bar = np.dot(stacked[states:].T, each, extra).ravel()
            flat, mean_bar = surplus[t].reshape(doubts, 2, -1), 0.0
            for other in range(doubts):
                weight, mixing_bar = mixing[other, s], 0.0
                for j in range(states * n):
                    sad_bar = plain_bar[j] - extra_bar[j]
                    surplus_bar[other, 0, j] += weight * sad_bar
                    surplus_bar[other, 1, j] += weight * extra_bar[j]
                    mixing_bar += sad_bar * flat[other, 0, j] + extra_bar[j] * flat[other, 1, j]
                mean_bar += mixing_bar * mixing_slopes[other, s]
            add_update(updates_bar, DOUBT, t, Update(mean_bar, mean_bar * data.doubts[s], 0.0, 0.0))
    return level_bar, flow_bar, slopes_bar, updates_bar


def _shapes(params: Students, data: College) -> list[Any]:
    semesters, doubts, _, states = params.flow.shape
    return [(semesters - 1, doubts, 2, states, params.level.shape[1])]


SOLVE = Solver(solve, solve_adjoint, _shapes, kept=(5, 5, 5))


@kernel
def interpolate(x: Array, gpas: Array, beliefs: Array, doubts: Array, enjoys: Array) -> Array:
    """One semester's x at (replicates, cells) states, given the three axes' `lagrange` weights."""
    cells = x.shape[-1]
    gains, inner = np.zeros(enjoys.shape), np.empty(cells)
    for r in range(len(enjoys)):
        first, last = r * cells, (r + 1) * cells
        for s in range(len(doubts)):
            for j in range(len(beliefs)):
                inner.fill(0.0)
                for i in range(len(gpas)):
                    state, weight = j * len(gpas) + i, gpas[i][first:last]
                    for p in range(cells):
                        sad, glad = x[s, 0, state, p], x[s, 1, state, p]
                        inner[p] += weight[p] * (sad + enjoys[r, p] * (glad - sad))
                belief, doubt = beliefs[j][first:last], doubts[s][first:last]
                for p in range(cells):
                    gains[r, p] += inner[p] * belief[p] * doubt[p]
    return gains
