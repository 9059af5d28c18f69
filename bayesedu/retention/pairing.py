"""What the analyses of paired lives share: a run over posterior draws, and a life's results."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from bayesedu._types import Array, Params
from bayesedu.core.arguments import checked, instance
from bayesedu.core.draws import SAMPLE_DIMS, each_draw
from bayesedu.core.fit import Fit
from bayesedu.errors import DataError, unknown
from bayesedu.progress import stage
from bayesedu.retention.lives import Lives
from bayesedu.retention.model import Retention
from bayesedu.threads import thread_map

DRAWS = 100


def retention_model(fit: Fit) -> Retention:
    """The model of a fit, which must be a `Retention`."""
    source = "the result of `Retention(...).fit()`"
    model = instance("fit", fit, Fit, source).model
    if not isinstance(model, Retention):
        raise DataError(f"'fit' must be {source}, not a fit of {type(model).__name__}.")
    return model


def compared_grade(model: Retention, given: int | None) -> int:
    """The grade whose scores are compared: by default, the last that is tested."""
    tested = model._coords["tested_grade"]
    grade = tested[-1] if given is None else given
    if not isinstance(grade, Real) or grade not in tested:
        raise unknown("tested grade", grade, tested)
    return int(tested[tested.index(grade)])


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

    with stage("Pairing lives", len(params), show=progress) as advance:
        results = np.array(thread_map(run, zip(params, seeds, strict=True)))
    shape = *(posterior.sizes[dim] for dim in SAMPLE_DIMS), *results.shape[1:]
    return results.reshape(shape), {dim: posterior[dim] for dim in SAMPLE_DIMS}


def scores_in(lives: Lives, life: Array, grade: int, year: Array) -> Array:
    """The (lives, subjects) knowledge of whoever sits this grade in this year; else NaN."""
    year = np.maximum(year, 0)
    sat = lives.sat[life, year][:, None] >> np.arange(lives.knowledge.shape[2]) & 1 == 1
    sat &= (lives.grade[life, year] == grade)[:, None]
    return np.where(sat, lives.knowledge[life, year], np.nan)
