"""Numbers the regular terms consecutively, and writes the numbers back as term codes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.persistence.records.codes import UNKNOWN, YEAR, Code, distinct


@dataclass(frozen=True)
class Calendar:
    """The regular terms of every year.

    A period counts regular terms, and `period % per_year` is 0 in the first of an academic year.
    A summer has the period of the regular term before it.

    Attributes
    ----------
    code
        How terms are written.
    terms
        The regular terms of one academic year, in order.
    skipped
        The periods that were not held.
    known_until
        The last period of which that is known. Later years are like the one that ends with it.
    """

    code: Code
    terms: tuple[str, ...]
    skipped: tuple[int, ...] = ()
    known_until: int | None = None

    def __post_init__(self) -> None:
        starts = self.times(self.terms, "'calendar'")
        if (np.diff(starts) <= 2 * self.code.tolerance).any() or starts[-1] - starts[0] >= YEAR:
            raise DataError(
                f"'calendar' cannot be {list(self.terms)}: give the regular terms of one academic "
                "year, in order."
            )

    @property
    def per_year(self) -> int:
        """The number of regular terms in a year."""
        return len(self.terms)

    def periods(self, labels: Any) -> Array:
        """The period of each term code."""
        return self.place(self.times(labels, "The term"))[0]

    def labels(self, periods: Any) -> Array:
        """The code of each period, in the future too: whole numbers where the table has those."""
        wanted, place = np.unique(np.asarray(periods, dtype=np.int64), return_inverse=True)
        years, seasons = np.divmod(wanted, self.per_year)
        texts = [
            self.code.moved(self.terms[season], int(year - self._starts[0] // YEAR))
            for year, season in zip(years, seasons, strict=True)
        ]
        whole = self.code.family != "dates" and all(term.isdecimal() for term in self.terms)
        return np.array(texts, dtype=object).astype(np.int64 if whole else object)[place]

    def label(self, period: int) -> str:
        """One period's code, as text."""
        return str(self.labels([period])[0])

    def held(self, periods: Any) -> Array:
        """Whether each period was held or, in the future, will be."""
        periods = np.asarray(periods)
        if self.known_until is not None:
            ahead = np.maximum(periods - self.known_until, 0)
            periods = periods + (-ahead // self.per_year) * self.per_year
        return ~np.isin(periods, self.skipped)

    def place(self, times: Array) -> tuple[Array, Array]:
        """The period of each time, and whether it is that regular term itself."""
        origin, tolerance = self._starts[0], self.code.tolerance
        years, within = np.divmod(np.asarray(times) - origin + tolerance, YEAR)
        offsets = self._starts - origin
        seasons = np.searchsorted(offsets, within, side="right") - 1
        periods = (origin // YEAR + years) * self.per_year + seasons
        return periods, within - offsets[seasons] <= 2 * tolerance

    def time_of(self, periods: Any) -> Array:
        """The time of each period's regular term."""
        years, seasons = np.divmod(periods, self.per_year)
        return self._starts[seasons] + (years - self._starts[0] // YEAR) * YEAR

    def times(self, labels: Any, what: str) -> Array:
        """The time of each code. The error for one that cannot be read starts with `what`."""
        times = self.code.times(labels)
        if (times == UNKNOWN).any():
            place, texts = distinct(labels)
            stray = [*texts, "nothing"][place[np.argmin(times)]]
            raise DataError(f"{what} cannot be {stray!r}: write a term as the term table does.")
        return times

    @cached_property
    def _starts(self) -> Array:
        return self.code.times(self.terms)
