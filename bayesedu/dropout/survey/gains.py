"""One more Bellman step, taken at each student's own state.

Interpolating the solution to a reported state would need a grid that is fine over all that students
report. The states that they *expect* next semester lie close together, so a small grid serves for
those, and the step from the reported state to them is integrated afresh for each.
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
from bayesedu.dropout.survey.solve import lagrange, next_doubt
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel

BLOCK = 64
"""States are taken this many at a time, all of one semester."""


class Solved(NamedTuple):
    """The first result of `solve.solve`, and `solve.Students` with a (2, blocks, BLOCK) `flow`."""

    surplus: Array
    level: Array
    flow: Array
    updates: Array


class States(NamedTuple):
    """States in blocks. Arrays have the shape (blocks, ..., BLOCK), except the first four.

    Attributes
    ----------
    beliefs, doubts
        The axes of the solution, as in `solve.College`.
    semester
        (blocks,) from 0.
    grade, chance, landing
        As in `solve.College`, with the chances discounted.
    """

    types: int
    beliefs: Array
    doubts: Array
    semester: Array
    cell: Array
    belief: Array
    doubt: Array
    grade: Array
    chance: Array
    landing: Array


@kernel
def _gather(
    params: Solved, data: States, kind: int, block: int, mixed: Array
) -> tuple[Array, Array]:
    """Fill `mixed` with each state's (2, solver states) surplus at the doubt that it expects:
    without enjoyment, and added by it. Returns `lagrange` at that doubt."""
    t, first = data.semester[block], kind * (params.level.shape[1] // data.types)
    mixing, slopes = next_doubt(params.updates, t, data.doubts, data.doubt[block])
    surplus, cell = params.surplus[t], data.cell[block]
    mixed.fill(0.0)
    for s in range(len(mixing)):
        for state in range(mixed.shape[1]):
            for p in range(BLOCK):
                column = np.uint64(first + cell[p])
                sad = surplus[s, 0, state, column]
                mixed[0, state, p] += mixing[s, p] * sad
                mixed[1, state, p] += mixing[s, p] * (surplus[s, 1, state, column] - sad)
    return mixing, slopes


@kernel
def _land(
    params: Solved, data: States, block: int, point: int, mixed: Array, landed: Array
) -> tuple[Array, Array]:
    """Fill `landed` with the (2, belief nodes) surplus at the GPA that follows one grade.
    Returns `lagrange` at the belief that follows it."""
    rule, landing = (
        update_of(params.updates, BELIEF, data.semester[block]),
        data.landing[block, point],
    )
    gpas, following = len(landing), np.empty(BLOCK)
    landed.fill(0.0)
    for part in range(2):
        for j in range(landed.shape[1]):
            for i in range(gpas):
                for p in range(BLOCK):
                    landed[part, j, p] += landing[i, p] * mixed[part, j * gpas + i, p]
    for p in range(BLOCK):
        following[p] = expected(rule, data.belief[block, p], data.grade[block, point, p])
    return lagrange(data.beliefs, following)


@kernel
def gains(params: Solved, data: States) -> tuple[Array]:
    """x at each state, of shape (types, 2, blocks, BLOCK): without enjoyment, and with it."""
    types, beliefs, cells = data.types, data.beliefs.size - 2, params.level.shape[1] // data.types
    x, ahead = np.empty((types, 2, len(data.cell), BLOCK)), np.empty((2, BLOCK))
    mixed, landed = np.empty((2, params.surplus.shape[3], BLOCK)), np.empty((2, beliefs, BLOCK))
    for kind, block in np.ndindex(types, len(data.cell)):
        t, grade, chance = data.semester[block], data.grade[block], data.chance[block]
        for enjoys, p in np.ndindex(2, BLOCK):
            level = params.level[t, kind * cells + data.cell[block, p]]
            x[kind, enjoys, block, p] = level + params.flow[enjoys, block, p]
        if t == len(params.level) - 1:
            continue
        _gather(params, data, kind, block, mixed)
        felt = update_of(params.updates, ENJOYS, t)
        for point in range(len(grade)):
            weights = _land(params, data, block, point, mixed, landed)[0]
            ahead.fill(0.0)
            for part in range(2):
                for j in range(beliefs):
                    for p in range(BLOCK):
                        ahead[part, p] += weights[j, p] * landed[part, j, p]
            for enjoys in range(2):
                for p in range(BLOCK):
                    glad = vecmath.normal_cdf(expected(felt, enjoys, grade[point, p]))
                    x[kind, enjoys, block, p] += chance[point, p] * (
                        ahead[0, p] + glad * ahead[1, p]
                    )
    return (x,)


@kernel
def gains_adjoint(params: Solved, data: States, results: Any, cotangents: Any) -> Any:
    x_bar, surplus, gpas = cotangents[0], params.surplus, data.landing.shape[2]
    types, beliefs, cells = data.types, data.beliefs.size - 2, params.level.shape[1] // data.types
    surplus_bar, level_bar = np.zeros(surplus.shape), np.zeros(params.level.shape)
    flow_bar, updates_bar = np.zeros(params.flow.shape), np.zeros(params.updates.shape)
    mixed, landed = np.empty((2, surplus.shape[3], BLOCK)), np.empty((2, beliefs, BLOCK))
    mixed_bar, ahead_bar, index_bar = (
        np.empty(mixed.shape),
        np.empty((2, BLOCK)),
        np.empty((2, BLOCK)),
    )
    for kind, block in np.ndindex(types, len(data.cell)):
        t, cell, grade = data.semester[block], data.cell[block], data.grade[block]
        for enjoys, p in np.ndindex(2, BLOCK):
            level_bar[t, kind * cells + cell[p]] += x_bar[kind, enjoys, block, p]
            flow_bar[enjoys, block, p] += x_bar[kind, enjoys, block, p]
        if t == len(params.level) - 1:
            continue
        mixing, mixing_slopes = _gather(params, data, kind, block, mixed)
        felt = update_of(params.updates, ENJOYS, t)
        mixed_bar.fill(0.0)
        for point in range(len(grade)):
            weights, slopes = _land(params, data, block, point, mixed, landed)
            landing = data.landing[block, point]
            ahead_bar.fill(0.0)
            for enjoys in range(2):
                for p in range(BLOCK):
                    bar = x_bar[kind, enjoys, block, p] * data.chance[block, point, p]
                    index = expected(felt, enjoys, grade[point, p])
                    ahead_bar[0, p] += bar
                    ahead_bar[1, p] += bar * vecmath.normal_cdf(index)
                    index_bar[enjoys, p] = bar * vecmath.normal_pdf(index)
            for j in range(beliefs):
                total = by_belief = by_grade = felt_total = by_enjoys = felt_by_grade = 0.0
                for p in range(BLOCK):
                    both = ahead_bar[0, p] * landed[0, j, p] + ahead_bar[1, p] * landed[1, j, p]
                    mean_bar, extra = slopes[j, p] * both, weights[j, p] * landed[1, j, p]
                    felt_bar = extra * (index_bar[0, p] + index_bar[1, p])
                    total += mean_bar
                    by_belief += mean_bar * data.belief[block, p]
                    by_grade += mean_bar * grade[point, p]
                    felt_total += felt_bar
                    by_enjoys += extra * index_bar[1, p]
                    felt_by_grade += felt_bar * grade[point, p]
                add_update(updates_bar, BELIEF, t, Update(total, by_belief, by_grade, 0.0))
                add_update(
                    updates_bar, ENJOYS, t, Update(felt_total, by_enjoys, felt_by_grade, 0.0)
                )
                for part in range(2):
                    for i in range(gpas):
                        for p in range(BLOCK):
                            share = weights[j, p] * landing[i, p]
                            mixed_bar[part, j * gpas + i, p] += ahead_bar[part, p] * share
        for s in range(len(mixing)):
            here, here_bar, total, by_doubt = surplus[t, s], surplus_bar[t, s], 0.0, 0.0
            for state in range(mixed.shape[1]):
                for p in range(BLOCK):
                    column, glad_bar = np.uint64(kind * cells + cell[p]), mixed_bar[1, state, p]
                    sad_bar = mixed_bar[0, state, p] - glad_bar
                    here_bar[0, state, column] += mixing[s, p] * sad_bar
                    here_bar[1, state, column] += mixing[s, p] * glad_bar
                    both = sad_bar * here[0, state, column] + glad_bar * here[1, state, column]
                    total += mixing_slopes[s, p] * both
                    by_doubt += mixing_slopes[s, p] * both * data.doubt[block, p]
            add_update(updates_bar, DOUBT, t, Update(total, by_doubt, 0.0, 0.0))
    return surplus_bar, level_bar, flow_bar, updates_bar


def _shapes(params: Solved, data: States) -> list[Any]:
    return [(data.types, 2, data.cell.shape[0], BLOCK)]


GAINS = Solver(gains, gains_adjoint, _shapes)
