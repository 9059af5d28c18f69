"""Beliefs by the Kalman rule, for users who have transcripts and no survey."""

from typing import Any

import numpy as np

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.core import mixtures
from bayesedu.dropout import choices, solve
from bayesedu.dropout.data import stand_in_gpa
from bayesedu.dropout.economy import DOLLARS, Cohort, Economy, Exits, Returns, under
from bayesedu.dropout.grades import Forecast, expected_grade
from bayesedu.dropout.grid import GpaGrid
from bayesedu.dropout.policies import Rules
from bayesedu.dropout.simulate import Careers, draw_grades
from bayesedu.ops.quadrature import gauss_hermite

_GPA_NODES = 24
_GRADE_POINTS = 20
_ABILITY_POINTS = 11


class BayesianBeliefs:
    """The likelihood, simulator and counterfactuals under `beliefs="bayesian"`."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.options = cohort.options

    def log_likelihood(self, params: Tensors, forecast: Forecast) -> Tensor:
        """The (types, students) log probability of the choices."""
        cohort, seen, semesters = self.cohort, self.cohort.histories, self.options.semesters
        signs = seen.choices(cohort.rules.cutoffs)
        student, t = np.nonzero(signs.T)
        first, cell = cohort.cells
        # A student's problem depends on how many of their semesters went ungraded.
        problems, problem = np.unique(
            cell[student] * semesters + t - seen.graded[t, student], return_inverse=True
        )
        members, ungraded = first[problems // semesters], problems % semesters
        economy = Economy.symbolic(params, cohort, members)
        (x,) = solve.SOLVE(
            _students(economy, economy.ability + params.get("optimism", 0.0), forecast),
            self._college(cohort.rules, cohort.returns.of(members), ungraded),
        )
        weights = self._grid(cohort.rules).weights(seen.standing(self.options)[t, student], t)
        rows = choices.Choices(
            student, problem * semesters + t, weights * signs[t, student, None], cell.size
        )
        return choices.LOG_PROBABILITY(choices.Gains(x), rows)[0]

    def careers(self, params: Params, kind: Array, rng: np.random.Generator) -> Careers:
        """One career for each student, of the given types."""
        cohort, rules = self.cohort, self.cohort.rules
        first, cell = cohort.cells
        economy = Economy.numeric(params, cohort, first)
        forecast = Forecast.kalman(params, self.options.semesters)
        students = _students(economy, economy.ability + params.get("optimism", 0.0), forecast)
        (x,) = solve.solve(students, self._college(rules, cohort.returns.of(first)))
        noise = rng.standard_normal((self.options.semesters, cell.size))
        grade, gpa = draw_grades(economy.ability[kind, cell], forecast, noise, self.options)
        weights = self._grid(rules).weights(gpa, np.arange(len(gpa))[:, None])
        return Careers(grade, gpa, np.einsum("tig,itg->ti", weights, x[kind, cell]), {})

    def exits(self, params: Params, rules: Rules, seed: int) -> Exits:
        """What becomes of each student, integrated on the grid: nothing is simulated."""
        first, cell = self.cohort.cells
        economy = Economy.numeric(params, self.cohort, first)
        ability = economy.ability + rules.grade_shift
        belief = ability + params.get("optimism", 0.0)
        forecast = Forecast.kalman(params, self.options.semesters)
        utility, shares = economy.utility, mixtures.share_values(params)
        if rules.information == "entry_beliefs":
            ability, forecast = belief, Forecast.constant(forecast.sd[0], len(forecast.sd))
        elif rules.information == "known_ability":
            # Each quadrature point of ability is one more type.
            z, weights = gauss_hermite(self.options.nodes(_ABILITY_POINTS))
            ability = belief = np.concatenate([ability + params["ability_sd"] * one for one in z])
            utility, shares = np.tile(utility, (z.size, 1)), np.outer(weights, shares).ravel()
            forecast = Forecast.constant(float(params["grade_sd"]), len(forecast.sd))

        by_type = [
            self._exits_of_type(
                economy._replace(ability=ability[[k]], utility=utility[[k]]),
                belief[[k]],
                forecast,
                rules,
            )
            for k in range(shares.size)
        ]
        chosen, forced, welfare, paid = (
            np.tensordot(shares, np.array(x), 1)[cell] for x in zip(*by_type, strict=True)
        )
        return Exits(chosen, forced, welfare + self.cohort.returns.outside, paid)

    def _exits_of_type(
        self, economy: Economy, belief: Array, forecast: Forecast, rules: Rules
    ) -> tuple[Array, ...]:
        expected = expected_grade(belief[0], forecast.sd[0], self.options.gpa_scale)
        economy, returns = under(
            rules, economy, self.cohort.returns.of(self.cohort.cells[0]), expected
        )
        college, grid = self._college(rules, returns), self._grid(rules)
        (x,) = solve.solve(_students(economy, belief, forecast), college)
        start = grid.weights(np.array([stand_in_gpa(self.options)]), 0)[0]
        passing = grid.passing_grade(np.arange(self.options.semesters))
        actual = _students(economy, economy.ability, forecast)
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


def _students(economy: Economy, belief: Any, forecast: Forecast) -> solve.Students:
    return solve.Students(
        belief,
        economy.utility,
        economy.semester,
        economy.gpa_weight,
        economy.grade_weight,
        economy.shock_scale,
        forecast.weight,
        forecast.sd,
    )
