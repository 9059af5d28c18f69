"""Linear indices in covariates, with priors that suit whatever units the covariates come in."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.data.formulas import Design
from bayesedu.definition.parameters import Coords, Link, Parameter
from bayesedu.definition.priors import Prior, normal
from bayesedu.ops.runtime import runtime


def uncentred(means: Mapping[str, Any], at_mean: Tensor, earlier: Tensors) -> Tensor:
    """An intercept, from an index at the `means` of what the named parameters multiply."""
    for name, mean in means.items():
        term = earlier[name] * runtime(mean, keep_shape=True)
        at_mean = at_mean - (term.sum(axis=-1) if np.ndim(mean) else term)
    return at_mean


def centring(means: Mapping[str, Any], dims: tuple[str, ...]) -> Link:
    """Put an intercept's prior at those means, where the data say most of it."""
    return Link("at_mean", dims, partial(uncentred, means), optional=True)


class LinearIndex(NamedTuple):
    """`<name>_intercept + covariates @ <name>_coef`, for each row of a design.

    With `dims`, such as ("subject",), both parameters have those leading dims, and so has the
    index. Without covariates there is no `<name>_coef`.
    """

    name: str
    design: Design
    dims: tuple[str, ...] = ()

    @property
    def intercept(self) -> str:
        return f"{self.name}_intercept"

    @property
    def coef(self) -> str:
        return f"{self.name}_coef"

    @property
    def coords(self) -> Coords:
        """The coordinate that the model must declare."""
        return {f"{self.name}_covariate": self.design.names} if self.design.names else {}

    def parameters(self, about: str, at_mean: Prior, per_sd: ArrayLike) -> list[Parameter]:
        """Declare the parameters.

        Parameters
        ----------
        about
            What the index measures, with its unit.
        at_mean
            The prior of the index at the covariates' means. The intercept is reported at zero.
        per_sd
            The prior sd of the effect of one standard deviation of a covariate.
        """
        if not self.design.names:
            return [Parameter(self.intercept, at_mean, about, self.dims)]
        scale = np.asarray(per_sd)[..., None] / self.design.sd
        centred = centring({self.coef: self.design.mean}, self.dims)
        return [
            Parameter(
                self.coef,
                normal(0, scale),
                f"{about}: effect of one unit",
                (*self.dims, *self.coords),
            ),
            Parameter(
                self.intercept, at_mean, f"{about}: at covariates of zero", self.dims, centred
            ),
        ]

    def tensor(self, params: Tensors, rows: Array | None = None) -> Tensor:
        """The index, of shape (*dims, rows), at the design's covariates or at `rows`."""
        matrix = self.design.matrix if rows is None else rows
        if not self.design.names:
            return params[self.intercept][..., None] + runtime(np.zeros(len(matrix)))
        return params[self.intercept][..., None] + params[self.coef] @ runtime(matrix.T)
