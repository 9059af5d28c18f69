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
from bayesedu.tracking.lanes import LANES, across, borrowing, clear, get, rows
from bayesedu.tracking.lattice import FIRST_OPTION, Links
from bayesedu.tracking.routes import COLLEGE, DECISION, RESULT
from bayesedu.tracking.solve import EFFORT, Pulls, Tables, Work, new_work, solve, solve_adjoint

# The columns of `Records.students` and of `Records.arcs`.
ROUTE, STAYING, AGE = range(3)
SOURCE, TARGET, KIND, EVENT = range(4)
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
        Where each route starts among the arcs, which have the fields of `routes.Arc`.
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
    """The fields of `Links` and `Records`, the blocks of pupils, and the map to `Tables`."""

    nodes: Array
    states: Array
    choices: Array
    options: Array
    pairs: Array
    hurdles: Array
    source: Array
    students: Array
    bounds: Array
    arcs: Array
    blocks: Array
    places: Array
    multipliers: Array
    shapes: Array
    discount: float


@borrowing
@kernel
def observe(
    records: Records, match_odds: Array, route: int, lane: int, work: Work, flow: Flow, m: int
) -> float:
    """The log probability of a route, given the solution in a lane. It fills row `m` of `flow`."""
    arcs, first, end = records.arcs, records.bounds[route], records.bounds[route + 1]
    last = arcs[end - 1, TARGET]
    for vertex in range(last + 1):
        flow.before[m, vertex] = 0.0
    flow.before[m, 0] = _HEADROOM
    for k in range(first, end):
        chance = 1.0
        if arcs[k, KIND] == DECISION:
            chance = work.weight[arcs[k, EVENT + 1], lane] / work.total[arcs[k, EVENT], lane]
        elif arcs[k, KIND] == RESULT:
            above, below, overlap = _between(arcs, k, lane, work)
            chance = above * below * (1.0 - overlap)
        elif arcs[k, KIND] == COLLEGE:
            everything = 1.0
            for college in range(match_odds.shape[1]):
                odds = _college_odds(arcs, k, college, lane, match_odds, work)
                everything += odds
                chance = odds if college == arcs[k, EVENT + 3] else chance
            chance /= everything
        flow.chance[m, k - first] = chance
        flow.before[m, arcs[k, TARGET]] += flow.before[m, arcs[k, SOURCE]] * chance
    return math.log(flow.before[m, last]) - math.log(_HEADROOM)


@borrowing
@kernel
def observe_adjoint(
    tables: Tables,
    links: Links,
    records: Records,
    match_odds: Array,
    route: int,
    lane: int,
    work: Work,
    flow: Flow,
    m: int,
    weight: float,
    pulls: Pulls,
    gradient: Tables,
) -> None:
    """Each arc adds the gradient of its log chance, times the probability that it was taken."""
    arcs, first, end = records.arcs, records.bounds[route], records.bounds[route + 1]
    last, colleges = arcs[end - 1, TARGET], match_odds.shape[1]
    for vertex in range(last):
        flow.after[vertex] = 0.0
    flow.after[last] = weight / flow.before[m, last]
    for k in range(end - 1, first - 1, -1):
        onward = flow.chance[m, k - first] * flow.after[arcs[k, TARGET]]
        flow.after[arcs[k, SOURCE]] += onward
        taken = flow.before[m, arcs[k, SOURCE]] * onward
        if taken == 0.0:
            continue
        if arcs[k, KIND] == DECISION:
            state, choice = arcs[k, EVENT], arcs[k, EVENT + 1]
            pulls.weight[choice, lane] += taken / work.weight[choice, lane]
            on_total = taken / work.total[state, lane]
            for j in range(
                links.states[state, FIRST_OPTION], links.states[state + 1, FIRST_OPTION]
            ):
                pulls.weight[links.options[j], lane] -= on_total
        elif arcs[k, KIND] == RESULT:
            row, move, dimension = arcs[k, EVENT] + EFFORT, arcs[k, EVENT + 1], arcs[k, EVENT + 2]
            above, below, overlap = _between(arcs, k, lane, work)
            on_width = overlap / (1.0 - overlap)
            gradient.cut[arcs[k, EVENT + 3]] -= taken * (1.0 - above + on_width)
            gradient.cut[arcs[k, EVENT + 4]] += taken * (1.0 - below + on_width)
            on_odds = taken * (below - above)
            pulls.indices[row, lane] += tables.slope[dimension] * on_odds
            gradient.shift[move, 1] += tables.slope[dimension] * on_odds
            if dimension:
                log_effort = work.indices[row, lane] + tables.shift[move, 1]
                pulls.indices[row + dimension, lane] += on_odds
                gradient.slope[dimension] += on_odds * log_effort
        elif arcs[k, KIND] == COLLEGE:
            way, step, entered = arcs[k, EVENT], arcs[k, EVENT + 1], arcs[k, EVENT + 2]
            everything = 1.0
            for college in range(colleges):
                everything += _college_odds(arcs, k, college, lane, match_odds, work)
            for college in range(colleges):
                odds = _college_odds(arcs, k, college, lane, match_odds, work)
                pull = taken * ((college == arcs[k, EVENT + 3]) - odds / everything)
                pulls.indices[len(pulls.indices) - (2 - step) * colleges + college, lane] += pull
                gradient.leaving[way, 1 + step * colleges + college] += pull
                gradient.match[entered, college] += pull


@borrowing
@inline
def _between(arcs: Array, k: int, lane: int, work: Work) -> tuple[float, float, float]:
    """F(low) - F(high) as the product F(low) (1 - F(high)) (1 - overlap), which cannot cancel."""
    row, move, dimension = arcs[k, EVENT], arcs[k, EVENT + 1], arcs[k, EVENT + 2]
    odds = work.odds[row + EFFORT + dimension, lane] * work.move_odds[move, dimension]
    low, missed = work.cut_odds[arcs[k, EVENT + 3]], arcs[k, EVENT + 4]
    inverse_high = 1.0 / work.cut_odds[missed] if missed else 0.0
    return odds / (odds + low), 1.0 / (1.0 + odds * inverse_high), low * inverse_high


@borrowing
@inline
def _college_odds(
    arcs: Array, k: int, college: int, lane: int, match_odds: Array, work: Work
) -> float:
    """Against none: of entering an option at step 0, and of its degree at step 1."""
    way, step, entered = arcs[k, EVENT], arcs[k, EVENT + 1], arcs[k, EVENT + 2]
    colleges = match_odds.shape[1]
    return (
        work.odds[len(work.odds) - (2 - step) * colleges + college, lane]
        * work.exit_odds[way, 1 + step * colleges + college]
        * match_odds[entered, college]
    )


@kernel
def _views(flat: Array, shapes: Array) -> Tables:
    """Cut a vector into `Tables`; each row of `shapes` is (start, end, rows, columns)."""
    return Tables(
        _view(flat, shapes[0]),
        _view(flat, shapes[1]),
        flat[shapes[2, 0] : shapes[2, 1]],
        flat[shapes[3, 0] : shapes[3, 1]],
        _view(flat, shapes[4]),
        _view(flat, shapes[5]),
        _view(flat, shapes[6]),
    )


@inline
def _view(flat: Array, shape: Array) -> Array:
    return flat[shape[0] : shape[1]].reshape(shape[2], shape[3])


@kernel
def sweep(
    values: Array, sample: Sample, weights: Array, mode: int | np.int64
) -> tuple[Array, Array]:
    """The (types, students) log joint density, and the gradient of its sum times `weights`.

    Under `POSTERIOR_WEIGHTS` the weights are written, not read.
    """
    s = sample
    links = Links(s.nodes, s.states, s.choices, s.options, s.pairs, s.hurdles, s.source)
    records = Records(s.students, s.bounds, s.arcs)
    flat, flat_gradient = np.zeros(s.shapes[-1, 1]), np.zeros(s.shapes[-1, 1])
    for k in range(len(s.places)):
        flat[s.places[k, 0]] += s.multipliers[k] * values[s.places[k, 1]]
    tables, gradient = _views(flat, s.shapes), _views(flat_gradient, s.shapes)
    tables.slope[0] = 1.0
    match_odds = np.zeros(tables.match.shape)
    for entered in range(len(match_odds)):
        for college in range(match_odds.shape[1]):
            match_odds[entered, college] = math.exp(tables.match[entered, college])
    work = new_work(tables, links)
    by_node = rows(len(work.indices)), rows(len(work.weight)), rows(len(work.gain))
    pulls = Pulls(*by_node, rows(len(tables.cut)), rows(len(tables.slope)))

    types, students = weights.shape
    per_block = LANES // types
    log_joint, longest = np.zeros((types, students)), 1
    for route in range(len(s.bounds) - 1):
        longest = max(longest, s.bounds[route + 1] - s.bounds[route] + 1)
    flow = Flow(np.zeros((types, longest)), np.zeros((types, longest)), np.zeros(longest))
    staying, against = np.zeros((types, 1)), np.zeros((types, 1))
    for block in range(len(s.blocks)):
        solve(tables, links, s.blocks[block], s.discount, work)
        clear(pulls.indices, len(pulls.indices))
        clear(pulls.weight, len(pulls.weight))
        for student in range(block * per_block, min((block + 1) * per_block, students)):
            lane, age, total = student % per_block * types, s.students[student, AGE], 0.0
            # A late entrant is in the data only by having stayed, so that chance divides theirs.
            for part in range(1 + (s.students[student, STAYING] >= 0)):
                route = s.students[student, part]
                logs, shares, column = (
                    (staying, against, 0) if part else (log_joint, weights, student)
                )
                for m in range(types):
                    history = observe(records, match_odds, route, lane + m, work, flow, m)
                    logs[m, column] = tables.log_share[age, m] + history
                if part or mode == POSTERIOR_WEIGHTS:
                    log_total = _posterior(logs, column, shares)
                    for m in range(types * part):
                        log_joint[m, student] -= log_total
                        against[m, 0] *= -total
                for m in range(types * (mode != VALUE_ONLY)):
                    weight = shares[m, column]
                    total += weight
                    gradient.log_share[age, m] += weight
                    if weight != 0.0:
                        observed = records, match_odds, route, lane + m, work, flow, m
                        observe_adjoint(tables, links, *observed, weight, pulls, gradient)
        if mode != VALUE_ONLY:
            solve_adjoint(tables, links, s.blocks[block], s.discount, work, pulls, gradient)

    # A threshold enters the log odds of clearing it with a minus sign.
    for cut in range(len(tables.cut)):
        gradient.cut[cut] -= across(get(pulls.cut, cut))
    for dimension in range(len(tables.slope)):
        gradient.slope[dimension] += across(get(pulls.slope, dimension))
    result = np.zeros(len(values))
    for k in range(len(s.places)):
        result[s.places[k, 1]] += s.multipliers[k] * flat_gradient[s.places[k, 0]]
    return log_joint, result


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
    """The (types, students) log joint density; kept, the type weights and their gradient."""
    weights = np.zeros((sample.shapes[-1, 3], len(sample.students)))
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
    return [(sample.shapes[-1, 3], sample.students.shape[0])]


HISTORIES = Solver(log_joint, log_joint_adjoint, shapes, kept=(2, 1))
