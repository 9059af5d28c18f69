"""Reads a table of values between its nodes, at each of many points.

The table is bilinear in two coordinates that are data. At each node it holds a polynomial in two
that have gradients: of any degree in `x`, and quadratic in `y`. Neighbouring points that share a
cell are read together, several times faster, so sort them by `cell` where that can be done once.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import inline, kernel


class Surface(NamedTuple):
    """`coefficients[node, j, k]` multiplies x^j y^k. `x` and `y` have one value for each point."""

    coefficients: Any
    x: Any
    y: Any


class Cells(NamedTuple):
    """Each point lies `across` the way from node `cell` to the next, and `down` to `stride` on."""

    cell: Array
    across: Array
    down: Array
    stride: int


@inline
def _plane(table: Array, cell: int, stride: int, j: int, k: int) -> tuple[float, ...]:
    """One coefficient in a cell: at its first corner, and its slopes across, down and in both."""
    first, right = table[cell, j, k], table[cell + 1, j, k]
    below, far = table[cell + stride, j, k], table[cell + stride + 1, j, k]
    return first, right - first, below - first, far - below - right + first


@inline
def _on(plane: tuple[float, ...], across: float, down: float) -> float:
    return plane[0] + across * plane[1] + down * (plane[2] + across * plane[3])


@inline
def _end_of_run(cell: Array, first: int) -> int:
    last = first + 1
    while last < len(cell) and cell[last] == cell[first]:
        last += 1
    return last


@kernel
def read(params: Surface, data: Cells) -> tuple[Array, Array, Array]:
    """The value at each point, and its slopes in x and y, by Horner's rule."""
    table, x, y = params
    cell, across, down, stride = data
    value, by_x, by_y = np.zeros(len(x)), np.zeros(len(x)), np.zeros(len(x))
    first = 0
    while first < len(x):
        last = _end_of_run(cell, first)
        for j in range(table.shape[1] - 1, -1, -1):
            constant = _plane(table, cell[first], stride, j, 0)
            linear = _plane(table, cell[first], stride, j, 1)
            square = _plane(table, cell[first], stride, j, 2)
            for r in range(np.uint64(first), np.uint64(last)):
                bend = y[r] * _on(square, across[r], down[r])
                tilt = _on(linear, across[r], down[r]) + bend
                by_x[r] = by_x[r] * x[r] + value[r]
                by_y[r] = by_y[r] * x[r] + tilt + bend
                value[r] = value[r] * x[r] + _on(constant, across[r], down[r]) + y[r] * tilt
        first = last
    return value, by_x, by_y


@kernel
def read_adjoint(
    params: Surface, data: Cells, results: tuple[Array, ...], cotangents: tuple[Array]
) -> tuple[Array, Array, Array]:
    table, x, y = params
    cell, across, down, stride = data
    table_bar = np.zeros(table.shape)
    x_bar, y_bar, weight = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    for r in range(len(x)):
        weight[r] = cotangents[0][r]
        x_bar[r], y_bar[r] = weight[r] * results[1][r], weight[r] * results[2][r]
    first = 0
    while first < len(x):
        last, node = _end_of_run(cell, first), cell[first]
        for j in range(table.shape[1]):
            for k in range(3):
                total = right = below = far = 0.0
                for r in range(np.uint64(first), np.uint64(last)):
                    share = weight[r] * (y[r] if k > 0 else 1.0) * (y[r] if k > 1 else 1.0)
                    total += share
                    right += share * across[r]
                    below += share * down[r]
                    far += share * across[r] * down[r]
                table_bar[node, j, k] += total - right - below + far
                table_bar[node + 1, j, k] += right - far
                table_bar[node + stride, j, k] += below - far
                table_bar[node + stride + 1, j, k] += far
            for r in range(np.uint64(first), np.uint64(last)):
                weight[r] *= x[r]
        first = last
    return table_bar, x_bar, y_bar


def _shapes(params: Surface, data: Cells) -> list[tuple[Any]]:
    return [(params.x.shape[0],)]


READ = Solver(read, read_adjoint, _shapes, kept=(1, 1))
"""`READ(Surface, Cells)` gives the values, in a graph."""
