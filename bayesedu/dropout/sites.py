"""Decides which Bayesian students are solved for themselves, and which as a crowd."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.options import Options
from bayesedu.dropout.patches import Crowds, cover
from bayesedu.dropout.solve import College, Students
from bayesedu.ops.quadrature import Plane

# At these the patches add about as much error as the grid of GPAs has.
_DEGREE, _TOLERANCE = 7, 5e-4
# With fewer cells than this, patches would save little.
_LEAST_CROWD = 150

PLANE = Plane(_DEGREE)

type Spread = Callable[[Array], Array]
"""From values at the sites, on the first axis, to the (types, items, ...) values of all."""


class Sites(NamedTuple):
    """Sorts some items, which are students or their choices, into cells and crowds.

    Attributes
    ----------
    first, cell
        An item of each cell, and each item's cell. The first `alone` cells are in no crowd.
    leaders, crowd
        An item of each crowd, and the crowd of each later cell.
    """

    first: Array
    cell: Array
    alone: int
    leaders: Array
    crowd: Array

    @classmethod
    def of(cls, problem: Array, likeness: Array) -> Self:
        """Items of one `problem` are a cell. Those of one `likeness` differ only in covariates."""
        alike = np.bincount(likeness[np.unique(problem, return_index=True)[1]])
        crowded = alike[likeness] >= _LEAST_CROWD
        _, first, cell = np.unique(problem + crowded * (problem.max(initial=0) + 1), True, True)
        alone = int(np.count_nonzero(~crowded[first]))
        _, leaders, crowd = np.unique(likeness[first[alone:]], True, True)
        return cls(first, cell, alone, first[alone:][leaders], crowd)

    def crowds(self, options: Options) -> Crowds:
        """What `patches.cover` takes."""
        tolerance = _TOLERANCE / options.resolution**4
        return Crowds(self.crowd, PLANE.nodes, PLANE.transform, PLANE.roughness, tolerance)

    def flatten(
        self, students: Students, college: College, options: Options
    ) -> tuple[Array, Array, Spread]:
        """The sites at which to solve, all of one type: (2, sites) indices, and an item like each.

        `students` are the cells, and `college` is the leaders'.
        """
        indices, types = np.array([students.belief, students.utility]), len(students.belief)
        own, crowded = np.split(indices, [self.alone], axis=2)
        sites, items = [own.reshape(2, -1)], [np.tile(self.first[: self.alone], types)]
        patch, box = np.empty((types, 0), np.int64), np.empty((0, 2, 2))
        if len(self.leaders):
            theirs = students._replace(belief=crowded[0].copy(), utility=crowded[1].copy())
            patch, crowd, box, _ = cover(theirs, college, self.crowds(options))
            sites += [middle[:, None] + half[:, None] * PLANE.nodes for middle, half in box.mT]
            items += [self.leaders[crowd].repeat(PLANE.size)]

        @cache
        def weights(p: int) -> Array:
            return PLANE.weights(*(crowded[:, patch == p] - box[p, :, :1]) / box[p, :, 1:])

        def spread(values: Array) -> Array:
            alone, at_nodes = np.split(values, [types * self.alone])
            rest = values.shape[1:]
            result = np.empty((types, len(self.first), *rest))
            result[:, : self.alone] = alone.reshape(types, self.alone, *rest)
            for p, known in enumerate(at_nodes.reshape(len(box), PLANE.size, *rest)):
                result[:, self.alone :][patch == p] = np.tensordot(weights(p), known, 1)
            return result[:, self.cell]

        return np.hstack(sites), np.concatenate(items), spread
