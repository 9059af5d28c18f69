"""The backward recursion for a block of pupils whose log effort is an index, and its adjoint.

A certificate clears a threshold with chance F = odds / (odds + e^cut), where the odds are effort
itself for tracks. Differencing a node's values into *gains* makes its expected value a sum of gains
times products of such chances, P. The first-order condition replaces the variable cost of effort by
the slope of that sum in log effort, so a move is worth

    -fixed cost + discount * sum of gain * (P - dP / dlog effort),

which for a track threshold alone is gain * F^2.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.lanes import (
    Lanes,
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
from bayesedu.tracking.links import Links, moves_into, options_in, states_of

EULER = float(np.euler_gamma)
# A stage has an index for its fixed cost, for log effort and then for each elective.
COST, EFFORT = 0, 1
# The columns of `Tables.leaving`.
VALUE, COLLEGES = 0, 1
# The first dimension of a certificate. The others are the electives.
TRACKS = 0


class Tables(NamedTuple):
    """The parameters, laid out over a lattice. Gradients come in the same form.

    Attributes
    ----------
    loading
        (indices, traits + 1): each index on a pupil's traits, and last on travel or distance. After
        the stages' indices come those of entering each college option, and of its degree.
    shift
        (moves, 2): what a move adds to the fixed cost and to log effort.
    cut, slope
        The thresholds, and for each dimension of a certificate the weight of log effort in it.
    leaving
        (exits, 1 + 2 colleges): the exit's value, and what it adds to each college index.
    match
        (colleges + 1, colleges): what the option entered adds to each degree; the last row is zero.
    log_share
        (entry ages, types).
    """

    loading: Array
    shift: Array
    cut: Array
    slope: Array
    leaving: Array
    match: Array
    log_share: Array


class Work(NamedTuple):
    """A block's solution, as (rows, LANES) arrays, and exponentials that all pupils share.

    Attributes
    ----------
    indices, odds
        Each index, and the odds that it stands for before a move's shift.
    chance
        Of clearing each threshold, for the move in hand.
    weight, total
        The exponential of each choice's value, and its sum over each state's choices.
    gain
        Each state's value, differenced.
    """

    indices: Array
    odds: Array
    chance: Array
    weight: Array
    total: Array
    gain: Array
    cut_odds: Array
    move_odds: Array
    exit_odds: Array
    match_odds: Array


class Bars(NamedTuple):
    """Cotangents: of the tables; and by lane, of indices, weights, a node's gains, cuts, slopes."""

    tables: Tables
    indices: Array
    weight: Array
    gain: Array
    cut: Array
    slope: Array


class Plan(NamedTuple):
    """The linear map to tables: `multiplier` times the coefficient `term` is added at `place`.

    The places run through arrays that are shaped like `blank`, one after another.
    """

    place: Array
    term: Array
    multiplier: Array
    blank: Tables


@kernel
def lay_out(values: Array, plan: Plan) -> tuple[Array, Tables]:
    """The tables at these coefficients, as views of one vector, which comes first."""
    a, b, c, d, e, f, g = plan.blank
    flat = np.zeros(a.size + b.size + c.size + d.size + e.size + f.size + g.size)
    for k in range(len(plan.place)):
        flat[plan.place[k]] += plan.multiplier[k] * values[plan.term[k]]
    loading, rest = _take(flat, a)
    shift, rest = _take(rest, b)
    cut, rest = _take(rest, c)
    slope, rest = _take(rest, d)
    leaving, rest = _take(rest, e)
    match, rest = _take(rest, f)
    slope[TRACKS] = 1.0
    return flat, Tables(loading, shift, cut, slope, leaving, match, _take(rest, g)[0])


@inline
def _take(flat: Array, like: Array) -> tuple[Array, Array]:
    return flat[: like.size].reshape(like.shape), flat[like.size :]


@kernel
def _odds(table: Array) -> Array:
    odds = np.empty(table.shape)
    for row, column in np.ndindex(table.shape):
        odds[row, column] = math.exp(table[row, column])
    return odds


@kernel
def new_work(tables: Tables, links: Links) -> Work:
    cut_odds = np.zeros(len(tables.cut))
    for cut in range(1, len(cut_odds)):
        cut_odds[cut] = math.exp(tables.cut[cut])
    move_odds = np.zeros((len(tables.shift), len(tables.slope)))
    for move in range(len(move_odds)):
        for dimension in range(len(tables.slope)):
            move_odds[move, dimension] = math.exp(
                tables.slope[dimension] * tables.shift[move, EFFORT]
            )
    shared = cut_odds, move_odds, _odds(tables.leaving), _odds(tables.match)
    indices, states = len(tables.loading), len(links.states)
    by_pupil = rows(indices), rows(indices), rows(len(cut_odds)), rows(len(links.choices))
    return Work(*by_pupil, rows(states), rows(states), *shared)


@borrowing
@kernel
def prepare(tables: Tables, links: Links, pupils: Array, work: Work) -> None:
    """Fill in the indices, odds and exits of a block: rows of traits, distances and entry age."""
    traits, colleges = tables.loading.shape[1] - 1, tables.match.shape[1]
    first_college, width = len(tables.loading) - 2 * colleges, 1 + len(tables.slope)
    for row in range(len(tables.loading)):
        if links.source[row] < 0:
            continue
        index = tables.loading[row, traits] * get(pupils, links.source[row])
        for trait in range(traits):
            index += tables.loading[row, trait] * get(pupils, trait)
        put(work.indices, row, index)
        channel = row % width if row < first_college else EFFORT
        if channel > EFFORT:
            index += tables.slope[channel - EFFORT] * get(work.indices, row - channel + EFFORT)
        if channel != COST:
            put(work.odds, row, exp(index))

    age = get(pupils, len(pupils) - 1)
    for way in range(len(tables.leaving)):
        choice = len(tables.shift) + way
        prospects = spread(1.0)
        for college in range(colleges * links.choices[choice].opens_college):
            prospects += work.exit_odds[way, COLLEGES + college] * get(
                work.odds, first_college + college
            )
        weight = work.exit_odds[way, VALUE] * prospects
        put(work.weight, choice, if_below(age, links.choices[choice].youngest, 0.0, weight))


@borrowing
@kernel
def prepare_adjoint(tables: Tables, links: Links, pupils: Array, work: Work, bars: Bars) -> None:
    traits, colleges = tables.loading.shape[1] - 1, tables.match.shape[1]
    first_college = len(tables.loading) - 2 * colleges
    for way in range(len(tables.leaving)):
        choice = len(tables.shift) + way
        bar = get(bars.weight, choice)
        bars.tables.leaving[way, VALUE] += across(bar * get(work.weight, choice))
        for college in range(colleges * links.choices[choice].opens_college):
            odds = work.exit_odds[way, VALUE] * work.exit_odds[way, COLLEGES + college]
            part = bar * odds * get(work.odds, first_college + college)
            add(bars.indices, first_college + college, part)
            bars.tables.leaving[way, COLLEGES + college] += across(part)

    for row in range(len(tables.loading)):
        if links.source[row] >= 0:
            bar = get(bars.indices, row)
            bars.tables.loading[row, traits] += across(bar * get(pupils, links.source[row]))
            for trait in range(traits):
                bars.tables.loading[row, trait] += across(bar * get(pupils, trait))


@borrowing
@inline
def value_states(links: Links, node: int, work: Work) -> None:
    """Value each of a node's certificates by the logit over its choices, and take differences."""
    for state in range(links.nodes[node].first_state, links.nodes[node + 1].first_state):
        total = spread(0.0)
        for k in options_in(links, state):
            total += get(work.weight, links.options[k])
        put(work.total, state, total)
        put(work.gain, state, EULER + log(total))
    for pair in range(links.nodes[node].first_pair, links.nodes[node + 1].first_pair):
        better, worse = links.pairs[pair].better, links.pairs[pair].worse
        put(work.gain, better, get(work.gain, better) - get(work.gain, worse))


@borrowing
@inline
def undo_differences(links: Links, node: int, mass: Array, offset: int) -> None:
    """The transpose of the differencing: from the chances of clearing to each certificate's."""
    last = links.nodes[node + 1].first_pair - 1
    for pair in range(last, links.nodes[node].first_pair - 1, -1):
        better, worse = links.pairs[pair].better + offset, links.pairs[pair].worse + offset
        put(mass, worse, get(mass, worse) - get(mass, better))


@borrowing
@inline
def _clear_electives(links: Links, node: int, move: int, work: Work) -> None:
    for k in range(links.nodes[node].first_hurdle, links.nodes[node + 1].first_hurdle):
        dimension, cut = links.hurdles[k].dimension, links.hurdles[k].cut
        row = links.nodes[node].row + EFFORT + dimension
        odds = get(work.odds, row) * work.move_odds[move, dimension]
        put(work.chance, cut, odds / (odds + work.cut_odds[cut]))


@borrowing
@inline
def joint_chance(links: Links, state: int, slope: Array, chance: Array) -> tuple[Lanes, Lanes]:
    """The chance of clearing all of a state's thresholds, and its elasticity to effort."""
    product, elasticity = spread(1.0), spread(0.0)
    for dimension in range(len(slope)):
        cut = links.cuts[state, dimension]
        if cut:
            product *= get(chance, cut)
            elasticity += slope[dimension] * (1.0 - get(chance, cut))
    return product, elasticity


@borrowing
@kernel
def solve(tables: Tables, links: Links, pupils: Array, discount: float, work: Work) -> None:
    """Fill in the weights, totals and gains of a block, from the last year back."""
    prepare(tables, links, pupils, work)
    nodes, age = links.nodes, get(pupils, len(pupils) - 1)
    for node in range(len(nodes) - 2, -1, -1):
        value_states(links, node, work)
        row, (worst, joint, end) = nodes[node].row, states_of(links, node)
        for move in moves_into(links, node):
            effort = get(work.odds, row + EFFORT) * work.move_odds[move, TRACKS]
            future = get(work.gain, worst)
            for state in range(worst + 1, joint):
                cut = links.cuts[state, TRACKS]
                chance = effort / (effort + work.cut_odds[cut])
                put(work.chance, cut, chance)
                future += chance * chance * get(work.gain, state)
            _clear_electives(links, node, move, work)
            for state in range(joint, end):
                chance, elasticity = joint_chance(links, state, tables.slope, work.chance)
                future += chance * (1.0 - elasticity) * get(work.gain, state)
            weight = exp(
                discount * future - get(work.indices, row + COST) - tables.shift[move, COST]
            )
            if links.choices[move].youngest:
                weight = if_below(age, links.choices[move].youngest, 0.0, weight)
            put(work.weight, move, weight)


@borrowing
@kernel
def solve_adjoint(
    tables: Tables, links: Links, pupils: Array, discount: float, work: Work, bars: Bars
) -> None:
    """Carry the weights' cotangents forward in time, and add what they imply to `bars.tables`."""
    nodes = links.nodes
    for node in range(len(nodes) - 1):
        row, (worst, joint, end) = nodes[node].row, states_of(links, node)
        clear(bars.gain, end - worst)
        for move in moves_into(links, node):
            value_bar = get(bars.weight, move) * get(work.weight, move)
            put(bars.indices, row + COST, get(bars.indices, row + COST) - value_bar)
            bars.tables.shift[move, COST] -= across(value_bar)
            future_bar, effort_bar = discount * value_bar, spread(0.0)
            add(bars.gain, 0, future_bar)
            effort = get(work.odds, row + EFFORT) * work.move_odds[move, TRACKS]
            for state in range(worst + 1, joint):
                cut = links.cuts[state, TRACKS]
                chance = effort / (effort + work.cut_odds[cut])
                put(work.chance, cut, chance)
                gain_bar = future_bar * chance * chance
                add(bars.gain, state - worst, gain_bar)
                odds_bar = 2.0 * gain_bar * (1.0 - chance) * get(work.gain, state)
                add(bars.cut, cut, odds_bar)
                effort_bar += odds_bar
            _clear_electives(links, node, move, work)
            for state in range(joint, end):
                product, elasticity = joint_chance(links, state, tables.slope, work.chance)
                add(bars.gain, state - worst, future_bar * product * (1.0 - elasticity))
                stake = future_bar * product * get(work.gain, state)
                log_effort = get(work.indices, row + EFFORT) + tables.shift[move, EFFORT]
                for dimension in range(len(tables.slope)):
                    cut, slope = links.cuts[state, dimension], tables.slope[dimension]
                    if cut:
                        chance = get(work.chance, cut)
                        direct = stake * (1.0 - chance)
                        odds_bar = direct * (1.0 - elasticity + slope * chance)
                        add(bars.cut, cut, odds_bar)
                        effort_bar += slope * odds_bar
                        if dimension:
                            add(bars.indices, row + EFFORT + dimension, odds_bar)
                            add(bars.slope, dimension, odds_bar * log_effort - direct)
            add(bars.indices, row + EFFORT, effort_bar)
            bars.tables.shift[move, EFFORT] += across(effort_bar)

        undo_differences(links, node, bars.gain, -worst)
        for state in range(worst, end):
            total_bar = get(bars.gain, state - worst) / get(work.total, state)
            for k in options_in(links, state):
                add(bars.weight, links.options[k], total_bar)
    prepare_adjoint(tables, links, pupils, work, bars)
