"""Learning about a normal unknown from noisy signals, as a ready-made state.

The number of signals and their total say all that they can, whatever the parameters. So those two
are the state variables, and are read from the data.
"""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesedu._types import Array
from bayesedu.data.table import Table
from bayesedu.errors import DataError


class Belief:
    """Stands in `states` for what is known of an unknown, from the signals in that column.

    A row holds the signal that follows its choice, or nothing. In the model's methods the state is
    an object with `expected` and `learn`.

    Parameters
    ----------
    values
        The evenly spaced values to which a signal is rounded. The ends take all beyond them.
    signals
        The most signals that anyone gets before their last choice.
    """

    def __init__(self, values: Iterable[float], signals: int) -> None:
        self._values = np.array(list(values), dtype=np.float64)
        steps = np.diff(self._values)
        if not len(steps) or not steps[0] > 0 or not np.allclose(steps, steps[0]):
            raise DataError("A belief's `values` must be two or more, rising in equal steps.")
        if not isinstance(signals, Integral) or signals < 1:
            raise DataError(f"A belief's `signals` cannot be {signals!r}: it must be from 1.")
        self._step: float = float(steps[0])
        self._signals: int = int(signals)

    def _states(self, name: str) -> dict[str, range]:
        """The total counts steps above the lowest value."""
        most = self._signals * (len(self._values) - 1)
        return {f"{name}_count": range(self._signals + 1), f"{name}_total": range(most + 1)}

    def _track(self, table: Table, name: str) -> None:
        """Add the state variables to a table that lacks them. Its keys must be checked."""
        columns = list(self._states(name))
        if all(column in table for column in columns):
            return
        if name not in table:
            if table.fitted is None:
                table.complain(
                    f"Column {name!r} is missing. Map another column to it with `columns`."
                )
                table.raise_problems()
            table.frame[name] = np.nan
        table.numbers(name, missing=True)
        table.raise_problems()
        frame = table.frame.sort_values(["student", "period"])
        steps = (
            ((frame[name] - self._values[0]) / self._step).round().clip(0, len(self._values) - 1)
        )
        for column, added in zip(columns, (steps.notna(), steps.fillna(0)), strict=True):
            added = added.astype("int64")
            table.frame[column] = added.groupby(frame["student"]).cumsum() - added

    def _recorded(self, table: pd.DataFrame, name: str) -> pd.Series:
        """The signals that a sorted table's states imply."""
        count, total = (-table.groupby("student")[c].diff(-1) for c in self._states(name))
        return (self._values[0] + self._step * total).where(count > 0)


class Learner:
    """A `Belief` in every state.

    Its methods take the unknown's mean and sd before any signal, and the sd of a signal's noise.
    """

    def __init__(self, belief: Belief, name: str, columns: Mapping[str, Array]) -> None:
        self._belief, self._names = belief, list(belief._states(name))
        self.count, self._total = (columns[column] for column in self._names)

    def expected(self, mean: Any, sd: Any, noise_sd: Any) -> Any:
        """The unknown's mean, given the signals so far."""
        total = self.count * self._belief._values[0] + self._total * self._belief._step
        return mean + self.variance(sd, noise_sd) / noise_sd**2 * (total - mean * self.count)

    def variance(self, sd: Any, noise_sd: Any) -> Any:
        """The unknown's variance, given the signals so far."""
        return 1 / (1 / sd**2 + 1 / noise_sd**2 * self.count)

    def learn(self, mean: Any, sd: Any, noise_sd: Any, **changes: Any) -> list[tuple[Any, Any]]:
        """The lottery of one more signal, for `transition`, with `changes` to other variables."""
        belief, (count, total) = self._belief, self._names
        centre = self.expected(mean, sd, noise_sd)
        spread = (2 * (self.variance(sd, noise_sd) + noise_sd**2)) ** 0.5
        # Each bin's chance is taken from the nearer tail, where the difference loses no digits.
        z = [(edge - centre) / spread for edge in belief._values[1:] - belief._step / 2]
        below = [0.0, *(0.5 * pt.erfc(-x) for x in z), 1.0]
        above = [1.0, *(0.5 * pt.erfc(x) for x in z), 0.0]
        return [
            (
                pt.switch(value < centre, below[k + 1] - below[k], above[k] - above[k + 1]),
                {count: self.count + 1, total: self._total + k, **changes},
            )
            for k, value in enumerate(belief._values.tolist())
        ]
