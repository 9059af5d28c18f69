"""Groups the students by history, and lays each history out for the filter.

Given a history and a type, a student's knowledge in each year and the index of each decision are
jointly normal. They are the history's *variables*: a constant for each state first, and the rest
in time order, each a row of `Coefficients` applied to the latest states. An *event* is a variable
that was observed: a score exactly, an index by its sign.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.retention.economy import Equations, Numbering, next_standing
from bayesedu.retention.records import Records

# Students of one history filtered side by side; their covariances then stay in the fastest cache.
BLOCK = 64


class Shapes(NamedTuple):
    """How the variables of each distinct history depend on each other.

    Attributes
    ----------
    n_variables, n_scores, n_events
        (histories,)
    equation
        (histories, variables)
    parent
        (histories, variables, states) The variable that holds each state, or -1.
    event
        (histories, events) The observed variables, scores first.
    """

    n_variables: Array
    n_scores: Array
    n_events: Array
    equation: Array
    parent: Array
    event: Array


class Histories(NamedTuple):
    """The students in blocks that share a history.

    Attributes
    ----------
    year, retentions
        (histories, variables) The year whose covariates apply, and the years retained so far.
    sign
        (histories, events) 1 for retention or dropout, -1 for their absence.
    history, block_start
        (blocks,) and (blocks + 1,) A block's history, and where it starts in `student`.
    student
        (students,) The students, block by block.
    scores, scores_start
        A (states + scores, students) matrix for each block, entry scores first, laid end to
        end; and (blocks,) where each starts.
    covariates, covariates_start
        Likewise (covariates, students) matrices; and (blocks, years) where each year's starts.
    schools, schools_start
        Likewise each student's school.
    uses, pooled
        (equations, covariates) and (equations,) Whether an equation reads a covariate; the school.
    """

    shapes: Shapes
    year: Array
    retentions: Array
    sign: Array
    history: Array
    block_start: Array
    student: Array
    scores: Array
    scores_start: Array
    covariates: Array
    covariates_start: Array
    schools: Array
    schools_start: Array
    uses: Array
    pooled: Array


class _Variable(NamedTuple):
    equation: int
    parent: list[int]
    year: int = 0
    retentions: int = 0


class _History(NamedTuple):
    """One history's variables; its scores as (variable, year, subject); its (variable, sign)s."""

    variables: list[_Variable]
    scores: list[tuple[int, int, int]]
    decisions: list[tuple[int, float]]


def group_by_history(records: Records, equations: Equations) -> Histories:
    """Prepare the students for the filter."""
    marks = records.grade, records.retained, records.dropped_out, records.failed, records.takes
    key = np.hstack(
        [
            np.nan_to_num(mark, nan=2).reshape(len(mark), -1).astype(np.int8)
            for mark in (*marks, np.isnan(records.score), records.entry_known)
        ]
    )
    _, examples, of_student = np.unique(key, axis=0, return_index=True, return_inverse=True)
    unrolled = [_unroll(records, student, equations.numbering) for student in examples]
    order = np.argsort(of_student, kind="stable")
    blocks = [
        students[start : start + BLOCK]
        for students in np.split(order, np.cumsum(np.bincount(of_student))[:-1])
        for start in range(0, len(students), BLOCK)
    ]
    history = np.array([of_student[block[0]] for block in blocks])
    states = len(unrolled[0].variables[0].parent)
    start = np.pad(records.entry, ((0, 0), (0, states - records.entry.shape[1])))
    scores = [
        np.vstack(
            [start[block].T, *(records.score[block, t, s] for _, t, s in unrolled[h].scores)]
        ).ravel()
        for block, h in zip(blocks, history, strict=True)
    ]
    equation, parent, year, retentions = (
        _padded([[getattr(variable, field) for variable in h.variables] for h in unrolled])
        for field in _Variable._fields
    )
    shapes = Shapes(
        np.array([len(h.variables) for h in unrolled]),
        np.array([len(h.scores) for h in unrolled]),
        np.array([len(h.scores) + len(h.decisions) for h in unrolled]),
        equation,
        parent,
        _padded([[event[0] for event in (*h.scores, *h.decisions)] for h in unrolled]),
    )
    return Histories(
        shapes,
        year,
        retentions,
        _padded([[0] * len(h.scores) + [sign for _, sign in h.decisions] for h in unrolled]),
        history,
        np.cumsum([0, *map(len, blocks)]),
        order,
        np.concatenate(scores),
        np.cumsum([0, *map(len, scores[:-1])]),
        *_pack_covariates(records, equations.covariates, blocks),
        *_pack_covariates(records, equations.school[:, None], blocks),
        equations.uses,
        equations.pooled,
    )


def _unroll(records: Records, student: int, rows: Numbering) -> _History:
    """Walk through one student's years, and note each equation that applies."""
    subjects, taken = records.takes.shape[1], np.flatnonzero(records.takes[student]).tolist()
    states = range(subjects * (1 + (rows.shock >= 0)))
    latest = [s if s in taken else -1 for s in states]
    history = _History([_Variable(-1, [-1] * len(states))] * len(states), [], [])
    year = retentions = standing = 0

    def add(equation: int, subject: int | None) -> int:
        parent = [v if subject in (s % subjects, None) else -1 for s, v in enumerate(latest)]
        history.variables.append(_Variable(equation, parent, year, retentions))
        return len(history.variables) - 1

    def decide(equation: int, outcome: float, subject: int | None = None) -> None:
        if equation >= 0 and not np.isnan(outcome):
            history.decisions.append((add(equation, subject), 2 * outcome - 1))

    def draw_shocks(together: bool) -> None:
        for s in states[subjects:]:
            latest[s] = latest[s - 1] if together and s > subjects else add(rows.shock, -1)

    for s in taken:
        if (equation := rows.entry[int(records.entry_known[student, s]), s]) >= 0:
            latest[s] = add(equation, s)
    if records.has_entry_scores:
        draw_shocks(together=False)
    grades = records.grade[student]
    for year, grade in enumerate(grades[grades >= 0].tolist()):
        for s in taken if year or records.has_entry_scores else ():
            latest[s] = add(rows.knowledge[grade, standing, s], s)
            if not np.isnan(records.score[student, year, s]):
                score = latest[s] if rows.score[s] < 0 else add(rows.score[s], s)
                history.scores.append((score, year, s))
        retained = records.retained[student, year]
        draw_shocks(together := rows.retention[grade, 0] == rows.retention[grade, -1])
        if together:
            decide(rows.retention[grade, 0], retained)
        else:
            for s, failed in enumerate(records.failed[student, year]):
                decide(rows.retention[grade, s], failed, s)
        repeating = int(retained == 1)
        standing = next_standing(standing, bool(repeating))
        retentions += repeating
        if grade + 1 - repeating < len(rows.dropout):
            decide(rows.dropout[grade + 1 - repeating], records.dropped_out[student, year])
    return history


def _pack_covariates(records: Records, values: Array, blocks: list[Array]) -> tuple[Array, Array]:
    """Store a block's covariates again only in the years in which they change."""
    starts = np.zeros((len(blocks), records.row.shape[1]), dtype=np.int64)
    pieces: list[Array] = []
    end = 0
    for b, block in enumerate(blocks):
        for year, rows in enumerate(records.row[block].T):
            piece = values[rows].T.ravel()
            if not year or not np.array_equal(piece, pieces[-1]):
                pieces.append(piece)
                end += piece.size
            starts[b, year] = end - piece.size
    return np.concatenate(pieces), starts


def _padded(rows: Sequence[Sequence[Any]]) -> Array:
    """Stack lists of unequal lengths as whole numbers."""
    longest = max(rows, key=len)
    stacked = np.zeros((len(rows), *np.shape(longest)), dtype=np.int64)
    for target, row in zip(stacked, rows, strict=True):
        target[: len(row)] = row
    return stacked
