"""Checks a table of students and semesters, and turns it into arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.table import Table
from bayesedu.dropout.options import Options
from bayesedu.errors import DataError

REQUIRED = ("student", "semester", "enrolled", "gpa")
SURVEY = ("expected_gpa", "expected_gpa_sd", "enjoys")
EARNINGS = (
    "earnings_no_college",
    "earnings_one_year",
    "earnings_three_years",
    "earnings_low_gpa",
    "earnings_mid_gpa",
    "earnings_high_gpa",
)

# A mean of grades that sits exactly on a cut-off may be computed a hair below it.
_ROUNDING = 1e-9


class Histories(NamedTuple):
    """(semesters, students) arrays, NaN where nothing was observed.

    Attributes
    ----------
    graded, gpa
        The number and the mean of the grades received before the semester.
    """

    enrolled: Array
    grade: Array
    graded: Array
    gpa: Array

    def forced_out(self, cutoffs: tuple[float, ...]) -> Array:
        """Where the GPA at the start of a semester is below its cut-off."""
        return self.gpa < np.array(cutoffs)[:, None] - _ROUNDING

    def choices(self, cutoffs: tuple[float, ...]) -> Array:
        """1 where a student chose to stay, -1 where they chose to leave, and otherwise 0."""
        signs = np.nan_to_num(2 * self.enrolled - 1) * ~self.forced_out(cutoffs)
        signs[0] = 0
        return signs

    def standing(self, options: Options) -> Array:
        """The GPA, with a stand-in for a student who has no grade yet."""
        return np.where(self.graded > 0, self.gpa, stand_in_gpa(options))


def stand_in_gpa(options: Options) -> float:
    """What counts as the GPA in the utility of a student without a grade: a B."""
    return float(options.gpa(3.0))


def by_semester(table: pd.DataFrame, column: str, semesters: int) -> Array:
    """One column as a (semesters, students) array."""
    student, labels = pd.factorize(table["student"])
    values = np.full((semesters, len(labels)), np.nan)
    values[table["semester"].to_numpy() - 1, student] = table[column].to_numpy(dtype=float)
    return values


def histories(table: pd.DataFrame, semesters: int) -> Histories:
    """The transcripts in a checked table."""
    grade = by_semester(table, "gpa", semesters)
    seen, points = ~np.isnan(grade), np.nan_to_num(grade)
    graded = np.cumsum(seen, axis=0) - seen
    totals = np.vstack([np.zeros_like(points[0]), np.cumsum(points[:-1], axis=0)])
    gpa = totals / np.where(graded > 0, graded, np.nan)
    return Histories(by_semester(table, "enrolled", semesters), grade, graded, gpa)


def has_survey(table: Table, options: Options) -> bool:
    """Whether beliefs come from the survey."""
    if options.beliefs is None:
        return any(column in table for column in SURVEY)
    return options.beliefs == "survey"


def complete_entrants(table: Table, survey: bool) -> None:
    """Supply the columns that students who are not fitted may lack: outcomes start from entry."""
    if "student" not in table and "semester" not in table:
        table.frame["student"] = np.arange(1, len(table.frame) + 1)
    if absent := [column for column in SURVEY * survey if column not in table]:
        table.warn(
            f"These students have no {', '.join(absent)}. Their answers at entry are drawn like "
            "those of the fitted students, whatever their covariates."
        )
    for column, value in {"semester": 1, "enrolled": 1, "gpa": np.nan}.items():
        if column not in table:
            table.frame[column] = value
    for column in absent:
        table.frame[column] = np.nan


def check(table: Table, options: Options, *, survey: bool, needs_earnings: bool) -> None:
    """Check and sort the table."""
    table.expect(REQUIRED, (*SURVEY, *EARNINGS))
    earnings = needs_earnings or any(column in table for column in EARNINGS)
    table.expect((*REQUIRED, *SURVEY * survey, *EARNINGS * earnings), (*SURVEY, *EARNINGS))
    table.labels("student")
    table.numbers("semester", 1, whole=True)
    table.flags("enrolled")
    table.numbers("gpa", *options.gpa_scale, missing=True)
    if survey:
        _check_survey_values(table)
    for column in EARNINGS * earnings:
        table.numbers(column, 0, missing=True)
    table.raise_problems("student", "semester")

    table.sort("student", "semester")
    _check_sequence(table, options)
    for column in EARNINGS * earnings:
        table.per_student(column)
        first_rows = ~table.frame["student"].duplicated()
        table.refuse(first_rows & table.frame[column].isna(), column, "the value is missing")
    if earnings and table.frame[EARNINGS[-1]].median() < 1000:
        table.complain(
            f"Column {EARNINGS[-1]!r} looks too small: give lifetime earnings in dollars."
        )


def check_cutoffs(table: Table, seen: Histories, options: Options) -> tuple[float, ...]:
    """Return the cut-offs by semester, and refuse a student who stays below one."""
    bottom, top = options.gpa_scale
    if options.cutoffs == "observed":
        stayers = np.where((seen.enrolled == 1) & (seen.graded > 0), seen.gpa, np.inf).min(axis=1)
        return tuple(np.where(stayers < top, stayers, bottom).tolist())
    cutoffs = options.cutoffs_by_semester(options.cutoffs)
    student, students = pd.factorize(table.frame["student"])
    below = (seen.forced_out(cutoffs) & (seen.enrolled == 1))[table.frame["semester"] - 1, student]

    def cause(row: pd.Series) -> str:
        t = row["semester"] - 1
        return (
            f"the student stays for semester {t + 1} with a cumulative GPA of "
            f"{seen.gpa[t, students.get_loc(row['student'])]:.3f}, below the cut-off of "
            f"{cutoffs[t]:g}; lower it, or use cutoffs='observed'"
        )

    table.refuse(below, "enrolled", cause)
    return cutoffs


def expected_earnings(table: pd.DataFrame, options: Options) -> Array:
    """Each student's lifetime earnings in the six scenarios: (students, 6), in dollars."""
    students = table.drop_duplicates("student")
    if EARNINGS[0] not in table:
        return np.tile(options.earnings, (len(students), 1))
    if options.earnings != Options.earnings:
        raise DataError("Give earnings as columns or as the option 'earnings', not both.")
    return students[list(EARNINGS)].to_numpy(dtype=float)


def _check_survey_values(table: Table) -> None:
    table.numbers("expected_gpa", missing=True)
    table.numbers("expected_gpa_sd", 0, missing=True)
    table.flags("enjoys", missing=True)


def check_survey_coverage(table: Table, weights: Array, options: Options) -> None:
    """Refuse a survey that cannot be fitted."""
    if options.optimism:
        raise DataError("'optimism' is for beliefs='bayesian': a survey measures it directly.")
    at_entry = table.frame[table.frame["semester"] == 1][weights > 0]
    for column in SURVEY:
        if at_entry[column].isna().all():
            table.complain(
                f"Column {column!r} is empty in semester 1 for every student. Beliefs at entry are "
                "needed for beliefs='survey'; without them use beliefs='bayesian'."
            )


def _check_sequence(table: Table, options: Options) -> None:
    frame = table.frame
    semester, left = frame["semester"], frame["enrolled"] == 0
    first = frame["student"] != frame["student"].shift()
    first = first.fillna(True).astype(bool)
    table.refuse(
        semester > options.semesters,
        "semester",
        lambda row: (
            f"semester {row['semester']} is past the last, {options.semesters}; set the "
            "option 'semesters' if the degree is longer"
        ),
    )
    table.refuse(first & (semester != 1), "semester", "the student's semesters must start at 1")
    table.refuse(
        ~first & (semester.diff() > 1),
        "semester",
        lambda row: (
            f"semester {row['semester'] - 1} is skipped; number the enrolled semesters 1, 2, 3"
        ),
    )
    table.refuse(left & (semester == 1), "enrolled", "every student must start semester 1")
    table.refuse(~first & left.shift(fill_value=False), "enrolled", "a row comes after leaving")
    table.refuse(left & frame["gpa"].notna(), "gpa", "there is a grade for a semester not started")
