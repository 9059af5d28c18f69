"""Infers from enrolment the order of the terms, which of them are regular, and which is first."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.persistence.records.calendar import Calendar
from bayesedu.persistence.records.codes import FALL, SPRING, SUMMER, UNKNOWN, WINTER, YEAR, Code
from bayesedu.persistence.records.options import TERMS_IN_YEAR, ReadingOptions

# Nearly all who stay from one year to the next take a regular term. Half may take a summer.
_REGULAR = 0.75
_OPTIONAL = 0.68
_RARE = 0.15
_ENOUGH = 20
# A calendar that held for this share of the students' years counts, though it changed later.
_LASTING = 0.1


def orders(code: Code) -> list[Code]:
    """The orders that codes may have: "Winter 1995" or "Spring 1995" may follow "Fall 1995"."""
    if code.family != "seasons":
        return [code]
    return [replace(code, late=late) for late in (0, SPRING, FALL)]


def settle_code(code: Code, students: Array, terms: pd.Series, options: ReadingOptions) -> Code:
    """Settle what the spelling leaves open: the order of seasons, or the length of a year."""
    given = options.calendar if isinstance(options.calendar, tuple) else ()
    if code.family == "counted":
        numbers = code.times(terms) // YEAR
        regular = len(given) or _terms_in_year(options) or 0
        cycle = options.numbers_per_year or _cycle(students, numbers, regular)
        return replace(code, cycle=cycle)
    if len(orders(code)) == 1:
        return code
    if given and (code.times(given) != UNKNOWN).all():
        return next((c for c in orders(code) if (np.diff(c.times(given)) > 0).all()), code)
    gaps = [_gaps(students, other.times(terms)) for other in orders(code)]
    best = int(np.argmin(gaps))
    return orders(code)[best] if gaps[best] + 5 < 0.9 * gaps[0] else code


def infer_calendar(
    code: Code, students: Array, times: Array, terms: pd.Series, options: ReadingOptions
) -> Calendar:
    """The calendar that the options give, or else the one that enrolment shows."""
    given = options.calendar if isinstance(options.calendar, tuple) else ()
    named = [code.position_of(name) for name in given]
    if given and None in named:
        dates = map(code.date, Calendar(code, given).times(given, "'calendar'"))
        return Calendar(code, tuple(dates) if code.family == "dates" else given)
    if code.family == "dates":
        times = _snapped(times, code.tolerance)
    if given:
        regular = np.array(named)
        if len(absent := np.flatnonzero(~np.isin(regular, times % YEAR))):
            raise DataError(f"'calendar' names the term {given[absent[0]]!r}, which no row has.")
    else:
        regular = _regular(code, students, times, terms, _terms_in_year(options))
        regular = np.roll(regular, -_first(code, students, times, regular))
    entry = times[np.isin(times % YEAR, regular)].min()
    start = entry - (entry - regular[0]) % YEAR
    starts = start + YEAR * (start < 0) + (regular - regular[0]) % YEAR
    return Calendar(code, tuple(_spelling(code, time, times, terms) for time in starts))


def _terms_in_year(options: ReadingOptions) -> int | None:
    if isinstance(options.calendar, str):
        return TERMS_IN_YEAR[options.calendar]
    return options.calendar if isinstance(options.calendar, int) else None


def _spelling(code: Code, time: int, times: Array, terms: pd.Series) -> str:
    """The code for a time, written as the table most often writes that season."""
    if code.family == "dates":
        return code.date(time)
    if code.family == "counted":
        return str(time // YEAR * code.cycle + time % YEAR)
    counts = terms[times % YEAR == time % YEAR].value_counts()
    usual = min(counts.index[counts == counts.max()])
    return code.moved(usual, int(time - code.times([usual])[0]) // YEAR)


def _regular(
    code: Code, students: Array, times: Array, terms: pd.Series, number: int | None
) -> Array:
    """The positions of the regular terms."""
    if code.family == "counted" and len(np.unique(times)) < 2 * code.cycle:
        return np.arange(number or code.cycle)
    positions, shares, sure = _attendance(students, times)
    if number:
        if number > len(positions):
            raise DataError(
                f"'calendar' has {number} terms in a year, but the table has {len(positions)}."
            )
        return np.sort(positions[np.argsort(-shares, kind="stable")[:number]])
    regular = shares >= (_REGULAR if sure else 0.5)
    doubtful = sure & ~regular & (shares > _OPTIONAL)
    if code.family == "seasons":
        regular |= np.isin(positions, (SPRING, FALL))
        # Beside a fall, a summer is optional. In Germany it is one of two semesters.
        summer = (positions >= SUMMER) & (positions < FALL) & np.isin(SPRING, positions)
        regular &= ~summer | (sure & (shares > 0.9))
        doubtful &= positions == WINTER
    if doubtful.any():
        example = terms[times % YEAR == positions[doubtful][0]].min()
        raise DataError(
            f"Is a term such as {example} regular, or optional like a summer? "
            f"{shares[doubtful][0]:.0%} of continuing students take it. Give as `calendar` the "
            "regular terms of one academic year, in order."
        )
    return positions[regular]


def _attendance(students: Array, times: Array) -> tuple[Array, Array, bool]:
    """Each position, the share of continuing students who take it, and whether those are enough.

    A continuing student is one who takes the largest term of the year twice running.
    """
    positions, rows = np.unique(times % YEAR, return_counts=True)
    main = positions[rows.argmax()]
    years = (times - main) // YEAR
    years -= years.min()
    span = years.max() + 2
    key = students * span + years
    present = pd.Index(pd.unique(key[times % YEAR == main]))
    staying = present[(present + 1).isin(present)]
    if len(staying) < _ENOUGH:
        return positions, rows / rows.max(), False
    stayers = np.bincount(staying % span, minlength=span)
    shares = []
    for position in positions:
        taking = staying[staying.isin(key[times % YEAR == position])]
        takers = np.bincount(taking % span, minlength=span)
        share = takers / np.maximum(stayers, 1)
        # Where a term was abolished or brought in, the years without it say nothing of it.
        lasting = stayers[share >= _REGULAR].sum() >= max(_LASTING * len(staying), _ENOUGH)
        shares.append(np.median(np.repeat(share, stayers * ((share > _RARE) | ~lasting))))
    return positions, np.array(shares), True


def _first(code: Code, students: Array, times: Array, regular: Array) -> int:
    """Which regular term opens the year: the fall, or else the one in which most enter."""
    if code.family == "seasons" and regular[-1] >= FALL:
        return len(regular) - 1
    kept = np.isin(times % YEAR, regular)
    if not kept.any():
        return 0
    entries = _entries(students[kept], times[kept])
    return int(np.argmax([(entries % YEAR == position).sum() for position in regular]))


def _entries(students: Array, times: Array) -> Array:
    """When students entered. The table's first term also holds all who had entered before."""
    entries = pd.Series(times).groupby(students).min().to_numpy()
    later = entries[entries > entries.min()]
    return later if 2 * len(later) > len(entries) else entries


def _gaps(students: Array, times: Array) -> int:
    """How many runs of enrolment are broken, counting the well attended seasons only."""
    positions, rows = np.unique(times % YEAR, return_counts=True)
    large = positions[rows >= 0.6 * rows.max()]
    kept = np.isin(times % YEAR, large)
    steps = times[kept] // YEAR * len(large) + np.searchsorted(large, times[kept] % YEAR)
    key = pd.Index(pd.unique(students[kept] * 10**6 + steps))
    return int((~(key + 1).isin(key)).sum() - len(pd.unique(students[kept])))


def _cycle(students: Array, numbers: Array, regular: int) -> int:
    """How many consecutive numbers make a year: summers recur, and so do entering classes."""
    rows = pd.Series(np.bincount(numbers - numbers.min()))
    before, after = (rows.rolling(3, min_periods=1).max().shift(k) for k in (1, -3))
    beside = np.minimum(before, after)
    known = beside >= _ENOUGH
    small = (rows < _OPTIONAL * beside)[known]
    for cycle in range(max(3, regular + 1), 7):
        usual = small.groupby(small.index % cycle).transform("mean") > 0.5
        if usual.sum() >= 2 and (usual == small).mean() >= 0.85:
            return cycle
    if regular:
        return regular
    entries = _entries(students, numbers)
    together = {c: np.bincount(entries % c).max() / len(entries) for c in (2, 3)}
    return 3 if len(entries) >= _ENOUGH and together[3] > together[2] + 0.1 else 2


def _snapped(times: Array, tolerance: int) -> Array:
    """Move each date to the usual day of its term, the best attended terms first."""
    days, of_row, rows = np.unique(times % YEAR, return_inverse=True, return_counts=True)
    apart = (days[:, None] - days + YEAR // 2) % YEAR - YEAR // 2
    near = np.abs(apart) <= tolerance
    free = np.ones(len(days), dtype=bool)
    moves = np.zeros(len(days), dtype=np.int64)
    while free.any():
        anchor = np.argmax(np.where(free, near @ (rows * free) + rows / (rows.max() + 1), -1))
        moves[near[anchor] & free] = apart[anchor, near[anchor] & free]
        free &= np.abs(apart[anchor]) > 2 * tolerance
    return times + moves[of_row]
