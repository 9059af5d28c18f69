"""Turns a graph's small nodes into instructions for `machine`.

An array is known by the cells that hold its elements. A node that only moves numbers about, such as
a reshape, is applied to those cells' addresses, and costs nothing when the program runs.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Sigmoid, Softplus
from pytensor.tensor import basic, subtensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from bayesedu._types import Array
from bayesedu.ops.interpret import evaluator
from bayesedu.ops.machine import Code

_CODES: dict[type, Code] = {
    scalar.Add: Code.ADD,
    scalar.Sub: Code.SUBTRACT,
    scalar.Mul: Code.MULTIPLY,
    scalar.TrueDiv: Code.DIVIDE,
    scalar.Neg: Code.NEGATE,
    scalar.Sqr: Code.SQUARE,
    scalar.Pow: Code.POWER,
    scalar.Sqrt: Code.SQRT,
    scalar.Exp: Code.EXP,
    scalar.Log: Code.LOG,
    scalar.Log1p: Code.LOG1P,
    Sigmoid: Code.SIGMOID,
    Softplus: Code.SOFTPLUS,
    scalar.Abs: Code.ABS,
    scalar.Maximum: Code.MAXIMUM,
    scalar.Minimum: Code.MINIMUM,
    scalar.Switch: Code.SWITCH,
}
_TESTS: dict[type, Code] = {
    scalar.LT: Code.LESS,
    scalar.LE: Code.AT_MOST,
    scalar.GT: Code.MORE,
    scalar.GE: Code.AT_LEAST,
    scalar.EQ: Code.EQUAL,
    scalar.AND: Code.MULTIPLY,
    scalar.OR: Code.MAXIMUM,
}
_FOLDED = Code.ADD, Code.MULTIPLY, Code.MAXIMUM, Code.MINIMUM
_UPDATES = subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor
_MOVES_FIRST = (
    DimShuffle,
    Reshape,
    SpecifyShape,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    basic.Alloc,
    basic.Split,
    basic.ExtractDiag,
)


class Program:
    """The instructions not yet taken, and what the cells hold at the start."""

    def __init__(self) -> None:
        self._start: list[Array] = []
        self._rows: list[Array] = []
        self._size = 0

    def allocate(self, values: Array) -> Array:
        """New cells that begin with these values."""
        values = np.asarray(values, np.float64)
        self._start.append(values.ravel())
        self._size += values.size
        return np.arange(self._size - values.size, self._size).reshape(values.shape)

    def compute(self, code: Code, *operands: Array, into: Array | None = None) -> Array:
        """Apply `code` element by element, in order. The result is in new cells by default."""
        if into is None:
            into = self.allocate(np.zeros(np.broadcast_shapes(*map(np.shape, operands))))
        rows = np.zeros((*into.shape, 5), np.uint32)
        for k, column in enumerate([np.array(code), into, *operands]):
            rows[..., k] = column
        self._rows.append(rows.reshape(-1, 5))
        return into

    def take(self) -> Array:
        """The instructions since the last call."""
        rows, self._rows = self._rows, []
        return np.concatenate([np.empty((0, 5), np.uint32), *rows])

    def start(self) -> Array:
        """The cells before any instruction."""
        return np.concatenate([np.empty(0), *self._start])


type Rule = Callable[[Program, Apply, Sequence[Any]], Sequence[Array]]
"""From a node's inputs, as addresses or as values, to the addresses of its outputs."""


def rule_for(node: Apply) -> tuple[Rule, range] | None:
    """How to lower a node, and which inputs the rule takes as addresses. The rest must be fixed."""
    op, every = node.op, range(len(node.inputs))
    if any(getattr(x, "dtype", "") not in ("float64", "int64", "bool") for x in node.outputs):
        return None
    if isinstance(op, _MOVES_FIRST):
        return _move, range(1)
    if isinstance(op, basic.Join | basic.MakeVector):
        return _join, every
    if isinstance(op, _UPDATES) and not getattr(op, "ignore_duplicates", False):
        return _update, range(2)
    if isinstance(op, Elemwise) and _copies(node):
        return lambda program, node, xs: [np.broadcast_arrays(*xs)[-1]], every
    if isinstance(op, Elemwise | CAReduce) and (code := _code(node)):
        if isinstance(op, Elemwise):
            return _elementwise, every
        return (_reduce, every) if code in _FOLDED else None
    return None


def _code(node: Apply) -> Code | None:
    codes = _TESTS if node.outputs[0].dtype == "bool" else _CODES
    return codes.get(type(node.op.scalar_op))


def _copies(node: Apply) -> bool:
    op = node.op.scalar_op
    widens = isinstance(op, scalar.Cast) and node.outputs[0].dtype == "float64"
    return widens or isinstance(op, scalar.Second | scalar.Identity)


def _move(program: Program, node: Apply, inputs: Sequence[Any]) -> Sequence[Array]:
    return [np.asarray(x).astype(np.int64) for x in evaluator(node)(*inputs)]


def _join(program: Program, node: Apply, inputs: Sequence[Any]) -> Sequence[Array]:
    stacks = isinstance(node.op, basic.MakeVector)
    return [np.array(inputs, np.int64) if stacks else np.concatenate(inputs, node.op.axis)]


def _elementwise(program: Program, node: Apply, inputs: Sequence[Any]) -> Sequence[Array]:
    code: Any = _code(node)
    if code in _FOLDED:
        return [reduce(lambda a, b: program.compute(code, a, b), inputs)]
    return [program.compute(code, *inputs)]


def _reduce(program: Program, node: Apply, inputs: Sequence[Any]) -> Sequence[Array]:
    (x,), code = inputs, _code(node) or Code.ADD
    axes = tuple(range(x.ndim)) if node.op.axis is None else node.op.axis
    empty = {Code.ADD: 0, Code.MULTIPLY: 1, Code.MAXIMUM: -np.inf, Code.MINIMUM: np.inf}[code]
    if node.outputs[0].dtype == "bool":
        empty = max(empty, 0)
    totals = program.allocate(np.full(x.sum(axes, keepdims=True).shape, empty))
    program.compute(code, totals, x, into=np.broadcast_to(totals, x.shape))
    return [totals.squeeze(axes)]


def _update(program: Program, node: Apply, inputs: Sequence[Any]) -> Sequence[Array]:
    x, y, *index = inputs
    index = subtensor.unflatten_index_variables(index, node.op.idx_list)
    if node.op.set_instead_of_inc:
        result = x.copy()
        result[index] = y
    else:
        result = program.compute(Code.ADD, x, program.allocate(np.zeros(())))
        program.compute(Code.ADD, result[index], y, into=np.asarray(result[index]))
    return [result]
