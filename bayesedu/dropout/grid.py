"""The Chebyshev grid in cumulative GPA, which runs from each semester's cut-off to the top."""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.quadrature import chebyshev_nodes, chebyshev_weights


class GpaGrid(NamedTuple):
    """A grid of `size` nodes for each semester."""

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
