"""The Bayesian model's likelihood, simulator and counterfactuals."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.dropout.bayesian import likelihood, solve
from bayesedu.dropout.bayesian.patches import PLANE, Sites, Spread
from bayesedu.dropout.data import stand_in_gpa
from bayesedu.dropout.economy import DOLLARS, Cohort, Economy, Returns, by_grade, under, weigh
from bayesedu.dropout.grades import Forecast, GpaGrid, expected_grade
from bayesedu.dropout.outcomes import Exits
from bayesedu.dropout.policies import Rules
from bayesedu.dropout.simulate import Careers, draw_grades
from bayesedu.ops.quadrature import chebyshev_weights, gauss_hermite, local_weights
from bayesedu.ops.traced import traced

_GPA_NODES = 24
_GRADE_POINTS = 20
_ABILITY_POINTS = 11
_POINTS_PER_GPA_NODE = 3


class _Made(NamedTuple):
    """Choices. `sign` is one for staying, and minus one for leaving."""

    student: Array
    semester: Array
    cell: Array
    gpa: Array
    sign: Array

    def among(self, chosen: Array) -> "_Made":
        return _Made(*(field[chosen] for field in self))


class BayesianBeliefs:
    """The likelihood, simulator and counterfactuals under `beliefs="bayesian"`."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.options = cohort.options

    def log_likelihood(self, params: Tensors) -> Tensor:
        """The (types, students) log probability of the choices."""
        cohort, seen, semesters = self.cohort, self.cohort.histories, self.options.semesters
        signs = seen.choices(cohort.rules.cutoffs)
        student, t = np.nonzero(signs.T)
        # A student's problem depends on how many of their semesters went ungraded.
        ungraded = t - seen.graded[t, student]
        keys = cohort.cells[1], cohort.earnings_cell
        sites = Sites.of(*(key[student] * semesters + ungraded for key in keys))
        gpa = seen.standing(self.options)[t, student]
        made = _Made(student, t, sites.cell, gpa, signs[t, student])

        def problem(cells: Array, rows: Array) -> tuple[solve.Students, solve.College]:
            college = self._college(cohort.rules, cohort.returns.of(student[rows]), ungraded[rows])
            return self._believers(params, cohort.economy(params, student[cells])), college

        (alone, crowded), terms = np.split(sites.first, [sites.alone]), []
        if len(alone) or not len(crowded):
            (x,) = solve.SOLVE(*problem(alone, alone))
            rows = self._choices_alone(made.among(np.flatnonzero(sites.cell < sites.alone)))
            terms += likelihood.ALONE(likelihood.Gains(x), rows)
        if len(crowded):
            students, college = problem(crowded, sites.leaders)
            terms += likelihood.IN_CROWDS(students, self._in_crowds(made, sites, college))
        return sum(terms[1:], terms[0])

    def _choices_alone(self, made: _Made) -> likelihood.Choices:
        weights = (
            self._grid(self.cohort.rules).weights(made.gpa, made.semester) * made.sign[:, None]
        )
        place = made.cell * self.options.semesters + made.semester
        return likelihood.Choices(made.student, place, weights, len(self.cohort.weights))

    def _in_crowds(
        self, made: _Made, sites: Sites, college: solve.College
    ) -> likelihood.CrowdChoices:
        order = np.argsort(made.cell, kind="stable")
        made = made.among(order[made.cell[order] >= sites.alone])
        grid = self._grid(self.cohort.rules)
        points = _POINTS_PER_GPA_NODE * grid.size
        first, weights = local_weights(grid.share(made.gpa, made.semester) * (points - 1), points)
        return likelihood.CrowdChoices(
            college,
            sites.crowds(self.options),
            PLANE.degree,
            chebyshev_weights(np.linspace(-1, 1, points), grid.size),
            np.searchsorted(made.cell, np.arange(sites.alone, len(sites.first) + 1)),
            made.student,
            made.semester * points + first,
            weights * made.sign[:, None],
            len(self.cohort.weights),
        )

    def careers(self, params: Params, kind: Array, rng: np.random.Generator) -> Careers:
        """One career for each student, of the given types."""
        rules, own = self.cohort.rules, (kind, np.arange(len(kind)))
        forecast = Forecast.kalman(params, self.options.semesters)
        economy, returns, spread = self._at_sites(params)
        (x,) = solve.solve(self._believers(params, economy), self._college(rules, returns))
        noise = rng.standard_normal((self.options.semesters, len(kind)))
        grade, gpa = draw_grades(spread(economy.ability[0])[own], forecast, noise, self.options)
        weights = self._grid(rules).weights(gpa, np.arange(len(gpa))[:, None])
        return Careers(grade, gpa, np.einsum("tig,itg->ti", weights, spread(x[0])[own]), {})

    def exits(self, params: Params, rules: Rules, seed: int) -> Exits:
        """What becomes of each student, integrated on the grid: nothing is simulated."""
        forecast = Forecast.kalman(params, self.options.semesters)
        economy, returns, spread = self._at_sites(params)
        ability = economy.ability + rules.grade_shift
        belief, weights = ability + params.get("optimism", 0.0), np.ones(1)
        if rules.information == "entry_beliefs":
            ability, forecast = belief, Forecast.constant(forecast.sd[0], len(forecast.sd))
        elif rules.information == "known_ability":
            z, weights = gauss_hermite(self.options.nodes(_ABILITY_POINTS))
            ability = belief = ability + params["ability_sd"] * z[:, None]
            forecast = Forecast.constant(float(params["grade_sd"]), len(forecast.sd))

        by_ability = [
            self._exits_at(economy._replace(ability=one[None]), own[None], returns, forecast, rules)
            for one, own in zip(ability, belief, strict=True)
        ]
        chosen, forced, welfare, paid = (
            np.tensordot(mixtures.share_values(params), spread(np.tensordot(weights, x, 1)), 1)
            for x in map(np.array, zip(*by_ability, strict=True))
        )
        return Exits(chosen, forced, welfare + self.cohort.returns.outside, paid)

    @cached_property
    def _sites(self) -> Sites:
        return Sites.of(self.cohort.cells[1], self.cohort.earnings_cell)

    @cached_property
    def _of_cells(self) -> Callable[[Params], Economy]:
        return traced(partial(self.cohort.economy, students=self._sites.first))

    def _believers(self, params: Tensors, economy: Economy) -> solve.Students:
        """The students of the status quo, as tensors or arrays."""
        belief = economy.ability + params.get("optimism", 0.0)
        forecast = Forecast.kalman(params, self.options.semesters)
        return _students(economy, belief, forecast, self._grid(self.cohort.rules))

    def _at_sites(self, params: Params) -> tuple[Economy, Returns, Spread]:
        """What must be solved, as a single type, and the way from there to every student."""
        cohort, sites, optimism = self.cohort, self._sites, params.get("optimism", 0.0)
        economy = self._of_cells(params)
        (belief, utility), students, spread = sites.flatten(
            self._believers(params, economy),
            self._college(cohort.rules, cohort.returns.of(sites.leaders)),
            self.options,
        )
        economy = economy._replace(ability=belief[None] - optimism, utility=utility[None])
        return economy, cohort.returns.of(students), spread

    def _exits_at(
        self, economy: Economy, belief: Array, returns: Returns, forecast: Forecast, rules: Rules
    ) -> tuple[Array, ...]:
        expected = expected_grade(belief[0], forecast.sd[0], self.options.gpa_scale)
        economy, returns = under(rules, economy, returns, expected)
        college, grid = self._college(rules, returns), self._grid(rules)
        (x,) = solve.solve(_students(economy, belief, forecast, grid), college)
        start = grid.weights(np.array([stand_in_gpa(self.options)]), 0)[0]
        passing = grid.passing_grade(np.arange(self.options.semesters))
        actual = _students(economy, economy.ability, forecast, grid)
        exits = solve.push_forward(actual, college, x, start, passing)
        if not rules.stipend:
            return (*exits, np.zeros_like(exits[2]))
        # For the same choices, the stipend raises undiscounted welfare by its sum.
        plain = (college._replace(discount=1.0, stipend=s) for s in (college.stipend, 0.0))
        paid, unpaid = (solve.push_forward(actual, one, x, start, passing)[2] for one in plain)
        return (*exits, paid - unpaid)

    def _grid(self, rules: Rules) -> GpaGrid:
        return GpaGrid(self.options.nodes(_GPA_NODES), rules.cutoffs, self.options.gpa_scale)

    def _college(
        self, rules: Rules, returns: Returns, ungraded: Array | None = None
    ) -> solve.College:
        if ungraded is None:
            ungraded = np.zeros(len(returns.gain), dtype=np.int64)
        points = self.options.nodes(_GRADE_POINTS)
        return solve.College(
            returns.gain,
            returns.slopes,
            returns.kinks,
            ungraded,
            self.options.semester_discount,
            rules.stipend / DOLLARS,
            rules.stipend_gpa,
            *self.options.gpa_scale,
            *solve.tables(self._grid(rules), points, int(ungraded.max(initial=0))),
        )


def _students(economy: Economy, belief: Any, forecast: Forecast, grid: GpaGrid) -> solve.Students:
    flow, per_grade = (weigh(features, economy.tastes) for features in _by_grade(grid))
    flow = flow + economy.semester[:, None]
    return solve.Students(belief, economy.utility, flow, per_grade, economy.shock_scale, forecast)


@lru_cache(maxsize=16)
def _by_grade(grid: GpaGrid) -> tuple[Array, Array]:
    return by_grade(grid.nodes)
