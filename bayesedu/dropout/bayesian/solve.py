"""The Bellman equation of a Bayesian student, whose only state is cumulative GPA.

After k grades the Kalman rule makes the belief a weighted mean of the belief at entry and the GPA,
so each cell of students has a one-dimensional problem. In semester t, with x the gain from staying
over leaving in units of the shock scale::

    x[t](G) = flow[t](G) / scale + discount * E[ pass * softplus(x[t + 1](G')) ]
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.grades import Forecast, GpaGrid, excess
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.ops.quadrature import gauss_legendre

# As many cells as keep a block's landings in the processor's cache.
_BLOCK = 32


class Students(NamedTuple):
    """The parameters.

    Attributes
    ----------
    belief, utility
        (types, cells) the belief at entry, and the utility of school that is the cell's own.
    flow, per_grade
        (semesters, nodes) the rest of that utility at a grade of zero, and what a point adds.
    """

    belief: Array
    utility: Array
    flow: Array
    per_grade: Array
    shock_scale: float
    forecast: Forecast


class Flows(NamedTuple):
    """One cell's semester, at each node.

    Attributes
    ----------
    mean, grade
        The grade's mean before censoring, and after it.
    gain, by_mean, by_sd
        The expected gain from staying, before any option value; and its derivatives.
    """

    mean: Array
    grade: Array
    gain: Array
    by_mean: Array
    by_sd: Array


class College(NamedTuple):
    """The rest of the problem. A student with `ungraded` semesters has that many fewer grades.

    Attributes
    ----------
    gain, slopes, kinks
        As in `Returns`, by cell.
    ungraded
        (cells,) which of the tables below a cell uses.
    gpa
        (semesters, nodes) the grid.
    grade, width
        (ungraded, semesters, points * nodes) quadrature over the passing grades from each node.
    landing
        (ungraded, semesters, nodes, (points + 2) * nodes) weights that interpolate next semester's
        nodes to the GPA after each grade, and then after the bottom and the top grade. They are
        zero where the student is forced out.
    """

    gain: Array
    slopes: Array
    kinks: Array
    ungraded: Array
    discount: float
    stipend: float
    stipend_gpa: float
    bottom: float
    top: float
    gpa: Array
    grade: Array
    width: Array
    landing: Array


@lru_cache(maxsize=16)
def tables(grid: GpaGrid, points: int, most_ungraded: int) -> tuple[Array, ...]:
    """The last four fields of `College`."""
    (bottom, top), semesters = grid.scale, np.arange(len(grid.cutoffs))
    following = np.minimum(semesters + 1, semesters[-1])[:, None, None]
    grades, widths, landings = [], [], []
    for ungraded in range(most_ungraded + 1):
        graded = np.maximum(semesters - ungraded, 0)
        passing = grid.passing_grade(graded)
        rule = gauss_legendre(points, np.clip(passing, bottom, top), top)
        grade = np.concatenate(
            [rule.nodes, np.broadcast_to(grid.scale, (*passing.shape, 2))], axis=-1
        )
        k = graded[:, None, None]
        landing = grid.weights((k * grid.nodes[..., None] + grade) / (k + 1), following)
        landing *= (grade >= passing[..., None])[..., None]
        grades.append(rule.nodes.swapaxes(1, 2).reshape(len(semesters), -1))
        widths.append(rule.weights.swapaxes(1, 2).reshape(len(semesters), -1))
        landings.append(landing.transpose(0, 3, 2, 1).reshape(len(semesters), grid.size, -1))
    return grid.nodes, np.array(grades), np.array(widths), np.array(landings)


@kernel
def _new_flows(nodes: int) -> Flows:
    return Flows(
        np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes)
    )


@kernel
def flows(params: Students, data: College, kind: int, cell: int, t: int, out: Flows) -> None:
    """Fill in `out`. A stipend's derivatives are left out: only policies pay one."""
    mean, grade, gain, by_mean, by_sd = out
    graded = max(t - data.ungraded[cell], 0)
    prior, weight = params.belief[kind, cell], params.forecast.weight[graded]
    sd, bottom, top, gpa = params.forecast.sd[graded], data.bottom, data.top, data.gpa[t]
    level, flow, per_grade = (
        params.utility[kind, cell] + data.gain[cell, t],
        params.flow[t],
        params.per_grade[t],
    )
    for i in range(len(gpa)):
        mean[i] = prior + weight * (gpa[i] - prior)
        grade[i], by_mean[i], by_sd[i] = excess(mean[i], sd, bottom, bottom, top)
    for i in range(len(gpa)):
        grade[i] += bottom
        gain[i] = level + flow[i] + per_grade[i] * grade[i]
        by_mean[i] *= per_grade[i]
        by_sd[i] *= per_grade[i]
    for i in range(len(gpa) if data.stipend else 0):
        gain[i] += data.stipend * vecmath.normal_cdf((mean[i] - data.stipend_gpa) / sd)
    for kink in range(data.kinks.size if t == len(data.gpa) - 1 else 0):
        slope, points = data.slopes[cell, kink] / (graded + 1), data.kinks[kink] * (graded + 1)
        for i in range(len(gpa)):
            value, in_mean, in_sd = excess(mean[i], sd, points - graded * gpa[i], bottom, top)
            gain[i] += slope * value
            by_mean[i] += slope * in_mean
            by_sd[i] += slope * in_sd


@kernel
def chances(
    data: College, ungraded: int, t: int, mean: Array, sd: float, z: Array, out: Array
) -> None:
    """The probability of each of `landing`'s grades from each node, and their z-scores."""
    grade, width = data.grade[ungraded, t], data.width[ungraded, t]
    nodes, inside = mean.size, grade.size
    for first in range(0, inside, nodes):
        part = z[first : first + nodes]
        for i in range(nodes):
            part[i] = mean[i]
    for j in range(inside):
        z[j] = (grade[j] - z[j]) / sd
        out[j] = width[j] / sd * vecmath.normal_pdf(z[j])
    ends_z, ends = z[inside:], out[inside:]
    for i in range(nodes):
        ends_z[i] = (data.bottom - mean[i]) / sd
        ends_z[nodes + i] = (mean[i] - data.top) / sd
    for j in range(2 * nodes):
        ends[j] = vecmath.normal_cdf(ends_z[j])


@kernel
def _blocks(ungraded: Array) -> list[Array]:
    """The cells in blocks that share a `landing`, which a matrix product then reads only once."""
    blocks = []
    for table in range(ungraded.max() + 1 if ungraded.size else 0):
        members, count = np.empty(ungraded.size, np.int64), 0
        for cell in range(ungraded.size):
            members[count] = cell
            count += ungraded[cell] == table
        for first in range(0, count, _BLOCK):
            blocks.append(members[first : min(first + _BLOCK, count)])
    return blocks


@kernel
def _surplus_after_each_grade(landing: Array, x: Array, block: Array, t: int, out: Array) -> None:
    """softplus(x[t + 1]) at each landing, with a row for each cell of the block."""
    surplus = np.empty((block.size, x.shape[2]))
    for row, cell in enumerate(block):
        for i in range(x.shape[2]):
            surplus[row, i] = vecmath.softplus(x[cell, t + 1, i])
    np.dot(surplus, landing, out[: block.size])


@kernel
def _add_by_node(values: Array, total: Array) -> None:
    """Sum values at the landings into the nodes that they start from."""
    for first in range(0, values.size, total.size):
        part = values[first : first + total.size]
        for i in range(total.size):
            total[i] += part[i]


@kernel
def _carry(
    bar: Array, discount: float, sd: float, z: Array, after: Array, chance: Array, mean_bar: Array
) -> float:
    """Turn `chance` into the cotangent of `after`, add to `mean_bar`, and return that of `sd`.

    `after` is overwritten.
    """
    nodes, inside, sd_bar = bar.size, z.size - 2 * bar.size, 0.0
    for first in range(0, z.size, nodes):
        chances_here, after_here = chance[first : first + nodes], after[first : first + nodes]
        for i in range(nodes):
            chances_here[i] *= discount * bar[i]
            after_here[i] *= discount * bar[i] / sd if first >= inside else chances_here[i] / sd
    for j in range(inside):
        sd_bar += after[j] * (z[j] * z[j] - 1)
        after[j] *= z[j]
    ends_z, ends = z[inside:], after[inside:]
    for j in range(2 * nodes):
        z_bar = ends[j] * vecmath.normal_pdf(ends_z[j])
        sd_bar -= z_bar * ends_z[j]
        ends[j] = -z_bar if j < nodes else z_bar
    _add_by_node(after, mean_bar)
    return sd_bar


@kernel
def solve(params: Students, data: College) -> tuple[Array]:
    """Backward induction. Returns x, of shape (types, cells, semesters, nodes)."""
    (types, cells), (semesters, nodes) = params.belief.shape, data.gpa.shape
    x, landings = np.empty((types, cells, semesters, nodes)), data.landing.shape[3]
    flow, afters = _new_flows(nodes), np.empty((_BLOCK, landings))
    z, chance = np.empty(landings), np.empty(landings)
    for block in _blocks(data.ungraded):
        ungraded = data.ungraded[block[0]]
        for kind in range(types):
            for t in range(semesters - 1, -1, -1):
                sd, last = params.forecast.sd[max(t - ungraded, 0)], t == semesters - 1
                if not last:
                    _surplus_after_each_grade(data.landing[ungraded, t], x[kind], block, t, afters)
                for row, cell in enumerate(block):
                    now, after = x[kind, cell, t], afters[row]
                    flows(params, data, kind, cell, t, flow)
                    for i in range(nodes):
                        now[i] = flow.gain[i] / params.shock_scale
                    if last:
                        continue
                    chances(data, ungraded, t, flow.mean, sd, z, chance)
                    for j in range(landings):
                        chance[j] *= data.discount * after[j]
                    _add_by_node(chance, now)
    return (x,)


@kernel
def new_bars(params: Students) -> Students:
    """A zero gradient for each parameter."""
    cells, grid, semesters = params.belief.shape, params.flow.shape, len(params.flow)
    forecast = Forecast(np.zeros(semesters), np.zeros(semesters))
    return Students(np.zeros(cells), np.zeros(cells), np.zeros(grid), np.zeros(grid), 0.0, forecast)


@kernel
def finish(bars: Students, scale_bar: float) -> Any:
    """The gradients, as an adjoint returns them."""
    weight_bar, sd_bar = bars.forecast
    return bars.belief, bars.utility, bars.flow, bars.per_grade, scale_bar, weight_bar, sd_bar


@kernel
def solve_adjoint(params: Students, data: College, results: Any, cotangents: Any) -> Any:
    """Carry each node's cotangent forward in time, as its mass would be."""
    if data.stipend:
        raise NotImplementedError("The solve has no gradient under a stipend.")
    x, x_bar, bars = results[0], cotangents[0].copy(), new_bars(params)
    (types, _, semesters, nodes), landings = x.shape, data.landing.shape[3]
    flow, mean_bar, z, scale_bar = _new_flows(nodes), np.empty(nodes), np.empty(landings), 0.0
    afters, carried = np.empty((_BLOCK, landings)), np.empty((_BLOCK, landings))
    for block in _blocks(data.ungraded):
        ungraded = data.ungraded[block[0]]
        for kind, t in np.ndindex(types, semesters):
            graded, last = max(t - ungraded, 0), t == semesters - 1
            sd, landing = params.forecast.sd[graded], data.landing[ungraded, t]
            if not last:
                _surplus_after_each_grade(landing, x[kind], block, t, afters)
            for row, cell in enumerate(block):
                bar, prior = x_bar[kind, cell, t], params.belief[kind, cell]
                flows(params, data, kind, cell, t, flow)
                level_bar = sd_bar = prior_bar = weight_bar = 0.0
                for i in range(nodes):
                    gain_bar = bar[i] / params.shock_scale
                    level_bar += gain_bar
                    scale_bar -= gain_bar * flow.gain[i] / params.shock_scale
                    bars.flow[t, i] += gain_bar
                    bars.per_grade[t, i] += gain_bar * flow.grade[i]
                    mean_bar[i] = gain_bar * flow.by_mean[i]
                    sd_bar += gain_bar * flow.by_sd[i]
                if not last:
                    chances(data, ungraded, t, flow.mean, sd, z, carried[row])
                    sd_bar += _carry(bar, data.discount, sd, z, afters[row], carried[row], mean_bar)
                for i in range(nodes):
                    prior_bar += mean_bar[i]
                    weight_bar += mean_bar[i] * (data.gpa[t, i] - prior)
                bars.belief[kind, cell] += prior_bar * (1 - params.forecast.weight[graded])
                bars.utility[kind, cell] += level_bar
                bars.forecast.weight[graded] += weight_bar
                bars.forecast.sd[graded] += sd_bar
            if last:
                continue
            surplus_bar = np.dot(carried[: block.size], landing.T)
            for row, cell in enumerate(block):
                following, following_bar = x[kind, cell, t + 1], x_bar[kind, cell, t + 1]
                for i in range(nodes):
                    following_bar[i] += surplus_bar[row, i] * vecmath.sigmoid(following[i])
    return finish(bars, scale_bar)


def _shapes(params: Students, data: College) -> list[Any]:
    return [(*params.belief.shape, *data.gpa.shape)]


SOLVE = Solver(solve, solve_adjoint, _shapes)


@kernel
def push_forward(
    actual: Students, data: College, x: Array, start: Array, passing: Array
) -> tuple[Array, Array, Array]:
    """Carry each cell's students through college when they choose by `x`, for a single type.

    Grades follow `actual`, which differs from what students believe if they are optimistic. The
    distribution of GPA is held as quadrature weights on the nodes, beginning with `start`.
    `passing` is as in `GpaGrid.passing_grade`. Returns the first fields of `Exits`, with welfare
    net of earnings without college.
    """
    _, cells, semesters, nodes = x.shape
    chosen, forced = np.zeros((cells, semesters)), np.zeros((cells, semesters))
    welfare, flow = np.zeros(cells), _new_flows(nodes)
    z, chance = np.empty(data.landing.shape[3]), np.empty(data.landing.shape[3])
    for cell in range(cells):
        mass = start.copy()
        for t in range(semesters):
            flows(actual, data, 0, cell, t, flow)
            for i in range(nodes):
                welfare[cell] += data.discount**t * mass[i] * flow.gain[i]
            if t == semesters - 1:
                break
            sd = actual.forecast.sd[t]
            chances(data, 0, t, flow.mean, sd, z, chance)
            for i in range(nodes):
                if passing[t, i] > data.bottom:
                    fails = vecmath.normal_cdf((passing[t, i] - flow.mean[i]) / sd)
                    forced[cell, t + 1] += mass[i] * (1.0 if passing[t, i] > data.top else fails)
                for point in range(chance.size // nodes):
                    chance[point * nodes + i] *= mass[i]
            mass = np.dot(data.landing[0, t], chance)
            for i in range(nodes):
                gain = x[0, cell, t + 1, i]
                surplus, stays = vecmath.softplus_and_sigmoid(gain)
                # The mean shock of the option taken is the entropy of the choice.
                shock = actual.shock_scale * (surplus - stays * gain)
                welfare[cell] += data.discount ** (t + 1) * mass[i] * shock
                chosen[cell, t + 1] += mass[i] * (1 - stays)
                mass[i] *= stays
    return chosen, forced, welfare
