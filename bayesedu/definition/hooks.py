"""What a built-in model must provide, and what it may."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.policy import Policy
from bayesedu.definition.students import Students
from bayesedu.definition.support import DATA, Mark
from bayesedu.tools.settings import Settings


class Hooks(Students):
    """The hooks besides `_read`. Students are always in their order in `self.data`."""

    # Whether the class is a user's, and so may have changed since a fit was saved.
    _is_editable: ClassVar[bool] = False
    _options_class: ClassVar[type[Settings]]
    _policy_kinds: ClassVar[tuple[type[Policy], ...]]
    # The parameters that the likelihood does not contain. With None they are searched for.
    _unmeasured: ClassVar[tuple[str, ...] | None] = ()

    _coords: Coords
    # As declared, and with the user's priors.
    _defaults: list[Parameter]
    _parameters: list[Parameter]

    @abstractmethod
    def _declare_coords(self) -> Coords:
        """The labels of every dim of the parameters and outcomes, `mixtures.coords` included."""

    @abstractmethod
    def _declare_parameters(self) -> list[Parameter]:
        """The parameters with their default priors, which may be scaled to the data."""

    @abstractmethod
    def _log_joint(self, params: Tensors) -> Tensor:
        """The (types, students) log of type share times likelihood. Data enter by `runtime`."""

    @abstractmethod
    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        """What the likelihood explains, as numbers: a row per student, NaN where unobserved.

        It has the same columns for `self.data` and for any table from `_simulate`.
        """

    @abstractmethod
    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """A new table in the layout of `self.data`, for the same students."""

    @abstractmethod
    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        """The statistics for predictive checks, on the same coordinates for any table."""

    @abstractmethod
    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        """The outcomes, the headline one first."""

    @abstractmethod
    def _solve(self, params: Params, policy: Any, baseline: Any, seed: int) -> Any:
        """Solve the model under a policy, and return whatever `_measure` needs.

        For the status quo `policy` and `baseline` are None; otherwise `baseline` is the status
        quo's solution. All policies in a draw get the same `seed`. A solution that comes from an
        equilibrium search has an attribute `convergence`. Several threads call this at once.
        """

    @abstractmethod
    def _measure(self, solution: Any, baseline: Any, groups: Groups) -> Mapping[str, Array]:
        """Each outcome, of shape (groups, *dims). For the status quo, `baseline is solution`.

        A model that has no outcome "spending" may give what a policy costs under that name too.
        """

    def _support(self, policy: Any, outcome: str) -> Mark:
        """What an effect rests on, where that is more than the data and the model's own form."""
        return DATA

    @property
    @abstractmethod
    def policies(self) -> Mapping[str, Policy]:
        """The paper's policies, by name."""

    def _fingerprint(self) -> dict[str, str]:
        """What tells a checkpoint that the class has been edited."""
        return {}

    @property
    def _cautions(self) -> list[str]:
        """What a reader of the estimates must know, whatever the draws."""
        return []

    def _doubts(self, params: Params) -> list[str]:
        """Where the posterior mean contradicts the model's own premises, which fails the fit."""
        return []

    @property
    def _n_types(self) -> int:
        return len(self._coords.get("type", [1]))
