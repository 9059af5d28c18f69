"""What is fixed about each pupil, and its packing into the blocks that kernels solve."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesedu._types import Array
from bayesedu.data.formulas import Design
from bayesedu.ops.lanes import LANES
from bayesedu.tracking.rules import Stage


@dataclass(frozen=True, eq=False)
class Pupils:
    """The pupils, in their order in the data. Each takes one lane of a block for each type.

    Attributes
    ----------
    age_group
        The position of `entry_age` among the system's.
    distances
        (pupils, columns) travel times and distances, which `travel_of` and `distance_of` number.
    weights
        The sampling weights.
    """

    design: Design
    n_types: int
    entry_age: Array
    age_group: Array
    distances: Array
    travel_of: Mapping[Stage, int]
    distance_of: Mapping[str, int]
    weights: Array

    def __len__(self) -> int:
        return len(self.entry_age)

    @property
    def trait_names(self) -> list[str]:
        return ["1", *self.design.names, *(f"type {m}" for m in range(2, self.n_types + 1))]

    @property
    def first_type(self) -> int:
        """The number of the first trait that is a type."""
        return 1 + len(self.design.names)

    @property
    def per_block(self) -> int:
        return LANES // self.n_types

    @cached_property
    def blocks(self) -> Array:
        """(blocks, rows, LANES). The rows are the traits, zero, the distances and the entry age."""
        count = -(-len(self) // self.per_block)
        # Spare lanes repeat a real pupil, so that their solutions are finite.
        slot = np.minimum(np.arange(LANES) // self.n_types, self.per_block - 1)
        pupil = np.minimum(np.arange(count)[:, None] * self.per_block + slot, len(self) - 1).ravel()
        kind = np.tile(np.arange(LANES) % self.n_types, count)
        columns = np.column_stack(
            [
                np.ones(len(pupil)),
                self.design.matrix[pupil],
                kind[:, None] == np.arange(1, self.n_types),
                np.zeros(len(pupil)),
                self.distances[pupil],
                self.entry_age[pupil],
            ]
        )
        return np.ascontiguousarray(columns.reshape(count, LANES, -1).swapaxes(1, 2))

    def to_lanes(self, values: Array) -> Array:
        """Spread (pupils, types) values over (blocks, LANES), with zero in the spare lanes."""
        spare = len(self.blocks) * self.per_block - len(self)
        used = np.pad(values, ((0, spare), (0, 0))).reshape(len(self.blocks), -1)
        return np.pad(used, ((0, 0), (0, LANES - used.shape[1])))

    def from_lanes(self, values: Array) -> Array:
        """Gather (blocks, rows, LANES) values into (pupils, types, rows)."""
        used = values[:, :, : self.per_block * self.n_types].swapaxes(1, 2)
        return used.reshape(len(used) * self.per_block, self.n_types, values.shape[1])[: len(self)]
