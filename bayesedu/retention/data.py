"""Checks a panel with one row for each student and year of school."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu.data.formulas import Design, Formula
from bayesedu.data.names import find_column
from bayesedu.data.readers import Source, as_frame
from bayesedu.data.reshape import by_period, wide_to_long
from bayesedu.data.table import Table
from bayesedu.errors import DataError
from bayesedu.retention.options import Options


class Designs(NamedTuple):
    """The covariates of the three equations, with a row for each row of the table."""

    knowledge: Design
    retention: Design
    dropout: Design


def check(table: Table, options: Options, *, to_fit: bool = True) -> pd.DataFrame:
    """Check and sort the table, fill in the flags that it implies, and list who was left out.

    Students who are not there `to_fit` the model need no history, and may all be exempt.
    """
    flagged = "retained" in table
    _check_columns(table, options, to_fit)
    # The checks of a career rely on these columns; problems in the others can wait for company.
    career = ["student", "year", "grade", "retained", "dropped_out"]
    career += [*options.per_subject("retained"), *options.per_subject("exempt")]
    table.raise_problems(*career)
    table.sort("student", "year")
    for column in [*options.per_subject("entry"), *options.per_subject("exempt"), "entry_age"]:
        if column in table:
            table.per_student(column)
    _check_exemptions(table, options, to_fit)
    table.raise_problems(*career)
    left_out = _set_aside_irregular(table, options)
    _check_scores(table, options)
    if options.by_subject:
        _check_final_grade(table, options)
    _check_promotions(table, options)
    if to_fit and not flagged:
        _infer_completion(table, options)
    if "dropped_out" in table:
        _check_dropout(table, options)
    return left_out


def exemptions(table: Table, options: Options, fitted: list[str] | None) -> list[str]:
    """The columns `exempt_<subject>` that apply to anyone; for other students, those `fitted`."""
    found = [c for c in options.per_subject("exempt") if c in table and table.frame[c].any()]
    if fitted is None:
        return found
    for column in options.per_subject("exempt"):
        if column in fitted and column not in table:
            table.frame[column] = 0
        elif column in found and column not in fitted:
            cause = "the student is exempt, and nobody in the fitted data was"
            table.refuse(table.frame[column] == 1, column, cause)
    return fitted


def designs(table: Table, options: Options, exempt: list[str]) -> Designs:
    """Build each equation's covariates.

    An exempt student's probits lack a subject's term, so they get an intercept of their own.
    """
    _add_first_values(table, options)
    changing = {"year", "grade", "retained", "dropped_out", *options.subjects}
    changing |= set(options.per_subject("retained"))

    def design(formula: str | None, added: list[str]) -> Design:
        used = Formula(formula, list(table.frame.columns)).columns
        if clash := sorted(changing.intersection(used)):
            raise DataError(
                f"Column {clash[0]!r} cannot be a covariate, since the model decides it. For "
                "intercepts by grade use grade_effects=True; for cohorts, add a column."
            )
        terms = [(formula or "").strip() or "1", *(f"`{c}`" for c in added if c not in used)]
        return table.design(" + ".join(terms), np.ones(len(table.frame), dtype=bool))

    _check_instruments(table, options)
    retention = " + ".join(filter(None, [options.retention_covariates, options.instruments]))
    return Designs(
        design(options.knowledge_covariates, []),
        design(retention, exempt),
        design(options.dropout_covariates, exempt if options.dropout else []),
    )


def _check_instruments(table: Table, options: Options) -> None:
    def columns(formula: str | None) -> set[str]:
        return set(Formula(formula, list(table.frame.columns)).columns)

    others = columns(options.knowledge_covariates) | columns(options.dropout_covariates)
    if options.instruments and columns(options.instruments) <= others:
        raise DataError(
            f"'instruments' cannot be {options.instruments!r}: an instrument moves retention "
            "alone, so it needs a column that is no covariate of knowledge or dropout."
        )


def _add_first_values(table: Table, options: Options) -> None:
    """Make the columns `first_grade` and `first_<subject>`, if a formula asks for them."""
    students = table.frame["student"]
    # After an entry score, the first year's score is an outcome and cannot be a covariate.
    initial = ["grade", *(s for s in options.subjects if f"entry_{s}" not in table)]
    for column in initial:
        name = f"first_{column}"
        if name not in table and any(name in (formula or "") for formula in options.formulas):
            first = table.frame[column].mask(students.duplicated())
            values = first.groupby(students).transform("first")
            table.frame[name] = values.astype(table.frame[column].dtype)


def takes(frame: pd.DataFrame, options: Options) -> np.ndarray:
    """Whether the student of each row takes each subject: (rows, subjects)."""
    return frame.reindex(columns=options.per_subject("exempt")).to_numpy(dtype=np.float64) != 1


def _check_columns(table: Table, options: Options, to_fit: bool) -> None:
    failed = options.per_subject("retained") if options.by_subject else []
    entry, exempt = options.per_subject("entry"), options.per_subject("exempt")
    history = ["retained", *options.subjects, *failed, *["dropped_out"] * options.dropout]
    required = ["student", "year", "grade", *history[1:] * to_fit]
    required += ["school"] * options.school_effects
    required += entry * any(column in table for column in entry)
    table.expect(required, [*history, *entry, *exempt, "entry_age", "dropped_out"])
    for column in history:
        if column not in table:
            table.frame[column] = np.nan
    table.labels("student")
    if options.school_effects:
        table.labels("school")
    table.numbers("year", whole=True)
    table.numbers("grade", options.grades[0], options.grades[-1], whole=True)
    for column in ["retained", "dropped_out", *failed]:
        if column in table:
            table.flags(column, missing=True)
    for column in [*options.subjects, *entry]:
        if column in table:
            table.numbers(column, missing=True)
    for column in exempt:
        if column in table:
            table.flags(column)
    if "entry_age" in table:
        table.numbers("entry_age", 0, 100, whole=True)


def _check_exemptions(table: Table, options: Options, to_fit: bool) -> None:
    taken = takes(table.frame, options)
    for subject, column, takers in zip(
        options.subjects, options.per_subject("exempt"), taken.T, strict=True
    ):
        if to_fit and not takers.any():
            table.complain(f"Nobody takes {subject!r}, by {column!r}. Leave it out of `subjects`.")
            table.raise_problems()
    table.refuse(~taken.any(axis=1), column, "the student is exempt from every subject")


def _steps(frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """How far the year and the grade move on to the student's next row; NaN in the last."""
    following = frame.groupby("student", sort=False)[["year", "grade"]].shift(-1)
    return following["year"] - frame["year"], following["grade"] - frame["grade"]


def _set_aside_irregular(table: Table, options: Options) -> pd.DataFrame:
    """Refuse or drop the students whose grades skip or fall, or are unknown in a gap."""
    frame = table.frame
    years, grades = _steps(frame)
    held_back = frame["retained"] == 1
    skips = (grades > years) & ~(held_back & (years == 1))
    # A gap in which the grade kept pace with the year is a run of promotions without scores.
    unclear = (years > 1) & (grades >= 0) & ~skips & ((grades < years) | held_back)
    if "dropped_out" in table:
        skips, unclear = (rows & (frame["dropped_out"] != 1) for rows in (skips, unclear))
    causes = {
        "grade": (skips, "the student skips a grade after year {}"),
        "year": (unclear, "the grades attended in the gap after year {} are unknown"),
    }
    falls = grades < 0
    cause = frame["year"][falls].map("the grade falls after year {}".format)
    cause = cause.astype("str").reindex(frame.index, fill_value="")
    for column, (rows, text) in causes.items():
        cause[rows] = frame.loc[rows, "year"].map(text.format).astype("str")
        if options.irregular == "refuse":
            advice = "; irregular='drop' leaves such students out and lists them"
            table.refuse(rows, column, lambda row, text=text + advice: text.format(row["year"]))  # type: ignore[misc]
    found = frame[["student", "year"]].assign(cause=cause)[cause != ""].reset_index(drop=True)
    if options.irregular == "drop" and len(found):
        grade = "a grade that skips or falls," if falls.any() else "a skipped grade"
        table.leave_out(found["student"], f"{grade} or an unclear gap")
    return found


def _check_scores(table: Table, options: Options) -> None:
    frame = table.frame
    first = ~frame["student"].duplicated().to_numpy()
    for subject, taken in zip(options.subjects, takes(frame, options).T, strict=True):
        entry, scored = f"entry_{subject}", frame[subject].notna().to_numpy()
        table.refuse(scored & ~taken, subject, "there is a score, but the student is exempt")
        start = entry if entry in table else subject
        if count := (first & taken & frame[start].isna()).sum():
            table.warn(
                f"Column {start!r}: {count:,} students have no first score. Their knowledge at "
                "entry is taken to vary as that of others with their grade and covariates."
            )
        if entry not in table:
            scored = scored & ~first
        if options.tested_grades:
            table.refuse(
                scored & ~frame["grade"].isin(options.tested_grades),
                subject,
                lambda row: f"there is a score, but grade {row['grade']} is not in `tested_grades`",
            )


def _check_final_grade(table: Table, options: Options) -> None:
    """Check the flags by subject, and fill in `retained` from them."""
    frame = table.frame
    final, retained = frame["grade"] == options.grades[-1], frame["retained"]
    goes_on = (_steps(frame)[0] == 1) | (retained == 1)
    failed = unknown = pd.Series(False, frame.index)
    for column, taken in zip(options.per_subject("retained"), takes(frame, options).T, strict=True):
        flag = frame[column].mask(frame[column].isna() & (retained == 0), 0)
        passed = final & (flag == 0)
        pending = final & taken & (passed.groupby(frame["student"]).cumsum() == passed)
        table.refuse(
            ~final & frame[column].notna() & (frame[column] != retained),
            column,
            "it differs from 'retained', and only the final grade is failed by subject",
        )
        table.refuse(
            final & ~pending & (flag == 1), column, "the subject is already passed, or not taken"
        )
        table.refuse(
            pending & flag.isna() & goes_on,
            column,
            "the final grade is repeated, so each subject's result is needed "
            "(or set retain_by_subject=False)",
        )
        frame[column] = flag.where(pending, frame[column])
        failed, unknown = failed | (pending & (flag == 1)), unknown | (pending & flag.isna())
    implied = failed.astype("float64").where(final & (failed | ~unknown))
    table.refuse(
        implied.notna() & retained.notna() & (implied != retained),
        "retained",
        "it must be 1 if a subject is failed, and 0 if none is",
    )
    frame["retained"] = retained.fillna(implied)


def _check_promotions(table: Table, options: Options) -> None:
    """Check `retained` against the next grade, and fill it in from that grade."""
    frame = table.frame
    years, grades = _steps(frame)
    retained = frame["retained"]
    contradicted = (grades < 0) | ((years == 1) & retained.notna() & ((grades == 0) != retained))

    def contradiction(row: pd.Series) -> str:
        flag = "empty" if pd.isna(row["retained"]) else f"{row['retained']:g}"
        return (
            f"grade {row['grade']} in year {row['year']}, where 'retained' is {flag}, "
            f"cannot be followed by grade {row['grade'] + grades[row.name]:g}"
        )

    table.refuse(contradicted, "grade", contradiction)
    frame["retained"] = retained.fillna((grades == 0).astype("float64").where(grades.notna()))
    table.refuse(
        (frame["retained"] == 1) & ~frame["grade"].isin(options.retaining),
        "retained",
        lambda row: f"grade {row['grade']} is not in `retaining_grades`",
    )


def _infer_completion(table: Table, options: Options) -> None:
    """Without flags, only failures would be seen in the final grade."""
    frame = table.frame
    gone = (frame["grade"] == options.grades[-1]) & (frame["year"] < frame["year"].max())
    gone &= frame["retained"].isna() & (frame.get("dropped_out", 0) != 1)
    frame["retained"] = frame["retained"].mask(gone, 0)
    table.warn(
        "There is no column 'retained', so it is read from the next year's grade. The "
        f"{gone.sum():,} who are not seen again after the final grade are taken to have passed it."
    )


def _check_dropout(table: Table, options: Options) -> None:
    frame = table.frame
    leaves, retained = frame["dropped_out"] == 1, frame["retained"]
    if not options.dropout:
        table.refuse(leaves, "dropped_out", "the student drops out, but dropout=False")
        return
    final = frame["grade"] == options.grades[-1]
    table.refuse(
        leaves.groupby(frame["student"]).cumsum() > leaves,
        "dropped_out",
        lambda row: f"there is a row for year {row['year']}, after the student dropped out",
    )
    table.refuse(leaves & retained.isna(), "retained", "it is needed in the year before dropout")
    table.refuse(
        leaves & final & (retained == 0), "dropped_out", "the student passed the final grade"
    )
    if options.exempt_dropout != "any_year":
        table.refuse(
            leaves & ~final & ~takes(frame, options).all(axis=1),
            "dropped_out",
            "an exempt student drops out before the final grade; set exempt_dropout='any_year'",
        )


def as_long(data: Source, columns: Mapping[str, str], options: Options) -> pd.DataFrame:
    """The table with a row for each year in school. `columns` may map our names to stems."""

    def theirs(name: str) -> str:
        return str(columns.get(name, name))

    frame = as_frame(data, [theirs("student")], dict(columns))
    headers = list(frame.columns)
    if find_column(theirs("year"), headers) or not by_period(theirs("grade"), headers):
        return frame

    def yearly(stems: list[str]) -> list[str]:
        return [s for s in stems if by_period(s, headers) and not find_column(s, headers)]

    flags = "retained", "dropped_out", *options.per_subject("retained")
    record = yearly([theirs(name) for name in ("grade", *options.subjects, *flags)])
    named = re.findall(r"[^\W\d]\w*", " ".join(filter(None, options.formulas)))
    varying = dict.fromkeys([*record, *yearly([theirs("school"), *named])])
    long = wide_to_long(frame, list(varying), period=theirs("year"), student=theirs("student"))
    # A year with nothing in it is a gap. Whoever has no other keeps a row, to be reported.
    empty = long[record].isna().all(axis=1).to_numpy()
    student = long[find_column(theirs("student"), long.columns)]
    stays = ~student.isin(student[~empty]) & ~student.duplicated()
    return long[~empty | stays.to_numpy()]
