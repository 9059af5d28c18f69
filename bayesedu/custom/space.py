"""The states, actions and periods of a user's model."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.custom.beliefs import Belief, Learner
from bayesedu.custom.covariates import Covariate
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
    """Some combinations of the state variables' values. It has none until `holding` gives them.

    Attributes
    ----------
    grids
        Each state variable's values.
    keys
        Each state's place among all combinations, with the last variable varying fastest.
    alive
        (periods, states) Whether anyone can be there.
    columns
        Each state variable's value in each state.
    beliefs, covariates
        Those among the user's `states`. A belief is two state variables, and a covariate none.
    lanes, traits
        The number of types times that of the covariates' nodes; and each covariate by lane.
    actions, codes
        The actions' names, and how the column `choice` spells them.
    periods
        The labels of a finite horizon, or None.
    """

    keys: Array
    alive: Array
    positions: dict[str, Array]
    columns: dict[str, Array]

    def __init__(
        self, states: Mapping[str, Any], actions: Any, periods: range | None, n_types: int
    ) -> None:
        if not isinstance(states, Mapping) or not states:
            raise DataError("`states` must map the name of each state variable to its values.")
        check_names("states", states)
        self.beliefs = {k: v for k, v in states.items() if isinstance(v, Belief)}
        self.covariates = {k: v for k, v in states.items() if isinstance(v, Covariate)}
        for name in {*states} & {*KEYS}:
            raise DataError(
                f"A state variable cannot be called {name!r}: that column is taken. Give it "
                "another name, and map your column to that with `columns`."
            )
        if periods is not None and not (
            isinstance(periods, range) and periods.step == 1 and periods
        ):
            raise DataError(f"`periods` cannot be {periods!r}: it must be a range, in steps of 1.")
        plain = {k: v for k, v in states.items() if k not in self.beliefs | self.covariates}
        for name, belief in self.beliefs.items():
            if taken := belief._states(name).keys() & states.keys():
                raise DataError(f"{taken.pop()!r} is taken: it is part of the belief {name!r}.")
            plain |= belief._states(name)
        if not plain:
            raise DataError("`states` needs a state variable beside the covariates.")
        self.grids = {name: _labels(f"states[{name!r}]", grid) for name, grid in plain.items()}
        self.actions: list[str] = _labels("actions", actions).tolist()
        spelt = actions.values() if isinstance(actions, Mapping) else self.actions
        self.codes = _labels("The codes in actions", spelt)
        self.periods = periods
        self.shape = tuple(map(len, self.grids.values()))
        self.horizon = len(periods or [0])
        self.lanes, self.traits = n_types, dict[str, Array]()
        if math.prod(self.shape) >= 2**63:
            raise DataError("The model is too large: its states have over 2^63 combinations.")

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def is_whole(self) -> bool:
        """Whether it holds every combination, in every period."""
        return self.size == math.prod(self.shape) and bool(self.alive.all())

    @property
    def can_be_whole(self) -> bool:
        """Whether a logit model's methods are to see every combination, as they may rely on."""
        return not self.beliefs and self.can_hold(math.prod(self.shape))

    def can_hold(self, states: int) -> bool:
        return self.lanes * self.horizon * states * len(self.actions) <= _MOST_VALUES

    def check_size(self, states: int) -> None:
        """Refuse a space before its arrays are made."""
        if not self.can_hold(states):
            lanes = "types and covariates' nodes" if self.traits else "types"
            raise DataError(
                f"The model is too large: {self.lanes} {lanes} x {self.horizon} periods x at least "
                f"{states:,} reachable states x {len(self.actions)} actions is over "
                f"{_MOST_VALUES:,}."
            )

    def check_slopes(self, each: int) -> None:
        """Refuse a space whose nodes cannot each keep so many derivatives."""
        nodes = self.lanes * np.count_nonzero(self.alive)
        if nodes * each > 4 * _MOST_VALUES:
            raise DataError(
                f"The model is too large: its shocks need {each:,} numbers in each of {nodes:,} "
                f"states, over all types and periods, which is over {4 * _MOST_VALUES:,}. Use "
                "fewer states, factors or `factor_nodes`."
            )

    def at(self, nodes: Mapping[str, Array]) -> Self:
        """The same, with a lane for each type at each of these values of the covariates."""
        other = copy.copy(self)
        other.traits = {k: np.tile(x, self.lanes)[:, None, None] for k, x in nodes.items()}
        other.lanes = len(next(iter(other.traits.values()), range(self.lanes)))
        return other

    def holding(self, keys: Array | None = None, alive: Array | None = None) -> Self:
        """The space of these sorted `keys`; by default, of all."""
        other = copy.copy(self)
        other.keys = np.arange(math.prod(self.shape)) if keys is None else keys
        other.alive = np.broadcast_to(True if alive is None else alive, (self.horizon, other.size))
        other.positions = dict(
            zip(self.grids, np.unravel_index(other.keys, self.shape), strict=True)
        )
        other.columns = {name: _values(self.grids[name])[k] for name, k in other.positions.items()}
        for values in other.columns.values():
            values.flags.writeable = False
        return other

    def view(self, *, with_period: bool = True) -> Names:
        """What a user's functions get as `s`: (states,) arrays, and a (periods, 1) `period`."""
        seen: dict[str, Any] = self.columns | self.traits
        seen |= {name: Learner(belief, name, self.columns) for name, belief in self.beliefs.items()}
        if self.periods and with_period:
            seen["period"] = np.c_[list(self.periods)]
        return Names("state variable", seen)

    def action_index(self, name: object) -> int:
        """An action's position."""
        if name not in self.actions:
            raise unknown("action", name, self.actions)
        return self.actions.index(name)

    def keys_of(self, table: pd.DataFrame) -> Array:
        """The key of the state in each row of a checked table."""
        positions = [grid.get_indexer(table[name]) for name, grid in self.grids.items()]
        return np.ravel_multi_index(positions, self.shape)

    def locate(self, table: pd.DataFrame) -> Array:
        """The state in each row of a checked table."""
        return np.searchsorted(self.keys, self.keys_of(table))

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
