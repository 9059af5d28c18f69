"""The student's problem: after each attempt, take the seat that the score buys or pay to retake.

Ability is the noise-free score. A stage is an attempt, and the last stage repeats for ever.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retaking.grid import Grid, expect, push, shock_weights

_NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-13


class Incentives(NamedTuple):
    """What the decision depends on.

    Attributes
    ----------
    utility
        (groups, rows, scores): the seat that a score buys, linear between scores and never falling.
        Row t is for stage t, and the last row for all later stages.
    cost
        (types, groups, stages): of retaking after a stage.
    learning_mean, learning_var
        (groups, stages - 1): of the lasting shock on the way to the next stage.
    noise_var
        (groups,): of the passing shock in each score.
    whim_scale
        (groups,): of the logistic shock in `whims`. Empty in a model without one.
    """

    utility: Any
    cost: Any
    learning_mean: Any
    learning_var: Any
    noise_var: Any
    whim_scale: Any


class Setting(NamedTuple):
    """`marks` is the score that passes in each row; empty where scores buy seats instead."""

    discount: float
    grid: Grid
    marks: Array


class _Lottery(NamedTuple):
    """One sitting of the exam. Distances are in cells of the grid of scores.

    `rise` is the gain in utility across each cell. The last three are indexed by the distance d
    of a score above ability, plus `len(rise)`: E(noise - d)+, its fall to d + 1, and the fall in
    its derivative in `sd`.
    """

    utility: Array
    rise: Array
    sd: float
    excess: Array
    reach: Array
    widening: Array


@kernel
def _lottery(utility: Array, sd: float) -> _Lottery:
    cells = len(utility) - 1
    rise = np.empty(cells)
    for j in range(cells):
        rise[j] = utility[j + 1] - utility[j]
    excess, bell = np.empty(2 * cells + 1), np.empty(2 * cells + 1)
    for j in range(2 * cells + 1):
        z = (j - cells) / sd
        bell[j] = vecmath.normal_pdf(z)
        excess[j] = sd * (bell[j] - z * vecmath.normal_cdf(-z))
    reach, widening = np.empty(2 * cells), np.empty(2 * cells)
    for j in range(2 * cells):
        reach[j] = excess[j] - excess[j + 1]
        widening[j] = bell[j] - bell[j + 1]
    return _Lottery(utility, rise, sd, excess, reach, widening)


@kernel
def _locate(utility: Array, level: float) -> tuple[int, float]:
    """The cell in which utility reaches a level below its top, and how far along the cell."""
    if not level > utility[0]:
        return 0, 0.0
    low, high = 0, len(utility) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        below = utility[middle] <= level
        low, high = (middle if below else low), (high if below else middle)
    return low, (level - utility[low]) / (utility[high] - utility[low])


@kernel
def _sit(exam: _Lottery, ability: int, fallback: float) -> tuple[float, float]:
    """E max(utility(ability + noise), fallback), and its derivative in `fallback`."""
    if fallback >= exam.utility[-1]:
        return fallback, 1.0
    cell, along = _locate(exam.utility, fallback)
    z = (cell + along - ability) / exam.sd
    above = vecmath.normal_cdf(-z)
    following = cell + 1 - ability + len(exam.rise)
    rest_of_cell = exam.sd * (vecmath.normal_pdf(z) - z * above) - exam.excess[following]
    gain = exam.rise[cell] * rest_of_cell
    rise, reach = exam.rise[cell + 1 :], exam.reach[following:]
    for j in range(len(rise)):
        gain += rise[j] * reach[j]
    if fallback <= exam.utility[0]:
        return exam.utility[0] + gain, 0.0
    return fallback + gain, 1.0 - above


@kernel
def _sit_adjoint(
    exam: _Lottery, ability: int, fallback: float, bar: float, utility_bar: Array, rise_bar: Array
) -> float:
    """Add to the cotangents of `utility` and `rise`, and return that of `sd`."""
    if fallback >= exam.utility[-1]:
        return 0.0
    cell, along = _locate(exam.utility, fallback)
    z = (cell + along - ability) / exam.sd
    above, bell = vecmath.normal_cdf(-z), vecmath.normal_pdf(z)
    following = cell + 1 - ability + len(exam.rise)
    utility_bar[cell] += bar * (1.0 if fallback <= exam.utility[0] else above)
    rise_bar[cell] += bar * (exam.sd * (bell - z * above) - exam.excess[following] + along * above)
    by_sd = exam.rise[cell] * (bell - vecmath.normal_pdf((cell + 1 - ability) / exam.sd))
    rise, later_bar = exam.rise[cell + 1 :], rise_bar[cell + 1 :]
    reach, widening = exam.reach[following:], exam.widening[following:]
    for j in range(len(rise)):
        later_bar[j] += bar * reach[j]
        by_sd += rise[j] * widening[j]
    return bar * by_sd


@kernel
def _threshold(exam: _Lottery, fallback: float) -> tuple[float, int, float, float, float]:
    """The score whose seat is worth `fallback`; then its cell, its place in it and two bends.

    A monotone cubic inverts the utility, so that the threshold has no kinks at the cells' edges.
    """
    cell, u = _locate(exam.utility, fallback)
    rise = exam.rise[cell]
    before, after = exam.rise[max(cell - 1, 0)], exam.rise[min(cell + 1, len(exam.rise) - 1)]
    left, right = (rise - before) / (rise + before), (rise - after) / (rise + after)
    return cell + u + u * (1 - u) * (left * (1 - u) - right * u), cell, u, left, right


@kernel
def _retake(exam: _Lottery, ability: int, fallback: float) -> float:
    """The chance of a score whose seat is worth less than `fallback`."""
    if fallback <= exam.utility[0]:
        return 0.0
    if fallback >= exam.utility[-1]:
        return 1.0
    return vecmath.normal_cdf((_threshold(exam, fallback)[0] - ability) / exam.sd)


@kernel
def _retake_adjoint(
    exam: _Lottery, ability: int, fallback: float, bar: float, utility_bar: Array, rise_bar: Array
) -> tuple[float, float]:
    """Add to the cotangents of `utility` and `rise`, and return those of `fallback` and `sd`."""
    if fallback <= exam.utility[0] or fallback >= exam.utility[-1]:
        return 0.0, 0.0
    threshold, cell, u, left, right = _threshold(exam, fallback)
    z = (threshold - ability) / exam.sd
    threshold_bar = bar * vecmath.normal_pdf(z) / exam.sd
    rise, before, after = exam.rise[cell], max(cell - 1, 0), min(cell + 1, len(exam.rise) - 1)
    slope = 1 + left * (1 - u) * (1 - 3 * u) - right * u * (2 - 3 * u)
    fallback_bar = threshold_bar * slope / rise
    left_bar = threshold_bar * u * (1 - u) * (1 - u) / (rise + exam.rise[before])
    right_bar = -threshold_bar * u * u * (1 - u) / (rise + exam.rise[after])
    utility_bar[cell] -= fallback_bar
    rise_bar[cell] += left_bar * (1 - left) + right_bar * (1 - right) - fallback_bar * u
    rise_bar[before] -= left_bar * (1 + left)
    rise_bar[after] -= right_bar * (1 + right)
    return fallback_bar, -threshold_bar * z


@kernel
def look_ahead(
    params: Incentives, data: Setting, g: int, t: int, cost: float, later: Array, fallback: Array
) -> None:
    """Fill in the value of retaking after stage t, from the `later` value of the next."""
    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
    learning = shock_weights(mean, variance, data.grid.step, len(later))
    expected = expect(learning.weights, later)
    for i in range(len(later)):
        fallback[i] = data.discount * expected[i] - cost


@kernel
def look_ahead_adjoint(
    params: Incentives, data: Setting, g: int, t: int, later: Array, bar: Array, bars: Incentives
) -> Array:
    """From the cotangent of the expectation, add to the learning's, and return that of `later`."""
    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
    learning = shock_weights(mean, variance, data.grid.step, len(later))
    bars.learning_mean[g, t] += np.dot(bar, expect(learning.by_mean, later))
    bars.learning_var[g, t] += np.dot(bar, expect(learning.by_variance, later))
    return push(learning.weights, bar.reshape((1, -1)))[0]


@kernel
def new_bars(params: Incentives) -> Incentives:
    utility, cost, learning, _, noise, whim = params
    shocks = np.zeros(learning.shape), np.zeros(learning.shape), np.zeros(len(noise))
    return Incentives(np.zeros(utility.shape), np.zeros(cost.shape), *shocks, np.zeros(len(whim)))


@kernel
def bellman(params: Incentives, data: Setting) -> tuple[Array, Array, Array, Array]:
    """Solve, for each type and group,

        value[t](a) = E max(utility(a + noise), value_of_retaking[t](a))
        value_of_retaking[t](a) = discount * E value[t + 1](a + learning[t]) - cost[t]

    Returns four (types, groups, stages, abilities) arrays: the chance of retaking, the value, the
    value of retaking, and the derivative of the first value in the second.
    """
    n_types, n_groups, n_stages = params.cost.shape
    shape = n_types, n_groups, n_stages, data.grid.size
    retake, value = np.empty(shape), np.empty(shape)
    value_of_retaking, slope = np.empty(shape), np.empty(shape)
    for k in range(n_types):
        for g in range(n_groups):
            sd = math.sqrt(params.noise_var[g]) * data.grid.splits / data.grid.step
            for t in range(n_stages - 1, -1, -1):
                exam = _lottery(params.utility[g, min(t, params.utility.shape[1] - 1)], sd)
                cost, fallback = params.cost[k, g, t], value_of_retaking[k, g, t]
                if t == n_stages - 1:
                    # The equation is convex in its unknown, so Newton converges from anywhere.
                    level = -cost
                    for i in range(data.grid.size):
                        for _ in range(_NEWTON_STEPS):
                            worth, chance = _sit(exam, i * data.grid.splits, level)
                            gap = data.discount * worth - cost - level
                            level += gap / (1 - data.discount * chance)
                            if not abs(gap) > _NEWTON_TOLERANCE:
                                break
                        fallback[i] = level
                else:
                    look_ahead(params, data, g, t, cost, value[k, g, t + 1], fallback)
                for i in range(data.grid.size):
                    value[k, g, t, i], slope[k, g, t, i] = _sit(
                        exam, i * data.grid.splits, fallback[i]
                    )
                    retake[k, g, t, i] = _retake(exam, i * data.grid.splits, fallback[i])
    return retake, value, value_of_retaking, slope


@kernel
def bellman_adjoint(params: Incentives, data: Setting, results: Any, cotangents: Any) -> Any:
    """One pass forward through the stages, with the implicit function theorem at the last."""
    _, value, value_of_retaking, slope = results
    (retake_bar, value_bar), bars = cotangents, new_bars(params)
    n_types, n_groups, n_stages = params.cost.shape
    for k, g in np.ndindex(n_types, n_groups):
        sd = math.sqrt(params.noise_var[g]) * data.grid.splits / data.grid.step
        arriving, later_bar = np.zeros(data.grid.size), np.empty(data.grid.size)
        for t in range(n_stages):
            row = min(t, params.utility.shape[1] - 1)
            exam = _lottery(params.utility[g, row], sd)
            row_bar, rise_bar = bars.utility[g, row], np.zeros(len(exam.rise))
            for i in range(data.grid.size):
                at = exam, i * data.grid.splits, value_of_retaking[k, g, t, i]
                fallback_bar, sd_bar = _retake_adjoint(
                    *at, retake_bar[k, g, t, i], row_bar, rise_bar
                )
                bar = value_bar[k, g, t, i] + arriving[i]
                fallback_bar += bar * slope[k, g, t, i]
                if t == n_stages - 1:
                    fallback_bar /= 1 - data.discount * slope[k, g, t, i]
                    bar += data.discount * fallback_bar
                sd_bar += _sit_adjoint(*at, bar, row_bar, rise_bar)
                bars.noise_var[g] += sd_bar * sd / (2 * params.noise_var[g])
                bars.cost[k, g, t] -= fallback_bar
                later_bar[i] = data.discount * fallback_bar
            for j in range(len(rise_bar)):
                row_bar[j + 1] += rise_bar[j]
                row_bar[j] -= rise_bar[j]
            if t < n_stages - 1:
                arriving = look_ahead_adjoint(
                    params, data, g, t, value[k, g, t + 1], later_bar, bars
                )
    return bars


def bellman_shapes(params: Incentives, data: Setting) -> list[tuple[Any, ...]]:
    return [(*params.cost.shape, data.grid.size)] * 2


BELLMAN = Solver(bellman, bellman_adjoint, bellman_shapes, kept=(4, 4))
