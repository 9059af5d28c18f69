"""Everything that the survey model's kernels read and that no parameter changes."""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, roots_jacobi

from bayesedu._types import Array
from bayesedu.dropout.economy import DOLLARS, Cohort, Economy, Returns, Semester, features, weigh
from bayesedu.dropout.grades import GpaGrid, expected_excess, expected_grade
from bayesedu.dropout.options import Options
from bayesedu.dropout.policies import Rules
from bayesedu.dropout.survey.gains import BLOCK, States
from bayesedu.dropout.survey.likelihood import Answers
from bayesedu.dropout.survey.reports import Entry, Reports, missed_grids
from bayesedu.dropout.survey.solve import College, Students, lagrange
from bayesedu.ops.quadrature import Rule, gauss_for, gauss_hermite, gauss_legendre
from bayesedu.ops.runtime import runtime

_GPA_NODES = 12
_GRADE_POINTS = 4
_FINE_POINTS = 40
_SDS_COVERED = 7.0


class Axes(NamedTuple):
    """Interpolation nodes in belief and in doubt, each followed by the two ends of its range."""

    beliefs: tuple[float, ...]
    doubts: tuple[float, ...]

    @classmethod
    def reported(cls, seen: Reports, options: Options) -> Self:
        """For all that students may report: Gauss nodes of beta laws shaped like the answers."""

        def axis(
            size: int, usual: Array, shape: tuple[float, float], answers: Array
        ) -> tuple[float, ...]:
            low, high = min(usual[0], np.nanmin(answers)), max(usual[1], np.nanmax(answers))
            unit = (roots_jacobi(options.nodes(size), shape[1] - 1, shape[0] - 1)[0] + 1) / 2
            return (*(low + (high - low) * unit), low, high)

        return cls(
            axis(5, options.gpa(np.array([1.0, 4.8])), (6, 5), seen.belief),
            axis(2, np.array([0.0, 1.5]) * options.span / 4, (2, 5), seen.doubt),
        )

    @classmethod
    def expected(cls, seen: Reports, grade: Array, options: Options) -> Self:
        """For what students expect to report next, as a regression on the data predicts it."""

        def axis(
            size: int, whole: tuple[float, ...], answers: Array, *causes: Array
        ) -> tuple[float, ...]:
            rows = np.stack([answers[1:], *(x[:-1] for x in (answers, *causes))], axis=-1)
            rows = rows[np.isfinite(rows).all(axis=-1)]
            fitted = answers[np.isfinite(answers)]
            if len(rows) > 10:
                design = np.column_stack([np.ones(len(rows)), rows[:, 1:]])
                fitted = design @ np.linalg.lstsq(design, rows[:, 0])[0]
            z = gauss_hermite(options.nodes(size)).nodes
            mean, (low, high) = fitted.mean(), whole[-2:]
            room = 0.9 * min(mean - low, high - mean) / z[-1]
            return (
                *(mean + z * np.clip(max(fitted.std(), options.span / 50), 1e-6, max(room, 1e-6))),
                low,
                high,
            )

        whole = cls.reported(seen, options)
        return cls(axis(3, whole.beliefs, seen.belief, grade), axis(2, whole.doubts, seen.doubt))


def gpa_grid(rules: Rules, options: Options) -> GpaGrid:
    """The grid in GPA."""
    return GpaGrid(options.nodes(_GPA_NODES), rules.cutoffs, options.gpa_scale)


def problem(
    economy: Economy, updates: Any, returns: Returns, rules: Rules, axes: Axes, options: Options
) -> tuple[Students, College]:
    """What the solver takes, from tensors or from arrays."""
    grid, types, scale = gpa_grid(rules, options), options.n_types, economy.shock_scale
    on_nodes, *tables = _on_nodes(axes, grid, tuple(returns.kinks), options.nodes(_GRADE_POINTS))
    mean, sd = np.repeat(axes.beliefs[:-2], grid.size), np.array(axes.doubts[:-2])[:, None, None]
    flow = weigh(on_nodes, economy.tastes)
    if rules.stipend:
        flow += rules.stipend / DOLLARS * ndtr((mean - rules.stipend_gpa) / sd)
    given: Any = runtime
    if isinstance(updates, np.ndarray):  # Policies are solved for one type at a time.
        given, types = np.ascontiguousarray, 1
    gain, slopes = (given(np.tile(x.T, types)) for x in (returns.gain, returns.slopes))
    level = economy.utility.ravel() + economy.semester[:, None] + gain
    everyone = np.ones((2, types * len(returns.gain)))
    college = College(everyone, options.semester_discount, 1, *tables)
    return Students(level / scale, flow / scale, slopes / scale, updates), college


@lru_cache(maxsize=16)
def _on_nodes(
    axes: Axes, grid: GpaGrid, kinks: tuple[float, ...], points: int
) -> tuple[Array, ...]:
    """The `features` of utility, and then the fields of `College` from `excess` on."""
    semesters = len(grid.cutoffs)
    mean, sd = np.repeat(axes.beliefs[:-2], grid.size), np.array(axes.doubts[:-2])[:, None]
    gpa = np.tile(grid.nodes, len(axes.beliefs) - 2)[:, None]
    now = gpa[:, None], expected_grade(mean, sd, grid.scale)[:, None], np.arange(2.0)[:, None]
    return (
        features(Semester(*now)),
        _final_excess(grid, np.array(kinks)[:, None], gpa[-1], mean, sd[:, None]),
        *map(np.array, axes),
        *_over_passing_grades(
            grid, np.arange(semesters - 1)[:, None, None], gpa[:-1], mean, sd, points
        ),
    )


def _final_excess(grid: GpaGrid, kinks: Array, gpa: Array, mean: Array, sd: Array) -> Array:
    """How far the final GPA is expected to exceed each kink, at the start of the last semester."""
    semesters = len(grid.cutoffs)
    return (
        expected_excess(mean, sd, kinks * semesters - (semesters - 1) * gpa, grid.scale) / semesters
    )


def _over_passing_grades(
    grid: GpaGrid, t: Array, gpa: Array, mean: Array, sd: Array, points: int
) -> tuple[Array, Array, Array]:
    """A Gauss rule for each state's own distribution of the grades that pass semester t, atoms at
    the ends included; and weights that interpolate the next grid to the GPA after each grade."""
    bottom, top = grid.scale
    following = np.minimum(t + 1, len(grid.cutoffs) - 1)
    passing, mean, sd = np.broadcast_arrays(grid.lowest_pass(gpa, t, following), mean, sd)
    low = np.clip(
        np.maximum(passing, mean - _SDS_COVERED * sd), bottom, top - 1e-3 * (top - bottom)
    )
    fine = gauss_legendre(
        _FINE_POINTS, low, np.clip(mean + _SDS_COVERED * sd, low + 1e-3 * (top - low), top)
    )
    density = fine.weights * np.exp(-0.5 * ((fine.nodes - mean[..., None]) / sd[..., None]) ** 2)
    inside = ndtr((top - mean) / sd) - ndtr((np.clip(passing, bottom, top) - mean) / sd)
    density *= (inside / np.maximum(density.sum(axis=-1), 1e-300))[..., None]
    atoms = [
        ndtr((bottom - mean) / sd) * (passing <= bottom),
        ndtr((mean - top) / sd) * (passing <= top),
    ]
    ends = [np.where(passing <= bottom, bottom, top), np.full(passing.shape, top)]
    nodes, weights = (
        np.concatenate([x, np.stack(y, -1)], -1) for x, y in ((fine.nodes, ends), (density, atoms))
    )
    grade, chance = gauss_for(Rule(nodes, weights), points)
    after = ((t * gpa)[..., None] + grade) / (t + 1)[..., None]
    return grade.copy(), chance.copy(), grid.weights(after, following[..., None])


def observed(cohort: Cohort, seen: Reports, axes: Axes) -> tuple[States, Answers, Array, Array]:
    """The states at which the likelihood needs x, and the filter's data; then each state's
    `features`, without and with enjoyment, and what its GPA adds to a graduate's earnings.

    A row needs one state if it reports belief and doubt, and a small grid of them if it does not.
    """
    options, histories = cohort.options, cohort.histories
    wide, standing = Axes.reported(seen, options), histories.standing(options)
    present = ~np.isnan(histories.enrolled)
    sizes = [
        np.where(np.isnan(x), len(axis) - 2, 1)
        for x, axis in ((seen.doubt, wide.doubts), (seen.belief, wide.beliefs))
    ]
    needed = sizes[0] * sizes[1] * present
    needed[0] = 0
    blocks = -(-needed.sum(axis=1) // BLOCK)
    start = (BLOCK * (np.cumsum(blocks) - blocks))[:, None] + np.cumsum(needed, axis=1) - needed

    # Each state's row, and its place among that row's states. Padding repeats the first row.
    row = np.repeat(np.arange(needed.size), needed.ravel())
    place = np.arange(row.size) - (np.cumsum(needed) - needed.ravel())[row]
    rows, places = np.zeros((2, blocks.sum(), BLOCK), dtype=np.int64)
    rows.flat[start.flat[row] + place], places.flat[start.flat[row] + place] = row, place
    doubt, belief = (
        np.where(np.isnan(x.ravel()[rows]), np.array(axis)[node], x.ravel()[rows])
        for x, axis, node in zip(
            (seen.doubt, seen.belief),
            (wide.doubts, wide.beliefs),
            np.divmod(places, sizes[1].ravel()[rows]),
            strict=True,
        )
    )
    semester = np.repeat(np.arange(options.semesters), blocks)
    student, gpa, t = rows % present.shape[1], standing.ravel()[rows], semester[:, None]
    grid, sd = gpa_grid(cohort.rules, options), np.maximum(doubt, 1e-6 * options.span)
    excess = _final_excess(grid, cohort.returns.kinks, *(x[..., None] for x in (gpa, belief, sd)))
    premium = (t == options.semesters - 1) * (cohort.returns.slopes[student] * excess).sum(-1)
    now = Semester(gpa, expected_grade(belief, sd, grid.scale), np.arange(2.0)[:, None, None])
    grade, chance, landing = _over_passing_grades(
        grid, t, gpa, belief, sd, options.nodes(_GRADE_POINTS)
    )
    steps = (np.moveaxis(x, 1, -1) for x in (grade, options.semester_discount * chance, landing))
    where = semester, cohort.cells[1][student], belief, doubt
    states = States._make([options.n_types, *map(np.array, axes), *where, *steps])
    answers = Answers(
        present.sum(axis=0),
        histories.choices(cohort.rules.cutoffs).T,
        np.where(np.isnan(histories.grade), standing, histories.grade).T,
        start.T,
        sizes[0].T,
        sizes[1].T,
        *_nodes(seen, Entry.of(seen, cohort.weights), wide, options),
    )
    return states, answers, features(now), premium


def _nodes(
    seen: Reports, entry: Entry, wide: Axes, options: Options
) -> tuple[Array, Array, Array, Array, Array, Array, int]:
    """The fields of `Answers` from `first` on."""
    width = max(map(len, wide)) - 2
    first, count = [], []
    blocks: list[Array] = []
    for answers, axis, (rule, shares) in zip(
        seen,
        ((0.0, 1.0, 0.0, 1.0), wide.doubts, wide.beliefs),
        missed_grids(seen, entry, options),
        strict=True,
    ):
        missed, start = np.isnan(answers.T), sum(map(len, blocks))
        given = answers.T[~missed]
        own = shares.size + np.cumsum(~missed).reshape(missed.shape) - 1
        first.append(start + np.where(missed, 0, own))
        count.append(np.where(missed, shares.size, 1))
        block = np.zeros((shares.size + given.size, 3 + width))
        grid, reported = block[: shares.size], block[shares.size :]
        grid[:, 0], grid[:, 1], grid[:, 2] = rule.nodes, np.log(rule.weights), shares
        grid[:, 3 : 1 + len(axis)] = lagrange(np.array(axis), rule.nodes)[0].T
        reported[:, 0], reported[:, 2:4] = given, 1
        blocks.append(block)
    table = np.vstack(blocks)
    widest = max(2, *(int(c.max()) for c in count))
    nodes, log_width, at_entry = table[:, :3].T
    return (
        np.stack(first, -1),
        np.stack(count, -1),
        nodes,
        log_width,
        at_entry,
        table[:, 3:],
        widest,
    )
