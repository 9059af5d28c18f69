"""The choice of effort for one major: v(u) = max_y P(y) u - C(y), and the inverse of v.

P is S-shaped, so the problem is not concave. Effort is zero up to an onset, and then follows the
first-order condition u = u(y) along stretches where u(y) rises, jumping from one to the next.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.entry_exam.chance import (
    DIRECTIONS,
    Exam,
    Hurdle,
    chance_at,
    chances_at,
    column,
    cost_of,
    first_order,
    first_order_partials,
    log_chance,
    marginal_cost,
    set_column,
    slope_and_bend,
    value_partials,
)
from bayesedu.ops import vecmath
from bayesedu.ops.jit import kernel

# The columns of `Schedule.switches` and of `Schedule.path`.
UTILITY, LOG_VALUE, EFFORT_BEFORE, EFFORT_AFTER = range(4)
PATH_EFFORT, PATH_UTILITY, PATH_VALUE, PATH_SLOPE = range(4)

# Effort is worth considering only where the weaker margin, in sd, lies between these.
_HOPELESS, _SAFE = -5.0, 7.5
_MOST_POINTS = 272
_MOST_STRETCHES = 5
_MOST_STEPS = 60
_STRETCH = np.dtype([("low", float), ("high", float), ("guess", float)])


class Schedule(NamedTuple):
    """Optimal effort for one applicant and major, at every utility.

    Attributes
    ----------
    log_idle_chance, d_log_idle_chance
        log P(0), and its (directions,) derivatives.
    switches, d_switches
        A row for the onset of effort and for each later jump; derivatives on a last axis.
    path
        (points, 4): y, u, v and dv/dy along the optimum, with a point on each side of every jump.
    """

    hurdle: Hurdle
    log_idle_chance: float
    d_log_idle_chance: Array
    switches: Array
    d_switches: Array
    path: Array


@kernel
def solve_effort(exam: Exam, arc: Array, far_arc: Array, hurdle: Hurdle) -> Schedule:
    """Find where effort starts and jumps, as the upper envelope of each stretch's value."""
    grid = _search_grid(exam, hurdle)
    chances = chances_at(exam, arc, hurdle, grid)
    _seek_dips(exam, arc, hurdle, grid, chances)
    stretches = _rising_stretches(exam, arc, hurdle, grid, chances)
    switches = np.empty((len(stretches), 4))
    on_top = np.zeros(len(stretches) + 1, dtype=np.int64)
    count = 0
    for later in range(1, len(stretches)):
        while True:
            utility, before, after = _crossing(
                exam, arc, hurdle, stretches[on_top[count]], stretches[later]
            )
            if count == 0 or utility > switches[count - 1, UTILITY]:
                break
            count -= 1  # The later stretch overtakes this one before it is ever best.
        switches[count, UTILITY] = utility
        switches[count, EFFORT_BEFORE], switches[count, EFFORT_AFTER] = before, after
        count += 1
        on_top[count] = later
    switches = switches[:count]

    idle = log_chance(hurdle.h, hurdle.k, exam.correlation, far_arc)
    partials = value_partials(exam, hurdle, 0.0, idle, 1.0)
    d_idle = np.empty(DIRECTIONS)
    for j in range(DIRECTIONS):
        d_idle[j] = partials[j]
    d_switches = _complete_switches(exam, arc, hurdle, switches, idle.p, d_idle)
    path = _trace_path(exam, arc, hurdle, grid, chances, switches)
    return Schedule(hurdle, idle.p, d_idle, switches, d_switches, path)


@kernel
def _search_grid(exam: Exam, hurdle: Hurdle) -> Array:
    """Efforts close enough together to bracket each turn of u(y)."""
    a, b = exam.rate_1, exam.rate_2
    fast, slow = max(a, b), min(a, b)
    grid = np.empty(_MOST_POINTS)
    effort = max(0.0, (_HOPELESS - hurdle.h) / a, (_HOPELESS - hurdle.k) / b)
    count = 0
    while count < _MOST_POINTS:
        h, k = hurdle.h + a * effort, hurdle.k + b * effort
        if not min(h, k) < _SAFE:
            break
        grid[count] = effort
        count += 1
        if (h if a > b else k) < _SAFE:
            effort += 0.4 / fast
        else:
            # Once both margins exceed one, P is concave and u(y) only rises.
            effort += max(0.4 / fast, 0.03 / slow) if min(h, k) < 1.0 else 0.3 / slow
    return grid[:count]


@kernel
def _seek_dips(exam: Exam, arc: Array, hurdle: Hurdle, grid: Array, chances: Array) -> None:
    """Move a grid point to each local minimum of u'(y) / u(y), where a new jump would be born."""
    left = middle = 0.0
    for i in range(len(grid)):
        utility, rise = first_order(exam, hurdle, grid[i], column(chances, i))
        right = rise / utility
        if i > 1 and 0.0 < middle <= right and (middle < left or i == 2):
            before, after = grid[i - 1] - grid[i - 2], grid[i] - grid[i - 1]
            falling, rising = (middle - left) / before, (right - middle) / after
            dip = grid[i - 1] - 0.5 * (before + (before + after) * falling / (rising - falling))
            if rising > falling and grid[i - 2] < dip < grid[i]:
                grid[i - 1] = dip
                set_column(chances, i - 1, chance_at(exam, arc, hurdle, dip))
        left, middle = middle, right


@kernel
def _rising_stretches(exam: Exam, arc: Array, hurdle: Hurdle, grid: Array, chances: Array) -> Array:
    """The efforts over which u(y) rises, each with a first guess. The first is no effort."""
    stretches = np.zeros(_MOST_STRETCHES, _STRETCH)
    count, last_growth, least_average = 1, 0.0, math.inf
    idle_chance = column(chances, 0).p if len(grid) and grid[0] == 0.0 else 0.0
    for i in range(len(grid)):
        utility, rise = first_order(exam, hurdle, grid[i], column(chances, i))
        growth = rise / utility
        if (growth > 0.0) != (last_growth > 0.0):
            turn = grid[0]
            if i > 0:
                turn = _turning_point(exam, arc, hurdle, grid[i - 1], grid[i], last_growth, growth)
            if not growth > 0.0:
                stretches[count - 1].high = turn
            elif count == _MOST_STRETCHES:
                break
            else:
                stretches[count].low, stretches[count].guess, least_average = (
                    turn,
                    grid[i],
                    math.inf,
                )
                count += 1
        if growth > 0.0:
            stretches[count - 1].high = grid[i]
            # A jump from zero lands where the average cost of a better chance is least.
            average = cost_of(exam, grid[i]) / (column(chances, i).p - idle_chance)
            if average < least_average:
                stretches[count - 1].guess, least_average = grid[i], average
        last_growth = growth
    return stretches[:count]


@kernel
def _turning_point(
    exam: Exam, arc: Array, hurdle: Hurdle, low: float, high: float, at_low: float, at_high: float
) -> float:
    """Where u'(y) / u(y) changes sign, by the Illinois form of false position."""
    tolerance = 1e-4 * (high - low)
    for _ in range(_MOST_STEPS):
        middle = low + (high - low) * at_low / (at_low - at_high)
        utility, rise = first_order(exam, hurdle, middle, chance_at(exam, arc, hurdle, middle))
        if not abs(middle - high) > tolerance:
            break
        low, at_low = (low, 0.5 * at_low) if rise * at_high > 0.0 else (high, at_high)
        high, at_high = middle, rise / utility
    return middle


@kernel
def _best_effort(
    exam: Exam, arc: Array, hurdle: Hurdle, stretch: Any, utility: float, effort: float
) -> tuple[float, float]:
    """The best effort on one stretch, by a bracketed Newton search from `effort`, and P there."""
    low, high = stretch.low, stretch.high
    tolerance = 1e-7 / max(exam.rate_1, exam.rate_2)
    for _ in range(_MOST_STEPS):
        at = chance_at(exam, arc, hurdle, effort)
        if low == high:
            break
        stationary, rise = first_order(exam, hurdle, effort, at)
        low, high = (low, effort) if stationary > utility else (effort, high)
        step = vecmath.log(utility / stationary) * stationary / rise
        if abs(step) < tolerance and rise > 0.0 and effort + step > 0.0:
            return effort + step, at.p + step * marginal_cost(exam, effort) / stationary
        if high - low < tolerance and low > 0.0:
            break
        if rise > 0.0 and low < effort + step < high:
            effort += step
        else:
            effort = 0.0 if low == 0.0 and step < -effort else 0.5 * (low + high)
    return effort, at.p


@kernel
def _crossing(
    exam: Exam, arc: Array, hurdle: Hurdle, earlier: Any, later: Any
) -> tuple[float, float, float]:
    """The utility at which two stretches are worth the same, and the effort on each."""
    if later.low == 0.0:  # Effort starts without a jump.
        return first_order(exam, hurdle, 0.0, chance_at(exam, arc, hurdle, 0.0))[0], 0.0, 0.0
    before, after = 0.5 * (earlier.low + earlier.high), later.guess
    gain = chance_at(exam, arc, hurdle, after).p - chance_at(exam, arc, hurdle, before).p
    utility = (cost_of(exam, after) - cost_of(exam, before)) / gain
    low, high = 0.0, math.inf
    for _ in range(_MOST_STEPS):
        before, chance_before = _best_effort(exam, arc, hurdle, earlier, utility, before)
        after, chance_after = _best_effort(exam, arc, hurdle, later, utility, after)
        # By the envelope theorem, Newton's step leads to the slope of the chord.
        chord = (cost_of(exam, after) - cost_of(exam, before)) / (chance_after - chance_before)
        low, high = (utility, high) if chord > utility else (low, utility)
        if not min(abs(chord - utility), high - low) > 1e-12 * utility:
            break
        utility = chord if low < chord < high else 0.5 * (low + high)
    return utility, before, after


@kernel
def _complete_switches(
    exam: Exam, arc: Array, hurdle: Hurdle, switches: Array, log_idle: float, d_log_idle: Array
) -> Array:
    """Fill in each switch's log value, and differentiate it by the implicit function theorem."""
    d_switches = np.zeros((len(switches), 4, DIRECTIONS))
    for s in range(len(switches)):
        utility = switches[s, UTILITY]
        before, after = switches[s, EFFORT_BEFORE], switches[s, EFFORT_AFTER]
        at_before = chance_at(exam, arc, hurdle, before)
        at_after = chance_at(exam, arc, hurdle, after)
        value_before = value_partials(exam, hurdle, before, at_before, utility)
        value_after = value_partials(exam, hurdle, after, at_after, utility)
        utility_before = first_order_partials(exam, hurdle, before, at_before, 1.0, 0.0)
        utility_after = first_order_partials(exam, hurdle, after, at_after, 1.0, 0.0)
        value = at_before.p * utility - cost_of(exam, before)
        switches[s, LOG_VALUE] = math.log(value) if before > 0.0 else log_idle + math.log(utility)
        for j in range(DIRECTIONS):
            d_utility = utility_after[j]
            if after > 0.0:
                d_utility = (value_before[j] - value_after[j]) / (at_after.p - at_before.p)
                d_switches[s, EFFORT_AFTER, j] = (d_utility - utility_after[j]) / utility_after[-1]
            d_switches[s, UTILITY, j] = d_utility
            d_switches[s, LOG_VALUE, j] = d_log_idle[j] + d_utility / utility
            if before > 0.0:
                d_before = (d_utility - utility_before[j]) / utility_before[-1]
                d_switches[s, EFFORT_BEFORE, j] = d_before
                d_switches[s, LOG_VALUE, j] = (value_before[j] + at_before.p * d_utility) / value
    return d_switches


@kernel
def _trace_path(
    exam: Exam, arc: Array, hurdle: Hurdle, grid: Array, chances: Array, switches: Array
) -> Array:
    """Keep the grid's efforts that are ever optimal, and add both ends of each jump."""
    path = np.empty((len(grid) + 2 * len(switches), 4))
    count = 0
    for s in range(len(switches)):
        last = s == len(switches) - 1
        start, end = switches[s, EFFORT_AFTER], math.inf if last else switches[s + 1, EFFORT_BEFORE]
        for i in range(-1, len(grid) + (not last)):
            if i < 0 or i == len(grid):
                effort = start if i < 0 else end
                at = chance_at(exam, arc, hurdle, effort)
            elif start < grid[i] < end and count < len(path) - 2 * (len(switches) - s) + 2:
                effort, at = grid[i], column(chances, i)
            else:
                continue
            utility, rise = first_order(exam, hurdle, effort, at)
            path[count, PATH_EFFORT], path[count, PATH_UTILITY] = effort, utility
            path[count, PATH_VALUE] = at.p * utility - cost_of(exam, effort)
            path[count, PATH_SLOPE] = at.p * rise
            if i < 0 or i == len(grid):
                path[count, PATH_VALUE] = math.exp(switches[s + (i > 0), LOG_VALUE])
            count += 1
    return path[:count]


@kernel
def efforts_worth(
    exam: Exam, arc: Array, schedule: Schedule, values: Array, tolerance: float
) -> tuple[Array, Array]:
    """The efforts that attain v_inverse(v) = min_y (v + C(y)) / P(y), and `chances_at` them.

    `values` ascend, and lie on the schedule's path. `tolerance` is in sd of the scores.
    """
    path, hurdle = schedule.path, schedule.hurdle
    efforts, lows, highs = np.empty(len(values)), np.empty(len(values)), np.empty(len(values))
    j = 0
    for i in range(len(values)):
        while j < len(path) - 2 and path[j + 1, PATH_VALUE] <= values[i]:
            j += 1
        lows[i], highs[i] = path[j, PATH_EFFORT], path[j + 1, PATH_EFFORT]
        # Start from the parabola that has the path's slope at the lower point.
        climb = max(path[j + 1, PATH_VALUE] - path[j, PATH_VALUE], 1e-300)
        share = min(max((values[i] - path[j, PATH_VALUE]) / climb, 0.0), 1.0)
        slope = min(max(path[j, PATH_SLOPE] * (highs[i] - lows[i]) / climb, 1e-9), 1.999)
        share = 2 * share / (slope + math.sqrt(slope * slope + 4 * (1 - slope) * share))
        efforts[i] = lows[i] + share * (highs[i] - lows[i])

    tolerance /= max(exam.rate_1, exam.rate_2)
    for steps_left in range(_MOST_STEPS, -1, -1):
        chances = chances_at(exam, arc, hurdle, efforts)
        settled = True
        for i in range(len(values) if steps_left else 0):
            effort, at = efforts[i], column(chances, i)
            slope, bend = slope_and_bend(exam, hurdle, effort, at)
            outlay = values[i] + cost_of(exam, effort)
            excess = at.p * marginal_cost(exam, effort) - outlay * slope
            lows[i], highs[i] = (lows[i], effort) if excess > 0.0 else (effort, highs[i])
            moved = effort - excess / (at.p * exam.cost * exam.curvature - outlay * bend)
            if not lows[i] - tolerance <= moved <= highs[i] + tolerance:
                moved = 0.5 * (lows[i] + highs[i])
            if abs(moved - effort) > tolerance:
                efforts[i], settled = moved, False
        if settled:
            break
    return efforts, chances
