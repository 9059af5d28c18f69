"""Quadrature nodes for the integral over the chosen major's utility, cut where it is not smooth.

Below the onset of effort the variable is the utility u; above it, the effort y. Panels end at the
chosen major's jumps and wherever a rival of equal value starts to work or jumps. Those cuts move
with the parameters, so every node comes with its derivatives. Cuts that only save nodes sit on a
lattice, and have none.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.entry_exam.chance import (
    AT,
    DIRECTIONS,
    SLOPES,
    Exam,
    column,
    cost_of,
    first_order_partials,
    value_partials,
)
from bayesedu.entry_exam.solve import (
    EFFORT_AFTER,
    EFFORT_BEFORE,
    LOG_VALUE,
    PATH_EFFORT,
    PATH_UTILITY,
    PATH_VALUE,
    UTILITY,
    Schedule,
    efforts_worth,
)
from bayesedu.ops.jit import kernel
from bayesedu.ops.quadrature import gauss_legendre

TAIL = 7.5
"""Normal variables are followed for this many standard deviations."""

_LARGEST_RULE = 64
_NODE, _WEIGHT = range(2)
# A sliver thinner than this, in sd, holds no mass worth a panel, and rounding would blur its ends.
_THINNEST = 1e-8

# Numba compiles a kernel again for each literal that it is given, so constants go in as int64.
type _Index = int | np.int64


class Nodes(NamedTuple):
    """Positions and weights in the column `AT`, followed by their derivatives.

    The first `idle` rows are utilities at which no effort is made; the rest are efforts.
    """

    position: Array
    weight: Array
    idle: int


class Reach(NamedTuple):
    """How far, and how finely, one integral must be followed.

    Attributes
    ----------
    usual, utmost
        The utility beyond which the chosen major's taste is negligible, and the one beyond which
        it is negligible even for the applicant whose grades point most strongly to effort.
    effort
        The effort beyond which every applicant's grades are negligible.
    rate
        The largest number of sd by which a unit of effort moves a score, or the grades.
    taste_sd, rival_span
        The chosen major's sd, and the most sd that a rival's utility covers from zero up.
    """

    usual: float
    utmost: float
    effort: float
    rate: float
    taste_sd: float
    rival_span: float


def panel_rules(resolution: float) -> Array:
    """A (size, 2, node) table of the Gauss-Legendre rule for each panel size, padded by zeros."""
    counts = [math.ceil(resolution * size) for size in range(1, _LARGEST_RULE + 1)]
    rules = np.zeros((_LARGEST_RULE, 2, counts[-1] + 1))
    for rule, count in zip(rules, counts, strict=True):
        rule[:, :count] = gauss_legendre(count)
    return rules


@kernel
def _add_mark(marks: Array, count: _Index, position: float, derivatives: Array) -> _Index:
    """Insert a row among `count` that are sorted by position, and return the new count."""
    row = count
    while row > 0 and marks[row - 1, AT] > position:
        for j in range(SLOPES + DIRECTIONS):
            marks[row, j] = marks[row - 1, j]
        row -= 1
    marks[row, AT] = position
    for j in range(DIRECTIONS):
        marks[row, SLOPES + j] = derivatives[j]
    return count + 1


@kernel
def rival_kinks(schedules: list[Schedule], chosen: Any, tops: Array) -> Array:
    """The log values, ascending, where a rival's effort switches or its utility passes `tops`."""
    most = 0
    for schedule in schedules:
        most += len(schedule.switches) + 1
    kinks = np.empty((most, SLOPES + DIRECTIONS))
    count: _Index = np.int64(0)
    for major, rival in enumerate(schedules):
        if major == chosen:
            continue
        if not (len(rival.switches) and rival.switches[0, UTILITY] < tops[major]):
            log_value = rival.log_idle_chance + math.log(tops[major])
            count = _add_mark(kinks, count, log_value, rival.d_log_idle_chance)
        for s in range(len(rival.switches)):
            if rival.switches[s, UTILITY] < tops[major]:
                log_value = rival.switches[s, LOG_VALUE]
                count = _add_mark(kinks, count, log_value, rival.d_switches[s, LOG_VALUE])
    return kinks[:count]


@kernel
def _idle_marks(own: Schedule, kinks: Array, reach: Reach) -> Array:
    """The ends of the panels in u."""
    marks, moves = np.empty((len(kinks) + 2, SLOPES + DIRECTIONS)), np.zeros(DIRECTIONS)
    count = _add_mark(marks, np.int64(0), 0.0, moves)
    end = reach.usual
    if len(own.switches) and own.switches[0, UTILITY] < end:
        end = own.switches[0, UTILITY]
        count = _add_mark(marks, count, end, own.d_switches[0, UTILITY])
    else:
        count = _add_mark(marks, count, end, moves)
    for kink in kinks:
        utility = math.exp(kink[AT] - own.log_idle_chance)
        if _THINNEST**2 * end < utility < end:
            for j in range(DIRECTIONS):
                moves[j] = utility * (kink[SLOPES + j] - own.d_log_idle_chance[j])
            count = _add_mark(marks, count, utility, moves)
    return marks[:count]


@kernel
def _is_optimal(own: Schedule, effort: float, margin: float) -> bool:
    """Whether an effort is optimal at some utility, and at least `margin` from a jump."""
    for s in range(len(own.switches)):
        start = own.switches[s, EFFORT_BEFORE] - margin if s else -math.inf
        if start <= effort <= own.switches[s, EFFORT_AFTER] + margin:
            return False
    return True


@kernel
def _along_path(path: Array, known: _Index, position: float, wanted: _Index) -> float:
    """Interpolate one column of a path linearly in another, holding it constant past the ends."""
    j = 0
    while j < len(path) - 2 and path[j + 1, known] < position:
        j += 1
    share = (position - path[j, known]) / max(path[j + 1, known] - path[j, known], 1e-300)
    return path[j, wanted] + min(max(share, 0.0), 1.0) * (path[j + 1, wanted] - path[j, wanted])


@kernel
def _effort_marks(exam: Exam, arc: Array, own: Schedule, kinks: Array, reach: Reach) -> Array:
    """The ends of the panels in y, and of the gaps that jumps leave between them."""
    path, moves = own.path, np.zeros(DIRECTIONS)
    marks = np.empty((len(kinks) + 2 * len(own.switches) + 4, SLOPES + DIRECTIONS))
    count: _Index = np.int64(0)
    if len(path) < 2 or not path[0, PATH_UTILITY] < reach.utmost:
        return marks[:0]
    unit = 2.0 ** np.floor(math.log2(0.5 / reach.rate))
    cuts = np.array([reach.usual / 9, reach.usual / 3, reach.usual, reach.utmost])
    for k in range(len(cuts)):
        cuts[k] = _along_path(path, np.int64(PATH_UTILITY), cuts[k], np.int64(PATH_EFFORT))
    end = unit * (np.floor(min(cuts[3], reach.effort) / unit) + 2)
    count = _add_mark(marks, count, end, moves)
    # Near a sure pass u grows exponentially in y, and would crowd a long panel's mass into its end.
    fine = 2.0 ** np.floor(math.log2(min(max((cuts[2] - cuts[1]) / 4, unit / 64), unit)))
    last = path[0, PATH_EFFORT]
    for k in range(3):
        cut = fine * (np.floor(cuts[k] / fine) + 1)
        if last + fine < cut < end - fine:
            count, last = _add_mark(marks, count, cut, moves), cut
    for s in range(len(own.switches)):
        for side in range(EFFORT_BEFORE if s else EFFORT_AFTER, EFFORT_AFTER + 1):
            if own.switches[s, side] < end:
                count = _add_mark(marks, count, own.switches[s, side], own.d_switches[s, side])

    first = 0
    while first < len(kinks) and kinks[first, AT] <= own.switches[0, LOG_VALUE]:
        first += 1
    values = np.empty(len(kinks) - first)
    for i in range(len(values)):
        values[i] = min(math.exp(kinks[first + i, AT]), path[-1, PATH_VALUE])
    efforts, chances = efforts_worth(exam, arc, own, values, 1e-11)
    for i, effort in enumerate(efforts):
        inside = effort < end and values[i] < path[-1, PATH_VALUE]
        if inside and _is_optimal(own, effort, _THINNEST / reach.rate):
            # Differentiate P(y) u(y) - C(y) = v.
            at = column(chances, i)
            utility = (values[i] + cost_of(exam, effort)) / at.p
            direct = value_partials(exam, own.hurdle, effort, at, utility)
            indirect = first_order_partials(exam, own.hurdle, effort, at, at.p, 0.0)
            for j in range(DIRECTIONS):
                d_value = values[i] * kinks[first + i, SLOPES + j]
                moves[j] = (d_value - direct[j] - indirect[j]) / indirect[-1]
            count = _add_mark(marks, count, effort, moves)
    return marks[:count]


@kernel
def _panel_size(own: Schedule, low: float, high: float, idle: bool, reach: Reach) -> int:
    """The nodes that a panel needs, from how many sd each normal factor can move across it."""
    effort, utility, value_ratio = 0.0, high - low, low / high
    if not idle:
        if not _is_optimal(own, 0.5 * (low + high), 0.0):
            return 0
        at_low, at_high, value_low, value_high = [
            _along_path(own.path, np.int64(PATH_EFFORT), end, wanted)
            for wanted in (PATH_UTILITY, PATH_VALUE)
            for end in (low, high)
        ]
        effort, utility, value_ratio = high - low, at_high - at_low, value_low / value_high
    # v is convex and zero at zero, so a rival's utility moves by a smaller share than v does.
    rivals = reach.rival_span * (1.0 - value_ratio)
    taste = utility / reach.taste_sd if idle else min(utility / reach.taste_sd, 2 * TAIL)
    size = 3.0 + 1.3 * math.sqrt((effort * reach.rate) ** 2 + taste**2 + rivals**2)
    return math.ceil(size) if size < _LARGEST_RULE else _LARGEST_RULE


@kernel
def place_nodes(
    exam: Exam, arc: Array, own: Schedule, kinks: Array, reach: Reach, rules: Array
) -> Nodes:
    """The nodes of every panel, in order of rising value."""
    parts = _idle_marks(own, kinks, reach), _effort_marks(exam, arc, own, kinks, reach)
    panels, total = [], 0
    for part, marks in enumerate(parts):
        for m in range(len(marks) - 1):
            size = _panel_size(own, marks[m, AT], marks[m + 1, AT], part == 0, reach)
            count = 0
            while size and rules[size - 1, _WEIGHT, count] > 0.0:
                count += 1
            panels.append((part, m, size - 1, count))
            total += count
    position, weight = (
        np.empty((total, SLOPES + DIRECTIONS)),
        np.empty((total, SLOPES + DIRECTIONS)),
    )
    row = idle = 0
    for part, m, rule, count in panels:
        marks = parts[part]
        for node in range(count):
            for j in range(SLOPES + DIRECTIONS):
                width = marks[m + 1, j] - marks[m, j]
                position[row, j] = marks[m, j] + rules[rule, _NODE, node] * width
                weight[row, j] = rules[rule, _WEIGHT, node] * width
            row += 1
        idle += count if part == 0 else 0
    return Nodes(position, weight, idle)
