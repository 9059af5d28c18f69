"""Reads a registrar's tables into one row for each student and regular term."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from bayesedu._types import Array
from bayesedu.data.columns import canonical
from bayesedu.data.readers import Source
from bayesedu.data.readers.cells import whole_if_possible
from bayesedu.errors import DataError
from bayesedu.persistence.records import ends, merging
from bayesedu.persistence.records.calendar import Calendar
from bayesedu.persistence.records.grades import read_grades
from bayesedu.persistence.records.ledger import Ledger, count
from bayesedu.persistence.records.options import ReadingOptions
from bayesedu.persistence.records.sources import OPTIONAL, REQUIRED, Sheet, open_tables
from bayesedu.persistence.records.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Records:
    """Careers as they were recorded, and how the tables were read.

    Attributes
    ----------
    frame
        A row for each student and regular term, sorted: `student`, `term`, `gpa`, `graduated`
        (true in the term that ends with the first degree) and, where the tables have them,
        `credits`, `attempted`, `entry_credits`, `degree_term` (as recorded, in the same row as
        `graduated`) and the other columns of the term and student tables. It is valid input.
    last_period
        The last complete term. Absence after it says nothing.
    last_degree_period
        The last term whose degrees are all on record. Later terms may have some.
    scale
        The worst grade and the best.
    left_out
        The `table`, `row`, `student` and `cause` of all that was merged or set aside.
    readings
        What was inferred or given, in sentences.
    settled
        The options, with every inference filled in.
    """

    frame: pd.DataFrame
    calendar: Calendar
    last_period: int
    last_degree_period: int
    scale: tuple[float, float]
    left_out: pd.DataFrame
    readings: tuple[str, ...]
    settled: ReadingOptions

    @property
    def held(self) -> pd.Series:
        """Whether each term was held, indexed by period from the first to the last."""
        first = self.calendar.periods(self.frame["term"].unique()).min()
        periods = pd.RangeIndex(first, self.last_period + 1, name="period")
        return pd.Series(self.calendar.held(periods), periods, name="held")


def read_records(
    data: Source,
    degrees: Source | None = None,
    students: Source | None = None,
    columns: Mapping[str, str] | None = None,
    options: ReadingOptions | None = None,
    *,
    calendar: Calendar | None = None,
) -> Records:
    """Join and check the term, degree and student tables.

    Parameters
    ----------
    columns
        Maps our column names to those in any of the tables.
    calendar
        For new records, that of the fitted ones, whose settled `options` come with it. New records
        need no degrees, and end when they do: the options' last terms are not applied to them.
    """
    options = options or ReadingOptions()
    if calendar:
        options = replace(options, last_term=None, last_degree_term=None)
    ledger = Ledger()
    sources = {"terms": data, "degrees": degrees, "students": students}
    sheets = open_tables(sources, columns, ledger, are_new=calendar is not None)
    terms = sheets["terms"]
    note = terms.frame.attrs.get("note")
    line = Timeline(sheets, options, calendar, needs_degrees=calendar is None and degrees is None)
    whose = line.rows[["who"]].assign(graduate=line.rows["who"].isin(line.degrees["who"]))
    scale = read_grades(terms, whose, options)
    _read_entry_credits(sheets)
    frame = merging.merge_terms(terms, line.rows)
    if frame.empty:
        raise DataError(f"No row is of a regular term, such as {line.calendar.terms[0]}.")
    if "students" in sheets:
        frame = merging.join_students(frame, sheets["students"])
    frame = _with_degrees(frame, line, ledger)
    periods = frame.index.get_level_values("period").to_numpy()
    frame["term"] = line.calendar.labels(periods)
    last_degree = _last_degree_period(line, periods, frame["graduated"].to_numpy(), options, ledger)
    frame = tidy(frame)
    frame.attrs = {"note": note} if note else {}
    settled = replace(
        line.settled, last_degree_term=line.calendar.label(last_degree), gpa_scale=scale
    )
    left_out, readings = ledger.left_out(), tuple(ledger.readings)
    return Records(frame, line.calendar, line.last, last_degree, scale, left_out, readings, settled)


def _read_entry_credits(sheets: dict[str, Sheet]) -> None:
    for sheet in sheets.values():
        if "entry_credits" in sheet.frame and sheet.name != "degrees":
            with sheet.checking() as table:
                table.numbers("entry_credits", 0, missing=True)
    frame = sheets["terms"].frame
    if "entry_credits" in frame:
        # Some offices write them in the first term only, and 0 in the others.
        frame["entry_credits"] = frame.groupby("student")["entry_credits"].transform("max")


def _with_degrees(frame: pd.DataFrame, line: Timeline, ledger: Ledger) -> pd.DataFrame:
    who = frame.index.get_level_values("who")
    degrees = line.degrees.set_index("who")
    line.enter(line.degrees[~line.degrees["who"].isin(who)], "no term is used")
    graduated = ~who.duplicated(keep="last") & who.isin(degrees.index)
    frame = frame.drop(columns="degree_term", errors="ignore").assign(graduated=graduated)
    recorded = degrees["recorded"].reindex(who).where(graduated)
    if recorded.notna().any():
        numeric = recorded.dropna().str.isdecimal().all()
        frame["degree_term"] = recorded.astype("float64" if numeric else "str").array
    ledger.say(f"Of {count(who.nunique(), 'student')}, {graduated.sum():,} have a degree.")
    return frame


def _last_degree_period(
    line: Timeline,
    periods: Array,
    graduated: Array,
    options: ReadingOptions,
    ledger: Ledger,
) -> int:
    calendar = line.calendar
    if options.last_degree_term is None:
        last = ends.last_with_degrees(periods, graduated, calendar.per_year, line.last)
    else:
        times = calendar.times([options.last_degree_term], "'last_degree_term'")
        last = min(int(calendar.place(times)[0][0]), line.last)
    ledger.say(f"Degrees are on record up to {calendar.label(last)} (`last_degree_term`).")
    return last


def tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Put our columns first, with types that owe nothing to the rows that were set aside."""
    ours = [name for name in (*REQUIRED, *OPTIONAL) if name in frame]
    frame = frame[[*ours, *(name for name in frame if name not in ours)]].reset_index(drop=True)
    frame["term"] = canonical(frame["term"])
    for name, column in frame.drop(columns=ours).items():
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        frame[name] = (
            column.cat.remove_unused_categories() if is_categorical else whole_if_possible(column)
        )
    return frame
