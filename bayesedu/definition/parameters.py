"""How a model declares its parameters, and how users' priors and values are checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition.priors import FIXED, Prior, as_prior
from bayesedu.errors import DataError, unknown

type Coords = Mapping[str, Any]
"""The labels along each dim."""


class Link(NamedTuple):
    """Puts a parameter's prior on another variable, from which the parameter follows.

    Attributes
    ----------
    suffix
        The variable is named "<parameter>_<suffix>".
    dims
        The variable's dims.
    apply
        From the variable, and the parameters and variables declared so far, to the parameter.
    optional
        Whether a user may give a prior for the parameter itself, which then replaces the link.
    """

    suffix: str
    dims: tuple[str, ...]
    apply: Callable[[Tensor, Tensors], Tensor]
    optional: bool = False


class Pooling(NamedTuple):
    """Makes a normal prior hierarchical.

    Attributes
    ----------
    sd
        An earlier parameter, which multiplies the prior's sd.
    precision
        Roughly how much the data say of each element. It only guides the sampler.
    """

    sd: str
    precision: Array


@dataclass(frozen=True)
class Parameter:
    """One block of parameters, in the user's units.

    Attributes
    ----------
    prior
        The default prior. A user's prior may not reach outside its support.
    about
        A phrase that says what it is, with its unit.
    transform
        The sampler's coordinate for a positive variable, in place of its logarithm.
    """

    name: str
    prior: Prior
    about: str
    dims: tuple[str, ...] = ()
    link: Link | None = None
    transform: Any = None
    pooling: Pooling | None = None

    @property
    def pooled_by(self) -> Pooling | None:
        """`pooling`, unless a user's prior is no longer normal."""
        return self.pooling if self.prior.family == "Normal" else None

    @property
    def prior_text(self) -> str:
        pooling = self.pooled_by
        return f"{self.prior}, its sd times {pooling.sd}" if pooling else str(self.prior)

    @property
    def prior_name(self) -> str:
        """The name of the variable that carries the prior."""
        return f"{self.name}_{self.link.suffix}" if self.link else self.name

    @property
    def prior_dims(self) -> tuple[str, ...]:
        return self.link.dims if self.link else self.dims


def shape_of(dims: Sequence[str], coords: Coords) -> tuple[int, ...]:
    """The shape of an array with these dims."""
    return tuple(len(coords[dim]) for dim in dims)


def with_priors(
    defaults: Sequence[Parameter], coords: Coords, given: Mapping[str, object]
) -> list[Parameter]:
    """Check a user's priors, and put them in place of the defaults.

    A prior applies to exactly the quantity that it names: a parameter, or its link's variable.
    """
    chosen = {p.name: p for p in defaults}
    by_name = chosen | {p.prior_name: p for p in defaults}
    for name, value in given.items():
        if name not in by_name:
            raise unknown("parameter in `priors`", name, by_name)
        parameter = by_name[name]
        if parameter.link and name == parameter.name:
            if not parameter.link.optional or parameter.prior_name in given:
                raise DataError(f"{name!r} follows from {parameter.prior_name!r}: give that one.")
            parameter = replace(parameter, link=None)
        prior = as_prior(name, value)
        _check_prior(parameter, prior, shape_of(parameter.prior_dims, coords))
        chosen[parameter.name] = replace(parameter, prior=prior)
    return list(chosen.values())


def _check_prior(parameter: Parameter, chosen: Prior, shape: tuple[int, ...]) -> None:
    start = f"Cannot use the prior {chosen} for {parameter.prior_name!r}:"
    low, high = parameter.prior.support
    if chosen.support[0] < low or chosen.support[1] > high:
        raise DataError(f"{start} it must stay between {low:g} and {high:g}.")
    for values in chosen.arguments.values():
        if values.shape != shape[len(shape) - values.ndim :]:
            raise DataError(f"{start} it must have the shape {shape} of {parameter.prior_dims}.")
    shares = parameter.prior.family == "Dirichlet"
    if chosen.family != FIXED and shares != (chosen.family == "Dirichlet"):
        raise DataError(f"{start} a Dirichlet prior is for shares, and shares need one.")
    if shares and chosen.family == FIXED:
        _check_shares(parameter.name, np.broadcast_to(chosen.arguments["value"], shape))


def read_values(
    defaults: Sequence[Parameter], parameters: Sequence[Parameter], coords: Coords, given: Any
) -> Params:
    """Check a user's parameter values, and return them as arrays of the declared shapes.

    A value may be a number, an array in the order of the coordinates, or labelled: a mapping,
    Series or DataArray. A fixed parameter may be left out.
    """
    if isinstance(given, xr.DataTree):
        given = given.to_dataset()
    if not isinstance(given, Mapping):
        raise DataError("Parameters must be a mapping from name to value, like `published()`.")
    known = {name for p in defaults for name in (p.name, p.prior_name)}
    for name in given:
        if name not in known:
            raise unknown("parameter", name, [p.name for p in parameters])
    fixed = {
        p.name: p.prior.arguments["value"]
        for p in parameters
        if p.prior.family == FIXED and not p.link
    }
    given = fixed | dict(given)
    if absent := [p.name for p in parameters if p.name not in given]:
        raise DataError(f"The parameters lack {', '.join(absent)}.")
    return {p.name: _read_value(p, coords, given[p.name]) for p in defaults}


def _read_value(parameter: Parameter, coords: Coords, given: Any) -> Array:
    name, dims, shape = parameter.name, parameter.dims, shape_of(parameter.dims, coords)
    try:
        if isinstance(given, xr.DataArray):
            given = given.sel({d: list(coords[d]) for d in dims if d in given.coords}).transpose(
                *dims
            )
        elif isinstance(given, Mapping | pd.Series) and len(dims) == 1:
            if set(given.keys()) != set(coords[dims[0]]):
                raise KeyError
            given = [given[label] for label in coords[dims[0]]]
        values = np.array(np.broadcast_to(np.asarray(given, dtype=np.float64), shape), order="C")
    except (KeyError, TypeError, ValueError):
        wanted = " and ".join(f"{dim} ({', '.join(map(str, coords[dim]))})" for dim in dims)
        wanted = f"one number for each {wanted}" if dims else "a single number"
        raise DataError(f"Parameter {name!r} must be {wanted}.") from None
    # A link may carry a parameter outside the support of its prior.
    shares = parameter.prior.family == "Dirichlet"
    low, high = (-np.inf, np.inf) if parameter.link and not shares else parameter.prior.support
    if not (np.isfinite(values) & (values >= low) & (values <= high)).all():
        raise DataError(f"Parameter {name!r} must be finite and between {low:g} and {high:g}.")
    if shares:
        _check_shares(name, values)
    return values


def _check_shares(name: str, values: Array) -> None:
    if not np.allclose(values.sum(axis=-1), 1, atol=1e-6):
        raise DataError(f"The shares in {name!r} must sum to one.")
