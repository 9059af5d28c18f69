"""The likelihood of survey answers and choices, with missed answers integrated out.

Each of doubt, belief and enjoyment has one node in a semester in which it was reported, and a
quadrature grid where it was missed. The forward algorithm of a hidden Markov model carries a
student's mass over those nodes, one axis at a time, and its adjoint is the backward pass.
"""

import math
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
from bayesedu.ops.jit import inline, kernel


class Gains(NamedTuple):
    """The result of `gains.gains`, and the rules as `Update` says."""

    x: Array
    updates: Array


class Answers(NamedTuple):
    """Each student's rows. The nodes of all three axes are listed together.

    Attributes
    ----------
    rows
        (students,) the number of rows.
    choice, grade
        (students, semesters) as in `Histories.choices`; the grade.
    state, doubts, beliefs
        (students, semesters) the row's first state in x, and its numbers of doubts and beliefs.
    first, nodes
        (students, semesters, 3) the first node of each axis in that row, and how many it has.
    value, log_width, at_entry
        (nodes,) each node's value, its log quadrature weight, and its probability at entry.
    weights
        (nodes, most beliefs) weights that interpolate the row's states along the node's axis.
    """

    rows: Array
    choice: Array
    grade: Array
    state: Array
    doubts: Array
    beliefs: Array
    first: Array
    nodes: Array
    value: Array
    log_width: Array
    at_entry: Array
    weights: Array
    widest: int


# The last two stages of `_Tape.mass`.
_MOVED, _CHOSEN = 2, 3


class _Tape(NamedTuple):
    """One student's forward pass, by semester.

    Attributes
    ----------
    mass
        (semesters, 4, nodes) after the move along each axis, and then after the choice, rescaled.
    moves
        (semesters, 3, from, to) each axis' transition.
    likely, total
        The probability of the choice at each node, and the factor by which the mass was rescaled.
    """

    mass: Array
    moves: Array
    likely: Array
    total: Array
    along: Array


@kernel
def _blank_tape(data: Answers) -> _Tape:
    semesters, size = data.choice.shape[1], 2 * data.widest * data.widest
    return _Tape(
        np.empty((semesters, 4, size)),
        np.empty((semesters, 3, data.widest, data.widest)),
        np.empty((semesters, size)),
        np.empty(semesters),
        np.empty(data.weights.shape[1]),
    )


@inline
def _log_move(axis: int, mean: float, sd: float, after: float) -> tuple[float, float, float]:
    """The log density of an answer, and its derivatives in mean and sd."""
    if axis == ENJOYS:
        value, slope = vecmath.log_normal_cdf_and_slope((2 * after - 1) * mean)
        return value, (2 * after - 1) * slope, 0.0
    z = (after - mean) / sd
    value, by_mean, by_sd = -0.5 * z * z - vecmath.log(sd) - vecmath.LOG_SQRT_2PI, z, z * z - 1
    if axis == DOUBT:  # Truncated at zero.
        kept, slope = vecmath.log_normal_cdf_and_slope(mean / sd)
        value, by_mean, by_sd = value - kept, by_mean - slope, by_sd + slope * mean / sd
    return value, by_mean / sd, by_sd / sd


@inline
def _extents(nodes: Array, i: int, t: int, axis: int) -> tuple[int, int]:
    """The joint sizes of the axes before `axis`, which have moved, and of those after it."""
    outer = inner = 1
    for other in range(3):
        outer *= nodes[i, t, other] if other < axis else 1
        inner *= nodes[i, t - 1, other] if other > axis else 1
    return outer, inner


@kernel
def _follow(x: Array, updates: Array, data: Answers, i: int, tape: _Tape) -> float:
    """The log-likelihood of student i, given one type's (2, states) x."""
    mass, moves, likely, totals, along = tape
    first, nodes, value, weights = data.first, data.nodes, data.value, data.weights
    node = 0
    for e in range(nodes[i, 0, ENJOYS]):
        for d in range(nodes[i, 0, DOUBT]):
            for b in range(nodes[i, 0, BELIEF]):
                shares = (
                    data.at_entry[first[i, 0, ENJOYS] + e] * data.at_entry[first[i, 0, DOUBT] + d]
                )
                mass[0, _CHOSEN, node] = shares * data.at_entry[first[i, 0, BELIEF] + b]
                node += 1
    log_likelihood = 0.0
    for t in range(1, data.rows[i]):
        for axis in range(3):
            sources, targets = nodes[i, t - 1, axis], nodes[i, t, axis]
            update, overall = update_of(updates, axis, t - 1), -math.inf
            for a in range(sources):
                mean = expected(update, value[first[i, t - 1, axis] + a], data.grade[i, t - 1])
                largest = -math.inf
                for b in range(targets):
                    target = first[i, t, axis] + b
                    density = _log_move(axis, mean, update.noise, value[target])[0]
                    moves[t, axis, a, b] = density + data.log_width[target]
                    largest = max(largest, moves[t, axis, a, b])
                overall = max(overall, largest)
                if targets > 1:  # A grid's probabilities sum to one, however narrow the noise.
                    total = 0.0
                    for b in range(targets):
                        moves[t, axis, a, b] = vecmath.exp(moves[t, axis, a, b] - largest)
                        total += moves[t, axis, a, b]
                    for b in range(targets):
                        moves[t, axis, a, b] /= total
            if targets == 1:
                log_likelihood += overall
                for a in range(sources):
                    moves[t, axis, a, 0] = vecmath.exp(moves[t, axis, a, 0] - overall)
            outer, inner = _extents(nodes, i, t, axis)
            row, stage = (t - 1, _CHOSEN) if axis == 0 else (t, axis - 1)
            for k in range(outer * targets * inner):
                mass[t, axis, k] = 0.0
            for o in range(outer):
                for a in range(sources):
                    source, to = (o * sources + a) * inner, o * targets * inner
                    if inner == 1:  # The longer loop goes inside.
                        held = mass[row, stage, source]
                        for b in range(targets):
                            mass[t, axis, np.uint64(to + b)] += moves[t, axis, a, b] * held
                        continue
                    for b in range(targets):
                        move = moves[t, axis, a, b]
                        for k in range(inner):
                            held = mass[row, stage, np.uint64(source + k)]
                            mass[t, axis, np.uint64(to + b * inner + k)] += move * held

        sign, node = data.choice[i, t], 0
        state, doubts, beliefs = data.state[i, t], data.doubts[i, t], data.beliefs[i, t]
        for e in range(nodes[i, t, ENJOYS]):
            enjoys = int(value[first[i, t, ENJOYS] + e])
            for d in range(first[i, t, DOUBT], first[i, t, DOUBT] + nodes[i, t, DOUBT]):
                for j in range(beliefs):
                    along[j] = 0.0
                    for s in range(doubts):
                        along[j] += weights[d, s] * x[enjoys, state + s * beliefs + j]
                for b in range(first[i, t, BELIEF], first[i, t, BELIEF] + nodes[i, t, BELIEF]):
                    total = 0.0
                    for j in range(beliefs):
                        total += weights[b, j] * along[j]
                    likely[t, node] = sign * total if sign else math.inf
                    node += 1
        total = 0.0
        for k in range(node):
            likely[t, k] = vecmath.sigmoid(likely[t, k])
            total += likely[t, k] * mass[t, _MOVED, k]
        for k in range(node):
            mass[t, _CHOSEN, k] = likely[t, k] * mass[t, _MOVED, k] / total
        totals[t] = total
        log_likelihood += vecmath.log(total)
    return log_likelihood


@kernel
def _follow_adjoint(
    updates: Array, data: Answers, i: int, tape: _Tape, bar: float, bars: Gains, work: Array
) -> None:
    """Add `bar` times the gradient of `_follow`, which has just filled the tape."""
    mass, moves, likely, totals, along = tape
    first, nodes, value, weights = data.first, data.nodes, data.value, data.weights
    (x_bar, updates_bar), last = bars, data.rows[i] - 1
    ahead, behind, pairs = 0, 1, work[2]  # Rows of `work`.
    for k in range(nodes[i, last, ENJOYS] * nodes[i, last, DOUBT] * nodes[i, last, BELIEF]):
        work[ahead, k] = bar
    for t in range(last, 0, -1):
        sign, node = data.choice[i, t], 0
        state, doubts, beliefs = data.state[i, t], data.doubts[i, t], data.beliefs[i, t]
        for e in range(nodes[i, t, ENJOYS]):
            enjoys = int(value[first[i, t, ENJOYS] + e])
            for d in range(first[i, t, DOUBT], first[i, t, DOUBT] + nodes[i, t, DOUBT]):
                for j in range(beliefs):
                    along[j] = 0.0
                for b in range(first[i, t, BELIEF], first[i, t, BELIEF] + nodes[i, t, BELIEF]):
                    gain_bar = (
                        work[ahead, node] * mass[t, _CHOSEN, node] * sign * (1 - likely[t, node])
                    )
                    work[ahead, node] *= likely[t, node] / totals[t]
                    node += 1
                    for j in range(beliefs):
                        along[j] += weights[b, j] * gain_bar
                for s in range(doubts):
                    for j in range(beliefs):
                        x_bar[enjoys, state + s * beliefs + j] += weights[d, s] * along[j]

        for axis in range(2, -1, -1):
            sources, targets = nodes[i, t - 1, axis], nodes[i, t, axis]
            outer, inner = _extents(nodes, i, t, axis)
            row, stage = (t - 1, _CHOSEN) if axis == 0 else (t, axis - 1)
            update = update_of(updates, axis, t - 1)
            for k in range(outer * sources * inner):
                work[behind, k] = 0.0
            for a in range(sources):
                for b in range(targets):
                    pairs[b] = 0.0
                for o in range(outer):
                    source, to = (o * sources + a) * inner, o * targets * inner
                    if inner == 1:
                        held, total = mass[row, stage, source], 0.0
                        for b in range(targets):
                            flow = moves[t, axis, a, b] * work[ahead, np.uint64(to + b)]
                            pairs[b] += flow * held
                            total += flow
                        work[behind, source] += total
                        continue
                    for b in range(targets):
                        move, pair = moves[t, axis, a, b], 0.0
                        for k in range(inner):
                            flow = move * work[ahead, np.uint64(to + b * inner + k)]
                            work[behind, np.uint64(source + k)] += flow
                            pair += flow * mass[row, stage, np.uint64(source + k)]
                        pairs[b] += pair
                through = 0.0
                for b in range(targets):
                    through += pairs[b]
                before, grade = value[first[i, t - 1, axis] + a], data.grade[i, t - 1]
                mean, sd = expected(update, before, grade), update.noise
                mean_bar = sd_bar = 0.0
                for b in range(targets):
                    pair = pairs[b] - (through * moves[t, axis, a, b] if targets > 1 else 0.0)
                    _, by_mean, by_sd = _log_move(axis, mean, sd, value[first[i, t, axis] + b])
                    mean_bar += pair * by_mean
                    sd_bar += pair * by_sd
                found = Update(mean_bar, mean_bar * before, mean_bar * grade, sd_bar)
                add_update(updates_bar, axis, t - 1, found)
            ahead, behind = behind, ahead


@kernel
def log_likelihood(params: Gains, data: Answers) -> tuple[Array]:
    """The (types, students) log density of the choices, and of the answers after entry."""
    tape = _blank_tape(data)
    total = np.empty((len(params.x), data.rows.size))
    for kind in range(len(params.x)):
        x = params.x[kind].reshape(2, -1)
        for i in range(data.rows.size):
            total[kind, i] = _follow(x, params.updates, data, i, tape)
    return (total,)


@kernel
def log_likelihood_adjoint(params: Gains, data: Answers, results: Any, cotangents: Any) -> Any:
    tape, x_bar, updates_bar = (
        _blank_tape(data),
        np.zeros(params.x.shape),
        np.zeros(params.updates.shape),
    )
    work = np.empty((3, tape.likely.shape[1]))
    for kind in range(len(params.x)):
        x, bars = params.x[kind].reshape(2, -1), Gains(x_bar[kind].reshape(2, -1), updates_bar)
        for i in range(data.rows.size):
            _follow(x, params.updates, data, i, tape)
            _follow_adjoint(params.updates, data, i, tape, cotangents[0][kind, i], bars, work)
    return x_bar, updates_bar


def _shapes(params: Gains, data: Answers) -> list[Any]:
    return [(params.x.shape[0], data.rows.shape[0])]


LOG_LIKELIHOOD = Solver(log_likelihood, log_likelihood_adjoint, _shapes)
