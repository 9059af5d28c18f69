"""What happens to a cohort of entrants under a policy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesedu._types import Array, Params
from bayesedu.definition.outcomes import Convergence, Groups, Outcome
from bayesedu.errors import DataError
from bayesedu.retaking.economy import Economy, reformed, status_quo
from bayesedu.retaking.equilibrium import placed_with_whims
from bayesedu.retaking.policies import ExamPolicy, Reform
from bayesedu.retaking.simulate import Lives, Luck, draw_luck, live
from bayesedu.retaking.takers import Takers
from bayesedu.tools import weighted

COORDS = {"decile": range(1, 11), "seat_rank": [0.25, 0.5, 0.75, 0.9]}

# A seat this far below a student's rank in ability counts as underplacement.
_SHORTFALL = 0.05
# Payoffs closer than this are a tie, which a student who takes the same seat at once would have.
_TIE = 1e-6

_OUTCOMES = {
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
_OF_SEATS = "underplaced_initial", "underplaced_final", "cutoff"
_PASSING_OUTCOMES = {
    "passed": Outcome("share who pass in the end", "share", better="higher"),
    "passed_by_luck": Outcome(
        "share who pass with an ability below today's mark", "share", better="lower"
    ),
    "missed": Outcome(
        "share who never pass, with an ability above today's mark", "share", better="lower"
    ),
}
_SCHOOLING_OUTCOMES = {
    "schooling_share": Outcome("share making each schooling choice", "share", ("choice",)),
    "schooling_cost": Outcome("cost of each schooling choice", "utility", ("choice",)),
}


def declare(options: Any) -> dict[str, Outcome]:
    """The outcomes that these options allow."""
    outcomes = _OUTCOMES | (_SCHOOLING_OUTCOMES if options.schooling else {})
    if options.pass_mark is None:
        return outcomes
    return _PASSING_OUTCOMES | {k: v for k, v in outcomes.items() if k not in _OF_SEATS}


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
    reform, seats = policy._reform(), today.economy.exam.pass_mark is None
    if reform.mark_shift if seats else reform.extra_seats:
        has = "seats, and no `pass_mark`" if seats else "a `pass_mark`, and no seats"
        raise DataError(f"{type(policy).__name__} does not apply: this exam has {has}.")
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
    seats = economy.exam.pass_mark is None
    placing = _underplaced(economy, *paths) if seats else _passing(economy, *paths)
    by_background = {
        "payoff": (shares.sum(axis=2) * economy.choices()[1]).sum(axis=0),
        # Averaging the retakes, not the attempts, leaves exactly one attempt under a ban.
        "attempts": economy.mean(paths[0].sum(axis=(2, 4)) - 1),
        **{name: economy.mean(chance) for name, chance in placing.items()},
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
    by_decile = weighted.means(solution.lives.prospect, weights, 10 * group + decile, 10 * n_groups)
    if seats:
        needed = np.array(COORDS["seat_rank"]) - economy.extra_seats
        cutoff = np.interp(needed, economy.rank, economy.exam.grid.scores)
        results["cutoff"] = np.where(needed > 0, cutoff, np.nan)
    return results | {
        "payoff_by_decile": by_decile.reshape(n_groups, 10),
        "winners": weighted.means(gain > _TIE, weights, group, n_groups),
        "losers": weighted.means(gain < -_TIE, weights, group, n_groups),
    }


def _entrants_per_taker(economy: Economy) -> Array:
    """For each student: a cross-section holds an entrant once for every attempt."""
    return 1 / economy.sittings[economy.takers.background]


def _passing(economy: Economy, takers: Array, retake: Array) -> dict[str, Array]:
    """The (types, groups, first abilities) chances of passing, rightly or not."""
    exam, grid = economy.exam, economy.exam.grid
    marks = exam.marks[np.minimum(np.arange(takers.shape[2]), 1), None]
    passing = ndtr((grid.abilities - marks) / np.sqrt(exam.noise_var)[:, None, None])
    weak = np.clip((economy.takers.options.pass_mark - grid.abilities) / grid.step + 0.5, 0, 1)
    passed = np.einsum("kgtij,gtj->kgij", takers, passing)
    leaving = np.einsum("kgtij,kgtj->kgij", takers, 1 - retake)
    missed = (leaving - passed) @ (1 - weak)
    return {"passed": passed.sum(axis=3), "passed_by_luck": passed @ weak, "missed": missed}


def _underplaced(economy: Economy, takers: Array, retake: Array) -> dict[str, Array]:
    """The (types, groups, first abilities) chance of underplacement, by first and by last ability.

    `takers` is (types, groups, rounds, first abilities, abilities).
    """
    exam, entrants = economy.exam, economy.entrants()
    placed = np.einsum("kgi,kgtij,kgtj->j", entrants, takers, 1 - retake)
    multiple = np.where(np.arange(retake.shape[2]) > 0, exam.retaker_multiple, 1)[:, None]

    def deserved(mass: Array) -> Array:
        """The (rounds, abilities) score below which an ability is underplaced."""
        rank = mass.cumsum() - mass / 2 - _SHORTFALL
        score = np.interp(rank, economy.rank, exam.grid.scores)
        return np.where(rank > 0, score, -np.inf) / multiple

    below = _placed_below(economy, retake)
    initial = below(deserved(entrants.sum(axis=(0, 1)))[..., None])
    final = below(deserved(placed)[:, None])
    return {
        "underplaced_initial": (takers * initial).sum(axis=(2, 4)),
        "underplaced_final": (takers * final).sum(axis=(2, 4)),
    }


def _placed_below(economy: Economy, retake: Array) -> Callable[[Array], Array]:
    """From (rounds, rows, abilities) scores to the chance of taking a seat with less.

    The result has leading axes of types and groups.
    """
    exam, grid = economy.exam, economy.exam.grid
    if not exam.whim_scale.size:
        sd = np.sqrt(exam.noise_var)[:, None, None, None]
        return lambda score: (ndtr((score - grid.abilities) / sd) - retake[:, :, :, None]).clip(0)
    each = [placed_with_whims(exam, economy.plans, *cell) for cell in np.ndindex(retake.shape[:2])]
    cdf = np.reshape(each, (*retake.shape, -1))
    t, a = np.arange(retake.shape[2])[:, None, None], np.arange(grid.size)

    def below(score: Array) -> Array:
        place = np.interp(score, grid.scores, np.arange(len(grid.scores)))
        node = np.minimum(place.astype(np.int64), len(grid.scores) - 2)
        low, high = cdf[:, :, t, a, node], cdf[:, :, t, a, node + 1]
        return np.asarray(low + (place - node) * (high - low))

    return below
