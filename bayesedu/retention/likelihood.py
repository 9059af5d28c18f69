"""The likelihood of each student and type, by assumed-density filtering.

Scores are conditioned on exactly. Decisions follow one at a time: each contributes a probit
probability, and the indices still to come are then taken to be normal, with the mean and
covariance that they have given that decision.

A block's students, once for each type, are the *lanes* on the inner axis of every array. Indices
with an offset are unsigned, which spares the test for a negative one and lets loops vectorise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from bayesedu._types import Array, Tensor
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retention.covariance import COVARIANCE, Dependence
from bayesedu.retention.economy import Coefficients
from bayesedu.retention.histories import BLOCK, Histories


class Inputs(NamedTuple):
    """The fields of `Coefficients` that move means, and `given` from `covariance.condition`."""

    intercept: Any
    coef: Any
    slope: Any
    per_retention: Any
    school: Any
    given: Any


class Beliefs(NamedTuple):
    """One block's working arrays, or their cotangents.

    Attributes
    ----------
    prior
        (variables, lanes) Means before anything is observed.
    mean, covariance
        (events, lanes) and (events, events, lanes) Moments given the earlier events. A score's
        mean is held net of the score.
    log_likelihood
        (lanes,)
    """

    prior: Array
    mean: Array
    covariance: Array
    log_likelihood: Array


class Probits(NamedTuple):
    """(events, lanes) What each decision did to the beliefs.

    Attributes
    ----------
    z, mills
        The standardised index, signed towards what happened, and its inverse Mills ratio.
    shift, shrink
        The change in a later mean, and the fall in a later covariance, per unit of covariance.
    """

    z: Array
    mills: Array
    shift: Array
    shrink: Array


@kernel
def _workspace(params: Inputs, data: Histories) -> tuple[Beliefs, Probits]:
    lanes, events = BLOCK * params.intercept.shape[1], data.shapes.event.shape[1]
    prior, row = np.empty((data.shapes.equation.shape[1], lanes)), (events, lanes)
    beliefs = Beliefs(prior, np.empty(row), np.empty((events, events, lanes)), np.empty(lanes))
    return beliefs, Probits(np.empty(row), np.empty(row), np.empty(row), np.empty(row))


@kernel
def _predict(params: Inputs, data: Histories, block: int, prior: Array) -> None:
    """Run the equations forward without their shocks."""
    index = np.empty(BLOCK)
    h, n = data.history[block], data.block_start[block + 1] - data.block_start[block]
    types, states = params.intercept.shape[1], params.slope.shape[1]
    for s in range(states):
        start = data.scores_start[block] + s * n
        for kind in range(types):
            for i in range(n):
                prior[s, uint64(kind * n + i)] = data.scores[uint64(start + i)]
    for v in range(states, data.shapes.n_variables[h]):
        equation = data.shapes.equation[h, v]
        discouragement = params.per_retention[equation] * data.retentions[h, v]
        for i in range(n):
            index[i] = discouragement
        if data.pooled[equation]:
            start = data.schools_start[block, data.year[h, v]]
            for i in range(n):
                index[i] += params.school[equation, data.schools[start + i]]
        for c in range(params.coef.shape[1]):
            if data.uses[equation, c]:
                coef = params.coef[equation, c]
                start = data.covariates_start[block, data.year[h, v]] + c * n
                for i in range(n):
                    index[i] += coef * data.covariates[uint64(start + i)]
        for kind in range(types):
            intercept = params.intercept[equation, kind]
            for i in range(n):
                prior[v, uint64(kind * n + i)] = intercept + index[i]
        for s in range(states):
            parent, slope = data.shapes.parent[h, v, s], params.slope[equation, s]
            if parent >= 0:
                for i in range(types * n):
                    prior[v, i] += slope * prior[parent, i]


@kernel
def _predict_adjoint(
    params: Inputs, data: Histories, block: int, prior: Array, prior_bar: Array, bar: Inputs
) -> None:
    index_bar = np.empty(BLOCK)
    h, n = data.history[block], data.block_start[block + 1] - data.block_start[block]
    types, states = params.intercept.shape[1], params.slope.shape[1]
    for v in range(data.shapes.n_variables[h] - 1, states - 1, -1):
        equation = data.shapes.equation[h, v]
        for s in range(states):
            parent, slope = data.shapes.parent[h, v, s], params.slope[equation, s]
            if parent >= 0:
                total = 0.0
                for i in range(types * n):
                    total += prior_bar[v, i] * prior[parent, i]
                    prior_bar[parent, i] += slope * prior_bar[v, i]
                bar.slope[equation, s] += total
        for i in range(n):
            index_bar[i] = 0.0
        for kind in range(types):
            total = 0.0
            for i in range(n):
                lane_bar = prior_bar[v, uint64(kind * n + i)]
                total += lane_bar
                index_bar[i] += lane_bar
            bar.intercept[equation, kind] += total
            bar.per_retention[equation] += total * data.retentions[h, v]
        for c in range(params.coef.shape[1]):
            if data.uses[equation, c]:
                start, total = data.covariates_start[block, data.year[h, v]] + c * n, 0.0
                for i in range(n):
                    total += index_bar[i] * data.covariates[uint64(start + i)]
                bar.coef[equation, c] += total
        if data.pooled[equation]:
            start = data.schools_start[block, data.year[h, v]]
            for i in range(n):
                bar.school[equation, data.schools[start + i]] += index_bar[i]


@kernel
def _observe_scores(params: Inputs, data: Histories, block: int, beliefs: Beliefs) -> None:
    """Start the log-likelihood with the scores' density, and update the later means."""
    h, n = data.history[block], data.block_start[block + 1] - data.block_start[block]
    types, states = params.intercept.shape[1], params.slope.shape[1]
    prior, mean, covariance, log_likelihood = beliefs
    lanes, scores, events = types * n, data.shapes.n_scores[h], data.shapes.n_events[h]
    for i in range(lanes):
        log_likelihood[i] = 0.0
    for k in range(events):
        v = data.shapes.event[h, k]
        for i in range(lanes):
            mean[k, i] = prior[v, i]
    for j in range(scores):
        start = data.scores_start[block] + (states + j) * n
        for kind in range(types):
            for i in range(n):
                mean[j, uint64(kind * n + i)] -= data.scores[uint64(start + i)]
        precision = 1.0 / params.given[h, j, j]
        constant = 0.5 * vecmath.log(precision) - vecmath.LOG_SQRT_2PI
        for i in range(lanes):
            log_likelihood[i] += constant - 0.5 * precision * mean[j, i] * mean[j, i]
        for k in range(j + 1, events):
            gain = params.given[h, k, j] * precision
            for i in range(lanes):
                mean[k, i] -= gain * mean[j, i]
    for k in range(scores, events):
        for m in range(scores, k + 1):
            shared = params.given[h, k, m]
            for i in range(lanes):
                covariance[k, m, i] = shared


@kernel
def _observe_scores_adjoint(
    params: Inputs, data: Histories, h: int, lanes: int, mean: Array, bars: Beliefs, bar: Inputs
) -> None:
    prior_bar, mean_bar, covariance_bar, weight = bars
    scores, events = data.shapes.n_scores[h], data.shapes.n_events[h]
    for k in range(scores, events):
        for m in range(scores, k + 1):
            total = 0.0
            for i in range(lanes):
                total += covariance_bar[k, m, i]
            bar.given[h, k, m] += total
    for j in range(scores - 1, -1, -1):
        precision, variance_bar = 1.0 / params.given[h, j, j], 0.0
        for i in range(lanes):
            scaled = precision * mean[j, i]
            mean_bar[j, i] = -weight[i] * scaled
            variance_bar += 0.5 * weight[i] * (scaled * scaled - precision)
        for k in range(j + 1, events):
            gain, gain_bar = params.given[h, k, j] * precision, 0.0
            for i in range(lanes):
                gain_bar -= mean_bar[k, i] * mean[j, i]
                mean_bar[j, i] -= gain * mean_bar[k, i]
            bar.given[h, k, j] += gain_bar * precision
            variance_bar -= gain_bar * gain * precision
        bar.given[h, j, j] += variance_bar
    for v in range(data.shapes.n_variables[h]):
        for i in range(lanes):
            prior_bar[v, i] = 0.0
    for k in range(events):
        v = data.shapes.event[h, k]
        for i in range(lanes):
            prior_bar[v, i] = mean_bar[k, i]


@kernel
def _observe_decisions(
    data: Histories, h: int, lanes: int, beliefs: Beliefs, probits: Probits
) -> None:
    """Add each decision's log probability, and match the moments of the indices after it."""
    _, mean, covariance, log_likelihood = beliefs
    z, mills, shift, shrink = probits
    events = data.shapes.n_events[h]
    for j in range(data.shapes.n_scores[h], events):
        sign = float(data.sign[h, j])
        for i in range(lanes):
            shift[j, i] = sign / math.sqrt(covariance[j, j, i])
            z[j, i] = shift[j, i] * mean[j, i]
        for i in range(lanes):
            log_probability, mills[j, i] = vecmath.log_normal_cdf_and_slope(z[j, i])
            log_likelihood[i] += log_probability
        for i in range(lanes):
            scale, ratio = shift[j, i], mills[j, i]
            shrink[j, i] = scale * scale * ratio * (ratio + z[j, i])
            shift[j, i] = scale * ratio
        for k in range(j + 1, events):
            for i in range(lanes):
                mean[k, i] += covariance[k, j, i] * shift[j, i]
            for m in range(j + 1, k + 1):
                for i in range(lanes):
                    covariance[k, m, i] -= covariance[k, j, i] * covariance[m, j, i] * shrink[j, i]


@kernel
def _observe_decisions_adjoint(
    data: Histories, h: int, lanes: int, covariance: Array, probits: Probits, bars: Beliefs
) -> None:
    _, mean_bar, covariance_bar, weight = bars
    z, mills, shift, shrink = probits
    work = np.empty((5, lanes))
    z_bar, shift_bar, shrink_bar, spread, scales = work[0], work[1], work[2], work[3], work[4]
    events = data.shapes.n_events[h]
    for j in range(events - 1, data.shapes.n_scores[h] - 1, -1):
        for i in range(lanes):
            shift_bar[i] = shrink_bar[i] = 0.0
        for k in range(j + 1, events):
            # `spread` is row k of the symmetrised cotangent, times column j of the covariance.
            for i in range(lanes):
                spread[i] = 2 * covariance_bar[k, k, i] * covariance[k, j, i]
            for m in range(j + 1, events):
                if m != k:
                    later, earlier = max(k, m), min(k, m)
                    for i in range(lanes):
                        spread[i] += covariance_bar[later, earlier, i] * covariance[m, j, i]
            for i in range(lanes):
                shift_bar[i] += mean_bar[k, i] * covariance[k, j, i]
                shrink_bar[i] -= 0.5 * spread[i] * covariance[k, j, i]
            for i in range(lanes):
                covariance_bar[k, j, i] = mean_bar[k, i] * shift[j, i] - spread[i] * shrink[j, i]
        sign = float(data.sign[h, j])
        for i in range(lanes):
            scales[i] = sign / math.sqrt(covariance[j, j, i])
        for i in range(lanes):
            scale, ratio = scales[i], mills[j, i]
            fall = ratio * (ratio + z[j, i])
            fall_slope = ratio - fall * (2 * ratio + z[j, i])
            z_bar[i] = weight[i] * ratio + scale * (
                shrink_bar[i] * scale * fall_slope - shift_bar[i] * fall
            )
        for i in range(lanes):
            mean_bar[j, i] = z_bar[i] * scales[i]
        for i in range(lanes):
            log_scale_bar = (
                z_bar[i] * z[j, i] + shift_bar[i] * shift[j, i] + 2 * shrink_bar[i] * shrink[j, i]
            )
            covariance_bar[j, j, i] = -0.5 * scales[i] * scales[i] * log_scale_bar


@kernel
def _filter(
    params: Inputs, data: Histories, block: int, beliefs: Beliefs, probits: Probits
) -> tuple[int, int]:
    """Filter one block. Returns where its students start, and their number."""
    first, n = data.block_start[block], data.block_start[block + 1] - data.block_start[block]
    _predict(params, data, block, beliefs.prior)
    _observe_scores(params, data, block, beliefs)
    _observe_decisions(data, data.history[block], params.intercept.shape[1] * n, beliefs, probits)
    return first, n


@kernel
def filter_students(params: Inputs, data: Histories) -> tuple[Array]:
    """The (types, students) log-likelihood."""
    types = params.intercept.shape[1]
    result = np.empty((types, len(data.student)))
    beliefs, probits = _workspace(params, data)
    for block in range(len(data.history)):
        first, n = _filter(params, data, block, beliefs, probits)
        for kind in range(types):
            for i in range(n):
                result[kind, data.student[first + i]] = beliefs.log_likelihood[kind * n + i]
    return (result,)


@kernel
def filter_students_adjoint(
    params: Inputs, data: Histories, results: tuple[Array], cotangents: tuple[Array]
) -> tuple[Array, ...]:
    """Filters each block again, which costs less than fetching its beliefs from memory would."""
    types = params.intercept.shape[1]
    bar = Inputs(
        np.zeros(params.intercept.shape),
        np.zeros(params.coef.shape),
        np.zeros(params.slope.shape),
        np.zeros(params.per_retention.shape),
        np.zeros(params.school.shape),
        np.zeros(params.given.shape),
    )
    beliefs, probits = _workspace(params, data)
    bars = _workspace(params, data)[0]
    for block in range(len(data.history)):
        h, (first, n) = data.history[block], _filter(params, data, block, beliefs, probits)
        for kind in range(types):
            for i in range(n):
                bars.log_likelihood[kind * n + i] = cotangents[0][kind, data.student[first + i]]
        _observe_decisions_adjoint(data, h, types * n, beliefs.covariance, probits, bars)
        _observe_scores_adjoint(params, data, h, types * n, beliefs.mean, bars, bar)
        _predict_adjoint(params, data, block, beliefs.prior, bars.prior, bar)
    return bar


def _shapes(params: Inputs, data: Histories) -> list[tuple[Any, ...]]:
    return [(params.intercept.shape[1], data.student.shape[0])]


FILTER = Solver(filter_students, filter_students_adjoint, _shapes)


def log_likelihood(coefficients: Coefficients, histories: Histories) -> Tensor:
    """The (types, students) log-likelihood, in the graph."""
    intercept, coef, slope, per_retention, sd, school = coefficients
    (given,) = COVARIANCE(Dependence(slope, sd), histories.shapes)
    return FILTER(Inputs(intercept, coef, slope, per_retention, school, given), histories)[0]
