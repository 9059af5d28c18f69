"""A checked table as arrays of students by years since entry."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.retention.data import takes
from bayesedu.retention.options import Options

ENDINGS = ENROLLED, COMPLETED, DROPPED_OUT = range(3)
"""How a record or a simulated life ends."""


class Records(NamedTuple):
    """What is known of each student. A flag is NaN where it is unknown or nothing was decided.

    Attributes
    ----------
    row
        (students, years) The table's latest row, which supplies the year's covariates.
    grade
        (students, years) Counted from zero; -1 after the record ends.
    retained, dropped_out
        (students, years) The decisions at the end of each year.
    failed
        (students, years, subjects) The results of a final grade that is failed by subject.
    score
        (students, years, subjects) NaN where untested.
    entry, entry_known, takes
        (students, subjects) The first score, which is zero unless it is known.
    has_entry_scores
        Whether `entry` precedes the first year, or else is that year's score.
    """

    row: Array
    grade: Array
    retained: Array
    dropped_out: Array
    failed: Array
    score: Array
    entry: Array
    entry_known: Array
    takes: Array
    has_entry_scores: bool

    @property
    def years(self) -> Array:
        """The length of each record."""
        return (self.grade >= 0).sum(axis=1)

    def last(self, values: Array) -> Array:
        """Pick each student's last year from (students, years) values."""
        return values[np.arange(len(values)), self.years - 1]

    def ending(self, options: Options) -> Array:
        """How each record ends."""
        passed = (self.last(self.grade) == len(options.grades) - 1) & (
            self.last(self.retained) == 0
        )
        return np.select([passed, self.last(self.dropped_out) == 1], [COMPLETED, DROPPED_OUT])


def read_records(frame: pd.DataFrame, options: Options, width: int = 0) -> Records:
    """Arrange a checked, sorted table over `width` years, or more if its records need them."""
    first = ~frame["student"].duplicated().to_numpy()
    student = np.cumsum(first) - 1
    year = frame["year"].to_numpy()
    year = year - year[first][student]
    span = np.arange(max(width, year.max() + 1))

    row = np.full((first.sum(), len(span)), -1)
    row[student, year] = np.arange(len(frame))
    present = row >= 0
    row = np.maximum.accumulate(row, axis=1)
    last_year = year[row[:, -1:]]
    enrolled, goes_on = span <= last_year, span < last_year

    def spread(columns: list[str]) -> Array:
        values = frame.reindex(columns=columns).to_numpy(dtype=np.float64)
        return np.where(present[..., None], values[row], np.nan)

    # A year without a row lies in a gap, and in a gap everyone is promoted.
    grade = frame["grade"].to_numpy()[row] - options.grades[0] + span - year[row]
    grade = np.where(enrolled, grade, -1)
    retained = np.where(goes_on & ~present, 0.0, spread(["retained"])[..., 0])
    final = grade == len(options.grades) - 1
    taken = takes(frame[first], options)

    failed = spread(options.per_subject("retained") if options.by_subject else [])
    passed = final[..., None] & (failed == 0)
    if options.by_subject:
        pending = final[..., None] & taken[:, None] & (passed.cumsum(axis=1) == passed)
        failed = np.where(pending, failed, np.nan)

    may_leave = options.dropout & ~np.isnan(retained) & ~(final & (retained == 0))
    if options.exempt_dropout != "any_year":
        may_leave &= final | taken.all(axis=1)[:, None]
    dropped_out = np.where(goes_on, 0.0, spread(["dropped_out"])[..., 0])
    dropped_out = np.where(may_leave, dropped_out, np.nan)

    score = spread(list(options.subjects))
    has_entry_scores = options.per_subject("entry")[0] in frame
    entry = spread(options.per_subject("entry"))[:, 0] if has_entry_scores else score[:, 0]
    known = taken & ~np.isnan(entry)
    start = np.where(known, entry, 0.0), known, taken, has_entry_scores
    return Records(row, grade, retained, dropped_out, failed, score, *start)


def as_history(records: Records, options: Options) -> pd.DataFrame:
    """What the likelihood explains, with a column for each variable and year."""
    fields = {"retained": records.retained, "dropped_out": records.dropped_out}
    fields |= dict(zip(options.subjects, np.moveaxis(records.score, 2, 0), strict=True))
    fields |= dict(
        zip(options.per_subject("retained"), np.moveaxis(records.failed, 2, 0), strict=False)
    )
    return pd.DataFrame(
        {
            f"{name}_{year + 1}": column
            for name, values in fields.items()
            for year, column in enumerate(values.T)
        }
    )
