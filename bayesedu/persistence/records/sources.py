"""Opens the term, degree and student tables, and joins their identifiers."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.names import find_column
from bayesedu.data.readers import Source, as_frame
from bayesedu.data.readers.cells import as_text, whole_if_possible
from bayesedu.data.table import Table
from bayesedu.errors import DataError, unknown
from bayesedu.persistence.records import headers
from bayesedu.persistence.records.codes import UNKNOWN, Code, distinct
from bayesedu.persistence.records.ledger import Ledger, count

REQUIRED = ("student", "term", "gpa")
OPTIONAL = ("credits", "attempted", "coop", "entry_credits", "graduated", "degree_term")
_MOST_TERMS_IN_YEAR = 8
_BELONG = {
    "terms": (*REQUIRED, *OPTIONAL),
    "degrees": ("student", "graduated", "degree_term"),
    "students": ("student", "entry_credits", "graduated", "degree_term"),
}


@dataclass
class Sheet:
    """One of the tables, from which rows are set aside as it is read.

    Attributes
    ----------
    name
        "terms", "degrees" or "students".
    rows
        The label of each row as the user sees it, by the index of `frame`.
    """

    name: str
    table: Table
    rows: pd.Index
    ledger: Ledger

    @property
    def frame(self) -> pd.DataFrame:
        """The rows that remain, under our column names."""
        return self.table.frame

    def enter(self, index: Any, cause: str) -> None:
        """Enter these rows of `frame` in the ledger."""
        self.ledger.enter(self.name, self.rows[index], self.frame["student"].loc[index], cause)

    def set_aside(self, mask: Any, cause: str) -> int:
        """Remove the rows of a mask, enter them in the ledger, and return their number."""
        mask = np.asarray(mask, dtype=bool)
        if mask.any():
            self.enter(self.frame.index[mask], cause)
            self.table.frame = self.frame[~mask].copy()
        return int(mask.sum())

    @contextmanager
    def checking(self) -> Iterator[Table]:
        """Yield the table for checks, and then raise their problems."""
        with _naming(self.name):
            yield self.table
            self.table.raise_problems()


def open_tables(
    sources: Mapping[str, Source | None],
    columns: Mapping[str, str] | None,
    ledger: Ledger,
    *,
    are_new: bool,
) -> dict[str, Sheet]:
    """The tables that were given, by name, with each student spelled as in the term table.

    New records may lack a column that `columns` names, or have it under our name.
    """
    if not isinstance(columns, Mapping | None):
        raise DataError("`columns` must map our column names to yours.")
    columns = {name: str(theirs) for name, theirs in (columns or {}).items()}
    for name in columns:
        if name not in _BELONG["terms"]:
            raise unknown("name in `columns`", name, _BELONG["terms"])
    as_typed = [columns.get(name, name) for name in ("student", "term", "degree_term")]
    frames = {}
    for name, source in sources.items():
        if name == "terms" or not (source is None or getattr(source, "empty", False)):
            with _naming(name):
                frames[name] = as_frame(source, as_typed)
    maps: dict[str, dict[str, str]] = {name: {} for name in frames}
    for ours, theirs in columns.items():
        homes = [t for t in frames if ours in _BELONG[t] and find_column(theirs, frames[t])]
        if ours == "degree_term" and theirs == columns.get("term", "term"):
            homes = [home for home in homes if home != "terms"]
        # Before anyone has finished, the degree table has no rows.
        excused = are_new or (
            ours == "degree_term" and sources["degrees"] is not None and "degrees" not in frames
        )
        if not homes and not excused:
            available = [c for t in frames if ours in _BELONG[t] for c in frames[t]]
            raise unknown(f"column (given for {ours!r})", theirs, dict.fromkeys(available))
        for home in homes:
            maps[home][ours] = theirs
    sheets: dict[str, Sheet] = {}
    for name, frame in frames.items():
        with _naming(name):
            if name != "terms":
                _complete(maps[name], name, frame, sheets["terms"], columns)
            table = Table(frame, maps[name])
            table.expect(REQUIRED if name == "terms" else ["student"], _BELONG[name])
        sheets[name] = Sheet(name, table, frame.index, ledger)
        _identify(sheets[name], sheets["terms"])
    _add_year(sheets["terms"])
    return sheets


def matching(given: pd.Series, known: pd.Series) -> Array:
    """The place of each identifier among the distinct `known` ones, or -1.

    One table may have lost the zeros of 007, or its capitals. Such a match is made only where
    neither table has another identifier that would match as well.
    """
    if given.dtype.kind == known.dtype.kind == "i":
        return pd.Index(known).get_indexer(given)
    of_row, values = pd.factorize(given)
    theirs, ours = (_as_text(pd.Series(column)) for column in (values, known.to_numpy()))
    found = pd.Index(ours).get_indexer(theirs)
    if (found < 0).any():
        loose_ours = _loose(ours).drop_duplicates(keep=False)
        loose = _loose(theirs).drop_duplicates(keep=False)
        loose = loose[found[loose.index] < 0]
        places = pd.Index(loose_ours).get_indexer(loose)
        found[loose.index] = np.append(loose_ours.index, -1)[places]
    return np.append(found, -1)[of_row]


def identifier_in(frame: pd.DataFrame, known: pd.Series) -> str | None:
    """The column that holds the most of these distinct students, if it is mostly theirs."""
    found = {}
    for name, column in frame.items():
        values = column.dropna().drop_duplicates()
        # A small number, such as an age, is some student's identifier too.
        if 4 * len(values) > len(column):
            found[str(name)] = int((matching(values, known) >= 0).sum()), len(values)
    best = max(found, key=lambda name: (headers.names_student(name), found[name]), default=None)
    return best if best and 2 * found[best][0] > min(found[best][1], len(known)) else None


def _add_year(terms: Sheet) -> None:
    """Complete terms such as "Fall" or 1 with the year, where that has a column of its own."""
    frame = terms.frame
    year = headers.guess("year", frame.columns)
    place, names = distinct(frame["term"])
    if not year or len(names) > _MOST_TERMS_IN_YEAR or any(re.search(r"\d\d", n) for n in names):
        return
    of_year, years = distinct(frame[year])
    if (Code("years").times(years) != UNKNOWN).all() and (
        frame.duplicated(["student", "term"]).sum()
        > frame.duplicated(["student", "term", year]).sum()
        or not all(name.isdecimal() for name in names)
    ):
        parts = [
            pd.array([*texts, None], "str")[k] for k, texts in ((of_year, years), (place, names))
        ]
        frame["term"] = parts[0] + " " + parts[1]
        terms.ledger.say(f"The term's year is taken from {year!r}.")


def _complete(
    mapped: dict[str, str], name: str, frame: pd.DataFrame, terms: Sheet, columns: Mapping[str, str]
) -> None:
    """Find the student and the degree's date where this table has other names for them."""
    if "student" not in mapped and not find_column("student", frame):
        found = identifier_in(frame, terms.frame["student"].drop_duplicates())
        if found:
            mapped["student"] = found
            terms.ledger.say(f"In the table of {name}, the student is taken to be {found!r}.")
    if name != "degrees" or "degree_term" in mapped or find_column("degree_term", frame):
        return
    free = [column for column in frame if column not in mapped.values()]
    found = (
        headers.guess("degree_term", free)
        or find_column(columns.get("term", "term"), free)
        or headers.guess("term", free)
    )
    if found:
        mapped["degree_term"] = found
        terms.ledger.say(f"The date of a degree is taken to be {found!r}.")
    else:
        terms.ledger.say("Degrees have no date (`degree_term`), so each ends the last term.")


def _identify(sheet: Sheet, terms: Sheet) -> None:
    with sheet.checking() as table:
        table.labels("student")
    given = sheet.frame["student"]
    given = given.str.strip() if given.dtype == "str" else whole_if_possible(given)
    sheet.frame["student"] = given
    if sheet is terms:
        return
    known = terms.frame["student"].drop_duplicates()
    places = matching(given, known)
    if (places < 0).all() and min(len(known), len(places)) >= 10:
        raise DataError(
            f"No student in the table of {sheet.name} is in the term table. One writes "
            f"{given.tolist()[0]!r}, and the other {known.tolist()[0]!r}."
        )
    if number := sheet.set_aside(places < 0, "no term on record"):
        rows = f"{count(number, 'row')} in the table of {sheet.name}"
        sheet.ledger.say(f"Set aside: {rows} with no term on record.")
    sheet.frame["student"] = known.iloc[places[places >= 0]].set_axis(sheet.frame.index)


def _as_text(column: pd.Series) -> pd.Series:
    return as_text(column) if column.dtype.kind in "iuf" else column.astype("str")


def _loose(texts: pd.Series) -> pd.Series:
    return texts.str.strip().str.lower().str.removesuffix(".0").str.lstrip("0")


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if name == "terms":
            raise
        raise DataError(f"In the table of {name}: {error}") from None
