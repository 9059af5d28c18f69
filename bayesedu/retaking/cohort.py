"""Follows a cohort through "retake, learn", and reads each retaker's likelihood off the result."""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retaking.grid import blend, deposit, shock_weights, spread_weights, stencil

MEAN_STRIDE = 2
"""Tables are smooth in a student's expected ability, so every second node is enough for it."""

# A density enters as sqrt(density^2 + this), which keeps its logarithm finite.
_FLOOR = 1e-300


class Cohort(NamedTuple):
    """The (types, groups, stages, abilities) chance of retaking, and each group's shocks.

    `within_var` is the variance of ability at the first attempt, given GPA and covariates.
    """

    retake: Any
    learning_mean: Any
    learning_var: Any
    noise_var: Any
    within_var: Any


class CohortData(NamedTuple):
    """The grid's step, and the most attempts that anyone makes."""

    step: float
    horizon: int


@kernel
def _moves(weights: Array, moves: Array) -> None:
    """Fill a (from, to) matrix of a normal shock. With fewer rows, they are `MEAN_STRIDE` apart."""
    n_rows, size = moves.shape
    for i in range(n_rows):
        row = weights[0, size - 1 - i * (1 if n_rows == size else MEAN_STRIDE) :]
        for j in range(size):
            moves[i, j] = row[j]


@kernel
def _moves_adjoint(weights: Array, bar: Array) -> tuple[float, float]:
    n_rows, size = bar.shape
    bar_mean = bar_variance = 0.0
    for i in range(n_rows):
        first = size - 1 - i * (1 if n_rows == size else MEAN_STRIDE)
        by_mean, by_variance = weights[1, first:], weights[2, first:]
        for j in range(size):
            bar_mean += bar[i, j] * by_mean[j]
            bar_variance += bar[i, j] * by_variance[j]
    return bar_mean, bar_variance


@kernel
def _returning(mass: Array, retake: Array, repeats: int, returning: Array) -> Array:
    """Fill in mass * (p + ... + p^repeats), and return that sum and its derivative in p."""
    n_rows, size = mass.shape
    series = np.zeros((2, size))
    for _ in range(repeats):
        for i in range(size):
            series[1, i] = 1 + series[0, i] + retake[i] * series[1, i]
            series[0, i] = retake[i] * (1 + series[0, i])
    for m in range(n_rows):
        for i in range(size):
            returning[m, i] = mass[m, i] * series[0, i]
    return series


@kernel
def follow(params: Cohort, data: CohortData) -> tuple[Array, Array, Array, Array]:
    """Push entrants of each expected ability m through the attempts:

        takers[0](m, a) = normal(a - m; within_var)
        takers[t + 1](m, .) = (takers[t](m, .) * retake[t]) @ learning[t]

    The attempts after the last stage are pooled, as a geometric sum that ends at the horizon.

    Returns the (types, groups, stages, means, scores) log mass of those who are back after each
    stage, per point of score; and the (types, groups, means) expected number of retakes.
    """
    n_types, n_groups, n_stages, size = params.retake.shape
    n_means = (size - 1) // MEAN_STRIDE + 1
    takers = np.empty((n_types, n_groups, n_stages + 1, n_means, size))
    scorers = np.empty((n_types, n_groups, n_stages, n_means, size))
    retakes = np.zeros((n_types, n_groups, n_means))
    noise, learning = np.empty((size, size)), np.empty((size, size))
    returning = np.empty((n_means, size))
    for k in range(n_types):
        for g in range(n_groups):
            mass, retake = takers[k, g], params.retake[k, g]
            _moves(spread_weights(params.within_var[g], data.step, size), mass[0])
            _moves(spread_weights(params.noise_var[g], data.step, size), noise)
            for t in range(n_stages):
                repeats = 1 if t < n_stages - 1 else data.horizon - n_stages
                if t < n_stages - 1:
                    _returning(mass[t], retake[t], repeats, returning)
                    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
                    _moves(shock_weights(mean, variance, data.step, size), learning)
                    np.dot(returning, learning, mass[t + 1])
                else:
                    _returning(mass[t], retake[t], repeats, mass[t + 1])
                np.dot(mass[t + 1], noise, scorers[k, g, t])
                for m in range(n_means):
                    total = 0.0
                    for i in range(size):
                        total += mass[t + 1, m, i]
                    retakes[k, g, m] += total
    log_mass = np.empty(scorers.shape)
    flat, log_flat, log_step = scorers.ravel(), log_mass.ravel(), vecmath.log(data.step)
    for j in range(len(flat)):
        log_flat[j] = 0.5 * vecmath.log(flat[j] * flat[j] + _FLOOR) - log_step
    return log_mass, retakes, takers, scorers


@kernel
def follow_adjoint(
    params: Cohort, data: CohortData, results: Any, cotangents: Any
) -> tuple[Array, Array, Array, Array, Array]:
    takers, scorers = results[2], results[3]
    bar_log_mass, bar_retakes = cotangents
    n_types, n_groups, n_stages, n_means, size = scorers.shape
    bar_retake = np.zeros(params.retake.shape)
    bar_mean, bar_var = np.zeros((n_groups, n_stages - 1)), np.zeros((n_groups, n_stages - 1))
    bar_noise, bar_within = np.zeros(n_groups), np.zeros(n_groups)
    noise, learning = np.empty((size, size)), np.empty((size, size))
    returning, bar_scorers = np.empty((n_means, size)), np.empty((n_means, size))
    for k in range(n_types):
        for g in range(n_groups):
            spread = spread_weights(params.noise_var[g], data.step, size)
            _moves(spread, noise)
            bar_mass = np.zeros((n_means, size))
            for t in range(n_stages - 1, -1, -1):
                mass, scored, bar_log = takers[k, g, t], scorers[k, g, t], bar_log_mass[k, g, t]
                for m in range(n_means):
                    for i in range(size):
                        bar_scorers[m, i] = bar_log[m, i] * (
                            scored[m, i] / (scored[m, i] * scored[m, i] + _FLOOR)
                        )
                bar_moves = np.dot(takers[k, g, t + 1].T, bar_scorers)
                bar_noise[g] += _moves_adjoint(spread, bar_moves)[1]
                bar_back = np.dot(bar_scorers, noise)
                for m in range(n_means):
                    per_retake = bar_retakes[k, g, m]
                    for i in range(size):
                        bar_back[m, i] += bar_mass[m, i] + per_retake
                repeats = 1 if t < n_stages - 1 else data.horizon - n_stages
                series = _returning(mass, params.retake[k, g, t], repeats, returning)
                if t < n_stages - 1:
                    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
                    bar_moves = np.dot(returning.T, bar_back)
                    shock = shock_weights(mean, variance, data.step, size)
                    by_mean, by_variance = _moves_adjoint(shock, bar_moves)
                    bar_mean[g, t] += by_mean
                    bar_var[g, t] += by_variance
                    _moves(shock_weights(-mean, variance, data.step, size), learning)  # Transposed.
                    bar_back = np.dot(bar_back, learning)
                bar_chance = bar_retake[k, g, t]
                for m in range(n_means):
                    for i in range(size):
                        bar_chance[i] += bar_back[m, i] * mass[m, i] * series[1, i]
                        bar_mass[m, i] = bar_back[m, i] * series[0, i]
            spread = spread_weights(params.within_var[g], data.step, size)
            bar_within[g] += _moves_adjoint(spread, bar_mass)[1]
    return bar_retake, bar_mean, bar_var, bar_noise, bar_within


def follow_shapes(params: Cohort, data: CohortData) -> list[tuple[Any, ...]]:
    n_types, n_groups, n_stages, size = (params.retake.shape[axis] for axis in range(4))
    n_means = (size - 1) // MEAN_STRIDE + 1
    return [(n_types, n_groups, n_stages, n_means, size), (n_types, n_groups, n_means)]


FOLLOW = Solver(follow, follow_adjoint, follow_shapes, kept=(5, 5))


class Terms(NamedTuple):
    """The parts of the likelihood.

    Attributes
    ----------
    log_mass
        The tables from `follow`.
    expected
        (retakers,): mean ability at the first attempt, given GPA and covariates.
    by_student, by_pattern
        (students,) and (types, patterns) terms to add.
    """

    log_mass: Any
    expected: Any
    by_student: Any
    by_pattern: Any


class TermsData(NamedTuple):
    """Each student's pattern; each retaker's row, table (by group, then stage) and score."""

    pattern: Array
    retaker: Array
    table: Array
    score: Array
    low: float
    step: float


@kernel
def assemble(params: Terms, data: TermsData) -> tuple[Array, Array]:
    """The (types, students) sum of the terms, and its (types, retakers) slope in `expected`."""
    n_types, _, _, n_means, size = params.log_mass.shape
    total = np.empty((n_types, len(data.pattern)))
    slope = np.empty((n_types, len(data.retaker)))
    per_mean, per_score = 1 / (MEAN_STRIDE * data.step), 1 / data.step
    for k in range(n_types):
        for i in range(len(data.pattern)):
            total[k, i] = params.by_student[i] + params.by_pattern[k, data.pattern[i]]
        tables = params.log_mass[k].ravel()
        for r in range(len(data.retaker)):
            m, down, tilt = stencil((params.expected[r] - data.low) * per_mean, n_means)
            s, across, _ = stencil((data.score[r] - data.low) * per_score, size)
            first = (data.table[r] * n_means + m) * size + s
            a, b = blend(across, tables, first), blend(across, tables, first + size)
            c, d = blend(across, tables, first + 2 * size), blend(across, tables, first + 3 * size)
            total[k, data.retaker[r]] += down[0] * a + down[1] * b + down[2] * c + down[3] * d
            slope[k, r] = (tilt[0] * a + tilt[1] * b + tilt[2] * c + tilt[3] * d) * per_mean
    return total, slope


@kernel
def assemble_adjoint(
    params: Terms, data: TermsData, results: Any, cotangents: Any
) -> tuple[Array, Array, Array, Array]:
    slope, bar = results[1], cotangents[0]
    n_types, _, _, n_means, size = params.log_mass.shape
    bar_log_mass, bar_expected = np.zeros(params.log_mass.shape), np.zeros(len(data.retaker))
    bar_student, bar_pattern = np.zeros(len(data.pattern)), np.zeros(params.by_pattern.shape)
    per_mean, per_score = 1 / (MEAN_STRIDE * data.step), 1 / data.step
    for k in range(n_types):
        for i in range(len(data.pattern)):
            bar_student[i] += bar[k, i]
            bar_pattern[k, data.pattern[i]] += bar[k, i]
        tables = bar_log_mass[k].ravel()
        for r in range(len(data.retaker)):
            weight = bar[k, data.retaker[r]]
            bar_expected[r] += weight * slope[k, r]
            m, down, _ = stencil((params.expected[r] - data.low) * per_mean, n_means)
            s, across, _ = stencil((data.score[r] - data.low) * per_score, size)
            first = (data.table[r] * n_means + m) * size + s
            deposit(across, tables, first, weight * down[0])
            deposit(across, tables, first + size, weight * down[1])
            deposit(across, tables, first + 2 * size, weight * down[2])
            deposit(across, tables, first + 3 * size, weight * down[3])
    return bar_log_mass, bar_expected, bar_student, bar_pattern


def assemble_shapes(params: Terms, data: TermsData) -> list[tuple[Any, ...]]:
    return [(params.log_mass.shape[0], data.pattern.shape[0])]


ASSEMBLE = Solver(assemble, assemble_adjoint, assemble_shapes, kept=(2,))
