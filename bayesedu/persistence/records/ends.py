"""Finds where an extract stops being complete, and the terms that were not held."""

import numpy as np
import pandas as pd
from scipy.special import pdtr

from bayesedu._types import Array

# A term falls short if it has under this share of what earlier years lead one to expect,
_RETURNING, _GRADUATING = 0.65, 0.45
# and if chance would leave it so short this rarely.
_CHANCE = 1e-3
_HELD = 0.2
_ENOUGH = 20


def skipped_periods(periods: Array, per_year: int) -> tuple[int, ...]:
    """The periods with hardly a student, between two within a year that have many."""
    first = periods.min()
    rows = pd.Series(np.bincount(periods - first))
    before = rows.rolling(per_year, min_periods=1).max().shift(1)
    after = rows[::-1].rolling(per_year, min_periods=1).max().shift(1)[::-1]
    beside = np.minimum(before, after)
    return tuple((first + np.flatnonzero((beside >= _ENOUGH) & (rows < _HELD * beside))).tolist())


def last_complete(students: Array, periods: Array, finished: Array, per_year: int) -> int:
    """The last period before students stop returning as they used to, for good.

    There is a row for each student and period that was held; `finished` marks those that end with
    a degree. A cohort that dwindles as it graduates is complete to its end.
    """
    held, step = np.unique(periods, return_inverse=True)
    key = pd.Index(students * (len(held) + 1) + step)
    enrolled = np.bincount(step)
    may_return = np.bincount(step, ~finished)
    returned = np.bincount(step, (key + 1).isin(key) & ~finished)
    expected = _expected(held, returned, may_return, per_year, 0.5)
    most_later = np.maximum.accumulate(enrolled[::-1])[::-1]
    ends = _short(returned, expected, _RETURNING)[:-1] & (
        most_later[1:] < (1 + _RETURNING) / 2 * enrolled[:-1]
    )
    # Where nobody is left to return, a stray row years later is no term of the extract.
    ends |= (np.diff(held) > 5 * per_year) & (_ENOUGH * most_later[1:] < enrolled.max())
    return int(held[np.argmax(np.append(ends, True))])


def last_with_degrees(periods: Array, finished: Array, per_year: int, last: int) -> int:
    """The last period that closes a year in which every term has its usual share of degrees."""
    held, step = np.unique(periods, return_inverse=True)
    degrees = np.bincount(step, finished)
    # The first years have no graduates yet, so the usual share is among the higher ones.
    expected = _expected(held, degrees, np.bincount(step), per_year, 0.75)
    end = last
    for period in held[_short(degrees, expected, _GRADUATING)][::-1]:
        if period > end - per_year:
            end = int(held[held < period].max())
    return end


def _expected(held: Array, events: Array, chances: Array, per_year: int, quantile: float) -> Array:
    """The events in each period, at the rate of the same season in earlier years.

    Years count by their size, since an extract's first ones are often a few odd students.
    """
    usual = np.zeros(len(held))
    for k, period in enumerate(held):
        like = (held < period) & ((held - period) % per_year == 0) & (chances >= _ENOUGH)
        if like.any():
            rates = events[like] / chances[like]
            usual[k] = np.quantile(rates, quantile, method="inverted_cdf", weights=chances[like])
    return usual * chances


def _short(events: Array, expected: Array, share: float) -> Array:
    return (events < share * expected) & (pdtr(events, expected) < _CHANCE)
