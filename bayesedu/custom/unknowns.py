"""Turns a user's priors, types and rules into parameters, and their values into `p`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.custom.space import Names, check_names
from bayesedu.definition import graph, mixtures
from bayesedu.definition.parameters import Parameter, shape_of
from bayesedu.definition.priors import Prior, as_prior
from bayesedu.errors import DataError, unknown
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced
from bayesedu.report.names import free, shown, stored

_IN_EVERY_GRAPH = (*SAMPLE_DIMS, "__sample__", "student", graph.HISTORY, "history_field")
_OF_TYPES = "type_share", "type_coef"


class Unknowns:
    """The numbers that a user's functions read.

    Only `p` and a policy's changes go by the user's names. Elsewhere a name that is among ours, or
    among the model's other `dims`, is held as "own:<name>".

    Attributes
    ----------
    parameters, coords
        What is estimated, apart from the types' shares.
    rules
        What is known, and may be changed by a policy.
    """

    def __init__(
        self,
        priors: Mapping[str, Any],
        types: Mapping[str, float],
        rules: Mapping[str, Any],
        about: Mapping[str, str],
        n_types: int,
        dims: Collection[str],
    ) -> None:
        given = {"priors": priors, "types": types, "rules": rules, "about": about}
        for attribute, mapping in given.items():
            check_names(attribute, mapping)
        names = [*priors, *types, *rules]
        for name in names:
            if names.count(name) > 1:
                raise DataError(f"{name!r} is taken: priors, types and rules need distinct names.")
            if name in _OF_TYPES and n_types > 1:
                raise DataError(f"{name!r} is taken: it is a parameter of every model with types.")
        for name in about.keys() - {*priors, *types}:
            raise unknown("parameter in `about`", name, [*priors, *types])
        if n_types > 1 and not types:
            raise DataError(f"n_types is {n_types}, but `types` names nothing that they differ in.")
        self.n_types = n_types
        self.coords: dict[str, Any] = dict(mixtures.coords(n_types))
        taken = {*_IN_EVERY_GRAPH, *_OF_TYPES, *dims, *(d for d, x in self.coords.items() if x)}
        # PyMC calls the sampler's coordinate for x something like "x_log__".
        taken |= {a for a in names for b in names if a.startswith(f"{b}_") and a.endswith("__")}
        self._held = {name: stored(name, taken) for name in names}
        self.rules = {self._held[k]: _finite(f"The rule {k!r}", x) for k, x in rules.items()}
        self._effects = list(types)
        self._terms = {name: dict(given) for name, given in priors.items() if _is_group(given)}
        self._changeable = [*priors, *rules]
        meanings = {name: about.get(name, name.replace("_", " ")) for name in names}
        self.parameters = [self._declare(name, priors[name], meanings[name]) for name in priors]
        for name, spread in types.items():
            self.parameters += self._declare_effect(name, spread, meanings[name])

    def _declare(self, name: str, given: Any, about: str) -> Parameter:
        labels: dict[str, Any]
        if name in self._terms:
            prior, labels = _stack(name, given), {"term": list(given)}
        else:
            prior = as_prior(name, given)
            shape = np.broadcast_shapes(*(values.shape for values in prior.arguments.values()))
            labels = {f"index{axis or ''}": range(length) for axis, length in enumerate(shape)}
        dims = {stored(free(f"{name}_{end}", self._held)): x for end, x in labels.items()}
        self.coords |= dims
        return Parameter(self._held[name], prior, about, tuple(dims))

    def _declare_effect(self, name: str, spread: Any, about: str) -> list[Parameter]:
        if not isinstance(spread, Real) or not 0 < float(spread) < np.inf:
            raise DataError(f"types[{name!r}] must be a positive number: a typical difference.")
        declare: Any = mixtures.ordered_effects if name == self._effects[0] else mixtures.effects
        meaning = f"{about}: difference from type 1"
        effects = declare(self._held[name], self.n_types, float(spread), meaning)
        if effects and (link := effects[0].link):
            suffix = free(f"{name}_{link.suffix}", self._held).removeprefix(f"{name}_")
            return [replace(effects[0], link=link._replace(suffix=suffix))]
        return effects

    def by_held_name(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """A user's values or priors, under the names that their parameters are held by."""
        held = {shown(name): name for p in self.parameters for name in (p.name, p.prior_name)}
        return {held.get(name, name): value for name, value in given.items()}

    def symbols(self) -> dict[str, Tensor]:
        """A symbolic input for each parameter and rule."""
        shapes = {p.name: shape_of(p.dims, self.coords) for p in self.parameters}
        shapes |= {name: value.shape for name, value in self.rules.items()}
        return {name: pt.tensor(name, dtype="float64", shape=n) for name, n in shapes.items()}

    def tensors(self, params: Tensors, lanes: int) -> Names:
        """What a user's functions get as `p`. A rule that is not in `params` is as it stands."""
        rules = {name: runtime(value, keep_shape=True) for name, value in self.rules.items()}
        return self._view({**rules, **params}, self._by_type(params), lanes)

    def arrays(self, params: Params, lanes: int) -> Names:
        """The same as `tensors`, for values."""
        return self._view({**self.rules, **params}, self._by_type_values(params), lanes)

    def _by_type(self, params: Tensors) -> dict[str, Tensor]:
        return {name: mixtures.all_types(params, self._held[name]) for name in self._effects}

    @cached_property
    def _by_type_values(self) -> Callable[[Params], dict[str, Array]]:
        return traced(self._by_type)

    def _view(self, values: Mapping[str, Any], effects: Mapping[str, Any], lanes: int) -> Names:
        seen = {name: values[self._held[name]] for name in self._changeable}
        for name, terms in self._terms.items():
            by_term = {term: seen[name][k] for k, term in enumerate(terms)}
            seen[name] = Names(f"term of {name!r}", by_term)
        if lanes > self.n_types:
            of_lane = np.arange(lanes) * self.n_types // lanes
            effects = {name: x[of_lane] for name, x in effects.items()}
        return Names("parameter", seen | {name: x[:, None, None] for name, x in effects.items()})

    def changed(self, params: Params, changes: Any) -> dict[str, Array]:
        """The parameters and rules, after the changes that a policy's `apply` returned."""
        if not isinstance(changes, Mapping):
            raise DataError("A policy's `apply` must return a mapping from name to new value.")
        values = {**self.rules, **params}
        for name, new in changes.items():
            if name not in self._changeable:
                raise unknown("parameter or rule in a policy", name, self._changeable)
            held = self._held[name]
            if name in self._terms and isinstance(new, Mapping):
                old = dict(zip(self._terms[name], values[held], strict=True))
                for term in new.keys() - old.keys():
                    raise unknown(f"term of {name!r}", term, old)
                new = list((old | dict(new)).values())
            new, shape = _finite(f"A policy's {name!r}", new), values[held].shape
            if new.shape not in ((), shape):
                raise DataError(f"A policy's {name!r} has shape {new.shape}, not {shape}.")
            values[held] = np.array(np.broadcast_to(new, shape), order="C")
        return values


def merge_terms(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Complete each prior that is given for only some terms of a group."""
    check_names("priors", given)
    merged = dict(given)
    for name, terms in given.items():
        if _is_group(terms) and _is_group(defaults.get(name)):
            for term in terms.keys() - defaults[name].keys():
                raise unknown(f"term of {name!r}", term, defaults[name])
            merged[name] = _stack(name, {**defaults[name], **terms})
    return merged


def _is_group(given: object) -> bool:
    # A prior's JSON form names its family under "dist", which may also be the name of a term.
    return isinstance(given, Mapping) and not isinstance(given.get("dist"), str)


def _stack(name: str, terms: Mapping[str, Any]) -> Prior:
    """One vector prior for a group of terms, which compiles as fast as a single number."""
    priors = [as_prior(f"{name}.{term}", given) for term, given in terms.items()]
    families = {prior.family for prior in priors}
    if len(families) != 1 or any(x.ndim for prior in priors for x in prior.arguments.values()):
        raise DataError(f"The terms of {name!r} must have scalar priors, all of one family.")
    keys = priors[0].arguments
    return Prior(
        families.pop(), {key: np.array([p.arguments[key] for p in priors]) for key in keys}
    )


def _finite(what: str, given: Any) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise DataError(f"{what} must be finite numbers, not {given!r}.")
    return values.astype(np.float64)
