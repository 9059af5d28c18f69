"""The chance of admission at a given effort, and its derivatives.

At effort y an applicant expects to clear a major's two thresholds by h + rate_1 y and k + rate_2 y
standard deviations, so the chance P(y) is a bivariate normal probability. It is computed from
Sheppard's formula, whose terms are all positive:

    P = Phi(h) Phi(k) + 1 / (2 pi) int_0^asin(rho) exp(-(h^2 + k^2 - 2 h k sin t) / (2 cos^2 t)) dt.

Derivatives are taken in `DIRECTIONS` directions, which all of an applicant's majors share: the
level and precision of the stage-1 score, the same for the final score, and the fields of `Exam`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.quadrature import gauss_legendre

DIRECTIONS = 9
BY_LEVEL_1, BY_LEVEL_2 = 0, 2
# A number that moves with the parameters is a row: its value, and then its derivatives.
AT, SLOPES = range(2)
CERTAIN = 40.0
"""The margin over a threshold that does not bind. The normal density there is exactly zero."""

_LANES = 8
# Nodes for a correlation below 0.3, below 0.75 and above; the last rule also serves far tails.
_RULES = tuple(tuple(gauss_legendre(n)) for n in (6, 12, 32))

# The rows of an arc, and of a table of chances.
_ANGLE, _SINE, _SECANT_SQUARED, _WEIGHT = range(4)
P, _BY_H, _BY_K, _BY_CORRELATION = range(4)

type Partials = tuple[float, ...]


class Exam(NamedTuple):
    """What effort buys, in standard deviations of each score, and what it costs."""

    rate_1: float
    rate_2: float
    correlation: float
    cost: float
    curvature: float


class Hurdle(NamedTuple):
    """One major's thresholds, and an applicant's standardised margins over them without effort."""

    h: float
    k: float
    threshold_1: float
    threshold_2: float


class Chance(NamedTuple):
    """P, and its derivatives in the two margins and in their correlation."""

    p: float
    by_h: float
    by_k: float
    by_correlation: float


@inline
def make_hurdle(level_1: float, level_2: float, precision: Array, thresholds: Array) -> Hurdle:
    """The hurdle at expected scores `level` / `precision`. Thresholds may be minus infinity."""
    first, second = thresholds[0], thresholds[1]
    return Hurdle(
        min(level_1 - first * precision[0], CERTAIN),
        min(level_2 - second * precision[1], CERTAIN),
        first if first > -math.inf else 0.0,
        second if second > -math.inf else 0.0,
    )


@kernel
def make_arc(correlation: float, far: bool | np.bool_) -> Array:
    """The rule for Sheppard's integral: a column for each node.

    With `far` it keeps its relative accuracy for margins that are tens of sd below zero.
    """
    nodes, weights = _RULES[2 if far or correlation > 0.75 else 1 if correlation > 0.3 else 0]
    arc = np.empty((4, len(nodes)))
    for j in range(len(nodes)):
        arc[_ANGLE, j] = math.asin(correlation) * nodes[j]
        arc[_SINE, j] = math.sin(arc[_ANGLE, j])
        arc[_SECANT_SQUARED, j] = 1.0 / (1.0 - arc[_SINE, j] ** 2)
        arc[_WEIGHT, j] = weights[j] / (2 * math.pi)
    return arc


@inline
def _exponent(h: float, k: float, sine: float, secant_squared: float) -> float:
    return (h * k * sine - 0.5 * (h * h + k * k)) * secant_squared


@inline
def _closed_forms(h: float, k: float, rho: float) -> Chance:
    """All of a `Chance` but the integral in P."""
    scale = 1.0 / math.sqrt(1.0 - rho * rho)
    k_given_h = (k - rho * h) * scale
    return Chance(
        vecmath.normal_cdf(h) * vecmath.normal_cdf(k),
        vecmath.normal_pdf(h) * vecmath.normal_cdf(k_given_h),
        vecmath.normal_pdf(k) * vecmath.normal_cdf((h - rho * k) * scale),
        vecmath.normal_pdf(h) * vecmath.normal_pdf(k_given_h) * scale,
    )


@kernel
def chance_at(exam: Exam, arc: Array, hurdle: Hurdle, effort: float) -> Chance:
    """The chance of admission at one effort."""
    h, k = hurdle.h + exam.rate_1 * effort, hurdle.k + exam.rate_2 * effort
    p, by_h, by_k, by_correlation = _closed_forms(h, k, exam.correlation)
    integral = 0.0
    for j in range(arc.shape[1]):
        integral += arc[_WEIGHT, j] * vecmath.exp(
            _exponent(h, k, arc[_SINE, j], arc[_SECANT_SQUARED, j])
        )
    return Chance(p + math.asin(exam.correlation) * integral, by_h, by_k, by_correlation)


@kernel
def chances_at(exam: Exam, arc: Array, hurdle: Hurdle, efforts: Array) -> Array:
    """The fields of `Chance` as rows, with a column for each effort and then some padding."""
    count = -(-len(efforts) // _LANES) * _LANES
    padded = np.zeros(count)
    for i in range(len(efforts)):
        padded[i] = efforts[i]
    table = np.empty((4, count))
    for i in range(count):
        h, k = hurdle.h + exam.rate_1 * padded[i], hurdle.k + exam.rate_2 * padded[i]
        set_column(table, i, _closed_forms(h, k, exam.correlation))
    length = math.asin(exam.correlation)
    for j in range(arc.shape[1]):
        sine, secant_squared, weight = (
            arc[_SINE, j],
            arc[_SECANT_SQUARED, j],
            length * arc[_WEIGHT, j],
        )
        for i in range(count):
            h, k = hurdle.h + exam.rate_1 * padded[i], hurdle.k + exam.rate_2 * padded[i]
            table[P, i] += weight * vecmath.exp(_exponent(h, k, sine, secant_squared))
    return table


@inline
def column(table: Array, i: int) -> Chance:
    """One effort's entry in the result of `chances_at`."""
    return Chance(table[P, i], table[_BY_H, i], table[_BY_K, i], table[_BY_CORRELATION, i])


@inline
def set_column(table: Array, i: int, chance: Chance) -> None:
    """Overwrite it."""
    table[P, i], table[_BY_H, i], table[_BY_K, i], table[_BY_CORRELATION, i] = chance


@kernel
def log_chance(h: float, k: float, correlation: float, far_arc: Array) -> Chance:
    """log P and its derivatives. Weak applicants choose by ratios of chances that underflow."""
    log_h, mills_h = vecmath.log_normal_cdf_and_slope(h)
    log_k, mills_k = vecmath.log_normal_cdf_and_slope(k)
    largest = log_h + log_k
    for j in range(far_arc.shape[1]):
        largest = max(largest, _exponent(h, k, far_arc[_SINE, j], far_arc[_SECANT_SQUARED, j]))
    integral = by_h = by_k = by_length = 0.0
    for j in range(far_arc.shape[1]):
        angle, sine, secant_squared = (
            far_arc[_ANGLE, j],
            far_arc[_SINE, j],
            far_arc[_SECANT_SQUARED, j],
        )
        exponent = _exponent(h, k, sine, secant_squared)
        term = far_arc[_WEIGHT, j] * vecmath.exp(exponent - largest)
        integral += term
        by_h += term * (k * sine - h) * secant_squared
        by_k += term * (h * sine - k) * secant_squared
        by_length += term * (1 + angle * (h * k + 2 * exponent * sine) * math.sqrt(secant_squared))
    length, product = math.asin(correlation), vecmath.exp(log_h + log_k - largest)
    total = product + length * integral
    return Chance(
        largest + vecmath.log(total),
        (product * mills_h + length * by_h) / total,
        (product * mills_k + length * by_k) / total,
        by_length / (total * math.sqrt(1.0 - correlation**2)),
    )


@inline
def cost_of(exam: Exam, effort: float) -> float:
    """C(y) = c0 (y + c y^2 / 2)."""
    return exam.cost * effort * (1.0 + 0.5 * exam.curvature * effort)


@inline
def marginal_cost(exam: Exam, effort: float) -> float:
    """C'(y)."""
    return exam.cost * (1.0 + exam.curvature * effort)


@inline
def slope_and_bend(exam: Exam, hurdle: Hurdle, effort: float, at: Chance) -> tuple[float, float]:
    """P'(y) and P''(y)."""
    a, b = exam.rate_1, exam.rate_2
    h, k = hurdle.h + a * effort, hurdle.k + b * effort
    mixed = 2 * a * b - exam.correlation * (a * a + b * b)
    bend = mixed * at.by_correlation - a * a * h * at.by_h - b * b * k * at.by_k
    return a * at.by_h + b * at.by_k, bend


@inline
def first_order(exam: Exam, hurdle: Hurdle, effort: float, at: Chance) -> tuple[float, float]:
    """The utility u(y) = C'(y) / P'(y) at which this effort is stationary, and u'(y)."""
    slope, bend = slope_and_bend(exam, hurdle, effort, at)
    utility = marginal_cost(exam, effort) / slope
    return utility, (exam.cost * exam.curvature - utility * bend) / slope


@inline
def value_partials(exam: Exam, hurdle: Hurdle, y: float, at: Chance, utility: float) -> Partials:
    """The derivatives of P(y) u - C(y) in each direction, with y and u held fixed."""
    by_h, by_k = utility * at.by_h, utility * at.by_k
    return (
        by_h,
        -by_h * hurdle.threshold_1,
        by_k,
        -by_k * hurdle.threshold_2,
        by_h * y,
        by_k * y,
        utility * at.by_correlation,
        -y * (1.0 + 0.5 * exam.curvature * y),
        -0.5 * exam.cost * y * y,
    )


@kernel
def first_order_partials(
    exam: Exam, hurdle: Hurdle, y: float, at: Chance, utility_bar: float, rise_bar: float
) -> Partials:
    """The derivatives of utility_bar u(y) + rise_bar u'(y) in each direction, and last in y."""
    a, b, rho = exam.rate_1, exam.rate_2, exam.correlation
    h, k = hurdle.h + a * y, hurdle.k + b * y
    slope, bend = slope_and_bend(exam, hurdle, y, at)
    utility, rise = first_order(exam, hurdle, y, at)

    # Back from u and u' to P', P'', C' and C''.
    utility_bar -= rise_bar * bend / slope
    slope_bar = -(rise_bar * rise + utility_bar * utility) / slope
    bend_bar = -rise_bar * utility / slope
    marginal_bar, convexity_bar = utility_bar / slope, rise_bar / slope

    # P' and P'' are sums of P_h, P_k and the bivariate density, which is both P_rho and P_hk.
    p_h, p_k, density = at.by_h, at.by_k, at.by_correlation
    p_h_bar = slope_bar * a - bend_bar * a * a * h
    p_k_bar = slope_bar * b - bend_bar * b * b * k
    density_bar = bend_bar * (2 * a * b - rho * (a * a + b * b))
    lean_h, lean_k = (rho * k - h) / (1 - rho * rho), (rho * h - k) / (1 - rho * rho)
    by_h = density * (p_k_bar - rho * p_h_bar + density_bar * lean_h)
    by_h -= p_h * (p_h_bar * h + bend_bar * a * a)
    by_k = density * (p_h_bar - rho * p_k_bar + density_bar * lean_k)
    by_k -= p_k * (p_k_bar * k + bend_bar * b * b)
    by_rho = p_h_bar * lean_h + p_k_bar * lean_k - bend_bar * (a * a + b * b)
    by_rho += density_bar * (lean_h * lean_k + rho / (1 - rho * rho))
    return (
        by_h,
        -by_h * hurdle.threshold_1,
        by_k,
        -by_k * hurdle.threshold_2,
        by_h * y + slope_bar * p_h + 2 * bend_bar * ((b - rho * a) * density - a * h * p_h),
        by_k * y + slope_bar * p_k + 2 * bend_bar * ((a - rho * b) * density - b * k * p_k),
        by_rho * density,
        marginal_bar * (1.0 + exam.curvature * y) + convexity_bar * exam.curvature,
        exam.cost * (marginal_bar * y + convexity_bar),
        a * by_h + b * by_k + marginal_bar * exam.cost * exam.curvature,
    )
