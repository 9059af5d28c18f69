"""A Numba number type that holds one value for each of a block of people.

A lattice of states is thousands of short, irregular steps. Written as loops over people, each would
pay for its own set-up and pass its results through memory. Written in this type, a step is a few
vector instructions on registers, and a kernel reads as if it solved for a single person. LLVM
splits the vector to fit whichever processor it finds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from bayesedu._types import Array
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.vecmath import ATANH_SERIES, EXP_SERIES, LOG2, LOG2_HIGH, LOG2_LOW

LANES = 16

type Lanes = Any
"""Inside a kernel: `LANES` floats, with + - * / among themselves and with plain numbers."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_CACHE_LINE = 64
# Adding this rounds to a whole number, and leaves it as a biased exponent in the low bits.
_ROUNDER = 2.0**52 + 1023


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, _VECTOR)


_lanes = _LanesType()


def borrowing[F: Callable[..., Any]](compiled: F) -> F:
    """Drop reference counting from a kernel that makes no array; it would dominate short steps."""
    compiled.targetoptions["_nrt"] = False  # type: ignore[attr-defined]
    return compiled


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors, with a plain number repeated in every lane."""

    def widen(value: Any, kind: Any) -> Any:
        if kind == _lanes:
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return [widen(value, kind) for value, kind in zip(args, signature.args, strict=True)]


def _define(operation: Any, instruction: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            numeric = all(isinstance(kind, _LanesType | types.Number) for kind in args)
            return _lanes(*args) if numeric and _lanes in args else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _vectors(context, builder, signature, args)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(
        builder.gep(data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer()
    )


def _holds_rows(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 2, "C")


@intrinsic
def get(typing_context: Any, array: Any, row: Any) -> Any:
    """A row of a (rows, LANES) array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_VECTOR)

    return (_lanes(array, row), generate) if _holds_rows(array) else None


@intrinsic
def put(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    """Overwrite a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (types.void(array, row, _lanes), generate) if _holds_rows(array) else None


@intrinsic
def add(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    """Add to a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        before = builder.load(address, align=8, typ=_VECTOR)
        builder.store(builder.fadd(before, args[2], flags=["contract"]), address, align=8)

    return (types.void(array, row, _lanes), generate) if _holds_rows(array) else None


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(number), lambda *arguments: _vectors(*arguments)[0]


@intrinsic
def if_below(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a < b else otherwise`, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, *choices = _vectors(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _lanes(a, b, then, otherwise), generate


@intrinsic
def across(typing_context: Any, value: Any) -> Any:
    """The sum over lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [ir.DoubleType()(-0.0), args[0]], fastmath=["reassoc"])

    return types.float64(_lanes), generate


@intrinsic
def _series(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial, by pairing terms so that the chain of dependent steps is short."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = cgutils.unpack_tuple(builder, args[0])
        terms = _vectors(context, builder, _lanes(*coefficients), numbers)
        power, flags = args[1], ["contract"]
        while len(terms) > 1:
            paired = [
                builder.fadd(low, builder.fmul(high, power, flags=flags), flags=flags)
                for low, high in zip(terms[0::2], terms[1::2], strict=False)
            ]
            terms = paired + terms[2 * len(paired) :]
            power = builder.fmul(power, power, flags=flags)
        return terms[0]

    return _lanes(coefficients, _lanes), generate


@intrinsic
def _power_of_two(typing_context: Any, rounded: Any) -> Any:
    """2^k, from k + _ROUNDER."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(args[0], _BITS), _BITS(52)), _VECTOR)

    return _lanes(_lanes), generate


@intrinsic
def _split(typing_context: Any, x: Any) -> Any:
    """k + _ROUNDER and m, where x = m 2^k and m is within a factor sqrt(2) of one."""
    one, root_half, high = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.int64).tolist()

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], _BITS)
        biased = builder.lshr(builder.add(bits, _BITS(one - root_half)), _BITS(52))
        mantissa = builder.sub(builder.add(bits, _BITS(one)), builder.shl(biased, _BITS(52)))
        parts = [builder.bitcast(v, _VECTOR) for v in (builder.or_(biased, _BITS(high)), mantissa)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(_lanes), generate


@inline
def exp(x: Lanes) -> Lanes:
    """e^x; zero below -708 and infinite above 709."""
    rounded = x * (1 / LOG2) + _ROUNDER
    k = rounded - _ROUNDER
    result = _series(EXP_SERIES, (x - k * LOG2_HIGH) - k * LOG2_LOW) * _power_of_two(rounded)
    return if_below(709.0, x, math.inf, if_below(x, -708.0, 0.0, result))


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of a number that is not negative; minus infinity below 1e-307."""
    rounded, mantissa = _split(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = (rounded - _ROUNDER) * LOG2 + s * _series(ATANH_SERIES, s * s)
    return if_below(x, 1e-307, -math.inf, if_below(x, math.inf, result, x))


@kernel
def rows(count: int) -> Array:
    """A (count, LANES) array of zeros, no row of which straddles more cache lines than it must."""
    spare = np.zeros(count * LANES + _CACHE_LINE // 8)
    first = (_CACHE_LINE - np.int64(spare.ctypes.data) % _CACHE_LINE) // 8
    return spare[first : first + count * LANES].reshape(count, LANES)


@borrowing
@inline
def clear(array: Array, count: int) -> None:
    """Zero the first `count` rows."""
    for row in range(count):
        put(array, row, spread(0.0))
