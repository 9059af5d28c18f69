"""Marginal costs from the first-order condition, and the best effort at given marginal costs.

Arrays by move have the shape (blocks, moves, LANES).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.lanes import Lanes, across, borrowing, exp, get, if_below, put, rows, spread
from bayesedu.tracking.links import Links, moves_into
from bayesedu.tracking.solve import EFFORT, TRACKS, Tables, Work, new_work, solve

NO_EFFORT = -60.0
"""The log effort that stands for none."""

# Log efforts between which peaks are bracketed. They are dense where the chances bend.
_GRID = np.array([NO_EFFORT, -14, -9, -6, -4.5, *np.arange(-3.5, 8, 0.75), 9, 11, 14, 18, 26])
_MOST_STEPS = 60


class Scan(NamedTuple):
    """A node's expected value, and its slope in log effort, at each point of the grid."""

    level: Array
    slope: Array


@kernel
def new_scan() -> Scan:
    return Scan(rows(len(_GRID)), rows(len(_GRID)))


@borrowing
@inline
def set_chances(tables: Tables, links: Links, node: int, log_effort: Lanes, work: Work) -> Lanes:
    """Set the chance of clearing each of a node's thresholds, and return the effort."""
    nodes, effort = links.nodes, exp(log_effort)
    for state in range(nodes[node].first_state + 1, nodes[node].first_joint):
        cut = links.cuts[state, TRACKS]
        put(work.chance, cut, effort / (effort + work.cut_odds[cut]))
    for k in range(nodes[node].first_hurdle, nodes[node + 1].first_hurdle):
        dimension, cut = links.hurdles[k].dimension, links.hurdles[k].cut
        aptitude = get(work.indices, nodes[node].row + EFFORT + dimension)
        against = exp(tables.cut[cut] - aptitude - tables.slope[dimension] * log_effort)
        put(work.chance, cut, 1.0 / (1.0 + against))
    return effort


@borrowing
@kernel
def prospects(
    tables: Tables, links: Links, node: int, log_effort: Lanes, work: Work
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The effort; and next year's expected value, with two derivatives in log effort."""
    effort = set_chances(tables, links, node, log_effort, work)
    worst = links.nodes[node].first_state
    level, slope, bend = get(work.gain, worst), spread(0.0), spread(0.0)
    for state in range(worst + 1, links.nodes[node + 1].first_state):
        stake, elasticity, flattening = get(work.gain, state), spread(0.0), spread(0.0)
        for dimension in range(len(tables.slope)):
            cut, weight = links.cuts[state, dimension], tables.slope[dimension]
            if cut:
                chance = get(work.chance, cut)
                stake *= chance
                elasticity += weight * (1.0 - chance)
                flattening += weight * weight * chance * (1.0 - chance)
        level += stake
        slope += stake * elasticity
        bend += stake * (elasticity * elasticity - flattening)
    return effort, level, slope, bend


@kernel
def recover(tables: Tables, links: Links, blocks: Array, discount: float) -> tuple[Array, Array]:
    """By move: the index of log effort, and the marginal cost at which that effort is optimal."""
    work = new_work(tables, links)
    shape = len(blocks), len(tables.shift), blocks.shape[2]
    log_efforts, marginal_costs = np.empty(shape), np.empty(shape)
    for block in range(len(blocks)):
        solve(tables, links, blocks[block], discount, work)
        _recover(tables, links, discount, work, log_efforts[block], marginal_costs[block])
    return log_efforts, marginal_costs


@borrowing
@kernel
def _recover(
    tables: Tables, links: Links, discount: float, work: Work, log_efforts: Array, costs: Array
) -> None:
    for node in range(len(links.nodes) - 1):
        for move in moves_into(links, node):
            log_effort = (
                get(work.indices, links.nodes[node].row + EFFORT) + tables.shift[move, EFFORT]
            )
            effort, _, slope, _ = prospects(tables, links, node, log_effort, work)
            put(log_efforts, move, log_effort)
            put(costs, move, discount * slope / effort)


@borrowing
@kernel
def scan_node(tables: Tables, links: Links, node: int, work: Work, scan: Scan) -> None:
    """All moves into a node face the same prospects, and differ only in their marginal cost."""
    for point in range(len(_GRID)):
        _, level, slope, _ = prospects(tables, links, node, spread(_GRID[point]), work)
        put(scan.level, point, level)
        put(scan.slope, point, slope)


_GRID_EFFORT = np.exp(_GRID)


@borrowing
@kernel
def best_effort(
    tables: Tables, links: Links, node: int, price: Lanes, work: Work, scan: Scan
) -> Lanes:
    """The log effort that maximises next year's expected value less `price` times effort.

    The objective can have several peaks. The highest that the grid brackets is found by Newton's
    method, with bisection as a guard, and is then compared with no effort at all.
    """
    low, high, best = spread(NO_EFFORT), spread(NO_EFFORT), spread(-math.inf)
    rising, corner = spread(1.0), get(scan.level, 0)
    before = corner
    for point in range(1, len(_GRID)):
        spent = price * _GRID_EFFORT[point]
        net, net_slope = get(scan.level, point) - spent, get(scan.slope, point) - spent
        if point == 1:
            # At no effort the slope is lost in rounding, so its sign is read at the next point.
            rising = net_slope
        if point == len(_GRID) - 1:
            net_slope = spread(-1.0)
        height = if_below(before, net, net, before)
        height = if_below(0.0, rising, if_below(0.0, net_slope, -math.inf, height), -math.inf)
        low = if_below(best, height, _GRID[point - 1], low)
        high = if_below(best, height, _GRID[point], high)
        best = if_below(best, height, height, best)
        rising, before = net_slope, net

    high = if_below(0.0, price, high, low)
    log_effort, net = 0.5 * (low + high), corner
    for _ in range(_MOST_STEPS):
        effort, level, slope, bend = prospects(tables, links, node, log_effort, work)
        net, net_slope = level - price * effort, slope - price * effort
        low = if_below(0.0, net_slope, log_effort, low)
        high = if_below(0.0, net_slope, high, log_effort)
        newton, middle = log_effort - net_slope / (bend - price * effort), 0.5 * (low + high)
        inside = if_below(low - 1e-9, newton, if_below(newton, high + 1e-9, newton, middle), middle)
        step = inside - log_effort
        log_effort = inside
        if across(step * step) < 1e-12:
            break
    return if_below(corner, net, log_effort, NO_EFFORT)
