"""Posterior predictive checks: a model's statistics, in the data and in simulated tables."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesedu._types import Params
from bayesedu.core.draws import SAMPLE_DIMS, each_draw
from bayesedu.progress import stage
from bayesedu.threads import thread_map

if TYPE_CHECKING:
    from bayesedu.core.model import StructuralModel


def predict(model: "StructuralModel", draws: xr.Dataset, seed: int, progress: bool) -> xr.DataTree:
    """The groups `observed_data` and `posterior_predictive`, from one table for each draw."""
    params = each_draw(model, draws)
    generators = np.random.default_rng(seed).spawn(len(params))

    def replicate(task: tuple[Params, np.random.Generator]) -> xr.Dataset:
        advance(1)
        return model._statistics(model._replicate(*task))

    with stage("Simulating replicates", len(params), show=progress) as advance:
        replicates = thread_map(replicate, zip(params, generators, strict=True))
    observed = model._statistics(model.data)
    shape = tuple(draws.sizes[dim] for dim in SAMPLE_DIMS)
    predicted = xr.Dataset(
        {
            name: (
                (*SAMPLE_DIMS, *array.dims),
                np.reshape([one[name].values for one in replicates], shape + array.shape),
                array.attrs,
            )
            for name, array in observed.items()
        },
        {**observed.coords, **{dim: draws[dim] for dim in SAMPLE_DIMS}},
    )
    result = xr.DataTree.from_dict({"observed_data": observed, "posterior_predictive": predicted})
    result.attrs = {"note": model._note}
    return result
