"""Finds values on a state variable's grid, within rounding error."""

import numpy as np
import pandas as pd

from bayesedu._types import Array

# A value written to six significant digits, or kept in single precision, is this close.
_ROUNDING = 5e-6
# However large the values are, one must not be taken for its neighbour.
_MOST_OF_A_STEP = 0.01


def places(grid: pd.Index, values: Array) -> Array:
    """Each value's position on the grid, or -1. `0.1 + 0.2` and `0.3` are the same value."""
    if grid.dtype.kind not in "iuf" or values.dtype.kind not in "biuf":
        return grid.get_indexer(values)
    exact = grid.get_indexer(values.astype(np.int64) if values.dtype == bool else values)
    points = grid.to_numpy(dtype=np.float64)
    order = np.argsort(points)
    order = order[np.isfinite(points[order])]
    if (exact >= 0).all() or not len(order):
        return exact
    points = points[order]
    gaps = np.diff(points) if len(points) > 1 else np.maximum(np.abs(points), 1)
    step = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])[: len(points)]
    tolerance = np.minimum(_ROUNDING * np.maximum(np.abs(points), step), _MOST_OF_A_STEP * step)
    nearest = np.searchsorted((points[:-1] + points[1:]) / 2, values)
    close = np.abs(values - points[nearest]) <= tolerance[nearest]
    return np.where((exact < 0) & close, order[nearest], exact)
