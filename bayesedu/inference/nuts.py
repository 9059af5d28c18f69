"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial sampling (Betancourt 2017).

A step that goes badly is taken again in smaller ones (Bou-Rabee, Carpenter, Kleppe and Liu 2025).
So the narrowest corner of a posterior does not set the step for all of it, and few draws diverge.
A spare core follows the trajectory the other way meanwhile, which changes no draw.
"""

import math
from bisect import bisect
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.inference.dynamics import DIVERGENT_ENERGY, Dynamics, Move, State
from bayesedu.tools.threads import Lookahead

STEPS = 1e-4, 1.15
"""The shortest and the longest step. Three of the longest make a U-turn."""

_MOST_DOUBLINGS, _MOST_HALVINGS = 10, 6
_TOLERATED_ENERGY = 2.0
_JITTER = 0.08
# Three and seven of these just make a U-turn, so half a trajectory is near a quarter of a turn.
# After that neither a normal draw nor its square owes much to the last.
_AIMED_STEPS = 1.14, 0.49


class _Tree(NamedTuple):
    """Consecutive states, and the sum of their momenta."""

    states: list[State]
    momentum: Array


class _Step(NamedTuple):
    """Where a step ends, unless it failed.

    Attributes
    ----------
    chance
        That Metropolis would accept it; zero if it had to be divided.
    work
        Has counted its evaluations.
    """

    end: State | None
    chance: float
    work: Dynamics
    diverging: bool = False
    hit_wall: bool = False


def settled(step: float) -> float:
    """The step to draw with, given the one that warm-up found."""
    return next((aimed for aimed in _AIMED_STEPS if step > 0.88 * aimed), step)


def move(
    dynamics: Dynamics, start: State, step: float, rng: np.random.Generator, least_depth: int = 0
) -> Move:
    """Double a trajectory until it turns back on itself, and draw one of its states.

    No turn counts in fewer than 2^least_depth states.
    """
    aimed = step in _AIMED_STEPS and not least_depth
    step *= rng.uniform(1 - _JITTER, 1 + _JITTER)
    side, other = (Lookahead(_steps(dynamics, start, x)) for x in (step, -step))
    tree, drawn, depth, turned = _Tree([start], start.momentum), start, 0, False
    taken: list[_Step] = []

    def grow(depth: int) -> _Tree | None:
        """The next 2^depth states, unless they fail or hold a U-turn."""
        if not depth:
            taken.append(side.next())
            end = taken[-1].end
            return end and _Tree([end], end.momentum)
        old = grow(depth - 1)
        new = old and grow(depth - 1)
        if not (old and new):
            return None
        both, turned = _joined(old, new)
        return None if turned and depth >= least_depth else both

    while depth < _MOST_DOUBLINGS and not (turned and depth >= least_depth):
        if rng.random() < 0.5:
            tree, side, other = tree._replace(states=tree.states[::-1]), other, side
        with other.running(dynamics.spare):
            new = grow(depth)
        if new is None:
            break
        drawn = _jump(tree, new, start if aimed else None, rng) or drawn
        tree, turned = _joined(tree, new)
        depth += 1
    dynamics.gradients += sum(one.work.gradients for one in taken)
    dynamics.rejected += sum(one.work.rejected for one in taken)
    acceptance = sum(one.chance for one in taken) / len(taken)
    return Move(drawn, acceptance, taken[-1].diverging, taken[-1].hit_wall, depth)


def _jump(old: _Tree, new: _Tree, start: State | None, rng: np.random.Generator) -> State | None:
    """A state of the new half, as often as its weight allows.

    Given `start`, it lies as far through the new half's weight as that does through the old's. Each
    state is then drawn as often as before, but the jump is always near half the trajectory.
    """
    least = min(state.energy for state in old.states + new.states)
    before, after = (
        [0.0, *accumulate(math.exp(least - state.energy) for state in half.states)]
        for half in (old, new)
    )
    if rng.random() * before[-1] >= after[-1]:
        return None
    share = rng.random()
    if start and before[-1]:
        k = next(k for k, state in enumerate(old.states) if state is start)
        share = (before[k] + share * (before[k + 1] - before[k])) / before[-1]
    return new.states[bisect(after, share * after[-1], hi=len(new.states)) - 1]


def _joined(old: _Tree, new: _Tree) -> tuple[_Tree, bool]:
    """One tree after another, and whether they make a U-turn, whole or across their seam."""
    first, left, right, last = old.states[0], old.states[-1], new.states[0], new.states[-1]
    both = _Tree(old.states + new.states, old.momentum + new.momentum)
    return both, _turns(first, last, both.momentum) or (
        first is not left
        and (
            _turns(first, right, old.momentum + right.momentum)
            or _turns(left, last, left.momentum + new.momentum)
        )
    )


def _turns(first: State, last: State, momentum: Array) -> bool:
    return bool(first.momentum @ momentum <= 0 or last.momentum @ momentum <= 0)


def _steps(dynamics: Dynamics, start: State, step: float) -> Iterator[_Step]:
    """One way along a trajectory, until a step fails."""
    state: State | None = start
    while state:
        yield (last := _step(dynamics.afresh(), state, step, start.energy))
        state = last.end


def _step(dynamics: Dynamics, start: State, step: float, energy: float) -> _Step:
    """Take a step in the fewest parts that keep the energy steady."""
    for halvings in range(_MOST_HALVINGS + 1):
        tolerated = _TOLERATED_ENERGY if halvings < _MOST_HALVINGS else DIVERGENT_ENERGY
        end, steady = _in_parts(dynamics, start, step, halvings, tolerated)
        if steady:
            break
    if not (steady and end.energy - energy < DIVERGENT_ENERGY):
        # To end at a point that cannot be solved is how a wall should be treated.
        hit_wall = end.log_density == -math.inf
        return _Step(None, 0.0, dynamics, diverging=not hit_wall, hit_wall=hit_wall)
    ratio = 0.0 if halvings else math.exp(-abs(end.energy - energy))
    # The way back must choose the same parts, or the draws would be biased.
    coarser = (_in_parts(dynamics, end, -step, k, _TOLERATED_ENERGY)[1] for k in range(halvings))
    return _Step(None if any(coarser) else end, 2 * ratio / (1 + ratio), dynamics)


def _in_parts(
    dynamics: Dynamics, start: State, step: float, halvings: int, tolerated: float
) -> tuple[State, bool]:
    low = high = start.energy
    for end in dynamics.path(start, step / 2**halvings, 2**halvings):
        low, high = min(end.energy, low), max(end.energy, high)
        if not high - low < tolerated:
            return end, False
    return end, True
