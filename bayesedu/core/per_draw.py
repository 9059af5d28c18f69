"""What a model's own analyses of a fit share: its model, and a run over its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesedu._types import Array, Params
from bayesedu.core.arguments import checked, instance
from bayesedu.core.draws import SAMPLE_DIMS, each_draw
from bayesedu.core.fit import Fit
from bayesedu.errors import DataError
from bayesedu.progress import stage
from bayesedu.threads import thread_map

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

    def run(task: tuple[Params, int]) -> Array:
        result = measure(*task)
        advance(1)
        return result

    with stage("Solving each draw", len(params), show=progress) as advance:
        results = np.array(thread_map(run, zip(params, seeds, strict=True)))
    shape = *(posterior.sizes[dim] for dim in SAMPLE_DIMS), *results.shape[1:]
    return results.reshape(shape), {dim: posterior[dim].values for dim in SAMPLE_DIMS}
