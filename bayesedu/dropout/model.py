"""The dropout model's class."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.data.table import Table
from bayesedu.definition import mixtures, support
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.policy import Policy
from bayesedu.dropout import (
    checks,
    data,
    likelihood,
    outcomes,
    policies,
    priors,
    published,
    simulate,
)
from bayesedu.dropout.bayesian.beliefs import BayesianBeliefs
from bayesedu.dropout.economy import UTILITY, Cohort, Returns
from bayesedu.dropout.options import Options
from bayesedu.dropout.outcomes import Exits
from bayesedu.dropout.survey.beliefs import SurveyBeliefs, stage_of_semester
from bayesedu.dropout.survey.reports import Reports


class Dropout(StructuralModel):
    """Students learn about their grades, and each semester stay or leave for good.

    Parameters
    ----------
    data
        One row for each student and semester: `student`, `semester` (from 1), `enrolled` (0 on the
        row of the semester that was not started), `gpa`, covariates, and optional survey columns.
    columns, priors, weights, missing_covariates
        As for every model.
    beliefs
        "survey" takes them from the survey columns, and "bayesian" from the Kalman rule. By
        default, the survey is used if it is there.
    covariates
        A formula, such as "male + act", for both mean ability and the utility of school.
    n_types
        The number of unobserved types, ordered by ability.
    semesters
        The length of the degree.
    gpa_scale
        The lowest and highest grades.
    discount
        The yearly discount factor.
    semester_effects
        Whether the utility of school differs by semester.
    cutoffs
        The cumulative GPA below which students are forced out: None, one number, one for each
        semester from the second, or "observed" for the lowest among those who stayed.
    optimism
        Whether Bayesian students may be wrong on average at entry.
    earnings
        Lifetime dollars in the six scenarios, for data without earnings columns.
    stages
        The semesters after which the survey's updating rules change.
    resolution
        Multiplies the size of every grid and quadrature.
    """

    options: Options
    _cohort: Cohort
    _reports: Reports | None
    _beliefs: SurveyBeliefs | BayesianBeliefs
    _options_class = Options
    _policy_kinds = policies.KINDS

    @staticmethod
    def published() -> dict[str, Any]:
        """The estimates of Stinebrickner and Stinebrickner (2013), for the model of `example`."""
        return dict.fromkeys(UTILITY, 0.0) | published.estimates()

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0) -> Self:
        """The paper's survey model, on `n` synthetic students (341 by default)."""
        rng = np.random.default_rng(seed)
        students, earnings = published.entrants(cls._example_size(n, published.STUDENTS), rng)
        students[list(data.EARNINGS)] = earnings
        entry = students.assign(semester=1, enrolled=1, gpa=np.nan)
        options: dict[str, Any] = {"cutoffs": published.CUTOFFS, "semester_effects": False}
        table = cls(entry[[*data.REQUIRED, *students.columns[1:]]], **options).simulate(
            cls.published(), int(rng.integers(2**32))
        )
        risk = np.where(table["enrolled"], published.MISSED_SURVEYS, published.MISSED_EXIT_SURVEYS)
        table.loc[(rng.random(len(table)) < risk) & (table["semester"] > 1), list(data.SURVEY)] = (
            np.nan
        )
        return cls(table, **options)

    @property
    def policies(self) -> Mapping[str, Policy]:
        """The four counterfactuals of the paper's Table 3A."""
        return dict(policies.PUBLISHED)

    def _read(self, table: Table) -> None:
        options, fitted = self.options, self._fitted
        survey = bool(fitted._reports) if fitted else data.has_survey(table, options)
        if fitted:
            data.complete_entrants(table, survey)
        had_earnings = fitted is not None and data.EARNINGS[0] in fitted.data
        data.check(table, options, survey=survey, needs_earnings=had_earnings)
        design = table.design(options.covariates)
        weights = self._read_weights(table)
        if survey and not fitted:
            data.check_survey_coverage(table, weights, options)
            table.raise_problems()
        seen = data.histories(table.frame, options.semesters)
        rules = (
            fitted._cohort.rules
            if fitted
            else policies.Rules(data.check_cutoffs(table, seen, options))
        )
        returns = Returns.from_earnings(data.expected_earnings(table.frame, options), options)
        self._cohort = cohort = Cohort(options, seen, design, returns, rules, weights)
        self._reports = Reports.of(table.frame, options.semesters) if survey else None
        if self._reports:
            before = fitted._beliefs if fitted else None
            assert not isinstance(before, BayesianBeliefs)
            self._beliefs = SurveyBeliefs(cohort, self._reports, before)
        else:
            self._beliefs = BayesianBeliefs(cohort)

    def _declare_coords(self) -> Coords:
        last = self.options.semesters
        stage = stage_of_semester(self.options.stages, last)
        spans = [np.flatnonzero(stage == k)[[0, -1]] + 1 for k in range(stage[-1] + 1)]
        return {
            **self._cohort.ability.coords,
            **self._cohort.utility.coords,
            **mixtures.coords(self.options.n_types),
            "semester": range(2, last + 1),
            "later_semester": range(3, last + 1),
            "stage": [f"{first}-{final}" for first, final in spans],
        }

    def _declare_parameters(self) -> list[Parameter]:
        return priors.parameters(self._cohort, self._reports)

    def _log_joint(self, params: Tensors) -> Tensor:
        by_type = likelihood.of_grades(params, self._cohort) + self._beliefs.log_likelihood(params)
        return mixtures.with_shares(params, by_type)

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = ("enrolled", "gpa", *data.SURVEY * bool(self._reports))
        return pd.DataFrame(
            {
                f"{column}_{t}": values
                for column in columns
                for t, values in enumerate(
                    data.by_semester(table, column, self.options.semesters), 1
                )
            }
        )

    @cached_property
    def _traits(self) -> pd.DataFrame:
        return simulate.constant_columns(self.data)

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        shares = mixtures.share_values(params)
        kind = rng.choice(shares.size, len(self._students), p=shares / shares.sum())
        careers = self._beliefs.careers(params, kind, rng)
        table = simulate.as_table(careers, self._traits, self._cohort.rules.cutoffs, rng)
        return table[[column for column in self.data if column in table]]

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        return checks.statistics(table, self._weights_of(table), self.options, bool(self._reports))

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        return outcomes.OUTCOMES

    @property
    def _cautions(self) -> list[str]:
        caution = (
            "Estimates in dollars rest on assumed earnings: without students' own, nothing in "
            "these data measures the value of money. Read their signs and ratios, not their sizes."
        )
        return [caution] * (data.EARNINGS[0] not in self.data)

    def _support(self, policy: Any, outcome: str) -> support.Mark:
        if data.EARNINGS[0] in (self._fitted or self).data:
            return support.DATA
        if outcome == "welfare" or isinstance(policy, policies.Stipend):
            why = "without students' own expected earnings, nothing measures the value of money."
            return support.unknown(why, support.MONEY)
        if isinstance(policy, policies.NoEarningsChannel):
            return support.assumed("The earnings that the options give for each GPA.")
        return support.DATA

    def _solve(self, params: Params, policy: Any, baseline: Exits | None, seed: int) -> Exits:
        rules = policy._apply(self._cohort.rules, self.options) if policy else self._cohort.rules
        return self._beliefs.exits(params, rules, seed)

    def _measure(self, solution: Exits, baseline: Exits, groups: Groups) -> Mapping[str, Array]:
        return outcomes.measure(solution, baseline, groups)
