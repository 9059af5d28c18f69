"""Checks a table that follows each person across attempts, and arranges those attempts."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.table import Table


class Panel(NamedTuple):
    """Each person's attempts.

    Attributes
    ----------
    score
        (students, horizon) The placement score, and NaN after the last attempt.
    window
        (students,) The most attempts that the records could show.
    cut_off
        (students,) Whether the records end before they can show the last decision.
    """

    score: Array
    window: Array
    cut_off: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, score: Array, horizon: int) -> Self:
        """Arrange a checked table, whose rows have these placement scores."""
        first = ~frame["student"].duplicated().to_numpy()
        scores = np.full((first.sum(), horizon), np.nan)
        scores[np.cumsum(first) - 1, frame["attempt"].to_numpy() - 1] = score
        if "year" not in frame:
            return cls(scores, np.full(len(scores), horizon), np.zeros(len(scores), dtype=bool))
        left = frame["year"].max() - frame["year"].to_numpy()
        return cls(scores, left[first] + 1, left[np.roll(first, -1)] == 0)

    @property
    def attempts(self) -> Array:
        return (~np.isnan(self.score)).sum(axis=1)

    def decisions(self, pass_mark: float | None) -> Array:
        """(students, horizon): 1 to retake, -1 to stop, and 0 where no choice is seen."""
        later = self.attempts[:, None] - 1 - np.arange(self.score.shape[1])
        stops = (later == 0) & ~self.cut_off[:, None]
        stops[:, -1] = False
        if pass_mark is not None:
            stops &= self.score < pass_mark
        return (later > 0) - stops.astype(np.float64)


def check(table: Table, options: Any, names: list[str]) -> pd.DataFrame:
    """Check a sorted table's sequences, and list the people who were left out."""
    if "year" in table:
        table.numbers("year", whole=True)
        table.raise_problems("year")
    else:
        table.warn(
            "Without a column 'year', everyone's last row is taken to be their last attempt."
        )
    frame = table.frame
    people, later = frame.groupby("student", sort=False), frame["student"].duplicated()
    cause = "the attempt before it has no row"
    table.refuse(later & (people["attempt"].diff() > 1), "attempt", cause)
    cause = f"it is past the `horizon` of {options.horizon} attempts"
    table.refuse(frame["attempt"] > options.horizon, "attempt", cause)
    if "year" in table:
        cause = (
            "it must be later than the attempt before; number the sittings if a year has several"
        )
        table.refuse(later & (people["year"].diff() < 1), "year", cause)
    if options.pass_mark is not None:
        weights = [options.gpa_weight, *options.score_weights][-len(names) :]
        passed = (frame[names] @ weights >= options.pass_mark).shift(fill_value=False)
        cause = f"the attempt before it already reached the pass mark, {options.pass_mark:g}"
        table.refuse(later & passed, "attempt", cause)
    table.raise_problems()
    # They are here because they retook, unlike the rest of their cohort.
    late = frame["student"][~later & (frame["attempt"] > 1)]
    if len(late):
        table.leave_out(late, cause := "a first attempt that is not in the records")
    return pd.DataFrame({"student": late.to_numpy(), "cause": cause})
