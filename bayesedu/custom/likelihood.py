"""Each student's log-likelihood under each type: of choices and moves, and of measurements."""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array, Tensor
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel


class StepParams(NamedTuple):
    """The (types or 1, periods, states, actions) values and (types or 1, moves) probabilities."""

    choice_value: Array
    probability: Array


class Steps(NamedTuple):
    """The rows of the data, through the distinct steps that they take.

    Attributes
    ----------
    first_move, end_move
        The range of the moves that lead from a step to the next row's state. It is empty for the
        last row of a history.
    """

    period: Array
    state: Array
    action: Array
    first_move: Array
    end_move: Array
    step_of_row: Array
    first_row: Array
    types: int


@kernel
def step_likelihood(params: StepParams, data: Steps) -> tuple[Array, Array]:
    """The (types, students) log-likelihood, and the (types, steps) log sums of exp(value)."""
    steps, students = len(data.period), len(data.first_row) - 1
    result, log_sum = np.empty((data.types, students)), np.empty((data.types, steps))
    log_step = np.empty(steps)
    for k in range(data.types):
        value = params.choice_value[k % len(params.choice_value)]
        probability = params.probability[k % len(params.probability)]
        for j in range(steps):
            t, state, chosen = data.period[j], data.state[j], data.action[j]
            best, odds = value[t, state, chosen], 0.0
            for action in range(value.shape[2]):
                best = max(best, value[t, state, action])
            for action in range(value.shape[2]):
                odds += vecmath.exp(value[t, state, action] - best)
            log_sum[k, j] = best + vecmath.log(odds)
            log_step[j] = value[t, state, chosen] - log_sum[k, j]
            if data.first_move[j] < data.end_move[j]:
                moved = 0.0
                for move in range(data.first_move[j], data.end_move[j]):
                    moved += probability[move]
                log_step[j] += vecmath.log(moved)
        for student in range(students):
            total = 0.0
            for row in range(data.first_row[student], data.first_row[student + 1]):
                total += log_step[data.step_of_row[row]]
            result[k, student] = total
    return result, log_sum


@kernel
def step_likelihood_adjoint(
    params: StepParams, data: Steps, results: tuple[Array, Array], cotangents: tuple[Array]
) -> tuple[Array, Array]:
    """Weigh each step by the cotangents of the students who took it."""
    steps, log_sum = len(data.period), results[1]
    value_bar = np.zeros(params.choice_value.shape)
    probability_bar = np.zeros(params.probability.shape)
    for k in range(data.types):
        value, bar = params.choice_value[k % len(value_bar)], value_bar[k % len(value_bar)]
        own = k % len(probability_bar)
        weight = np.zeros(steps)
        for student in range(len(data.first_row) - 1):
            for row in range(data.first_row[student], data.first_row[student + 1]):
                weight[data.step_of_row[row]] += cotangents[0][k, student]
        for j in range(steps):
            # A step that this type cannot take has no weight, and would give 0 / 0.
            if weight[j] == 0.0:
                continue
            t, state = data.period[j], data.state[j]
            bar[t, state, data.action[j]] += weight[j]
            for action in range(value.shape[2]):
                share = vecmath.exp(value[t, state, action] - log_sum[k, j])
                bar[t, state, action] -= weight[j] * share
            moved = 0.0
            for move in range(data.first_move[j], data.end_move[j]):
                moved += params.probability[own, move]
            for move in range(data.first_move[j], data.end_move[j]):
                probability_bar[own, move] += weight[j] / moved
    return value_bar, probability_bar


def step_shapes(params: StepParams, data: Steps) -> list[tuple[Tensor, ...]]:
    """(types, students)."""
    return [(data.types, data.first_row.shape[0] - 1)]


STEP_LIKELIHOOD = Solver(step_likelihood, step_likelihood_adjoint, step_shapes, kept=(2,))


class NormalParams(NamedTuple):
    """The flat arrays that `Readings` point into."""

    means: Array
    sds: Array


class Readings(NamedTuple):
    """The observed measurements, and the (types, readings) places of their mean and sd."""

    value: Array
    student: Array
    mean: Array
    sd: Array
    students: int


@kernel
def normal_likelihood(params: NormalParams, data: Readings) -> tuple[Array]:
    """The (types, students) log density of the readings."""
    precision, constant = np.empty(len(params.sds)), np.empty(len(params.sds))
    for j in range(len(params.sds)):
        precision[j] = 1.0 / params.sds[j]
        constant[j] = -vecmath.log(params.sds[j]) - vecmath.LOG_SQRT_2PI
    result = np.zeros((len(data.mean), data.students))
    for k in range(len(data.mean)):
        for j in range(len(data.value)):
            z = (data.value[j] - params.means[data.mean[k, j]]) * precision[data.sd[k, j]]
            result[k, data.student[j]] += constant[data.sd[k, j]] - 0.5 * z * z
    return (result,)


@kernel
def normal_likelihood_adjoint(
    params: NormalParams, data: Readings, results: tuple[Array], cotangents: tuple[Array]
) -> tuple[Array, Array]:
    """The derivatives are z / sd in the mean, and (z^2 - 1) / sd in the sd."""
    mean_bar, sd_bar = np.zeros(len(params.means)), np.zeros(len(params.sds))
    for k in range(len(data.mean)):
        for j in range(len(data.value)):
            precision = 1.0 / params.sds[data.sd[k, j]]
            z = (data.value[j] - params.means[data.mean[k, j]]) * precision
            weight = cotangents[0][k, data.student[j]] * precision
            mean_bar[data.mean[k, j]] += weight * z
            sd_bar[data.sd[k, j]] += weight * (z * z - 1.0)
    return mean_bar, sd_bar


def normal_shapes(params: NormalParams, data: Readings) -> list[tuple[Tensor, ...]]:
    """(types, students)."""
    return [(data.mean.shape[0], data.students)]


NORMAL_LIKELIHOOD = Solver(normal_likelihood, normal_likelihood_adjoint, normal_shapes)
