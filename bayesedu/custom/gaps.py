"""The ways across a gap in a history, from the last choice before it to the first state after."""

from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor
from bayesedu.custom.problem import Problem
from bayesedu.ops.runtime import runtime


class _Layer(NamedTuple):
    """One period's edges in all gaps, between vertices that are a gap and a state each.

    Attributes
    ----------
    source, target
        Of each edge, among the vertices of the layer before, and of this one.
    choice
        The edge's place among the hidden choices. The first layer has none.
    ending, end
        The gaps that end after this layer, and the vertex of each.
    """

    source: Array
    target: Array
    move: Array
    choice: Array
    ending: Array
    end: Array


class Bridges(NamedTuple):
    """Every way across every gap.

    Attributes
    ----------
    hidden
        (3, choices) The period of the solution, the state and the action of each unseen choice.
    crossed
        (gaps,) Whether there is any way.
    """

    layers: list[_Layer]
    hidden: Array
    crossed: Array

    @classmethod
    def of(cls, problem: Problem, period: Array, pair: Array, steps: Array, goal: Array) -> Self:
        """For each gap: the period and state-action pair before it, its moves, and its end."""
        space, moves, actions = problem.space, problem.moves, len(problem.space.actions)
        first = problem.first_move
        gap, source, onward = np.arange(len(pair)), np.arange(len(pair)), []
        for t in range(steps.max(initial=0)):
            counts = np.diff(first)[pair]
            move = (first[pair] - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())
            gap, source = gap.repeat(counts), source.repeat(counts)
            vertices, target = np.unique(gap * space.size + moves.target[move], return_inverse=True)
            of_gap, state = np.divmod(vertices, space.size)
            ends = (steps[of_gap] == t + 1) & (state == goal[of_gap])
            onward.append((gap, source, target, move, of_gap, ends))
            open_ = problem.available[(period[of_gap] + t + 1) % len(problem.available), state]
            source, action = np.nonzero(open_ & (steps[of_gap] > t + 1)[:, None])
            gap, pair = of_gap[source], state[source] * actions + action

        layers, hidden, needed, crossed = [], [np.zeros((3, 0), np.int64)], gap[:0], steps < 0
        for t, (gap, source, target, move, of_gap, ends) in reversed(list(enumerate(onward))):
            kept = ends[target] | np.isin(target, needed)
            move, needed, choice = move[kept], source[kept], sum(x.shape[1] for x in hidden)
            if t:
                stage = (period[gap[kept]] + t) % space.horizon
                hidden.append(np.vstack([stage, *np.divmod(moves.pair[move], actions)]))
            choices, end = choice + np.arange(len(move)), np.flatnonzero(ends)
            layers.append(_Layer(needed, target[kept], move, choices, of_gap[end], end))
            crossed[of_gap[end]] = True
        return cls(layers[::-1], np.hstack(hidden), crossed)

    def log_chance(self, log_choice: Tensor, probability: Tensor, lanes: int) -> Tensor:
        """The (lanes, gaps) log probability, from the (lanes, hidden) choices and the moves."""
        mass = pt.ones((lanes, len(self.crossed)), dtype="float64")
        result = pt.zeros_like(mass)
        for t, layer in enumerate(self.layers):
            moving = mass[:, runtime(layer.source)] * probability[:, runtime(layer.move)]
            if t:
                moving *= pt.exp(log_choice[:, runtime(layer.choice)])
            mass = pt.zeros((lanes, layer.target.max() + 1), dtype="float64")
            mass = mass[:, runtime(layer.target)].inc(moving)
            result = result[:, runtime(layer.ending)].inc(mass[:, runtime(layer.end)])
        return pt.log(result)
