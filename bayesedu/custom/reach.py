"""Finds the states that can be reached from those in the data."""

from typing import Any

import numpy as np

from bayesedu._types import Array
from bayesedu.custom import problem
from bayesedu.custom.space import Names, Space


def reachable(model: Any, grid: Space, p: Names, period: Array, keys: Array) -> Space:
    """The space of what can follow these states, each in its period of the solution."""
    found, layers = np.zeros(0, np.int64), list[Array]()
    frontier = found
    while len(layers) < grid.horizon if grid.periods else len(frontier) or not layers:
        t = len(layers)
        frontier = np.union1d(frontier, keys[period == t])
        found = np.union1d(found, frontier)
        grid.check_size(len(found))
        layers.append(frontier)
        if len(frontier) and t + 1 != len(grid.periods or ()):
            frontier = _onward(model, grid, p, frontier, t % grid.horizon)
        if not grid.periods:
            frontier = np.setdiff1d(frontier, found, assume_unique=True)
    alive = [np.isin(found, layer) for layer in layers] if grid.periods else [found >= 0]
    return grid.holding(found, np.array(alive))


def _onward(model: Any, grid: Space, p: Names, keys: Array, t: int) -> Array:
    space = grid.holding(keys, (np.arange(grid.horizon) == t)[:, None].repeat(len(keys), axis=1))
    moves = problem.branches(model, space, p, problem.availability(model, space))
    return np.unique(np.concatenate([keys[:0], *(branch.targets for branch in moves)]))
