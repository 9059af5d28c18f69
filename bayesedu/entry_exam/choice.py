"""The probability of the chosen major, weighted by how well its optimal effort fits the grades.

    L = int_0^inf f(u) prod_r F_r(v_r^-1(v(u))) exp(pull y(u) - precision y(u)^2 / 2) du / P(apply)

The exponential is the density of the grades at effort y over their density at no effort. Applicants
who share a pattern of covariates and a major share everything else, so the nodes are built once for
them, with derivatives in the few directions that reach them. The adjoint only sums those.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.entry_exam.chance import (
    AT,
    BY_LEVEL_1,
    BY_LEVEL_2,
    DIRECTIONS,
    SLOPES,
    Exam,
    chances_at,
    column,
    cost_of,
    first_order,
    first_order_partials,
    make_arc,
    make_hurdle,
    value_partials,
)
from bayesedu.entry_exam.nodes import TAIL, Nodes, Reach, place_nodes, rival_kinks
from bayesedu.entry_exam.rivals import (
    BY_LOG_VALUE,
    LOG_CDF,
    LOGGED,
    PLAIN,
    TASTES,
    Table,
    Tastes,
    add_rival,
    read_rivals,
    tabulate,
)
from bayesedu.entry_exam.solve import Schedule, solve_effort
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel

# After the directions, a node's terms are its mass and that times y and y^2, and the mass times
# the derivatives of y and of y^2 / 2.
_MASS, _EFFORT, _SQUARE, _SHIFT = range(DIRECTIONS, DIRECTIONS + 4)
_SPREAD = _SHIFT + DIRECTIONS
_TERMS = _SPREAD + DIRECTIONS
# An applicant's Jacobian has the directions, the pull and precision, and the tastes.
_BY_PULL, _BY_PRECISION, _JACOBIAN_TASTES = range(DIRECTIONS, DIRECTIONS + 3)


class ChoiceParams(NamedTuple):
    """The stage-1 and final scores are standardised by their noise.

    Attributes
    ----------
    level
        (2, patterns): each expected score without effort, times `score_precision`.
    score_precision, rate
        (2,): one over each score's sd, and the sd that a unit of effort adds.
    taste_mean, taste_sd
        (majors, patterns) and (majors,).
    pull, precision
        (applicants,): what the grades say of effort. Zeros give the probability of the choice.
    """

    level: Array
    score_precision: Array
    rate: Array
    correlation: float
    cost: float
    curvature: float
    taste_mean: Array
    taste_sd: Array
    pull: Array
    precision: Array


class ChoiceData(NamedTuple):
    """`order[starts[c]:starts[c + 1]]` lists the applicants of c = pattern * majors + major.

    `table_density` is as in `rivals.tabulate`, or zero for no table.
    """

    thresholds: Array
    order: Array
    starts: Array
    rules: Array
    table_density: float = 0.0


@inline
def _beyond(mean: float, sd: float, squared_tail: float) -> float:
    """The utility where a taste's log density is `squared_tail` / 2 below its best over u > 0."""
    return mean + math.sqrt(min(mean, 0.0) ** 2 + squared_tail * sd * sd)


@kernel
def _weigh_nodes(
    exam: Exam,
    arc: Array,
    schedules: list[Schedule],
    chosen: int,
    tastes: Tastes,
    nodes: Nodes,
    table: Table,
) -> tuple[Array, Array, Array, Array]:
    """Each node's effort, its log density, the terms this multiplies, and its row of rivals."""
    own, position, weight, idle = schedules[chosen], nodes.position, nodes.weight, nodes.idle
    mean, sd, count = tastes.mean[chosen], tastes.sd[chosen], len(position)
    efforts, utility, rise = np.zeros(count), np.empty(count), np.ones(count)
    for n in range(idle, count):
        efforts[n] = position[n, AT]
    chances = chances_at(exam, arc, own.hurdle, efforts[idle:])
    values, log_density = np.empty((2, count)), np.empty(count)
    for n in range(count):
        if n < idle:
            utility[n] = position[n, AT]
            values[LOGGED, n] = own.log_idle_chance + vecmath.log(utility[n])
            values[PLAIN, n] = vecmath.exp(values[LOGGED, n])
        else:
            at = column(chances, n - idle)
            utility[n], rise[n] = first_order(exam, own.hurdle, efforts[n], at)
            # Just past a jump from zero the value is a difference that rounding can wipe out.
            revenue = at.p * utility[n]
            values[PLAIN, n] = max(revenue - cost_of(exam, efforts[n]), 1e-14 * revenue)
            values[LOGGED, n] = vecmath.log(values[PLAIN, n])
        log_density[n] = -0.5 * ((utility[n] - mean) / sd) ** 2

    rivals = np.zeros((count, TASTES + 2 * len(schedules)))
    if len(table.ends):
        read_rivals(table, chosen, values, rivals)
    for major, rival in enumerate(schedules):
        if major != chosen and not len(table.ends):
            add_rival(exam, arc, rival, major, tastes, values, rivals, TASTES + 2 * major)

    terms = np.zeros((count, _TERMS))
    d_log_idle = own.d_log_idle_chance
    for n in range(count):
        z, effort, mass = (utility[n] - mean) / sd, efforts[n], weight[n, AT] * rise[n]
        log_density[n] += rivals[n, LOG_CDF]
        rivals[n, TASTES + 2 * chosen] = z / sd
        rivals[n, TASTES + 2 * chosen + 1] = (z * z - 1.0) / sd
        by_log_value = mass * rivals[n, BY_LOG_VALUE]
        for j in range(DIRECTIONS):
            terms[n, j] = mass * rivals[n, j] + rise[n] * weight[n, SLOPES + j]
        if n < idle:
            by_utility = by_log_value / utility[n] - mass * z / sd
            for j in range(DIRECTIONS):
                terms[n, j] += by_log_value * d_log_idle[j] + by_utility * position[n, SLOPES + j]
        else:
            at, by_value = column(chances, n - idle), by_log_value / values[PLAIN, n]
            by_utility = by_value * at.p - mass * z / sd
            direct = value_partials(exam, own.hurdle, effort, at, utility[n])
            indirect = first_order_partials(exam, own.hurdle, effort, at, by_utility, weight[n, AT])
            for j in range(DIRECTIONS):
                d_effort = position[n, SLOPES + j]
                terms[n, j] += by_value * direct[j] + indirect[j] + indirect[-1] * d_effort
                terms[n, _SHIFT + j] = mass * d_effort
                terms[n, _SPREAD + j] = mass * effort * d_effort
        terms[n, _MASS], terms[n, _EFFORT] = mass, mass * effort
        terms[n, _SQUARE] = mass * effort * effort
    return efforts, log_density, terms, rivals


@kernel
def _reach(
    exam: Exam, tastes: Tastes, chosen: int, pull: Array, precision: Array, members: Array
) -> Reach:
    """Bound the integral so that it holds all the mass for each of `members`."""
    effort, evidence, rate = 0.0, 0.0, max(exam.rate_1, exam.rate_2)
    for i in members:
        if precision[i] > 0.0:
            likeliest = max(pull[i], 0.0) / precision[i]
            effort = max(effort, likeliest + TAIL / math.sqrt(precision[i]))
            evidence = max(evidence, likeliest * pull[i])
            rate = max(rate, math.sqrt(precision[i]))
        else:
            effort = math.inf
    span = 0.0
    for major in range(len(tastes.sd)):
        span = max(span, tastes.top[major] / tastes.sd[major] if major != chosen else 0.0)
    mean, sd = tastes.mean[chosen], tastes.sd[chosen]
    utmost = _beyond(mean, sd, TAIL**2 + evidence)
    return Reach(tastes.top[chosen], utmost, effort, rate, sd, span)


@kernel
def _sum_nodes(
    weighed: tuple[Array, Array, Array, Array],
    pull: Array,
    precision: Array,
    members: Array,
    result: Array,
    jacobian: Array,
) -> None:
    """Write the log integral for each of `members`, and its derivatives."""
    efforts, log_density, terms, rivals = weighed
    fit = np.empty((len(members), len(efforts)))
    for m, i in enumerate(members):
        linear, quadratic, largest = pull[i], 0.5 * precision[i], -math.inf
        for n in range(len(efforts)):
            fit[m, n] = log_density[n] + efforts[n] * (linear - quadratic * efforts[n])
        for n in range(len(efforts)):
            largest = fit[m, n] if fit[m, n] > largest else largest
        for n in range(len(efforts)):
            fit[m, n] = vecmath.exp(fit[m, n] - largest)
        result[i] = largest
    sums = np.dot(fit, terms)
    for m in range(len(members)):
        for n in range(len(efforts)):
            fit[m, n] *= terms[n, _MASS]
    by_tastes = np.dot(fit, rivals)
    for m, i in enumerate(members):
        scale = 1.0 / sums[m, _MASS]
        result[i] -= vecmath.log(scale)
        for j in range(DIRECTIONS):
            moved = pull[i] * sums[m, _SHIFT + j] - precision[i] * sums[m, _SPREAD + j]
            jacobian[i, j] = (sums[m, j] + moved) * scale
        jacobian[i, _BY_PULL] = sums[m, _EFFORT] * scale
        jacobian[i, _BY_PRECISION] = -0.5 * sums[m, _SQUARE] * scale
        for j in range(rivals.shape[1] - TASTES):
            jacobian[i, _JACOBIAN_TASTES + j] = by_tastes[m, TASTES + j] * scale


@kernel
def log_choice(params: ChoiceParams, data: ChoiceData) -> tuple[Array, Array]:
    """log L for each applicant, and its (applicants, 11 + 2 majors) Jacobian."""
    n_majors, n_patterns = params.taste_mean.shape
    exam = Exam(params.rate[0], params.rate[1], params.correlation, params.cost, params.curvature)
    arc, far_arc = make_arc(exam.correlation, np.bool_(0)), make_arc(exam.correlation, np.bool_(1))
    result = np.empty(len(data.order))
    jacobian = np.empty((len(data.order), _JACOBIAN_TASTES + 2 * n_majors))
    tastes = Tastes(np.empty(n_majors), params.taste_sd, np.empty(n_majors))
    by_mean = np.empty(n_majors)
    for pattern in range(n_patterns):
        schedules, log_none = [], 0.0
        for major in range(n_majors):
            level_1, level_2 = params.level[0, pattern], params.level[1, pattern]
            hurdle = make_hurdle(level_1, level_2, params.score_precision, data.thresholds[major])
            schedules.append(solve_effort(exam, arc, far_arc, hurdle))
            mean, sd = params.taste_mean[major, pattern], tastes.sd[major]
            tastes.mean[major] = mean
            tastes.top[major] = 2.0 ** (np.ceil(8 * math.log2(_beyond(mean, sd, TAIL**2))) / 8)
            log_unwanted, hazard = vecmath.log_normal_cdf_and_slope(-mean / sd)
            log_none, by_mean[major] = log_none + log_unwanted, hazard / sd
        # Only those who want some major apply.
        applies = -math.expm1(log_none)
        odds = (1.0 - applies) / applies
        table = Table(np.empty(0), np.empty((0, 0, 0)), np.empty((0, 0)))
        if data.table_density:
            table = tabulate(exam, arc, schedules, tastes, data.table_density)

        for chosen in range(n_majors):
            cell = pattern * n_majors + chosen
            members = data.order[data.starts[cell] : data.starts[cell + 1]]
            if len(members) == 0:
                continue
            reach = _reach(exam, tastes, chosen, params.pull, params.precision, members)
            kinks = rival_kinks(schedules, chosen, tastes.top)
            nodes = place_nodes(exam, arc, schedules[chosen], kinks, reach, data.rules)
            weighed = _weigh_nodes(exam, arc, schedules, chosen, tastes, nodes, table)
            _sum_nodes(weighed, params.pull, params.precision, members, result, jacobian)
            constant = math.log(applies * tastes.sd[chosen]) + vecmath.LOG_SQRT_2PI
            for i in members:
                result[i] -= constant
                for major in range(n_majors):
                    slope, j = odds * by_mean[major], _JACOBIAN_TASTES + 2 * major
                    jacobian[i, j] -= slope
                    jacobian[i, j + 1] += slope * tastes.mean[major] / tastes.sd[major]
    return result, jacobian


@kernel
def log_choice_adjoint(
    params: ChoiceParams, data: ChoiceData, results: tuple[Array, Array], cotangents: tuple[Array]
) -> tuple[Any, ...]:
    jacobian, bar = results[1], cotangents[0]
    n_majors, n_patterns = params.taste_mean.shape
    level, taste_mean = np.zeros((2, n_patterns)), np.zeros((n_majors, n_patterns))
    shared, taste_sd = np.zeros(DIRECTIONS), np.zeros(n_majors)
    pull, precision = np.empty(len(bar)), np.empty(len(bar))
    for pattern in range(n_patterns):
        for i in data.order[
            data.starts[pattern * n_majors] : data.starts[(pattern + 1) * n_majors]
        ]:
            level[0, pattern] += bar[i] * jacobian[i, BY_LEVEL_1]
            level[1, pattern] += bar[i] * jacobian[i, BY_LEVEL_2]
            for j in range(DIRECTIONS):
                shared[j] += bar[i] * jacobian[i, j]
            pull[i] = bar[i] * jacobian[i, _BY_PULL]
            precision[i] = bar[i] * jacobian[i, _BY_PRECISION]
            for major in range(n_majors):
                taste_mean[major, pattern] += bar[i] * jacobian[i, _JACOBIAN_TASTES + 2 * major]
                taste_sd[major] += bar[i] * jacobian[i, _JACOBIAN_TASTES + 2 * major + 1]
    _, precision_1, _, precision_2, rate_1, rate_2, correlation, cost, curvature = shared
    scores = np.array([precision_1, precision_2]), np.array([rate_1, rate_2]), correlation
    return level, *scores, cost, curvature, taste_mean, taste_sd, pull, precision


def _shapes(params: ChoiceParams, data: ChoiceData) -> list[tuple[Any, ...]]:
    return [(data.order.shape[0],)]


LOG_CHOICE = Solver(log_choice, log_choice_adjoint, _shapes, kept=(2,))
