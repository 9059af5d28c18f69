"""Writes a loop of straight-line arithmetic as LLVM's code, for a kernel to call.

From Python source Numba would take four times as long to compile it. It also could not be told that
the arrays do not overlap, without which a loop over so many of them does not vectorise.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesedu.ops.jit import FAST_MATH

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)

INSTRUCTIONS: Mapping[str, Callable[..., Any]] = {
    "+": lambda builder, a, b: builder.fadd(a, b, flags=FAST_MATH),
    "*": lambda builder, a, b: builder.fmul(a, b, flags=FAST_MATH),
    "-": lambda builder, x: builder.fneg(x, flags=FAST_MATH),
    "1/": lambda builder, x: builder.fdiv(_DOUBLE(1), x, flags=FAST_MATH),
    "<": lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), _DOUBLE),
    "?": lambda builder, test, a, b: builder.select(
        builder.fcmp_unordered("!=", test, _DOUBLE(0)), a, b
    ),
    "sqrt": lambda builder, x: builder.call(
        builder.module.declare_intrinsic("llvm.sqrt", [_DOUBLE]), [x]
    ),
}


class Line(NamedTuple):
    """One assignment. `operation` is a key of `INSTRUCTIONS`, or an inlined function."""

    target: str
    operation: Any
    operands: tuple[str, ...]


class Loop(NamedTuple):
    """Code that runs `before` some rows, for `each` of them, and `after`.

    A name in it is a number, the target of an earlier line, "sums k" or an array's place: "shared
    k" is element k of that vector, and "columns k" is the row's element of the k-th of those.

    Attributes
    ----------
    arrays
        The name of each argument, and its number of vectors: None for one that rows share.
    stores, sums, additions
        Each row's places and their values; what each row adds to "sums k"; and at the end, shared
        places and what is added to them.
    """

    arrays: tuple[tuple[str, int | None], ...]
    before: Sequence[Line]
    each: Sequence[Line]
    stores: Mapping[str, str]
    sums: Sequence[str] = ()
    after: Sequence[Line] = ()
    additions: Mapping[str, str] = {}


def as_intrinsic(loop: Loop) -> Any:
    """Return `run(start, stop, arrays)`. Vectors by row come as a tuple, or as a matrix."""

    @intrinsic
    def run(typing_context: Any, start: Any, stop: Any, arrays: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = zip(arrays, cgutils.unpack_tuple(builder, args[2]), loop.arrays, strict=True)
            pointers = [
                pointer
                for kind, value, (_, count) in given
                for pointer in _pointers(context, builder, kind, value, count)
            ]
            builder.call(_Writer(context, builder.module, loop).write(), [*args[:2], *pointers])
            return context.get_dummy_value()

        return types.void(types.int64, types.int64, arrays), generate

    return run


def _pointers(context: Any, builder: Any, kind: Any, value: Any, count: int | None) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        vectors = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return [p for one in vectors for p in _pointers(context, builder, *one, None)]
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError(f"A formula needs contiguous arrays of doubles, not {kind}.")
    array = context.make_array(kind)(context, builder, value)
    if count is None:
        return [array.data]
    length = builder.extract_value(array.shape, 1)
    return [builder.gep(array.data, [builder.mul(length, _INDEX(k))]) for k in range(count)]


class _Writer:
    """Writes the loop as a function of its bounds, and of a pointer to each vector."""

    def __init__(self, context: Any, module: Any, loop: Loop) -> None:
        widths = [1 if count is None else count for _, count in loop.arrays]
        kind = ir.FunctionType(ir.VoidType(), [_INDEX] * 2 + [_DOUBLE.as_pointer()] * sum(widths))
        self._function = ir.Function(module, kind, module.get_unique_name("loop"))
        self._function.linkage = "internal"
        self._function.attributes.add("noinline")
        for pointer in self._function.args[2:]:
            pointer.add_attribute("noalias")
        firsts = accumulate(widths, initial=2)
        self._arrays = {k: (n, first) for (k, n), first in zip(loop.arrays, firsts, strict=False)}
        self._context, self._loop = context, loop
        self._builder = ir.IRBuilder(self._function.append_basic_block())
        self._values: dict[str, Any] = {}
        self._row = None

    def write(self) -> Any:
        loop, builder = self._loop, self._builder
        totals = [cgutils.alloca_once_value(builder, _DOUBLE(0)) for _ in loop.sums]
        self._compute(loop.before)
        with cgutils.for_range_slice(builder, *self._function.args[:2], _INDEX(1)) as (row, _):
            self._row = row
            self._compute(loop.each)
            for place, value in loop.stores.items():
                builder.store(self._value(value), self._address(place))
            for total, value in zip(totals, loop.sums, strict=True):
                self._add(total, value)
        self._values |= {f"sums {k}": builder.load(total) for k, total in enumerate(totals)}
        self._compute(loop.after)
        for place, value in loop.additions.items():
            self._add(self._address(place), value)
        builder.ret_void()
        return self._function

    def _compute(self, lines: Sequence[Line]) -> None:
        for target, operation, operands in lines:
            write = INSTRUCTIONS[operation] if isinstance(operation, str) else self._call(operation)
            self._values[target] = write(self._builder, *map(self._value, operands))

    def _call(self, function: Any) -> Callable[..., Any]:
        def write(builder: Any, *arguments: Any) -> Any:
            done = function.get_compile_result(types.float64(*[types.float64] * len(arguments)))
            self._context.add_linking_libs([done.library])
            call = self._context.call_internal_no_propagate
            return call(builder, done.fndesc, done.signature, arguments)[1]

        return write

    def _add(self, address: Any, value: str) -> None:
        builder = self._builder
        builder.store(
            INSTRUCTIONS["+"](builder, builder.load(address), self._value(value)), address
        )

    def _value(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        return self._builder.load(self._address(name)) if " " in name else _DOUBLE(float(name))

    def _address(self, place: str) -> Any:
        array, number = place.split()
        count, first = self._arrays[array]
        if count is None:
            return self._builder.gep(self._function.args[first], [_INDEX(int(number))])
        return self._builder.gep(self._function.args[first + int(number)], [self._row])
