"""What a fit holds, and what can be read from it without solving the model."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pandas as pd
import xarray as xr

from bayesedu.analysis import (
    diagnosis,
    storage,
)
from bayesedu.analysis.comparison import Comparison, check_comparison
from bayesedu.analysis.diagnosis import Diagnosis
from bayesedu.analysis.draws import recorded, thin
from bayesedu.analysis.evidence import Evidence
from bayesedu.definition.model import Model
from bayesedu.errors import BayesEduError, DataError
from bayesedu.tools.arguments import checked, mapping
from bayesedu.tools.files import PathLike


class Record:
    """The part of a `Fit` that still works when it is shared without its students."""

    # Why a saved fit's model could not be rebuilt, if it could not.
    _unusable: str | None = None

    def __init__(
        self,
        model: Model | None,
        idata: xr.DataTree,
        comparisons: Mapping[str, Comparison] | None = None,
    ) -> None:
        self._model = model
        self.idata = idata
        self.comparisons = dict(comparisons or {})

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        if self._unusable is not None:
            raise DataError(self._unusable)
        if self._model is None:
            raise BayesEduError(
                "This fit was saved for sharing, without its students. Give it the data again: "
                "load(path, data=...)."
            )
        return self._model

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Each parameter's mean, sd and equal-tailed interval, in the user's units."""
        table = diagnosis.estimates(self.idata, self._about, checked("prob", prob))
        table.attrs = {"note": self._description["note"]}
        return table

    def diagnose(self) -> Diagnosis:
        """A verdict on R-hat, effective draws, divergences and what the data did not inform."""
        return diagnosis.diagnose(self.idata)

    @property
    def evidence(self) -> list[Evidence]:
        """The evidence that `update` has added. Each policy is in its JSON form."""
        keys = [field.name for field in fields(Evidence)]
        return [Evidence(**{key: record[key] for key in keys}) for record in self._evidence]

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
        return recorded(self.idata, "evidence")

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
        return recorded(self.idata, "description")

    @property
    def _sampler(self) -> dict[str, Any]:
        return recorded(self.idata, "sampler")

    def _saved_policies(self) -> dict[str, Any]:
        """The policies of the saved comparisons by label, in their JSON form."""
        tables = [json.loads(c.levels.attrs["policies"]) for c in self.comparisons.values()]
        return {label: form or None for table in tables for label, form in table.items()}

    def _seed(self, seed: int | None) -> int:
        return self._sampler["seed"] if seed is None else checked("seed", seed)

    def _draws(self, count: int) -> xr.Dataset:
        return thin(self.idata["posterior"].to_dataset(), count)
