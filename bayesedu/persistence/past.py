"""Cuts the records at an earlier term, for a backtest."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.definition.forecasting import TooShort
from bayesedu.errors import DataError
from bayesedu.persistence import checks
from bayesedu.persistence.data import Histories, take
from bayesedu.persistence.options import Options
from bayesedu.persistence.records.codes import spell
from bayesedu.persistence.setting import Setting

_YEARS_TO_FINISH, _FEWEST_YEARS_TO_FINISH = 8, 4
# A fit must have seen whole careers.
_YEARS_TO_LEARN = 6
_YEARS = ("first", "second", "third", "fourth", "later")


def period(setting: Setting, as_of: object, periods: Array) -> int:
    """The term that the user names; or else the start of a year that leaves time to finish.

    `periods` are those of the table's rows.
    """
    calendar, per_year, end = setting.calendar, setting.per_year, setting.last_degree_period
    if as_of is not None:
        given = int(calendar.place(calendar.times([spell(as_of)], "'as_of'"))[0][0])
        if not setting.first_period <= given < end:
            first, last = calendar.label(setting.first_period), calendar.label(end)
            raise DataError(
                f"'as_of' cannot be {as_of!r}: give a term from {first}, before {last}."
            )
        return given
    # An extract often starts with a few stray students.
    start = int(np.quantile(periods, 0.005, method="lower"))
    earliest = -(-(start + _YEARS_TO_LEARN * per_year) // per_year) * per_year
    chosen = max((end - _YEARS_TO_FINISH * per_year) // per_year * per_year, earliest)
    if end - chosen < _FEWEST_YEARS_TO_FINISH * per_year - 1:
        raise TooShort(
            f"The records span {(end - start + 1) / per_year:g} years. A backtest needs about "
            f"{_YEARS_TO_LEARN + _FEWEST_YEARS_TO_FINISH}: {_YEARS_TO_LEARN} to learn from, and "
            f"{_FEWEST_YEARS_TO_FINISH} for students to finish. `as_of` chooses any term."
        )
    return chosen


def cut(frame: pd.DataFrame, periods: Array, last: int) -> pd.DataFrame:
    """The rows up to a period. A degree belongs to the last term before it, whatever its date."""
    return frame[periods <= last].drop(columns="degree_term", errors="ignore")


def options(setting: Setting, inferred: Options, last: int) -> Options:
    """The options for the cut records: whatever was `inferred` from all of them is left open."""
    given, label = setting.options, setting.calendar.label(last)
    scales = ("full_load", "degree_credits")
    reopened: Any = {k: None for k in scales if getattr(given, k) == getattr(inferred, k)}
    skipped = [p for p in setting.calendar.skipped if p <= last]
    return replace(
        given,
        **reopened,
        last_term=label,
        last_degree_term=label,
        degree_dates=None,
        skipped_terms=tuple(map(setting.calendar.label, skipped)),
    )


def groups(seen: Histories, setting: Setting) -> dict[str, pd.Categorical]:
    """Where each student stands at the end of their record."""
    standing = take(seen.standing, seen.is_last)
    year = np.minimum((standing.terms - 1) // setting.per_year, len(_YEARS) - 1).astype(np.int64)
    return {
        "year of study": pd.Categorical.from_codes(year, _YEARS),
        "GPA so far": pd.Categorical.from_codes(checks.band(standing), checks.bands(setting)),
    }
