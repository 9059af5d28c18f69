"""Each student's prior probability of each type, which may depend on covariates."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import softmax

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.core import mixtures
from bayesedu.core.parameters import Coords, Parameter
from bayesedu.data.formulas import Design
from bayesedu.ops.runtime import runtime


class TypeShares(NamedTuple):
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

    def values(self, params: Params) -> Array:
        """The (types, students) probabilities."""
        slopes = mixtures.all_types(params, "type_coef", (len(self.design.names),))
        return softmax(np.log(mixtures.share_values(params))[:, None] + slopes @ self._centred, 0)

    def add_to(self, params: Tensors, log_likelihood: Tensor) -> Tensor:
        """Add the log probabilities to a (types, students) log-likelihood."""
        if "type_coef" not in params:
            return mixtures.with_shares(params, log_likelihood)
        slopes = mixtures.all_types_tensor(params, "type_coef", (len(self.design.names),))
        odds = params["type_share"][:, None] * pt.exp(slopes @ runtime(self._centred))
        return log_likelihood + pt.log(odds / odds.sum(axis=0))
