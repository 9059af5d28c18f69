"""Runs a graph without compiling it, for work that is done too few times to repay compilation."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import reduce
from threading import RLock
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Sigmoid, Softplus
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import AdvancedIncSubtensor
from scipy.special import expit

from bayesedu._types import Array, Tensor
from bayesedu.ops.jit import kernel

# Direct calls for the commonest operations, which `Elemwise.perform` wraps in slow checks or, for
# some, applies one element at a time.
_UFUNCS: dict[tuple[type, int], Callable[..., Any]] = {
    (scalar.Add, 2): np.add,
    (scalar.Sub, 2): np.subtract,
    (scalar.Mul, 2): np.multiply,
    (scalar.TrueDiv, 2): np.divide,
    (scalar.Pow, 2): np.power,
    (scalar.Neg, 1): np.negative,
    (scalar.Exp, 1): np.exp,
    (scalar.Log, 1): np.log,
    (scalar.Sqr, 1): np.square,
    (scalar.Switch, 3): np.where,
    (scalar.Second, 2): lambda a, b: np.broadcast_arrays(a, b)[1].copy(),
    (scalar.Identity, 1): np.asarray,
    (Sigmoid, 1): expit,
    (Softplus, 1): lambda x: np.logaddexp(0.0, x),
}
# These take any number of operands, where `perform` refuses more than 32.
_FOLDS: dict[type, Any] = {scalar.Add: np.add, scalar.Mul: np.multiply}
_LOCK = RLock()


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Array]]:
    """Return a function from `inputs` to `outputs` that evaluates each node in turn.

    Unlike a `pytensor.function`, it rewrites nothing and may be called from several threads.
    """
    nodes = list(toposort(outputs, blockers=inputs))
    used = [*outputs, *(variable for node in nodes for variable in node.inputs)]
    constants = {variable: variable.data for variable in used if isinstance(variable, Constant)}
    # Values are kept in a list, in the order in which they come to be known.
    every = [*inputs, *constants, *(variable for node in nodes for variable in node.outputs)]
    place = {variable: k for k, variable in enumerate(every)}
    steps = [(evaluator(node), [place[x] for x in node.inputs]) for node in nodes]

    def run(*values: Any) -> list[Array]:
        known = [*(value for value, _ in zip(values, inputs, strict=True)), *constants.values()]
        fetch = known.__getitem__
        for evaluate, arguments in steps:
            known += evaluate(*map(fetch, arguments))
        return [known[place[variable]] for variable in outputs]

    return run


def evaluator(node: Apply) -> Callable[..., list[Array]]:
    """A function from one node's inputs to its outputs."""
    op = node.op
    if isinstance(op, OpFromGraph):  # Its own `perform` would start a C compiler.
        return interpret(op.inner_inputs, op.inner_outputs)
    if hasattr(op, "evaluator"):
        return op.evaluator(node)
    if isinstance(op, Elemwise) and node.inputs[-1].dtype == node.outputs[0].dtype == "float64":
        ufunc = _UFUNCS.get((type(op.scalar_op), len(node.inputs)))
        if ufunc:
            return lambda *arguments: [np.asarray(ufunc(*arguments), np.float64)]
    if isinstance(op, Elemwise) and (fold := _FOLDS.get(type(op.scalar_op))):
        dtype = node.outputs[0].dtype
        return lambda first, *rest: [np.asarray(reduce(fold, rest, np.asarray(first, dtype)))]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar.GT):
        return lambda a, b: [np.asarray(a > b)]
    if isinstance(op, DimShuffle) and not op.drop:
        order, new_axes = op.shuffle, tuple(None if k == "x" else slice(None) for k in op.new_order)
        return lambda x: [np.asarray(x).transpose(order)[(*new_axes, ...)]]
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return lambda x: [np.asarray(np.add.reduce(x, op.axis))]
    if _adds_to_a_vector(node):
        return lambda x, y, index: [_add_at(np.array(x), y, index)]
    op.prepare_node(node, None, None, "py")
    alone = _LOCK if _keeps_operands(op) else nullcontext()

    def perform(*arguments: Array) -> list[Array]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        with alone:
            op.perform(node, arguments, cells)
        return [cell[0] for cell in cells]

    return perform


def _keeps_operands(op: Any) -> bool:
    """Whether it stores them while it runs, where another thread would overwrite them."""
    if isinstance(op, Blockwise):
        return not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None))
    return isinstance(op, HasInnerGraph)


def _adds_to_a_vector(node: Apply) -> bool:
    """Whether it is `x[index] += y`, at which `perform` is slow."""
    op, inputs = node.op, node.inputs
    adds = isinstance(op, AdvancedIncSubtensor) and not (
        op.set_instead_of_inc or op.ignore_duplicates
    )
    vectors = all(getattr(x.type, "broadcastable", None) == (False,) for x in inputs)
    return adds and vectors and [x.dtype for x in inputs] == ["float64", "float64", "int64"]


@kernel
def _add_at(x: Array, y: Array, index: Array) -> Array:
    if len(y) != len(index):
        raise ValueError("There must be one value for each index.")
    for k in range(len(index)):
        if not -len(x) <= index[k] < len(x):
            raise IndexError("An index is out of bounds.")
        x[index[k]] += y[k]
    return x
