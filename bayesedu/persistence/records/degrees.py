"""Finds each student's first degree, and the term that it ends.

A degree's date is often not that of the student's last term: some offices date every fall degree
a year early or late. So a date is compared with the last terms of all who have one like it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.persistence.records.calendar import Calendar
from bayesedu.persistence.records.codes import (
    NEVER,
    UNKNOWN,
    YEAR,
    Code,
    distinct,
    recognise,
    shapes,
)
from bayesedu.persistence.records.ledger import Ledger, count
from bayesedu.persistence.records.sources import Sheet

# A distance from date to last term is the office's habit if it holds for this many of a season.
_HABIT_SHARE, _HABIT_COUNT = 0.2, 8
_EARLIEST, _MOST_ROUNDS = 30, 5

type Examples = dict[str, str]


@dataclass(frozen=True)
class Dating:
    """How degrees are dated.

    Attributes
    ----------
    code
        How the dates are written.
    as_terms
        Whether that is how the terms are.
    """

    calendar: Calendar
    code: Code
    as_terms: bool

    def seasons(self, times: Array) -> tuple[Array, Array]:
        """The year of each time, and what recurs in it: a term, or for a date half a month."""
        years, positions = np.divmod(times, YEAR)
        return years, positions * 24 // YEAR if self.code.family == "dates" else positions

    def covered(self, times: Array, examples: Examples) -> Array:
        """The last period that a degree of each time covers, given `degree_dates`."""
        calendar = self.calendar
        if not examples:
            return calendar.place(times)[0]
        dates = self.code.times(list(examples))
        if (dates == UNKNOWN).any():
            stray = list(examples)[np.argmin(dates)]
            raise DataError(f"'degree_dates' cannot map {stray!r}: write it as degrees are dated.")
        ends = calendar.place(calendar.times(list(examples.values()), "A term in 'degree_dates'"))
        their_years, their_seasons = self.seasons(dates)
        order = np.argsort(their_seasons)
        years, seasons = self.seasons(times)
        # A season without an example is like the last before it that has one.
        place = np.searchsorted(their_seasons[order], seasons, side="right") - 1
        like = order[place]
        periods = ends[0][like] + (years - (place < 0) - their_years[like]) * calendar.per_year
        if self.as_terms:
            return np.where(their_seasons[like] == seasons, periods, calendar.place(times)[0])
        return periods

    def is_after(self, times: Array, covered: Array, end: int) -> Array:
        """Whether dates in another code fall after the time `end`, in its summer if not later."""
        calendar = self.calendar
        (last,), (is_regular,) = calendar.place(np.array([end - calendar.code.tolerance]))
        within = times - covered // calendar.per_year * YEAR
        like = (times != UNKNOWN) & (covered < last) & ((covered - last) % calendar.per_year == 0)
        if not (is_regular and like.any()):
            return covered > last
        usual = pd.Series(within[like]).mode()[0] + 2 * self.code.tolerance
        return (covered > last) | ((covered == last) & (within > usual))

    def habits(self, degrees: pd.DataFrame, end: int) -> tuple[Examples, Examples]:
        """Examples for `degree_dates`, and of the dates that are late, which need no correction.

        `degrees` has each one's `who`, `date`, its `time`, and the student's `last` period.
        """
        degrees = degrees.sort_values(["time", "date", "who"]).drop_duplicates("who")
        if degrees.empty:
            return {}, {}
        if self.as_terms or end == NEVER:
            return _habits(self, degrees)
        # Dates in another code cannot be cut until they are matched to terms. So the match starts
        # from the earliest, and takes in the others that it puts before the end until it settles.
        times = degrees["time"].to_numpy()
        used = np.arange(len(times)) < _EARLIEST
        for _ in range(_MOST_ROUNDS):
            found = _habits(self, degrees[used])
            before, used = used, ~self.is_after(times, self.covered(times, found[0]), end)
            if (used == before).all() or not used.any():
                break
        return found


def gather(sheets: dict[str, Sheet], who: pd.Index) -> pd.DataFrame | None:
    """Every record of a degree, or None if no table has a place for one.

    The columns are `sheet` and `index` (where it stands), `who`, `date` (text, or missing) and
    `flag` (whether it is a row of the term table that is marked as the one with the degree).
    """
    found = []
    for name, sheet in sheets.items():
        frame = sheet.frame
        if name != "degrees" and not {"graduated", "degree_term"} & set(frame):
            continue
        place, texts = distinct(frame.get("degree_term", pd.Series(np.nan, frame.index)))
        dates = pd.Series(np.array([*texts, None], dtype=object)[place], frame.index, "str")
        dates = dates.mask(dates == "")
        has = dates.notna() | (name == "degrees")
        flag = False
        if "graduated" in frame:
            with sheet.checking() as table:
                table.flags("graduated", missing=True)
            has = sheet.frame["graduated"] == 1
            # True in every row of a graduate says nothing of which term it was.
            flag = name == "terms" and not has[frame["student"].isin(frame["student"][has])].all()
        records = {"sheet": name, "index": frame.index, "date": dates, "flag": flag}
        found.append(pd.DataFrame(records).assign(who=who.get_indexer(frame["student"]))[has])
    return pd.concat(found, ignore_index=True) if found else None


def find_dating(dates: pd.Series, calendar: Calendar, terms: pd.Series, end: int) -> Dating:
    """Whether degrees are dated in the code of the terms, or else in which.

    Dates that would fall after the time `end` have a say only if there are no others.
    """
    early = dates[calendar.code.times(dates) <= end].dropna()
    dates = early if len(early) else dates
    texts, known = list(dates.dropna().unique()), list(terms.unique())
    code = calendar.code
    times = code.times(texts)
    same = 2 * (times != UNKNOWN).sum() >= len(texts)
    if same and texts and code.family == "dates":
        same = 2 * (dates.isin(known).sum()) >= dates.count()
    elif same and texts and code.family != "seasons":
        alike = code.family == "counted" or bool(shapes(texts) & shapes([*known, *calendar.terms]))
        recurring = np.isin(times % YEAR, code.times([*known, *calendar.terms]) % YEAR).any()
        same = alike and (recurring or len(texts) < 4)
    return Dating(calendar, code if same else recognise(texts), bool(same))


def _habits(dating: Dating, degrees: pd.DataFrame) -> tuple[Examples, Examples]:
    calendar, per_year = dating.calendar, dating.calendar.per_year
    years, seasons = dating.seasons(degrees["time"].to_numpy())
    offsets = degrees["last"] - years * per_year
    # Too few degrees of a season are placed by where in the year the others fall.
    elapsed = degrees["time"] % YEAR / YEAR * per_year
    nominal = np.floor(elapsed + (offsets - elapsed).median() + 0.3).astype("int64")
    if dating.as_terms:
        nominal[:] = calendar.place(degrees["time"].to_numpy())[0] - years * per_year
    examples, late = {}, {}
    for _, found in offsets.groupby(seasons):
        latest = found.index[-1]
        start, date = degrees["time"][latest] // YEAR * per_year, degrees["date"][latest]
        counts = (found - nominal[latest]).value_counts().sort_index()
        usual = counts.index[(counts >= _HABIT_SHARE * len(found)) & (counts >= _HABIT_COUNT)]
        usual = usual[usual <= per_year + (not dating.as_terms)]
        lag = max(usual, default=0)
        if lag > 0 or not dating.as_terms:
            examples[date] = calendar.label(start + nominal[latest] + lag)
        elif lag < 0:
            late[date] = calendar.label(start + nominal[latest] + counts[usual].idxmax())
    return examples, late


def describe(ledger: Ledger, dating: Dating, examples: Examples, late: Examples) -> None:
    """Say how the dates of degrees were read."""

    def listed(pairs: Examples) -> str:
        shown = [f"{date} to {term}" for date, term in pairs.items()]
        return ", ".join(shown[:6]) + f" and {count(len(shown) - 6, 'other')}" * (len(shown) > 6)

    if examples and dating.as_terms:
        ledger.say(
            "Some degrees are dated before the student's last term as a rule, so the terms up to "
            f"it count towards them: {listed(examples)}, and so in every year (`degree_dates`)."
        )
    elif examples:
        ledger.say(
            f"Degrees are not dated in term codes. They are matched by graduates' last terms: "
            f"{listed(examples)}, and so in every year (`degree_dates`)."
        )
    if late:
        ledger.say(
            "Some degrees are dated after the student's last term as a rule, and are taken to end "
            f"it: {listed(late)}, and so in every year."
        )
