"""A posterior, and what can be asked of it."""

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesedu.cluster import Client
from bayesedu.core import (
    checks,
    counterfactuals,
    diagnosis,
    forecasting,
    pointwise,
    reporting,
    storage,
    support,
)
from bayesedu.core.arguments import checked, mapping
from bayesedu.core.backtest import backtest
from bayesedu.core.comparison import Comparison, check_comparison
from bayesedu.core.diagnosis import Diagnosis
from bayesedu.core.draws import each_draw, interval_tails, thin
from bayesedu.core.evidence import Evidence, Trial
from bayesedu.core.loo import leave_one_out
from bayesedu.core.policy import Policies, Policy, resolve, resolve_all
from bayesedu.core.sensitivity import sensitivity
from bayesedu.core.update import update
from bayesedu.data.readers import Source
from bayesedu.errors import BayesEduError, DataError, FitWarning
from bayesedu.files import PathLike, check_writable
from bayesedu.report.plots import listed

if TYPE_CHECKING:
    from bayesedu.core.model import StructuralModel
    from bayesedu.core.optimum import Optimum

_COMPARISON_DRAWS = 500
_CHECK_DRAWS = _FORECAST_DRAWS = 200


class Fit:
    """The result of `model.fit()` or of `load`.

    Attributes
    ----------
    idata
        The ArviZ DataTree: `posterior`, `prior`, `sample_stats`, `log_likelihood` and more.
    comparisons
        The comparisons that were saved with it, by name.
    """

    # Why a saved fit's model could not be rebuilt, if it could not.
    _unusable: str | None = None

    def __init__(
        self,
        model: "StructuralModel | None",
        idata: xr.DataTree,
        comparisons: Mapping[str, Comparison] | None = None,
    ) -> None:
        self._model = model
        self.idata = idata
        self.comparisons = dict(comparisons or {})

    @property
    def model(self) -> "StructuralModel":
        """The model that was fitted."""
        return self._need_students()

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Each parameter's mean, sd and equal-tailed interval, in the user's units."""
        table = diagnosis.estimates(self.idata, self._about, checked("prob", prob))
        table.attrs = {"note": self._description["note"]}
        return table

    def diagnose(self) -> Diagnosis:
        """A verdict on R-hat, effective draws, divergences and what the data did not inform."""
        verdict = diagnosis.diagnose(self.idata, self._about)
        return replace(verdict, notes=(*verdict.notes, *self._description.get("cautions", ())))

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

    @property
    def evidence(self) -> list[Evidence]:
        """The evidence that `update` has added. Each policy is in its JSON form."""
        keys = [field.name for field in fields(Evidence)]
        return [Evidence(**{key: record[key] for key in keys}) for record in self._evidence]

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
        marks = support.table(model, chosen, first, self._evidence, model._groups(by))
        return replace(result, support=marks)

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
        model, tails = forecasting.forecaster(self.model), interval_tails(prob)
        chosen = resolve(policy, model.policies, model._policy_kinds)
        params = each_draw(model, self._draws(checked("draws", draws) or _FORECAST_DRAWS))
        seed, progress = self._seed(seed), checked("progress", progress, "flag")
        tables = {"degrees": degrees, "students": students}
        if data is not None:
            names = self._description["columns"] | mapping("columns", columns, "{'gpa': 'GPA'}")
            model = model._for_records(data, tables, names)
        elif any(given is not None for given in (degrees, students, columns)):
            raise DataError("`degrees`, `students` and `columns` need a term table as `data`.")
        places, values = forecasting.draw(model, params, chosen, seed, progress)
        table = forecasting.table(model, places, values, tails)
        if chosen:
            marks = support.table(self.model, {"": chosen}, params[0], self._evidence)["rests_on"]
            basis = f"The policy's effect rests on: {marks[0, 0].item() or 'these data'}"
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
        model, progress = forecasting.forecaster(self.model), checked("progress", progress, "flag")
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
    ) -> "Optimum":
        """Search a one-parameter family of policies for the best, in each draw and on average.

        Parameters
        ----------
        family
            From a number to a policy, such as `be.dropout.Stipend`.
        values
            The rising grid at which the model is solved. The best value may lie between points.
        outcome
            An outcome's name; or a function of the outcomes, which have the dim `value`.
        best
            The preferred direction, where the outcome has none of its own.
        by, draws, seed, progress
            As in `compare`.
        """
        from bayesedu.core.optimum import optimise

        return optimise(
            self,
            family,
            values,
            outcome,
            best=best,
            by=by,
            draws=draws,
            seed=seed,
            progress=progress,
        )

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
        reporting.write_report(self, path, comparison, progress)

    def save(
        self,
        path: PathLike,
        *,
        comparisons: Mapping[str, Comparison] | None = None,
        shareable: bool = False,
    ) -> None:
        """Write the draws, data and settings to one netCDF file, which `load` reads.

        Parameters
        ----------
        comparisons
            Comparisons to keep with it, by name, besides those that it was loaded with.
        shareable
            Leave out everything about single students: the table, the pointwise likelihood and
            the type probabilities. Summaries, diagnostics and saved comparisons still open.
        """
        comparisons = mapping("comparisons", comparisons, "{'main': result}")
        for comparison in comparisons.values():
            check_comparison(comparison)
        storage.write(path, self._stored(comparisons, shareable))

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        method = self.idata["sample_stats"].attrs.get("method", self._sampler["method"])
        return (
            f"Fit of {self._description['model']}: {sizes['chain']} x {sizes['draw']} draws by "
            f"{method}\n{self.diagnose()}"
        )

    def _stored(self, comparisons: Mapping[str, Comparison], shareable: bool) -> storage.Stored:
        model = None if checked("shareable", shareable, "flag") else self._model
        data, left_out = (model.data, model.left_out) if model else (None, None)
        return storage.Stored(self.idata, data, {**self.comparisons, **comparisons}, left_out)

    @property
    def _evidence(self) -> list[dict[str, Any]]:
        return json.loads(self.idata.attrs.get("evidence", "[]"))

    @property
    def _best(self) -> "Fit":
        """As a stack's: the fit that leads."""
        return self

    @property
    def _saved(self) -> Comparison | None:
        return next(iter(self.comparisons.values()), None)

    def _given(self, comparison: Comparison | None) -> Comparison | None:
        return self._saved if comparison is None else check_comparison(comparison)

    @property
    def _about(self) -> dict[str, str]:
        return self._description["about"]

    @property
    def _description(self) -> dict[str, Any]:
        return json.loads(self.idata.attrs["description"])

    @property
    def _sampler(self) -> dict[str, Any]:
        return json.loads(self.idata.attrs["sampler"])

    def _saved_policies(self) -> dict[str, Any]:
        """The policies of the saved comparisons by label, in their JSON form."""
        tables = [json.loads(c.levels.attrs["policies"]) for c in self.comparisons.values()]
        return {label: form or None for table in tables for label, form in table.items()}

    def _need_students(self) -> "StructuralModel":
        if self._unusable is not None:
            raise DataError(self._unusable)
        if self._model is None:
            raise BayesEduError(
                "This fit was saved for sharing, without its students. Give it the data again: "
                "load(path, data=...)."
            )
        return self._model

    def _seed(self, seed: int | None) -> int:
        return self._sampler["seed"] if seed is None else checked("seed", seed)

    def _draws(self, count: int) -> xr.Dataset:
        return thin(self.idata["posterior"].to_dataset(), count)
