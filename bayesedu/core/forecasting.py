"""Forecasts for single students, and backtests of them, for the models that can make them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesedu._types import Array, Params
from bayesedu.data.readers import Source
from bayesedu.errors import BayesEduError, DataError
from bayesedu.progress import stage
from bayesedu.threads import thread_map


class TooShort(DataError):
    """The records are too few, or span too few years, for a backtest."""


class Forecasts(NamedTuple):
    """Whom a model forecasts, and how.

    Attributes
    ----------
    places
        Which of the model's students they are.
    at_draw
        From a draw's number to arrays with a last axis of those students. Threads call it.
    gather
        From those arrays, stacked over draws, to each quantity's (draws, students) values.
    """

    places: Array
    at_draw: Callable[[int], Array]
    gather: Callable[[Array], Mapping[str, Array]]


class Past(NamedTuple):
    """A model of what was on record in an earlier term, and what became of its students.

    Attributes
    ----------
    quantity
        The forecast chance that is tested.
    happened
        Whether it came about, by student.
    until
        What the model needs to forecast only as far as the records go.
    groups
        A row for each of its students, and a column for each way to group them.
    about
        The test, in a sentence.
    """

    model: Any
    quantity: str
    happened: pd.Series
    until: Any
    groups: pd.DataFrame
    about: str


class Forecaster(ABC):
    """What a model provides, besides the hooks of `StructuralModel`, to make forecasts."""

    @abstractmethod
    def _for_records(
        self, data: Source, tables: Mapping[str, Source | None], columns: Mapping[str, str]
    ) -> Self:
        """The same model over other records, which come with these other tables."""

    @abstractmethod
    def _forecasts(self, draws: list[Params], policy: Any, seed: int, until: Any) -> Forecasts:
        """Prepare the forecasts. `until` is None, except in a backtest."""

    @abstractmethod
    def _past(self, as_of: object) -> Past:
        """The records as of a term: by default, one early enough for its students to finish."""


def forecaster(model: Any) -> Any:
    """Refuse a model that makes no forecasts."""
    if not isinstance(model, Forecaster):
        raise BayesEduError(
            f"{type(model).__name__} makes no forecasts for single students; Persistence does. "
            "`fit.compare(data=...)` gives any model's outcomes for other entrants."
        )
    return model


def draw(
    model: Any, draws: list[Params], policy: Any, seed: int, progress: bool, until: Any = None
) -> tuple[Array, Mapping[str, Array]]:
    """The places of the students who are forecast, and each quantity's (draws, students) values."""
    plan = model._forecasts(draws, policy, seed, until)

    def run(number: int) -> Array:
        advance(1)
        return plan.at_draw(number)

    with stage("Forecasting", len(draws), show=progress) as advance:
        return plan.places, plan.gather(np.stack(thread_map(run, range(len(draws)))))


def table(
    model: Any, places: Array, values: Mapping[str, Array], tails: tuple[float, float]
) -> pd.DataFrame:
    """A row for each student: each quantity's mean and interval."""
    columns: dict[str, Array] = {}
    for name, draws in values.items():
        mean, (lower, upper) = draws.mean(axis=0), np.quantile(draws, tails, axis=0)
        # A very skewed chance, or rounding, can put the mean outside an equal-tailed interval.
        ends = {f"{name}_lower": np.minimum(lower, mean), f"{name}_upper": np.maximum(upper, mean)}
        columns |= {name: mean, **ends}
    result = pd.DataFrame(columns, pd.Index(model._students[places], name="student"))
    result.attrs = {"note": (model._fitted or model)._note}
    return result
