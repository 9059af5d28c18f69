"""Unobserved types. They are summed out of the likelihood, and ordered by construction."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pydantic import Field
from pytensor.gradient import disconnected_grad

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition.parameters import Coords, Link, Parameter
from bayesedu.definition.priors import normal, prior

MAX_TYPES = 12
_UNSORTED = "unsorted_type"

TypeCount = Annotated[int, Field(ge=1, le=MAX_TYPES)]
"""The annotation of a model's `n_types` option."""


def coords(n_types: int) -> Coords:
    """Types are numbered from 1, and the first is the reference."""
    numbers = range(1, n_types + 1)
    return {"type": numbers, "later_type": numbers[1:], _UNSORTED: numbers}


def shares(n_types: int) -> list[Parameter]:
    """Declare `type_share`. Like the declarations below, it is empty for a single type."""
    # Above one, the prior keeps a type from vanishing, which would leave its effects adrift.
    spread = prior("Dirichlet", alpha=np.full(n_types, 4.0))
    return [Parameter("type_share", spread, "share of each type", ("type",))] * (n_types > 1)


def ordered_effects(name: str, n_types: int, typical_gap: float, about: str) -> list[Parameter]:
    """Declare the effect that labels the types: zero for the first, and rising by positive gaps.

    Its values have the dim `later_type`, and `all_types` puts the zero in front.
    """
    gaps = prior("Gamma", alpha=3.0, beta=3.0 / typical_gap)
    link = Link("gap", ("later_type",), _accumulate)
    return [Parameter(name, gaps, about, ("later_type",), link)] * (n_types > 1)


def effects(
    name: str, n_types: int, sd: ArrayLike, about: str, dims: tuple[str, ...] = ()
) -> list[Parameter]:
    """Declare an unordered difference from the first type, with dims (`later_type`, *dims)."""
    return [Parameter(name, normal(0, sd), about, ("later_type", *dims))] * (n_types > 1)


@dataclass(frozen=True)
class SortedTypes:
    """Declares types that are sampled in any order, and then numbered by the effect named `by`.

    Use it where types differ in many ways and may tie in that one. Positive gaps would then split
    the posterior into a mode for each way to break the tie, and here a chain passes through it.
    Declare `by` first, and sample each intercept at the mean type, which no order changes.
    """

    n_types: int
    by: str

    def shares(self) -> list[Parameter]:
        """Declare `type_share`."""
        link = Link("unsorted", (_UNSORTED,), self._sort)
        return [replace(share, link=link) for share in shares(self.n_types)]

    def effects(
        self, name: str, sd: ArrayLike, about: str, dims: tuple[str, ...] = ()
    ) -> list[Parameter]:
        """Declare a difference from the first type. Any two types' difference has this `sd`."""

        def differences(unsorted: Tensor, earlier: Tensors) -> Tensor:
            levels = self._sort(unsorted, earlier)
            return levels[1:] - levels[0]

        link = Link("unsorted", (_UNSORTED, *dims), differences)
        declared = effects(name, self.n_types, np.divide(sd, np.sqrt(2)), about, dims)
        return [replace(effect, link=link) for effect in declared]

    def _sort(self, unsorted: Tensor, earlier: Tensors) -> Tensor:
        key, places = earlier[f"{self.by}_unsorted"], np.arange(self.n_types)
        tied_before = pt.eq(key, key[:, None]) & (places < places[:, None])
        rank = ((key < key[:, None]) | tied_before).sum(axis=1)
        return pt.eq(places[:, None], rank).astype("float64") @ unsorted


def _accumulate(gaps: Tensor, earlier: Tensors) -> Tensor:
    return pt.cumsum(gaps)


def all_types(params: Tensors, name: str, shape: tuple[int, ...] = ()) -> Tensor:
    """An effect as a (types, *shape) tensor whose first row is zero."""
    first = pt.zeros((1, *shape), dtype="float64")
    return pt.concatenate([first, params[name]]) if name in params else first


def share_values(params: Params) -> Array:
    """Each type's share."""
    return params.get("type_share", np.ones(1))


def with_shares(params: Tensors, log_likelihood: Tensor) -> Tensor:
    """Add each type's log share to a (types, students) log-likelihood."""
    if "type_share" not in params:
        return log_likelihood
    return log_likelihood + pt.log(params["type_share"])[:, None]


def sum_out(log_joint: Tensor, n_types: int) -> Tensor:
    """Each student's log-likelihood, from the (types, students) log joint density."""
    if n_types == 1:
        return log_joint[0]
    # The floor keeps a student who is impossible under every type from giving NaN.
    largest = disconnected_grad(pt.maximum(log_joint.max(axis=0), -1e300))
    return largest + pt.log(pt.exp(log_joint - largest).sum(axis=0))
