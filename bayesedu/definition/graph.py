"""Builds a model's PyMC graph: its priors, and one observed distribution over histories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.hooks import Hooks
from bayesedu.definition.parameters import Coords, Parameter, shape_of
from bayesedu.definition.priors import FIXED, Prior
from bayesedu.errors import BayesEduError
from bayesedu.inference.transforms import Bounded, Pooled, Standardise
from bayesedu.ops.precision import double_precision
from bayesedu.ops.runtime import runtime

HISTORY = "history"
"""The name of the observed variable."""


@double_precision()
def build(model: Hooks) -> pm.Model:
    """Return the PyMC model."""
    history = model._history(model.data)
    coords = {"student": model._students, "history_field": history.columns, **model._coords}
    with pm.Model(
        coords={dim: list(labels) for dim, labels in coords.items() if len(labels)}
    ) as graph:
        known: dict[str, Tensor] = {}
        for parameter in model._parameters:
            known[parameter.prior_name] = _prior_variable(parameter, model._coords, known)
            if parameter.link:
                value = parameter.link.apply(known[parameter.prior_name], known)
                dims = parameter.dims or None
                known[parameter.name] = pm.Deterministic(parameter.name, value, dims=dims)
        values = [known[parameter.name] for parameter in model._parameters]
        cores = [",".join(f"d{k}_{axis}" for axis in range(v.ndim)) for k, v in enumerate(values)]
        distribution = HistoryRV(
            model, signature=",".join(f"({core})" for core in cores) + "->(field)"
        )
        _, histories = distribution(
            *values,
            size=len(history),
            rng=pt.random.shared_rng(seed=None),
            return_next_rng=True,
        )
        # NaN marks what was not observed. PyMC would impute it in an array, but not in a constant.
        observed = pt.constant(distribution.observed, name=HISTORY)
        graph.register_rv(histories, HISTORY, observed=observed, dims=("student", "history_field"))
    return graph


@double_precision()
def draw_prior(graph: pm.Model, draws: int, seed: int | None) -> dict[str, Array]:
    """Draw every free and deterministic variable, with shape (draws, ...)."""
    variables = graph.free_RVs + graph.deterministics
    values = pm.draw(variables, draws=max(draws, 2), random_seed=seed, mode="FAST_COMPILE")
    return {v.name: np.asarray(x)[:draws] for v, x in zip(variables, values, strict=True)}


@double_precision()
def prior_sample(prior: Prior, size: int, rng: np.random.Generator) -> Array:
    """Draws from the prior of a single number."""
    return pm.draw(_single(prior, size=size), random_seed=rng, mode="FAST_COMPILE")


@double_precision()
def prior_log_density(prior: Prior, values: Array) -> Array:
    """The log density of the prior of a single number."""
    return pm.logp(_single(prior), values).eval(mode="FAST_COMPILE")


def _single(prior: Prior, **settings: Any) -> Tensor:
    given = {key: value for key, value in prior.arguments.items() if np.isfinite(value).all()}
    return getattr(pm, prior.family).dist(**given, **settings)


def _encode(history: pd.DataFrame) -> Array:
    return history.to_numpy(dtype=np.float64, na_value=np.nan)


class HistoryRV(RandomVariable):
    """The distribution of every student's history, given a model's parameters.

    It is a class of its own, and not a `CustomDist`, so that a pickled graph keeps its density.
    """

    name = HISTORY
    dtype = "float64"
    __props__ = (*RandomVariable.__props__, "model")

    def __init__(self, model: Hooks, **settings: Any) -> None:
        self.model = model
        self.observed = _encode(model._history(model.data))
        super().__init__(**settings)

    def __str__(self) -> str:
        return f"{type(self.model).__name__}_history"

    def by_name(self, values: Sequence[Any]) -> dict[str, Any]:
        """Name the parameters, and drop the axis that broadcasts them over students."""
        return {
            p.name: value[(0,) * (value.ndim - len(p.dims))]
            for p, value in zip(self.model._parameters, values, strict=True)
        }

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int]:
        return (self.observed.shape[1],)

    def rng_fn(self, rng: np.random.Generator, *values_and_size: Any) -> Array:
        params = self.by_name([np.asarray(value) for value in values_and_size[:-1]])
        return _encode(self.model._history(self.model._simulate(params, rng)))


@_logprob.register(HistoryRV)
@double_precision()
def _log_density(
    op: HistoryRV, values: Sequence[Tensor], rng: Any, size: Any, *params: Tensor, **kwargs: Any
) -> Tensor:
    (value,) = values
    # Kernels read tables prepared from the data, so they can speak of no other histories.
    if not isinstance(value, Constant) or not np.array_equal(
        value.data, op.observed, equal_nan=True
    ):
        raise BayesEduError("To evaluate other histories, build a new model from their table.")
    terms = mixtures.sum_out(op.model._log_joint(op.by_name(params)), op.model._n_types)
    if (weights := op.model._likelihood_weights) is None:
        return terms
    # A student of no weight does not count, even if their history is impossible.
    return runtime(weights) * pt.switch(runtime(weights > 0), terms, 0.0)


def _prior_variable(parameter: Parameter, coords: Coords, earlier: Tensors) -> Tensor:
    name, prior, dims = parameter.prior_name, parameter.prior, parameter.prior_dims or None
    shape = shape_of(parameter.prior_dims, coords)
    given = {key: np.broadcast_to(values, shape).copy() for key, values in prior.arguments.items()}
    arguments = {
        "a" if prior.family == "Dirichlet" else key: runtime(values, keep_shape=True)
        for key, values in given.items()
        if np.isfinite(values).any()  # A bound that no element has is left out.
    }
    if prior.family == FIXED:
        return pm.Deterministic(name, arguments["value"], dims=dims)
    if pooling := parameter.pooled_by:
        arguments["sigma"] = arguments["sigma"] * earlier[pooling.sd]
        arguments["default_transform"] = Pooled(runtime(pooling.precision, keep_shape=True))
    elif keys := prior.location_and_scale:
        arguments["default_transform"] = Standardise(*(arguments[key] for key in keys))
    elif prior.family == "TruncatedNormal":
        arguments["default_transform"] = Bounded(**given)
    elif parameter.transform and prior.support == (0, np.inf):
        arguments["default_transform"] = parameter.transform
    return getattr(pm, prior.family)(name, **arguments, dims=dims, shape=shape)
