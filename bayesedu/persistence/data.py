"""A table of terms as arrays in the model's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.table import Table
from bayesedu.ops.tuples import leaves, nested
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import PIVOT, Standing, Term, after


class Entrants(NamedTuple):
    """When each student entered, and with how many loads of credit."""

    tick: Array
    credits: Array


class Histories(NamedTuple):
    """One value for each row of the table, which is sorted by student and term.

    Attributes
    ----------
    student
        From zero.
    tick
        The term's place on the setting's `clock`.
    before, standing
        The student's record at the start of the term, and at its end.
    skipped
        The terms missed after this one: until the next row or, after the last, until records end.
    """

    student: Array
    tick: Array
    term: Term
    before: Standing
    standing: Standing
    graduated: Array
    skipped: Array

    @property
    def is_first(self) -> Array:
        return self.before.terms == 0

    @property
    def is_last(self) -> Array:
        return np.roll(self.is_first, -1)

    @property
    def entrants(self) -> Entrants:
        return take(Entrants(self.tick, self.before.credits), self.is_first)

    def of_students(self, chosen: Array) -> "Histories":
        """The rows of the students in a mask."""
        rows = take(self, chosen[self.student])
        return rows._replace(student=np.cumsum(rows.is_first) - 1)


def histories(frame: pd.DataFrame, setting: Setting) -> Histories:
    """Read a table in the layout of `model.data`."""
    student = pd.factorize(frame["student"])[0]
    periods = setting.calendar.periods(frame["term"])
    tick = np.searchsorted(setting.clock, periods)
    is_first = np.diff(student, prepend=-1) > 0
    end = np.searchsorted(setting.clock, setting.last_period, side="right")
    skipped = np.maximum(np.where(np.roll(is_first, -1), end, np.roll(tick, -1)) - tick - 1, 0)
    grade = setting.to_model(frame["gpa"].to_numpy(dtype=np.float64))
    load = _loads(frame, "credits", setting) if setting.has_credits else np.full(len(frame), np.nan)
    term = Term(
        grade=np.nan_to_num(grade, nan=PIVOT),
        graded=1.0 - np.isnan(grade),
        load=np.nan_to_num(load, nan=1.0),
        counted=1.0 - np.isnan(load),
        year_end=setting.year_end(periods),
        paused=np.where(is_first, 0.0, np.roll(skipped, 1)),
    )
    brought = np.nan_to_num(_loads(frame, "entry_credits", setting))
    entrant = Standing(credits=brought, brought=brought)
    before, standing = _accumulate(entrant, term, is_first)
    graduated = frame["graduated"].to_numpy(dtype=bool)
    return Histories(student, tick, term, before, standing, graduated, skipped)


def check_rule(table: Table, seen: Histories, setting: Setting) -> None:
    """Refuse a rule of certain dismissal that some student outlived."""
    rules, standing = setting.rules, seen.standing
    if rules.certainty == 1:
        below = (standing.gpa < rules.threshold - 1e-9) & (standing.terms > 1)
        cause = (
            f"the student went on with a GPA worse than {setting.options.dismissal_gpa:g}, which "
            "dismissal_chance=1 rules out; give a lower chance, or none to have it estimated"
        )
        table.refuse(below & (standing.graded > 0) & ~seen.is_last, "gpa", cause)


def check_like(table: Table, fitted: pd.DataFrame) -> None:
    """Say what is assumed of other students whose table lacks a column that the fitted one had."""
    assumed = {"credits": "earn the usual ones", "entry_credits": "bring none"}
    for column, what in assumed.items():
        if column in fitted and column not in table:
            table.warn(f"These students have no column {column!r}, so they are taken to {what}.")


def wide(seen: Histories, span: int) -> pd.DataFrame:
    """A row for each student: the grade and load of each of `span` terms from entry."""
    since = seen.tick - seen.entrants.tick[seen.student]
    grades, loads = np.full((2, span, seen.student[-1] + 1), np.nan)
    grades[since, seen.student] = np.where(seen.term.graded, seen.term.grade, np.nan)
    loads[since, seen.student] = seen.term.load
    columns = {f"grade_{k}": values for k, values in enumerate(grades, 1)}
    columns |= {f"load_{k}": values for k, values in enumerate(loads, 1)}
    return pd.DataFrame({**columns, "graduated": seen.graduated[seen.is_last]})


def take[T](arrays: T, index: Any) -> T:
    """Index every array of a named tuple."""
    return each(arrays, lambda array: array[index])


def each[T](arrays: T, function: Callable[[Any], Any]) -> T:
    """Apply a function to every array of a named tuple."""
    return nested(type(arrays), map(function, leaves(arrays)))


def _loads(frame: pd.DataFrame, column: str, setting: Setting) -> Array:
    if column not in frame:
        return np.full(len(frame), np.nan)
    return frame[column].to_numpy(dtype=np.float64) / setting.full_load


def _accumulate(entrant: Standing, term: Term, is_first: Array) -> tuple[Standing, Standing]:
    before = np.array(np.broadcast_arrays(*entrant))
    standing, continues = np.empty_like(before), ~np.roll(is_first, -1)
    rows = np.flatnonzero(is_first)
    while rows.size:
        standing[:, rows] = after(Standing(*before[:, rows]), take(term, rows))
        rows = rows[continues[rows]] + 1
        before[:, rows] = standing[:, rows - 1]
    return Standing(*before), Standing(*standing)
