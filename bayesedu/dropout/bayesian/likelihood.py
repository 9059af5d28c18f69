"""The logit likelihood of the choices: of cells that are solved alone, and of crowds.

A crowd's solutions are read from `patches`. The patches' corners have no gradient: where they lie
changes nothing beyond the tolerance.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.bayesian.patches import BOX, Crowds, at_nodes, cover
from bayesedu.dropout.bayesian.solve import (
    College,
    Students,
    finish,
    new_bars,
    solve_adjoint,
)
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel


class Gains(NamedTuple):
    """The result of `solve.solve`."""

    x: Array


class Choices(NamedTuple):
    """One row for each choice.

    Attributes
    ----------
    place
        The cell times the number of semesters, plus the semester.
    weights
        (choices, nodes) interpolation weights for the student's GPA, negated for a leaver.
    """

    student: Array
    place: Array
    weights: Array
    students: int


@kernel
def alone(params: Gains, data: Choices) -> tuple[Array, Array]:
    """The (types, students) log probability, and that of the option not taken at each choice."""
    student, place, weights = data.student, data.place, data.weights
    x = params.x.reshape(params.x.shape[0], -1, weights.shape[1])
    total, other = np.zeros((x.shape[0], data.students)), np.empty((x.shape[0], student.size))
    loss = np.empty(student.size)
    for kind in range(x.shape[0]):
        for row in range(student.size):
            gain = 0.0
            for i in range(weights.shape[1]):
                gain += weights[row, i] * x[kind, place[row], i]
            loss[row] = -gain
        for row in range(student.size):
            loss[row], other[kind, row] = vecmath.softplus_and_sigmoid(loss[row])
        for row in range(student.size):
            total[kind, student[row]] -= loss[row]
    return total, other


@kernel
def alone_adjoint(
    params: Gains, data: Choices, results: tuple[Array, Array], cotangents: tuple[Array]
) -> tuple[Array]:
    student, place, weights = data.student, data.place, data.weights
    other, total_bar = results[1], cotangents[0]
    x_bar = np.zeros(params.x.shape)
    flat = x_bar.reshape(x_bar.shape[0], -1, weights.shape[1])
    for kind in range(flat.shape[0]):
        for row in range(student.size):
            bar, target = total_bar[kind, student[row]] * other[kind, row], place[row]
            for i in range(weights.shape[1]):
                flat[kind, target, i] += bar * weights[row, i]
    return (x_bar,)


def _alone_shapes(params: Gains, data: Choices) -> list[Any]:
    return [(params.x.shape[0], data.students)]


ALONE = Solver(alone, alone_adjoint, _alone_shapes, kept=(2,))


class CrowdChoices(NamedTuple):
    """Cell c made the choices from `starts[c]` to `starts[c + 1]`.

    Attributes
    ----------
    degree
        That of the polynomials.
    to_even
        (points, nodes): from the grid of GPAs to an even one, on which four points interpolate.
    row, weights
        The first of those four, counting on from semester to semester; and their weights, negated
        for a leaver.
    """

    college: College
    crowds: Crowds
    degree: int
    to_even: Array
    starts: Array
    student: Array
    row: Array
    weights: Array
    students: int


@inline
def _fill_terms(x: float, y: float, degree: int, terms: Array) -> None:
    k, first = np.uint64(0), 1.0
    for i in range(degree + 1):
        term = first
        for _ in range(degree + 1 - i):
            terms[k] = term
            k, term = k + np.uint64(1), term * y
        first *= x


@inline
def _slopes(x: float, y: float, degree: int, coefficients: Array) -> tuple[float, float]:
    """The polynomial's derivatives, by Horner's rule."""
    k, value, by_x, by_y = len(coefficients), 0.0, 0.0, 0.0
    for i in range(degree, -1, -1):
        inner = inner_by_y = 0.0
        for _ in range(degree + 1 - i):
            k -= 1
            inner, inner_by_y = inner * y + coefficients[k], inner_by_y * y + inner
        value, by_x, by_y = value * x + inner, by_x * x + value, by_y * x + inner_by_y
    return by_x, by_y


@inline
def _place(params: Students, kind: int, cell: int, box: Any) -> tuple[float, float]:
    across = (params.belief[kind, cell] - box.belief) / box.half_belief
    return across, (params.utility[kind, cell] - box.utility) / box.half_utility


@inline
def _between(table: Array, row: int, k: int, weights: Array, choice: int) -> float:
    return (
        weights[choice, 0] * table[row, k]
        + weights[choice, 1] * table[row + 1, k]
        + weights[choice, 2] * table[row + 2, k]
        + weights[choice, 3] * table[row + 3, k]
    )


@kernel
def in_crowds(params: Students, data: CrowdChoices) -> tuple[Array, ...]:
    """The (types, students) log probability, and what the adjoint needs of the patches.

    A row of `table` is a patch, a semester and a point of the even grid; a column is a term.
    """
    patch, crowd, box, x = cover(params, data.college, data.crowds)
    transform, starts, weights = data.crowds.transform, data.starts, data.weights
    size, semesters, (points, nodes) = len(transform), len(params.flow), data.to_even.shape
    table = np.empty((len(x) * semesters * points, size))
    for p in range(len(x)):
        by_term = np.dot(x[p].reshape(size, -1).T, transform.T)
        for t in range(semesters):
            first = (p * semesters + t) * points
            np.dot(
                data.to_even, by_term[t * nodes : (t + 1) * nodes], table[first : first + points]
            )

    total: Array = np.zeros((len(patch), data.students))
    other = np.empty((len(patch), len(data.row)))
    terms, loss, patches = np.empty(size), np.empty(len(data.row)), np.empty(patch.shape)
    for kind in range(len(patch)):
        for cell in range(patch.shape[1]):
            patches[kind, cell] = p = patch[kind, cell]
            across, up = _place(params, kind, cell, box[p])
            _fill_terms(across, up, data.degree, terms)
            for choice in range(starts[cell], starts[cell + 1]):
                gain, row = 0.0, p * semesters * points + data.row[choice]
                for k in range(size):
                    gain += terms[k] * _between(table, row, k, weights, choice)
                loss[choice] = -gain
        for choice in range(len(loss)):
            loss[choice], other[kind, choice] = vecmath.softplus_and_sigmoid(loss[choice])
        for choice in range(len(loss)):
            total[kind, data.student[choice]] -= loss[choice]
    return total, other, patches, crowd.astype(np.float64), box.view(np.float64), x, table


@kernel
def in_crowds_adjoint(
    params: Students, data: CrowdChoices, results: tuple[Array, ...], cotangents: tuple[Array]
) -> tuple[Any, ...]:
    _, other, patch, crowd, corners, x, table = results
    box = corners.view(BOX)
    transform, starts, weights = data.crowds.transform, data.starts, data.weights
    size, semesters, (points, nodes) = len(transform), len(params.flow), data.to_even.shape
    table_bar, bars, scale_bar = np.zeros(table.shape), new_bars(params), 0.0
    terms, terms_bar = np.empty(size), np.empty(size)
    for kind, cell in np.ndindex(patch.shape):
        p = int(patch[kind, cell])
        across, up = _place(params, kind, cell, box[p])
        _fill_terms(across, up, data.degree, terms)
        for k in range(size):
            terms_bar[k] = 0.0
        for choice in range(starts[cell], starts[cell + 1]):
            bar = cotangents[0][kind, data.student[choice]] * other[kind, choice]
            row = p * semesters * points + data.row[choice]
            for k in range(size):
                terms_bar[k] += bar * _between(table, row, k, weights, choice)
            for near in range(4):
                share = bar * weights[choice, near]
                for k in range(size):
                    table_bar[row + near, k] += share * terms[k]
        by_x, by_y = _slopes(across, up, data.degree, terms_bar)
        bars.belief[kind, cell] = by_x / box[p].half_belief
        bars.utility[kind, cell] = by_y / box[p].half_utility

    by_term = np.empty((semesters * nodes, size))
    for p in range(len(x)):
        for t in range(semesters):
            first = (p * semesters + t) * points
            rows = table_bar[first : first + points]
            np.dot(data.to_even.T, rows, by_term[t * nodes : (t + 1) * nodes])
        shape = 1, size, semesters, nodes
        x_bar = np.dot(transform.T, by_term.T).reshape(shape)
        problem = at_nodes(params, data.college, data.crowds.nodes, box[p], int(crowd[p]))
        shared = solve_adjoint(*problem, (x[p].reshape(shape),), (x_bar,))
        _, _, flow_bar, per_grade_bar, patch_scale_bar, weight_bar, sd_bar = shared
        scale_bar += patch_scale_bar
        for t in range(semesters):
            bars.forecast.weight[t] += weight_bar[t]
            bars.forecast.sd[t] += sd_bar[t]
            for i in range(nodes):
                bars.flow[t, i] += flow_bar[t, i]
                bars.per_grade[t, i] += per_grade_bar[t, i]
    return finish(bars, scale_bar)


def _shapes(params: Students, data: CrowdChoices) -> list[Any]:
    return [(params.belief.shape[0], data.students)]


IN_CROWDS = Solver(in_crowds, in_crowds_adjoint, _shapes, kept=(2, 2, 1, 1, 2, 2))
