"""The thresholds at which a rule fills its seats, given how applicants respond to them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bayesedu._types import Array
from bayesedu.definition.outcomes import Convergence
from bayesedu.entry_exam.data import Sample, Simulated
from bayesedu.entry_exam.economy import Economy, by_factor, draw_tastes, responses
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.policies import Admission
from bayesedu.entry_exam.rules import ADMITTED, PASSED, RULES, Responses
from bayesedu.errors import DataError, unknown

TOLERANCE = 0.005
"""A market has cleared when each count is within this share of its quota."""

# Welfare effects can be a few tenths of a percent, so the search aims well inside the tolerance.
_AIM = 3e-4
_MOST_STEPS = 60
_DIFFERENCE = 0.04
# Newton's method takes over within a factor of two of every quota.
_NEAR = 0.7
_DRAWS_IN_ALL = 50_000
_DRAWS_PER_SEAT = 600
_MOST_TASTES = 2**25


class Equilibrium(NamedTuple):
    """A solved economy.

    Attributes
    ----------
    baseline_draws
        The status quo's, for the same `tastes`.
    market
        Where `applicants` are other students, the fitted applicants' equilibrium, which they face.
    """

    applicants: Simulated
    quotas: Array
    selectivity: Array
    thresholds: Array
    tastes: Array
    responses: Responses
    baseline_draws: Array
    returns: Array
    convergence: Convergence
    market: "Equilibrium | None" = None


def solve(
    economy: Economy,
    sample: Sample,
    options: Options,
    policy: Admission,
    baseline: Equilibrium | None,
    seed: int,
) -> Equilibrium:
    """Clear the market under a policy, from the status quo and with its tastes if they suffice."""
    for major in policy.seats or ():
        if major not in options.seats:
            raise unknown("major in a policy's seats", major, options.seats)
    seats = np.array(list({**options.seats, **(policy.seats or {})}.values()), dtype=np.float64)
    if options.stages == 1 and policy.stage_1_multiple not in (None, 1):
        raise DataError("A policy cannot set 'stage_1_multiple' for a single exam.")
    multiple = np.broadcast_to(policy.stage_1_multiple or sample.multiples, seats.shape)
    # If only as many pass stage 1 as there are seats, stage 2 has no one to turn away.
    quotas = seats[:, None] * np.column_stack([multiple, np.where(multiple > 1, 1, np.inf)])
    if baseline and policy.rule == "one_choice" and np.array_equal(quotas, baseline.quotas):
        return baseline
    applicants = by_factor(economy, sample.simulated)
    n_draws = _draws_per_applicant(
        len(applicants.row), seats / applicants.weight.mean(), options.resolution
    )
    if baseline and baseline.tastes.shape[1] >= n_draws:
        tastes = baseline.tastes
    else:
        tastes = _quasi_random_tastes(economy, applicants, n_draws, seed)

    def respond(rule: str, thresholds: Array) -> Responses:
        return responses(
            economy, applicants, tastes, RULES.index(rule), thresholds, options.resolution
        )

    scale = _Selectivity.of(economy, applicants)

    def slack(selectivity: Array) -> Array:
        chances = respond(policy.rule, scale.thresholds(selectivity)).chances
        counts = np.einsum("i,isd->sd", applicants.weight, chances)[[PASSED, ADMITTED]].T
        return -np.log(np.maximum(counts / quotas, 1e-6)).ravel()

    start = baseline.selectivity if baseline else scale.selectivity(sample.thresholds)
    selectivity, convergence = clear(slack, approach(slack, start))
    thresholds = scale.thresholds(selectivity)
    result = before = respond(policy.rule, thresholds)
    if baseline:
        same = tastes is baseline.tastes
        before = baseline.responses if same else respond("one_choice", baseline.thresholds)
    return Equilibrium(
        applicants,
        quotas,
        selectivity,
        thresholds,
        tastes,
        result,
        before.draws,
        economy.returns,
        convergence,
    )


def face(
    market: Equilibrium,
    fitted: Economy,
    economy: Economy,
    applicants: Simulated,
    options: Options,
    policy: Admission,
    baseline: Equilibrium | None,
    seed: int,
) -> Equilibrium:
    """What other students do at the thresholds of `market`, which they do not move."""
    if baseline and market is baseline.market:
        return baseline
    applicants = by_factor(economy, applicants)
    if baseline:
        tastes = baseline.tastes
    else:
        seats = np.array(list(options.seats.values())) / market.applicants.weight.mean()
        n_draws = _draws_per_applicant(len(applicants.row), seats, options.resolution)
        tastes = _quasi_random_tastes(economy, applicants, n_draws, seed)
    rule = RULES.index(policy.rule)
    result = responses(
        economy, applicants, tastes, rule, market.thresholds, options.resolution, fitted
    )
    return market._replace(
        applicants=applicants,
        tastes=tastes,
        responses=result,
        baseline_draws=(baseline.responses if baseline else result).draws,
        market=market,
    )


def _draws_per_applicant(n_applicants: int, seats: Array, resolution: float) -> int:
    """A power of two, large enough that one draw's change of mind barely moves any major."""
    wanted = resolution * max(_DRAWS_IN_ALL / n_applicants, _DRAWS_PER_SEAT / seats.min(), 4)
    most = max(_MOST_TASTES / (n_applicants * len(seats)), 4)
    return 2 ** min(math.ceil(math.log2(wanted)), math.floor(math.log2(most)))


def _quasi_random_tastes(
    economy: Economy, sample: Sample | Simulated, n_draws: int, seed: int
) -> Array:
    """Give applicants of one pattern consecutive points of a scrambled Sobol sequence."""
    n_applicants, n_majors = len(sample.pattern), len(economy.taste_sd)
    sequence = qmc.Sobol(n_majors, rng=seed)
    # SciPy objects to a first batch that is not a power of two, though every block here is one.
    points = np.vstack([sequence.random(n_draws), sequence.random(n_draws * (n_applicants - 1))])
    uniforms = np.empty((n_applicants, n_draws, n_majors))
    uniforms[sample.order] = points.reshape(uniforms.shape)
    return draw_tastes(economy, sample, uniforms)


class _Selectivity(NamedTuple):
    """Measures a threshold by minus the log of the share of a logistic population that clears it.

    Log counts are close to linear in that, and a threshold that does not bind is the point zero.
    """

    centre: Array
    spread: Array

    @classmethod
    def of(cls, economy: Economy, applicants: Simulated) -> "_Selectivity":
        level = economy.level[:, applicants.pattern]
        spread = np.sqrt(3 * (level.var(axis=1) + 1)) / np.pi
        return cls(level.mean(axis=1) / economy.score_precision, spread / economy.score_precision)

    def selectivity(self, thresholds: Array) -> Array:
        # Thresholds from the data can be out of everyone's reach at other parameters.
        return np.logaddexp(0, np.minimum((thresholds - self.centre) / self.spread, 3)).ravel()

    def thresholds(self, selectivity: Array) -> Array:
        with np.errstate(divide="ignore"):
            log_odds = selectivity + np.log(-np.expm1(-selectivity))
        return self.centre + self.spread * log_odds.reshape(-1, 2)


def approach(slack: Callable[[Array], Array], x: Array) -> Array:
    """Bring every count near its quota, by steps that double until they overshoot and then halve.

    Where effort is cheap, demand is flat over a long way, and gives Newton's method no slope.
    """
    step, last = np.full(len(x), 0.5), np.zeros(len(x))
    turned = np.zeros(len(x), dtype=bool)
    for _ in range(_MOST_STEPS // 2):
        excess = -np.minimum(x, slack(x))
        if np.abs(excess).max() < _NEAR:
            break
        direction = np.sign(excess) * (np.abs(excess) >= _NEAR / 2)
        back, onward = direction * last < 0, direction * last > 0
        turned |= back
        step *= np.select([back, onward & turned, onward], [0.5, 1.2, 2.0], 1.0)
        x, last = np.maximum(x + direction * step, 0), direction
    return x


def clear(slack: Callable[[Array], Array], start: Array) -> tuple[Array, Convergence]:
    """Find x >= 0 with slack(x) >= 0 and, in each place, one of the two at zero.

    Damped Newton steps on min(x, slack), with Broyden's updates between fresh Jacobians. `slack` is
    log(quota / count), and rises in its own x. Simulation makes it a fine staircase, so the search
    keeps the best point that it has seen.
    """
    x, gap = start, slack(start)
    best, least = x, _residual(x, gap)
    jacobian, damping, failures, steps = None, 0.02, 0, 0
    while least > _AIM and steps < _MOST_STEPS and (failures < 3 or least > TOLERANCE / 2):
        steps += 1
        if jacobian is None:
            moves = _DIFFERENCE * np.eye(len(x))
            jacobian = np.column_stack([slack(x + move) - gap for move in moves]) / _DIFFERENCE
        trial = _newton_step(x, gap, jacobian + damping * np.eye(len(x)))
        trial_gap = slack(trial)
        move, size = trial - x, np.linalg.norm(np.minimum(x, gap))
        if (residual := _residual(trial, trial_gap)) < least:
            best, least = trial, residual
        if np.linalg.norm(move) > _DIFFERENCE / 10:  # A shorter move would measure the stairs.
            jacobian += np.outer(trial_gap - gap - jacobian @ move, move) / (move @ move)
        if np.linalg.norm(np.minimum(trial, trial_gap)) < size or size > 3:
            x, gap, damping = trial, trial_gap, max(damping / 4, 0.005)
            jacobian = None if size > 3 else jacobian
        else:
            failures, damping = failures + 1, 4 * damping + 0.1
            if failures % 3 == 0 and least > TOLERANCE / 2:
                # Accept the step and look again, since the norm can have a false minimum.
                x, gap, jacobian, damping = trial, trial_gap, None, 0.1
    return best, Convergence(bool(least <= TOLERANCE), least, steps)


def _newton_step(x: Array, gap: Array, jacobian: Array) -> Array:
    idle = x < gap
    rows = np.where(idle[:, None], np.eye(len(x)), jacobian)
    step = -np.linalg.lstsq(rows, np.minimum(x, gap))[0]
    trial = x + step / max(np.abs(step).max(), 1.0)
    return np.where(trial < 1e-9, 0.0, trial)


def _residual(x: Array, gap: Array) -> float:
    """The largest share by which a count exceeds its quota, or falls short of one that binds."""
    excess = np.expm1(-gap)
    return float(np.where(x > 0, np.abs(excess), np.maximum(excess, 0)).max())
