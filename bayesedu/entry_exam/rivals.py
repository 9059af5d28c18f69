"""The chance that each other major is worth less than the chosen one, log F(v^-1(v)).

With a few majors it is solved at every node of every integral. With many, each major's is tabulated
once in v, and all the integrals read the table.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.entry_exam.chance import AT, DIRECTIONS, Exam, column, cost_of, value_partials
from bayesedu.entry_exam.nodes import rival_kinks
from bayesedu.entry_exam.solve import (
    LOG_VALUE,
    PATH_UTILITY,
    PATH_VALUE,
    Schedule,
    efforts_worth,
)
from bayesedu.ops import vecmath
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.quadrature import chebyshev_nodes, chebyshev_transform

# A row about the rivals holds the derivatives in the directions, and then these. `TASTES` is
# followed by the derivatives in each major's mean and sd.
BY_LOG_VALUE, LOG_CDF, TASTES = range(DIRECTIONS, DIRECTIONS + 3)

# The rows of `values`.
PLAIN, LOGGED = range(2)
_POINTS = 6
_SHARES = chebyshev_nodes(_POINTS, 0.0, 1.0)
_TRANSFORM = chebyshev_transform(_POINTS)


class Tastes(NamedTuple):
    """For each major: the mean, the sd, and the utility above which no mass is left."""

    mean: Array
    sd: Array
    top: Array


class Table(NamedTuple):
    """The log values that end its panels; and at their points, rows by major and for all majors."""

    ends: Array
    by_major: Array
    total: Array


@kernel
def _reach(rival: Schedule, top: float) -> tuple[float, float]:
    """The log value up to which a rival is idle, and the value beyond which it is surely beaten."""
    last_idle, last_value = rival.log_idle_chance + math.log(top), -1.0
    if len(rival.path) > 1 and rival.switches[0, LOG_VALUE] < last_idle:
        last_idle = rival.switches[0, LOG_VALUE]
        for point in rival.path:
            last_value = point[PATH_VALUE]
            if point[PATH_UTILITY] > top:
                break
    return last_idle, last_value


@kernel
def add_rival(
    exam: Exam,
    arc: Array,
    rival: Schedule,
    major: int,
    tastes: Tastes,
    values: Array,
    rows: Array,
    place: Any,
) -> None:
    """Add one rival to `rows`, its tastes at `place`. `values` has rising rows of v and log v."""
    mean, sd = tastes.mean[major], tastes.sd[major]
    last_idle, last_value = _reach(rival, tastes.top[major])
    idle = 0
    while idle < values.shape[1] and values[LOGGED, idle] < last_idle:
        idle += 1
    count = idle
    while count < values.shape[1] and values[PLAIN, count] < last_value:
        count += 1

    efforts, chances = efforts_worth(exam, arc, rival, values[PLAIN, idle:count], 2e-6)
    utility, log_cdf, hazard = np.empty(count), np.empty(count), np.empty(count)
    for n in range(idle):
        utility[n] = vecmath.exp(values[LOGGED, n] - rival.log_idle_chance)
    for i in range(count - idle):
        utility[idle + i] = (values[PLAIN, idle + i] + cost_of(exam, efforts[i])) / column(
            chances, i
        ).p
    for n in range(count):
        log_cdf[n], hazard[n] = vecmath.log_normal_cdf_and_slope((utility[n] - mean) / sd)

    d_log_idle = rival.d_log_idle_chance
    for n in range(count):
        by_utility = hazard[n] / sd
        rows[n, LOG_CDF] += log_cdf[n]
        rows[n, place] = -by_utility
        rows[n, place + 1] = -by_utility * (utility[n] - mean) / sd
        if n < idle:
            rows[n, BY_LOG_VALUE] += by_utility * utility[n]
            for j in range(DIRECTIONS):
                rows[n, j] -= by_utility * utility[n] * d_log_idle[j]
        else:  # The envelope theorem.
            at = column(chances, n - idle)
            partials = value_partials(exam, rival.hurdle, efforts[n - idle], at, utility[n])
            rows[n, BY_LOG_VALUE] += by_utility / at.p * values[PLAIN, n]
            for j in range(DIRECTIONS):
                rows[n, j] -= by_utility / at.p * partials[j]


@kernel
def _panel_ends(exam: Exam, schedules: list[Schedule], tastes: Tastes, density: float) -> Array:
    """Panels run from zero to every major's kinks, split so that no utility moves far in one."""
    kinks = rival_kinks(schedules, np.int64(-1), tastes.top)
    highest, span = kinks[-1, AT], 0.0
    for major, rival in enumerate(schedules):
        last_value = _reach(rival, tastes.top[major])[1]
        highest = max(highest, math.log(last_value)) if last_value > 0 else highest
        span = max(span, tastes.top[major] / tastes.sd[major])
    # Once effort pays, utility grows like the log of v, on about this scale.
    least = 0.1 * exam.cost / max(exam.rate_1, exam.rate_2)
    ends = [-math.inf]
    for k in range(len(kinks) + 1):
        high = kinks[k, AT] if k < len(kinks) else highest
        if not high > ends[-1]:
            continue
        # v is convex and zero at zero, so a utility moves by a smaller share than v does.
        share, offset = math.exp(ends[-1] - high), least / math.exp(max(high, -100.0))
        while (share := share + min(1 / span, (share + offset) / 2) / density) < 1:
            ends.append(high + math.log(share))
        ends.append(high)
    return np.array(ends)


@kernel
def tabulate(
    exam: Exam, arc: Array, schedules: list[Schedule], tastes: Tastes, density: float
) -> Table:
    """`density` is the number of panels for each sd that a utility moves."""
    ends, majors = _panel_ends(exam, schedules, tastes, density), len(schedules)
    values = np.empty((2, _POINTS * (len(ends) - 1)))
    for n in range(values.shape[1]):
        low, high = ends[n // _POINTS], ends[n // _POINTS + 1]
        values[LOGGED, n] = high + math.log1p(math.expm1(low - high) * (1 - _SHARES[n % _POINTS]))
        values[PLAIN, n] = math.exp(values[LOGGED, n])
    by_major = np.zeros((majors, values.shape[1], TASTES + 2))
    total = np.zeros((values.shape[1], TASTES + 2 * majors))
    for major, rival in enumerate(schedules):
        rows = by_major[major]
        add_rival(exam, arc, rival, major, tastes, values, rows, np.int64(TASTES))
        for n in range(len(rows)):
            for j in range(TASTES):
                total[n, j] += rows[n, j]
            for j in range(2):
                total[n, TASTES + 2 * major + j] = rows[n, TASTES + j]
    return Table(ends, by_major, total)


@inline
def _weigh_points(share: float, weights: Array) -> None:
    x, before, now = 2 * share - 1, 2 * share - 1, 1.0
    for point in range(_POINTS):
        weights[point] = 0.0
    for degree in range(_POINTS):
        for point in range(_POINTS):
            weights[point] += now * _TRANSFORM[degree, point]
        before, now = now, 2 * x * now - before


@kernel
def read_rivals(table: Table, chosen: int, values: Array, rows: Array) -> None:
    """Fill `rows` as `add_rival` would for all but `chosen`, whose own tastes are left spoiled."""
    ends, total, own = table.ends, table.total, table.by_major[chosen]
    weights, panel = np.empty(_POINTS), 0
    for n in range(values.shape[1]):
        while panel < len(ends) - 1 and ends[panel + 1] < values[LOGGED, n]:
            panel += 1
        if panel == len(ends) - 1:
            break
        high = ends[panel + 1]
        _weigh_points(
            1 - math.expm1(values[LOGGED, n] - high) / math.expm1(ends[panel] - high), weights
        )
        first = np.uint64(_POINTS * panel)
        for j in range(total.shape[1]):
            value = 0.0
            for point in range(_POINTS):
                value += weights[point] * total[first + np.uint64(point), j]
            rows[n, j] = value
        for point in range(_POINTS):
            for j in range(TASTES):
                rows[n, j] -= weights[point] * own[first + np.uint64(point), j]
