"""The nodes on which the dynamic program is solved, and the weights that read between them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from bayesedu._types import Array
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.quadrature import local_weights
from bayesedu.ops.surface import Cells
from bayesedu.ops.symbols import Real, clip
from bayesedu.persistence import economy
from bayesedu.persistence.bellman import Horizon
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import TOP, Economy, Rules, Standing

TASTES = np.array([-1.0, 0.0, 1.0])
"""The nodes of a type's tastes, in units of their spread. The value is a quadratic through them."""

_STAGES = 4, 12
_CREDITS_COVERED = 1.2


def belief_at(p: Economy, position: Real) -> Real:
    """The expected ability at a position from -1 to 1, which spans all grades and a little."""
    middle, half = _belief_span(p)
    return middle + half * position


def position_of(p: Economy, belief: Real) -> Real:
    """The inverse of `belief_at`."""
    middle, half = _belief_span(p)
    return clip((belief - middle) / half, -1.0, 1.0)


def _belief_span(p: Economy) -> tuple[Real, Real]:
    low, high = (economy.warp(p, Standing(terms=1.0), grade) for grade in (0.0, TOP))
    return (high + low) / 2, (high - low + p.grade_sd) / 2


class Nodes(NamedTuple):
    """The sizes of the table of values, and the distances between its rungs and its GPAs."""

    stages: int
    rungs: int
    types: int
    gpas: int
    rung_step: float
    gpa_step: float


@dataclass(frozen=True)
class Grid:
    """Stages (terms so far), rungs of credits, GPAs, beliefs, and next term's grades."""

    setting: Setting

    @cached_property
    def stages(self) -> int:
        """Careers longer than this are foreseen as if they stayed at the last stage."""
        return self._size(float(np.clip(self.setting.college.degree, *_STAGES)))

    @cached_property
    def rungs(self) -> Array:
        degree, _, rung = self.setting.college
        return rung * np.arange(math.ceil(_CREDITS_COVERED * degree / rung) + 1)

    @cached_property
    def gpas(self) -> Array:
        return np.linspace(0, TOP, 2 * self._size(4) + 1)

    @cached_property
    def positions(self) -> Array:
        return chebyshev.chebpts1(self._size(7))

    @cached_property
    def grades(self) -> Array:
        return np.linspace(0, TOP, self._size(16) + 1)

    @property
    def horizon(self) -> Horizon:
        discount = self.setting.options.discount ** (1 / self.setting.per_year)
        return Horizon(discount, self._size(len(self.rungs) * 0.7))

    @property
    def standings(self) -> Standing:
        """The (stage, rung, GPA) nodes. What is not in the state is foreseen at its usual value."""
        terms = 1.0 + np.arange(self.stages)[:, None, None]
        return Standing(
            terms=terms,
            graded=terms,
            gpa=self.gpas,
            credits=self.rungs[:, None],
            year_end=1 / self.setting.per_year,
            blur=self.gpas[1],
        )

    @cached_property
    def to_powers(self) -> Array:
        """(power, belief): from values at `positions` to the polynomial through them."""
        return _interpolating(self.positions)

    @cached_property
    def to_surface(self) -> Array:
        """(belief x taste, power x power): the same, in belief and taste together."""
        return np.ascontiguousarray(np.kron(self.to_powers, _interpolating(TASTES)).T)

    def gpa_moves(self, rules: Rules) -> Array:
        """(stage, grade, GPA x next GPA): cubic weights at the GPA that each grade leads to."""
        now = self.standings
        grade = np.clip(self.grades[:, None] + economy.grade_boost(rules, now), 0, TOP)
        place = (now.gpa + (grade - now.gpa) / (now.graded + 1)) / self.gpas[1]
        first, local = local_weights(place, len(self.gpas))
        weights = np.zeros((*place.shape, len(self.gpas)))
        np.put_along_axis(weights, first[..., None] + np.arange(4), local, axis=-1)
        return weights.reshape(self.stages, len(self.grades), -1)

    @cached_property
    def nodes(self) -> Nodes:
        sizes = self.stages, len(self.rungs), self.setting.options.n_types, len(self.gpas)
        return Nodes(*sizes, float(self.rungs[1]), float(self.gpas[1]))

    @cached_property
    def year_ends(self) -> Array:
        """Whether each place on the clock ends an academic year."""
        return self.setting.year_end(self.setting.clock)

    def _size(self, usual: float) -> int:
        return max(2, round(usual * self.setting.options.resolution))


def _interpolating(nodes: Array) -> Array:
    return np.linalg.inv(polynomial.polyvander(nodes, len(nodes) - 1))


@kernel
def locate(nodes: Nodes, terms: Array, credits: Array, gpa: Array, kind: Array) -> Cells:
    """Where students of these types stand in a table of (stage, rung, type, GPA) nodes."""
    cell, across, down = np.empty(len(gpa), np.int64), np.empty(len(gpa)), np.empty(len(gpa))
    stride = nodes.types * nodes.gpas
    for r in range(len(gpa)):
        rung, down[r] = _bracket(credits[r] / nodes.rung_step, nodes.rungs)
        band, across[r] = _bracket(gpa[r] / nodes.gpa_step, nodes.gpas)
        stage = min(int(terms[r]), nodes.stages) - 1
        cell[r] = (stage * nodes.rungs + rung) * stride + int(kind[r]) * nodes.gpas + band
    return Cells(cell, across, down, stride)


@inline
def _bracket(place: float, nodes: int) -> tuple[int, float]:
    place = min(place, nodes - 1.0) if place > 0 else 0.0
    first = min(int(place), nodes - 2)
    return first, place - first
