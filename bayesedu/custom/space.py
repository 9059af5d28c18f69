"""The states, actions and periods of a user's model."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import DataError, unknown
from bayesedu.report.names import label_text

KEYS = "student", "period", "choice"
"""The columns of every table, beside those of the states and measurements."""
# The solver and its adjoint hold four arrays of this many numbers: about 3 GB for each chain.
_MOST_VALUES = 100_000_000


class Names:
    """Values by name, read as `names.cost` or `names["cost"]`."""

    # The kind has a slot, so that the instance's dictionary holds the user's names alone.
    __slots__ = ("__dict__", "__kind")

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self.__kind = kind
        vars(self).update(values)

    def __getitem__(self, name: str) -> Any:
        if name not in vars(self):
            raise unknown(self.__kind, name, vars(self))
        return vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __repr__(self) -> str:
        return f"Names({', '.join(map(str, vars(self)))})"


class Space:
    """Every combination of the state variables' values, numbered with the last varying fastest.

    Attributes
    ----------
    grids
        Each state variable's values.
    columns
        Each state variable's value in each state.
    actions, codes
        The actions' names, and how the column `choice` spells them.
    periods
        The labels of a finite horizon, or None.
    """

    def __init__(
        self, states: Mapping[str, Any], actions: Any, periods: range | None, n_types: int
    ) -> None:
        if not isinstance(states, Mapping) or not states:
            raise DataError("`states` must map the name of each state variable to its values.")
        check_names("states", states)
        for name in {*states} & {*KEYS}:
            raise DataError(
                f"A state variable cannot be called {name!r}: that column is taken. Give it "
                "another name, and map your column to that with `columns`."
            )
        if periods is not None and not (
            isinstance(periods, range) and periods.step == 1 and periods
        ):
            raise DataError(f"`periods` cannot be {periods!r}: it must be a range, in steps of 1.")
        self.grids = {name: _labels(f"states[{name!r}]", grid) for name, grid in states.items()}
        self.actions: list[str] = _labels("actions", actions).tolist()
        spelt = actions.values() if isinstance(actions, Mapping) else self.actions
        self.codes = _labels("The codes in actions", spelt)
        self.periods = periods
        self.shape = tuple(map(len, self.grids.values()))
        self.size = math.prod(self.shape)
        self.horizon = len(periods or [0])
        if n_types * self.horizon * self.size * len(self.actions) > _MOST_VALUES:
            raise DataError(
                f"The model is too large: {n_types} types x {self.horizon} periods x "
                f"{self.size:,} states x {len(self.actions)} actions is over {_MOST_VALUES:,}."
            )
        self.positions = dict(
            zip(self.grids, np.unravel_index(np.arange(self.size), self.shape), strict=True)
        )
        self.columns = {name: _values(self.grids[name])[k] for name, k in self.positions.items()}
        for values in self.columns.values():
            values.flags.writeable = False

    def view(self, *, with_period: bool = True) -> Names:
        """What a user's functions get as `s`: (states,) arrays, and a (periods, 1) `period`."""
        if self.periods and with_period:
            return Names("state variable", self.columns | {"period": np.c_[list(self.periods)]})
        return Names("state variable", self.columns)

    def action_index(self, name: object) -> int:
        """An action's position."""
        if name not in self.actions:
            raise unknown("action", name, self.actions)
        return self.actions.index(name)

    def locate(self, table: pd.DataFrame) -> Array:
        """The state in each row of a checked table."""
        positions = [grid.get_indexer(table[name]) for name, grid in self.grids.items()]
        return np.ravel_multi_index(positions, self.shape)

    def describe(self, axis: str, index: int) -> object:
        """The label at a position along the types, periods, states or actions."""
        if axis == "state":
            parts = (f"{name}={label_text(x[index])}" for name, x in self.columns.items())
            return f"({', '.join(parts)})"
        if axis == "period" and self.periods:
            return self.periods[index]
        return repr(self.actions[index]) if axis == "action" else index + 1


def check_names(attribute: str, given: Any) -> None:
    """Refuse an attribute of the user's class that is not a mapping from names."""
    if not isinstance(given, Mapping):
        raise DataError(f"`{attribute}` must be a mapping from names, not {type(given).__name__}.")
    for name in given:
        if not isinstance(name, str):
            raise DataError(f"The names in `{attribute}` must be text, and {name!r} is not.")


def _labels(what: str, given: Any) -> pd.Index:
    if isinstance(given, Iterable) and not isinstance(given, str | set):
        labels = pd.Index(list(given))
        if len(labels) and labels.is_unique and not labels.hasnans and labels.dtype != object:
            return labels
    raise DataError(f"{what} must list distinct numbers, or distinct names.")


def _values(grid: pd.Index) -> Array:
    return np.array(grid.tolist())
