"""What a model's own analyses of a fit share: its model, and a run over its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesedu._types import Array, Params
from bayesedu.analysis.draws import SAMPLE_DIMS, each_draw, interval_tails
from bayesedu.analysis.fit import Fit
from bayesedu.errors import DataError
from bayesedu.tools.arguments import checked, instance
from bayesedu.tools.progress import each

DRAWS = 100


def model_of[M](fit: Fit, kind: type[M]) -> M:
    """The model of a fit, which must be of this kind."""
    source = f"the result of `{kind.__name__}(...).fit()`"
    model = instance("fit", fit, Fit, source).model
    if not isinstance(model, kind):
        raise DataError(f"'fit' must be {source}, not a fit of {type(model).__name__}.")
    return model


def over_draws(
    fit: Fit, measure: Callable[[Params, int], Array], draws: int, seed: int | None, progress: bool
) -> tuple[Array, dict[str, Any]]:
    """The (chain, draw, ...) results of `measure(params, seed)`, and those two coordinates."""
    progress = checked("progress", progress, "flag")
    posterior, seed = fit._draws(checked("draws", draws) or DRAWS), checked("seed", seed)
    params = each_draw(fit.model, posterior)
    seeds = np.random.SeedSequence(fit._seed(seed)).generate_state(len(params)).tolist()
    tasks = zip(params, seeds, strict=True)
    results = np.array(each("Solving each draw", lambda t: measure(*t), tasks, show=progress))
    shape = *(posterior.sizes[dim] for dim in SAMPLE_DIMS), *results.shape[1:]
    return results.reshape(shape), {dim: posterior[dim].values for dim in SAMPLE_DIMS}


def to_plot(
    name: str, given: Any, source: str, dims: set[str], prob: float
) -> tuple[tuple[float, float], str]:
    """Check that a plot's argument is the result of `source`. Returns its tails, and its note."""
    if not isinstance(given, xr.Dataset | xr.DataArray) or not {*SAMPLE_DIMS, *dims} <= {
        *given.dims
    }:
        raise DataError(f"{name!r} must be the result of {source}, with all its dims.")
    tails = interval_tails(prob)
    return tails, f"Means and {100 * prob:g}% intervals. {given.attrs.get('note', '')}"
