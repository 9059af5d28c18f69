"""Carries simulated students forward, one term at a time."""

from itertools import count
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.formula import Rows, formula
from bayesedu.ops.jit import kernel
from bayesedu.ops.surface import Surface, read
from bayesedu.ops.symbols import Real, clip, maximum, minimum, where
from bayesedu.ops.tuples import leaves, nested
from bayesedu.persistence import economy
from bayesedu.persistence.data import Entrants
from bayesedu.persistence.grid import Grid, Nodes, locate, position_of
from bayesedu.persistence.luck import Luck
from bayesedu.persistence.state import TOP, Belief, Economy, Standing, Term, after
from bayesedu.persistence.world import World

MOST_TERMS = 60
"""Whoever has no degree after this many more terms is taken never to finish."""

_LONGEST_PAUSE = 1000.0


class Paths(NamedTuple):
    """Simulated students at the end of a term. No path ever leaves: its chance `alive` falls.

    Attributes
    ----------
    lane, point
        Which of the paths that set out each one is, and which of the `Luck` is its own.
    kind, taste, tick
        The type, the place among its tastes, and the term's place on the clock.
    position
        The belief's place on the grid.
    floor
        The path is followed while `alive` is above it.
    may_graduate
        Zero if this term is known to have brought no degree.
    """

    lane: Real
    point: Real
    kind: Real
    taste: Real
    tick: Real
    belief: Belief
    standing: Standing
    position: Real = 0.0
    alive: Real = 1.0
    floor: Real = 2e-4
    may_graduate: Real = 1.0


class Step(NamedTuple):
    """A term of a path, and the chances of what follows it.

    Attributes
    ----------
    dismissed, goes_on
        Given that the term brought no degree.
    spending, skips
        Of a student who goes on: the next term's cost, and the terms skipped first, to round up.
    """

    lane: Real
    tick: Real
    terms: Real
    grade: Real
    load: Real
    alive: Real
    graduates: Real
    dismissed: Real
    goes_on: Real
    spending: Real
    skips: Real


class Prospect(NamedTuple):
    """The value of what is `later`, and a uniform that decides a pause."""

    later: Real
    luck: Real


@formula
def _end_term(p: Economy, prospect: Prospect, paths: Paths) -> Step:
    standing = paths.standing
    risks, pauses = economy.risks(p, standing), economy.pause_chance(p, standing)
    length = economy.pause_outlasting(p, standing, clip(prospect.luck / pauses, 1e-300, 1 - 1e-12))
    return Step(
        lane=paths.lane,
        tick=paths.tick,
        terms=standing.terms,
        grade=standing.last_grade,
        load=standing.last_load,
        alive=paths.alive,
        graduates=risks.graduates * paths.may_graduate,
        dismissed=risks.dismissed,
        goes_on=economy.goes_on(p, standing, paths.belief.mean, prospect.later),
        spending=economy.spending(p.rules, standing),
        skips=where(prospect.luck < pauses, minimum(maximum(length, 1.0), _LONGEST_PAUSE), 0.0),
    )


class Ahead(NamedTuple):
    """The next term: the luck of its grade and its load, and its place in time."""

    grade_luck: Real
    load_luck: Real
    year_end: Real
    skipped: Real


@formula
def _study(p: Economy, ahead: Ahead, paths: Paths) -> Paths:
    before, belief = paths.standing, paths.belief
    performance = belief.mean + economy.surprise_sd(p, before, belief) * ahead.grade_luck
    own = economy.unwarp(p, before, performance)
    grade = clip(own + economy.grade_boost(p.rules, before), 0.0, TOP)
    load = economy.load_at(p, before, grade, ahead.year_end, ahead.load_luck)
    term = Term(grade, 1.0, load, 1.0, ahead.year_end, ahead.skipped)
    standing = after(before, term)
    belief = economy.learn(p, before, belief, economy.surprise(p, before, belief, own)[0], term)
    return paths._replace(
        tick=paths.tick + 1 + ahead.skipped,
        belief=belief,
        standing=standing._replace(credits=standing.credits + p.rules.extra_load * load),
        position=position_of(p, belief.mean),
        may_graduate=1.0,
    )


# In the kernel paths and steps are matrices, with a row for each field. These name the rows.
_PATH, _STEP = nested(Paths, count()), nested(Step, count())
_STEP_FIELDS = len(Step._fields)
_STUDY, _STUDY_READS = _study.forward, np.array(_study.used)
_END_TERM, _END_TERM_READS = _end_term.forward, np.array(_end_term.used)


@kernel
def _unfold(
    shared: Array,
    values: Array,
    nodes: Nodes,
    year_ends: Array,
    paths: Array,
    luck: Luck,
    entering: bool,
) -> list[Array]:
    steps, none = [], np.empty(0, np.uint64)
    skipped = np.zeros(paths.shape[1])
    for number in range(MOST_TERMS):
        size, turn = paths.shape[1], number % len(luck.grade)
        grade, load, pause, year_end = (
            np.empty(size),
            np.empty(size),
            np.empty(size),
            np.empty(size),
        )
        for r in range(size):
            point, tick = int(paths[_PATH.point, r]), int(paths[_PATH.tick, r] + 1 + skipped[r])
            grade[r], load[r] = luck.grade[turn, point], luck.load[turn, point]
            pause[r], year_end[r] = (
                luck.pause[turn, point],
                year_ends[min(tick, len(year_ends) - 1)],
            )
        if number or entering:
            rows = Rows(_some(paths, _STUDY_READS), none, none)
            paths = _stacked(_STUDY((shared, grade, load, year_end, skipped), rows), len(paths))

        at = _PATH.standing
        cells = locate(nodes, paths[at.terms], paths[at.credits], paths[at.gpa], paths[_PATH.kind])
        later = read(Surface(values, paths[_PATH.position], paths[_PATH.taste]), cells)[0]
        rows = Rows(_some(paths, _END_TERM_READS), none, none)
        step = _stacked(_END_TERM((shared, later, pause), rows), _STEP_FIELDS)
        steps.append(step)

        staying, kept = np.empty(size, np.int64), 0
        for r in range(size):
            alive = step[_STEP.alive, r] * (1 - step[_STEP.graduates, r]) * step[_STEP.goes_on, r]
            paths[_PATH.alive, r], staying[kept] = alive, r
            kept += alive > paths[_PATH.floor, r]
        if not kept:
            break
        survivors, skipped = np.empty((len(paths), kept)), np.empty(kept)
        for k in range(len(paths)):
            for r in range(kept):
                survivors[k, r] = paths[k, staying[r]]
        for r in range(kept):
            skipped[r] = np.ceil(step[_STEP.skips, staying[r]])
        paths = survivors
    return steps


@kernel
def _some(matrix: Array, rows: Array) -> Array:
    result = np.empty((len(rows), matrix.shape[1]))
    for k in range(len(rows)):
        for r in range(matrix.shape[1]):
            result[k, r] = matrix[rows[k], r]
    return result


@kernel
def _stacked(vectors: tuple[Array, ...], first: int) -> Array:
    result = np.empty((first, len(vectors[0])))
    for k in range(first):
        vector = vectors[k]
        for r in range(len(vector)):
            result[k, r] = vector[r]
    return result


class Simulator:
    """Careers in one world."""

    def __init__(self, world: World, grid: Grid) -> None:
        self.world, self.grid = world, grid
        self.economy: Economy = nested(Economy, world.shared)

    def entering(self, entrants: Entrants, student: Array, kind: Array, told: Real) -> Paths:
        """These students, before their first term. `told` is their ability's standard normal."""
        world, p, lane = self.world, self.economy, np.arange(len(student))
        promise, brought = world.ability[kind, student], entrants.credits[student]
        return Paths(
            lane=lane,
            point=lane,
            kind=kind,
            taste=world.taste[student],
            tick=entrants.tick[student] - 1,
            belief=economy.first_belief(p, promise, told),
            standing=Standing(credits=brought, brought=brought),
        )

    def unfold(self, paths: Paths, luck: Luck) -> Step:
        """Every term of every path from here on, term by term. Entrants first take one."""
        if np.max(paths.point) >= luck.grade.shape[1]:  # Kernels do not check their indices.
            raise ValueError("A path has no luck.")
        entering = not np.any(paths.standing.terms)
        if not entering:
            paths = paths._replace(position=position_of(self.economy, paths.belief.mean))
        matrix = np.array(np.broadcast_arrays(*leaves(paths)), dtype=np.float64)
        shared, values = (np.require(x, requirements=["C", "W"]) for x in self.world[:2])
        steps = _unfold(
            shared, values, self.grid.nodes, self.grid.year_ends, matrix, luck, entering
        )
        step: Any = Step(*np.concatenate(steps, axis=1))
        return step._replace(
            **{k: getattr(step, k).astype(np.int64) for k in ("lane", "tick", "terms")}
        )

    def period(self, tick: Array) -> Array:
        """The calendar's period at places on the clock."""
        return self.grid.setting.clock.take(tick, mode="clip")
