"""What happens to a cohort of entrants under a policy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesedu._types import Array, Params
from bayesedu.core import weighted
from bayesedu.core.outcomes import Convergence, Groups, Outcome
from bayesedu.retaking.economy import Economy, reformed, status_quo
from bayesedu.retaking.policies import ExamPolicy, Reform
from bayesedu.retaking.simulate import Lives, Luck, draw_luck, live
from bayesedu.retaking.takers import Takers

COORDS = {"decile": range(1, 11), "seat_rank": [0.25, 0.5, 0.75, 0.9]}

# A seat this far below a student's rank in ability counts as underplacement.
_SHORTFALL = 0.05
# Payoffs closer than this are a tie, which a student who takes the same seat at once would have.
_TIE = 1e-6

OUTCOMES = {
    "payoff": Outcome("utility of placement less costs", "utility", better="higher"),
    "attempts": Outcome("attempts per entrant", "attempts", better="lower"),
    "underplaced_initial": Outcome(
        "share placed below their first ability", "share", better="lower"
    ),
    "underplaced_final": Outcome("share placed below their last ability", "share", better="lower"),
    "payoff_by_decile": Outcome(
        "payoff by decile of first ability", "utility", ("decile",), "higher"
    ),
    "winners": Outcome("share who gain, with the same luck", "share", better="higher"),
    "losers": Outcome("share who lose, with the same luck", "share", better="lower"),
    "cutoff": Outcome("score that buys a seat", "points", ("seat_rank",), by_group=False),
}
SCHOOLING_OUTCOMES = {
    "schooling_share": Outcome("share making each schooling choice", "share", ("choice",)),
    "schooling_cost": Outcome("cost of each schooling choice", "utility", ("choice",)),
}


class Solution(NamedTuple):
    """A steady state, and a simulated cohort in it.

    Attributes
    ----------
    weight
        Of each simulated entrant.
    tenths
        The borders of the deciles of today's ability, among the fitted students' entrants.
    """

    economy: Economy
    luck: Luck
    lives: Lives
    weight: Array
    tenths: Array

    @property
    def convergence(self) -> Convergence:
        return self.economy.convergence


def solve_today(takers: Takers, params: Params, seed: int) -> Solution:
    """The status quo."""
    economy, (row, weight) = status_quo(takers, params), weighted.copies(takers.weight)
    times = -(-takers.options.simulated_students // len(row))
    student = np.tile(row, times)
    luck = draw_luck(economy, student, np.random.default_rng(seed))
    lives = live(economy, luck)
    weight = np.tile(weight, times) * _entrants_per_taker(economy)[student]
    if takers.fitted:
        tenths = solve_today(takers.fitted, params, seed).tenths
    else:
        shares = np.arange(1, 10) / 10
        tenths = np.quantile(lives.ability, shares, weights=weight, method="inverted_cdf")
    return Solution(economy, luck, lives, weight, tenths)


def solve_policy(today: Solution, policy: ExamPolicy) -> Solution:
    """The same entrants, with the same luck, under a policy."""
    reform = policy._reform()
    if (reform.max_attempts or 0) >= today.economy.exam.horizon:
        reform = reform._replace(max_attempts=None)
    if reform == Reform():
        return today
    economy = reformed(today.economy, reform, adjust=policy.cutoffs == "adjust")
    return today._replace(economy=economy, lives=live(economy, today.luck))


def measure(solution: Solution, today: Solution, groups: Groups) -> Mapping[str, Array]:
    """Every outcome. Those that follow individuals are simulated, and the rest integrated."""
    economy, takers = solution.economy, solution.economy.takers
    weights = _entrants_per_taker(economy)
    paths, shares = economy.paths(), economy.shares()
    initial, final = _underplaced(economy, *paths)
    by_background = {
        "payoff": (shares.sum(axis=2) * economy.choices()[1]).sum(axis=0),
        # Averaging the retakes, not the attempts, leaves exactly one attempt under a ban.
        "attempts": economy.mean(paths[0].sum(axis=(2, 4)) - 1),
        "underplaced_initial": economy.mean(initial),
        "underplaced_final": economy.mean(final),
    }
    if economy.schooling_cost is not None:
        by_background["schooling_share"] = shares.sum(axis=0)
        by_background["schooling_cost"] = economy.schooling_cost
    results = {k: groups.mean(v[takers.background], weights) for k, v in by_background.items()}
    results["attempts"] += 1

    student, n_groups = solution.luck.student, len(groups.labels)
    group, weights = groups.of_student[student], today.weight
    gain = solution.lives.payoff - today.lives.payoff
    decile = np.searchsorted(today.tenths, today.lives.ability)
    by_decile = _means(solution.lives.prospect, weights, 10 * group + decile, 10 * n_groups)
    needed = np.array(COORDS["seat_rank"]) - economy.extra_seats
    cutoff = np.interp(needed, economy.rank, economy.exam.grid.scores)
    return results | {
        "payoff_by_decile": by_decile.reshape(n_groups, 10),
        "winners": _means(gain > _TIE, weights, group, n_groups),
        "losers": _means(gain < -_TIE, weights, group, n_groups),
        "cutoff": np.where(needed > 0, cutoff, np.nan),
    }


def _entrants_per_taker(economy: Economy) -> Array:
    """For each student: a cross-section holds an entrant once for every attempt."""
    return 1 / economy.sittings[economy.takers.background]


def _means(values: Array, weights: Array, cell: Array, n_cells: int) -> Array:
    with np.errstate(invalid="ignore"):
        return np.bincount(cell, weights * values, n_cells) / np.bincount(cell, weights, n_cells)


def _underplaced(economy: Economy, takers: Array, retake: Array) -> tuple[Array, Array]:
    """The (types, groups, first abilities) chance of underplacement, by first and by last ability.

    `takers` is (types, groups, rounds, first abilities, abilities).
    """
    exam, entrants = economy.exam, economy.entrants()
    placed = np.einsum("kgi,kgtij,kgtj->j", entrants, takers, 1 - retake)
    multiple = np.where(np.arange(retake.shape[2]) > 0, exam.retaker_multiple, 1)[:, None]
    sd = np.sqrt(exam.noise_var)[:, None, None]

    def deserved(mass: Array) -> Array:
        """The (rounds, abilities) score below which an ability is underplaced."""
        rank = mass.cumsum() - mass / 2 - _SHORTFALL
        score = np.interp(rank, economy.rank, exam.grid.scores)
        return np.where(rank > 0, score, -np.inf) / multiple

    gap = deserved(entrants.sum(axis=(0, 1)))[..., None] - exam.grid.abilities
    initial = (ndtr(gap / sd[..., None]) - retake[:, :, :, None]).clip(0)
    final = (ndtr((deserved(placed) - exam.grid.abilities) / sd) - retake).clip(0)
    return (takers * initial).sum(axis=(2, 4)), np.einsum("kgtij,kgtj->kgi", takers, final)
