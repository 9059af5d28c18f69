"""A formula whose number of inputs is known only at run time, with its gradient in the same pass.

`formula` needs named tuples at module level. This takes any function of a list of symbols, and
compiles it for a block of rows. Kernels are handed its address, so each of them is compiled once
for all such functions.
"""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesedu._types import Array, Tensor
from bayesedu.ops.bridge import Solver
from bayesedu.ops.generate import for_block
from bayesedu.ops.jit import kernel
from bayesedu.ops.linking import compiled_at, write_call
from bayesedu.ops.loops import as_intrinsic
from bayesedu.ops.symbols import Real, Symbol, as_symbol, pull_back

BLOCK = 32
"""The rows in a block, which stays in the processor's nearest cache."""

type Function = Callable[[list[Real]], Real]

_MATRIX = types.float64[:, ::1]
_SIGNATURE = types.none(_MATRIX, _MATRIX)
# Never emptied: an address is good only while its kernel lives.
_KERNELS: dict[Any, Any] = {}
_LOCK = Lock()


def gradient(result: Real, inputs: Sequence[Symbol]) -> list[Real]:
    """The derivatives of one symbol in others, as symbols."""
    bars = pull_back([(as_symbol(result), 1.0)], per_row=True)
    return [bars.get(symbol, 0.0) for symbol in inputs]


class Rowwise(Op):
    """The address of `function`, compiled for inputs and then for data that need no gradient.

    An address holds in one process only, so it enters no pickle and no cached graph.
    """

    def __init__(self, function: Function, inputs: int, data: int = 0) -> None:
        self._function, self._inputs, self._data = function, inputs, data
        self._address = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_address": 0}

    def address(self) -> int:
        """What `run_block` takes."""
        with _LOCK:
            self._address = self._address or compiled_at(self._generate(), _SIGNATURE.args)[1]
        return self._address

    def _generate(self) -> Any:
        count = self._inputs + self._data
        symbols = [Symbol(f"columns {k}", per_row=True) for k in range(count)]
        result = self._function(list(symbols))
        text, loop = for_block(count, [result, *gradient(result, symbols[: self._inputs])], BLOCK)
        key = loop.arrays, tuple(loop.before), tuple(loop.each), tuple(loop.stores.items())
        if key not in _KERNELS:
            scope: dict[str, Any] = {"__name__": __name__, "loop": as_intrinsic(loop)}
            exec(compile(text, __file__, "exec"), scope)
            scope["block"].__generated_source__ = text
            _KERNELS[key] = kernel(scope["block"])
        return _KERNELS[key]

    def make_node(self) -> Apply:
        return Apply(self, [], [pt.lscalar()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(self.address(), np.int64)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@register_funcify_and_cache_key(Rowwise)
def _rowwise_in_numba(op: Rowwise, node: Apply, **kwargs: Any) -> tuple[Any, None]:
    address = op.address()
    return numba_njit(lambda: np.array(address)), None


@intrinsic
def run_block(typing_context: Any, address: Any, columns: Any, results: Any) -> Any:
    """From (inputs + data, BLOCK) columns, fill (1 + inputs, BLOCK) with values and slopes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(_SIGNATURE.return_type, _SIGNATURE.args)
        function = builder.inttoptr(args[0], kind.as_pointer())
        return write_call(context, builder, function, _SIGNATURE, args[1:])

    return types.none(types.int64, _MATRIX, _MATRIX), generate


def at_places(function: Function, numbers: Tensor, places: Array, data: Array) -> Tensor:
    """Each row's value, from its (inputs, rows) `places` among `numbers` and (data, rows) data."""
    address = Rowwise(function, len(places), len(data))()
    rows = _Rows(places.T.astype(np.uint32), data.T.astype(np.float64), address)
    return _AT_PLACES(_Numbers(numbers), rows)[0]


class _Numbers(NamedTuple):
    numbers: Array


class _Rows(NamedTuple):
    places: Array
    data: Array
    function: int


@kernel
def _evaluate(params: _Numbers, rows: _Rows) -> tuple[Array, Array]:
    """The (rows,) values, and their (rows, inputs) slopes."""
    count, inputs = rows.places.shape
    values, slopes = np.empty(count), np.empty((count, inputs))
    columns, found = np.zeros((inputs + rows.data.shape[1], BLOCK)), np.empty((1 + inputs, BLOCK))
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        for j in range(size):
            for k in range(inputs):
                columns[k, j] = params.numbers[rows.places[start + j, k]]
            for k in range(rows.data.shape[1]):
                columns[inputs + k, j] = rows.data[start + j, k]
        run_block(rows.function, columns, found)
        for j in range(size):
            values[start + j] = found[0, j]
            for k in range(inputs):
                slopes[start + j, k] = found[1 + k, j]
    return values, slopes


@kernel
def _evaluate_adjoint(
    params: _Numbers, rows: _Rows, results: tuple[Array, Array], cotangents: tuple[Array]
) -> tuple[Array]:
    slopes, numbers_bar = results[1], np.zeros(len(params.numbers))
    for row in range(len(slopes)):
        for k in range(slopes.shape[1]):
            numbers_bar[rows.places[row, k]] += slopes[row, k] * cotangents[0][row]
    return (numbers_bar,)


def _shapes(params: _Numbers, rows: _Rows) -> list[tuple[Tensor, ...]]:
    return [(rows.places.shape[0],)]


_AT_PLACES = Solver(_evaluate, _evaluate_adjoint, _shapes, kept=(2,))
