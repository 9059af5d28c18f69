"""Solves the model at given marginal costs, and pushes the distribution of pupils forward."""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import kernel
from bayesedu.ops.lanes import (
    across,
    add,
    borrowing,
    clear,
    exp,
    get,
    if_below,
    log,
    put,
    rows,
    spread,
)
from bayesedu.tracking.effort import (
    NO_EFFORT,
    Scan,
    best_effort,
    new_scan,
    prospects,
    scan_node,
    set_chances,
)
from bayesedu.tracking.links import Links, moves_into, options_in, states_of
from bayesedu.tracking.solve import (
    COST,
    EULER,
    Tables,
    Work,
    joint_chance,
    new_work,
    prepare,
    undo_differences,
    value_states,
)

TOTALS = (
    "delay",
    "any_b",
    "any_c",
    "welfare",
    "fixed_costs",
    "variable_costs",
    "exit_payoff",
    "taste_shocks",
    "years_with_effort",
    "nonpositive_cost",
    "no_effort",
)
# A certificate's `LETTER` is the row of its total.
_DELAY, _WELFARE, _FIXED, _VARIABLE, _PAYOFF, _TASTE, _YEARS, _NONPOSITIVE, _IDLE = 0, *range(3, 11)


class Response(NamedTuple):
    """Arrays of shape (blocks, rows, LANES).

    Attributes
    ----------
    log_effort, mass
        By move, the effort; and by choice, the chance of ever making it.
    totals
        The expectations named in `TOTALS`. Welfare and its parts are discounted to entry.
    """

    log_effort: Array
    mass: Array
    totals: Array


class Efforts(NamedTuple):
    """A block's log effort and marginal cost by move, whether effort may change, and its ages."""

    log: Array
    cost: Array
    optimise: bool
    entry_age: Array


class Tally(NamedTuple):
    """A block's part of the `Response`, and the last two arguments of `respond`."""

    mass: Array
    totals: Array
    shares: Array
    flows: Array


@kernel
def respond(
    tables: Tables,
    links: Links,
    blocks: Array,
    discount: float,
    log_effort: Array,
    marginal_cost: Array,
    optimise: bool,
    shares: Array,
    flows: Array,
) -> Response:
    """Follow blocks of pupils who keep `log_effort`, or `optimise` it where its cost is positive.

    Unless `flows` is empty, the mass on each of `links.options` is added to it, with the (blocks,
    LANES) `shares` as weights.
    """
    work, scan = new_work(tables, links), new_scan()
    count, lanes = len(blocks), blocks.shape[2]
    chosen = log_effort.copy()
    mass = np.zeros((count, len(links.choices), lanes))
    totals = np.zeros((count, len(TOTALS), lanes))
    carried = rows(3 * len(links.choices)), rows(3 * len(links.states))
    for block in range(count):
        efforts = Efforts(chosen[block], marginal_cost[block], optimise, blocks[block][-1:])
        prepare(tables, links, blocks[block], work)
        _look_ahead(tables, links, discount, efforts, work, scan)
        tally = Tally(mass[block], totals[block], shares[block : block + 1], flows)
        _push(tables, links, efforts, work, carried, tally)
        _account(tables, links, discount, efforts, work, tally)
    return Response(chosen, mass, totals)


@borrowing
@kernel
def _look_ahead(
    tables: Tables, links: Links, discount: float, efforts: Efforts, work: Work, scan: Scan
) -> None:
    """A move is worth -fixed cost - marginal cost * effort + discount * expected value."""
    nodes, age = links.nodes, get(efforts.entry_age, 0)
    for node in range(len(nodes) - 2, -1, -1):
        value_states(links, node, work)
        searches = efforts.optimise and nodes[node + 1].first_state > nodes[node].first_state + 1
        if searches:
            scan_node(tables, links, node, work, scan)
        for move in moves_into(links, node):
            log_effort, cost = get(efforts.log, move), get(efforts.cost, move)
            if searches:
                best = best_effort(tables, links, node, cost / discount, work, scan)
                log_effort = if_below(0.0, cost, best, log_effort)
                put(efforts.log, move, log_effort)
            effort, future, _, _ = prospects(tables, links, node, log_effort, work)
            fixed = get(work.indices, nodes[node].row + COST) + tables.shift[move, COST]
            weight = exp(discount * future - fixed - cost * effort)
            put(work.weight, move, if_below(age, links.choices[move].youngest, 0.0, weight))


@borrowing
@kernel
def _push(
    tables: Tables, links: Links, efforts: Efforts, work: Work, carried: Any, tally: Tally
) -> None:
    """Carry three masses forward: all pupils, those without a B so far, and those without a C."""
    nodes, states, choices = links.nodes, links.states, len(links.choices)
    (inflow, cleared), (mass, totals, shares, flows) = carried, tally
    clear(inflow, len(inflow))
    for node in range(len(nodes) - 1):
        worst, _, end = states_of(links, node)
        size = end - worst
        for row in range(3 * size):
            put(cleared, row, spread(1.0 if node == 0 else 0.0))
        for move in moves_into(links, node):
            set_chances(tables, links, node, get(efforts.log, move), work)
            for state in range(worst, end):
                chance, _ = joint_chance(links, state, tables.slope, work.chance)
                chance *= get(work.weight, move)
                for kind in range(3):
                    arriving = get(inflow, kind * choices + move)
                    add(cleared, kind * size + state - worst, chance * arriving)
        for kind in range(3):
            undo_differences(links, node, cleared, kind * size - worst)
            for state in range(worst, end):
                here = get(cleared, kind * size + state - worst)
                if kind and states[state].letter == kind:
                    add(totals, kind, here)
                    continue
                here /= get(work.total, state)
                for k in options_in(links, state):
                    add(inflow, kind * choices + links.options[k], here)
                    if len(flows) and not kind:
                        flows[k] += across(
                            here * get(work.weight, links.options[k]) * get(shares, 0)
                        )
                if not kind:
                    # Until `_account` has used it, `gain` holds each state's mass.
                    put(work.gain, state, here * get(work.total, state))
    for choice in range(choices):
        put(mass, choice, get(inflow, choice) * get(work.weight, choice))


@borrowing
@kernel
def _account(
    tables: Tables, links: Links, discount: float, efforts: Efforts, work: Work, tally: Tally
) -> None:
    """Add up the parts of welfare. The mean taste shock is a state's value less its choice's."""
    nodes, mass, totals = links.nodes, tally.mass, tally.totals
    put(totals, _WELFARE, EULER + log(get(work.total, 0)))
    for node in range(len(nodes) - 1):
        later = discount ** nodes[node].year
        worst, _, end = states_of(links, node)
        for state in range(worst, end):
            value = EULER + log(get(work.total, state))
            add(totals, _TASTE, later * get(work.gain, state) * value)
        for move in moves_into(links, node):
            made, cost = get(mass, move), get(efforts.cost, move)
            log_effort = get(efforts.log, move)
            present = made * (later / discount)
            fixed = get(work.indices, nodes[node].row + COST) + tables.shift[move, COST]
            add(totals, _FIXED, present * fixed)
            add(totals, _VARIABLE, present * cost * exp(log_effort))
            value = if_below(0.0, made, log(get(work.weight, move)), 0.0)
            add(totals, _TASTE, -1.0 * present * value)
            add(totals, _DELAY, made * links.choices[move].first_repeat)
            if end > worst + 1:
                add(totals, _YEARS, made)
                # A cost of exactly zero marks a last year in which nothing is at stake.
                add(totals, _NONPOSITIVE, if_below(cost, 0.0, made, 0.0))
                add(totals, _IDLE, if_below(NO_EFFORT, log_effort, 0.0, made))
    for choice in range(len(tables.shift), len(links.choices)):
        present = get(mass, choice) * discount ** (links.choices[choice].year - 1)
        payoff = present * if_below(0.0, present, EULER + log(get(work.weight, choice)), 0.0)
        add(totals, _PAYOFF, payoff)
        add(totals, _TASTE, -1.0 * payoff)
