"""Quadrature rules and Chebyshev interpolation, as plain NumPy tables for kernels to read."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, hermite_e, legendre, polynomial

from bayesedu._types import Array


class Rule(NamedTuple):
    """Nodes and weights, with the nodes of one integral on the last axis."""

    nodes: Array
    weights: Array


def gauss_legendre(n: int, low: float | Array = 0.0, high: float | Array = 1.0) -> Rule:
    """The n-point rule for an integral from `low` to `high`, which may be arrays."""
    nodes, weights = legendre.leggauss(n)
    half = (np.asarray(high) - low)[..., None] / 2
    return Rule(np.asarray(low)[..., None] + half * (nodes + 1), half * weights)


def gauss_hermite(n: int) -> Rule:
    """The n-point rule for an expectation over a standard normal variable."""
    nodes, weights = hermite_e.hermegauss(n)
    return Rule(nodes, weights / weights.sum())


def chebyshev_nodes(n: int, low: float = -1.0, high: float = 1.0) -> Array:
    """The n Chebyshev points of the first kind between `low` and `high`, ascending."""
    return low + (high - low) * (chebyshev.chebpts1(n) + 1) / 2


def chebyshev_transform(n: int) -> Array:
    """The (degree, node) matrix that turns values at `chebyshev_nodes` into coefficients."""
    return np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(chebyshev_nodes(n), n - 1)))


def chebyshev_weights(x: Array, n: int, low: float = -1.0, high: float = 1.0) -> Array:
    """Weights, on a new last axis, that interpolate values at `chebyshev_nodes` to `x`."""
    unit = 2 * (np.asarray(x) - low) / (high - low) - 1
    return chebyshev.chebvander(unit, n - 1) @ chebyshev_transform(n)


def local_weights(place: Array, nodes: int, size: int = 4) -> tuple[Array, Array]:
    """Interpolate among nodes 0, 1, ...: the first of `size` around each place, and weights."""
    first = np.clip(np.floor(place) - (size // 2 - 1), 0, nodes - size)
    middle = (size - 1) / 2
    inverse = np.linalg.inv(polynomial.polyvander(np.arange(size) - middle, size - 1))
    return first.astype(np.int64), polynomial.polyvander(place - first - middle, size - 1) @ inverse


@dataclass(frozen=True)
class Plane:
    """Interpolates on the square from -1 to 1 by the terms x^i y^j, with i + j at most `degree`."""

    degree: int

    @property
    def size(self) -> int:
        return (self.degree + 1) * (self.degree + 2) // 2

    @cached_property
    def nodes(self) -> Array:
        """The (2, size) Padua points, which are to a square what Chebyshev's are to a line."""
        i, j = np.nonzero(np.add.outer(range(self.degree + 1), range(self.degree + 2)) % 2 == 0)
        return np.cos(np.pi * np.array([i / self.degree, j / (self.degree + 1)]))

    @cached_property
    def transform(self) -> Array:
        """The (term, node) matrix that turns values at the nodes into coefficients."""
        return np.linalg.inv(self._terms(*self.nodes))

    @cached_property
    def roughness(self) -> Array:
        """From values at nodes to Chebyshev terms of the highest degree, by rising power of x."""
        i = np.arange(self.degree + 1)
        last_of_power = np.cumsum(self.degree + 1 - i) - 1
        leading = 2.0 ** (np.maximum(i - 1, 0) + np.maximum(self.degree - i - 1, 0))
        return self.transform[last_of_power] / leading[:, None]

    def weights(self, x: Array, y: Array) -> Array:
        """The (points, nodes) weights that interpolate to these points."""
        return self._terms(x, y) @ self.transform

    def _terms(self, x: Array, y: Array) -> Array:
        powers = range(self.degree + 1)
        i, j = np.nonzero(np.add.outer(powers, powers) <= self.degree)
        return (
            polynomial.polyvander(x, self.degree)[:, i]
            * polynomial.polyvander(y, self.degree)[:, j]
        )


def gauss_for(measure: Rule, n: int) -> Rule:
    """Compress a fine rule of positive weights to n nodes that integrate degree 2n - 1 as it does.

    This is Golub and Welsch's construction, with the Jacobi matrix from Lanczos' iteration.
    """
    total = measure.weights.sum(axis=-1, keepdims=True)
    # A trace of weight on every node keeps the iteration going where the measure is a single atom.
    shares = measure.weights / np.maximum(total, 1e-300) + 1e-14
    vectors = [np.sqrt(shares / shares.sum(axis=-1, keepdims=True))]
    for _ in range(n - 1):
        vector = measure.nodes * vectors[-1]
        for earlier in vectors * 2:
            vector = vector - (vector * earlier).sum(axis=-1, keepdims=True) * earlier
        vectors.append(vector / np.linalg.norm(vector, axis=-1, keepdims=True))
    basis = np.stack(vectors, axis=-2)
    nodes, axes = np.linalg.eigh((basis * measure.nodes[..., None, :]) @ basis.swapaxes(-1, -2))
    return Rule(nodes, total * axes[..., 0, :] ** 2)
