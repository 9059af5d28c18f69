"""What can be asked of a posterior, by solving or simulating the model at its draws."""

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesedu.analysis import (
    checks,
    counterfactuals,
    diagnosis,
    forecasts,
    marks,
    pointwise,
    reporting,
    storage,
)
from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.draws import each_draw, interval_tails
from bayesedu.analysis.evidence import Evidence, Trial
from bayesedu.analysis.forecasts import backtest
from bayesedu.analysis.loo import leave_one_out
from bayesedu.analysis.optimum import Optimum, optimise
from bayesedu.analysis.record import Record
from bayesedu.analysis.sensitivity import sensitivity
from bayesedu.analysis.update import update
from bayesedu.data.readers import Source
from bayesedu.definition.forecasting import Forecaster
from bayesedu.definition.policy import Policies, Policy, resolve, resolve_all
from bayesedu.errors import DataError, FitWarning
from bayesedu.report.plots import listed
from bayesedu.tools.arguments import checked, mapping
from bayesedu.tools.cluster import Client
from bayesedu.tools.files import PathLike, check_writable

_COMPARISON_DRAWS = 500
_CHECK_DRAWS = _FORECAST_DRAWS = 200
_OPTIMUM_DRAWS = 100
_LARGE_ROWS, _CHECK_DRAWS_OF_LARGE = 50_000, 100


class Fit(Record):
    """The result of `model.fit()` or of `load`.

    Attributes
    ----------
    idata
        The ArviZ DataTree: `posterior`, `prior`, `sample_stats`, `log_likelihood` and more.
    comparisons
        The comparisons that were saved with it, by name.
    """

    def check(
        self, *, draws: int | None = None, seed: int | None = None, progress: bool = True
    ) -> xr.DataTree:
        """Posterior predictive checks, as a DataTree that ArviZ's `plot_ppc_*` functions accept.

        The groups `observed_data` and `posterior_predictive` hold the model's statistics, for the
        data and for one simulated table from each of `draws` draws (200 by default).
        """
        chosen = self._draws(checked("draws", draws) or _CHECK_DRAWS)
        progress = checked("progress", progress, "flag")
        return checks.predict(self.model, chosen, self._seed(seed), progress)

    def loo(self) -> Any:
        """Leave-one-student-out cross-validation by PSIS, as ArviZ's `ELPDData`."""
        model = self.model
        return leave_one_out(pointwise.for_loo(self.idata, model), model._likelihood_weights)

    def type_probabilities(self) -> pd.DataFrame:
        """Each student's posterior probability of each type."""
        return pointwise.type_probabilities(self.idata, self.model)

    def update(
        self,
        evidence: Evidence | Iterable[Evidence],
        *,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> "Fit":
        """A new fit whose posterior also holds what trials have measured. Nothing is refitted.

        Evidence that contradicts the data, or other evidence, gives a `FitWarning` and a fit that
        fails its diagnostics. By default every draw is used.
        """
        trials = [Trial.of(self.model, one) for one in listed("evidence", evidence)]
        posterior = self._draws(checked("draws", draws) or sys.maxsize)
        seed, progress = self._seed(seed), checked("progress", progress, "flag")
        result = Fit(self.model, update(self.model, self.idata, posterior, trials, seed, progress))
        result.idata.attrs["sampler_verdict"] = json.dumps(
            diagnosis.of_sampler(self.idata, self._about)
        )
        if not (verdict := result.diagnose()).ok:
            warnings.warn(str(verdict), FitWarning, stacklevel=2)
        return result

    def compare(
        self,
        policies: Policies = None,
        by: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        *,
        data: Source | None = None,
        progress: bool = True,
        client: Client = None,
    ) -> Comparison:
        """Re-solve the model under each policy, draw by draw.

        Parameters
        ----------
        policies
            A list of names, or a mapping from label to policy. By default, `model.policies`.
        by
            A column that splits the students into groups.
        draws
            How many evenly spaced draws to use, over all chains; 500 by default.
        seed
            For outcomes that are simulated. By default the fit's, so a comparison is repeatable.
        data
            Other students to evaluate the policies for, as few as one. Nothing is refitted, and
            covariates keep the scaling and categories of the fitted data.
        progress
            Whether to show progress.
        client
            A Dask client whose workers solve blocks of draws, giving what a local run would.
        """
        chosen = resolve_all(policies, self.model.policies, self.model._policy_kinds)
        posterior = self._draws(checked("draws", draws) or _COMPARISON_DRAWS)
        seed, progress = self._seed(seed), checked("progress", progress, "flag")
        model = self.model
        if data is not None:
            model = model._for_students(data, self._description["columns"])
        result = counterfactuals.compare(model, posterior, chosen, by, seed, progress, client)
        if failed := result._unconverged_draws:
            message = f"An equilibrium did not converge in {failed} draws; `summary()` names them."
            warnings.warn(message, FitWarning, stacklevel=2)
        first = each_draw(model, posterior.isel(chain=[0], draw=[0]))[0]
        rests_on = marks.table(model, chosen, first, self._evidence, model._groups(by))
        return replace(result, support=rests_on)

    def forecast(
        self,
        data: Source | None = None,
        *,
        policy: Policy | str | None = None,
        degrees: Source | None = None,
        students: Source | None = None,
        columns: Mapping[str, str] | None = None,
        prob: float = 0.9,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Each student's chances, given their record so far. Nothing is refitted.

        Parameters
        ----------
        data, degrees, students, columns
            Other records, as the model takes them. Each of their students who has no degree is
            forecast as of their own last term. By default, the fitted students who were enrolled in
            the last complete term and have no degree.
        policy
            A policy, or its name, that holds from the next term on.
        prob
            The probability of the intervals, which are for the chances and not for the events.
        draws, seed, progress
            As in `compare`; 200 draws by default.

        Returns
        -------
        pandas.DataFrame
            By student: `leaves`, the chance of no later term and no degree; `graduates`, that of a
            degree ever; and `expected_gpa`, the next term's grade. Each has `_lower` and `_upper`.
        """
        model, tails = forecasts.forecaster(self.model), interval_tails(prob)
        chosen = resolve(policy, model.policies, model._policy_kinds)
        params = each_draw(model, self._draws(checked("draws", draws) or _FORECAST_DRAWS))
        seed, progress = self._seed(seed), checked("progress", progress, "flag")
        tables = {"degrees": degrees, "students": students}
        if data is not None:
            names = self._description["columns"] | mapping("columns", columns, "{'gpa': 'GPA'}")
            model = model._for_records(data, tables, names)
        elif any(given is not None for given in (degrees, students, columns)):
            raise DataError("`degrees`, `students` and `columns` need a term table as `data`.")
        places, values = forecasts.draw(model, params, chosen, seed, progress)
        table = forecasts.table(model, places, values, tails)
        if chosen:
            found = marks.table(self.model, {"": chosen}, params[0], self._evidence)["rests_on"]
            basis = f"The policy's effect rests on: {found[0, 0].item() or 'these data'}"
            table.attrs["note"] = f"{table.attrs['note']} {basis}".strip()
        return table

    def backtest(
        self,
        as_of: object = None,
        by: str | Sequence[str] | None = None,
        *,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Fit again to what was known in an earlier term, and score the forecasts made then.

        Parameters
        ----------
        as_of
            The term. By default, about eight years before the records end.
        by
            Columns that group the students. By default year of study, GPA and the covariates.

        Returns
        -------
        pandas.DataFrame
            A row for everyone, each band of the forecast and each group of 20 or more: the share
            `forecast` to graduate, the 90% range from `lower` to `upper`, the share `observed`, and
            the `log_loss` beside that of the best constant.
        """
        model, progress = forecasts.forecaster(self.model), checked("progress", progress, "flag")
        columns = None if by is None else listed("by", by)
        return backtest(model, as_of, columns, self._seed(seed), progress)

    def sensitivity(
        self, comparison: Comparison | None = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """How far each policy effect depends on the prior, by ArviZ's power-scaling.

        It reweights the draws of `comparison`, and fits nothing. By default that is the first one
        saved with the fit, or else a new one of the model's own policies.

        Returns
        -------
        pandas.DataFrame
            A row for each effect. `shift` is how far its mean would move, to first order, if the
            prior counted twice. `prior` and `likelihood` are ArviZ's distances, and `noise` is the
            95th percentile of the former for quantities unrelated to the prior. `leans_on_prior`
            is true where `prior` exceeds both that and 0.05.
        """
        progress = checked("progress", progress, "flag")
        return sensitivity(self.idata, self._given(comparison) or self.compare(progress=progress))

    def optimise(
        self,
        family: Callable[[float], Policy],
        values: ArrayLike,
        outcome: str | Callable[[xr.Dataset], xr.DataArray],
        *,
        best: Literal["higher", "lower"] | None = None,
        by: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Optimum:
        """Search a one-parameter family of policies for the best, in each draw and on average.

        Parameters
        ----------
        family
            From a number to a policy, such as `be.dropout.Stipend`.
        values
            At least three rising numbers at which to solve. The best may lie between them.
        outcome
            An outcome's name; or a function of all outcomes, whose coordinate `value` can price the
            policy, as in `lambda x: x["completion"] - 0.01 * x["value"]`.
        best
            The preferred direction. By default the outcome's own, and "higher" for a function.
        by, draws, seed, progress
            As in `compare`; 100 draws by default. In a draw all values meet the same luck.
        """
        count = _OPTIMUM_DRAWS if draws is None else draws
        compare = partial(self.compare, by=by, draws=count, seed=seed, progress=progress)
        return optimise(compare, self.model._declare_outcomes(), family, values, outcome, best)

    def report(
        self, path: PathLike, comparison: Comparison | None = None, *, progress: bool = True
    ) -> None:
        """Write one self-contained HTML page, which holds no value of any one student.

        It answers with `comparison`; by default the first one saved with the fit, or else a new
        one of the model's own policies.
        """
        check_writable(path)
        comparison, progress = self._given(comparison), checked("progress", progress, "flag")
        if comparison is None and self._model and self.model.policies:
            comparison = self.compare(progress=progress)
        self._report(path, comparison, progress)

    def _report(
        self,
        path: PathLike,
        comparison: Comparison | None,
        progress: bool,
        others: reporting.Alternatives = reporting.ALONE,
    ) -> list[str]:
        """A shared fit lacks the table and the model, and its page then has no checks."""
        if comparison:
            storage.check_shareable(comparison)
        draws = _CHECK_DRAWS_OF_LARGE if self._description["rows"] > _LARGE_ROWS else None
        check = self.check(draws=draws, progress=progress) if self._model else None
        can = isinstance(self._model, Forecaster)
        run = partial(self.backtest, progress=progress) if can else None
        past = reporting.kept_backtest(self.idata, run)
        return reporting.write_page(self.idata, path, comparison, check, past, others)

    @property
    def _best(self) -> "Fit":
        """As a stack's: the fit that leads."""
        return self
