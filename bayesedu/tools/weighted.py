"""Statistics of weighted students that are those of the table with its students repeated."""

import numpy as np
from numpy.typing import ArrayLike

from bayesedu._types import Array

_MOST_COPIES_EACH = 4


def frequencies(weights: Array) -> Array:
    """Weights as numbers of repeats, the lightest student who has any weight counting once.

    A sample sd or quantile depends on the number of students. This fixes that number whatever the
    scale of the weights.
    """
    return weights / weights[weights > 0].min()


def mean(values: Array, weights: Array) -> float:
    """The mean of the values that are not NaN; NaN if they have no weight."""
    values, weights = _seen(values, weights)
    return float(np.average(values, weights=weights)) if len(values) else np.nan


def means(values: Array, weights: Array, cell: Array, cells: int) -> Array:
    """`mean` within each of so many cells."""
    seen = ~np.isnan(values)
    cell, weights = cell[seen], weights[seen]
    with np.errstate(invalid="ignore"):
        return np.bincount(cell, weights * values[seen], cells) / np.bincount(cell, weights, cells)


def sd(values: Array, repeats: Array, ddof: int = 0) -> float:
    """The sd of the values that are not NaN, each repeated as `frequencies` says."""
    values, repeats = _seen(values, repeats)
    if repeats.sum() <= ddof:
        return np.nan
    return float(np.sqrt(repeats @ (values - mean(values, repeats)) ** 2 / (repeats.sum() - ddof)))


def quantile(values: Array, repeats: Array, q: ArrayLike) -> Array:
    """`np.nanquantile` of the values, each repeated as `frequencies` says."""
    values, repeats = _seen(values, repeats)
    if not len(values):
        return np.full(np.shape(q), np.nan)
    order = np.argsort(values)
    ends = repeats[order].cumsum()
    places = np.column_stack([ends - repeats[order], ends - 1]).ravel()
    return np.asarray(np.interp(np.multiply(q, ends[-1] - 1), places, values[order].repeat(2)))


def copies(weights: Array) -> tuple[Array, Array]:
    """Students to simulate, of about equal weight: the row that each stands for, and its weight.

    A heavy student is simulated more often, so that one draw of luck cannot sway an outcome.
    Everyone with a weight comes first, then those with a second copy, and so on.
    """
    unit = max(weights[weights > 0].min(), weights[weights > 0].mean() / _MOST_COPIES_EACH)
    counts = np.maximum(np.rint(weights / unit), weights > 0).astype(np.int64)
    rows = np.repeat(np.arange(len(weights)), counts)
    turn = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    rows = rows[np.argsort(turn, kind="stable")]
    return rows, weights[rows] / counts[rows]


def _seen(values: Array, weights: Array) -> tuple[Array, Array]:
    seen = ~np.isnan(values) & (weights > 0)
    return values[seen], weights[seen]
