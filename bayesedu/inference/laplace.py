"""The normal approximation at the mode, corrected by Pareto-smoothed importance resampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import softmax

from bayesedu._types import Array
from bayesedu.errors import BayesEduError
from bayesedu.inference.mode import Mode
from bayesedu.tools.progress import Advance
from bayesedu.tools.threads import thread_map

MAX_PARETO_K = 0.7

_FEWEST_PROPOSALS = 200


class Resampled(NamedTuple):
    """Draws, their log densities, and how well the proposals covered the posterior."""

    points: Array
    log_density: Array
    pareto_k: float
    effective_draws: float


def proposals_for(draws: int) -> int:
    """The number of points at which the density is evaluated to give `draws` draws."""
    return max(2 * draws, _FEWEST_PROPOSALS)


def resample(
    density: Callable[[Array], float],
    mode: Mode,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
) -> Resampled:
    """Draw from the normal approximation, and resample towards the posterior if that is safe."""
    z = rng.standard_normal((proposals_for(draws), mode.point.size))
    points = mode.point + z @ mode.basis.T

    def evaluate(point: Array) -> float:
        advance(1)
        return density(point)

    log_density = np.array(thread_map(evaluate, points))
    possible = np.flatnonzero(np.isfinite(log_density))
    if possible.size < _FEWEST_PROPOSALS // 4:
        raise BayesEduError("The normal approximation misses the posterior. Use method='nuts'.")
    log_ratios = log_density[possible] + 0.5 * (z[possible] ** 2).sum(axis=1)
    # ArviZ smooths the negative of what it is given, which for LOO is a log-likelihood.
    log_weights, pareto_k = array_stats.psislw(-log_ratios)
    if not pareto_k <= MAX_PARETO_K:
        # A handful of points would take all the weight, which is worse than no correction.
        kept = np.resize(possible, draws)
        return Resampled(
            points[kept], log_density[kept], float(pareto_k), float(min(draws, possible.size))
        )
    weights = softmax(log_weights)
    # Systematic resampling repeats a point as seldom as its weight allows.
    ticks = (rng.random() + np.arange(draws)) / draws
    picks = np.minimum(np.searchsorted(np.cumsum(weights), ticks), possible.size - 1)
    chosen = possible[rng.permutation(picks)]
    effective = min(float(1 / (weights**2).sum()), draws)
    return Resampled(points[chosen], log_density[chosen], float(pareto_k), effective)
