"""Each student's prior probability of each type, which may depend on covariates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.data.formulas import Design
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced


@dataclass(frozen=True, eq=False)
class TypeShares:
    """A multinomial logit, whose shares at `centre` are `type_share`.

    Attributes
    ----------
    centre
        The covariates' weighted means in the fitted data.
    """

    n_types: int
    design: Design
    centre: Array

    @property
    def coords(self) -> Coords:
        return {"type_covariate": self.design.names} if self.design.names else {}

    @property
    def parameters(self) -> list[Parameter]:
        shares = mixtures.shares(self.n_types)
        if not self.design.names:
            return shares
        about = "log odds against type 1: effect of one unit"
        spread = 1 / self.design.sd
        return shares + mixtures.effects("type_coef", self.n_types, spread, about, (*self.coords,))

    @property
    def _centred(self) -> Array:
        return (self.design.matrix - self.centre).T

    @cached_property
    def values(self) -> Callable[[Params], Array]:
        """From parameters to the (types, students) probabilities."""
        nothing = np.zeros((self.n_types, len(self.design.matrix)))
        return traced(lambda params: pt.exp(self.add_to(params, runtime(nothing))))

    def add_to(self, params: Tensors, log_likelihood: Tensor) -> Tensor:
        """Add the log probabilities to a (types, students) log-likelihood."""
        if "type_coef" not in params:
            return mixtures.with_shares(params, log_likelihood)
        slopes = mixtures.all_types(params, "type_coef", (len(self.design.names),))
        odds = params["type_share"][:, None] * pt.exp(slopes @ runtime(self._centred))
        return log_likelihood + pt.log(odds / odds.sum(axis=0))
