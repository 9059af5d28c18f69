"""Grades: censored normals around the Kalman forecast, and the grid of their running mean."""

from typing import Any, NamedTuple, Self

import numpy as np

from bayesedu._types import Array, Tensors
from bayesedu.ops import vecmath
from bayesedu.ops.jit import inline, kernel
from bayesedu.ops.quadrature import chebyshev_nodes, chebyshev_weights
from bayesedu.ops.symbols import Real


def learn(ability_sd: Real, grade_sd: Real, graded: Real) -> tuple[Real, Real]:
    """The weight of so many grades' mean in the forecast of the next, and its variance."""
    doubt = ability_sd**2 / (ability_sd**2 * graded + grade_sd**2)
    return doubt * graded, grade_sd**2 * (1 + doubt)


class Forecast(NamedTuple):
    """After k grades with mean G, the next is N(prior + weight[k] * (G - prior), sd[k])."""

    weight: Any
    sd: Any

    @classmethod
    def kalman(cls, params: Tensors, semesters: int) -> Self:
        """The forecast of one who knows the distribution of ability, for tensors or arrays."""
        graded = np.arange(semesters, dtype=np.float64)
        weight, variance = learn(params["ability_sd"], params["grade_sd"], graded)
        return cls(weight, variance**0.5)

    @classmethod
    def constant(cls, sd: float, semesters: int) -> Self:
        """The forecast of one who has nothing to learn."""
        return cls(np.zeros(semesters), np.full(semesters, sd))


@inline
def excess(
    mean: float, sd: float, level: float, bottom: float, top: float
) -> tuple[float, float, float]:
    """E max(grade - level, 0) for a censored normal grade, and its derivatives in mean and sd."""
    near, far = (mean - min(max(level, bottom), top)) / sd, (mean - top) / sd
    cdf_near, cdf_far = vecmath.normal_cdf(near), vecmath.normal_cdf(far)
    by_sd = vecmath.normal_pdf(near) - vecmath.normal_pdf(far)
    value = sd * (near * cdf_near - far * cdf_far + by_sd) + max(bottom - level, 0.0)
    return value, cdf_near - cdf_far, by_sd


@kernel
def _excesses(mean: Array, sd: Array, level: Array, bottom: float, top: float) -> Array:
    values = np.empty(mean.size)
    for k in range(mean.size):
        values[k] = excess(mean[k], sd[k], level[k], bottom, top)[0]
    return values


def expected_excess(mean: Any, sd: Any, level: Any, scale: tuple[float, float]) -> Array:
    """The value of `excess` for arrays that broadcast."""
    arrays = np.broadcast_arrays(mean, sd, level)
    flat = (np.array(array, dtype=np.float64).ravel() for array in arrays)
    return _excesses(next(flat), next(flat), next(flat), *scale).reshape(arrays[0].shape)


def expected_grade(mean: Any, sd: Any, scale: tuple[float, float]) -> Array:
    """The mean of a censored normal grade."""
    return scale[0] + expected_excess(mean, sd, scale[0], scale)


class GpaGrid(NamedTuple):
    """`size` Chebyshev nodes for each semester, from its cut-off to the top of the scale."""

    size: int
    cutoffs: tuple[float, ...]
    scale: tuple[float, float]

    @property
    def nodes(self) -> Array:
        """The (semesters, size) GPAs."""
        return np.array([chebyshev_nodes(self.size, low, self.scale[1]) for low in self.cutoffs])

    def weights(self, gpa: Array, semester: Array | int) -> Array:
        """Interpolation weights on a new last axis; `semester` counts from 0 and broadcasts."""
        return chebyshev_weights(self.share(gpa, semester), self.size, 0, 1)

    def share(self, gpa: Array, semester: Array | int) -> Array:
        """How far a GPA is along the semester's grid, from 0 to 1."""
        low, top = np.array(self.cutoffs)[semester], self.scale[1]
        return np.clip((gpa - low) / (top - low), 0, 1)

    def lowest_pass(self, gpa: Array, graded: Array, following: Array) -> Array:
        """The lowest grade to meet the cut-off of semester `following`, after `graded` grades."""
        # The slack keeps a grade at an end of the scale from failing on a rounding error.
        return np.array(self.cutoffs)[following] * (graded + 1) - graded * gpa - 1e-9

    def passing_grade(self, graded: Array) -> Array:
        """The (semesters, size) `lowest_pass` from each node, after `graded[semester]` grades."""
        following = np.minimum(np.arange(graded.size) + 1, graded.size - 1)
        return self.lowest_pass(self.nodes, graded[:, None], following[:, None])
