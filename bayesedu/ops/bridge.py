"""Turns a pair of Numba kernels, a solver and its adjoint, into a differentiable PyTensor Op.

Both kernels take two named tuples, whose classes are defined at module level: `params`, the floats
that gradients reach, and `data`, everything else. A field is a C-contiguous array, a scalar, or
is annotated as another named tuple, whose fields then count in its place::

    forward(params, data) -> results
    adjoint(params, data, results, cotangents) -> one gradient for each field of params

`results` is a tuple of float arrays: first the outputs, then whatever the adjoint wants kept.
`cotangents` has one array for each output. Kernels return new C-contiguous arrays (a float for the
gradient of a scalar), and write to none of their arguments.
"""

import pkgutil
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor.shape import Shape_i

from bayesedu._types import Array, Tensor
from bayesedu.ops.jit import entry_point
from bayesedu.ops.linking import Group, link
from bayesedu.ops.runtime import runtime
from bayesedu.ops.tuples import count, leaves

_resolve = cache(pkgutil.resolve_name)

type Shapes = Callable[[Any, Any], Sequence[Sequence[Any]]]


class Solver(NamedTuple):
    """A differentiable function made of two kernels.

    Attributes
    ----------
    forward, adjoint
        Module-level functions decorated with `kernel`.
    shapes
        A module-level function of symbolic `params` and `data` that gives each output's shape.
    kept
        The number of dimensions of each array that `forward` returns after its outputs.
    """

    forward: Any
    adjoint: Any
    shapes: Shapes
    kept: tuple[int, ...] = ()

    def __call__(self, params: Any, data: Any) -> list[Tensor]:
        """Return the symbolic outputs. Fields that are not yet tensors enter as `runtime` data."""
        results = self.with_kept(params, data)
        return results[: len(results) - len(self.kept)]

    def with_kept(self, params: Any, data: Any) -> list[Tensor]:
        """The outputs, and then what is kept for the adjoint. No gradient passes through that."""
        # Ops name their kernels and do not hold them, so a pickle carries no compiled code.
        parts = self.forward, self.adjoint, self.shapes, type(params), type(data)
        op = SolverOp(_Names(*(f"{p.__module__}:{p.__qualname__}" for p in parts)), self.kept)
        inputs = [_tensor(field).astype("float64") for field in leaves(params)]
        return op(*inputs, *map(_tensor, leaves(data)), return_list=True)


class _Names(NamedTuple):
    forward: str
    adjoint: str
    shapes: str
    params: str
    data: str


def _tensor(field: Any) -> Tensor:
    return field if isinstance(field, Variable) else runtime(field)


def _field(value: Any, dtype: Any) -> Any:
    """A number, or an array that is contiguous and writable: Numba compiles anew for any other."""
    array = np.asarray(value, dtype)
    if not array.ndim:
        return array[()]
    return array if array.flags.carray else array.copy()


class _KernelOp(Op):
    """What the two directions share: inputs are regrouped into the kernel's arguments."""

    __props__ = ("names", "kept")

    def __init__(self, names: _Names, kept: tuple[int, ...]) -> None:
        self.names = names
        self.kept = kept

    @property
    def kernel_name(self) -> str:
        raise NotImplementedError

    def groups(self, n_inputs: int) -> list[Group]:
        """The type and length of each of the kernel's arguments."""
        classes = map(_resolve, (self.names.params, self.names.data))
        return [Group(cls, count(cls)) for cls in classes]

    def arguments(self, inputs: Sequence[Any]) -> list[Any]:
        fields = iter(inputs)
        return [group.build(fields) for group in self.groups(len(inputs))]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        for output, result in zip(outputs, self.evaluator(node)(*inputs), strict=True):
            output[0] = result

    def evaluator(self, node: Apply) -> Callable[..., list[Array]]:
        """A function from the inputs to the outputs, which looks for its kernel only once."""
        kernel, groups, entry = _resolve(self.kernel_name), self.groups(len(node.inputs)), None
        dtypes = [np.dtype(variable.dtype) for variable in node.inputs]

        def evaluate(*inputs: Array) -> list[Array]:
            nonlocal entry
            fields = map(_field, inputs, dtypes)
            arguments = [group.build(fields) for group in groups]
            entry = entry or entry_point(kernel, arguments)
            return list(map(np.asarray, entry(*arguments)))

        return evaluate

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def __str__(self) -> str:
        return self.kernel_name.removeprefix("bayesedu.")


class SolverOp(_KernelOp):
    """The forward kernel."""

    @property
    def kernel_name(self) -> str:
        return self.names.forward

    def _output_shapes(self, inputs: Sequence[Tensor]) -> Sequence[Sequence[Any]]:
        return _resolve(self.names.shapes)(*self.arguments(inputs))

    def make_node(self, *inputs: Tensor) -> Apply:
        ranks = [*map(len, self._output_shapes(inputs)), *self.kept]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(None,) * n) for n in ranks])

    def infer_shape(self, node: Apply, input_shapes: Any) -> list[tuple[Tensor, ...]]:
        shapes = [
            tuple(pt.as_tensor(length, dtype="int64") for length in shape)
            for shape in self._output_shapes(node.inputs)
        ]
        kept = node.outputs[len(shapes) :]
        return shapes + [tuple(Shape_i(axis)(x) for axis in range(x.ndim)) for x in kept]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        params, data = self.groups(len(node.inputs))
        width = len(node.outputs)
        return [[True] * width] * params.length + [[False] * width] * data.length

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        n_outputs = len(outputs) - len(self.kept)
        filled = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:n_outputs], cotangents, strict=False)
        ]
        gradients = AdjointOp(self.names, self.kept)(*inputs, *outputs, *filled, return_list=True)
        return gradients + [disconnected_type() for _ in inputs[len(gradients) :]]


class AdjointOp(_KernelOp):
    """The adjoint kernel."""

    @property
    def kernel_name(self) -> str:
        return self.names.adjoint

    def groups(self, n_inputs: int) -> list[Group]:
        params, data = super().groups(n_inputs)
        n_outputs = (n_inputs - params.length - data.length - len(self.kept)) // 2
        return [params, data, Group(tuple, n_outputs + len(self.kept)), Group(tuple, n_outputs)]

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [field.type() for field in leaves(self.arguments(inputs)[0])])

    def infer_shape(self, node: Apply, input_shapes: Sequence[Any]) -> Sequence[Any]:
        return input_shapes[: len(node.outputs)]


@register_funcify_default_op_cache_key(_KernelOp)
def _kernel_op_in_numba(op: _KernelOp, node: Apply, **kwargs: Any) -> tuple[Any, int]:
    return link(op.kernel_name, op.groups(len(node.inputs)), node)
