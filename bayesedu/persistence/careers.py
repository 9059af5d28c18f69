"""Carries simulated students forward, one term at a time."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bayesedu._types import Array
from bayesedu.ops.formula import formula, nested
from bayesedu.ops.surface import Surface, read
from bayesedu.ops.symbols import Real, clip, exp, maximum, where
from bayesedu.persistence import economy
from bayesedu.persistence.data import Entrants, take
from bayesedu.persistence.grid import Grid, position_of
from bayesedu.persistence.state import TOP, Belief, Economy, Standing, Term, after
from bayesedu.persistence.world import World

MOST_TERMS = 60
"""Whoever has no degree after this many more terms is taken never to finish."""

_NEGLIGIBLE = 1e-4
_AT_ENTRY, _IN_A_TERM, _BITS = 3, 3, 30


class Paths(NamedTuple):
    """Simulated students at the end of a term.

    Attributes
    ----------
    lane
        Which of the paths that set out each one is.
    alive
        The chance of having come this far.
    kind, taste, tick
        The type, the place among its tastes, and the term's place on the clock.
    """

    lane: Array
    alive: Array
    kind: Array
    taste: Array
    tick: Array
    belief: Belief
    standing: Standing


class Luck(NamedTuple):
    """A term's random numbers: two standard normals, and a uniform that decides a pause."""

    grade: Real
    load: Real
    pause: Real


type Fortune = Callable[[int], Luck]
"""The luck of each lane, in each further term."""


class Prospect(NamedTuple):
    expected_ability: Real
    later: Real


class Chances(NamedTuple):
    """What follows a term. After the first, each is given that it brought no degree."""

    graduates: Real
    dismissed: Real
    goes_on: Real
    pauses: Real
    spending: Real


@formula
def _chances(p: Economy, prospect: Prospect, standing: Standing) -> Chances:
    risks = economy.risks(p, standing)
    return Chances(
        risks.graduates,
        risks.dismissed,
        economy.goes_on(p, standing, *prospect),
        economy.pause_chance(p, standing),
        economy.spending(p.rules, standing),
    )


class Ahead(NamedTuple):
    standing: Standing
    luck: Luck
    year_end: Real
    paused: Real
    has_credits: Real


class Studied(NamedTuple):
    belief: Belief
    standing: Standing


@formula
def _study(p: Economy, belief: Belief, ahead: Ahead) -> Studied:
    before, luck = ahead.standing, ahead.luck
    own = economy.unwarp(p, belief.mean + economy.surprise_sd(p, belief) * luck.grade)
    grade = clip(own + economy.grade_boost(p.rules, before), 0.0, TOP)
    noise = exp(economy.log_load_sd(p, before, ahead.year_end)) * luck.load
    load = economy.expected_load(p, before, grade, ahead.year_end) + noise
    load = where(ahead.has_credits > 0, maximum(load, 0.0), 1.0)
    standing = after(before, Term(grade, 1.0, load, 1.0, ahead.year_end, ahead.paused))
    news = economy.surprise(p, belief, own)[0]
    return Studied(
        economy.learn(p, belief, news, 1.0, standing),
        standing._replace(credits=standing.credits + p.rules.extra_load * load),
    )


class Simulator:
    """The steps of a career in one world."""

    def __init__(self, world: World, grid: Grid) -> None:
        self.world, self.grid = world, grid
        self.economy: Economy = nested(Economy, world.shared)

    def enter(
        self, entrants: Entrants, student: Array, kind: Array, told: Real, luck: Luck
    ) -> Paths:
        """Take these students through their first term. `told` is their ability's standard normal."""
        world, p, ones = self.world, self.economy, np.ones(len(student))
        mean = world.ability[kind, student] + p.rules.told * p.ability_sd * told
        paths = Paths(
            lane=np.arange(len(student)),
            alive=ones,
            kind=kind,
            taste=world.taste[student],
            tick=entrants.tick[student],
            belief=Belief(mean, world.variance * ones),
            standing=Standing(credits=entrants.credits[student], brought=entrants.credits[student]),
        )
        return self._study(paths, luck, 0 * ones)

    def chances(self, paths: Paths) -> Chances:
        """What may follow the term that these paths have ended."""
        position = position_of(self.economy, paths.belief.mean)
        cells = self.grid.cells(paths.standing, paths.kind)
        later = read(Surface(self.world.values, position, paths.taste), cells)[0]
        return _chances(self.world.shared, Prospect(paths.belief.mean, later), paths.standing)

    def go_on(self, paths: Paths, pauses: Array, luck: Luck) -> Paths:
        """Take paths through their next term, which follows a pause with the chance `pauses`."""
        paused, tick = np.flatnonzero(luck.pause < pauses), paths.tick + 1
        chance = np.maximum(luck.pause[paused] / pauses[paused], 1e-300)
        length = economy.pause_outlasting(self.economy, take(paths.standing, paused), chance)
        tick[paused] += np.ceil(np.clip(length, 1, len(self.grid.setting.clock))).astype(np.int64)
        return self._study(paths._replace(tick=tick), luck, tick - paths.tick - 1)

    def unfold(
        self, paths: Paths, fortune: Fortune, may_graduate: Real = 1.0
    ) -> Iterator[tuple[Paths, Chances]]:
        """Yield each term to the end. No path ever leaves: its chance of being `alive` falls.

        `may_graduate` is zero for a path that is known to have no degree from its present term.
        """
        for step in range(MOST_TERMS):
            chances = self.chances(paths)
            if not step:
                chances = chances._replace(graduates=chances.graduates * may_graduate)
            yield paths, chances
            paths = paths._replace(alive=paths.alive * (1 - chances.graduates) * chances.goes_on)
            matters = np.flatnonzero(paths.alive > _NEGLIGIBLE)
            if not matters.size:
                return
            paths = take(paths, matters)
            paths = self.go_on(paths, chances.pauses[matters], take(fortune(step + 1), paths.lane))

    def period(self, tick: Array) -> Array:
        """The calendar's period at places on the clock."""
        return self.grid.setting.clock.take(tick, mode="clip")

    def _study(self, paths: Paths, luck: Luck, paused: Array) -> Paths:
        setting = self.grid.setting
        year_end = setting.year_end(self.period(paths.tick))
        ahead = Ahead(paths.standing, luck, year_end, paused, setting.has_credits)
        belief, standing = _study(self.world.shared, paths.belief, ahead)
        return paths._replace(belief=belief, standing=standing)


class EvenLuck:
    """Quasi-random luck, which covers the possible careers far more evenly than random draws do.

    Lane k takes the point `points[k]` of a Sobol sequence, which `seed` shifts at random.
    """

    def __init__(self, points: Array, seed: int) -> None:
        self._points, self._terms = points, dict[int, Luck]()
        self._base = _sobol(int(points.max()).bit_length())
        self._shift = np.random.default_rng(seed).integers(2**_BITS, size=len(self._base))

    def at_entry(self) -> list[Array]:
        """Three uniforms: for the student, the type and the ability."""
        return [self._uniform(k)[self._points] for k in range(_AT_ENTRY)]

    def __call__(self, step: int) -> Luck:
        if step not in self._terms:
            first = _AT_ENTRY + _IN_A_TERM * step
            grade, load, pause = (self._uniform(first + k) for k in range(_IN_A_TERM))
            self._terms[step] = Luck(ndtri(grade), ndtri(load), pause)
        return take(self._terms[step], self._points)

    def _uniform(self, axis: int) -> Array:
        return ((self._base[axis] ^ self._shift[axis]) + 0.5) / 2**_BITS


@cache
def _sobol(log_points: int) -> Array:
    sequence = qmc.Sobol(_AT_ENTRY + _IN_A_TERM * (MOST_TERMS + 1), bits=_BITS, rng=0)
    return np.ascontiguousarray(sequence.random_base2(log_points).T * 2**_BITS, dtype=np.int64)
