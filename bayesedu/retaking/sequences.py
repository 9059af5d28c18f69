"""The likelihood of what follows a person's first scores, by assumed-density filtering.

Ability is believed normal. Each decision reweights that belief, which is then taken to be normal
again, with the same mean and variance. Learning and the next score are exact steps.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.interpolate import CubicSpline

from bayesedu._types import Tensor
from bayesedu.ops.formula import formula
from bayesedu.ops.runtime import runtime
from bayesedu.ops.symbols import Real, log, sigmoid, sqrt
from bayesedu.retaking.economy import Primitives
from bayesedu.retaking.grid import AVERAGE, Normals, NormalsData
from bayesedu.retaking.panel import Panel
from bayesedu.retaking.takers import Takers

# In sds of the belief. Even nodes follow a sharp logit better than Gauss-Hermite's do.
_NODES = np.linspace(-5, 5, 21)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# The value of retaking is read at these, and is a natural cubic spline through them.
_POINTS = np.array([-3.0, -1.3, 0.0, 1.3, 3.0])
_SPLINE = CubicSpline(_POINTS, np.eye(len(_POINTS)), bc_type="natural")
_INSIDE = _NODES.clip(_POINTS[0], _POINTS[-1])
_TO_NODES = _SPLINE(_INSIDE) + (_NODES - _INSIDE)[:, None] * _SPLINE(_INSIDE, 1)


class Shared(NamedTuple):
    """Keeps an impossible decision's logarithm finite."""

    floor: Real


class Attempt(NamedTuple):
    """The belief after a score; the value of retaking around it; and what else applies."""

    mean: Real
    variance: Real
    far_below: Real
    below: Real
    at_mean: Real
    above: Real
    far_above: Real
    seat: Real
    whim_scale: Real
    learning_mean: Real
    learning_var: Real
    noise_var: Real


class Seen(NamedTuple):
    """As `Panel.decisions`, and the next score if there is one."""

    decision: Real
    next_score: Real


class Next(NamedTuple):
    """The belief after the next score, and the log density of the decision and that score."""

    mean: Real
    variance: Real
    log_density: Real


@formula
def follow(shared: Shared, now: Attempt, seen: Seen) -> Next:
    """One step of the filter."""
    per_utility = seen.decision / now.whim_scale
    around = now.far_below, now.below, now.at_mean, now.above, now.far_above
    log_odds = [per_utility * (value - now.seat) for value in around]
    mass, first, second = shared.floor, 0.0, shared.floor
    for z, weight, row in zip(_NODES.tolist(), _WEIGHTS.tolist(), _TO_NODES.tolist(), strict=True):
        chance = weight * sigmoid(sum(x * share for x, share in zip(log_odds, row, strict=True)))
        mass, first, second = mass + chance, first + z * chance, second + z * z * chance
    shift = first / mass
    mean = now.mean + sqrt(now.variance) * shift + now.learning_mean
    variance = now.variance * (second / mass - shift**2) + now.learning_var
    total, surprise = variance + now.noise_var, seen.next_score - mean
    of_score = -0.5 * (log(2 * np.pi * total) + surprise**2 / total)
    return Next(
        mean + surprise * variance / total,
        variance * now.noise_var / total,
        seen.decision**2 * log(mass) + (seen.decision > 0) * of_score,
    )


def log_likelihood(takers: Takers, panel: Panel, given: Primitives, of_retaking: Tensor) -> Tensor:
    """The (types, students) log density of decisions and later scores, given the first scores.

    A *lane* is a student and a type. Those with the most decisions come first, so that the lanes
    of each attempt are the first of the attempt before.
    """
    options, grid = takers.options, takers.grid
    n_types, n_groups = options.n_types, len(options.groups)
    decisions = panel.decisions(options.pass_mark)
    order = np.argsort(-np.count_nonzero(decisions, axis=1), kind="stable")
    student, kind = np.repeat(order, n_types), np.tile(np.arange(n_types), len(order))
    group, scores = takers.group[student], np.nan_to_num(panel.score[student])
    mean, variance = _first_belief(takers, given)
    mean, variance = mean[runtime(student)], variance[runtime(group)]
    parts, owners = [], []
    for t, decision in enumerate(decisions[student].T):
        if not (n := int(np.count_nonzero(decision))):
            break
        mean, variance, stage = mean[:n], variance[:n], min(t, takers.n_stages - 1)
        tables = of_retaking[:, :, stage].reshape((1, n_types * n_groups, grid.size))
        points = (mean + _POINTS[:, None] * pt.sqrt(variance)).ravel()
        cells = NormalsData(
            np.tile(kind[:n] * n_groups + group[:n], len(_POINTS)), grid.low, grid.step
        )
        (around,) = AVERAGE(Normals(tables, points, np.zeros(n_types * n_groups)), cells)
        cells = NormalsData(group[:n], grid.low, grid.step / grid.splits)
        (seat,) = AVERAGE(Normals(given.utility[None], scores[:n, t], np.zeros(n_groups)), cells)
        learning = [pt.zeros(n_groups)] * 2
        if t < takers.n_stages - 1:
            learning = [given.learning_mean[:, t], given.learning_var[:, t]]
        members = runtime(np.eye(n_groups)[:, group[:n]].copy())
        of_group = _rows(pt.stack([given.whim_scale, *learning, given.noise_var]) @ members, 4, n)
        values = _rows(around, len(_POINTS), n)
        mean, variance, log_density = follow(
            pt.as_tensor([1e-300], dtype="float64"),
            Attempt._make([mean, variance, *values, seat.ravel(), *of_group]),
            Seen(decision[:n], scores[:n, t + 1]),
        )
        parts.append(log_density)
        owners.append(kind[:n] * len(order) + student[:n])
    total = pt.zeros(n_types * len(order), dtype="float64")
    if parts:
        total = total[runtime(np.concatenate(owners))].inc(pt.concatenate(parts))
    return total.reshape((n_types, len(order)))


def _rows(matrix: Tensor, count: int, length: int) -> list[Tensor]:
    """Unlike indexing, a split has a gradient that fills no large array with zeros."""
    return list(pt.split(matrix.ravel(), [length] * count, n_splits=count))


def _first_belief(takers: Takers, given: Primitives) -> tuple[Tensor, Tensor]:
    """Each student's mean ability given the first measures; and by group its variance.

    Ability is the placement score less its noise, and the measures' surprises foretell that noise.
    """
    intercept, coef, common, noise_sd = given.measures
    variances, counted = noise_sd**2, np.r_[0, takers.weights[1:]]
    with_noise = variances * runtime(counted, keep_shape=True)
    covariance = common + variances[:, None] * np.eye(len(counted))
    gain = pt.linalg.solve(covariance, with_noise, b_ndim=1)
    slopes = [gain, -(gain * intercept).sum(axis=1, keepdims=True)]
    slopes.append(-(gain[:, :, None] * coef).sum(axis=1))
    traits = np.c_[takers.measures, np.ones(len(takers.group)), takers.covariates[takers.pattern]]
    by_group = np.eye(len(takers.options.groups))[takers.group, :, None] * traits[:, None]
    noise = runtime(by_group.reshape(len(traits), -1)) @ pt.concatenate(slopes, axis=1).ravel()
    return runtime(takers.score) - noise, given.noise_var - (gain * with_noise).sum(axis=1)
