"""A formula whose number of inputs is known only at run time, with its gradient in the same pass.

`formula` needs named tuples at module level. This takes any function of a list of symbols.
"""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesedu._types import Array, Tensor
from bayesedu.ops.generate import with_gradient
from bayesedu.ops.jit import kernel
from bayesedu.ops.loops import as_intrinsic
from bayesedu.ops.symbols import Real, Symbol, as_symbol, pull_back

_KERNELS: dict[Any, Any] = {}
_LOCK = Lock()


def gradient(result: Real, inputs: Sequence[Symbol]) -> list[Real]:
    """The derivatives of one symbol in others, as symbols."""
    bars = pull_back([(as_symbol(result), 1.0)], per_row=True)
    return [bars.get(symbol, 0.0) for symbol in inputs]


class Rowwise(Op):
    """`function` of the columns of two matrices: of inputs, and of data that need no gradient.

    In a graph it gives each column's value, and the (inputs, columns) derivatives. Only the first
    may be differentiated.
    """

    def __init__(self, function: Callable[[list[Real]], Real], inputs: int, data: int = 0) -> None:
        self._function, self._inputs, self._data = function, inputs, data
        self._kernel: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernel": None}

    def run(self, columns: Array) -> Array:
        """From a C-contiguous (inputs + data, n) matrix to (1 + inputs, n) values and slopes."""
        with _LOCK:
            self._kernel = self._kernel or self._generate()
        return self._kernel(columns)

    def _generate(self) -> Any:
        count = self._inputs + self._data
        symbols = [Symbol(f"columns {k}", per_row=True) for k in range(count)]
        result = self._function(list(symbols))
        text, loop = with_gradient(count, [result, *gradient(result, symbols[: self._inputs])])
        key = text, tuple(loop.before), tuple(loop.each), tuple(loop.stores.items())
        if key not in _KERNELS:
            scope: dict[str, Any] = {"__name__": __name__, "np": np, "loop": as_intrinsic(loop)}
            exec(compile(text, __file__, "exec"), scope)
            scope["rows"].__generated_source__ = text
            _KERNELS[key] = kernel(scope["rows"])
        return _KERNELS[key]

    def make_node(self, inputs: Tensor, data: Tensor) -> Apply:
        return Apply(self, [inputs, data], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        results = self.run(np.ascontiguousarray(np.concatenate(inputs), np.float64))
        outputs[0][0], outputs[1][0] = results[0], results[1:]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [outputs[1] * cotangents[0], disconnected_type()]
