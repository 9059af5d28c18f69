"""The model class."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.data.names import find_column
from bayesedu.data.table import Table
from bayesedu.definition import support
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError
from bayesedu.report.names import free
from bayesedu.retaking import checks, data, likelihood, outcomes, policies, priors, published
from bayesedu.retaking.economy import status_quo
from bayesedu.retaking.options import Options
from bayesedu.retaking.panel import Panel
from bayesedu.retaking.simulate import cross_section, followed
from bayesedu.retaking.takers import Takers


class Retaking(StructuralModel):
    """Retaking a placement exam (Krishna, Lychagin and Frisancho 2017).

    After each attempt a student takes the seat that the score buys, or pays to try again. Scores
    move by lasting learning and passing noise, and cut-offs clear the market in steady state.

    Parameters
    ----------
    data
        One year's takers, a row each: `student`, `attempt`, `gpa`, the subjects, and perhaps
        `group` and covariates. With schooling, also the 0/1 columns of `schools` and `tutoring`,
        and perhaps `middle_gpa`. With `panel=True`, a row for each attempt, and perhaps `year`.
    columns, priors
        As for every model.
    **options
        Described in `bayesedu.retaking.options.Options`.
    """

    _options_class = Options
    _policy_kinds = policies.KINDS
    _takers: Takers

    @staticmethod
    def published(schooling: bool = False) -> dict[str, xr.DataArray]:
        """The paper's estimates, with tuned values for those that it does not print."""
        return published.estimates(schooling)

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0, schooling: bool = False) -> Self:
        """The paper's model on `n` synthetic takers (31,554 by default) drawn from `published`."""
        n = cls._example_size(n, int(published.TAKERS.sum()))
        rng = np.random.default_rng(seed)
        options: dict[str, Any] = {**published.OPTIONS, "schooling": schooling}
        truth = cls.published(schooling)
        pool = cls(published.entrants(n, rng), **options)
        # In a cross-section, backgrounds that lead to more attempts are more common.
        takers, economy = pool._takers, status_quo(pool._takers, pool._read_params(truth))
        attempts = economy.sittings[takers.background]
        members = [np.flatnonzero(takers.group == g) for g in range(len(published.GROUPS))]
        rows = [rng.choice(m, len(m), p=attempts[m] / attempts[m].sum()) for m in members]
        students = pool.data.iloc[np.concatenate(rows)].assign(student=pool._students)
        return cls(cls(students, **options).simulate(truth, int(rng.integers(2**63))), **options)

    @property
    def policies(self) -> Mapping[str, Policy]:
        """The four policies of the paper's Table 10, with cut-offs adjusting."""
        return {k: v for k, v in policies.NAMED.items() if self._takers.has_gpa or "gpa" not in k}

    def _read(self, table: Table) -> None:
        fitted = self._fitted._takers if self._fitted else None
        self._takers, left_out = data.read(table, self.options, self._read_weights, fitted)
        self.left_out = self.left_out if left_out is None else left_out
        self.options = self._takers.options

    def _declare_coords(self) -> Coords:
        return {**priors.coords(self._takers), **outcomes.COORDS}

    def _declare_parameters(self) -> list[Parameter]:
        return priors.parameters(self._takers)

    def _read_params(self, params: Mapping[str, Any]) -> Params:
        values = super()._read_params(params)
        weights = values.get("utility_weight", np.ones((1, 1)))
        if (weights < 0).any() or not np.allclose(weights.sum(axis=1), 1, atol=1e-6):
            raise DataError("Each group's 'utility_weight' must be shares that sum to one.")
        return values

    def _log_joint(self, params: Tensors) -> Tensor:
        return likelihood.log_joint(self._takers, params)

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        # How learning falls on each subject is not modelled, so of retakers only the total counts.
        takers, attempt = self._takers, table["attempt"].clip(upper=self.options.top_attempt)
        history = table[list(self.options.subjects)].where(attempt == 1, axis=0)
        history.columns = [f"first_{name}" for name in history]
        score = table[takers.names[takers.seen]] @ takers.weights[takers.seen]
        history = history.assign(attempt=attempt, placement_score=score)
        if takers.has_gpa:
            history["gpa"] = table["gpa"]
        for name in takers.schooling.columns if takers.schooling else []:
            history[free(name, history.columns)] = table[name]
        if not takers.panel:
            return history
        later = Panel.of(table, score.to_numpy(), self.options.horizon).score.T[1:]
        scores = {free(f"score_{t}", history.columns): x for t, x in enumerate(later, start=2)}
        return history[attempt == 1].assign(**scores)

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        economy, panel = status_quo(self._takers, params), self._takers.panel
        if panel:
            return followed(economy, panel, self.data, rng)
        return cross_section(economy, self.data, rng)

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        return checks.statistics(self._takers, table)

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        return outcomes.declare(self.options)

    def _support(self, policy: Any, outcome: str) -> support.Mark:
        reform, attempts = policy._reform(), (self._fitted or self).data["attempt"]
        if (reform.max_attempts or reform.penalty or reform.fee) and attempts.max() < 2:
            return support.never_seen("nobody retakes the exam")
        return support.DATA

    @property
    def _cautions(self) -> list[str]:
        caution = (
            "One score for each person says little of how much of it is noise, so the prior "
            "largely decides that. Give the exam's parts as `subjects`, or a panel."
        )
        single = len(self.options.subjects) == 1 and not self._takers.has_gpa
        return [caution] * (single and not self.options.panel)

    def _solve(self, params: Params, policy: Any, baseline: Any, seed: int) -> outcomes.Solution:
        if policy is None:
            return outcomes.solve_today(self._takers, params, seed)
        return outcomes.solve_policy(baseline, policy)

    def _groups(self, by: str | None) -> Groups:
        takers = self._takers
        chosen = takers.schooling.columns if takers.schooling else []
        explained = "attempt", *takers.names, *chosen
        if isinstance(by, str) and find_column(by, self.data.columns) in explained:
            raise DataError(f"Cannot group by {by!r}: it is an outcome, not a trait of entrants.")
        return super()._groups(by)

    def _measure(self, solution: Any, baseline: Any, groups: Groups) -> Mapping[str, Array]:
        return outcomes.measure(solution, baseline, groups)
