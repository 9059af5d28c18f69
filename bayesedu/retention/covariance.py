"""The covariance of a history's events given its scores, which is the same for all its students."""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.retention.histories import Shapes


class Dependence(NamedTuple):
    """The `slope` and `sd` of `Coefficients`."""

    slope: Any
    sd: Any


@kernel
def condition(params: Dependence, data: Shapes) -> tuple[Array, Array]:
    """Build each history's covariance, and condition on its scores one at a time.

    Only lower triangles are filled.

    Returns
    -------
    given
        (histories, events, events) The column of a score holds covariances given the scores
        before it; the columns of the decisions hold covariances given all scores.
    joint
        (histories, variables, variables) The covariance before conditioning.
    """
    histories, width, states = data.parent.shape
    joint = np.zeros((histories, width, width))
    given = np.zeros((histories, data.event.shape[1], data.event.shape[1]))
    for h in range(histories):
        for v in range(states, data.n_variables[h]):
            equation = data.equation[h, v]
            joint[h, v, v] = params.sd[equation] * params.sd[equation]
            for u in range(states, v + 1):
                for s in range(states):
                    parent = data.parent[h, v, s]
                    if parent >= states:
                        inherited = joint[h, max(parent, u), min(parent, u)]
                        joint[h, v, u] += params.slope[equation, s] * inherited
        events = data.n_events[h]
        for k in range(events):
            for m in range(k + 1):
                v, u = data.event[h, k], data.event[h, m]
                given[h, k, m] = joint[h, max(v, u), min(v, u)]
        for j in range(data.n_scores[h]):
            for k in range(j + 1, events):
                gain = given[h, k, j] / given[h, j, j]
                for m in range(j + 1, k + 1):
                    given[h, k, m] -= gain * given[h, m, j]
    return given, joint


@kernel
def condition_adjoint(
    params: Dependence, data: Shapes, results: tuple[Array, Array], cotangents: tuple[Array]
) -> tuple[Array, Array]:
    given, joint = results
    given_bar, joint_bar = cotangents[0].copy(), np.zeros(joint.shape)
    slope_bar, sd_bar = np.zeros(params.slope.shape), np.zeros(params.sd.shape)
    histories, _, states = data.parent.shape
    for h in range(histories):
        events = data.n_events[h]
        for j in range(data.n_scores[h] - 1, -1, -1):
            for k in range(j + 1, events):
                gain, gain_bar = given[h, k, j] / given[h, j, j], 0.0
                for m in range(j + 1, k + 1):
                    gain_bar -= given_bar[h, k, m] * given[h, m, j]
                    given_bar[h, m, j] -= given_bar[h, k, m] * gain
                given_bar[h, k, j] += gain_bar / given[h, j, j]
                given_bar[h, j, j] -= gain_bar * gain / given[h, j, j]
        for k in range(events):
            for m in range(k + 1):
                v, u = data.event[h, k], data.event[h, m]
                joint_bar[h, max(v, u), min(v, u)] = given_bar[h, k, m]
        for v in range(data.n_variables[h] - 1, states - 1, -1):
            equation = data.equation[h, v]
            sd_bar[equation] += 2 * params.sd[equation] * joint_bar[h, v, v]
            for u in range(v, states - 1, -1):
                for s in range(states):
                    parent = data.parent[h, v, s]
                    if parent >= states:
                        later, earlier = max(parent, u), min(parent, u)
                        bar = joint_bar[h, v, u]
                        slope_bar[equation, s] += bar * joint[h, later, earlier]
                        joint_bar[h, later, earlier] += bar * params.slope[equation, s]
    return slope_bar, sd_bar


def _shapes(params: Dependence, data: Shapes) -> list[tuple[Any, ...]]:
    return [(data.event.shape[0], data.event.shape[1], data.event.shape[1])]


COVARIANCE = Solver(condition, condition_adjoint, _shapes, kept=(3,))
