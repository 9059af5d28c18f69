"""The college that the records describe: its calendar, its grades, its credits and its rule."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.persistence.options import Options
from bayesedu.persistence.records import Calendar, Records
from bayesedu.persistence.state import TOP, College, Rules
from bayesedu.tools import weighted

_USUAL_YEARS = 4
_YEARS_AHEAD = 60
# A rung of credits is somewhat above the usual load, so that the chance of it stays below one.
_RUNG = 1.25
_MOST_RUNGS_IN_DEGREE = 24


@dataclass(frozen=True)
class Setting:
    """What turns a table's units into the model's.

    Attributes
    ----------
    options
        With every inference filled in.
    first_period, last_period, last_degree_period
        The span of the terms on record, and the last of them whose degrees are.
    has_credits
        Without credits, each term counts as one load.
    """

    options: Options
    calendar: Calendar
    first_period: int
    last_period: int
    last_degree_period: int
    has_credits: bool

    @classmethod
    def of(cls, records: Records, options: Options, has_credits: bool) -> "Setting":
        """The setting of some records, under options that `settle` has filled in."""
        first = int(records.calendar.periods(records.frame["term"].unique()).min())
        ends = records.last_period, records.last_degree_period
        return cls(options, records.calendar, first, *ends, has_credits)

    @property
    def per_year(self) -> int:
        return self.calendar.per_year

    @property
    def full_load(self) -> float:
        return cast(float, self.options.full_load)

    @property
    def scale(self) -> tuple[float, float]:
        """The worst grade and the best."""
        return cast(tuple[float, float], self.options.gpa_scale)

    @property
    def point(self) -> float:
        """One of the college's grade points, in the model's."""
        return TOP / abs(self.scale[1] - self.scale[0])

    @property
    def degree_lag(self) -> Array:
        """By the season of a graduate's last term, the terms from it to the degree's date."""
        return np.broadcast_to(cast(Any, self.options.degree_lag), self.per_year)

    @property
    def college(self) -> College:
        degree = cast(float, self.options.degree_credits) / self.full_load
        rung = _RUNG if self.has_credits else 1.0
        years = max(math.floor(degree / self.per_year + 0.25), 1)
        return College(degree, years * self.per_year, max(rung, degree / _MOST_RUNGS_IN_DEGREE))

    @property
    def rules(self) -> Rules:
        """The status quo."""
        given = self.options.dismissal_chance
        threshold = self.threshold("dismissal_gpa", cast(float, self.options.dismissal_gpa))
        return Rules(threshold, enforcement=float(given is None), certainty=given or 0.0)

    @cached_property
    def clock(self) -> Array:
        """The periods that are held, from the first on record until long after the last."""
        periods = np.arange(self.first_period, self.last_period + _YEARS_AHEAD * self.per_year)
        return periods[self.calendar.held(periods)]

    def year_end(self, periods: Array) -> Array:
        """One for the last term of an academic year."""
        return (periods % self.per_year == self.per_year - 1).astype(np.float64)

    def to_model(self, gpa: Any) -> Any:
        """Carry grades from the college's scale to the model's."""
        worst, best = self.scale
        return (gpa - worst) / (best - worst) * TOP

    def to_college(self, grade: Any) -> Any:
        """Carry grades from the model's scale to the college's."""
        worst, best = self.scale
        return np.clip(worst + grade / TOP * (best - worst), min(self.scale), max(self.scale))

    def threshold(self, name: str, gpa: float) -> float:
        """A GPA that an option or a policy names, on the model's scale."""
        if not min(self.scale) <= gpa <= max(self.scale):
            worst, best = self.scale
            raise DataError(f"{name!r} cannot be {gpa:g}: grades run from {worst:g} to {best:g}.")
        return float(self.to_model(gpa))


def settle(records: Records, frame: pd.DataFrame, weights: Array) -> tuple[Options, list[str]]:
    """Fill in the options that the records must tell, and say what they are."""
    options, per_year = cast(Options, records.settled), records.calendar.per_year
    student = pd.factorize(frame["student"])[0]
    repeats = weighted.frequencies(weights)[student]
    graduated = frame["graduated"].to_numpy(dtype=bool)
    unit, load, earned = "terms", options.full_load or 1.0, np.ones(len(frame))
    if has_credits(frame):
        unit, earned = "credits", frame["credits"].to_numpy(dtype=np.float64)
        load = options.full_load or _median(np.where(earned > 0, earned, np.nan), repeats, 1.0)
    else:
        earned = earned * load
    totals = np.bincount(student, np.nan_to_num(earned, nan=load))[student]
    if "entry_credits" in frame and (unit == "credits" or options.full_load):
        totals += frame["entry_credits"].fillna(0).to_numpy()
    elif "entry_credits" in frame:
        raise DataError(
            "'entry_credits' cannot be counted without 'credits'. Give that column, or the "
            "credits of a usual term as the option 'full_load'."
        )
    usual = _median(totals[graduated], repeats[graduated], _USUAL_YEARS * per_year * load)
    options = replace(
        options,
        full_load=load,
        degree_credits=options.degree_credits or max(usual, load),
        degree_lag=_lags(records, frame, options),
        dismissal_gpa=sum(records.scale) / 2
        if options.dismissal_gpa is None
        else options.dismissal_gpa,
    )
    unit = "credits" if load != 1 else unit
    said = [f"A usual term earns {load:g} credits (`full_load`)."] * (unit == "credits")
    said += [
        f"A usual degree takes {options.degree_credits:g} {unit} (`degree_credits`).",
        f"Dismissal is possible below a GPA of {options.dismissal_gpa:g} (`dismissal_gpa`).",
    ]
    for term, lag in zip(records.calendar.terms, cast(Any, options.degree_lag), strict=True):
        if lag:
            said.append(
                f"Time to degree runs to the degree's date, which is {abs(lag)} "
                f"term{'s' * (abs(lag) > 1)} {'after' if lag > 0 else 'BEFORE'} a last term like "
                f"{term}. `degree_lag=0` counts to the last term instead."
            )
    return options, said


def has_credits(frame: pd.DataFrame) -> bool:
    """Whether any term's credits are on record."""
    return "credits" in frame and bool(frame["credits"].notna().any())


def _lags(records: Records, frame: pd.DataFrame, options: Options) -> tuple[int, ...]:
    calendar, given = records.calendar, options.degree_lag
    if isinstance(given, tuple) and len(given) != calendar.per_year:
        raise DataError(
            f"'degree_lag' cannot be {given}: give one number, or one for each of the year's "
            f"{calendar.per_year} terms."
        )
    if given is not None:
        return tuple(np.broadcast_to(given, calendar.per_year).tolist())
    try:
        dated = frame[frame["degree_term"].notna()]
        last = calendar.periods(dated["term"])
        lags = pd.Series(calendar.periods(dated["degree_term"]) - last)
    except (KeyError, DataError):  # Degrees have no dates, or none in the code of the terms.
        return (0,) * calendar.per_year
    usual = lags.groupby(last % calendar.per_year).median().round().clip(-24, 24)
    return tuple(int(usual.get(season, 0)) for season in range(calendar.per_year))


def _median(values: Array, repeats: Array, otherwise: float) -> float:
    median = float(weighted.quantile(values, repeats, 0.5))
    return otherwise if np.isnan(median) else median
