"""Numbers that record what is done to them, and the rules for their derivatives.

A formula written with these functions can be given floats or arrays, and then computes with NumPy.
Given symbols, it returns an expression, from which `formula` generates kernels. A new function is
one entry in `OPERATIONS` and one line below it.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesedu.ops import vecmath

type Real = Any
"""A number in a formula: a float, an array or a `Symbol`."""


class Symbol:
    """An operation on other symbols; or, with no arguments, a constant or an input's name.

    Attributes
    ----------
    per_row
        False for what depends on the shared inputs alone, and is computed outside the loop.
    """

    __array_ufunc__ = None

    def __init__(self, code: str, *arguments: "Symbol", per_row: bool = False) -> None:
        self.code = code
        self.arguments = arguments
        self.per_row: bool = per_row or any(argument.per_row for argument in arguments)

    def __add__(self, other: Real) -> Real:
        return self if _is(other, 0) else _apply("add", self, other)

    def __mul__(self, other: Real) -> Real:
        if _is(other, 0):
            return 0.0
        return self if _is(other, 1) else _apply("multiply", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Real:
        return _apply("negative", self)

    def __sub__(self, other: Real) -> Real:
        return self + -other

    def __rsub__(self, other: Real) -> Real:
        return -self + other

    def __truediv__(self, other: Real) -> Real:
        return self * (1 / other)

    def __rtruediv__(self, other: Real) -> Real:
        return _apply("reciprocal", self) * other

    def __pow__(self, power: int) -> Real:
        if not isinstance(power, int) or power < 1:
            raise TypeError("A power must be a whole number from 1; write exp(b * log(a)).")
        return self if power == 1 else self * self ** (power - 1)

    def __lt__(self, other: Real) -> Real:
        return _apply("less", self, other)

    def __gt__(self, other: Real) -> Real:
        return _apply("less", other, self)

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on its inputs; use `where`.")


class Operation(NamedTuple):
    """How to compute one function: in a kernel, in NumPy, and backwards.

    `compiled` is an inlined function, or a key of `loops.INSTRUCTIONS`. `pullback(bar, result,
    *arguments)` gives each argument's share of the cotangent `bar`.
    """

    compiled: str | Callable[..., float]
    numpy: Callable[..., Any]
    pullback: Callable[..., tuple[Real, ...]]


def _normal_pdf(z: Any) -> Any:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _mills(z: Any) -> Any:
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


OPERATIONS: Mapping[str, Operation] = {
    "add": Operation("+", np.add, lambda bar, y, a, b: (bar, bar)),
    "multiply": Operation("*", np.multiply, lambda bar, y, a, b: (bar * b, bar * a)),
    "negative": Operation("-", np.negative, lambda bar, y, x: (-bar,)),
    "reciprocal": Operation("1/", np.reciprocal, lambda bar, y, x: (-bar * y * y,)),
    "less": Operation("<", np.less, lambda bar, y, a, b: (0.0, 0.0)),
    "where": Operation(
        "?",
        np.where,
        lambda bar, y, test, a, b: (0.0, where(test, bar, 0.0), where(test, 0.0, bar)),
    ),
    "sqrt": Operation("sqrt", np.sqrt, lambda bar, y, x: (0.5 * bar / y,)),
    "exp": Operation(vecmath.exp, np.exp, lambda bar, y, x: (bar * y,)),
    "log": Operation(vecmath.log, np.log, lambda bar, y, x: (bar / x,)),
    "sigmoid": Operation(vecmath.sigmoid, special.expit, lambda bar, y, x: (bar * y * (1 - y),)),
    "softplus": Operation(
        vecmath.softplus,
        lambda x: np.logaddexp(0.0, x),
        lambda bar, y, x: (bar * sigmoid(x),),
    ),
    "normal_pdf": Operation(vecmath.normal_pdf, _normal_pdf, lambda bar, y, z: (-bar * y * z,)),
    "normal_cdf": Operation(
        vecmath.normal_cdf, special.ndtr, lambda bar, y, z: (bar * normal_pdf(z),)
    ),
    "quick_normal_pdf": Operation(
        vecmath.quick_normal_pdf, _normal_pdf, lambda bar, y, z: (-bar * y * z,)
    ),
    "quick_normal_cdf": Operation(
        vecmath.quick_normal_cdf, special.ndtr, lambda bar, y, z: (bar * quick_normal_pdf(z),)
    ),
    "log_normal_cdf": Operation(
        vecmath.log_normal_cdf, special.log_ndtr, lambda bar, y, z: (bar * mills(z),)
    ),
    "mills": Operation(vecmath.mills, _mills, lambda bar, y, z: (-bar * y * (z + y),)),
}


def _function(name: str) -> Callable[..., Real]:
    return lambda *arguments: _apply(name, *arguments)


where: Callable[..., Real] = _function("where")
"""`where(test, a, b)`. Both are computed, so the one not chosen must have a finite slope too."""
sqrt = _function("sqrt")
exp = _function("exp")
log = _function("log")
sigmoid: Callable[..., Real] = _function("sigmoid")
softplus = _function("softplus")
normal_pdf: Callable[..., Real] = _function("normal_pdf")
normal_cdf = _function("normal_cdf")
quick_normal_pdf: Callable[..., Real] = _function("quick_normal_pdf")
quick_normal_cdf = _function("quick_normal_cdf")
"""For sums in which an absolute error of 1e-10 is nothing. Never take its logarithm."""
log_normal_cdf = _function("log_normal_cdf")
mills: Callable[..., Real] = _function("mills")
"""The normal density over the distribution function: minus the mean of Z, given Z < z."""


def maximum(a: Real, b: Real) -> Real:
    """The larger of two numbers."""
    return where(a < b, b, a)


def minimum(a: Real, b: Real) -> Real:
    """The smaller of two numbers."""
    return where(a > b, b, a)


def clip(x: Real, low: Real, high: Real) -> Real:
    """The nearest number to `x` from `low` to `high`."""
    return minimum(maximum(x, low), high)


def as_symbol(value: Real) -> Symbol:
    """A symbol as it is, or a constant's."""
    if isinstance(value, Symbol):
        return value
    return Symbol(repr(float(value)))


def in_order(
    results: Iterable[Symbol], stop: Callable[[Symbol], bool] = lambda _: False
) -> list[Symbol]:
    """Everything that `results` depend on, each after its arguments, but not beyond a `stop`."""
    done: dict[Symbol, None] = {}
    waiting = list(results)[::-1]
    while waiting:
        needed = [argument for argument in waiting[-1].arguments if argument not in done]
        if needed and not stop(waiting[-1]):
            waiting += needed
        else:
            done.setdefault(waiting.pop())
    return list(done)


def pull_back(seeds: Iterable[tuple[Symbol, Real]], *, per_row: bool) -> dict[Symbol, Real]:
    """Carry cotangents from results towards the inputs, and return those of where they stop.

    They stop at inputs; and, with `per_row`, at whatever is computed outside the loop.
    """
    bars: dict[Symbol, Real] = {}
    for result, bar in seeds:
        bars[result] = bars.get(result, 0.0) + bar
    for symbol in reversed(in_order(bars)):
        if symbol in bars and symbol.arguments and symbol.per_row == per_row:
            shares = OPERATIONS[symbol.code].pullback(bars.pop(symbol), symbol, *symbol.arguments)
            for argument, share in zip(symbol.arguments, shares, strict=True):
                if not _is(share, 0):
                    bars[argument] = bars.get(argument, 0.0) + share
    return bars


def _is(value: Real, number: float) -> bool:
    return not isinstance(value, Symbol) and value == number


def _apply(name: str, *arguments: Real) -> Real:
    if any(isinstance(argument, Symbol) for argument in arguments):
        return Symbol(name, *map(as_symbol, arguments))
    return OPERATIONS[name].numpy(*arguments)
