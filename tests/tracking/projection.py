"""Derives the published effort index from the paper's marginal costs."""

from collections.abc import Iterable

import numpy as np

from bayesedu._types import Array
from bayesedu.tracking.costs import _regress
from bayesedu.tracking.counterfactual import (
    batches,
    cost_index,
)
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.effort import NO_EFFORT
from bayesedu.tracking.respond import respond
from bayesedu.tracking.solve import EFFORT

EFFORT_BLOCKS = "effort", "type_shortfall"


def project_effort(layout: Layout, values: Array, discount: float, log_costs: Array) -> Array:
    """Solve the model at marginal costs with these coefficients, and regress its log effort.

    The result holds the coefficients of `EFFORT_BLOCKS`, which in `values` play no part.
    """
    tables = layout.tables(values)
    has_effort = [layout.lattice.has_effort(move.node.stage) for move in layout.lattice.moves]

    def pieces() -> Iterable[tuple[Array, Array, Array]]:
        for blocks, shares in batches(layout, tables):
            cost = np.exp(cost_index(layout, log_costs, blocks)) * np.array(has_effort)[:, None]
            start, no_flows = np.zeros_like(cost), np.zeros(0)
            log_effort, mass, _ = respond(
                tables, layout.links, blocks, discount, start, cost, True, shares, no_flows
            )
            interior = (log_effort > NO_EFFORT) & (cost > 0)
            yield blocks, mass[:, : cost.shape[1]] * shares[:, None] * interior, log_effort

    return _regress(layout, EFFORT, layout.columns(*EFFORT_BLOCKS), pieces())
