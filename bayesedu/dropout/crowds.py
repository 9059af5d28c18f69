"""The likelihood of the choices of a crowd, whose solutions are read from `patches`.

The patches' corners have no gradient: where they lie changes nothing beyond the tolerance.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.patches import Crowds, at_nodes, cover
from bayesedu.dropout.solve import College, Students, solve_adjoint
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel


class Choices(NamedTuple):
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

    degree: int
    to_even: Array
    starts: Array
    student: Array
    row: Array
    weights: Array
    students: int


Data: Any = NamedTuple(  # type: ignore[misc]
    "Data", [(name, Any) for part in (College, Crowds, Choices) for name in part._fields]
)
"""The fields of `College`, `Crowds` and `Choices`, since an Op's data are one flat tuple."""

_CROWDS = len(College._fields)
_CHOICES = _CROWDS + len(Crowds._fields)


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
def _place(params: Students, kind: int, cell: int, box: Array, patch: int) -> tuple[float, float]:
    return (
        (params.belief[kind, cell] - box[patch, 0, 0]) / box[patch, 0, 1],
        (params.utility[kind, cell] - box[patch, 1, 0]) / box[patch, 1, 1],
    )


@inline
def _between(table: Array, row: int, k: int, weights: Array, choice: int) -> float:
    return (
        weights[choice, 0] * table[row, k]
        + weights[choice, 1] * table[row + 1, k]
        + weights[choice, 2] * table[row + 2, k]
        + weights[choice, 3] * table[row + 3, k]
    )


@kernel
def log_probability(params: Students, data: Any) -> tuple[Array, ...]:
    """The (types, students) log probability, and what the adjoint needs of the patches.

    A row of `table` is a patch, a semester and a point of the even grid; a column is a term.
    """
    patch, crowd, box, x = cover(params, College(*data[:_CROWDS]), Crowds(*data[_CROWDS:_CHOICES]))
    size, semesters, (points, nodes) = len(data.transform), len(data.gpa), data.to_even.shape
    table, starts, weights = (
        np.empty((len(x) * semesters * points, size)),
        data.starts,
        data.weights,
    )
    for p in range(len(x)):
        by_term = np.dot(x[p].reshape(size, -1).T, data.transform.T)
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
            across, up = _place(params, kind, cell, box, p)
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
    return total, other, patches, crowd.astype(np.float64), box, x, table


@kernel
def log_probability_adjoint(
    params: Students, data: Any, results: tuple[Array, ...], cotangents: tuple[Array]
) -> tuple[Any, ...]:
    _, other, patch, crowd, box, x, table = results
    size, semesters, (points, nodes) = len(data.transform), len(data.gpa), data.to_even.shape
    table_bar, starts, weights = np.zeros(table.shape), data.starts, data.weights
    belief_bar, utility_bar = np.empty(patch.shape), np.empty(patch.shape)
    terms, terms_bar = np.empty(size), np.empty(size)
    for kind, cell in np.ndindex(patch.shape):
        p = int(patch[kind, cell])
        across, up = _place(params, kind, cell, box, p)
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
        belief_bar[kind, cell], utility_bar[kind, cell] = by_x / box[p, 0, 1], by_y / box[p, 1, 1]

    by_term, college = np.empty((semesters * nodes, size)), College(*data[:_CROWDS])
    semester, weight, sd = np.zeros(semesters), np.zeros(semesters), np.zeros(semesters)
    gpa = grade = scale = 0.0
    for p in range(len(x)):
        for t in range(semesters):
            first = (p * semesters + t) * points
            rows = table_bar[first : first + points]
            np.dot(data.to_even.T, rows, by_term[t * nodes : (t + 1) * nodes])
        shape = 1, size, semesters, nodes
        x_bar = np.dot(data.transform.T, by_term.T).reshape(shape)
        students, theirs = at_nodes(params, college, data.nodes, box[p], int(crowd[p]))
        bars = solve_adjoint(students, theirs, (x[p].reshape(shape),), (x_bar,))
        gpa, grade, scale = gpa + bars[3], grade + bars[4], scale + bars[5]
        for t in range(semesters):
            semester[t] += bars[2][t]
            weight[t] += bars[6][t]
            sd[t] += bars[7][t]
    return belief_bar, utility_bar, semester, gpa, grade, scale, weight, sd


def _shapes(params: Students, data: Any) -> list[Any]:
    return [(params.belief.shape[0], data.students)]


LOG_PROBABILITY = Solver(log_probability, log_probability_adjoint, _shapes, kept=(2, 2, 1, 3, 2, 2))
