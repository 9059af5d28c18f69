"""The choice of a major and of effort before a two-stage entry exam."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.entry_exam import checks, data, economy, equilibrium, likelihood, outcomes, published
from bayesedu.entry_exam.equilibrium import Equilibrium
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.policies import NAMED, Admission
from bayesedu.entry_exam.priors import POSITIVE, declare
from bayesedu.entry_exam.simulate import simulate
from bayesedu.errors import DataError, DataWarning
from bayesedu.ops.traced import traced

type Effort = Literal["optimal", "reduced"]


class EntryExam(StructuralModel):
    """Applicants pick one major and an effort, then sit two exams (Carvalho and Magnac 2010).

    Parameters
    ----------
    data
        A row for each applicant: `student`, `major`, the `national` exam grade if it is known, the
        raw grades `stage_1` and `stage_2` (empty for those who did not sit it), and any covariates.
    columns, priors
        As for every model.
    weights
        The column that says for how many applicants each row stands. They compete for the seats,
        so the weights must add up to the number who applied.
    missing_covariates
        As for every model. Applicants who are dropped no longer compete for the seats.
    effort
        "optimal": one effort explains both the major and the grades. "reduced": the paper's two
        blocks, in which the grades have a censored normal effort of their own.
    seats
        Maps each major to its number of seats.
    reference
        The major whose utility is standard normal; by default the one with most seats.
    thresholds
        Maps a major to the stage-1 and final thresholds that applicants expected, with None for one
        that does not bind. A major left out gets the lowest passing scores in the data.
    stage_1_multiple
        How many pass stage 1 for each seat, or None if all do. Where the data contradict it, the
        status quo follows the data, with a warning.
    national_weight, stage_1_weight
        The stage-1 score is `stage_1 + national_weight * national`. The final score puts
        `stage_1_weight` on that, and the rest on `stage_2`.
    national_bounds
        Talent is the standardised log odds of the national grade between these bounds. With None it
        is the standardised grade.
    grade_covariates, taste_covariates, effort_covariates
        Formulas; the last is for reduced effort only. Talent is in every equation already.
    effort_unit
        The stage-1 points that one unit of optimal effort adds. It only sets the unit.
    resolution
        Multiplies the grid of efforts and the draws behind the outcomes, and if above one the
        likelihood's quadrature nodes.
    stages
        1 for a single exam, whose table has no `stage_2`.
    unobserved_ability
        Ability that the national grade misses moves both grades. Applicants know part of it, which
        is the common factor; the rest correlates the two grades' noise.
    correlated_tastes
        The common factor moves the taste for each major.
    factor_nodes
        The number of values that the common factor takes. The more, the nearer it is to normal.
    """

    _options_class = Options
    _policy_kinds = (Admission,)
    options: Options
    _sample: data.Sample

    def __init__(
        self,
        data: Source,
        *,
        columns: Mapping[str, str] | None = None,
        priors: Mapping[str, object] | None = None,
        **options: Any,
    ) -> None:
        if options.get("effort") == "reduced":
            # The grades then say nothing of the cost of effort, and the paper fixes it.
            priors = {"effort_cost": 1.0, "effort_curvature": 0.0, **(priors or {})}
        super().__init__(data, columns=columns, priors=priors, **options)
        if len(self.left_out):
            message = (
                "Applicants who are dropped no longer compete for the seats, so thresholds come "
                "out too low. To keep them in the market, use missing_covariates='indicator'."
            )
            warnings.warn(message, DataWarning, stacklevel=2)

    @staticmethod
    def published(effort: Effort = "optimal") -> dict[str, Any]:
        """For "optimal", values tuned to the paper's data; for "reduced", its Tables 7a and 8."""
        reduced = Options(effort=effort).effort == "reduced"
        return published.tables_7a_and_8() if reduced else published.tuned()

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0, effort: Effort = "optimal") -> Self:
        """Synthetic applicants to the three medical schools, with seats in proportion to `n`.

        With optimal effort they face the thresholds that clear the seats; with reduced, Table 9's.
        """
        size = sum(published.APPLICANTS.values())
        n, rng = cls._example_size(n, size), np.random.default_rng(seed)
        seats = {major: max(round(k * n / size), 1) for major, k in Options().seats.items()}
        build = partial(cls, effort=effort, seats=seats)
        applicants, params = published.population(n, rng), cls.published(effort)
        thresholds: Mapping[str, Any] = published.THRESHOLDS
        if effort == "optimal":
            draft = build(applicants, thresholds=thresholds)
            cleared = draft._solve(draft._read_params(params), None, None, 0).thresholds
            pairs = np.where(np.isfinite(cleared), cleared.round(3), None)  # type: ignore[call-overload]
            thresholds = dict(zip(seats, pairs.tolist(), strict=True))
        table = build(applicants, thresholds=thresholds).simulate(params, int(rng.integers(2**62)))
        return build(table, thresholds=thresholds)

    @property
    def policies(self) -> Mapping[str, Admission]:
        """The paper's two reforms, and deferred acceptance."""
        return dict(NAMED)

    @property
    def thresholds(self) -> pd.DataFrame:
        """The thresholds in the likelihood and in `simulate`; NaN where one does not bind."""
        majors = pd.Index(self.options.majors, name="major")
        table = pd.DataFrame(self._sample.thresholds, majors, ["stage_1", "final"])
        return table.replace(-np.inf, np.nan)

    def _read(self, table: Table) -> None:
        fitted = self._fitted._sample if self._fitted else None
        self._sample = data.read(table, self.options, self._read_weights, fitted)

    def _declare_coords(self) -> Coords:
        sample, majors = self._sample, self.options.majors
        coords = {"stage": [1, 2][: self.options.stages], "major": majors, **sample.grade.coords}
        if others := [major for major in majors if major != self.options.reference_major]:
            coords |= {"other_major": others, **sample.taste.coords}
        return coords | dict(sample.effort.coords if self.options.effort == "reduced" else {})

    def _declare_parameters(self) -> list[Parameter]:
        return declare(self.data, self._sample, self.options)

    def _read_params(self, params: Mapping[str, Any]) -> Params:
        values = super()._read_params(params)
        for name in POSITIVE:
            if name in values and not (values[name] > 0).all():
                raise DataError(f"Parameter {name!r} must be above zero.")
        return values

    @cached_property
    def _economy(self) -> Callable[[Params], economy.Economy]:
        return traced(partial(economy.build, sample=self._sample, options=self.options))

    def _log_joint(self, params: Tensors) -> Tensor:
        return likelihood.log_likelihood(params, self.data, self._sample, self.options)[None]

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        history = table[["major", *self.options.grades]]
        return history.assign(major=data.major_index(table, self.options))

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        return simulate(self.data, self._sample, self.options, self._economy(params), rng)

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        return checks.statistics(table, self.options, self._students, self._weights_of(table))

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        return outcomes.declare(self.options.stages)

    def _solve(
        self, params: Params, policy: Admission | None, baseline: Equilibrium | None, seed: int
    ) -> Equilibrium:
        now = self._economy(params)
        policy = policy or Admission()
        if self._fitted is None:
            return equilibrium.solve(now, self._sample, self.options, policy, baseline, seed)
        market = self._fitted._solve(params, policy, baseline.market if baseline else None, seed)
        fitted = self._fitted._economy(params)
        return equilibrium.face(
            market, fitted, now, self._sample.simulated, self.options, policy, baseline, seed
        )

    def _measure(
        self, solution: Equilibrium, baseline: Equilibrium, groups: Groups
    ) -> Mapping[str, Array]:
        return outcomes.measure(solution, groups)
