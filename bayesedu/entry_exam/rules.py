"""How applicants with known tastes apply and work under each admission rule.

Every rule is read off two tables over a grid of efforts, for ascending `edges` of the stage-1 score
that include each major's threshold:

    reach[j, y]    = P(stage-1 score >= edge j)
    win[j, d, y]   = P(stage-1 score >= edge j, and both of major d's thresholds are cleared)

The best effort is the vertex of a parabola through the best three points of the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.entry_exam.chance import (
    CERTAIN,
    Exam,
    Hurdle,
    chances_at,
    column,
    cost_of,
    log_chance,
    make_arc,
)
from bayesedu.ops import vecmath
from bayesedu.ops.jit import inline, kernel

RULES = ("one_choice", "two_choices", "choose_after_stage_1", "deferred_acceptance")
ONE_CHOICE, TWO_CHOICES, CHOOSE_AFTER_STAGE_1, DEFERRED_ACCEPTANCE = range(4)

APPLIED, PASSED, ADMITTED = range(3)
VALUE, EFFORT, STRATEGIC = range(3)

_SAFE = 5.0
_LEAST_LOG_CHANCE = -300.0


class Market(NamedTuple):
    """Scores and thresholds, in sd of each score's noise.

    Attributes
    ----------
    level
        (2, patterns): the expected stage-1 and final scores without effort.
    edges, edge_of, final
        The edges; each major's index among them; and each major's final threshold.
    step
        The spacing of the grid of efforts.
    """

    level: Array
    edges: Array
    edge_of: Array
    final: Array
    step: float


class Responses(NamedTuple):
    """What applicants do.

    Attributes
    ----------
    draws
        (applicants, draws, 3): the `VALUE`, the `EFFORT` and the chance of being `STRATEGIC`.
    chances
        (applicants, 3, majors): `APPLIED`, `PASSED` and `ADMITTED`, averaged over the draws.
    """

    draws: Array
    chances: Array


class _Problem(NamedTuple):
    """One applicant's tables and tastes. `ranked` lists the wanted majors, the favourite first."""

    costs: Array
    reach: Array
    win: Array
    market: Market
    utility: Array
    ranked: Array


class _Peak(NamedTuple):
    """A maximum, `offset` grid steps from the point `centre`."""

    value: float
    centre: int
    offset: float


@kernel
def _tables(
    exam: Exam, arcs: tuple[Array, Array], market: Market, pattern: int, rule: int, keenest: float
) -> tuple[Array, Array, Array]:
    """The cost of each effort that a utility of `keenest` could repay, `reach` and `win`."""
    level_1, level_2 = market.level[0, pattern], market.level[1, pattern]
    n_edges, n_majors = len(market.edges), len(market.final)
    hardest = -math.inf
    for threshold in market.final:
        hardest = max(hardest, threshold)
    count, point = 3, 0
    while cost_of(exam, point * market.step) < keenest:
        effort = point * market.step
        h, k = level_1 + exam.rate_1 * effort, level_2 + exam.rate_2 * effort
        if cost_of(exam, effort) <= keenest * vecmath.normal_cdf(h - market.edges[0]):
            count = point + 3
        if min(h - market.edges[-1], k - hardest) > _SAFE:
            break
        point += 1
    efforts, costs = np.empty(count), np.empty(count)
    reach, win = np.zeros((n_edges + 1, count)), np.zeros((n_edges + 1, n_majors, count))
    for y in range(count):
        efforts[y], costs[y] = y * market.step, cost_of(exam, y * market.step)

    likeliest = -math.inf
    for j in range(n_edges):
        h = min(level_1 - market.edges[j], CERTAIN)
        for y in range(count):
            reach[j, y] = vecmath.normal_cdf(h + exam.rate_1 * efforts[y])
        for d in range(n_majors):
            if j == market.edge_of[d] or (j > market.edge_of[d] and rule != ONE_CHOICE):
                k = min(level_2 - market.final[d], CERTAIN)
                chances = chances_at(exam, arcs[0], Hurdle(h, k, 0.0, 0.0), efforts)
                for y in range(count):
                    win[j, d, y] = column(chances, y).p
                win[j, d, 0] = log_chance(h, k, exam.correlation, arcs[1]).p
                likeliest = max(likeliest, win[j, d, 0])
    # The weakest applicants' chances underflow, but their choices depend on ratios alone.
    lift = max(_LEAST_LOG_CHANCE - likeliest, 0.0)
    for d in range(n_majors):
        own = market.edge_of[d]
        for j in range(own, own + 1 if rule == ONE_CHOICE else n_edges):
            win[j, d, 0] = math.exp(win[j, d, 0] + lift)
    return costs, reach, win


@inline
def _highest(curve: Array, count: int) -> _Peak:
    """The highest of the local maxima of the first `count` points."""
    best = _Peak(curve[0], 1, -1.0)
    for y in range(1, count - 1):
        left, middle, right = curve[y - 1], curve[y], curve[y + 1]
        if middle >= right and (middle > left or y == 1) and left + right < 2 * middle:
            offset = 0.5 * (left - right) / (left + right - 2 * middle)
            value = middle + 0.25 * (right - left) * offset
            if offset > -1.0 and value > best.value:
                best = _Peak(value, y, offset)
    return best


@inline
def _at(table: Array, row: tuple[int, ...], peak: _Peak) -> float:
    """Interpolate a row of a table at a peak."""
    s, y = peak.offset, peak.centre
    left, middle, right = table[(*row, y - 1)], table[(*row, y)], table[(*row, y + 1)]
    return 0.5 * s * ((s - 1) * left + (s + 1) * right) + (1 - s * s) * middle


@kernel
def _name_majors(
    problem: _Problem, fallback: bool, curve: Array, tally: Array
) -> tuple[_Peak, float]:
    """Name one major before stage 1 and, if allowed, a `fallback` with a lower threshold there."""
    costs, reach, win, market, utility, ranked = problem
    edge_of = market.edge_of
    best, best_gain, first, last = _Peak(-math.inf, 1, -1.0), 0.0, ranked[0], ranked[0]
    for safe in ranked:
        for bold in ranked:
            low, high = edge_of[safe], edge_of[bold]
            if bold != safe and not (fallback and high > low):
                continue
            for y in range(len(curve)):
                gain = utility[bold] * win[high, bold, y] - utility[safe] * win[high, safe, y]
                curve[y] = utility[safe] * win[low, safe, y] - costs[y] + gain * (bold != safe)
            peak, gain = _highest(curve, len(curve)), 0.0
            if bold != safe:
                gain = utility[bold] * _at(win, (high, bold), peak)
                gain -= utility[safe] * _at(win, (high, safe), peak)
            # A long shot's gain can be lost in rounding beside the value of the fallback.
            if peak.value > best.value or (peak.value == best.value and gain > best_gain):
                best, best_gain, first, last = peak, gain, bold, safe
    high, low = edge_of[first], edge_of[last]
    tally[APPLIED, first] += 1.0
    tally[PASSED, first] += _at(reach, (high,), best)
    tally[ADMITTED, first] += _at(win, (high, first), best)
    if last != first:
        tally[PASSED, last] += _at(reach, (low,), best) - _at(reach, (high,), best)
        tally[ADMITTED, last] += _at(win, (low, last), best) - _at(win, (high, last), best)
    return best, 1.0 * (ranked[0] != first and ranked[0] != last)


@kernel
def _choose_later(problem: _Problem, curve: Array, tally: Array) -> tuple[_Peak, float]:
    """See between which edges the stage-1 score falls, and then take the best open major."""
    costs, reach, win, market, utility, ranked = problem
    favourite, best = ranked[0], np.empty(len(curve))
    for y in range(len(curve)):
        curve[y] = -costs[y]
    for j in range(len(market.edges)):
        for y in range(len(curve)):
            best[y] = 0.0
        for d in ranked:
            for y in range(len(curve) if market.edge_of[d] <= j else 0):
                prize = utility[d] * (win[j, d, y] - win[j + 1, d, y])
                best[y] = prize if prize > best[y] else best[y]
        for y in range(len(curve)):
            curve[y] += best[y]
    peak, strategic = _highest(curve, len(curve)), 0.0
    for j in range(len(market.edges)):
        chosen, chance = -1, 0.0
        for d in ranked:
            if market.edge_of[d] <= j:
                # Interpolation can carry a negligible chance below zero, which must not rank.
                own = _at(win, (j, d), peak) - _at(win, (j + 1, d), peak)
                if chosen < 0 or utility[d] * abs(own) > utility[chosen] * abs(chance):
                    chosen, chance = d, own
        if chosen >= 0:
            mass = _at(reach, (j,), peak) - _at(reach, (j + 1,), peak)
            tally[PASSED, chosen] += mass
            tally[ADMITTED, chosen] += chance
            if chosen != favourite:
                tally[APPLIED, chosen] += mass
                strategic += mass
    # Whoever is left without an open major is counted at their favourite.
    tally[APPLIED, favourite] += 1.0 - strategic
    return peak, strategic


@kernel
def _rank_all(problem: _Problem, curve: Array, tally: Array) -> tuple[_Peak, float]:
    """List every wanted major, and at each stage hold a place in the best one that is open."""
    costs, reach, win, market, utility, ranked = problem
    for y in range(len(curve)):
        curve[y] = -costs[y]
    peak = _Peak(0.0, 1, -1.0)
    for counting in range(2):
        for j in range(len(market.edges)):
            # A major takes those who miss the easiest of the open majors listed above it.
            above = -1
            for d in ranked:
                if market.edge_of[d] > j or (above >= 0 and market.final[d] >= market.final[above]):
                    continue
                if counting and above < 0:
                    tally[PASSED, d] += _at(reach, (j,), peak) - _at(reach, (j + 1,), peak)
                for sign, major in (1.0, d), (-1.0, above):
                    if major >= 0 and counting:
                        chance = _at(win, (j, major), peak) - _at(win, (j + 1, major), peak)
                        tally[ADMITTED, d] += sign * chance
                    elif major >= 0:
                        for y in range(len(curve)):
                            curve[y] += (
                                sign * utility[d] * (win[j, major, y] - win[j + 1, major, y])
                            )
                above = d
        if not counting:
            peak = _highest(curve, len(curve))
    tally[APPLIED, ranked[0]] += 1.0
    return peak, 0.0


@inline
def _rank(tastes: Array, i: int, draw: int, ranking: Array) -> int:
    """Put the wanted majors in `ranking`, the favourite first, and return their number."""
    wanted = 0
    for d in range(len(ranking)):
        if tastes[i, draw, d] > 0.0:
            place, wanted = wanted, wanted + 1
            while place > 0 and tastes[i, draw, ranking[place - 1]] < tastes[i, draw, d]:
                ranking[place], place = ranking[place - 1], place - 1
            ranking[place] = d
    return wanted


@kernel
def respond(
    exam: Exam, market: Market, rule: int, tastes: Array, order: Array, starts: Array
) -> Responses:
    """Solve every applicant's problem, for (applicants, draws, majors) `tastes`.

    `order[starts[p]:starts[p + 1]]` lists the applicants of pattern p. Each draw wants some major.
    """
    n_applicants, n_draws, n_majors = tastes.shape
    arcs = make_arc(exam.correlation, np.bool_(0)), make_arc(exam.correlation, np.bool_(1))
    draws, chances = np.empty((n_applicants, n_draws, 3)), np.zeros((n_applicants, 3, n_majors))
    ranking = np.zeros(n_majors, dtype=np.int64)
    for pattern in range(len(starts) - 1):
        members, keenest = order[starts[pattern] : starts[pattern + 1]], 0.0
        for i in members:
            for utility in tastes[i].ravel():
                keenest = max(keenest, utility)
        costs, reach, win = _tables(exam, arcs, market, pattern, rule, keenest)
        curve = np.empty(len(costs))
        for i in members:
            tally = chances[i]
            for draw in range(n_draws):
                wanted, count = _rank(tastes, i, draw, ranking), 3
                favourite = ranking[0]
                utility, edge = tastes[i, draw, favourite], market.edge_of[favourite]
                while count < len(costs) and costs[count - 2] < utility:
                    count += 1
                if wanted < 2:  # Most want one major only, and for them all rules are alike.
                    for y in range(count):
                        curve[y] = utility * win[edge, favourite, y] - costs[y]
                    peak, strategic = _highest(curve, count), 0.0
                    tally[APPLIED, favourite] += 1.0
                    tally[PASSED, favourite] += _at(reach, (edge,), peak)
                    tally[ADMITTED, favourite] += _at(win, (edge, favourite), peak)
                else:
                    problem = _Problem(costs, reach, win, market, tastes[i, draw], ranking[:wanted])
                    if rule <= TWO_CHOICES:
                        fallback = rule == TWO_CHOICES
                        peak, strategic = _name_majors(problem, fallback, curve[:count], tally)
                    elif rule == CHOOSE_AFTER_STAGE_1:
                        peak, strategic = _choose_later(problem, curve[:count], tally)
                    else:
                        peak, strategic = _rank_all(problem, curve[:count], tally)
                draws[i, draw, VALUE], draws[i, draw, STRATEGIC] = peak.value, strategic
                draws[i, draw, EFFORT] = (peak.centre + peak.offset) * market.step
            for stage in range(3):
                for d in range(n_majors):
                    tally[stage, d] /= n_draws
    return Responses(draws, chances)
