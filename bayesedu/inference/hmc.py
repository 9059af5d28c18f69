"""Hamiltonian Monte Carlo that turns a quarter of the way round the normal approximation."""

import math

import numpy as np

from bayesedu.inference.dynamics import DIVERGENT_ENERGY, Dynamics, Move, State

# After a quarter turn a normal draw owes nothing to the last. A little more makes up for the draws
# that are rejected, and the jitter breaks resonances.
_TURN, _JITTER = 1.08 * math.pi / 2, 0.15

STEPS = _TURN / 10, _TURN
"""The shortest and the longest step."""


def move(dynamics: Dynamics, start: State, step: float, rng: np.random.Generator) -> Move:
    """One trajectory, whose end is accepted or rejected."""
    turn = _TURN * rng.uniform(1 - _JITTER, 1 + _JITTER)
    steps = max(int(turn / step + rng.random()), 1)
    for end in dynamics.path(start, turn / steps, steps):
        if not end.energy - start.energy < DIVERGENT_ENERGY:
            hit_wall = end.log_density == -math.inf
            return Move(start, 0.0, diverging=not hit_wall, hit_wall=hit_wall)
    chance = math.exp(min(start.energy - end.energy, 0.0))
    return Move(end if rng.random() < chance else start, chance, diverging=False, hit_wall=False)
