"""Small drawings of each parameter's prior against its posterior, as SVG outlines."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array

WIDTH, HEIGHT = 160, 44

_POINTS = 65
_MOST_DRAWS = 1000
# The axis follows the prior only this many posterior ranges out, or the posterior would be a line.
_REACH = 2.5


class Marginal(NamedTuple):
    """The outlines of one parameter, the ends of their axis, and the ratio of their spreads."""

    name: str
    prior: str
    posterior: str
    low: float
    high: float
    width_ratio: float


def marginals(prior: pd.DataFrame, posterior: pd.DataFrame) -> list[Marginal]:
    """One for each column of draws. A parameter that was fixed has none."""
    drawn = []
    for name, *draws in zip(posterior, prior.to_numpy().T, posterior.to_numpy().T, strict=True):
        before, after = map(_some_finite, draws)
        if not (len(before) and len(after) and _spread(before) > 0):
            continue
        low, high = np.quantile(after, [0.001, 0.999])
        reach = _REACH * ((high - low) or _spread(before))
        start, end = np.quantile(before, [0.01, 0.99])
        low, high = np.clip(start, low - reach, low), np.clip(end, high, high + reach)
        grid = np.linspace(low, high, _POINTS)
        outlines = _outline(before, grid), _outline(after, grid)
        drawn.append(Marginal(str(name), *outlines, low, high, _spread(after) / _spread(before)))
    return drawn


def _some_finite(draws: Array) -> Array:
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    return draws[np.isfinite(draws)]


def _spread(draws: Array) -> float:
    return float(np.ptp(np.quantile(draws, [0.25, 0.75])))


def _outline(draws: Array, grid: Array) -> str:
    """A kernel density with Silverman's bandwidth, scaled so that its peak fills the height."""
    bandwidth = max(0.67 * _spread(draws) * len(draws) ** -0.2, 0.7 * (grid[1] - grid[0]))
    # The peak may lie off the axis.
    places = np.concatenate([grid, np.quantile(draws, np.linspace(0.02, 0.98, 25))])
    density = np.exp(-0.5 * ((places[:, None] - draws) / bandwidth) ** 2).sum(axis=1)
    heights = HEIGHT - (HEIGHT - 2) * density[:_POINTS] / density.max()
    points = zip(np.linspace(0, WIDTH, _POINTS), heights, strict=True)
    return " ".join([f"0,{HEIGHT}", *(f"{x:g},{y:.1f}" for x, y in points), f"{WIDTH},{HEIGHT}"])
