"""The kernel that lives out school careers."""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import kernel
from bayesedu.retention.economy import Coefficients, Numbering, next_standing
from bayesedu.retention.records import COMPLETED, DROPPED_OUT


class Cohort(NamedTuple):
    """The students at entry.

    Attributes
    ----------
    grade, age
        (students,) The grade is counted from zero.
    knowledge
        (students, subjects) The first score.
    takes, scored
        (students,) A bit for each subject taken; and for each that has a first score.
    leaves_early
        (students,) Whether dropping out is possible before the final grade has been failed.
    row
        (students, years) The row of `covariates` that applies.
    covariates, school
        (rows, covariates) and (rows,)
    has_entry_scores
        Whether `knowledge` precedes the first year, or else is that year's.
    """

    grade: Array
    age: Array
    knowledge: Array
    takes: Array
    scored: Array
    leaves_early: Array
    row: Array
    covariates: Array
    school: Array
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
    entry
        (lives, 2, subjects) Of knowledge at entry, and the retention shock of the year before.
    score
        (lives, years, subjects) A test's error. Like `entry`, it is empty if the model has none.
    """

    student: Array
    type: Array
    knowledge: Array
    retention: Array
    dropout: Array
    entry: Array
    score: Array


class Rules(NamedTuple):
    """What a policy sets.

    Attributes
    ----------
    shifts
        (grades, first time or repeating) Added to the retention indices.
    cutoff, jump
        (grades, subjects) A score below the first adds the second to the index.
    """

    shifts: Array
    cutoff: Array
    jump: Array
    leaving_age: int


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
    score
        What a test would show. It is `knowledge` itself if tests have no error.
    """

    years: Array
    ending: Array
    retentions: Array
    grade: Array
    sat: Array
    failed: Array
    knowledge: Array
    score: Array


@kernel
def live(
    table: Coefficients, rows: Numbering, index: Array, cohort: Cohort, luck: Luck, rules: Rules
) -> Lives:
    """Follow each life until it ends, or until `luck` runs out of years.

    `index` is the (rows, equations) effect of the covariates and the school.
    """
    count, horizon, subjects = luck.retention.shape
    grades = len(rows.dropout)
    years, ending = np.zeros(count, np.int8), np.zeros(count, np.int8)
    retentions = np.zeros(count, np.int8)
    attended = np.full((count, horizon), -1, np.int8)
    sat, failed = np.zeros((count, horizon), np.int16), np.zeros((count, horizon), np.int16)
    knowledge, known = np.empty((count, horizon, subjects)), np.empty(subjects)
    noisy, selects = rows.score[0] >= 0, rows.shock >= 0
    score, hunch = np.empty(knowledge.shape) if noisy else knowledge, np.zeros(subjects)

    def expected(equation: int, row: int, kind: int) -> float:
        total = table.intercept[equation, kind] + index[row, equation]
        for s in range(subjects):
            total += table.slope[equation, s] * known[s]
        return total

    for life in range(count):
        student, kind = luck.student[life], luck.type[life]
        grade, takes = cohort.grade[student], cohort.takes[student]
        pending, repeating, standing = takes, 0, 0
        for s in range(subjects):
            known[s] = cohort.knowledge[student, s]
        for s in range(subjects):
            equation = rows.entry[cohort.scored[student] >> s & 1, s]
            if equation >= 0 and takes >> s & 1:
                shock = table.sd[equation] * luck.entry[life, 0, s]
                known[s] = expected(equation, cohort.row[student, 0], kind) + shock
            if selects:
                hunch[s] = luck.entry[life, 1, s]
        for year in range(horizon):
            row, fails = cohort.row[student, year], 0
            for s in range(subjects):
                if takes >> s & 1 and (year > 0 or cohort.has_entry_scores):
                    equation = rows.knowledge[grade, standing, s]
                    shock = table.sd[equation] * luck.knowledge[life, year, repeating, s]
                    if selects:
                        shock += table.slope[equation, subjects + s] * hunch[s]
                    known[s] = expected(equation, row, kind) + shock
                knowledge[life, year, s] = known[s]
                if noisy:
                    error = table.sd[rows.score[s]] * luck.score[life, year, s]
                    first = year == 0 and not cohort.has_entry_scores
                    given = first and cohort.scored[student] >> s & 1 == 1
                    score[life, year, s] = (
                        cohort.knowledge[student, s] if given else known[s] + error
                    )
            together = rows.retention[grade, 0] == rows.retention[grade, subjects - 1]
            for s in range(1 if together else subjects):
                equation = rows.retention[grade, s]
                shock = rules.shifts[grade, repeating] + luck.retention[life, year, s]
                for k in range(subjects if selects else 0):
                    if together or k == s:
                        hunch[k] = luck.retention[life, year, s]
                        below = takes >> k & 1 and score[life, year, k] < rules.cutoff[grade, k]
                        shock += rules.jump[grade, k] if below else 0.0
                if equation >= 0 and expected(equation, row, kind) + shock > 0:
                    fails |= pending if together else pending & 1 << s
            years[life], attended[life, year] = year + 1, grade
            sat[life, year], failed[life, year] = pending, fails
            repeating, pending = (1, fails) if fails else (0, takes)
            retentions[life] += repeating
            standing = next_standing(standing, fails > 0)
            may_leave = cohort.leaves_early[student] or grade == grades - 1
            grade += 1 - repeating
            if grade == grades:
                ending[life] = COMPLETED
                break
            equation = rows.dropout[grade]
            old_enough = cohort.age[student] + year + 1 >= rules.leaving_age
            if equation >= 0 and may_leave and old_enough and year + 1 < horizon:
                discouragement = table.per_retention[equation] * retentions[life]
                if expected(equation, row, kind) + discouragement + luck.dropout[life, year] > 0:
                    ending[life] = DROPPED_OUT
                    break
    return Lives(years, ending, retentions, attended, sat, failed, knowledge, score)
