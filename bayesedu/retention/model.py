"""Grade retention: Borghesan, Reis and Todd (2022)."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.definition import mixtures, support
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError
from bayesedu.retention import (
    checks,
    data,
    economy,
    likelihood,
    outcomes,
    policies,
    priors,
    published,
)
from bayesedu.retention.data import as_long
from bayesedu.retention.entry import Entry
from bayesedu.retention.extras import Extras, list_schools
from bayesedu.retention.histories import Histories, group_by_history
from bayesedu.retention.options import Options
from bayesedu.retention.records import Records, as_history, read_records
from bayesedu.retention.simulate import Simulator, Solution
from bayesedu.tools.arguments import checked


class Retention(StructuralModel):
    """Knowledge, retention and dropout, with a learning equation of its own for a repeated year.

    Parameters
    ----------
    data
        A row for each student and year in school: `student`, `year`, `grade`, `retained` (the year
        was failed), `dropped_out` (the student did not return after it), a score for each subject,
        and `retained_<subject>` in a final grade that is failed by subject. Optional, with one
        value for each student: `entry_<subject>`, `exempt_<subject>` and `entry_age`.
        Or a row for each student, with columns such as `grade_2021` and `math_2021`.
    columns, priors, weights, missing_covariates
        As for every model.
    grades, subjects
        The grades in order, and the score columns.
    tested_grades
        The grades with scores. By default, those that have any in the data.
    retaining_grades
        The grades that can be failed. By default, all.
    retain_by_subject
        Whether the final grade is failed one subject at a time.
    dropout
        Whether students can drop out.
    exempt_dropout
        When a student who is exempt from a subject can: "after_failing_final_grade" or "any_year".
    knowledge_covariates, retention_covariates, dropout_covariates
        A formula for each equation. Covariates may change from year to year. `first_grade`, and
        without entry scores `first_<subject>`, stand for the values in a student's first row.
    grade_effects
        Gives the knowledge equations an intercept for each grade.
    n_types
        The number of unobserved types, which shift every intercept.
    irregular
        "refuse" or "drop" the students whose grades skip or fall, or are unknown in a gap.
    extra_years
        Outcomes follow a student for this many years more than there are grades.
    usual_entry_age
        The age on entering the first grade, used where there is no column `entry_age`.
    skill_returns, wages
        The returns to one sd of knowledge at which earnings are computed (none for no earnings),
        and the `Wages` equation.
    lives_per_student
        Simulated lives behind an outcome. By default at least four, and 50,000 in all. With
        weights they are dealt out in proportion, and students who are alike share theirs.
    reliability
        Lets tests measure knowledge with error: "estimated", or the tests' known reliability, as
        one number or one for each subject.
    school_effects
        Gives each `school` its own yearly gain and its own readiness to retain, partially pooled.
    fade_out
        Lets those who have repeated a grade learn more or less afterwards than their knowledge
        foretells: by one amount in the next year, and by another in each later one.
    cutoffs, instruments
        A `Cutoff` for each promotion rule, and a formula of what moves retention alone. With
        either, whatever else decides retention may be correlated with next year's learning.

    Attributes
    ----------
    left_out
        The `student`, `year` and `cause` of each record that was set aside.
    """

    _options_class = Options
    _policy_kinds = policies.KINDS
    options: Options
    _exempt: list[str]

    @staticmethod
    def published() -> dict[str, Any]:
        """The paper's estimates, for the covariates and three types of `example`."""
        return published.estimates()

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0) -> Self:
        """The paper's model on `n` synthetic students (46,103 by default), seen for four years."""
        n = cls._example_size(n, published.STUDENTS)
        rng = np.random.default_rng(checked("seed", seed))
        students = cls(published.population(n, rng), **published.OPTIONS)
        table = students.simulate(cls.published(), int(rng.integers(2**62)))
        return cls(table, **published.OPTIONS)

    @property
    def policies(self) -> Mapping[str, Policy]:
        """No retention, retaining all in one grade, less retention, and compulsory schooling."""
        return policies.named(self.options)

    def _read(self, table: Table) -> None:
        fitted = self._fitted
        self.left_out = data.check(table, self.options, to_fit=fitted is None)
        self._exempt = data.exemptions(table, self.options, fitted._exempt if fitted else None)
        if fitted and "entry_age" in fitted.data and "entry_age" not in table:
            table.warn("These students have no 'entry_age', so all enter at the usual age.")
        self._designs = data.designs(table, self.options, self._exempt)
        weights = self._read_weights(table)
        table.raise_problems()
        # Room for the longest career that a student could be seen to have in this panel.
        years = table.frame["year"]
        longest = len(self.options.grades) + self.options.extra_years
        width = min(years.max() + 1 - years.min(), longest)
        self._records = read_records(table.frame, self.options, width)
        if fitted is None:
            self._scale = priors.Scale.of(self._records, self.options, weights)
            self._tested = outcomes.tested_places(self._records, self.options)
            self._schools = list_schools(table.frame, self.options)
            self._check_cutoffs()
        knowledge = self._designs.knowledge.matrix
        entry = self._entry(weights)
        self._extras = Extras.of(
            table, self._records, knowledge, self.options, self._schools, entry
        )

    def _reshape(self, data: Source, columns: Mapping[str, str]) -> Source:
        return as_long(data, columns, self.options)

    def _check_cutoffs(self) -> None:
        for grade, s, score in self.options.placed_cutoffs:
            scores = self._records.score[self._records.grade == grade, s]
            below, above = (scores < score).any(), (scores >= score).any()
            if below != above or (self._tested[grade] < 0 and not below):
                raise DataError(
                    f"Column {self.options.subjects[s]!r}: grade {self.options.grades[grade]} "
                    f"needs scores on both sides of its cut-off, {score:g}."
                )

    def _entry(self, weights: Array) -> Entry | None:
        """The fitted students' regression of first scores, if these students need it."""
        if (
            not self.options.reliability
            and (self._records.entry_known == self._records.takes).all()
        ):
            return None
        fitted = self._fitted or self
        weights = weights if fitted is self else fitted._weights
        return Entry.of(
            fitted._records, fitted._designs.knowledge.matrix, weights, self.options, self._scale.sd
        )

    def _declare_coords(self) -> Coords:
        return {
            **economy.coords(self.options, self._designs, self._schools),
            **outcomes.coords(self.options, self._tested),
        }

    def _declare_parameters(self) -> list[Parameter]:
        school_years = np.bincount(self._extras.school)
        return priors.declare(self.options, self._designs, self._scale, school_years)

    def _log_joint(self, params: Tensors) -> Tensor:
        by_type = likelihood.log_likelihood(self._equations.tensors(params), self._histories)
        return mixtures.with_shares(params, by_type)

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        return as_history(self._arrange(table), self.options)

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        return self._simulator.table(params, rng, self._tested)

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        return checks.statistics(
            self._arrange(table), self.options, self._tested, self._weights_of(table)
        )

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        return outcomes.declare(self.options)

    def _support(self, policy: Any, outcome: str) -> support.Mark:
        fitted = self._fitted or self
        seen, counted = fitted._records, fitted._weights[:, None] > 0
        retained = seen.grade[(seen.retained == 1) & counted]
        if isinstance(policy, policies.RetainAll):
            if self.options.grades.index(policy.grade) not in retained:
                return support.never_seen(f"nobody repeats grade {policy.grade}")
        elif not (isinstance(policy, policies.CompulsorySchooling) or retained.size):
            return support.never_seen("nobody repeats a grade")
        if (
            policy.leaving_age
            and self.options.dropout
            and not (counted & (seen.dropped_out == 1)).any()
        ):
            return support.never_seen("nobody drops out")
        if outcome == "earnings":
            return support.assumed("The wage equation in the option `wages`.")
        return support.DATA

    def _solve(self, params: Params, policy: Any, baseline: Solution | None, seed: int) -> Solution:
        world = baseline.world if baseline else self._simulator.world(params, seed)
        return self._simulator.solve(world, policy)

    def _measure(
        self, solution: Solution, baseline: Solution, groups: Groups
    ) -> Mapping[str, Array]:
        return self._yardstick.measure(solution.lives, baseline.lives, groups)

    def _arrange(self, table: pd.DataFrame) -> Records:
        return read_records(table, self.options, self._records.row.shape[1])

    @cached_property
    def _equations(self) -> economy.Equations:
        parts = self._designs, self._extras, self._defaults, self._coords
        return economy.Equations(self.options, *parts)

    @cached_property
    def _histories(self) -> Histories:
        return group_by_history(self._records, self._equations)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.data, self._records, self._weights, self._equations, self.options)

    @cached_property
    def _yardstick(self) -> outcomes.Yardstick:
        return outcomes.Yardstick(self._simulator, self._records, self._scale, self._tested)
