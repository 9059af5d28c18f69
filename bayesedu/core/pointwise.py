"""The parts of a fit that speak of single students."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesedu._types import Array, Params
from bayesedu.core import graph
from bayesedu.core.diagnosis import SEPARATED_TYPES, type_separation
from bayesedu.core.draws import each_draw, thin
from bayesedu.progress import Advance, ignore, stage
from bayesedu.threads import thread_map

if TYPE_CHECKING:
    from bayesedu.core.model import StructuralModel

GROUPS = ("log_likelihood", "observed_data", "types")
"""The groups that `add_students` adds, and that a shareable fit leaves out."""

# 400 MB. Past this the pointwise log-likelihood is kept for evenly spaced draws only.
_MOST_POINTWISE_VALUES = 50_000_000


def add_students(idata: xr.DataTree, model: "StructuralModel", progress: bool) -> None:
    """Add each student's history, log-likelihood and posterior type probabilities."""
    draws = idata["posterior"].to_dataset()
    students, chains = model._students, draws.sizes["chain"]
    step = -(-chains * draws.sizes["draw"] * len(students) // _MOST_POINTWISE_VALUES)
    draws = draws.isel(draw=slice(None, None, step))
    params = each_draw(model, draws)
    with stage("Pointwise likelihood", len(params), show=progress) as advance:
        pointwise, probabilities = _by_student(model, params, advance)

    coords = {"chain": draws["chain"], "draw": draws["draw"], "student": students}
    by_chain = pointwise.reshape(chains, -1, len(students))
    idata["log_likelihood"] = xr.Dataset({graph.HISTORY: (list(coords), by_chain)}, coords)
    history = model._history(model.data)
    idata["observed_data"] = xr.Dataset(
        {graph.HISTORY: (["student", "history_field"], history.to_numpy(dtype=np.float64))},
        {"student": students, "history_field": list(history.columns)},
    )
    idata["types"] = xr.Dataset(
        {"probability": (["student", "type"], probabilities)},
        {"student": students, "type": 1 + np.arange(model._n_types)},
    )
    # The diagnostics read only this, which says nothing of any one student.
    if model._n_types > 1:
        idata["sample_stats"].attrs["type_separation"] = type_separation(probabilities)


def types_are_separated(model: "StructuralModel", draws: xr.Dataset) -> bool:
    """The diagnosis's verdict on the types, from a few of the draws."""
    probabilities = _by_student(model, each_draw(model, thin(draws, 100)), ignore)[1]
    return type_separation(probabilities) >= SEPARATED_TYPES


def _by_student(
    model: "StructuralModel", params: list[Params], advance: Advance
) -> tuple[Array, Array]:
    """The (draws, students) log-likelihood, and the mean (students, types) probabilities."""
    pointwise = np.empty((len(params), len(model._students)))
    log_joint = model._log_joint_values

    def run_block(block: range) -> Array:
        total = np.zeros((model._n_types, len(model._students)))
        for k in block:
            joint = log_joint(params[k])
            largest = joint.max(axis=0)
            odds = np.exp(joint - largest)
            pointwise[k] = largest + np.log(odds.sum(axis=0))
            total += odds / odds.sum(axis=0)
            advance(1)
        return total

    blocks = [range(k, min(k + 50, len(params))) for k in range(0, len(params), 50)]
    return pointwise, np.sum(thread_map(run_block, blocks), axis=0).T / len(params)
