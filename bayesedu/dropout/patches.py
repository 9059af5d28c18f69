"""Solves for a crowd of Bayesian students at a few points, and fits polynomials through them.

Covariates act only through the belief at entry and utility. A crowd differ in nothing else, so
their solutions lie on one surface over that plane. It is cut into patches until each fits.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.dropout.solve import College, Students, solve
from bayesedu.ops.jit import kernel

# Bounds the time at values far out in a prior's tail.
_MOST_PATCHES_OF_CROWD = 256
_LEAST_HALF_WIDTH = 1e-4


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
    """Each (type, cell)'s patch; each patch's crowd, (axis, middle and half width), solution."""

    patch: Array
    crowd: Array
    box: Array
    x: Array


@kernel
def at_nodes(
    params: Students, college: College, nodes: Array, box: Array, crowd: int
) -> tuple[Students, College]:
    """The problem whose cells are the nodes of one patch."""
    size = nodes.shape[1]
    belief, utility = np.empty((1, size)), np.empty((1, size))
    gain, slopes = np.empty((size, college.gain.shape[1])), np.empty((size, 2))
    for k in range(size):
        belief[0, k] = box[0, 0] + box[0, 1] * nodes[0, k]
        utility[0, k] = box[1, 0] + box[1, 1] * nodes[1, k]
        slopes[k, 0], slopes[k, 1] = college.slopes[crowd, 0], college.slopes[crowd, 1]
        for t in range(gain.shape[1]):
            gain[k, t] = college.gain[crowd, t]
    ungraded = np.full(size, college.ungraded[crowd])
    theirs = College(*(gain, slopes, college.kinks, ungraded) + college[4:])  # noqa: RUF005
    return Students(*(belief, utility) + params[2:]), theirs  # noqa: RUF005


@kernel
def _enclose(params: Students, patch: Array, number: Any, box: Array) -> None:
    for axis, index in enumerate((params.belief, params.utility)):
        low, high = np.inf, -np.inf
        for kind, cell in np.ndindex(patch.shape):
            if patch[kind, cell] == number:
                value = float(index[kind, cell])
                low, high = min(low, value), max(high, value)
        box[axis, 0], box[axis, 1] = (low + high) / 2, (high - low) / 2 + _LEAST_HALF_WIDTH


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
    box = np.empty((len(crowd), 2, 2))
    solutions, number = np.empty((len(crowd), len(data.transform) * college.gpa.size)), np.int64(0)
    while number < count:
        _enclose(params, patch, number, box[number])
        students, theirs = at_nodes(params, college, data.nodes, box[number], crowd[number])
        x = solve(students, theirs)[0]
        axis, moved = _rough_axis(x, data) if count < len(crowd) else -1, False
        index = params.utility if axis else params.belief
        for kind in range(len(patch) if axis >= 0 else 0):
            for cell in range(patch.shape[1]):
                if patch[kind, cell] == number and index[kind, cell] > box[number, axis, 0]:
                    patch[kind, cell], moved = count, True
        if moved:
            crowd[count], count = crowd[number], count + 1
        else:
            for k, value in enumerate(x.reshape(-1)):
                solutions[number, k] = value
            number += 1
    return Patches(patch, crowd[:count], box[:count], solutions[:count])
