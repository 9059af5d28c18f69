"""Makes one row of each student's regular term, and joins the student table to those."""

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.columns import canonical
from bayesedu.persistence.records.ledger import count
from bayesedu.persistence.records.sources import Sheet

_AMOUNTS = ("credits", "attempted")
# Where credits are not recorded, a summer is taken to be this share of a regular term's work.
_SUMMER_LOAD = 1 / 3


def merge_terms(terms: Sheet, rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each student and regular term, sorted, and indexed by `who` and `period`.

    `rows` has the index of the sheet's frame, and the columns `who`, `time`, `period`, `regular`.
    """
    enrolled = rows["period"].where(rows["regular"])
    order = rows.sort_values(["who", "time"]).index
    by_student = enrolled[order].groupby(rows["who"][order])
    rows = rows.assign(target=by_student.ffill().fillna(by_student.bfill()))
    alone = rows["target"].isna()
    if terms.set_aside(alone, "no regular term on record"):
        students = count(rows["who"][alone].nunique(), "student")
        terms.ledger.say(f"Set aside: {students} with summers alone.")
    frame = terms.frame
    rows = rows[~alone].astype({"target": "int64"})
    amounts = [name for name in _AMOUNTS if name in frame]
    rows = _in_order(rows, frame).join(frame[["gpa", *amounts]])
    rows = _without_copies(terms, rows, amounts)
    _enter_summers(terms, rows, bool(amounts))

    first = ~rows.duplicated(["who", "target"]).to_numpy()
    group = np.cumsum(first) - 1
    merged = frame.loc[rows.index[first]].copy()
    merged["gpa"] = _mean_grade(rows, group, first)
    for name in amounts:
        merged[name] = rows[name].groupby(group).sum(min_count=1).to_numpy()
    if "coop" in frame:
        merged["coop"] = frame["coop"][rows.index].groupby(group).all().to_numpy()
    keys = [rows["who"][first], rows["target"][first]]
    return merged.set_axis(pd.MultiIndex.from_arrays(keys, names=["who", "period"]))


def join_students(frame: pd.DataFrame, students: Sheet) -> pd.DataFrame:
    """Add the student table's columns to each row of a student."""
    say = students.ledger.say
    of_row, enrolled = pd.factorize(frame["student"])
    students.set_aside(enrolled.get_indexer(students.frame["student"]) < 0, "no term is used")
    theirs = students.frame.drop(columns=["graduated", "degree_term"], errors="ignore")
    again = theirs["student"].duplicated()
    if again.any():
        students.enter(theirs.index[again], "repeated student, merged")
        by_student = theirs.groupby("student")
        differs = by_student.nunique() > 1
        theirs = by_student.first().mask(differs).reset_index()
        say(f"The student table repeats {count(again.sum(), 'row')}.")
        if differs.any(axis=None):
            named = ", ".join(map(repr, differs.columns[differs.any()]))
            say(f"Where a student's rows disagree on {named}, the value is read as missing.")
    if absent := len(enrolled) - len(theirs):
        say(f"The student table lacks {count(absent, 'student')}, whose covariates are missing.")
    theirs = theirs.set_index("student").reindex(enrolled).take(of_row).set_axis(frame.index)
    added = {}
    for name, column in theirs.items():
        if name not in frame or name == "entry_credits":
            added[str(name)] = canonical(column)
        elif not _agree(column, frame[name]):
            added[f"{name}_student"] = canonical(column)
            say(f"Both tables have {name!r}. The student table's is '{name}_student'.")
    return frame.assign(**added)


def _agree(one: pd.Series, other: pd.Series) -> bool:
    if not (one.dtype.kind in "biuf" and other.dtype.kind in "biuf"):
        one, other = one.astype("str"), other.astype("str")
    return bool((one.isna() | (one == other)).all())


def _in_order(rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Sort so that a term's own row leads, and ties fall alike in any order of the table."""
    tied = rows.duplicated(["who", "time"], keep=False)
    hashes = np.zeros(len(rows), dtype=np.uint64)
    if tied.any():
        # As text without ".0", since a missing value elsewhere can make floats of whole numbers.
        cells = frame[tied].astype("str").replace(r"\.0$", "", regex=True)
        hashes[tied] = pd.util.hash_pandas_object(cells, index=False)
    keys = hashes, rows["time"], ~rows["regular"], rows["target"], rows["who"]
    return rows.iloc[np.lexsort(keys)]


def _without_copies(terms: Sheet, rows: pd.DataFrame, amounts: list[str]) -> pd.DataFrame:
    copy = rows.duplicated(["who", "time", "gpa", *amounts])
    terms.enter(rows.index[copy], "copy of another row, counted once")
    rows = rows[~copy]
    again = rows.duplicated(["who", "time"])
    terms.enter(rows.index[again], "repeated term, merged")
    if copy.any() or again.any():
        terms.ledger.say(
            f"Repeated terms: {count(copy.sum(), 'row')} with the same grade and credits counted "
            f"once, and {again.sum():,} merged{' by credits' * bool(amounts)}."
        )
    return rows


def _enter_summers(terms: Sheet, rows: pd.DataFrame, has_credits: bool) -> None:
    summers = ~rows["regular"] & ~rows.duplicated(["who", "time"])
    early = summers & (rows["target"] > rows["period"])
    terms.enter(rows.index[summers & ~early], "summer, merged with the term before")
    terms.enter(rows.index[early], "summer before entry, merged with the first term")
    if summers.any():
        terms.ledger.say(
            f"Summers and other short terms, {count(summers.sum(), 'row')}, join the student's "
            "term before"
            + f", or the first term for the {early.sum():,} before entry" * bool(early.any())
            + ("." if has_credits else ". Without credits, each counts as a third of a term.")
        )


def _mean_grade(rows: pd.DataFrame, group: Array, first: Array) -> Array:
    """Each group's GPA, weighted by credits where all of its graded rows have some on record."""
    gpa = rows["gpa"].to_numpy()
    graded = ~np.isnan(gpa)
    weights = np.where(rows["regular"], 1.0, _SUMMER_LOAD) * graded
    for name in _AMOUNTS:
        if name in rows:
            amounts = np.where(graded, rows[name], 0.0)
            weights = np.where((np.bincount(group, amounts) > 0)[group], amounts, weights)
    total = np.bincount(group, weights)
    mean = np.bincount(group, weights * np.nan_to_num(gpa)) / np.where(total > 0, total, np.nan)
    # Rounding must not move a grade that stands alone, nor take a mean of 4s past the scale.
    starts = np.flatnonzero(first)
    return np.clip(mean, np.fmin.reduceat(gpa, starts), np.fmax.reduceat(gpa, starts))
