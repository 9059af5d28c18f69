"""The persistence model's class."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.data.formulas import Formula
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.definition import mixtures, support
from bayesedu.definition.forecasting import Forecaster, Forecasts, Past
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError, DataWarning
from bayesedu.inference.posterior import Method
from bayesedu.persistence import (
    checks,
    data,
    forecast,
    likelihood,
    outcomes,
    past,
    policies,
    priors,
    published,
    simulate,
)
from bayesedu.persistence.careers import Simulator
from bayesedu.persistence.options import Options
from bayesedu.persistence.records import read_records, tidy
from bayesedu.persistence.setting import Setting, has_credits, settle
from bayesedu.persistence.world import Cohort
from bayesedu.tools.arguments import checked


class Persistence(StructuralModel, Forecaster):
    """Students learn about their ability, and each term go on, pause, leave or graduate.

    Parameters
    ----------
    data
        The registrar's term table: `student`, `term`, `gpa` and, if known, the `credits` earned.
    degrees
        A row for each degree: `student` and, if known, `degree_term`. A column `graduated` in
        another table can stand in its place.
    students
        A row for each student: covariates and, if known, `entry_credits`.
    columns, priors
        As for every model.
    covariates
        A formula, such as "sex + act_comp", for both ability at entry and the utility of college.
    n_types
        The number of unobserved types, ordered by ability.
    full_load, degree_credits
        The credits of a usual term and of a usual degree. By default, the medians in the records.
    degree_lag
        The terms from a graduate's last term to the degree's date, to which `graduation_within`
        counts: one number, or one for each term of the year. By default, as in the records.
    dismissal_gpa
        The GPA below which students can be dismissed. By default, the middle of the scale.
    dismissal_chance
        The chance of dismissal after each term below it, from the second, where that is a known
        rule; 0 if nobody is dismissed. By default it is estimated.
    discount
        The yearly discount factor.
    resolution
        Multiplies the size of every grid, and its square the number of simulated careers.
    calendar, last_term, gpa_scale, off_scale, ...
        Override how the tables are read. Printing the model shows each reading, with its option.
    """

    options: Options
    _cohort: Cohort
    _options_class = Options
    _policy_kinds = policies.KINDS
    _unmeasured = ("money_value",)

    def __init__(
        self,
        data: Source,
        *,
        degrees: Source | None = None,
        students: Source | None = None,
        columns: Mapping[str, str] | None = None,
        priors: Mapping[str, object] | None = None,
        **options: Any,
    ) -> None:
        self._other_tables = degrees, students
        super().__init__(data, columns=columns, priors=priors, **options)

    @staticmethod
    def published() -> dict[str, Any]:
        """The synthetic values of `example`. No paper has estimated this model."""
        return published.values()

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0) -> Self:
        """`n` synthetic students (2,000 by default), who entered a college over fourteen years."""
        rng = np.random.default_rng(checked("seed", seed))
        entrants = published.entrants(cls._example_size(n, published.STUDENTS), rng)
        table = cls(entrants, **published.OPTIONS).simulate(
            cls.published(), int(rng.integers(2**62))
        )
        return cls(table, **published.OPTIONS)

    def fit(self, *, method: Method = "hmc", **settings: Any) -> Fit:
        """As every model's `fit`, but by default with "hmc", which suits a registrar's numbers."""
        return super().fit(method=method, **settings)

    @property
    def policies(self) -> Mapping[str, Policy]:
        """Examples of what an office can do, and the thought experiment of no learning."""
        return policies.usual(self._cohort.setting)

    def _open(self, data: Source) -> Table:
        tables, self._other_tables = self._other_tables, (None, None)
        calendar = self._fitted._cohort.setting.calendar if self._fitted else None
        self._records = read_records(data, *tables, self._columns, self.options, calendar=calendar)
        return Table(
            self._records.frame,
            missing_covariates=self.options.missing_covariates,
            fitted=self._fitted._table if self._fitted else None,
        )

    def _read(self, table: Table) -> None:
        table.frame = tidy(table.frame)  # Again, if students were dropped for their covariates.
        records, design = self._records, table.design(self.options.covariates)
        self.left_out = records.left_out
        if self._fitted:
            setting = Setting.of(records, self.options, self._fitted._cohort.setting.has_credits)
            data.check_like(table, self._fitted.data)
        else:
            self.options, said = settle(records, table.frame, self._read_weights(table))
            setting = Setting.of(records, self.options, has_credits(table.frame))
            self._readings = [*records.readings, *said]
        self._seen = data.histories(table.frame, setting)
        self._cohort = Cohort(setting, design, self._seen.entrants.credits > 0)
        data.check_rule(table, self._seen, setting)

    def _about_students(self) -> list[str]:
        readings = ["", "Readings", *(f"  {reading}" for reading in self._readings)]
        if not len(self.left_out):
            return self._about_weights() + readings
        counts = self.left_out["cause"].value_counts()
        listed = [f"  {count:,}: {cause}" for cause, count in counts.items()]
        heading = f"Rows merged or set aside, in `left_out`: {len(self.left_out):,}"
        return [*self._about_weights(), heading, *listed, *readings]

    def _declare_coords(self) -> Coords:
        return {**priors.coords(self._cohort), **outcomes.coords(self._cohort.setting)}

    def _declare_parameters(self) -> list[Parameter]:
        return priors.parameters(self._cohort, self._seen, self._weights)

    def _log_joint(self, params: Tensors) -> Tensor:
        followed = likelihood.follow(self._cohort.status_quo(params), self._seen, self._cohort.grid)
        return mixtures.with_shares(params, followed.log_likelihood)

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        setting = self._cohort.setting
        return data.wide(self._histories_of(table), setting.last_period - setting.first_period + 1)

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        shares = mixtures.share_values(params)
        return simulate.table(self._simulator(params), self._entrants, self._traits, shares, rng)

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        weights = self._weights if table is self.data else self._weights_of(table)
        return checks.statistics(self._histories_of(table), self._cohort.setting, weights)

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        return outcomes.OUTCOMES

    @property
    def _cautions(self) -> list[str]:
        caution = "Nobody in these records has a degree, so all chances of one repeat the prior."
        return [caution] * (not self._seen.graduated.any())

    def _support(self, policy: Any, outcome: str) -> support.Mark:
        setting, seen = self._cohort.setting, (self._fitted or self)._seen
        if not seen.graduated.any():
            return support.never_seen("nobody graduates")
        standing = seen.standing
        below = (standing.gpa < setting.rules.threshold) & (standing.graded > 0)
        estimated = isinstance(policy, policies.Dismissal) and setting.rules.enforcement
        if estimated and not below.any():
            return support.never_seen("nobody falls below the threshold of dismissal")
        assumption = policy._assumes(setting)
        return support.assumed(assumption, type(policy).__name__) if assumption else support.DATA

    def _solve(self, params: Params, policy: Any, baseline: Any, seed: int) -> outcomes.Solution:
        simulator, shares = self._simulator(params, policy), mixtures.share_values(params)
        return outcomes.Solution(simulator, self._entrants, self._alike, shares, seed)

    def _measure(self, solution: Any, baseline: Any, groups: Groups) -> Mapping[str, Array]:
        return outcomes.measure(solution, baseline, groups)

    def _for_records(
        self, data: Source, tables: Mapping[str, Source | None], columns: Mapping[str, str]
    ) -> Self:
        calendar = self._cohort.setting.calendar
        joined = read_records(
            data, **tables, columns=columns, options=self.options, calendar=calendar
        )
        other = self._for_students(joined.frame, {})
        other.left_out = pd.concat([joined.left_out, other.left_out], ignore_index=True)
        if counts := other._left_out_counts:
            causes = "; ".join(f"{cause} ({count:,})" for cause, count in counts.items())
            warnings.warn(f"Some students have no forecast: {causes}.", DataWarning, stacklevel=3)
        return other

    def _forecasts(self, draws: list[Params], policy: Any, seed: int, until: Any) -> Forecasts:
        setting = self._cohort.setting
        if policy and policy._is_thought:
            raise DataError(
                f"{type(policy).__name__} changes what students knew when they entered, so it "
                "cannot be applied to those already enrolled. Use `compare`."
            )
        chosen = forecast.whom(self._seen, setting, current_only=self._fitted is None)
        rules = policy._rules(setting) if policy else setting.rules
        question = forecast.Question(chosen, rules, np.inf if until is None else until)
        return forecast.prepare(self._cohort, self._seen, question, draws, seed)

    def _past(self, as_of: object) -> Past:
        setting, seen = self._cohort.setting, self._seen
        periods, end = setting.clock[seen.tick], setting.last_degree_period
        last = past.period(setting, as_of, periods)
        unsettled = replace(self.options, full_load=None, degree_credits=None)
        inferred, _ = settle(replace(self._records, settled=unsettled), self.data, self._weights)
        chosen = {p.prior_name: p.prior.to_dict() for p in self._parameters}
        usual = {p.prior_name: p.prior.to_dict() for p in self._defaults}
        then = type(self)(
            past.cut(self.data, periods, last),
            priors={name: prior for name, prior in chosen.items() if prior != usual.get(name)},
            **past.options(setting, inferred, last).to_dict(),
        )
        covariates = Formula(self.options.covariates, list(then.data)).columns
        groups = then.data.drop_duplicates("student")[covariates].reset_index(drop=True)
        graduated = pd.Series((seen.graduated & (periods <= end))[seen.is_last], self._students)
        about = (
            f"The model was fitted again to the records up to {setting.calendar.label(last)}, and "
            f"forecast who of those then enrolled would graduate by {setting.calendar.label(end)}."
        )
        groups = groups.assign(**past.groups(then._seen, then._cohort.setting))
        return Past(then, "graduates", graduated, end, groups, about)

    def _simulator(self, params: Params, policy: Any = None) -> Simulator:
        setting = self._cohort.setting
        rules = policy._rules(setting) if policy else setting.rules
        return Simulator(self._cohort.solve(params, rules), self._cohort.grid)

    def _histories_of(self, table: pd.DataFrame) -> data.Histories:
        return self._seen if table is self.data else data.histories(table, self._cohort.setting)

    @cached_property
    def _entrants(self) -> data.Entrants:
        return self._seen.entrants

    @cached_property
    def _alike(self) -> Array:
        """The students in an order that depends on what they are like, and not on their names."""
        tick, credits = self._entrants
        return np.lexsort([tick, *self._cohort.design.matrix.T, credits])

    @cached_property
    def _traits(self) -> pd.DataFrame:
        return simulate.traits(self.data)
