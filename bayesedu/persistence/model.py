"""The persistence model's class."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.core import mixtures
from bayesedu.core.groups import Groups
from bayesedu.core.model import StructuralModel
from bayesedu.core.outcomes import Outcome
from bayesedu.core.parameters import Coords, Parameter
from bayesedu.core.policy import Policy
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.persistence import checks, data, likelihood, outcomes, policies, priors, simulate
from bayesedu.persistence.careers import Simulator
from bayesedu.persistence.options import Options
from bayesedu.persistence.records import read_records
from bayesedu.persistence.setting import Setting, has_credits, settle
from bayesedu.persistence.world import Cohort


class Persistence(StructuralModel):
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
    _options_class = Options
    _policy_kinds = policies.KINDS
    _forecasts = True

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
        records, design = self._records, table.design(self.options.covariates)
        self.left_out = records.left_out
        if self._fitted:
            setting = Setting.of(records, self.options, self._fitted._cohort.setting.has_credits)
        else:
            self.options, said = settle(records, table.frame, self._read_weights(table))
            setting = Setting.of(records, self.options, has_credits(table.frame))
            self._readings = [*records.readings, *said]
        self._cohort = Cohort(setting, design)
        self._seen = data.histories(table.frame, setting)
        data.check_rule(table, self._seen, setting)

    def _about_students(self) -> list[str]:
        readings = ["", "Readings", *(f"  {reading}" for reading in self._readings)]
        return super()._about_students() + readings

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

    def _solve(self, params: Params, policy: Any, baseline: Any, seed: int) -> outcomes.Solution:
        simulator, shares = self._simulator(params, policy), mixtures.share_values(params)
        return outcomes.Solution(simulator, self._entrants, self._alike, shares, seed)

    def _measure(self, solution: Any, baseline: Any, groups: Groups) -> Mapping[str, Array]:
        return outcomes.measure(solution, baseline, groups)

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
