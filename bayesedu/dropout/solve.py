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
from bayesedu.dropout.grades import excess
from bayesedu.dropout.grid import GpaGrid
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.ops.quadrature import gauss_legendre

# As many cells as keep a block's landings in the processor's cache.
_BLOCK = 32


class Students(NamedTuple):
    """The parameters: (types, cells) beliefs at entry and utilities, then as in `Economy`."""

    belief: Array
    utility: Array
    semester: Array
    gpa_weight: float
    grade_weight: float
    shock_scale: float
    forecast_weight: Array
    forecast_sd: Array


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
def flows(params: Students, data: College, kind: int, cell: int, t: int, out: Array) -> None:
    """One semester's expected gain from staying, before any option value, at each node.

    The rows of `out` get the grade's mean before censoring, the flow, the expected grade, and the
    flow's derivatives in the grade's mean and sd. A stipend's are left out: only policies pay one.
    """
    graded = max(t - data.ungraded[cell], 0)
    prior, weight = params.belief[kind, cell], params.forecast_weight[graded]
    sd, bottom, top, gpa = params.forecast_sd[graded], data.bottom, data.top, data.gpa
    level = params.utility[kind, cell] + params.semester[t] + data.gain[cell, t]
    for i in range(gpa.shape[1]):
        mean = prior + weight * (gpa[t, i] - prior)
        above_bottom, by_mean, by_sd = excess(mean, sd, bottom, bottom, top)
        out[0, i] = mean
        out[1, i] = (
            level + params.gpa_weight * gpa[t, i] + params.grade_weight * (bottom + above_bottom)
        )
        out[2, i] = bottom + above_bottom
        out[3, i] = params.grade_weight * by_mean
        out[4, i] = params.grade_weight * by_sd
    if data.stipend != 0:
        for i in range(gpa.shape[1]):
            out[1, i] += data.stipend * vecmath.normal_cdf((out[0, i] - data.stipend_gpa) / sd)
    if t == gpa.shape[0] - 1:
        for kink in range(data.kinks.size):
            slope, points = data.slopes[cell, kink] / (graded + 1), data.kinks[kink] * (graded + 1)
            for i in range(gpa.shape[1]):
                value, by_mean, by_sd = excess(
                    out[0, i], sd, points - graded * gpa[t, i], bottom, top
                )
                out[1, i] += slope * value
                out[3, i] += slope * by_mean
                out[4, i] += slope * by_sd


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
    flow, afters = np.empty((5, nodes)), np.empty((_BLOCK, landings))
    z, chance = np.empty(landings), np.empty(landings)
    for block in _blocks(data.ungraded):
        ungraded = data.ungraded[block[0]]
        for kind in range(types):
            for t in range(semesters - 1, -1, -1):
                sd, last = params.forecast_sd[max(t - ungraded, 0)], t == semesters - 1
                if not last:
                    _surplus_after_each_grade(data.landing[ungraded, t], x[kind], block, t, afters)
                for row, cell in enumerate(block):
                    now, after = x[kind, cell, t], afters[row]
                    flows(params, data, kind, cell, t, flow)
                    for i in range(nodes):
                        now[i] = flow[1, i] / params.shock_scale
                    if last:
                        continue
                    chances(data, ungraded, t, flow[0], sd, z, chance)
                    for j in range(landings):
                        chance[j] *= data.discount * after[j]
                    _add_by_node(chance, now)
    return (x,)


@kernel
def solve_adjoint(
    params: Students, data: College, results: tuple[Array], cotangents: tuple[Array]
) -> tuple[Array, Array, Array, float, float, float, Array, Array]:
    """One pass forward in time, which carries each node's cotangent as it would carry its mass."""
    x, x_bar, scale = results[0], cotangents[0].copy(), params.shock_scale
    (types, cells, semesters, nodes), landings = x.shape, data.landing.shape[3]
    belief_bar, utility_bar = np.zeros((types, cells)), np.zeros((types, cells))
    semester_bar, weight_bar, sd_bar = np.zeros(semesters), np.zeros(semesters), np.zeros(semesters)
    gpa_weight_bar = grade_weight_bar = scale_bar = 0.0
    flow, mean_bar, z = np.empty((5, nodes)), np.empty(nodes), np.empty(landings)
    afters, carried = np.empty((_BLOCK, landings)), np.empty((_BLOCK, landings))
    for block in _blocks(data.ungraded):
        ungraded = data.ungraded[block[0]]
        for kind in range(types):
            for t in range(semesters):
                graded, last = max(t - ungraded, 0), t == semesters - 1
                sd, landing = params.forecast_sd[graded], data.landing[ungraded, t]
                if not last:
                    _surplus_after_each_grade(landing, x[kind], block, t, afters)
                for row, cell in enumerate(block):
                    bar, prior = x_bar[kind, cell, t], params.belief[kind, cell]
                    flows(params, data, kind, cell, t, flow)
                    level_bar = by_sd = 0.0
                    for i in range(nodes):
                        flow_bar = bar[i] / scale
                        level_bar += flow_bar
                        scale_bar -= flow_bar * flow[1, i] / scale
                        gpa_weight_bar += flow_bar * data.gpa[t, i]
                        grade_weight_bar += flow_bar * flow[2, i]
                        mean_bar[i] = flow_bar * flow[3, i]
                        by_sd += flow_bar * flow[4, i]
                    if not last:
                        chances(data, ungraded, t, flow[0], sd, z, carried[row])
                        by_sd += _carry(
                            bar, data.discount, sd, z, afters[row], carried[row], mean_bar
                        )
                    by_prior = by_weight = 0.0
                    for i in range(nodes):
                        by_prior += mean_bar[i]
                        by_weight += mean_bar[i] * (data.gpa[t, i] - prior)
                    belief_bar[kind, cell] += by_prior * (1 - params.forecast_weight[graded])
                    utility_bar[kind, cell] += level_bar
                    weight_bar[graded] += by_weight
                    semester_bar[t] += level_bar
                    sd_bar[graded] += by_sd
                if last:
                    continue
                surplus_bar = np.dot(carried[: block.size], landing.T)
                for row, cell in enumerate(block):
                    following, following_bar = x[kind, cell, t + 1], x_bar[kind, cell, t + 1]
                    for i in range(nodes):
                        following_bar[i] += surplus_bar[row, i] * vecmath.sigmoid(following[i])
    return (
        belief_bar,
        utility_bar,
        semester_bar,
        gpa_weight_bar,
        grade_weight_bar,
        scale_bar,
        weight_bar,
        sd_bar,
    )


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
    chosen, forced, welfare = (
        np.zeros((cells, semesters)),
        np.zeros((cells, semesters)),
        np.zeros(cells),
    )
    flow, z, chance = (
        np.empty((5, nodes)),
        np.empty(data.landing.shape[3]),
        np.empty(data.landing.shape[3]),
    )
    for cell in range(cells):
        mass = start.copy()
        for t in range(semesters):
            flows(actual, data, 0, cell, t, flow)
            for i in range(nodes):
                welfare[cell] += data.discount**t * mass[i] * flow[1, i]
            if t == semesters - 1:
                break
            sd = actual.forecast_sd[t]
            chances(data, 0, t, flow[0], sd, z, chance)
            for i in range(nodes):
                if passing[t, i] > data.bottom:
                    fails = vecmath.normal_cdf((passing[t, i] - flow[0, i]) / sd)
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
