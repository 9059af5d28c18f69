"""A lattice as the tables of whole numbers by which kernels walk it."""

from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import inline
from bayesedu.ops.lanes import borrowing


def record(*names: str) -> np.dtype:
    """The type of a row of whole numbers that go by these names."""
    return np.dtype([(name, np.int64) for name in names])


NODE = record(
    "year", "row", "first_move", "first_state", "first_joint", "first_pair", "first_hurdle"
)
STATE = record("first_option", "letter")
CHOICE = record("year", "youngest", "first_repeat", "opens_college")
PAIR = record("better", "worse")
HURDLE = record("dimension", "cut")


class Links(NamedTuple):
    """A node's or a state's range ends where the next one's begins, so each has a spare last row.

    Attributes
    ----------
    nodes, states, choices
        Choices are the moves and then the exits. A node's states are the worst certificate, those
        that clear a track threshold only, and then the *joint* ones.
    pairs
        `value[better] -= value[worse]`, in order, turns a node's values into gains.
    hurdles
        The elective thresholds of each node.
    cuts
        (states, dimensions) The threshold cleared in each dimension of the certificate, or zero.
    options
        The choices open in each state.
    source
        For each index, the row of a block of pupils with its travel or distance; -1 if unused.
    """

    nodes: Array
    states: Array
    choices: Array
    pairs: Array
    hurdles: Array
    cuts: Array
    options: Array
    source: Array


@borrowing
@inline
def moves_into(links: Links, node: int) -> Any:
    return range(links.nodes[node].first_move, links.nodes[node + 1].first_move)


@borrowing
@inline
def states_of(links: Links, node: int) -> tuple[int, int, int]:
    """The worst state, the first joint one, and one past the last."""
    here = links.nodes[node]
    return here.first_state, here.first_joint, links.nodes[node + 1].first_state


@borrowing
@inline
def options_in(links: Links, state: int) -> Any:
    """The places in `Links.options`."""
    return range(links.states[state].first_option, links.states[state + 1].first_option)
