"""The model solved for some students: in the graph, or at one draw of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.data.design import Design, Moments
from bayesedu.definition import mixtures
from bayesedu.definition.regression import LinearIndex
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced
from bayesedu.persistence import solve
from bayesedu.persistence.grid import TASTES, Grid
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import Earning, Economy, Rules, Spread

_PARAMETERS = Economy._fields[: Economy._fields.index("college")]
# Every term then earns one load, with a noise that is lost in rounding.
_WITHOUT_CREDITS = {
    "credits_mean": np.eye(len(Earning._fields))[0],
    "credits_spread": -40 * np.eye(len(Spread._fields))[0],
}
# The nodes of taste are about 1.7 sd from its mean, as Gauss and Hermite's are, and never together.
_SPREAD_IN_VARIANCES, _LEAST_SPREAD = 3.0, 0.02


class World(NamedTuple):
    """All that follows from the parameters and the rules, as tensors or as arrays.

    Attributes
    ----------
    shared
        The `Economy`, as a vector.
    values
        The solution of the dynamic program.
    ability
        The (types, students) grade that covariates and type promise at entry.
    taste
        Each student's place among `TASTES`.
    """

    shared: Any
    values: Any
    ability: Any
    taste: Any


@dataclass(frozen=True, eq=False)
class Cohort:
    """Some students' covariates, and the college that they attend."""

    setting: Setting
    design: Design
    brings_credits: Array

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.setting)

    @property
    def ability(self) -> LinearIndex:
        return LinearIndex("ability", self.design)

    @property
    def utility(self) -> LinearIndex:
        return LinearIndex("utility", self.design)

    def of_students(self, chosen: Array) -> "Cohort":
        """The students of a mask, whose parameters mean what they do here."""
        names, matrix, _ = design = self.design
        theirs = Design(names, matrix[chosen], Moments(design.mean, design.sd))
        return Cohort(self.setting, theirs, self.brings_credits[chosen])

    def status_quo(self, params: Tensors) -> World:
        """The world in the graph."""
        fixed, gpas = map(runtime, self._given(self.setting.rules))
        return self._world(params, fixed, gpas)

    def solve(self, params: Params, rules: Rules) -> World:
        """The world at one draw, under any rules. It runs the same graph."""
        return self._solver(params, *self._given(rules))

    def _world(self, params: Tensors, fixed: Tensor, gpas: Tensor) -> World:
        known: Mapping[str, Any] = _WITHOUT_CREDITS | dict(params)
        parts = [pt.as_tensor(known[name], dtype="float64") for name in _PARAMETERS]
        numbers = pt.stack([part for part in parts if not part.ndim])
        shared = pt.concatenate([numbers, *(part for part in parts if part.ndim), fixed])
        by_type = mixtures.all_types(params, "ability_type")[:, None]
        tastes, taste = self._tastes(params)
        values = solve.values(self.grid, shared, tastes, gpas)
        brought = params["ability_brought"] * runtime(1.0 * self.brings_credits)
        return World(shared, values, self.ability.tensor(params) + brought + by_type, taste)

    def _tastes(self, params: Tensors) -> tuple[Tensor, Tensor]:
        """The nodes of every type's taste for college, and each student's place among them."""
        design, centre = self.design, params["utility_intercept"]
        spread, taste = _LEAST_SPREAD, runtime(np.zeros(len(design.matrix)))
        if design.names:
            coef = params["utility_coef"]
            centre = centre + (coef * runtime(design.mean)).sum()
            variance = ((coef * runtime(design.sd)) ** 2).sum()
            spread = pt.sqrt(_SPREAD_IN_VARIANCES * variance + _LEAST_SPREAD**2)
            taste = (coef / spread) @ runtime((design.matrix - design.mean).T)
        by_type = mixtures.all_types(params, "utility_type")[:, None]
        return (centre + by_type + spread * TASTES).ravel(), taste

    @cached_property
    def _given(self) -> Callable[[Rules], tuple[Array, Array]]:
        """From rules to the end of the `Economy` vector, and to the moves of the GPA."""

        def given(rules: Rules) -> tuple[Array, Array]:
            return np.array([*self.setting.college, *rules]), self.grid.gpa_moves(rules)

        return lru_cache(maxsize=32)(given)

    @cached_property
    def _solver(self) -> Callable[..., World]:
        return traced(self._world)
