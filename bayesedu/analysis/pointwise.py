"""The parts of a fit that speak of single students."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.analysis.diagnosis import SEPARATED_TYPES, type_separation
from bayesedu.analysis.draws import each_draw, thin
from bayesedu.definition import graph
from bayesedu.definition.model import Model
from bayesedu.tools.progress import stage
from bayesedu.tools.threads import thread_map

GROUPS = ("log_likelihood", "observed_data", "types")
"""The groups that `add_students` adds, and that a shareable fit leaves out."""

# ArviZ pairs the likelihood with the posterior draw by draw, so it is never kept for only some.
# Past 400 MB it is kept in single precision, and past 1 GB of that only as a total.
_MOST_POINTWISE_VALUES = 50_000_000
_MOST_SINGLE_VALUES = 250_000_000


def add_students(idata: xr.DataTree, model: Model, progress: bool) -> None:
    """Add each student's history, weighted log-likelihood and posterior type probabilities."""
    draws = idata["posterior"].to_dataset()
    students, size = model._students, _size(draws, model)
    if size > _MOST_SINGLE_VALUES:
        probabilities = _by_student(model, _spaced(draws, model), progress)[1]
        idata["log_likelihood"] = idata["likelihood"].to_dataset()
    else:
        dtype = np.float64 if size <= _MOST_POINTWISE_VALUES else np.float32
        idata["log_likelihood"], probabilities = _by_student(model, draws, progress, dtype)
    history = model._history(model.data)
    idata["observed_data"] = xr.Dataset(
        {graph.HISTORY: (["student", "history_field"], history.to_numpy(dtype=np.float64))},
        {"student": students, "history_field": list(history.columns)},
    )
    idata["types"] = _types(model, probabilities)
    # The diagnostics read only this, which says nothing of any one student.
    if model._n_types > 1:
        separation = type_separation(probabilities, model._likelihood_weights)
        idata["sample_stats"].attrs["type_separation"] = separation


def for_loo(idata: xr.DataTree, model: Model) -> xr.DataTree:
    """The posterior and the pointwise likelihood, at as many evenly spaced draws as memory allows.

    Both hold the same draws, since LOO takes their efficiency from the one and their number from
    the other.
    """
    terms, posterior = (idata[group].to_dataset() for group in ("log_likelihood", "posterior"))
    posterior = _spaced(posterior.sel(draw=terms["draw"]), model)
    if graph.HISTORY not in terms:
        terms = _by_student(model, posterior, progress=False)[0]
    elif posterior.sizes["draw"] < terms.sizes["draw"]:
        terms = terms.sel(draw=posterior["draw"]).astype(np.float64)
    return xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": terms})


def type_probabilities(idata: xr.DataTree, model: Model) -> pd.DataFrame:
    """As stored, or found again for a fit whose draws `update` has reweighted."""
    if "types" not in idata.children:
        draws = thin(idata["posterior"].to_dataset(), 500)
        idata["types"] = _types(model, _by_student(model, draws, progress=False)[1])
    return idata["types"]["probability"].to_pandas()


def _types(model: Model, probabilities: Array) -> xr.Dataset:
    return xr.Dataset(
        {"probability": (["student", "type"], probabilities)},
        {"student": model._students, "type": 1 + np.arange(model._n_types)},
    )


def types_are_separated(model: Model, draws: xr.Dataset) -> bool:
    """The diagnosis's verdict on the types, from a few of the draws."""
    probabilities = _by_student(model, thin(draws, 100), progress=False)[1]
    return type_separation(probabilities, model._likelihood_weights) >= SEPARATED_TYPES


def _size(draws: xr.Dataset, model: Model) -> int:
    return draws.sizes["chain"] * draws.sizes["draw"] * len(model._students)


def _spaced(draws: xr.Dataset, model: Model) -> xr.Dataset:
    return draws.isel(draw=slice(None, None, -(-_size(draws, model) // _MOST_POINTWISE_VALUES)))


def _by_student(
    model: Model, draws: xr.Dataset, progress: bool, dtype: type = np.float64
) -> tuple[xr.Dataset, Array]:
    """The weighted log-likelihood at each draw, and the mean (students, types) probabilities."""
    params, students = each_draw(model, draws), model._students
    pointwise: Array = np.zeros((len(params), len(students)), dtype)
    log_joint, given = model._log_joint_values, model._likelihood_weights
    weights = np.ones(len(students)) if given is None else given

    def run_block(block: range) -> Array:
        total = np.zeros((model._n_types, len(students)))
        for k in block:
            joint = log_joint(params[k])
            largest = joint.max(axis=0)
            with np.errstate(invalid="ignore"):  # A student of no weight may be impossible.
                odds = np.exp(joint - largest)
                terms = weights * (largest + np.log(odds.sum(axis=0)))
            pointwise[k] = np.where(weights > 0, terms, 0.0)
            total += odds / odds.sum(axis=0)
            advance(1)
        return total

    blocks = [range(k, min(k + 50, len(params))) for k in range(0, len(params), 50)]
    with stage("Pointwise likelihood", len(params), show=progress) as advance:
        probabilities = np.sum(thread_map(run_block, blocks), axis=0).T / len(params)
    coords = {"chain": draws["chain"], "draw": draws["draw"], "student": students}
    by_chain = pointwise.reshape(draws.sizes["chain"], -1, len(students))
    return xr.Dataset({graph.HISTORY: (list(coords), by_chain)}, coords), probabilities
