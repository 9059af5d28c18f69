"""The steady state: given what each score buys students plan, and their plans set what it buys."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesedu._types import Array
from bayesedu.definition.outcomes import Convergence
from bayesedu.ops.fixed_point import anderson
from bayesedu.ops.jit import kernel
from bayesedu.retaking import whims
from bayesedu.retaking.grid import Grid, push, shock_weights, spread_weights
from bayesedu.retaking.solve import Incentives, Setting, bellman

TOLERANCE = 1e-7
"""The largest excess demand at any cut-off, as a share of all seats, that counts as clearing."""

# No seat is worth this cost, so it bars retaking.
_PROHIBITIVE = 1e6


class Exam(NamedTuple):
    """The rules, costs and shocks, with the shapes that `Incentives` gives.

    `retaker_multiple` multiplies the score of every attempt after the first.
    """

    grid: Grid
    cost: Array
    learning_mean: Array
    learning_var: Array
    noise_var: Array
    discount: float
    horizon: int
    whim_scale: Array = np.empty(0)
    retaker_multiple: float = 1.0
    pass_mark: float | None = None

    @property
    def marks(self) -> Array:
        """The score that passes at a first attempt and at a later one; empty with seats."""
        if self.pass_mark is None:
            return np.empty(0)
        return self.pass_mark / np.array([1, self.retaker_multiple])

    def problem(self, utility: Any) -> tuple[Incentives, Setting]:
        """What the solvers take, given the (groups, rows, scores) utility."""
        shocks = self.learning_mean, self.learning_var, self.noise_var, self.whim_scale
        return Incentives(utility, self.cost, *shocks), Setting(
            self.discount, self.grid, self.marks
        )

    def limited(self, attempts: int) -> "Exam":
        """The same exam with a stage for each attempt allowed, and no retaking after the last."""
        cost = self.cost[..., np.minimum(np.arange(attempts), self.cost.shape[-1] - 1)].copy("C")
        cost[..., -1] = _PROHIBITIVE
        mean, variance = (
            np.pad(shock, [(0, 0), (0, attempts)])[:, : attempts - 1].copy("C")
            for shock in (self.learning_mean, self.learning_var)
        )
        return self._replace(cost=cost, learning_mean=mean, learning_var=variance)


class Plans(NamedTuple):
    """The (groups, rows, scores) utility that students face, and `bellman`'s answer to it."""

    utility: Array
    retake: Array
    value: Array
    value_of_retaking: Array


def plan(exam: Exam, utility: Array) -> Plans:
    """Solve the students' problem, given the (groups, scores) utility of each score's seat."""
    grid, rows = exam.grid, [utility]
    if exam.retaker_multiple != 1:
        counted = exam.retaker_multiple * grid.scores
        rows.append(np.array([np.interp(counted, grid.scores, row) for row in utility]))
    utility = np.ascontiguousarray(np.stack(rows, axis=1))
    solve = whims.bellman if exam.whim_scale.size else bellman
    return Plans(utility, *solve(*exam.problem(utility))[:3])


def rounds(exam: Exam, group: int, retake: Array, entrants: Array) -> tuple[Array, Array]:
    """Follow (rows, abilities) entrants who have a (stages, abilities) chance of retaking.

    Returns the (rounds, rows, abilities) mass of takers and their (rounds, abilities) chance of
    retaking. A round is a stage, with the repeats of the last pooled, or the horizon's attempt.
    """
    grid, takers = exam.grid, [np.ascontiguousarray(entrants)]
    shocks = zip(retake, exam.learning_mean[group], exam.learning_var[group], strict=False)
    for chance, mean, variance in shocks:
        learning = shock_weights(mean, variance, grid.step, grid.size).weights
        takers.append(push(learning, takers[-1] * chance))
    repeats, arriving = exam.horizon - len(retake), takers.pop()
    # Short of one, the closed form of the geometric sum holds.
    chance = np.minimum(retake[-1], 1 - 1e-10)
    staying = chance**repeats
    takers += [arriving * (1 - staying) / (1 - chance), arriving * staying]
    return np.array(takers), np.vstack([retake[:-1], chance, np.zeros(grid.size)])


def seat_rank(exam: Exam, plans: Plans, entrants: Array) -> Array:
    """The rank of the seat that each score buys: the share of those placed who scored less.

    `entrants` is (types, groups, abilities), and sums to one.
    """
    scores = exam.grid.scores
    distances = np.concatenate([scores[0] - scores[:0:-1], scores - scores[0]])
    first, later = np.zeros(len(scores)), np.zeros(len(scores))
    for k, g in np.ndindex(entrants.shape[:2]):
        takers, retake = rounds(exam, g, plans.retake[k, g], entrants[k, g][None])
        if exam.whim_scale.size:
            placed = (takers @ placed_with_whims(exam, plans, k, g))[:, 0]
            first, later = first + placed[0], later + placed[1:].sum(axis=0)
            continue
        noise_cdf = ndtr(distances / np.sqrt(exam.noise_var[g]))
        first += placed_below(takers[:1, 0], retake[:1], noise_cdf)
        later += placed_below(takers[1:, 0], retake[1:], noise_cdf)
    return as_rank(first + np.interp(scores / exam.retaker_multiple, scores, later))


def placed_with_whims(exam: Exam, plans: Plans, kind: int, group: int) -> Array:
    """The (rounds, abilities, scores) chance of taking a seat with at most each score."""
    grid, rows = exam.grid, plans.utility[group]
    noise = spread_weights(exam.noise_var[group], grid.step / grid.splits, rows.shape[1]).weights
    fallbacks = [*plans.value_of_retaking[kind, group], np.full(grid.size, -_PROHIBITIVE)]
    return np.array(
        [
            whims.placed_by_score(rows[min(t, len(rows) - 1)], row, noise, exam.whim_scale[group])
            for t, row in enumerate(fallbacks)
        ]
    )


def as_rank(values: Array) -> Array:
    """Hold values between zero and one, and keep them from falling."""
    return np.maximum.accumulate(np.clip(values, 0, 1))


def clear_market(
    exam: Exam, utility: Callable[[Array], Array], entrants: Callable[[Plans], Array], start: Array
) -> tuple[Array, Plans, Convergence]:
    """Find the rank of each score that students' best responses to it bring about.

    Parameters
    ----------
    utility
        From the rank of each score to its (groups, scores) utility.
    entrants
        From plans to the (types, groups, abilities) mass that enters.
    """

    def response(rank: Array) -> Array:
        plans = plan(exam, utility(as_rank(rank)))
        return seat_rank(exam, plans, entrants(plans))

    found = anderson(response, start, tolerance=TOLERANCE)
    rank = as_rank(found.point)
    convergence = Convergence(found.converged, found.residual, found.steps)
    return rank, plan(exam, utility(rank)), convergence


@kernel
def placed_below(takers: Array, retake: Array, noise_cdf: Array) -> Array:
    """The mass who take a seat with at most each score.

    `takers` and `retake` are (rounds, abilities). `noise_cdf` is the distribution function of the
    noise at every distance between two scores, from the most negative.
    """
    n_rounds, size = takers.shape
    n_scores = (len(noise_cdf) + 1) // 2
    splits = (n_scores - 1) // (size - 1)
    placed = np.zeros(n_scores)
    for t in range(n_rounds):
        for i in range(size):
            mass, chance, below = takers[t, i], retake[t, i], noise_cdf[n_scores - 1 - i * splits :]
            for j in range(n_scores):
                placed[j] += mass * max(below[j] - chance, 0.0)
    return placed
