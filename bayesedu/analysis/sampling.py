"""Samples a model's posterior, and says what the run was made from."""

import hashlib
import json
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import pandas as pd
import xarray as xr

from bayesedu._version import __version__
from bayesedu.analysis.pointwise import types_are_separated
from bayesedu.definition.model import Model
from bayesedu.definition.priors import FIXED
from bayesedu.errors import DataError
from bayesedu.inference import posterior
from bayesedu.inference.posterior import Sampler

_LIBRARIES = ("pymc", "pytensor", "numba", "arviz", "numpy", "scipy")


def sample(model: Model, sampler: Sampler, run: posterior.Run) -> xr.DataTree:
    """The draws alone, with chains judged as the diagnosis will judge them."""
    names = [parameter.name for parameter in model._parameters]
    separated = partial(types_are_separated, model) if model._n_types > 1 else None
    return posterior.sample(model.pymc_model, sampler, run, posterior.Criteria(names, separated))


def check_free(model: Model) -> None:
    """Refuse a model that has nothing to estimate."""
    if all(parameter.prior.family == FIXED for parameter in model._parameters):
        raise DataError("Every parameter is fixed, so there is nothing to fit.")


def attributes(model: Model, sampler: Sampler) -> dict[Any, str]:
    """What a fit records, as JSON, of how it was made."""
    versions = {"bayesedu": __version__} | {name: version(name) for name in _LIBRARIES}
    return {
        "sampler": json.dumps(sampler.to_dict()),
        "versions": json.dumps(versions),
        "description": json.dumps(model._describe()),
        "settings": json.dumps(model._settings()),
    }


def identity(model: Model, sampler: Sampler) -> dict[str, Any]:
    """What a checkpoint must share with the fit that continues it, the seed aside."""
    rows = pd.util.hash_pandas_object(model.data, index=False).to_numpy()
    return {
        "model": type(model).__name__,
        "version of bayesedu": __version__,
        "data": [list(model.data.columns), hashlib.sha256(rows.tobytes()).hexdigest()],
        **model._settings(),
        **model._fingerprint(),
        "sampler settings": replace(sampler, seed=None).to_dict(),
    }
