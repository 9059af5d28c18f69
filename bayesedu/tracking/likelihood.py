"""The likelihood of the observed histories, as a differentiable solver.

A block's solution fits in the processor's cache and the whole sample's does not, so the adjoint
would have to solve every block again. The forward kernel avoids that for the one cotangent that
sampling asks for, each pupil's posterior type probabilities: it holds all of a pupil's types in one
block, and takes that gradient as it goes. Any other cotangent gets a second sweep.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.lanes import LANES, across, borrowing, clear, get, rows
from bayesedu.ops.tuples import leaves, nested
from bayesedu.tracking.links import (
    CHOICE,
    HURDLE,
    NODE,
    PAIR,
    STATE,
    Links,
    options_in,
    record,
)
from bayesedu.tracking.routes import ARC, COLLEGE, DECISION, RESULT
from bayesedu.tracking.solve import (
    COLLEGES,
    EFFORT,
    Bars,
    Plan,
    Tables,
    Work,
    lay_out,
    new_work,
    solve,
    solve_adjoint,
)

STUDENT = record("route", "staying", "age")
# Chances are carried at this multiple, so that an unlikely history does not underflow.
_HEADROOM = 1e150

VALUE_ONLY, POSTERIOR_WEIGHTS, GIVEN_WEIGHTS = range(3)


class Records(NamedTuple):
    """Histories, by the numbers of a lattice.

    Attributes
    ----------
    students
        Each pupil's route; the route of being still at school at their first row, or -1 if that is
        certain; and their age group.
    bounds, arcs
        Where each route starts among the arcs, which are of the type `routes.ARC`.
    """

    students: Array
    bounds: Array
    arcs: Array


class Flow(NamedTuple):
    """For each type: the chance of each arc, of reaching each vertex, and of ending from it."""

    chance: Array
    before: Array
    after: Array


class Coefficients(NamedTuple):
    values: Array


class Sample(NamedTuple):
    """All that the likelihood reads. `as_numbers` fits it for a graph."""

    links: Links
    records: Records
    plan: Plan
    blocks: Array
    discount: float
    students: int
    types: int

    def as_numbers(self) -> "Sample":
        """A tensor cannot hold named fields, so `sweep` names them again."""
        return nested(Sample, (x.view(x.dtype[0]) if _is_named(x) else x for x in leaves(self)))


def _is_named(field: Any) -> bool:
    return isinstance(field, np.ndarray) and field.dtype.names is not None


@borrowing
@kernel
def observe(records: Records, route: int, lane: int, work: Work, flow: Flow, m: int) -> float:
    """The log probability of a route, given the solution in a lane. It fills row `m` of `flow`."""
    arcs, first, end = records.arcs, records.bounds[route], records.bounds[route + 1]
    last = arcs[end - 1].target
    for vertex in range(last + 1):
        flow.before[m, vertex] = 0.0
    flow.before[m, 0] = _HEADROOM
    for k in range(first, end):
        arc, chance = arcs[k], 1.0
        if arc.kind == DECISION:
            chance = work.weight[arc.choice, lane] / work.total[arc.state, lane]
        elif arc.kind == RESULT:
            above, below, overlap = _between(arc, lane, work)
            chance = above * below * (1.0 - overlap)
        elif arc.kind == COLLEGE:
            everything = 1.0
            for college in range(work.match_odds.shape[1]):
                odds = _college_odds(arc, college, lane, work)
                everything += odds
                chance = odds if college == arc.chosen else chance
            chance /= everything
        flow.chance[m, k - first] = chance
        flow.before[m, arc.target] += flow.before[m, arc.source] * chance
    return math.log(flow.before[m, last]) - math.log(_HEADROOM)


@borrowing
@kernel
def observe_adjoint(tables: Tables, links: Links, observed: Any, weight: float, bars: Bars) -> None:
    """Each arc adds the gradient of its log chance, times the probability that it was taken.

    `observed` are the arguments that `observe` had.
    """
    records, route, lane, work, flow, m = observed
    arcs, first, end = records.arcs, records.bounds[route], records.bounds[route + 1]
    last, colleges = arcs[end - 1].target, work.match_odds.shape[1]
    for vertex in range(last):
        flow.after[vertex] = 0.0
    flow.after[last] = weight / flow.before[m, last]
    for k in range(end - 1, first - 1, -1):
        arc = arcs[k]
        onward = flow.chance[m, k - first] * flow.after[arc.target]
        flow.after[arc.source] += onward
        taken = flow.before[m, arc.source] * onward
        if taken == 0.0:
            continue
        if arc.kind == DECISION:
            bars.weight[arc.choice, lane] += taken / work.weight[arc.choice, lane]
            total_bar = taken / work.total[arc.state, lane]
            for j in options_in(links, arc.state):
                bars.weight[links.options[j], lane] -= total_bar
        elif arc.kind == RESULT:
            row, move, dimension = arc.row + EFFORT, arc.move, arc.dimension
            above, below, overlap = _between(arc, lane, work)
            width_bar, odds_bar = overlap / (1.0 - overlap), taken * (below - above)
            bars.tables.cut[arc.cleared] -= taken * (1.0 - above + width_bar)
            bars.tables.cut[arc.missed] += taken * (1.0 - below + width_bar)
            bars.indices[row, lane] += tables.slope[dimension] * odds_bar
            bars.tables.shift[move, EFFORT] += tables.slope[dimension] * odds_bar
            if dimension:
                log_effort = work.indices[row, lane] + tables.shift[move, EFFORT]
                bars.indices[row + dimension, lane] += odds_bar
                bars.tables.slope[dimension] += odds_bar * log_effort
        elif arc.kind == COLLEGE:
            everything = 1.0
            for college in range(colleges):
                everything += _college_odds(arc, college, lane, work)
            for college in range(colleges):
                odds = _college_odds(arc, college, lane, work)
                bar = taken * ((college == arc.chosen) - odds / everything)
                bars.indices[len(bars.indices) - (2 - arc.step) * colleges + college, lane] += bar
                bars.tables.leaving[arc.way, COLLEGES + arc.step * colleges + college] += bar
                bars.tables.match[arc.entered, college] += bar


@borrowing
@inline
def _between(arc: Any, lane: int, work: Work) -> tuple[float, float, float]:
    """F(low) - F(high) as the product F(low) (1 - F(high)) (1 - overlap), which cannot cancel."""
    odds = (
        work.odds[arc.row + EFFORT + arc.dimension, lane] * work.move_odds[arc.move, arc.dimension]
    )
    low = work.cut_odds[arc.cleared]
    inverse_high = 1.0 / work.cut_odds[arc.missed] if arc.missed else 0.0
    return odds / (odds + low), 1.0 / (1.0 + odds * inverse_high), low * inverse_high


@borrowing
@inline
def _college_odds(arc: Any, college: int, lane: int, work: Work) -> float:
    """Against none: of entering an option at step 0, and of its degree at step 1."""
    colleges = work.match_odds.shape[1]
    return (
        work.odds[len(work.odds) - (2 - arc.step) * colleges + college, lane]
        * work.exit_odds[arc.way, COLLEGES + arc.step * colleges + college]
        * work.match_odds[arc.entered, college]
    )


@kernel
def sweep(values: Array, sample: Sample, weights: Array, mode: Any) -> tuple[Array, Array]:
    """The (types, students) log joint density, and the gradient of its sum times `weights`.

    Under `POSTERIOR_WEIGHTS` the weights are written, not read.
    """
    numbers, given, plan, blocks, discount, students, types = sample
    nodes, states, choices, pairs, hurdles = numbers[:5]
    named = nodes.view(NODE), states.view(STATE), choices.view(CHOICE), pairs.view(PAIR)
    links = Links(*named, hurdles.view(HURDLE), *numbers[5:])
    records = Records(given.students.view(STUDENT), given.bounds, given.arcs.view(ARC))
    tables, (flat_bar, tables_bar) = lay_out(values, plan)[1], lay_out(np.zeros(len(values)), plan)
    work = new_work(tables, links)
    by_node = rows(len(work.indices)), rows(len(work.weight)), rows(len(work.gain))
    bars = Bars(tables_bar, *by_node, rows(len(tables.cut)), rows(len(tables.slope)))
    log_joint, per_block, longest = np.zeros((types, students)), LANES // types, 1
    for route in range(len(records.bounds) - 1):
        longest = max(longest, records.bounds[route + 1] - records.bounds[route] + 1)
    flow = Flow(np.zeros((types, longest)), np.zeros((types, longest)), np.zeros(longest))
    staying, against = np.zeros((types, 1)), np.zeros((types, 1))
    for block in range(len(blocks)):
        solve(tables, links, blocks[block], discount, work)
        clear(bars.indices, len(bars.indices))
        clear(bars.weight, len(bars.weight))
        for student in range(block * per_block, min((block + 1) * per_block, students)):
            pupil, lane, total = records.students[student], student % per_block * types, 0.0
            # A late entrant is in the data only by having stayed, so that chance divides theirs.
            for part in range(1 + (pupil.staying >= 0)):
                route, column = (pupil.staying, 0) if part else (pupil.route, student)
                logs, shares = (staying, against) if part else (log_joint, weights)
                for m in range(types):
                    history = observe(records, route, lane + m, work, flow, m)
                    logs[m, column] = tables.log_share[pupil.age, m] + history
                if part or mode == POSTERIOR_WEIGHTS:
                    log_total = _posterior(logs, column, shares)
                    for m in range(types * part):
                        log_joint[m, student] -= log_total
                        against[m, 0] *= -total
                for m in range(types * (mode != VALUE_ONLY)):
                    weight = shares[m, column]
                    total += weight
                    tables_bar.log_share[pupil.age, m] += weight
                    if weight != 0.0:
                        observed = records, route, lane + m, work, flow, m
                        observe_adjoint(tables, links, observed, weight, bars)
        if mode != VALUE_ONLY:
            solve_adjoint(tables, links, blocks[block], discount, work, bars)
    # A threshold enters the log odds of clearing it with a minus sign.
    for cut in range(len(tables.cut)):
        tables_bar.cut[cut] -= across(get(bars.cut, cut))
    for dimension in range(len(tables.slope)):
        tables_bar.slope[dimension] += across(get(bars.slope, dimension))
    values_bar = np.zeros(len(values))
    for k in range(len(plan.place)):
        values_bar[plan.term[k]] += plan.multiplier[k] * flat_bar[plan.place[k]]
    return log_joint, values_bar


@borrowing
@inline
def _posterior(log_joint: Array, student: int, weights: Array) -> float:
    """Write the types' probabilities, and return the log of their sum."""
    largest, total = -math.inf, 0.0
    for m in range(len(weights)):
        largest = max(largest, log_joint[m, student])
    for m in range(len(weights)):
        weights[m, student] = math.exp(log_joint[m, student] - largest)
        total += weights[m, student]
    for m in range(len(weights)):
        weights[m, student] /= total
    return largest + math.log(total)


@kernel
def log_joint(params: Coefficients, sample: Sample) -> tuple[Array, Array, Array]:
    """The (types, students) log joint density; kept, the type weights and their bars.tables."""
    weights = np.zeros((sample.types, sample.students))
    # A plain constant would have Numba compile `sweep` once more for that value.
    result, gradient = sweep(params.values, sample, weights, np.int64(POSTERIOR_WEIGHTS))
    return result, weights, gradient


@kernel
def log_joint_adjoint(
    params: Coefficients, sample: Sample, results: Any, cotangents: Any
) -> tuple[Array]:
    asked, foreseen = cotangents[0], results[1]
    for m in range(asked.shape[0]):
        for student in range(asked.shape[1]):
            if abs(asked[m, student] - foreseen[m, student]) > 1e-14:
                return (sweep(params.values, sample, asked, np.int64(GIVEN_WEIGHTS))[1],)
    return (results[2].copy(),)


def shapes(params: Coefficients, sample: Sample) -> list[tuple[Any, ...]]:
    return [(sample.types, sample.students)]


HISTORIES = Solver(log_joint, log_joint_adjoint, shapes, kept=(2, 1))
