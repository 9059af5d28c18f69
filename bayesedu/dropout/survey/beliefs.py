"""The survey model's likelihood, simulator and counterfactuals."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.dropout.economy import (
    DOLLARS,
    Cohort,
    Economy,
    Returns,
    Semester,
    features,
    under,
    weigh,
)
from bayesedu.dropout.grades import Forecast, expected_grade
from bayesedu.dropout.outcomes import Exits
from bayesedu.dropout.policies import Rules
from bayesedu.dropout.simulate import Careers, draw_grades
from bayesedu.dropout.survey import reports, solve, tables
from bayesedu.dropout.survey.gains import GAINS, Solved
from bayesedu.dropout.survey.likelihood import LOG_LIKELIHOOD, Gains
from bayesedu.dropout.survey.reports import (
    BELIEF,
    DOUBT,
    ENJOYS,
    Entry,
    Reports,
    Update,
)
from bayesedu.dropout.survey.solve import lagrange
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced
from bayesedu.tools import weighted

_CAREERS = 8000


class SurveyBeliefs:
    """The likelihood, simulator and counterfactuals under `beliefs="survey"`.

    Students other than the `fitted` ones miss an answer as those do, and share their grids unless
    an answer lies beyond them.
    """

    def __init__(self, cohort: Cohort, seen: Reports, fitted: Self | None = None) -> None:
        self.cohort = cohort
        self.options = cohort.options
        self.seen = seen
        self._entry: Entry = fitted._entry if fitted else Entry.of(seen, cohort.weights)
        every = Reports(*map(np.hstack, zip(fitted.seen, seen, strict=True))) if fitted else seen
        self._axes = tables.Axes.reported(every, cohort.options)

    def log_likelihood(self, params: Tensors) -> Tensor:
        """The (types, students) log density of the choices, and of the answers after entry."""
        cohort, (first, _), updates = self.cohort, self.cohort.cells, self._updates(params)
        axes = tables.Axes.expected(self.seen, cohort.histories.grade, self.options)
        states, answers, terms, premium = tables.observed(cohort, self.seen, axes)
        economy, returns = cohort.economy(params, first), cohort.returns.of(first)
        students, college = tables.problem(
            economy, updates, returns, cohort.rules, axes, self.options
        )
        (surplus,) = solve.SOLVE(students, college._replace(earliest=2))
        flow = (weigh(terms, economy.tastes) + runtime(premium)) / economy.shock_scale
        (x,) = GAINS(Solved(surplus, students.level, flow, updates), states)
        return LOG_LIKELIHOOD(Gains(x, updates), answers)[0]

    def careers(self, params: Params, kind: Array, rng: np.random.Generator) -> Careers:
        """One career for each student, of the given types."""
        everyone = np.arange(kind.size)
        economy = self.cohort.economy_at(params)
        economy = economy._replace(
            ability=economy.ability[None, kind, everyone],
            utility=economy.utility[None, kind, everyone],
        )
        noise = rng.standard_normal((4, self.options.semesters + 1, 1, kind.size))
        careers = self._careers(params, economy, self.cohort.rules, noise)[0]
        answers = {name: values[:, 0] for name, values in careers.reports.items()}
        return Careers(careers.grade[:, 0], careers.gpa[:, 0], careers.gain[:, 0], answers)

    def exits(self, params: Params, rules: Rules, seed: int) -> Exits:
        """What becomes of each student: grades and answers are simulated, choices integrated."""
        weights = self.cohort.weights
        if not np.ptp(weights):
            return self._exits(params, rules, seed)
        rows, copies = self._copies
        counts = np.maximum(np.bincount(rows, minlength=len(weights)), 1)
        totals = []
        for values in copies._exits(params, rules, seed):
            totals.append(np.zeros((len(weights), *values.shape[1:])))
            np.add.at(totals[-1], rows, values)
        return Exits(*((total.T / counts).T for total in totals))

    @cached_property
    def _copies(self) -> tuple[Array, Self]:
        """Students of about equal weight to simulate, and whom each stands for."""
        rows = weighted.copies(self.cohort.weights)[0]
        seen = Reports(*(answers[:, rows] for answers in self.seen))
        return rows, type(self)(self.cohort.of(rows), seen, self)

    def _exits(self, params: Params, rules: Rules, seed: int) -> Exits:
        students = len(self.cohort.returns.gain)
        economy = self.cohort.economy_at(params)
        pairs = -(-self.options.nodes(_CAREERS) // (2 * students))
        noise = _antithetic_noise(seed, (4, self.options.semesters + 1, pairs, students))
        by_type = [
            self._exits_of_type(
                params, economy._replace(ability=ability[None], utility=utility[None]), rules, noise
            )
            for ability, utility in zip(economy.ability, economy.utility, strict=True)
        ]
        shares = mixtures.share_values(params)
        return Exits(*(np.tensordot(shares, np.array(x), 1) for x in zip(*by_type, strict=True)))

    def _exits_of_type(self, params: Params, economy: Economy, rules: Rules, noise: Array) -> Exits:
        (grade, gpa, gain, answers), economy, returns = self._careers(params, economy, rules, noise)
        # From one exponential: the chance of leaving, and the mean shock of the option taken.
        small = np.exp(-np.abs(gain))
        rarer = small / (1 + small)
        leaves = np.where(gain > 0, rarer, 1 - rarer)
        shock = economy.shock_scale * (np.log1p(small) + rarer * np.abs(gain))
        leaves[0] = shock[0] = 0
        passes = gpa >= np.array(rules.cutoffs)[:, None, None]
        enrolled = np.cumprod(passes * (1 - leaves), axis=0)
        reached = np.concatenate([enrolled[:1], enrolled[:-1]])

        flow = economy.utility + (economy.semester[:, None] + returns.gain.T)[:, None]
        flow = flow + weigh(features(Semester(gpa, grade, answers["enjoys"])), economy.tastes)
        stipend = rules.stipend / DOLLARS * (grade >= rules.stipend_gpa)
        flow += stipend
        flow[-1] += returns.premium(grade.mean(axis=0))
        discounts = self.options.semester_discount ** np.arange(len(grade))
        welfare = discounts @ (enrolled * flow + reached * passes * shock).mean(axis=1)
        chosen, forced = (reached * passes * leaves).mean(axis=1), (reached * ~passes).mean(axis=1)
        paid = (enrolled * stipend).mean(axis=1).sum(axis=0)
        return Exits(chosen.T, forced.T, welfare + returns.outside, paid)

    def _careers(
        self, params: Params, economy: Economy, rules: Rules, noise: Array
    ) -> tuple[Careers, Economy, Returns]:
        """Careers of one type from (4, semesters + 1, replicates, students) standard normal noise.

        Also returns the payoffs as `rules` leave them.
        """
        semesters, shift = self.options.semesters, rules.grade_shift
        shocks = Reports(*noise[:3, :semesters])
        entry = reports.at_entry(self.seen, self._entry, Reports(*(x[0] for x in shocks)))
        entry = entry._replace(belief=entry.belief + shift)
        expected = expected_grade(
            entry.belief.mean(axis=0),
            np.maximum(entry.doubt.mean(axis=0), 1e-9),
            self.options.gpa_scale,
        )
        ability, forecast = economy.ability + shift, Forecast.kalman(params, semesters)
        updates = self._updates_at(params)
        line = Update(*updates[BELIEF].T)
        line.intercept[:] += shift * (1 - line.persistence - line.grade)
        if rules.information == "known_ability":
            known = ability + params["ability_sd"] * noise[3, -1]
            entry = entry._replace(belief=known, doubt=np.full(known.shape, params["grade_sd"]))
        if rules.information != "learning":
            ability = entry.belief
            forecast = Forecast(np.zeros(semesters), [entry.doubt] * semesters)
            updates[[BELIEF, DOUBT]] = Update(intercept=0, persistence=1, grade=0, noise=0)
        grade, gpa = draw_grades(ability, forecast, noise[3, :semesters], self.options)
        felt = np.broadcast_to(expected, grade.shape) if rules.fixed_enjoyment else grade
        paths = reports.draw_paths(entry, updates, grade, felt, shocks)

        economy, returns = under(rules, economy, self.cohort.returns, expected)
        students, college = tables.problem(
            economy, updates, returns, rules, self._axes, self.options
        )
        if rules.fixed_enjoyment:
            intercept, persistence, weight, _ = updates[ENJOYS, 0]
            chances = ndtr(intercept + persistence * np.arange(2)[:, None] + weight * expected)
            # With a probit of zero the operator holds a chance of one half.
            college, updates[ENJOYS] = college._replace(enjoys_scale=2 * chances), 0.0
        x = solve.solve(students, college)[1]
        gain, grid = np.zeros(grade.shape), tables.gpa_grid(rules, self.options)
        for t, nodes in enumerate(grid.nodes[1:], 1):
            gpas = np.append(nodes, (rules.cutoffs[t], grid.scale[1]))
            axes = (gpas, gpa), (college.beliefs, paths.belief), (college.doubts, paths.doubt)
            by_gpa, by_belief, by_doubt = (
                lagrange(axis, values[t].ravel())[0] for axis, values in axes
            )
            gain[t] = solve.interpolate(x[t - 1], by_gpa, by_belief, by_doubt, paths.enjoys[t])
        answers = dict(zip(reports.COLUMNS, paths, strict=True))
        return Careers(grade, gpa, gain, answers), economy, returns

    def _updates(self, params: Tensors) -> Tensor:
        """The rules, as `Update` says. The probit's noise is one, and doubt ignores the grade."""
        stage = stage_of_semester(self.options.stages, self.options.semesters)
        known = {"enjoys_noise": 1.0, "doubt_grade": 0.0, **params}
        by_stage = [
            known[f"{question}_{term}"] * pt.ones(stage[-1] + 1)
            for question in Reports._fields
            for term in Update._fields
        ]
        return (
            pt.stack(by_stage).reshape((len(Reports._fields), len(Update._fields), -1)).mT[:, stage]
        )

    @cached_property
    def _updates_at(self) -> Callable[[Params], Array]:
        return traced(self._updates)


def stage_of_semester(stages: tuple[int, ...], semesters: int) -> Array:
    """The stage, from 0, of the update that follows each semester but the last."""
    return np.searchsorted(stages, np.arange(1, semesters))


@lru_cache(maxsize=4)
def _antithetic_noise(seed: int, shape: tuple[int, ...]) -> Array:
    """Standard normal noise, doubled along the replicates by its mirror image; one set a draw."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    return np.concatenate([noise, -noise], axis=2)
