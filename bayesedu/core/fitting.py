"""Runs a fit: samples the posterior, then adds what ArviZ and the diagnostics need."""

import hashlib
import json
import secrets
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bayesedu._version import __version__
from bayesedu.cluster import Client, check_client
from bayesedu.core import graph
from bayesedu.core.draws import each_draw, mean_draw
from bayesedu.core.fit import Fit
from bayesedu.core.pointwise import add_students, types_are_separated
from bayesedu.core.priors import FIXED
from bayesedu.errors import DataError, FitWarning
from bayesedu.files import PathLike
from bayesedu.inference import posterior
from bayesedu.inference.checkpoint import Checkpoint
from bayesedu.inference.posterior import Sampler

if TYPE_CHECKING:
    from bayesedu.core.model import StructuralModel

_PRIOR_DRAWS = 1000
_LIBRARIES = ("pymc", "pytensor", "numba", "arviz", "numpy", "scipy")


def estimate(
    model: "StructuralModel",
    sampler: Sampler,
    progress: bool,
    path: PathLike | None,
    client: Client,
) -> Fit:
    """Fit `model`, with a checkpoint at `path`, and warn if the result fails its diagnostics."""
    check_client(client)
    check_free(model)
    checkpoint = None if path is None else Checkpoint(path, identity(model, sampler), sampler.seed)
    seed = checkpoint.seed if checkpoint else sampler.seed
    sampler = replace(sampler, seed=secrets.randbits(32) if seed is None else seed)
    if checkpoint:
        checkpoint.seed = sampler.seed
    idata = sample(model, sampler, posterior.Run(progress, checkpoint, client))
    prior = graph.draw_prior(model.pymc_model, _PRIOR_DRAWS, sampler.seed)
    idata["prior"] = posterior.labelled(model.pymc_model, {k: v[None] for k, v in prior.items()})
    add_students(idata, model, progress)
    idata.attrs = attributes(model, sampler)
    if doubts := model._doubts(mean_draw(each_draw(model, idata["posterior"].to_dataset()))):
        idata.attrs["doubts"] = json.dumps(doubts)
    fit = Fit(model, idata)
    diagnosis = fit.diagnose()
    if not diagnosis.ok:
        warnings.warn(str(diagnosis), FitWarning, stacklevel=3)
    return fit


def sample(model: "StructuralModel", sampler: Sampler, run: posterior.Run) -> xr.DataTree:
    """The draws alone, with chains judged as the diagnosis will judge them."""
    names = [parameter.name for parameter in model._parameters]
    separated = partial(types_are_separated, model) if model._n_types > 1 else None
    return posterior.sample(model.pymc_model, sampler, run, posterior.Criteria(names, separated))


def check_free(model: "StructuralModel") -> None:
    """Refuse a model that has nothing to estimate."""
    if all(parameter.prior.family == FIXED for parameter in model._parameters):
        raise DataError("Every parameter is fixed, so there is nothing to fit.")


def attributes(model: "StructuralModel", sampler: Sampler) -> dict[Any, str]:
    """What a fit records, as JSON, of how it was made."""
    versions = {"bayesedu": __version__} | {name: version(name) for name in _LIBRARIES}
    return {
        "sampler": json.dumps(sampler.to_dict()),
        "versions": json.dumps(versions),
        "description": json.dumps(model._describe()),
        "settings": json.dumps(model._settings()),
    }


def identity(model: "StructuralModel", sampler: Sampler) -> dict[str, Any]:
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
