"""Branch-free exp, log and normal distribution functions for use inside kernels.

A call to the C library stops a loop from vectorising. These are polynomials that inline, so a loop
over students runs several lanes at once. Relative errors are below 1e-13, except where stated.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from bayesedu.ops.jit import inline

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

LOG2 = math.log(2)
# log 2 in two parts; the first has few enough bits that a multiple of it is exact.
LOG2_HIGH = math.floor(LOG2 * 2**32) / 2**32
LOG2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_TAIL_PIVOT = 5.0
_ROOT_LIMIT = 40.0


def _tail_series() -> tuple[float, ...]:
    """Interpolate (z + pivot) P(Z > z) exp(z^2 / 2) in t = (z - pivot) / (z + pivot)."""

    def scaled_tail(t: Any) -> Any:
        z = _TAIL_PIVOT * (1 + t) / (1 - t)
        return (z + _TAIL_PIVOT) * 0.5 * special.erfcx(z / math.sqrt(2))

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, 21)).tolist())


def _root_series() -> tuple[float, ...]:
    """Fit (2 P(Z > z))^(-1/16), weighting each point by what an error there does to the tail."""
    z = np.linspace(0, 8, 401)[1:]
    tail = special.ndtr(-z)
    root = (2 * tail) ** (-1 / 16)
    return 1.0, *polynomial.polyfit(z, (root - 1) / z, 9, w=z * tail / root).tolist()


_TAIL_SERIES = _tail_series()
_ROOT_SERIES = _root_series()
_ROOT_SLOPE_SERIES = tuple(polynomial.polyder(_ROOT_SERIES).tolist())


@intrinsic
def _polynomial(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule as straight-line code, in two interleaved halves to shorten the chain."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_value(args[0], k) for k in range(len(coefficients))]

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        square = builder.fmul(args[1], args[1])
        halves = []
        for half in terms[0::2], terms[1::2]:
            total = half[-1]
            for term in reversed(half[:-1]):
                total = multiply_add(total, square, term)
            halves.append(total)
        return multiply_add(halves[1], args[1], halves[0])

    return types.float64(coefficients, types.float64), generate


@intrinsic
def _to_bits(typing_context: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def _from_bits(typing_context: Any, x: Any) -> Any:
    return types.float64(types.int64), lambda c, b, s, args: b.bitcast(args[0], ir.DoubleType())


@inline
def exp(x: float) -> float:
    """e^x; zero below -708 and infinite above 709."""
    k = np.floor(x * (1 / LOG2) + 0.5)
    remainder = (x - k * LOG2_HIGH) - k * LOG2_LOW
    # Adding 2^52 leaves the biased exponent in the low bits, with no conversion to an integer.
    result = _polynomial(EXP_SERIES, remainder) * _from_bits(_to_bits(k + (2.0**52 + 1023)) << 52)
    result = 0.0 if x < -708.0 else result
    return math.inf if x > 709.0 else result


@inline
def log(x: float) -> float:
    """Natural logarithm; minus infinity at zero and for subnormal numbers."""
    bits = _to_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = np.int32(exponent) * LOG2 + s * _polynomial(ATANH_SERIES, s * s)
    result = result if x < math.inf else x
    result = -math.inf if x < _SMALLEST_NORMAL else result
    return math.nan if x < 0.0 else result


@inline
def log1p(x: float) -> float:
    """log(1 + x) for finite x above -1."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inline
def softplus(x: float) -> float:
    """log(1 + e^x)."""
    return softplus_and_sigmoid(x)[0]


@inline
def sigmoid(x: float) -> float:
    """1 / (1 + e^-x)."""
    return softplus_and_sigmoid(x)[1]


@inline
def softplus_and_sigmoid(x: float) -> tuple[float, float]:
    """log(1 + e^x) and its derivative, from one exponential."""
    small = exp(-abs(x))
    # log(1 + small) = 2 atanh(s), after halving an argument that exceeds sqrt(2).
    halve = small > math.sqrt(2) - 1
    s = (small - 1.0 if halve else small) / (small + (3.0 if halve else 2.0))
    tail = s * _polynomial(ATANH_SERIES, s * s) + (LOG2 if halve else 0.0)
    return (x if x > 0.0 else 0.0) + tail, (1.0 if x > 0.0 else small) / (1.0 + small)


@inline
def normal_pdf(z: float) -> float:
    """The standard normal density. Beside `normal_cdf`, the two share their exponential."""
    return exp(-0.5 * z * z) * math.exp(-LOG_SQRT_2PI)


@inline
def _scaled_tail(z: float) -> float:
    """P(Z > |z|) exp(z^2 / 2)."""
    reciprocal = 1.0 / (abs(z) + _TAIL_PIVOT)
    return _polynomial(_TAIL_SERIES, 1.0 - 2.0 * _TAIL_PIVOT * reciprocal) * reciprocal


@inline
def normal_cdf(z: float) -> float:
    """The standard normal distribution function."""
    tail = _scaled_tail(z) * exp(-0.5 * z * z)
    return tail if z < 0.0 else 1.0 - tail


@inline
def _quick_tail(z: float) -> tuple[float, float]:
    """P(Z > |z|) as a polynomial to the power of -16, and the density that this implies."""
    x = _ROOT_LIMIT if abs(z) > _ROOT_LIMIT else abs(z)
    root = power = 1.0 / _polynomial(_ROOT_SERIES, x)
    power *= power
    power *= power
    power *= power
    power *= power
    return 0.5 * power, 8.0 * _polynomial(_ROOT_SLOPE_SERIES, x) * root * power


@inline
def quick_normal_cdf(z: float) -> float:
    """`normal_cdf` without an exponential. It errs by under 1e-10, but not relatively so."""
    tail = _quick_tail(z)[0]
    return tail if z < 0.0 else 1.0 - tail


@inline
def quick_normal_pdf(z: float) -> float:
    """The exact slope of `quick_normal_cdf`, which is within 1e-9 of the normal density."""
    return _quick_tail(z)[1]


@inline
def log_normal_cdf(z: float) -> float:
    """log P(Z < z), accurate far into the left tail."""
    return log_normal_cdf_and_slope(z)[0]


@inline
def mills(z: float) -> float:
    """The normal density over the distribution function."""
    return log_normal_cdf_and_slope(z)[1]


@inline
def log_normal_cdf_and_slope(z: float) -> tuple[float, float]:
    """log P(Z < z) and its derivative, the inverse Mills ratio.

    For z > 0 the logarithm is accurate to 1e-14 in absolute terms.
    """
    scaled = _scaled_tail(z)
    half_square = 0.5 * z * z
    bell = exp(-half_square)
    left = z < 0.0
    mass = scaled if left else 1.0 - scaled * bell
    slope = (1.0 if left else bell) * math.exp(-LOG_SQRT_2PI) / mass
    return log(mass) - (half_square if left else 0.0), slope
