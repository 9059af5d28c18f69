"""Students' survey answers: their grids for the likelihood, and their paths for the simulator."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp, softmax

from bayesedu._types import Array
from bayesedu.dropout.data import by_semester
from bayesedu.dropout.options import Options
from bayesedu.ops.jit import inline
from bayesedu.ops.quadrature import Rule, gauss_legendre
from bayesedu.tools import weighted

_BELIEF_POINTS = 17
_DOUBT_POINTS = 10


class Reports(NamedTuple):
    """An array for each question, in the order of the filter's axes."""

    enjoys: Any
    doubt: Any
    belief: Any

    @classmethod
    def of(cls, table: pd.DataFrame, semesters: int) -> Self:
        """The (semesters, students) answers in a checked table, NaN where missed."""
        return cls(*(by_semester(table, column, semesters) for column in COLUMNS))


COLUMNS = ("enjoys", "expected_gpa_sd", "expected_gpa")
ENJOYS, DOUBT, BELIEF = range(3)


class Update(NamedTuple):
    """The next answer is normal around a line in the last answer and the grade.

    For enjoyment that is a probit's index, and doubt is truncated at zero. The `updates` of the
    kernels are these fields on the last axis of a (questions, semesters - 1, 4) array.
    """

    intercept: Any
    persistence: Any
    grade: Any
    noise: Any


@inline
def update_of(updates: Array, question: int, t: Any) -> Update:
    """The rule for one question, after semester t."""
    row = updates[question, t]
    return Update(row[0], row[1], row[2], row[3])


@inline
def expected(update: Update, before: float, grade: float) -> float:
    """The line."""
    return update.intercept + update.persistence * before + update.grade * grade


@inline
def add_update(updates_bar: Array, question: int, t: Any, bar: Update) -> None:
    """The adjoint of `update_of`."""
    for k in range(4):
        updates_bar[question, t, k] += bar[k]


class Entry(NamedTuple):
    """Answers at entry among the fitted students, from which a missed one is drawn.

    Attributes
    ----------
    enjoys
        The share who enjoy school.
    doubt, belief
        A mean and a standard deviation.
    """

    enjoys: float
    doubt: tuple[float, float]
    belief: tuple[float, float]

    @classmethod
    def of(cls, seen: Reports, weights: Array) -> Self:
        """From students' answers and sampling weights."""
        enjoys, doubt, belief = (_moments(answers[0], weights) for answers in seen)
        return cls(enjoys[0], doubt, belief)


def missed_grids(seen: Reports, entry: Entry, options: Options) -> list[tuple[Rule, Array]]:
    """For each question: the grid for a missed answer, and its probabilities at entry."""
    margin = 0.15 * options.span
    beliefs = np.linspace(
        np.nanmin(seen.belief) - margin,
        np.nanmax(seen.belief) + margin,
        options.nodes(_BELIEF_POINTS),
    )
    doubts = gauss_legendre(options.nodes(_DOUBT_POINTS), 0.0, np.nanmax(seen.doubt) + margin / 2)
    share, even = entry.enjoys, Rule(beliefs, np.ones(beliefs.size))
    grids = [(Rule(np.arange(2.0), np.ones(2)), np.array([1 - share, share]))]
    for rule, (mean, sd) in (doubts, entry.doubt), (even, entry.belief):
        grids.append((rule, softmax(np.log(rule.weights) - 0.5 * ((rule.nodes - mean) / sd) ** 2)))
    return grids


def at_entry(seen: Reports, entry: Entry, noise: Reports) -> Reports:
    """Answers at entry, missed ones drawn like the others' from standard normal `noise`."""
    mean, sd = entry.belief
    drawn = Reports(
        log_ndtr(noise.enjoys) < np.log(entry.enjoys + 1e-300),
        _positive_normal(*entry.doubt, noise.doubt),
        mean + sd * noise.belief,
    )
    return Reports(*(np.where(np.isnan(x[0]), y, x[0]) for x, y in zip(seen, drawn, strict=True)))


def draw_paths(
    entry: Reports, updates: Array, grade: Array, felt: Array, noise: Reports
) -> Reports:
    """Carry answers from entry through (semesters, ...) grades; enjoyment responds to `felt`."""
    enjoys, doubt, belief = paths = Reports(*(np.empty(grade.shape) for _ in entry))
    enjoys[0], doubt[0], belief[0] = entry
    for t in range(len(grade) - 1):
        rules = Reports(*map(Update._make, updates[:, t]))
        index, doubt[t + 1], mean = (
            rule.intercept + rule.persistence * path[t] + rule.grade * cause[t]
            for rule, path, cause in zip(rules, paths, (felt, grade, grade), strict=True)
        )
        enjoys[t + 1] = index + noise.enjoys[t + 1] > 0
        belief[t + 1] = mean + rules.belief.noise * noise.belief[t + 1]
        if rules.doubt.noise:
            doubt[t + 1] = _positive_normal(doubt[t + 1], rules.doubt.noise, noise.doubt[t + 1])
    return paths


def _moments(answers: Array, weights: Array) -> tuple[float, float]:
    return weighted.mean(answers, weights), max(weighted.sd(answers, weights), 1e-6)


def _positive_normal(mean: Array | float, sd: float, noise: Array) -> Array:
    """A normal truncated at zero. Draws that are positive stay; the rest are spread by rank."""
    draws = np.array(mean + sd * noise)
    redo = draws <= 0
    centre = np.broadcast_to(mean, draws.shape)[redo]
    # Given that it was rejected, a draw's rank among the rejected is uniform.
    log_rank = log_ndtr(np.broadcast_to(noise, draws.shape)[redo]) - log_ndtr(-centre / sd)
    draws[redo] = np.maximum(centre - sd * ndtri_exp(log_rank + log_ndtr(centre / sd)), 0)
    return draws
