"""Opens saved fits."""

import json
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesedu import catalog
from bayesedu.analysis import marks, pointwise, storage, version_1
from bayesedu.analysis.draws import each_draw
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.stacking import Stack, mix
from bayesedu.analysis.storage import Stored
from bayesedu.data.names import name_key
from bayesedu.data.readers import Source
from bayesedu.definition.policy import resolve_all
from bayesedu.errors import DataError, DataWarning
from bayesedu.tools.files import PathLike

# Relative, and wide enough for another machine's rounding in the quadrature.
_ACROSS_RELEASES = 1e-7


def load(path: PathLike, model: type | None = None, *, data: Source | None = None) -> Any:
    """Open the `Fit` or the `Stack` that `save` wrote. No code in the file is run.

    Parameters
    ----------
    model
        The class of a model of your own, which a file cannot bring with it. If it now gives another
        likelihood, there is a warning, and the fit shows only what was saved.
    data
        For a shareable fit, the table that it was fitted to, as it was given then.
    """
    stored = storage.read(path)
    if isinstance(stored, Stored):
        return _marked(_fit(path, stored, model, data))
    fits = {name: _fit(path, member, model, data) for name, member in stored.fits.items()}
    comparisons = {
        name: mix({k: fit.comparisons[name] for k, fit in fits.items()}, stored.scores["weight"])
        for name in stored.comparisons
    }
    return Stack(fits, stored.scores, comparisons)


def _marked(fit: Fit) -> Fit:
    """Release 0.1.0 did not save what effects rest on, but its model can still say."""
    model: Any = fit._model
    for name, comparison in fit.comparisons.items():
        if model and comparison.support is None:
            saved = json.loads(comparison.levels.attrs["policies"])
            given = {label: fields or None for label, fields in saved.items()}
            with suppress(DataError):  # An own model's kind of policy cannot be rebuilt by name.
                policies = resolve_all(given, model.policies, model._policy_kinds)
                found = marks.table(model, policies, None, [])
                fit.comparisons[name] = replace(comparison, support=found)
    return fit


def _fit(path: PathLike, stored: Stored, model: type | None, data: Source | None) -> Fit:
    fit = Fit(None, stored.idata, stored.comparisons)
    if stored.data is None and data is None:
        return fit
    if stored.data is not None and data is not None:
        raise DataError(f"{path} holds its own data; `data` is for a shareable fit.")
    cls = catalog.class_called(fit._description["model"], model, f"{path} is a fit")
    settings = json.loads(stored.idata.attrs["settings"])
    if data is not None:
        return _with_data_again(path, cls, settings, stored, data)
    assert stored.data is not None
    table = stored.data
    if stored.version == 1:
        table = version_1.restore(table, _covariates(stored).values())
    try:
        rebuilt = cls._rebuild(table, settings)
        _check_covariates(rebuilt, stored)
        used = name_key(json.dumps([settings["options"], _covariates(stored)], ensure_ascii=False))
        doubtful = [name for name in stored.doubtful if name_key(name) in used]
        if doubtful and not _has_the_likelihood(rebuilt, stored, _ACROSS_RELEASES):
            raise DataError(
                f"Column {doubtful[0]!r} does not give the likelihood that it gave in the fit, and "
                "the file does not tell how it was read then."
            )
    except DataError as error:
        if stored.version > 1 or (model is not None and not stored.doubtful):
            raise
        fit._unusable = (
            f"The model of {path} cannot be rebuilt as it was fitted, so it can show its estimates "
            f"and saved comparisons but make no new ones. Fit it again. {error}"
        )
        warnings.warn(fit._unusable, DataWarning, stacklevel=2)
        return fit
    if rebuilt._is_editable and not _still_has_the_likelihood(rebuilt, stored):
        fit._unusable = (
            f"{cls.__name__} no longer gives the likelihood that it gave in {path}, so the fit can "
            "show its estimates and saved comparisons but make no new ones. Fit it again, or "
            "restore the class."
        )
        warnings.warn(fit._unusable, DataWarning, stacklevel=2)
        return fit
    if stored.version == 1:
        version_1.relabel_students(stored.idata, rebuilt._students)
    if stored.left_out is not None:
        rebuilt.left_out = stored.left_out
    return Fit(rebuilt, stored.idata, stored.comparisons)


def _with_data_again(
    path: PathLike, cls: Any, settings: dict[str, Any], stored: Stored, data: Source
) -> Fit:
    description = json.loads(stored.idata.attrs["description"])
    if stored.version == 1 and isinstance(data, pd.DataFrame):
        data = version_1.restore(data, _covariates(stored).values())
    rebuilt = cls._rebuild(data, settings, description["columns"])
    # The likelihood at one draw stands in for the table, of which the file may keep no trace.
    if len(rebuilt.data) != description["rows"] or not _has_the_likelihood(rebuilt, stored, 1e-10):
        changed = f", or {cls.__name__} has changed since" * rebuilt._is_editable
        raise DataError(f"These are not the data that {path} was fitted to{changed}.")
    _check_covariates(rebuilt, stored)
    rebuilt.data.attrs["note"] = description["note"]
    pointwise.add_students(stored.idata, rebuilt, progress=False)
    return Fit(rebuilt, stored.idata, stored.comparisons)


def _covariates(stored: Stored) -> dict[str, list[str]]:
    """The labels of the fitted coefficients, by their dim."""
    indexes = stored.idata["posterior"].indexes.items()
    return {str(dim): list(map(str, at)) for dim, at in indexes if str(dim).endswith("covariate")}


def _check_covariates(model: Any, stored: Stored) -> None:
    for dim, fitted in _covariates(stored).items():
        if (made := list(map(str, model._coords.get(dim, ())))) != fitted:
            raise DataError(f"The fit has the covariates {fitted}, but its table makes {made}.")


def _still_has_the_likelihood(model: Any, stored: Stored) -> bool:
    """An edited class may also have other parameters than the fit, or refuse their values."""
    try:
        return _has_the_likelihood(model, stored, _ACROSS_RELEASES)
    except (DataError, KeyError, ValueError):
        return False


def _has_the_likelihood(model: Any, stored: Stored, tolerance: float) -> bool:
    first = stored.idata["posterior"].to_dataset().isel(chain=[0], draw=[0])
    terms = model.log_likelihood(each_draw(model, first)[0]).values
    if (weights := model._likelihood_weights) is not None:
        terms = terms[weights > 0] * weights[weights > 0]
    then = stored.idata["likelihood"].dataset["total"].values.flat[0]
    return bool(np.isclose(terms.sum(), then, tolerance))
