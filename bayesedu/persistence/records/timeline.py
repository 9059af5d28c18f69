"""Places every row and degree in time, and sets aside what lies beyond a career or the extract."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.persistence.records import degrees as dated
from bayesedu.persistence.records import ends, regular
from bayesedu.persistence.records.calendar import Calendar
from bayesedu.persistence.records.codes import NEVER, UNKNOWN, YEAR, Code, distinct, recognise
from bayesedu.persistence.records.ledger import count
from bayesedu.persistence.records.options import ReadingOptions
from bayesedu.persistence.records.sources import Sheet

_LONGEST_GAP = 30
_AFTER = "after the last term"


class Timeline:
    """The terms and degrees up to the last term. It removes the other rows from their sheets.

    What lies after a given `last_term` is cut before anything is inferred.

    Attributes
    ----------
    students
        The identifiers in order. `who` is a place among them.
    rows
        For each row of the term table: `who`, `term`, `time`, `period`, and whether `regular`.
    degrees
        For each graduate: `who`, and the date as `recorded`.
    last
        The last period.
    """

    def __init__(
        self,
        sheets: dict[str, Sheet],
        options: ReadingOptions,
        fitted: Calendar | None,
        *,
        needs_degrees: bool,
    ) -> None:
        self._sheets, self._terms, self._options = sheets, sheets["terms"], options
        self._say = self._terms.ledger.say
        frame = self._terms.frame
        who, self.students = pd.factorize(frame["student"], sort=True)
        place, texts = distinct(frame["term"])
        terms = pd.array([*texts, None], "str")[place]
        self.rows = pd.DataFrame({"who": who, "term": terms}, frame.index)
        code = fitted.code if fitted else self._find_code()
        self._code, self.rows["time"] = code, self._times(code)
        self._gather(needs_degrees)
        self._end = NEVER
        if options.last_term is not None:
            self._end = self._time_of_last(code)
            self._drop(self.rows["time"] > self._end, _AFTER)
        self._place(fitted)
        self._date_degrees()
        self._find_last(is_fitted=fitted is not None)
        self._end_careers()
        self.settled = replace(
            options,
            calendar=self.calendar.terms,
            numbers_per_year=code.cycle if code.family == "counted" else None,
            skipped_terms=tuple(self.calendar.labels(self.calendar.skipped).tolist()),
            last_term=self._last_term,
            degree_dates=self._examples,
        )

    def enter(self, degrees: pd.DataFrame, cause: str) -> None:
        """Enter in the ledger those of these degrees that are not rows of the term table."""
        for name, found in degrees.groupby("sheet"):
            if name != "terms":
                self._sheets[str(name)].enter(found["index"].to_numpy(), cause)

    def _find_code(self) -> Code:
        options, rows = self._options, self.rows.dropna()
        given = options.calendar if isinstance(options.calendar, tuple) else ()
        texts = list(rows["term"].unique())
        if options.last_term and options.last_term.isdecimal():
            texts = [t for t in texts if not t.isdecimal() or int(t) <= int(options.last_term)]
            texts.append(options.last_term)
        code = recognise(sorted({*texts, *(term for term in given if len(term) > 2)}))
        if options.numbers_per_year:
            code = Code("counted")
        self._times(code)
        if options.last_term is not None:
            # Until their order is known, only the rows that are early in any order may speak.
            early = [c.times(rows["term"]) <= self._time_of_last(c) for c in regular.orders(code)]
            rows = rows[np.all(early, axis=0)]
        if rows.empty:
            return code
        return regular.settle_code(code, rows["who"].to_numpy(), rows["term"], options)

    def _times(self, code: Code) -> Array:
        terms = self.rows["term"]
        times = code.times(terms)
        like = terms[times != UNKNOWN].min() if (times != UNKNOWN).any() else "19951 or Fall 1995"
        with self._terms.checking() as table:
            table.refuse(terms.isna(), "term", "the value is missing")
            table.refuse(
                terms.notna() & (times == UNKNOWN),
                "term",
                lambda row: f"{row['term']!r} is not a term such as {like}",
            )
        return times

    def _time_of_last(self, code: Code) -> int:
        # Beside the table's dates, so that its day and month are read as theirs are.
        time = code.times([self._options.last_term, *self.rows["term"].dropna().unique()])[0]
        if time == UNKNOWN:
            raise DataError(
                f"'last_term' cannot be {self._options.last_term!r}: write it as the term table "
                f"does, such as {self.rows['term'].iloc[0]!r}."
            )
        return int(time) + code.tolerance

    def _drop(self, mask: pd.Series, cause: str) -> int:
        if mask.all():
            raise DataError(f"Every row would be set aside as {cause}.")
        self.rows = self.rows[~mask].copy()
        return self._terms.set_aside(mask, cause)

    def _gather(self, needs_degrees: bool) -> None:
        found = dated.gather(self._sheets, self.students)
        if found is None and needs_degrees:
            raise DataError(
                "There is no record of degrees. Give their table as `degrees`, or a column "
                "`graduated` or `degree_term`."
            )
        if found is None:
            types = {"sheet": "str", "index": int, "date": "str", "flag": bool, "who": int}
            found = pd.DataFrame(columns=list(types)).astype(types)
        # A degree without a date has that of its row, or else that of the student's last term.
        last = self.rows.groupby("who")["time"].max().to_numpy()[found["who"]]
        own = self.rows["time"].reindex(found["index"]).to_numpy()
        found["term_time"] = np.where(found["flag"], own, last).astype("int64")
        self.degrees = found

    def _place(self, fitted: Calendar | None) -> None:
        rows, options = self.rows, self._options
        times = rows["time"].to_numpy()
        known = np.unique(times)
        if fitted is None and len(jump := np.flatnonzero(np.diff(known) > _LONGEST_GAP * YEAR)):
            before, after = (rows["term"][times == known[jump[0] + k]].iloc[0] for k in (0, 1))
            raise DataError(f"No term lies between {before} and {after}. Is one of them mistyped?")
        calendar = fitted or regular.infer_calendar(
            self._code, rows["who"].to_numpy(), times, rows["term"], options
        )
        periods, is_regular = calendar.place(times)
        if not is_regular.any():
            raise DataError(f"No row is of a regular term, such as {calendar.terms[0]}.")
        if fitted is None:
            skipped = ends.skipped_periods(periods[is_regular], calendar.per_year)
            if options.skipped_terms is not None:
                given = calendar.times(options.skipped_terms, "A term in 'skipped_terms'")
                skipped = tuple(np.unique(calendar.place(given)[0]).tolist())
            calendar = replace(calendar, skipped=skipped)
        is_regular &= calendar.held(periods)
        rows["period"], rows["regular"] = periods, is_regular
        rows["time"] = np.where(is_regular, calendar.time_of(periods), times)
        self.calendar = calendar
        self._say(
            f"A year has {count(calendar.per_year, 'regular term')}, as in "
            f"{', '.join(calendar.terms)} (`calendar`)."
        )

    def _date_degrees(self) -> None:
        """Give each degree the period of its date, and the last period that it covers."""
        calendar, degrees, options = self.calendar, self.degrees, self._options
        dating = dated.find_dating(degrees["date"], calendar, self.rows["term"], self._end)
        degrees["time"] = dating.code.times(degrees["date"])
        for name, found in degrees[degrees["date"].notna()].groupby("sheet"):
            sheet = self._sheets[str(name)]
            with sheet.checking() as table:
                table.refuse(
                    sheet.frame.index.isin(found["index"][found["time"] == UNKNOWN]),
                    "degree_term",
                    lambda row: f"{row['degree_term']!r} is not a term or a date like the others",
                )
        has_date = degrees["date"].notna().to_numpy()
        times = degrees["time"].to_numpy()
        last = self.rows[self.rows["regular"]].groupby("who")["period"].max()
        degrees["last"] = last.reindex(degrees["who"]).to_numpy()
        undated = calendar.place(degrees["term_time"].to_numpy())[0]
        by_row = degrees["flag"].to_numpy() | ~has_date
        after = by_row & (degrees["term_time"].to_numpy() > self._end)
        after |= has_date & dating.as_terms & (times > self._end)
        used = degrees[has_date & ~after].dropna(subset="last").astype({"last": "int64"})
        examples, late = options.degree_dates, dict[str, str]()
        if examples is None or not (examples or dating.as_terms):
            examples, late = dating.habits(used, self._end)
        covered = dating.covered(times, examples)
        if not dating.as_terms:
            after |= has_date & dating.is_after(times, covered, self._end)
        recorded = calendar.place(times)[0] if dating.as_terms else covered
        degrees["period"] = np.where(has_date, recorded, undated)
        degrees["covered"] = np.where(by_row, undated, covered)
        degrees["recorded"] = degrees["date"]
        if not dating.as_terms or calendar.code.family == "dates":
            labels = calendar.labels(recorded[has_date]).astype(str)
            degrees.loc[has_date, "recorded"] = labels
            degrees["time"] = calendar.time_of(degrees["period"].to_numpy())
        self.enter(degrees[after], _AFTER)
        self.degrees = degrees[~after]
        self._examples = examples
        dated.describe(self._terms.ledger, dating, self._examples, late)

    def _find_last(self, is_fitted: bool) -> None:
        calendar, rows = self.calendar, self.rows
        if self._options.last_term is not None:
            last = int(calendar.place(np.array([self._end - calendar.code.tolerance]))[0][0])
            while not calendar.held(last):
                last -= 1
            self._last_term = self._options.last_term
            self._say(f"Nothing after {self._last_term} is used (`last_term`).")
            if last > rows["period"].max():
                self._say(f"Nobody is enrolled after {calendar.label(rows['period'].max())}.")
        else:
            taken = rows[rows["regular"]].drop_duplicates(["who", "period"])
            covered = self.degrees.groupby("who")["covered"].min().reindex(taken["who"]).to_numpy()
            is_last = taken["period"] == taken.groupby("who")["period"].transform("max")
            finished = (taken["period"] >= covered) | (is_last & ~np.isnan(covered))
            who, periods = taken["who"].to_numpy(), taken["period"].to_numpy()
            last = ends.last_complete(who, periods, finished.to_numpy(), calendar.per_year)
            strays = self._drop(rows["period"] > last, _AFTER)
            later = self.degrees["period"] > last
            self.enter(self.degrees[later], _AFTER)
            self.degrees = self.degrees[~later]
            self._last_term = self._latest_code(last)
            aside = f" Set aside: {count(strays, 'later row')}." * bool(strays)
            aside += f" Set aside: {count(later.sum(), 'later degree')}." * bool(later.any())
            self._say(f"The last complete term is {calendar.label(last)} (`last_term`).{aside}")
        self.last = last
        if not is_fitted:
            skipped = tuple(period for period in calendar.skipped if period <= last)
            self.calendar = replace(calendar, skipped=skipped, known_until=last)
        if skipped := self.calendar.skipped:
            first, final = (calendar.label(period) for period in (skipped[0], skipped[-1]))
            span = first if first == final else f"from {first} to {final}"
            self._say(f"Not held (`skipped_terms`): {count(len(skipped), 'term')}, {span}.")

    def _latest_code(self, last: int) -> str:
        """The code that, as `last_term`, keeps the last term's summer and its degrees."""
        degrees = self.degrees.dropna(subset="recorded")
        codes = [(self.calendar.time_of(last), self.calendar.label(last))]
        for table, name in (self.rows, "term"), (degrees, "recorded"):
            latest = table[name][table["time"] == table["time"].max()]
            codes += [(table["time"].max(), latest.min())] * bool(len(table))
        time, text = max(codes, key=lambda code: code[0])
        return self.calendar.code.date(int(time)) if self.calendar.code.family == "dates" else text

    def _end_careers(self) -> None:
        """Keep each student's first degree, and the terms that lead to it."""
        entry = self.rows.groupby("who")["period"].min().reindex(self.degrees["who"]).to_numpy()
        self.enter(self.degrees[np.isnan(entry)], "no term is used")
        earlier = self.degrees["covered"] < entry
        self.enter(self.degrees[earlier], "degree from before the student's first term")
        if earlier.any():
            self._say(f"Set aside: {count(earlier.sum(), 'degree')} from before the first term.")
        degrees = self.degrees[self.degrees["covered"] >= entry]
        # A dated record of a degree leads an undated one, which would be placed last.
        degrees = degrees.sort_values(["who", "covered", "recorded"])
        again = degrees.duplicated("who")
        self.enter(degrees[again & (degrees["sheet"] == "degrees")], "not the first degree")
        self.degrees = degrees[~again]
        covered = self.degrees.set_index("who")["covered"].reindex(self.rows["who"]).to_numpy()
        beyond = self.rows["period"] > covered
        whose = count(self.rows["who"][beyond].nunique(), "student")
        if number := self._drop(beyond, "after the first degree"):
            self._say(f"Set aside: {count(number, 'row')} of {whose} after their first degree.")
