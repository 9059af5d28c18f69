"""Picks posterior draws, and summarises arrays of them."""

import hashlib
import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array, Params
from bayesedu.definition.model import Model
from bayesedu.report.names import headers, labels_of, shown
from bayesedu.tools.arguments import checked

SAMPLE_DIMS = ("chain", "draw")


def thin(posterior: xr.Dataset, draws: int) -> xr.Dataset:
    """Keep `draws` evenly spaced draws, rounded up to the same number from each chain."""
    length = posterior.sizes["draw"]
    per_chain = min(-(-checked("draws", draws) // posterior.sizes["chain"]), length)
    return posterior.isel(draw=np.arange(per_chain) * length // per_chain)


def each_draw(model: Model, posterior: xr.Dataset) -> list[Params]:
    """The parameter values of every draw, chain by chain."""
    arrays = {
        p.name: posterior[p.name].transpose(*SAMPLE_DIMS, *p.dims).values for p in model._parameters
    }
    return [
        {name: np.array(values[index], order="C") for name, values in arrays.items()}
        for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"])
    ]


def mean_draw(draws: Sequence[Params]) -> Params:
    """The mean of each parameter."""
    return {name: np.asarray(np.mean([one[name] for one in draws], axis=0)) for name in draws[0]}


def cells(array: xr.DataArray) -> tuple[list[tuple[Hashable, ...]], Array]:
    """Return each cell's labels, and the (chain, draw, cells) values."""
    dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
    values = array.transpose(*SAMPLE_DIMS, *dims).values
    keys = list(product(*(labels_of(array, dim) for dim in dims)))
    return keys, values.reshape(*values.shape[:2], -1)


def cell_labels(array: xr.DataArray) -> list[str]:
    """The names of the `cells`, such as "ability_coef[male]"."""
    name = shown(array.name)
    return [f"{name}[{', '.join(map(str, key))}]" if key else name for key in cells(array)[0]]


def tabulate(
    columns: Mapping[str, xr.DataArray], dims: Sequence[Hashable], also: Collection[str] = ()
) -> pd.DataFrame:
    """A row for each cell, under an index named apart from the columns and from `also`."""
    first, names = next(iter(columns.values())), headers(dims, {*columns, *also})
    index = pd.MultiIndex.from_product([first.get_index(dim) for dim in dims], names=names)
    values = {name: array.transpose(*dims).values.ravel() for name, array in columns.items()}
    return pd.DataFrame(values, index if len(dims) > 1 else index.get_level_values(0))


def draw_digest(posterior: xr.Dataset) -> str:
    """A hash of the first draw, by which a comparison knows the fit that it came from."""
    first = posterior.isel(chain=0, draw=0)
    values = [first[name].values.astype("<f8").tobytes() for name in sorted(map(str, first))]
    return hashlib.sha256(b"".join(values)).hexdigest()[:16]


def interval_tails(prob: float) -> tuple[float, float]:
    """The two quantiles of an equal-tailed interval."""
    prob = checked("prob", prob)
    return (1 - prob) / 2, (1 + prob) / 2


def recorded(idata: xr.DataTree, key: str) -> Any:
    """What a fit keeps as JSON, such as its "description" or "evidence"; else an empty list."""
    return json.loads(idata.attrs.get(key, "[]"))
