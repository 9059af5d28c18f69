"""The even grid of scores: normal shocks along it, and smooth interpolation between its nodes."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel

_NEGLIGIBLE = 1e-18
# In squared steps. A normal this wide still has its moments to 0.2% when sampled on the grid.
_LEAST_VARIANCE = 0.5

type Four = tuple[float, float, float, float]


class Grid(NamedTuple):
    """`size` abilities from `low`, `step` points apart, with `splits` cells of scores per step."""

    low: float
    step: float
    size: int
    splits: int = 4

    @classmethod
    def spanning(cls, low: float, high: float, size: int, splits: int = 4) -> "Grid":
        return cls(float(low), float(high - low) / (size - 1), size, splits)

    @property
    def abilities(self) -> Array:
        return self.low + self.step * np.arange(self.size)

    @property
    def scores(self) -> Array:
        return self.low + self.step / self.splits * np.arange((self.size - 1) * self.splits + 1)


class Shock(NamedTuple):
    """The chance of each move of 1 - size, ..., size - 1 nodes, and its two derivatives."""

    weights: Array
    by_mean: Array
    by_variance: Array


@kernel
def shock_weights(mean: float, variance: float, step: float, size: int) -> Shock:
    """A normal shock on the grid.

    A normal narrower than a step cannot be sampled on the grid. So it is widened by one step, and
    the widening is undone by two terms of a Hermite series. The weights are smooth down to a
    variance of zero, and their first five moments are the shock's.
    """
    total = variance + step * step
    sd = math.sqrt(total)
    first = -0.5 * step * step / total
    second = 0.5 * first * first
    moves = 2 * size - 1
    weights, by_mean, by_variance = np.empty(moves), np.empty(moves), np.empty(moves)
    for move in range(moves):
        z = ((move - size + 1) * step - mean) / sd
        bell = vecmath.normal_pdf(z) * step / sd
        h2 = z * z - 1
        h3 = z * (h2 - 2)
        h4 = z * h3 - 3 * h2
        h5 = z * h4 - 4 * h3
        h6 = z * h5 - 5 * h4
        weights[move] = bell * (1 + first * h2 + second * h4)
        by_mean[move] = bell * (z + first * h3 + second * h5) / sd
        by_variance[move] = bell * (h2 + first * h4 + second * h6) / (2 * total)
    return Shock(weights, by_mean, by_variance)


@kernel
def spread_weights(variance: float, step: float, size: int) -> Shock:
    """`shock_weights` for a mean of zero, without the negative weights that a narrow shock gets.

    Negative weights let a small mass cross zero, which puts a pole in its logarithm. So here a
    normal too narrow to be sampled is widened, smoothly, until it can be.
    """
    total = (variance**4 + (_LEAST_VARIANCE * step * step) ** 4) ** 0.25
    sd, per_variance = math.sqrt(total), (variance / total) ** 3 / (2 * total)
    moves = 2 * size - 1
    weights, by_mean, by_variance = np.empty(moves), np.empty(moves), np.empty(moves)
    for move in range(moves):
        z = (move - size + 1) * step / sd
        bell = vecmath.normal_pdf(z) * step / sd
        weights[move] = bell
        by_mean[move] = bell * z / sd
        by_variance[move] = bell * (z * z - 1) * per_variance
    return Shock(weights, by_mean, by_variance)


@kernel
def expect(weights: Array, values: Array) -> Array:
    """The (nodes,) expectation of `values` after a shock. The ends of the grid absorb."""
    size = len(values)
    padded = np.empty(3 * size - 2)
    for j in range(len(padded)):
        padded[j] = values[min(max(j - size + 1, 0), size - 1)]
    expected = np.zeros(size)
    for move in range(len(weights)):
        weight = weights[move]
        if not abs(weight) < _NEGLIGIBLE:
            reached = padded[move:]
            for i in range(size):
                expected[i] += weight * reached[i]
    return expected


@kernel
def push(weights: Array, mass: Array) -> Array:
    """Where each row of a (rows, nodes) mass lands after a shock: the adjoint of `expect`."""
    n_rows, size = mass.shape
    landed = np.zeros((n_rows, size))
    for row in range(n_rows):
        padded = np.zeros(3 * size - 2)
        for move in range(len(weights)):
            weight = weights[move]
            if not abs(weight) < _NEGLIGIBLE:
                reached = padded[move:]
                for i in range(size):
                    reached[i] += weight * mass[row, i]
        for j in range(len(padded)):
            landed[row, min(max(j - size + 1, 0), size - 1)] += padded[j]
    return landed


@inline
def stencil(position: float, size: int) -> tuple[int, Four, Four]:
    """Catmull-Rom interpolation at a position in steps: first node, weights and their slopes.

    It is flat beyond the second node from either end.
    """
    held = position if position > 1.0 else 1.0
    held = held if held < size - 2.0 else size - 2.0
    node = min(int(held), size - 3)
    u = held - node
    v = 1.0 - u
    inside = 1.0 if held == position else 0.0
    weights = (
        -0.5 * u * v * v,
        1 + u * u * (1.5 * u - 2.5),
        1 + v * v * (1.5 * v - 2.5),
        -0.5 * u * u * v,
    )
    slopes = (
        inside * v * (1.5 * u - 0.5),
        inside * u * (4.5 * u - 5),
        inside * v * (5 - 4.5 * v),
        inside * u * (0.5 - 1.5 * v),
    )
    return node - 1, weights, slopes


@inline
def blend(weights: Four, flat: Array, first: int) -> float:
    """The weighted sum of four consecutive elements."""
    j = np.uint64(first)  # Spares Numba its check for negative indices.
    return (weights[0] * flat[j] + weights[1] * flat[j + np.uint64(1)]) + (
        weights[2] * flat[j + np.uint64(2)] + weights[3] * flat[j + np.uint64(3)]
    )


@inline
def deposit(weights: Four, flat: Array, first: int, amount: float) -> None:
    """Share `amount` among four consecutive elements: the adjoint of `blend`."""
    j = np.uint64(first)
    flat[j] += weights[0] * amount
    flat[j + np.uint64(1)] += weights[1] * amount
    flat[j + np.uint64(2)] += weights[2] * amount
    flat[j + np.uint64(3)] += weights[3] * amount


class Normals(NamedTuple):
    """(types, groups, nodes) values, and normals with (patterns,) means and (groups,) variances."""

    values: Any
    mean: Any
    variance: Any


class NormalsData(NamedTuple):
    """Each pattern's group, and where the nodes are."""

    group: Array
    low: float
    step: float


@kernel
def average(params: Normals, data: NormalsData) -> tuple[Array, Array]:
    """The (types, patterns) mean of the values over each pattern's normal."""
    n_types, n_groups, size = params.values.shape
    smooth = np.empty(n_types * n_groups * size)
    means = np.empty((n_types, len(params.mean)))
    for k in range(n_types):
        for g in range(n_groups):
            shock = shock_weights(0.0, params.variance[g], data.step, size)
            expected = expect(shock.weights, params.values[k, g])
            for i in range(size):
                smooth[(k * n_groups + g) * size + i] = expected[i]
        for p in range(len(params.mean)):
            node, near, _ = stencil((params.mean[p] - data.low) / data.step, size)
            means[k, p] = blend(near, smooth, (k * n_groups + data.group[p]) * size + node)
    return means, smooth


@kernel
def average_adjoint(
    params: Normals, data: NormalsData, results: Any, cotangents: Any
) -> tuple[Array, Array, Array]:
    n_types, n_groups, size = params.values.shape
    smooth, bar = results[1], cotangents[0]
    smooth_bar = np.zeros(len(smooth))
    values_bar = np.empty(params.values.shape)
    mean_bar, variance_bar = np.zeros(len(params.mean)), np.zeros(n_groups)
    for k in range(n_types):
        for p in range(len(params.mean)):
            node, near, slopes = stencil((params.mean[p] - data.low) / data.step, size)
            first = (k * n_groups + data.group[p]) * size + node
            deposit(near, smooth_bar, first, bar[k, p])
            mean_bar[p] += bar[k, p] * blend(slopes, smooth, first) / data.step
        for g in range(n_groups):
            shock = shock_weights(0.0, params.variance[g], data.step, size)
            first = (k * n_groups + g) * size
            mass = smooth_bar[first : first + size].reshape((1, size))
            landed, widened = (
                push(shock.weights, mass),
                expect(shock.by_variance, params.values[k, g]),
            )
            for i in range(size):
                values_bar[k, g, i] = landed[0, i]
                variance_bar[g] += mass[0, i] * widened[i]
    return values_bar, mean_bar, variance_bar


def average_shapes(params: Normals, data: NormalsData) -> list[tuple[Any, ...]]:
    return [(params.values.shape[0], params.mean.shape[0])]


AVERAGE = Solver(average, average_adjoint, average_shapes, kept=(1,))
