"""How far policy effects depend on the prior, by power-scaling (Kallioinen et al. 2024)."""

import warnings
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import psense

from bayesedu._types import Array
from bayesedu.analysis.comparison import Comparison, check_comparison
from bayesedu.analysis.draws import SAMPLE_DIMS, cells
from bayesedu.errors import DataError
from bayesedu.report.names import headers

THRESHOLD = 0.05
"""The distance above which Kallioinen et al. call a quantity sensitive."""

FEWEST_DRAWS = 20

_UNRELATED_QUANTITIES = 200
_COLUMNS = ("shift", "prior", "likelihood", "noise", "leans_on_prior")


def sensitivity(idata: xr.DataTree, comparison: Comparison) -> pd.DataFrame:
    """The table that `Fit.sensitivity` describes."""
    effects = check_comparison(comparison).effects
    where = {dim: effects[dim].values for dim in SAMPLE_DIMS}
    if np.prod([len(labels) for labels in where.values()]) < FEWEST_DRAWS:
        raise DataError(f"Sensitivity needs a comparison of at least {FEWEST_DRAWS} draws.")
    if not comparison._belongs_to(idata):
        raise DataError("The comparison was made from another fit.")
    log_prior = reduce(add, idata["log_prior"].to_dataset().sel(where).values())
    log_likelihood = idata["likelihood"].dataset["total"].sel(where)

    values = np.concatenate([cells(effect)[1] for effect in effects.values()], axis=-1)
    spread = values.std(axis=(0, 1))
    varies = spread > 1e-12 * np.maximum(np.abs(values).max(axis=(0, 1)), 1)
    # With few draws and many parameters, even noise seems to move with the prior.
    noise = np.random.default_rng(0).standard_normal((*log_prior.shape, _UNRELATED_QUANTITIES))
    floor = np.quantile(_distance(noise, log_prior), 0.95)

    table = comparison.summary()
    table = table[[*table.columns[: table.columns.get_loc("status_quo")], "effect", "unit"]].copy()
    table.columns = pd.Index(headers(list(table), _COLUMNS))
    # The mean's derivative in the log of the prior's power is its covariance with the log prior.
    centred = (log_prior - log_prior.mean()).values[..., None]
    table["shift"] = np.log(2) * (centred * values).mean(axis=(0, 1)) * varies
    for name, log_density in ("prior", log_prior), ("likelihood", log_likelihood):
        table[name] = np.where(np.isnan(spread), np.nan, 0.0)
        table.loc[varies, name] = _distance(values[..., varies], log_density)
    table["noise"] = floor
    table["leans_on_prior"] = table["prior"] > max(THRESHOLD, floor)
    return comparison._marked(table, table["policy"], table["outcome"])


def _distance(values: Array, log_density: xr.DataArray) -> Array:
    """ArviZ's sensitivity of (chain, draw, cells) values to the power of one density."""
    if not values.size:
        return np.zeros(0)
    tree = xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset({"x": ((*SAMPLE_DIMS, "cell"), values)}, log_density.coords),
            "log_prior": log_density.to_dataset(name="scaled"),
        }
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # ArviZ's own use of it.
        return psense(tree, sample_dims=SAMPLE_DIMS)["x"].values
