"""The regression that summarises the marginal costs of effort."""

from collections.abc import Iterable

import numpy as np

from bayesedu._types import Array
from bayesedu.tracking.counterfactual import (
    COST_BLOCKS,
    Setting,
    move_rows,
    run,
)
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.solve import COST


def regress_marginal_costs(layout: Layout, values: Array, discount: float) -> Array:
    """Log marginal costs on the terms of `COST_BLOCKS`, over the pupil-years expected.

    Costs that are not positive are left out. A term that never meets effort gets NaN.
    """

    def pieces() -> Iterable[tuple[Array, Array, Array]]:
        for batch in run(Setting(layout, layout), values, discount):
            cost = batch.marginal_cost
            weight = batch.response.mass[:, : cost.shape[1]] * batch.shares[:, None]
            yield batch.blocks, weight * (cost > 0), np.log(np.where(cost > 0, cost, 1.0))

    return _regress(layout, COST, layout.columns(*COST_BLOCKS), pieces())


def _regress(
    layout: Layout, index: int, columns: list[int], pieces: Iterable[tuple[Array, Array, Array]]
) -> Array:
    """Weighted least squares, from (blocks, weights by move, values by move) for each batch."""
    rows = move_rows(layout) + index
    # A move's regressors are a fixed matrix times the pupil's traits and travel time.
    design = layout.design("loading", columns)[rows]
    design[:, 0] += layout.design("shift", columns)[:, index]
    size, sources = design.shape[1], layout.links.source[rows]
    squares, products = np.zeros((len(rows), size * size)), np.zeros((len(rows), size))
    for blocks, weight, value in pieces:
        for source in np.unique(sources[sources >= 0]):
            moves = np.flatnonzero(sources == source)
            own = blocks[:, [*range(size - 1), source]].swapaxes(1, 2).reshape(-1, size)
            w, y = (x[:, moves].swapaxes(0, 1).reshape(len(moves), -1) for x in (weight, value))
            squares[moves] += w @ (own[:, :, None] * own[:, None]).reshape(len(own), -1)
            products[moves] += (w * y) @ own
    flat = design.reshape(-1, len(columns))
    gram = flat.T @ (squares.reshape(-1, size, size) @ design).reshape(flat.shape)
    used = np.flatnonzero(gram.diagonal() > 0)
    result = np.full(len(columns), np.nan)
    result[used] = np.linalg.lstsq(
        gram[np.ix_(used, used)], (products.ravel() @ flat)[used], rcond=1e-13
    )[0]
    return result
