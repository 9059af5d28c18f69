"""Hamiltonian dynamics that follow the normal approximation exactly.

In whitened coordinates that approximation only rotates position and momentum. Gradients are needed
just to correct for the rest, so steps can be long where the posterior is nearly normal (Shahbaba et
al. 2014; Casas, Sanz-Serna and Shaw 2022). Draws are weighed by the exact density, so the
approximation adds no error.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

from bayesedu._types import Array
from bayesedu.inference.density import LogDensity
from bayesedu.inference.mode import Mode

DIVERGENT_ENERGY = 1000.0


class State(NamedTuple):
    """A whitened position and momentum. `force` is what the approximation leaves out."""

    z: Array
    momentum: Array
    log_density: float
    force: Array
    energy: float

    def moving(self, momentum: Array) -> "State":
        """The same position with another momentum."""
        energy = float(momentum @ momentum) / 2 - self.log_density
        return State(self.z, momentum, self.log_density, self.force, energy)


class Move(NamedTuple):
    """An iteration's result, and what ArviZ wants to know of it under its names."""

    state: State
    acceptance_rate: float
    diverging: bool
    hit_wall: bool
    tree_depth: int = 0


class Dynamics:
    """The posterior, whitened at a mode.

    Attributes
    ----------
    gradients, rejected
        Evaluations of the density so far, and those of them that were not finite.
    spare
        Has a core that would otherwise be idle.
    """

    def __init__(self, density: LogDensity, mode: Mode, spare: Executor | None = None) -> None:
        self._density, self._mode, self.spare = density, mode, spare
        self.gradients = self.rejected = 0

    def afresh(self) -> "Dynamics":
        """The same dynamics, with counts of their own."""
        return Dynamics(self._density, self._mode)

    def at(self, z: Array) -> State:
        """The state at rest."""
        value, gradient = self._density(self._mode.point + self._mode.basis @ z)
        self.gradients += 1
        self.rejected += value == -math.inf
        return State(z, z, value, gradient @ self._mode.basis + z, -value)

    def path(self, state: State, angle: float, steps: int) -> Iterator[State]:
        """The state after each step: half a kick, a rotation by `angle`, and half a kick."""
        cos, sin = math.cos(angle), math.sin(angle)
        for _ in range(steps):
            momentum = state.momentum + angle / 2 * state.force
            moved = self.at(cos * state.z + sin * momentum)
            state = moved.moving(cos * momentum - sin * state.z + angle / 2 * moved.force)
            yield state
