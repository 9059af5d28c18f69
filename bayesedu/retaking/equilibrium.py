"""The steady state: given what each score buys students plan, and their plans set what it buys."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesedu._types import Array
from bayesedu.core.outcomes import Convergence
from bayesedu.ops.fixed_point import anderson
from bayesedu.retaking import whims
from bayesedu.retaking.flows import placed_below
from bayesedu.retaking.grid import Grid, push, shock_weights, spread_weights
from bayesedu.retaking.solve import Incentives, Setting, bellman

TOLERANCE = 1e-7
"""The largest excess demand at any cut-off, as a share of all seats, that counts as clearing."""

# No seat is worth this cost, so it bars retaking.
_PROHIBITIVE = 1e6


class Exam(NamedTuple):
    """The rules, costs and shocks, with the shapes that `Incentives` gives.

    `retaker_multiple` multiplies the score of every attempt after the first. `whim_scale` is by
    group, or None for no whims.
    """

    grid: Grid
    cost: Array
    learning_mean: Array
    learning_var: Array
    noise_var: Array
    discount: float
    horizon: int
    retaker_multiple: float = 1.0
    whim_scale: Array | None = None
    pass_mark: float | None = None

    @property
    def marks(self) -> Array:
        """The score that passes at a first attempt and at a later one; empty with seats."""
        if self.pass_mark is None:
            return np.empty(0)
        return self.pass_mark / np.array([1, self.retaker_multiple])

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
    incentives = Incentives(
        utility, exam.cost, exam.learning_mean, exam.learning_var, exam.noise_var
    )
    if exam.whim_scale is not None:
        motives = whims.Motives(*incentives, exam.whim_scale)
        return Plans(utility, *whims.bellman(motives, whims.Hall(exam.discount, *grid, exam.marks)))
    setting = Setting(exam.discount, grid.step, grid.size, grid.splits)
    return Plans(utility, *bellman(incentives, setting)[:3])


def rounds(exam: Exam, group: int, retake: Array, entrants: Array) -> tuple[Array, Array]:
    """Follow (rows, abilities) entrants who have a (stages, abilities) chance of retaking.

    Returns the (rounds, rows, abilities) mass of takers and their (rounds, abilities) chance of
    retaking. A round is a stage, with the repeats of the last pooled, or the horizon's attempt.
    """
    grid, takers = exam.grid, [np.ascontiguousarray(entrants)]
    shocks = zip(retake, exam.learning_mean[group], exam.learning_var[group], strict=False)
    for chance, mean, variance in shocks:
        learning = shock_weights(mean, variance, grid.step, grid.size)[0]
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
        if exam.whim_scale is not None:
            placed = (takers @ placed_with_whims(exam, plans, k, g))[:, 0]
            first, later = first + placed[0], later + placed[1:].sum(axis=0)
            continue
        noise_cdf = ndtr(distances / np.sqrt(exam.noise_var[g]))
        first += placed_below(takers[:1, 0], retake[:1], noise_cdf)
        later += placed_below(takers[1:, 0], retake[1:], noise_cdf)
    return as_rank(first + np.interp(scores / exam.retaker_multiple, scores, later))


def placed_with_whims(exam: Exam, plans: Plans, kind: int, group: int) -> Array:
    """The (rounds, abilities, scores) chance of taking a seat with at most each score."""
    assert exam.whim_scale is not None
    grid, rows = exam.grid, plans.utility[group]
    noise = spread_weights(exam.noise_var[group], grid.step / grid.splits, rows.shape[1])[0]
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
    return (
        rank,
        plan(exam, utility(rank)),
        Convergence(found.converged, found.residual, found.steps),
    )
