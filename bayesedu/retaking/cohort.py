"""Follows a cohort through "retake, learn", and reads each retaker's likelihood off the result."""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retaking.grid import Shock, blend, deposit, shock_weights, spread_weights, stencil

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
def _moves(shock: Shock, moves: Array) -> None:
    """Fill a (from, to) matrix of a normal shock. With fewer rows, they are `MEAN_STRIDE` apart."""
    n_rows, size = moves.shape
    for i in range(n_rows):
        row = shock.weights[size - 1 - i * (1 if n_rows == size else MEAN_STRIDE) :]
        for j in range(size):
            moves[i, j] = row[j]


@kernel
def _moves_adjoint(shock: Shock, bar: Array) -> tuple[float, float]:
    n_rows, size = bar.shape
    mean_bar = variance_bar = 0.0
    for i in range(n_rows):
        first = size - 1 - i * (1 if n_rows == size else MEAN_STRIDE)
        by_mean, by_variance = shock.by_mean[first:], shock.by_variance[first:]
        for j in range(size):
            mean_bar += bar[i, j] * by_mean[j]
            variance_bar += bar[i, j] * by_variance[j]
    return mean_bar, variance_bar


@kernel
def _returning(mass: Array, retake: Array, repeats: int, returning: Array) -> tuple[Array, Array]:
    """Fill in mass * (p + ... + p^repeats), and return that sum and its derivative in p."""
    n_rows, size = mass.shape
    series, slope = np.zeros(size), np.zeros(size)
    for _ in range(repeats):
        for i in range(size):
            slope[i] = 1 + series[i] + retake[i] * slope[i]
            series[i] = retake[i] * (1 + series[i])
    for m in range(n_rows):
        for i in range(size):
            returning[m, i] = mass[m, i] * series[i]
    return series, slope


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
    _, _, takers, scorers = results
    log_mass_bar, retakes_bar = cotangents
    n_types, n_groups, n_stages, n_means, size = scorers.shape
    retake_bar = np.zeros(params.retake.shape)
    mean_bar, var_bar = np.zeros((n_groups, n_stages - 1)), np.zeros((n_groups, n_stages - 1))
    noise_bar, within_bar = np.zeros(n_groups), np.zeros(n_groups)
    noise, learning = np.empty((size, size)), np.empty((size, size))
    returning, scorers_bar = np.empty((n_means, size)), np.empty((n_means, size))
    for k in range(n_types):
        for g in range(n_groups):
            spread = spread_weights(params.noise_var[g], data.step, size)
            _moves(spread, noise)
            mass_bar = np.zeros((n_means, size))
            for t in range(n_stages - 1, -1, -1):
                mass, scored, log_bar = takers[k, g, t], scorers[k, g, t], log_mass_bar[k, g, t]
                for m in range(n_means):
                    for i in range(size):
                        density = scored[m, i]
                        scorers_bar[m, i] = log_bar[m, i] * (density / (density * density + _FLOOR))
                moves_bar = np.dot(takers[k, g, t + 1].T, scorers_bar)
                noise_bar[g] += _moves_adjoint(spread, moves_bar)[1]
                back_bar = np.dot(scorers_bar, noise)
                for m in range(n_means):
                    per_retake = retakes_bar[k, g, m]
                    for i in range(size):
                        back_bar[m, i] += mass_bar[m, i] + per_retake
                repeats = 1 if t < n_stages - 1 else data.horizon - n_stages
                series, slope = _returning(mass, params.retake[k, g, t], repeats, returning)
                if t < n_stages - 1:
                    mean, variance = params.learning_mean[g, t], params.learning_var[g, t]
                    moves_bar = np.dot(returning.T, back_bar)
                    shock = shock_weights(mean, variance, data.step, size)
                    by_mean, by_variance = _moves_adjoint(shock, moves_bar)
                    mean_bar[g, t] += by_mean
                    var_bar[g, t] += by_variance
                    _moves(shock_weights(-mean, variance, data.step, size), learning)  # Transposed.
                    back_bar = np.dot(back_bar, learning)
                chance_bar = retake_bar[k, g, t]
                for m in range(n_means):
                    for i in range(size):
                        chance_bar[i] += back_bar[m, i] * mass[m, i] * slope[i]
                        mass_bar[m, i] = back_bar[m, i] * series[i]
            spread = spread_weights(params.within_var[g], data.step, size)
            within_bar[g] += _moves_adjoint(spread, mass_bar)[1]
    return retake_bar, mean_bar, var_bar, noise_bar, within_bar


def follow_shapes(params: Cohort, data: CohortData) -> list[tuple[Any, ...]]:
    n_types, n_groups, n_stages, size = params.retake.shape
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
    log_mass_bar, expected_bar = np.zeros(params.log_mass.shape), np.zeros(len(data.retaker))
    student_bar, pattern_bar = np.zeros(len(data.pattern)), np.zeros(params.by_pattern.shape)
    per_mean, per_score = 1 / (MEAN_STRIDE * data.step), 1 / data.step
    for k in range(n_types):
        for i in range(len(data.pattern)):
            student_bar[i] += bar[k, i]
            pattern_bar[k, data.pattern[i]] += bar[k, i]
        tables = log_mass_bar[k].ravel()
        for r in range(len(data.retaker)):
            weight = bar[k, data.retaker[r]]
            expected_bar[r] += weight * slope[k, r]
            m, down, _ = stencil((params.expected[r] - data.low) * per_mean, n_means)
            s, across, _ = stencil((data.score[r] - data.low) * per_score, size)
            first = (data.table[r] * n_means + m) * size + s
            deposit(across, tables, first, weight * down[0])
            deposit(across, tables, first + size, weight * down[1])
            deposit(across, tables, first + 2 * size, weight * down[2])
            deposit(across, tables, first + 3 * size, weight * down[3])
    return log_mass_bar, expected_bar, student_bar, pattern_bar


def assemble_shapes(params: Terms, data: TermsData) -> list[tuple[Any, ...]]:
    return [(params.log_mass.shape[0], data.pattern.shape[0])]


ASSEMBLE = Solver(assemble, assemble_adjoint, assemble_shapes, kept=(2,))
