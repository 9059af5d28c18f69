"""The student's problem when a logistic whim is added to the value of retaking.

With a pass mark, everyone of one ability would otherwise act alike. In a panel, one person who
acts against the model would otherwise have no likelihood at all. A pass is worth one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retaking.grid import Shock, spread_weights
from bayesedu.retaking.solve import Incentives, Setting, look_ahead, look_ahead_adjoint, new_bars

_NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-13
_NEGLIGIBLE = 1e-14
# Noise is summed over every second score of the grid.
_STRIDE = 2


class _Sitting(NamedTuple):
    """What one sitting can bring to each ability.

    Attributes
    ----------
    passing, by_variance
        (abilities,) The chance of a pass, and its derivative in the variance of the noise.
    score, seat
        (shocks, abilities) Short of a pass: the place on the grid of scores, and its utility.
    weight, widening
        (shocks,) The chance of each shock, and its derivative in the variance.
    """

    passing: Array
    by_variance: Array
    score: Array
    seat: Array
    weight: Array
    widening: Array


@kernel
def _sitting(params: Incentives, data: Setting, g: int, t: int) -> _Sitting:
    utility, variance = params.utility[g, min(t, params.utility.shape[1] - 1)], params.noise_var[g]
    passing, by_variance = np.zeros(data.grid.size), np.zeros(data.grid.size)
    noise, first, count = Shock(np.ones(1), np.zeros(1), np.zeros(1)), 0, 1
    if len(data.marks):
        for i in range(data.grid.size):
            gap = data.grid.low + i * data.grid.step - data.marks[min(t, len(data.marks) - 1)]
            z = gap / math.sqrt(variance)
            passing[i] = vecmath.normal_cdf(z)
            by_variance[i] = -vecmath.normal_pdf(z) * z / (2 * variance)
    else:
        noise = spread_weights(variance, _STRIDE * data.grid.step / data.grid.splits, len(utility))
        while first < len(utility) - 1 and not noise.weights[first] > _NEGLIGIBLE:
            first += 1
        count = len(noise.weights) - 2 * first
    score, seat = np.empty((count, data.grid.size), np.int64), np.empty((count, data.grid.size))
    for q in range(count):
        for i in range(data.grid.size):
            place = i * data.grid.splits + _STRIDE * (q - count // 2)
            score[q, i] = min(max(place, 0), len(utility) - 1)
            seat[q, i] = utility[score[q, i]]
    kept = slice(first, first + count)
    return _Sitting(passing, by_variance, score, seat, noise.weights[kept], noise.by_variance[kept])


@kernel
def _sit(exam: _Sitting, fallback: Array, scale: float, value: Array, retake: Array) -> None:
    """Fill in each ability's value of sitting, and its chance of sitting again."""
    for i in range(len(value)):
        value[i] = retake[i] = 0.0
    for q in range(len(exam.weight)):
        seat, weight = exam.seat[q], exam.weight[q]
        for i in range(len(value)):
            gain, chance = vecmath.softplus_and_sigmoid((fallback[i] - seat[i]) / scale)
            value[i] += weight * (seat[i] + scale * gain)
            retake[i] += weight * chance
    for i in range(len(value)):
        value[i] += exam.passing[i] * (1 - value[i])
        retake[i] *= 1 - exam.passing[i]


@kernel
def _sit_adjoint(
    exam: _Sitting,
    fallback: Array,
    scale: float,
    g: int,
    t: int,
    value_bar: Array,
    retake_bar: Array,
    bars: Incentives,
) -> Array:
    """Add to `bars`, and return the cotangent of `fallback`."""
    utility_bar = bars.utility[g, min(t, bars.utility.shape[1] - 1)]
    fallback_bar, seat_bar = np.zeros(len(fallback)), np.empty(len(fallback))
    scale_bar = variance_bar = 0.0
    for i in range(len(fallback)):
        variance_bar += value_bar[i] * exam.by_variance[i]
    for q in range(len(exam.weight)):
        seat, weight, widening = exam.seat[q], exam.weight[q], exam.widening[q]
        for i in range(len(fallback)):
            z, failing = (fallback[i] - seat[i]) / scale, 1 - exam.passing[i]
            gain, chance = vecmath.softplus_and_sigmoid(z)
            worth = value_bar[i] * (seat[i] + scale * gain) + retake_bar[i] * chance
            variance_bar += worth * (widening * failing - weight * exam.by_variance[i])
            z_bar = value_bar[i] * chance + retake_bar[i] * chance * (1 - chance) / scale
            fallback_bar[i] += weight * failing * z_bar
            seat_bar[i] = weight * failing * (value_bar[i] - z_bar)
            scale_bar += weight * failing * (value_bar[i] * gain - z_bar * z)
        for i in range(len(fallback)):
            utility_bar[exam.score[q, i]] += seat_bar[i]
    bars.whim_scale[g] += scale_bar
    bars.noise_var[g] += variance_bar
    return fallback_bar


@kernel
def bellman(params: Incentives, data: Setting) -> tuple[Array, Array, Array]:
    """Solve, for each type and group,

        value[t](a) = P(pass) + P(no pass) E max(utility(a + noise), value_of_retaking[t](a) + whim)
        value_of_retaking[t](a) = discount * E value[t + 1](a + learning[t]) - cost[t]

    Returns three (types, groups, stages, abilities) arrays: the chance of retaking, and those two.
    """
    n_types, n_groups, n_stages = params.cost.shape
    shape = n_types, n_groups, n_stages, data.grid.size
    retake, value, value_of_retaking = np.empty(shape), np.empty(shape), np.zeros(shape)
    for k in range(n_types):
        for g in range(n_groups):
            for t in range(n_stages - 1, -1, -1):
                exam, scale = _sitting(params, data, g, t), params.whim_scale[g]
                cost, fallback = params.cost[k, g, t], value_of_retaking[k, g, t]
                worth, chance = value[k, g, t], retake[k, g, t]
                if t < n_stages - 1:
                    look_ahead(params, data, g, t, cost, value[k, g, t + 1], fallback)
                _sit(exam, fallback, scale, worth, chance)
                # The last stage's equation is convex in its unknown, so Newton converges.
                for _ in range(_NEWTON_STEPS * (t == n_stages - 1)):
                    largest = 0.0
                    for i in range(data.grid.size):
                        gap = data.discount * worth[i] - cost - fallback[i]
                        fallback[i] += gap / (1 - data.discount * chance[i])
                        largest = max(largest, abs(gap) / (1 + abs(cost)))
                    if not largest > _NEWTON_TOLERANCE:
                        break
                    _sit(exam, fallback, scale, worth, chance)
    return retake, value, value_of_retaking


@kernel
def bellman_adjoint(params: Incentives, data: Setting, results: Any, cotangents: Any) -> Any:
    """One pass forward through the stages, with the implicit function theorem at the last."""
    retake, value, value_of_retaking = results
    (retake_bar, value_bar, fallback_bar), bars = cotangents, new_bars(params)
    n_types, n_groups, n_stages = params.cost.shape
    for k, g in np.ndindex(n_types, n_groups):
        arriving = np.zeros(data.grid.size)
        for t in range(n_stages):
            at = (
                _sitting(params, data, g, t),
                value_of_retaking[k, g, t],
                params.whim_scale[g],
                g,
                t,
            )
            later_bar = _sit_adjoint(*at, value_bar[k, g, t] + arriving, retake_bar[k, g, t], bars)
            for i in range(data.grid.size):
                later_bar[i] += fallback_bar[k, g, t, i]
                if t == n_stages - 1:
                    later_bar[i] /= 1 - data.discount * retake[k, g, t, i]
                bars.cost[k, g, t] -= later_bar[i]
                later_bar[i] *= data.discount
            if t == n_stages - 1:
                _sit_adjoint(*at, later_bar, np.zeros(data.grid.size), bars)
            else:
                arriving = look_ahead_adjoint(
                    params, data, g, t, value[k, g, t + 1], later_bar, bars
                )
    return bars


def _shapes(params: Incentives, data: Setting) -> list[tuple[Any, ...]]:
    return [(*params.cost.shape, data.grid.size)] * 3


BELLMAN = Solver(bellman, bellman_adjoint, _shapes)


@kernel
def placed_by_score(utility: Array, fallback: Array, noise: Array, scale: float) -> Array:
    """The (abilities, scores) chance of taking a seat with at most each score.

    `noise` is the chance of every distance between two scores, from the most negative.
    """
    n_scores = len(utility)
    splits = (n_scores - 1) // (len(fallback) - 1)
    placed = np.empty((len(fallback), n_scores))
    for i in range(len(fallback)):
        row, chance, below = placed[i], noise[n_scores - 1 - i * splits :], 0.0
        for j in range(n_scores):
            row[j] = chance[j] * vecmath.sigmoid((utility[j] - fallback[i]) / scale)
        for j in range(n_scores):
            row[j], below = below + row[j] / 2, below + row[j]
    return placed
