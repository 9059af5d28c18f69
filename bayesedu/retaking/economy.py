"""The economics: what the parameters mean, today's steady state, and the one after a reform."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.outcomes import Convergence
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced
from bayesedu.retaking.equilibrium import Exam, Plans, clear_market, plan, rounds, seat_rank
from bayesedu.retaking.factors import Measures
from bayesedu.retaking.grid import Normals, NormalsData, average, average_adjoint
from bayesedu.retaking.policies import Reform
from bayesedu.retaking.schooling import choose
from bayesedu.retaking.takers import Takers


class Primitives(NamedTuple):
    """Scores and motives, as tensors or arrays. `utility` is by group and score of the grid."""

    measures: Measures
    utility: Any
    cost: Any
    learning_mean: Any
    learning_var: Any
    noise_var: Any
    whim_scale: Any

    def exam(self, takers: Takers) -> Exam:
        options = takers.options
        motives = self.cost, self.learning_mean, self.learning_var, self.noise_var
        rules = options.discount, options.horizon, self.whim_scale
        return Exam(takers.grid, *motives, *rules, pass_mark=options.pass_mark)


def primitives(takers: Takers, params: Tensors) -> Primitives:
    """In the graph. A seat's utility is a mix of normal cdfs, and a failure's is zero."""
    options, measures, scores = takers.options, _measures(takers, params), takers.grid.scores
    utility = runtime(np.zeros((len(options.groups), len(scores))))
    if options.pass_mark is None:
        basis = ndtr((scores - np.array(options.knots)[:, None]) / options.bandwidth)
        utility = params["utility_weight"] @ runtime(basis)
    stages = np.minimum(np.arange(takers.n_stages), options.top_attempt - 2)
    return Primitives(
        measures,
        utility,
        params["retake_cost"][:, stages] + mixtures.all_types(params, "type_cost")[:, None, None],
        params["learning_mean"],
        params["learning_var"],
        (measures.noise_sd[:, 1:] ** 2 * runtime(takers.weights[1:] ** 2)).sum(axis=1),
        params.get("whim_scale", np.empty(0)),
    )


def _measures(takers: Takers, params: Tensors) -> Measures:
    """An absent GPA is a measure that is always zero, with a density there of one."""
    groups, (anchors, free) = len(takers.options.groups), takers.factors

    def with_gpa(name: str, absent: float, *shape: int) -> Tensor:
        parts = [] if takers.has_gpa else [np.full((groups, 1, *shape), absent)]
        return pt.concatenate(parts + ([params[name]] if name in params else []), axis=1)

    own = np.eye(len(anchors))
    loading = pt.concatenate([np.tile(own, (groups, 1, 1)), with_gpa("loading", 0, len(own))], 1)
    loading = loading[:, np.argsort([*anchors, *free])] * params["factor_sd"][:, None]
    correlation = own + (1 - own) * params.get("factor_correlation", np.zeros(1))[:, None, None]
    mixed = (loading[..., None] * correlation[:, None]).sum(axis=2)
    covariates = takers.covariates.shape[1]
    return Measures(
        with_gpa("score_intercept", 0),
        with_gpa("score_coef", 0, covariates)
        if covariates
        else np.zeros((groups, len(takers.names), 0)),
        (mixed[:, :, None] * loading[:, None]).sum(axis=3),
        with_gpa("noise_sd", (2 * np.pi) ** -0.5),
    )


@lru_cache(maxsize=4)
def _primitives_at(takers: Takers) -> Callable[[Params], Primitives]:
    return traced(partial(primitives, takers))


class Ability(NamedTuple):
    """Ability before the first attempt: `shift`, plus `weights` times GPA and noise-free subjects.

    Attributes
    ----------
    means, covariance
        Of GPA and the noise-free subjects: (patterns, measures) and (groups, measures, measures).
    """

    means: Array
    covariance: Array
    weights: Array
    shift: float = 0.0

    @property
    def mean(self) -> Array:
        """By pattern."""
        return self.shift + self.means @ self.weights

    @property
    def variance(self) -> Array:
        """By group, given the pattern."""
        return self.covariance @ self.weights @ self.weights


@dataclass(frozen=True, eq=False)
class Economy:
    """A steady state.

    Attributes
    ----------
    cohort, sittings
        (backgrounds,): the share of entrants, and each one's expected number of rows in the data.
        Reforms leave both alone.
    schooling_cost
        (backgrounds, choices), or None without schooling.
    rank
        Of each score of the grid, among those who are placed. Empty with a pass mark.
    """

    takers: Takers
    params: Params
    ability: Ability
    noise_sd: Array
    exam: Exam
    plans: Plans
    cohort: Array
    sittings: Array
    rank: Array
    schooling_cost: Array | None = None
    extra_seats: float = 0.0
    convergence: Convergence = Convergence()  # noqa: RUF009

    def by_pattern(self, values: Array) -> Array:
        """Average (types, groups, abilities) values over each (type, background, choice)."""
        means = average(*self._normals(values))[0]
        return means.reshape(len(means), -1, self.takers.n_choices)

    def choices(self) -> tuple[Array, Array]:
        """The (types, backgrounds, choices) chance of each choice, and the payoff of choosing."""
        value, schooling = self.by_pattern(self.plans.value[:, :, 0]), self.takers.schooling
        if not schooling:
            return np.ones_like(value), value[..., 0]
        logit = schooling.logit_at(self.params, value, self.schooling_cost)
        chance, best = choose(logit, schooling.logit_data)
        return chance, best * self.params["choice_scale"][schooling.group]

    def shares(self) -> Array:
        """The (types, backgrounds, choices) share of a background's entrants."""
        return mixtures.share_values(self.params)[:, None, None] * self.choices()[0]

    def entrants(self) -> Array:
        """The (types, groups, abilities) share of entrants."""
        mass = self.shares() * self.cohort[:, None]
        # Spreading masses over the grid is the transpose of averaging values over it.
        zeros = np.zeros_like(self.plans.value[:, :, 0])
        results = np.zeros((0, 0)), zeros.ravel()
        return average_adjoint(*self._normals(zeros), results, (mass.reshape(len(mass), -1),))[0]

    def paths(self) -> tuple[Array, Array]:
        """`rounds` for an entrant of each first ability, with leading axes of types and groups."""
        retake, start = self.plans.retake, np.eye(self.exam.grid.size)
        each = [rounds(self.exam, g, retake[k, g], start) for k, g in np.ndindex(retake.shape[:2])]
        takers, chance = (np.array(part) for part in zip(*each, strict=True))
        cells = retake.shape[:2]
        return takers.reshape(cells + takers.shape[1:]), chance.reshape(cells + chance.shape[1:])

    def mean(self, values: Array) -> Array:
        """Average (types, groups, abilities) values over the entrants of each background."""
        return (self.shares() * self.by_pattern(values)).sum(axis=(0, 2))

    def _normals(self, values: Array) -> tuple[Normals, NormalsData]:
        grid = self.exam.grid
        return (
            Normals(np.ascontiguousarray(values), self.ability.mean, self.ability.variance),
            NormalsData(self.takers.pattern_group, grid.low, grid.step),
        )


def status_quo(takers: Takers, params: Params) -> Economy:
    """Today's steady state. Utility is given by score, so there is nothing to search for."""
    options, given = takers.options, _primitives_at(takers)(params)
    exam, ability, pending = given.exam(takers), _ability(takers, given.measures), np.empty(0)
    plans, noise_sd = plan(exam, given.utility), given.measures.noise_sd
    economy = Economy(takers, params, ability, noise_sd, exam, plans, pending, pending, pending)
    if takers.schooling:
        costs = takers.schooling.costs_at(params, economy.by_pattern(plans.value[:, :, 0]))
        economy = replace(economy, schooling_cost=costs)
    # A cross-section holds each entrant once for every attempt.
    sittings = np.ones(len(takers.counts))
    if not options.panel:
        sittings = economy.mean(economy.paths()[0].sum(axis=(2, 4)))
    cohort = takers.counts / sittings
    economy = replace(economy, cohort=cohort / cohort.sum(), sittings=sittings)
    if exam.pass_mark is not None:
        return economy
    return replace(economy, rank=seat_rank(exam, plans, economy.entrants()))


def reformed(today: Economy, reform: Reform, *, adjust: bool) -> Economy:
    """The steady state after a reform, in which each seat is worth what it is worth today."""
    ability, scale = _reweighted(today, reform.gpa_multiple)
    exam = today.exam._replace(
        cost=today.exam.cost + reform.fee,
        learning_mean=today.exam.learning_mean * scale,
        learning_var=today.exam.learning_var * scale**2,
        noise_var=today.exam.noise_var * scale**2,
        retaker_multiple=1 - reform.penalty,
    )
    if exam.pass_mark is not None:
        exam, adjust = exam._replace(pass_mark=exam.pass_mark + reform.mark_shift), False
    if reform.max_attempts:
        exam = exam.limited(reform.max_attempts)
    economy = replace(today, ability=ability, exam=exam, extra_seats=reform.extra_seats)
    by_score = today.plans.utility[:, 0]
    if not adjust:
        return replace(economy, plans=plan(exam, by_score))

    def utility(rank: Array) -> Array:
        return np.array([np.interp(rank + reform.extra_seats, today.rank, u) for u in by_score])

    unmoved = None if today.takers.schooling else economy.entrants()

    def entrants(plans: Plans) -> Array:
        return replace(economy, plans=plans).entrants() if unmoved is None else unmoved

    rank, plans, convergence = clear_market(exam, utility, entrants, today.rank)
    return replace(economy, rank=rank, plans=plans, convergence=convergence)


def _ability(takers: Takers, measures: Measures) -> Ability:
    intercept, coef, covariance, noise_sd = measures
    covariance[:, 0, 0] += noise_sd[:, 0] ** 2
    slopes = np.einsum("pmc,pc->pm", coef[takers.pattern_group], takers.covariates)
    return Ability(intercept[takers.pattern_group] + slopes, covariance, takers.weights)


def _reweighted(today: Economy, gpa_multiple: float) -> tuple[Ability, float]:
    """Ability under another weight on GPA, and the factor that keeps the sd of first scores."""
    if gpa_multiple == 1:
        return today.ability, 1.0
    mass = (today.shares().sum(axis=0) * today.cohort[:, None]).ravel()

    def moments(ability: Ability) -> tuple[float, float]:
        mean = mass @ ability.mean
        within = (ability.variance + today.exam.noise_var)[today.takers.pattern_group]
        return mean, np.sqrt(mass @ ((ability.mean - mean) ** 2 + within))

    weights = today.ability.weights.copy()
    weights[0] *= gpa_multiple
    raw = today.ability._replace(weights=weights)
    (mean, sd), (raw_mean, raw_sd) = moments(today.ability), moments(raw)
    scale = sd / raw_sd
    return raw._replace(weights=scale * weights, shift=mean - scale * raw_mean), scale
