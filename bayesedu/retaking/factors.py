"""The factor model of GPA and subject scores, with the factors integrated out.

The measures are GPA and then the subjects. A pattern is a group and a row of covariates.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel


class Measures(NamedTuple):
    """By group and measure: the intercept, the coefficients, the factors' covariance, the noise."""

    intercept: Any
    coef: Any
    common: Any
    noise_sd: Any


class MeasuresData(NamedTuple):
    """The students, with first-time takers and retakers listed apart and sorted by group.

    Attributes
    ----------
    weights
        Of each measure in the placement score.
    covariates, group
        Of each pattern.
    first, first_pattern, first_measures, first_bounds
        Each first-time taker's row, pattern and measures; and where each group starts.
    retaker, retaker_pattern, retaker_gpa
        The same for retakers, of whose measures only GPA is untouched by learning.
    """

    weights: Array
    covariates: Array
    group: Array
    first: Array
    first_pattern: Array
    first_measures: Array
    first_bounds: Array
    retaker: Array
    retaker_pattern: Array
    retaker_gpa: Array


@kernel
def _precision(common: Array, noise_sd: Array) -> tuple[Array, float]:
    """The inverse of the measures' covariance and its log determinant, by Gauss-Jordan."""
    n = len(noise_sd)
    inverse, log_determinant = common.copy(), 0.0
    for a in range(n):
        inverse[a, a] += noise_sd[a] * noise_sd[a]
    for a in range(n):
        pivot, inverse[a, a] = inverse[a, a], 1.0
        log_determinant += vecmath.log(pivot)
        for c in range(n):
            inverse[a, c] /= pivot
        for b in range(n):
            if b != a:
                factor, inverse[b, a] = inverse[b, a], 0.0
                for c in range(n):
                    inverse[b, c] -= factor * inverse[a, c]
    return inverse, log_determinant


@kernel
def measure(params: Measures, data: MeasuresData) -> tuple[Array, ...]:
    """The density of what learning has not touched, and what it says of first-attempt ability.

    Returns each student's log density; each retaker's expected ability given GPA; each pattern's
    mean ability; and for each group the variances of ability within and between GPAs.
    """
    n_groups, n = params.noise_sd.shape
    w = data.weights
    mean, ability = np.empty((len(data.group), n)), np.zeros(len(data.group))
    for p in range(len(data.group)):
        g = data.group[p]
        for a in range(n):
            level = params.intercept[g, a]
            for c in range(data.covariates.shape[1]):
                level += params.coef[g, a, c] * data.covariates[p, c]
            mean[p, a] = level
            ability[p] += w[a] * level

    log_density = np.empty(len(data.first) + len(data.retaker))
    scaled_residual = np.empty(data.first_measures.shape)
    within_var, between_var = np.empty(n_groups), np.empty(n_groups)
    gpa_precision, slope, constant = np.empty(n_groups), np.empty(n_groups), np.empty(n_groups)
    for g in range(n_groups):
        common, sd = params.common[g], params.noise_sd[g]
        gpa_var, with_gpa = common[0, 0] + sd[0] * sd[0], w[0] * sd[0] * sd[0]
        ability_var = w[0] * with_gpa
        for a in range(n):
            with_gpa += common[0, a] * w[a]
            for b in range(n):
                ability_var += w[a] * common[a, b] * w[b]
        between_var[g] = with_gpa * with_gpa / gpa_var
        within_var[g] = ability_var - between_var[g]
        gpa_precision[g], slope[g] = 1 / gpa_var, with_gpa / gpa_var
        constant[g] = -0.5 * vecmath.log(gpa_var) - vecmath.LOG_SQRT_2PI

        precision, log_determinant = _precision(common, sd)
        start, stop = data.first_bounds[g], data.first_bounds[g + 1]
        residual, of_group = np.empty((stop - start, n)), scaled_residual[start:stop]
        for i in range(stop - start):
            p = data.first_pattern[start + i]
            for a in range(n):
                residual[i, a] = data.first_measures[start + i, a] - mean[p, a]
        np.dot(residual, precision, of_group)
        for i in range(stop - start):
            square = log_determinant
            for a in range(n):
                square += residual[i, a] * of_group[i, a]
            log_density[data.first[start + i]] = -0.5 * square - n * vecmath.LOG_SQRT_2PI

    expected = np.empty(len(data.retaker))
    for r in range(len(data.retaker)):
        p = data.retaker_pattern[r]
        g, surprise = data.group[p], data.retaker_gpa[r] - mean[p, 0]
        log_density[data.retaker[r]] = constant[g] - 0.5 * surprise * surprise * gpa_precision[g]
        expected[r] = ability[p] + slope[g] * surprise
    kept = mean, scaled_residual, gpa_precision, slope
    return log_density, expected, ability, within_var, between_var, *kept


@kernel
def measure_adjoint(
    params: Measures, data: MeasuresData, results: Any, cotangents: Any
) -> tuple[Array, Array, Array, Array]:
    mean, scaled_residual, gpa_precision, slope = results[5:]
    density_bar, expected_bar, given_ability, within_bar, between_bar = cotangents
    n_groups, n = params.noise_sd.shape
    w = data.weights
    mean_bar, ability_bar = np.zeros(mean.shape), given_ability.copy()
    gpa_var_bar, slope_bar = np.zeros(n_groups), np.zeros(n_groups)
    for r in range(len(data.retaker)):
        p, bar = data.retaker_pattern[r], density_bar[data.retaker[r]]
        g, surprise = data.group[p], data.retaker_gpa[r] - mean[p, 0]
        scaled = surprise * gpa_precision[g]
        mean_bar[p, 0] += bar * scaled - expected_bar[r] * slope[g]
        ability_bar[p] += expected_bar[r]
        gpa_var_bar[g] += 0.5 * bar * (scaled * scaled - gpa_precision[g])
        slope_bar[g] += expected_bar[r] * surprise

    common_bar, sd_bar = np.empty(params.common.shape), np.empty((n_groups, n))
    for g in range(n_groups):
        start, stop = data.first_bounds[g], data.first_bounds[g + 1]
        weighted, of_group, count = np.empty((stop - start, n)), scaled_residual[start:stop], 0.0
        for i in range(stop - start):
            p, bar = data.first_pattern[start + i], density_bar[data.first[start + i]]
            count += bar
            for a in range(n):
                weighted[i, a] = bar * of_group[i, a]
                mean_bar[p, a] += weighted[i, a]
        scatter = np.dot(weighted.T, of_group)
        precision = _precision(params.common[g], params.noise_sd[g])[0]
        # The variances of ability follow from the covariance of all the measures, less the noise.
        explained_bar = between_bar[g] - within_bar[g]
        with_gpa_bar = slope_bar[g] * gpa_precision[g] + 2 * explained_bar * slope[g]
        for a in range(n):
            for b in range(n):
                common_bar[g, a, b] = 0.5 * (scatter[a, b] - count * precision[a, b])
                common_bar[g, a, b] += within_bar[g] * w[a] * w[b]
            common_bar[g, 0, a] += with_gpa_bar * w[a]
        common_bar[g, 0, 0] += gpa_var_bar[g] - slope[g] * (with_gpa_bar - explained_bar * slope[g])
        for a in range(n):
            as_noise = -within_bar[g] * w[a] * w[a] if a else 0.0
            sd_bar[g, a] = 2 * params.noise_sd[g, a] * (common_bar[g, a, a] + as_noise)

    intercept_bar, coef_bar = np.zeros((n_groups, n)), np.zeros(params.coef.shape)
    for p in range(len(data.group)):
        g = data.group[p]
        for a in range(n):
            bar = mean_bar[p, a] + w[a] * ability_bar[p]
            intercept_bar[g, a] += bar
            for c in range(data.covariates.shape[1]):
                coef_bar[g, a, c] += bar * data.covariates[p, c]
    return intercept_bar, coef_bar, common_bar, sd_bar


def measure_shapes(params: Measures, data: MeasuresData) -> list[tuple[Any, ...]]:
    n_retakers = data.retaker.shape[0]
    lengths = [data.first.shape[0] + n_retakers, n_retakers, data.group.shape[0]]
    return [(length,) for length in lengths + [params.common.shape[0]] * 2]


MEASURE = Solver(measure, measure_adjoint, measure_shapes, kept=(2, 2, 1, 1))
