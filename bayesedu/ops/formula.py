"""Turns a formula for one row, written forward and with names, into a differentiable Op.

A formula is a module-level function of three named tuples, which returns a fourth::

    @formula
    def choice(shared: Tastes, inputs: Values, data: Seen) -> Chances: ...

`shared` is the same for all rows, and `inputs` differ by row; gradients reach both. `data` differ
by row and have no gradient. Every field is annotated as `Real` or, except in `inputs`, as another
named tuple. The body uses arithmetic and the functions of `symbols`.
"""

import math
from collections import namedtuple
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple, get_type_hints

import numpy as np
from pytensor.graph.basic import Variable

from bayesedu._types import Array
from bayesedu.ops.bridge import Solver
from bayesedu.ops.generate import Source, Trace, sources
from bayesedu.ops.jit import kernel
from bayesedu.ops.loops import as_intrinsic
from bayesedu.ops.symbols import Symbol, as_symbol, in_order
from bayesedu.ops.tuples import leaves, nested, parts


class Nothing(NamedTuple):
    """For a formula that shares no number, or has no data."""


class Rows(NamedTuple):
    """A formula's data, as its kernels read them. `Formula.rows` makes them.

    Attributes
    ----------
    columns
        (fields, rows): those fields that the formula uses.
    bounds, previous
        For a scan, step s is the rows from `bounds[s]` to `bounds[s + 1]`. `previous` gives the row
        that each follows; in the first step, its place in the first inputs.
    """

    columns: Array
    bounds: Array
    previous: Array


class Formula:
    """A formula's kernels.

    Attributes
    ----------
    function
        The formula as written.
    used
        The places, among the `leaves` of its data, of the fields that it reads.
    """

    def __init__(self, function: Callable[..., Any], *, carried: bool) -> None:
        self.function = function
        shared, inputs, data, self._result = get_type_hints(function).values()
        arguments = _symbols(shared, False), _symbols(inputs, True), _symbols(data, True)
        outputs = [as_symbol(output) for output in leaves(function(*arguments))]
        if carried and parts(self._result)[0] is not inputs:
            raise TypeError(f"The result of {function.__name__} must start with its inputs.")
        shared_leaves, input_leaves, data_leaves = (list(leaves(a)) for a in arguments)
        needed = set(in_order(outputs))
        self.used = [k for k, leaf in enumerate(data_leaves) if leaf in needed]
        columns = [data_leaves[k] for k in self.used]
        trace = Trace(shared_leaves, input_leaves, columns, outputs, carried)
        for array, group in zip(("shared", "inputs", "columns"), trace[:3], strict=True):
            for k, leaf in enumerate(group):
                leaf.code = f"{array} {k}"

        self._shared, self._carried = len(shared_leaves), carried
        forward, adjoint, kept = sources(trace)
        self.forward = kernel(self._compile("forward", forward))
        self.adjoint = kernel(self._compile("adjoint", adjoint))
        self.params = self._adopt("params", namedtuple("params", ["shared", *inputs._fields]))
        self.shapes = self._adopt("shapes", lambda _, d: [(d.columns.shape[1],)] * len(outputs))
        self._solver = Solver(self.forward, self.adjoint, self.shapes, (1,) * kept)

    def rows(self, data: Any, bounds: Sequence[int] | Array = (), previous: Any = ()) -> Rows:
        """Lay out the data: arrays that broadcast together, and are flattened."""
        fields = list(leaves(data))
        shape = np.broadcast_shapes(*map(np.shape, fields))
        columns = np.empty((len(self.used), *shape))
        for place, k in enumerate(self.used):
            columns[place] = fields[k]
        flat = columns.reshape(len(self.used), math.prod(shape))
        return Rows(flat, np.asarray(bounds, np.uint64), np.asarray(previous, np.uint64))

    def __call__(self, shared: Any, inputs: Any, data: Any) -> Any:
        """Evaluate every row: in the graph if `shared` is a tensor, and otherwise at once.

        `shared` is one vector, in the order of `leaves`. `data` may be `Rows` already; or,
        for a formula that has none, the number of rows.
        """
        if isinstance(data, int):
            data = self.rows(())._replace(columns=np.empty((0, data)))
        rows = data if isinstance(data, Rows) else self.rows(data)
        if isinstance(shared, Variable):
            return nested(self._result, self._solver(self.params(shared, *inputs), rows))
        arrays = [np.require(x, np.float64, ["C", "W"]) for x in (shared, *inputs)]
        # Kernels do not check their indices.
        lengths = [self._shared] + [rows.columns.shape[1]] * len(inputs) * (not self._carried)
        if any(x.shape != (length,) for x, length in zip(arrays, lengths, strict=False)):
            raise ValueError(f"{self.function.__name__} needs vectors of lengths {lengths}.")
        return nested(self._result, self.forward(self.params(*arrays), rows))

    def _compile(self, name: str, source: Source) -> Any:
        # Under the formula's own file name, so that the kernel is cached beside that file.
        scope = {"__name__": self.function.__module__, "np": np, "loop": as_intrinsic(source.loop)}
        exec(compile(source.text, self.function.__code__.co_filename, "exec"), scope)
        generated: Any = scope[name]
        generated.__generated_source__ = source.text
        return self._adopt(name, generated)

    def _adopt(self, name: str, part: Any) -> Any:
        """Name a part as an attribute of this formula, which is how Ops and pickles find it."""
        part.__module__ = self.function.__module__
        part.__qualname__ = f"{self.function.__qualname__}.{name}"
        return part


def formula(function: Callable[..., Any]) -> Formula:
    """Generate the kernels of a formula whose rows are independent."""
    return Formula(function, carried=False)


def scan(function: Callable[..., Any]) -> Formula:
    """Generate the kernels of a recursion: a row's inputs are an earlier row's first result."""
    return Formula(function, carried=True)


def _symbols(cls: Any, per_row: bool) -> Any:
    return nested(cls, (Symbol("", per_row=per_row) for _ in count()))
