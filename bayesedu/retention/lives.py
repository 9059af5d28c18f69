"""The kernel that lives out school careers."""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import kernel
from bayesedu.retention.equations import Coefficients, Numbering
from bayesedu.retention.records import COMPLETED, DROPPED_OUT


class Cohort(NamedTuple):
    """The students at entry.

    Attributes
    ----------
    grade, age
        (students,) The grade is counted from zero.
    knowledge
        (students, subjects)
    takes
        (students,) A bit for each subject taken.
    leaves_early
        (students,) Whether dropping out is possible before the final grade has been failed.
    row
        (students, years) The row of `covariates` that applies.
    covariates
        (rows, covariates)
    has_entry_scores
        Whether `knowledge` precedes the first year, or else is that year's.
    """

    grade: Array
    age: Array
    knowledge: Array
    takes: Array
    leaves_early: Array
    row: Array
    covariates: Array
    has_entry_scores: bool


class Luck(NamedTuple):
    """What each life is dealt, whatever the policy.

    Attributes
    ----------
    student, type
        (lives,)
    knowledge
        (lives, years, first time or repeating, subjects) Standard normal, like the next two.
    retention
        (lives, years, subjects) A decision on all subjects uses the first.
    dropout
        (lives, years)
    """

    student: Array
    type: Array
    knowledge: Array
    retention: Array
    dropout: Array


class Lives(NamedTuple):
    """School careers. Entries past a life's last year are undefined.

    Attributes
    ----------
    years, ending, retentions
        (lives,)
    grade, sat, failed
        (lives, years) The last two have a bit for each subject.
    knowledge
        (lives, years, subjects) Zero in a subject that is not taken.
    """

    years: Array
    ending: Array
    retentions: Array
    grade: Array
    sat: Array
    failed: Array
    knowledge: Array


@kernel
def live(
    table: Coefficients,
    rows: Numbering,
    index: Array,
    cohort: Cohort,
    luck: Luck,
    shifts: Array,
    leaving_age: int,
) -> Lives:
    """Follow each life until it ends, or until `luck` runs out of years.

    `index` is the (rows, equations) effect of the covariates, and `shifts` the policy's
    (grades, first time or repeating) addition to the retention indices.
    """
    count, horizon, subjects = luck.retention.shape
    grades = len(rows.dropout)
    years, ending = np.zeros(count, np.int8), np.zeros(count, np.int8)
    retentions = np.zeros(count, np.int8)
    attended = np.full((count, horizon), -1, np.int8)
    sat, failed = np.zeros((count, horizon), np.int8), np.zeros((count, horizon), np.int8)
    knowledge, known = np.empty((count, horizon, subjects)), np.empty(subjects)

    def expected(equation: int, row: int, kind: int) -> float:
        total = table.intercept[equation, kind] + index[row, equation]
        for s in range(subjects):
            total += table.slope[equation, s] * known[s]
        return total

    for life in range(count):
        student, kind = luck.student[life], luck.type[life]
        grade, takes = cohort.grade[student], cohort.takes[student]
        pending, repeating = takes, 0
        for s in range(subjects):
            known[s] = cohort.knowledge[student, s]
        for year in range(horizon):
            row, fails = cohort.row[student, year], 0
            for s in range(subjects):
                if takes >> s & 1 and (year > 0 or cohort.has_entry_scores):
                    equation = rows.knowledge[grade, repeating, s]
                    shock = table.sd[equation] * luck.knowledge[life, year, repeating, s]
                    known[s] = expected(equation, row, kind) + shock
                knowledge[life, year, s] = known[s]
            together = rows.retention[grade, 0] == rows.retention[grade, subjects - 1]
            for s in range(1 if together else subjects):
                equation = rows.retention[grade, s]
                shock = shifts[grade, repeating] + luck.retention[life, year, s]
                if equation >= 0 and expected(equation, row, kind) + shock > 0:
                    fails |= pending if together else pending & 1 << s
            years[life], attended[life, year] = year + 1, grade
            sat[life, year], failed[life, year] = pending, fails
            repeating, pending = (1, fails) if fails else (0, takes)
            retentions[life] += repeating
            may_leave = cohort.leaves_early[student] or grade == grades - 1
            grade += 1 - repeating
            if grade == grades:
                ending[life] = COMPLETED
                break
            equation, old_enough = (
                rows.dropout[grade],
                cohort.age[student] + year + 1 >= leaving_age,
            )
            if equation >= 0 and may_leave and old_enough and year + 1 < horizon:
                discouragement = table.per_retention[equation] * retentions[life]
                if expected(equation, row, kind) + discouragement + luck.dropout[life, year] > 0:
                    ending[life] = DROPPED_OUT
                    break
    return Lives(years, ending, retentions, attended, sat, failed, knowledge)
