"""Posterior predictive checks: a model's statistics, in the data and in simulated tables."""

import numpy as np
import xarray as xr

from bayesedu._types import Params
from bayesedu.analysis.draws import SAMPLE_DIMS, each_draw
from bayesedu.definition.model import Model
from bayesedu.tools.progress import each


def predict(model: Model, draws: xr.Dataset, seed: int, progress: bool) -> xr.DataTree:
    """The groups `observed_data` and `posterior_predictive`, from one table for each draw."""
    params = each_draw(model, draws)
    tasks = zip(params, np.random.default_rng(seed).spawn(len(params)), strict=True)

    def replicate(task: tuple[Params, np.random.Generator]) -> xr.Dataset:
        return model._statistics(model._replicate(*task))

    replicates = each("Simulating replicates", replicate, tasks, show=progress)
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
