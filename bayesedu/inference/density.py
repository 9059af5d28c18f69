"""A PyMC model's log density as a function of one flat, unconstrained vector."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from threading import RLock
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.fg import FrozenFunctionGraph, FunctionGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out

from bayesedu._types import Array, Tensor
from bayesedu.ops.interpret import interpret
from bayesedu.ops.precision import double_precision
from bayesedu.ops.runtime import lift
from bayesedu.ops.tape import record

type LogDensity = Callable[[Array], tuple[float, Array]]
"""The log density and its gradient at a point; minus infinity where either is not finite."""
type _Shapes = tuple[tuple[int, ...], ...]

_POINTS_AT_ONCE = 500
# PyTensor's settings are global, so the threads of a Dask worker take turns to build graphs.
_BUILDING = RLock()


class Density:
    """The unconstrained space of a model, and functions on it.

    Attributes
    ----------
    start
        The point at the centre of the priors.
    """

    @double_precision()
    def __init__(self, model: pm.Model) -> None:
        self.model = model
        with _BUILDING, pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = make_initial_point_fn(model=model, return_transformed=True)(0)
        for variable, transform in model.rvs_to_transforms.items():
            if getattr(transform, "centred", False):  # It knows the prior's centre better.
                name = model.rvs_to_values[variable].name
                point[name] = np.zeros_like(point[name])
        self._shapes = tuple(point[variable.name].shape for variable in model.value_vars)
        self.start = np.concatenate([point[v.name].ravel() for v in model.value_vars])

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.model,)

    @cached_property
    def evaluate(self) -> LogDensity:
        """The log density and its gradient. Threads may call it at the same time."""
        run = self._record(gradient=True)

        def guarded(point: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                value, gradient = run(point)
            if math.isfinite(value) and np.isfinite(gradient).all():
                return float(value), gradient
            return -math.inf, np.zeros_like(point)

        return guarded

    @cached_property
    def value_only(self) -> Callable[[Array], float]:
        """The log density alone."""
        run = self._record(gradient=False)

        def guarded(point: Array) -> float:
            with np.errstate(all="ignore"):
                value = float(run(point)[0])
            return value if math.isfinite(value) else -math.inf

        return guarded

    @double_precision()
    def constrain(self, points: Array) -> dict[str, Array]:
        """Map (..., size) points to each free and deterministic variable's (..., *shape) values."""
        variables = self.model.free_RVs + self.model.deterministics
        values = self._at_each(self.model.replace_rvs_by_values(variables), points)
        return {variable.name: value for variable, value in zip(variables, values, strict=True)}

    @double_precision()
    def log_prior(self, points: Array) -> tuple[dict[str, Array], Array]:
        """Each free variable's log prior at (..., size) points, and their log Jacobian."""
        model = self.model
        terms = [term.sum() for term in model.logp(model.free_RVs, jacobian=False, sum=False)]
        *values, whole = self._at_each(_unchecked([*terms, model.varlogp]), points)
        names = [variable.name for variable in model.free_RVs]
        return dict(zip(names, values, strict=True)), whole - sum(values)

    def _at_each(self, outputs: Sequence[Tensor], points: Array) -> list[Array]:
        flat, outputs = _flatten(self.model.value_vars, self._shapes, outputs)
        batch = pt.tensor("points", dtype="float64", shape=(None, self.start.size))
        run = interpret([batch], vectorize_graph(outputs, {flat: batch}))
        rows = points.reshape(-1, self.start.size)
        blocks = []
        for block in np.split(rows, range(_POINTS_AT_ONCE, len(rows), _POINTS_AT_ONCE)):
            with np.errstate(all="ignore"):
                values = zip(run(block), outputs, strict=True)
            # A fixed parameter does not depend on the point, and so has no axis for it.
            blocks.append(
                [np.broadcast_to(x, (len(block), *x.shape[x.ndim - y.ndim :])) for x, y in values]
            )
        columns = map(np.concatenate, zip(*blocks, strict=True))
        return [column.reshape(points.shape[:-1] + column.shape[1:]) for column in columns]

    @cached_property
    def _layout(self) -> tuple["_Layout", list[Array]]:
        outputs, inputs, data = lift(_unchecked([self.model.logp()]))
        graph = FrozenFunctionGraph.from_io([*self.model.value_vars, *inputs], outputs)
        return _Layout(graph, self._shapes), data

    @double_precision()
    def _record(self, *, gradient: bool) -> Callable[..., list[Array]]:
        with _BUILDING:
            layout, values = self._layout
            flat, data, outputs = _with_gradient(layout)
            fixed = dict(zip(data, values, strict=True))
            return record({flat: self.start}, outputs[: 1 + gradient], fixed)


class _Layout(NamedTuple):
    """A log density without its data. Its inputs are variables of these shapes, and then data."""

    graph: FrozenFunctionGraph
    shapes: _Shapes


@lru_cache(maxsize=4)
def _with_gradient(layout: _Layout) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """The point, the data, and the log density and its gradient. A refit finds them ready."""
    inputs = [variable.type() for variable in layout.graph.inputs]
    variables, data = inputs[: len(layout.shapes)], inputs[len(layout.shapes) :]
    log_density = rewrite_pregrad(layout.graph.bind(inputs)[0])
    # Differentiating before flattening gives one concatenation, not one update per variable.
    gradient = pt.concatenate([one.ravel() for one in pt.grad(log_density, variables)])
    flat, outputs = _flatten(variables, layout.shapes, [log_density, gradient])
    return flat, data, outputs


def _unchecked(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The transforms keep every value in its support, so PyMC's checks would only cost time."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(local_remove_check_parameter).rewrite(graph)
    return graph.outputs


def _flatten(
    variables: Sequence[Tensor], shapes: _Shapes, outputs: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    flat = pt.tensor("point", dtype="float64", shape=(sum(map(math.prod, shapes)),))
    pieces, first = {}, 0
    for variable, shape in zip(variables, shapes, strict=True):
        last = first + math.prod(shape)
        pieces[variable] = flat[first:last].reshape(shape) if shape else flat[first]
        first = last
    return flat, clone_replace(list(outputs), pieces)
