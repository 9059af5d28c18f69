"""Kernels that send students through the exam: as masses on the grid, and one by one."""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import kernel
from bayesedu.retaking.grid import blend, stencil


@kernel
def placed_below(takers: Array, retake: Array, noise_cdf: Array) -> Array:
    """The mass who take a seat with at most each score.

    `takers` and `retake` are (rounds, abilities). `noise_cdf` is the distribution function of the
    noise at every distance between two scores, from the most negative.
    """
    n_rounds, size = takers.shape
    n_scores = (len(noise_cdf) + 1) // 2
    splits = (n_scores - 1) // (size - 1)
    placed = np.zeros(n_scores)
    for t in range(n_rounds):
        for i in range(size):
            mass, chance, below = takers[t, i], retake[t, i], noise_cdf[n_scores - 1 - i * splits :]
            for j in range(n_scores):
                placed[j] += mass * max(below[j] - chance, 0.0)
    return placed


class Entrants(NamedTuple):
    """Simulated students and their luck.

    Attributes
    ----------
    ability
        At the first attempt, in points.
    noise, learning
        Standard normal shocks, (students, horizon) and (students, learning stages).
    whim
        Standard logistic, (students, horizon). No columns if there are no whims.
    """

    type: Array
    group: Array
    ability: Array
    noise: Array
    learning: Array
    whim: Array


class Rules(NamedTuple):
    """The fields of `Motives` and `Hall`, and the solution's `value_of_retaking`."""

    utility: Array
    cost: Array
    learning_mean: Array
    learning_sd: Array
    noise_sd: Array
    value_of_retaking: Array
    discount: float
    low: float
    step: float
    whim_scale: Array
    marks: Array


@kernel
def careers(students: Entrants, rules: Rules) -> tuple[Array, Array, Array]:
    """Each student's number of attempts, last score and realised payoff.

    Whoever is stopped by the horizon is credited with the value of carrying on, so that realised
    payoffs average to the value function.
    """
    n, horizon = students.noise.shape
    _, n_groups, n_stages, size = rules.value_of_retaking.shape
    _, n_rows, n_scores = rules.utility.shape
    utility, value_of_retaking = rules.utility.ravel(), rules.value_of_retaking.ravel()
    per_score = (n_scores - 1) / (size - 1) / rules.step
    attempts, scores, payoffs = np.empty(n, np.int64), np.empty(n), np.empty(n)
    for i in range(n):
        k, g, ability = students.type[i], students.group[i], students.ability[i]
        paid, weight = 0.0, 1.0
        for attempt in range(horizon):
            t = min(attempt, n_stages - 1)
            score = ability + rules.noise_sd[g] * students.noise[i, attempt]
            node, near, _ = stencil((score - rules.low) * per_score, n_scores)
            seat = blend(near, utility, (g * n_rows + min(t, n_rows - 1)) * n_scores + node)
            node, near, _ = stencil((ability - rules.low) / rules.step, size)
            fallback = blend(
                near, value_of_retaking, ((k * n_groups + g) * n_stages + t) * size + node
            )
            whim = rules.whim_scale[g] * students.whim[i, attempt] if students.whim.size else 0.0
            fallback += whim
            if len(rules.marks) and score >= rules.marks[min(attempt, 1)]:
                seat, fallback = 1.0, 0.0
            attempts[i], scores[i] = attempt + 1, score
            payoffs[i] = weight * max(seat, fallback) - paid
            if seat >= fallback:
                break
            paid += weight * (rules.cost[k, g, t] - whim)
            weight *= rules.discount
            if attempt < min(n_stages - 1, students.learning.shape[1]):
                ability += (
                    rules.learning_mean[g, t] + rules.learning_sd[g, t] * students.learning[i, t]
                )
    return attempts, scores, payoffs
