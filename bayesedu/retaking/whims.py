"""The student's problem when a logistic whim is added to the value of retaking.

With a pass mark, everyone of one ability would otherwise act alike. In a panel, one person who
acts against the model would otherwise have no likelihood at all.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retaking.grid import expect, push, shock_weights, spread_weights

_NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-13
_NEGLIGIBLE = 1e-14
# Noise is summed over every second score of the grid.
_STRIDE = 2


class Motives(NamedTuple):
    """The fields of `Incentives`, and the (groups,) scale of the whim."""

    utility: Any
    cost: Any
    learning_mean: Any
    learning_var: Any
    noise_var: Any
    whim_scale: Any


class Hall(NamedTuple):
    """The discount factor, the fields of the grid, and the score that passes in each row.

    A pass is worth one, and ends the matter. Where scores buy seats instead, `marks` is empty.
    """

    discount: float
    low: float
    step: float
    size: int
    splits: int
    marks: Array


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
def _sitting(params: Motives, data: Hall, g: int, t: int) -> _Sitting:
    utility, variance = params.utility[g, min(t, params.utility.shape[1] - 1)], params.noise_var[g]
    passing, by_variance = np.zeros(data.size), np.zeros(data.size)
    weights, first, count = np.zeros((3, 1)), 0, 1
    weights[0, 0] = 1.0
    if len(data.marks):
        for i in range(data.size):
            gap = data.low + i * data.step - data.marks[min(t, len(data.marks) - 1)]
            z = gap / math.sqrt(variance)
            passing[i] = vecmath.normal_cdf(z)
            by_variance[i] = -vecmath.normal_pdf(z) * z / (2 * variance)
    else:
        weights = spread_weights(variance, _STRIDE * data.step / data.splits, len(utility))
        while first < len(utility) - 1 and not weights[0, first] > _NEGLIGIBLE:
            first += 1
        count = weights.shape[1] - 2 * first
    score, seat = np.empty((count, data.size), np.int64), np.empty((count, data.size))
    for q in range(count):
        for i in range(data.size):
            place = i * data.splits + _STRIDE * (q - count // 2)
            score[q, i] = min(max(place, 0), len(utility) - 1)
            seat[q, i] = utility[score[q, i]]
    kept = slice(first, first + count)
    return _Sitting(passing, by_variance, score, seat, weights[0][kept], weights[2][kept])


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
    exam: _Sitting, fallback: Array, scale: float, bars: tuple[Array, Array], bar_utility: Array
) -> tuple[Array, float, float]:
    """From the cotangents of value and chance, to those of `fallback`, `scale` and the variance."""
    bar_value, bar_retake = bars
    bar_fallback, bar_seat = np.zeros(len(fallback)), np.empty(len(fallback))
    bar_scale = bar_variance = 0.0
    for i in range(len(fallback)):
        bar_variance += bar_value[i] * exam.by_variance[i]
    for q in range(len(exam.weight)):
        seat, weight, widening = exam.seat[q], exam.weight[q], exam.widening[q]
        for i in range(len(fallback)):
            z, failing = (fallback[i] - seat[i]) / scale, 1 - exam.passing[i]
            gain, chance = vecmath.softplus_and_sigmoid(z)
            worth = bar_value[i] * (seat[i] + scale * gain) + bar_retake[i] * chance
            bar_variance += worth * (widening * failing - weight * exam.by_variance[i])
            bar_z = bar_value[i] * chance + bar_retake[i] * chance * (1 - chance) / scale
            bar_fallback[i] += weight * failing * bar_z
            bar_seat[i] = weight * failing * (bar_value[i] - bar_z)
            bar_scale += weight * failing * (bar_value[i] * gain - bar_z * z)
        for i in range(len(fallback)):
            bar_utility[exam.score[q, i]] += bar_seat[i]
    return bar_fallback, bar_scale, bar_variance


@kernel
def bellman(params: Motives, data: Hall) -> tuple[Array, Array, Array]:
    """Solve, for each type and group,

        value[t](a) = P(pass) + P(no pass) E max(utility(a + noise), value_of_retaking[t](a) + whim)
        value_of_retaking[t](a) = discount * E value[t + 1](a + learning[t]) - cost[t]

    Returns three (types, groups, stages, abilities) arrays: the chance of retaking, and those two.
    """
    n_types, n_groups, n_stages = params.cost.shape
    shape = n_types, n_groups, n_stages, data.size
    retake, value, value_of_retaking = np.empty(shape), np.empty(shape), np.zeros(shape)
    for k in range(n_types):
        for g in range(n_groups):
            for t in range(n_stages - 1, -1, -1):
                exam, scale = _sitting(params, data, g, t), params.whim_scale[g]
                cost, fallback = params.cost[k, g, t], value_of_retaking[k, g, t]
                worth, chance = value[k, g, t], retake[k, g, t]
                if t < n_stages - 1:
                    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
                    learning = shock_weights(mean, variance, data.step, data.size)
                    later = expect(learning[0], value[k, g, t + 1])
                    for i in range(data.size):
                        fallback[i] = data.discount * later[i] - cost
                _sit(exam, fallback, scale, worth, chance)
                # The last stage's equation is convex in its unknown, so Newton converges.
                for _ in range(_NEWTON_STEPS * (t == n_stages - 1)):
                    largest = 0.0
                    for i in range(data.size):
                        gap = data.discount * worth[i] - cost - fallback[i]
                        fallback[i] += gap / (1 - data.discount * chance[i])
                        largest = max(largest, abs(gap) / (1 + abs(cost)))
                    if not largest > _NEWTON_TOLERANCE:
                        break
                    _sit(exam, fallback, scale, worth, chance)
    return retake, value, value_of_retaking


@kernel
def bellman_adjoint(
    params: Motives, data: Hall, results: Any, cotangents: Any
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """One pass forward through the stages, with the implicit function theorem at the last."""
    retake, value, value_of_retaking = results
    n_types, n_groups, n_stages = params.cost.shape
    bar_utility, bar_cost = np.zeros(params.utility.shape), np.zeros(params.cost.shape)
    bar_mean, bar_var = np.zeros((n_groups, n_stages - 1)), np.zeros((n_groups, n_stages - 1))
    bar_noise, bar_whim = np.zeros(n_groups), np.zeros(n_groups)
    for k in range(n_types):
        for g in range(n_groups):
            arriving, scale = np.zeros((1, data.size)), params.whim_scale[g]
            for t in range(n_stages):
                exam, fallback = _sitting(params, data, g, t), value_of_retaking[k, g, t]
                bar_row = bar_utility[g, min(t, params.utility.shape[1] - 1)]
                bars = cotangents[1][k, g, t] + arriving[0], cotangents[0][k, g, t].copy()
                bar_later, by_scale, by_noise = _sit_adjoint(exam, fallback, scale, bars, bar_row)
                for i in range(data.size):
                    bar_later[i] += cotangents[2][k, g, t, i]
                    if t == n_stages - 1:
                        bar_later[i] /= 1 - data.discount * retake[k, g, t, i]
                    bar_cost[k, g, t] -= bar_later[i]
                    bar_later[i] *= data.discount
                bar_whim[g] += by_scale
                bar_noise[g] += by_noise
                if t == n_stages - 1:
                    bars = bar_later, np.zeros(data.size)
                    _, by_scale, by_noise = _sit_adjoint(exam, fallback, scale, bars, bar_row)
                    bar_whim[g] += by_scale
                    bar_noise[g] += by_noise
                else:
                    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
                    learning = shock_weights(mean, variance, data.step, data.size)
                    bar_mean[g, t] += np.dot(bar_later, expect(learning[1], value[k, g, t + 1]))
                    bar_var[g, t] += np.dot(bar_later, expect(learning[2], value[k, g, t + 1]))
                    arriving = push(learning[0], bar_later.reshape((1, data.size)))
    return bar_utility, bar_cost, bar_mean, bar_var, bar_noise, bar_whim


def bellman_shapes(params: Motives, data: Hall) -> list[tuple[Any, ...]]:
    return [(params.cost.shape[0], params.cost.shape[1], params.cost.shape[2], data.size)] * 3


BELLMAN = Solver(bellman, bellman_adjoint, bellman_shapes)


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
