"""The steady state of a one-group economy, from its primitives alone."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import optimize, stats

from bayesedu._types import Array
from bayesedu.definition.outcomes import Convergence
from bayesedu.errors import DataError, FitWarning
from bayesedu.retaking.equilibrium import Exam, Plans, clear_market, plan, rounds, seat_rank
from bayesedu.retaking.grid import Grid
from bayesedu.retaking.options import Discount
from bayesedu.tools.settings import Finite, NonNegative, Positive, Settings

type Numbers = float | Sequence[float]

_LEARNING_STAGES = 3
_HORIZON = 10_000
_SDS_COVERED = 6


@dataclass(frozen=True)
class _Primitives(Settings):
    ability_mean: tuple[Finite, ...]
    ability_sd: tuple[Positive, ...]
    ability_share: tuple[Positive, ...]
    noise_var: Positive
    learning_mean: tuple[Finite, ...]
    learning_var: tuple[NonNegative, ...]
    cost: Annotated[tuple[Finite, ...], Field(min_length=1)]
    discount: Discount
    max_attempts: Annotated[int, Field(ge=1, le=100)] | None
    seats: Annotated[Finite, Field(gt=0, lt=1)] | None
    grid_points: Annotated[int, Field(ge=32, le=20_000)] | None


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The result of `steady_state`.

    Attributes
    ----------
    attempts, payoff
        An entrant's expected number of attempts, and utility of placement less costs.
    cutoff
        With `seats`, the score that admits; otherwise None.
    converged, residual, steps
        How the search ended. The residual is the largest excess demand, as a share of entrants.
    score, rank
        The rank of the seat that each score buys.
    ability, payoff_by_ability
        The payoff at each ability before the first attempt.
    """

    attempts: float
    payoff: float
    cutoff: float | None
    converged: bool
    residual: float
    steps: int
    score: Array = field(repr=False)
    rank: Array = field(repr=False)
    ability: Array = field(repr=False)
    payoff_by_ability: Array = field(repr=False)


def steady_state(
    *,
    ability_mean: Numbers,
    ability_sd: Numbers,
    noise_var: float,
    learning_mean: Numbers = 0.0,
    learning_var: Numbers = 0.0,
    cost: Numbers,
    utility: Callable[[Any], Any] | None = None,
    discount: float = 0.9,
    max_attempts: int | None = None,
    ability_share: Numbers = 1.0,
    seats: float | None = None,
    grid_points: int | None = None,
) -> SteadyState:
    """Solve for the cut-offs at which as many students are placed as enter.

    Parameters
    ----------
    ability_mean, ability_sd, ability_share
        Ability before the first attempt: a normal or, given lists, a mixture of normals.
    noise_var
        The variance of the passing shock to each score.
    learning_mean, learning_var
        The lasting shock before each of attempts 2 to 4, or lists for attempts 2, 3 and on.
    cost
        Of retaking, or a list by attempt whose last element holds from then on.
    utility
        A continuous function of seat rank, from zero to one, that never falls.
    max_attempts
        The most attempts allowed. By default there is no limit.
    seats
        In place of `utility`: one programme, worth one, with seats for this share of entrants.
    grid_points
        The size of the grid of abilities: by default 400, or 8,000 with `seats`.
    """
    if (utility is None) == (seats is None):
        raise DataError("Give either `utility`, a function of rank, or `seats` for one programme.")
    mixture = _aligned(
        1, ability_mean=ability_mean, ability_sd=ability_sd, ability_share=ability_share
    )
    learning = _aligned(_LEARNING_STAGES, learning_mean=learning_mean, learning_var=learning_var)
    given = _Primitives.from_dict(
        mixture
        | learning
        | _aligned(1, cost=cost)
        | {"noise_var": noise_var, "discount": discount, "max_attempts": max_attempts}
        | {"seats": seats, "grid_points": grid_points}
    )
    exam = _exam(given)
    grid = exam.grid
    density = stats.norm.pdf(grid.abilities[:, None], given.ability_mean, given.ability_sd)
    entrants = (density @ given.ability_share)[None, None]
    entrants /= entrants.sum()

    cutoff = None
    if utility is not None:
        start = np.interp(grid.scores, grid.abilities, entrants.cumsum())
        rank, plans, search = clear_market(exam, _checked(utility), lambda _: entrants, start)
    else:
        cutoff, plans, search = _one_cutoff(exam, entrants, given.seats or 0.0)
        rank = seat_rank(exam, plans, entrants)
    if not search.converged:
        message = f"The equilibrium did not converge: residual {search.residual:.2g}."
        warnings.warn(message, FitWarning, stacklevel=2)
    takers, value = rounds(exam, 0, plans.retake[0, 0], entrants[0])[0], plans.value[0, 0, 0]
    if takers[-1].sum() > 1e-6:
        raise DataError(
            "At this cost some students never stop retaking, so there is no steady state. "
            "Raise the last `cost`, or set `max_attempts`."
        )
    return SteadyState(
        attempts=float(takers.sum()),
        payoff=float(entrants[0, 0] @ value),
        cutoff=cutoff,
        score=grid.scores,
        rank=rank,
        ability=grid.abilities,
        payoff_by_ability=value,
        **search._asdict(),
    )


def _aligned(length: int, **values: Any) -> dict[str, list[Any]]:
    """Repeat numbers to the length of the lists beside them, or to `length` if there are none."""
    lengths = {len(value) for value in values.values() if np.ndim(value)}
    if len(lengths) > 1 or 0 in lengths:
        raise DataError(f"Lists for {', '.join(values)} must have one length, above zero.")
    length = max(lengths, default=length)
    return {name: list(v) if np.ndim(v) else [v] * length for name, v in values.items()}


def _exam(given: _Primitives) -> Exam:
    mean, variance = np.array(given.learning_mean), np.array(given.learning_var)
    n_stages = max(len(given.cost), len(mean) + 1 if mean.any() or variance.any() else 1)
    cost = np.pad(given.cost, (0, n_stages), mode="edge")[None, None, :n_stages].copy()
    mean, variance = (
        np.pad(x, (0, n_stages))[None, : n_stages - 1].copy() for x in (mean, variance)
    )
    reach = _SDS_COVERED * np.sqrt(np.square(given.ability_sd) + variance.sum() + given.noise_var)
    low = (given.ability_mean - reach).min() + mean.clip(max=0).sum()
    high = (given.ability_mean + reach).max() + mean.clip(min=0).sum()
    # With one programme, students switch from quitting to retaking between two nodes.
    size, splits = (8000, 1) if given.seats else (400, 4)
    grid = Grid.spanning(low, high, given.grid_points or size, splits)
    if grid.step > min(given.ability_sd) or grid.step / splits > np.sqrt(given.noise_var):
        raise DataError(
            f"The grid's step, {grid.step:.3g}, is too coarse for these sds. Raise `grid_points`."
        )
    exam = Exam(grid, cost, mean, variance, np.array([given.noise_var]), given.discount, _HORIZON)
    return exam.limited(given.max_attempts) if given.max_attempts else exam


def _checked(utility: Callable[[Any], Any]) -> Callable[[Array], Array]:
    """Return a function from ranks to (1, scores) utilities, even if `utility` takes one number."""
    if not callable(utility):
        raise DataError("`utility` must be a function of rank, such as `lambda rank: rank**2`.")
    ranks = np.linspace(0, 1, 1001)
    try:
        levels = np.broadcast_to(utility(ranks), ranks.shape)
    except (TypeError, ValueError):
        utility = np.vectorize(utility, otypes=[np.float64])
        levels = utility(ranks)
    if not np.isfinite(levels).all() or (np.diff(levels.astype(np.float64)) < 0).any():
        raise DataError("`utility` must be finite and never fall, for ranks from zero to one.")
    return lambda rank: np.broadcast_to(utility(rank), (1, len(rank))).astype(np.float64)


def _one_cutoff(exam: Exam, entrants: Array, seats: float) -> tuple[float, Plans, Convergence]:
    """With one programme the equilibrium is one number, which a bracketing search finds."""
    scores, step = exam.grid.scores, exam.grid.step
    sd = np.sqrt(exam.noise_var[0])

    def plans_at(cutoff: float) -> Plans:
        return plan(exam, np.clip((scores - cutoff) / step + 0.5, 0, 1)[None])

    def excess_demand(cutoff: float) -> float:
        takers, retake = rounds(exam, 0, plans_at(cutoff).retake[0, 0], entrants[0])
        passing = stats.norm.sf(cutoff, exam.grid.abilities, sd)
        # Who retakes after failing leaves only with a seat; who does not, leaves either way.
        return float((takers[:, 0] * np.where(retake > 0, 1 - retake, passing)).sum() - seats)

    if excess_demand(scores[1]) < 0:
        raise DataError("At this cost students would rather retake than fill the seats.")
    cutoff, search = optimize.brentq(
        excess_demand, scores[1], scores[-2], xtol=step / 100, full_output=True
    )
    residual = abs(excess_demand(cutoff))
    # Demand jumps by a node's mass when that node quits, so it can be met no more closely.
    converged = bool(search.converged and residual <= entrants.max())
    return cutoff, plans_at(cutoff), Convergence(converged, residual, search.function_calls)
