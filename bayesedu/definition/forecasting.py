"""What a model provides in order to make forecasts for single students, and backtests."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import pandas as pd

from bayesedu._types import Array, Params
from bayesedu.data.readers import Source
from bayesedu.errors import DataError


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
