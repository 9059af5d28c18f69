"""Solves for a crowd of Bayesian students at a few points, and fits polynomials through them.

Covariates act only through the belief at entry and utility. A crowd differ in nothing else, so
their solutions lie on one surface over that plane. It is cut into patches until each fits.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.bayesian.solve import College, Students, solve
from bayesedu.dropout.options import Options
from bayesedu.ops.jit import kernel
from bayesedu.ops.quadrature import Plane

# Bounds the time at values far out in a prior's tail.
_MOST_PATCHES_OF_CROWD = 256
_LEAST_HALF_WIDTH = 1e-4
BOX = np.dtype([(name, float) for name in ("belief", "utility", "half_belief", "half_utility")])
"""A patch's middle, and half its width."""
# At these the patches add about as much error as the grid of GPAs has.
_DEGREE, _TOLERANCE = 7, 5e-4
# With fewer cells than this, patches would save little.
_LEAST_CROWD = 150

PLANE = Plane(_DEGREE)

type Spread = Callable[[Array], Array]
"""From values at the sites, on the first axis, to the (types, items, ...) values of all."""


class Crowds(NamedTuple):
    """Each cell's `crowd`, which is its row of the `College`; and how to fit a patch.

    Attributes
    ----------
    nodes, transform, roughness
        As in `quadrature.Plane`.
    tolerance
        The largest term of the highest degree that a patch may have, in shocks.
    """

    crowd: Array
    nodes: Array
    transform: Array
    roughness: Array
    tolerance: float


class Patches(NamedTuple):
    """Each (type, cell)'s patch; each patch's crowd, `BOX` and solution."""

    patch: Array
    crowd: Array
    box: Array
    x: Array


@kernel
def at_nodes(
    params: Students, college: College, nodes: Array, box: Any, crowd: int
) -> tuple[Students, College]:
    """The problem whose cells are the nodes of one patch."""
    size = nodes.shape[1]
    belief, utility = np.empty((1, size)), np.empty((1, size))
    gain, slopes = np.empty((size, college.gain.shape[1])), np.empty((size, 2))
    for k in range(size):
        belief[0, k] = box.belief + box.half_belief * nodes[0, k]
        utility[0, k] = box.utility + box.half_utility * nodes[1, k]
        slopes[k, 0], slopes[k, 1] = college.slopes[crowd, 0], college.slopes[crowd, 1]
        for t in range(gain.shape[1]):
            gain[k, t] = college.gain[crowd, t]
    ungraded = np.full(size, college.ungraded[crowd])
    theirs = College(*(gain, slopes, college.kinks, ungraded) + college[4:])  # noqa: RUF005
    return Students(*(belief, utility) + params[2:]), theirs  # noqa: RUF005


@kernel
def _enclose(index: Array, patch: Array, number: Any) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for kind, cell in np.ndindex(patch.shape):
        if patch[kind, cell] == number:
            value = float(index[kind, cell])
            low, high = min(low, value), max(high, value)
    return (low + high) / 2, (high - low) / 2 + _LEAST_HALF_WIDTH


@kernel
def _rough_axis(x: Array, data: Crowds) -> int:
    """The axis along which a patch must be cut, or -1."""
    sizes = np.dot(data.roughness, x.reshape(x.shape[1], -1))
    axis, worst = -1, data.tolerance
    for term, k in np.ndindex(sizes.shape):
        if abs(sizes[term, k]) > worst:
            axis, worst = int(2 * term < len(sizes)), abs(sizes[term, k])
    return axis


@kernel
def cover(params: Students, college: College, data: Crowds) -> Patches:
    """Begin with a patch for each crowd, and halve any whose polynomial has not died away."""
    patch, count = np.empty(params.belief.shape, np.int64), len(college.ungraded)
    for kind, cell in np.ndindex(patch.shape):
        patch[kind, cell] = data.crowd[cell]
    crowd = np.arange(count * _MOST_PATCHES_OF_CROWD)
    box = np.empty(len(crowd), BOX)
    solutions, number = np.empty((len(crowd), len(data.transform) * college.gpa.size)), np.int64(0)
    while number < count:
        own = box[number]
        own.belief, own.half_belief = _enclose(params.belief, patch, number)
        own.utility, own.half_utility = _enclose(params.utility, patch, number)
        students, theirs = at_nodes(params, college, data.nodes, own, crowd[number])
        x = solve(students, theirs)[0]
        axis, moved = _rough_axis(x, data) if count < len(crowd) else -1, False
        index, middle = (params.utility, own.utility) if axis else (params.belief, own.belief)
        for kind in range(len(patch) if axis >= 0 else 0):
            for cell in range(patch.shape[1]):
                if patch[kind, cell] == number and index[kind, cell] > middle:
                    patch[kind, cell], moved = count, True
        if moved:
            crowd[count], count = crowd[number], count + 1
        else:
            for k, value in enumerate(x.reshape(-1)):
                solutions[number, k] = value
            number += 1
    return Patches(patch, crowd[:count], box[:count], solutions[:count])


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
        """What `cover` takes."""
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
        patch, box = np.empty((types, 0), np.int64), np.empty((0, 2, 2, 1))
        if len(self.leaders):
            theirs = students._replace(belief=crowded[0].copy(), utility=crowded[1].copy())
            patch, crowd, boxes, _ = cover(theirs, college, self.crowds(options))
            box = boxes.view(float).reshape(-1, 2, 2, 1)
            sites += [middle + half * PLANE.nodes for middle, half in box]
            items += [self.leaders[crowd].repeat(PLANE.size)]

        @cache
        def weights(p: int) -> Array:
            middle, half = box[p]
            return PLANE.weights(*(crowded[:, patch == p] - middle) / half)

        def spread(values: Array) -> Array:
            alone, at_nodes = np.split(values, [types * self.alone])
            rest = values.shape[1:]
            result = np.empty((types, len(self.first), *rest))
            result[:, : self.alone] = alone.reshape(types, self.alone, *rest)
            for p, known in enumerate(at_nodes.reshape(len(box), PLANE.size, *rest)):
                result[:, self.alone :][patch == p] = np.tensordot(weights(p), known, 1)
            return result[:, self.cell]

        return np.hstack(sites), np.concatenate(items), spread
