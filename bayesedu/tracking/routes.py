"""The ways through the lattice that agree with a record, as a graph whose arcs are events.

A complete record has one way. Its probability is the sum over ways of the product along each.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesedu.tracking.lattice import Lattice
from bayesedu.tracking.reader import Forbidden, Reader, State
from bayesedu.tracking.system import NONE

CERTAIN, DECISION, RESULT, COLLEGE = range(4)

_END = "end"
_EVENTS = (
    ("state", "choice"),
    ("row", "move", "dimension", "cleared", "missed"),
    ("way", "step", "entered", "chosen"),
)
# Unsigned numbers spare the kernels their test for a negative index.
_FIELDS: Any = {
    name: (np.uint32, 4 * place)
    for event in _EVENTS
    for place, name in enumerate(("source", "target", "kind", *event))
}
ARC = np.dtype(_FIELDS)
"""An `Arc` as kernels read it. The fields of the three kinds of event share their places."""


class Arc(NamedTuple):
    """An event between two vertices.

    Attributes
    ----------
    event
        For a `DECISION`, the state and the choice. For a `RESULT`, which is one part of a
        certificate: the stage's row, the move, the dimension, the cut cleared and the cut missed.
        For `COLLEGE`: the exit, 0 for entry or 1 for the degree, the option entered, and the option
        chosen, where one past the last is none.
    """

    source: Any
    target: Any
    kind: int
    event: tuple[int, ...] = ()


class Record(NamedTuple):
    """What is known of a pupil. None stands for anything unknown.

    Attributes
    ----------
    years
        The program, grade, certificate and electives allowed, in each year from entry.
    censored
        Whether the pupil may have stayed at school after them.
    """

    age: float
    years: tuple[tuple[Any, ...], ...]
    censored: bool = False
    college: str | None = None
    degree: str | None = None


class Router:
    """Finds routes, and numbers the distinct ones.

    Attributes
    ----------
    routes
        Each one's arcs, sources before targets, from vertex 0 to the highest.
    """

    def __init__(self, lattice: Lattice, incomplete: bool) -> None:
        self._lattice, self._reader = lattice, Reader(lattice, incomplete)
        self._numbers: dict[Record, int] = {}
        self.routes: list[list[Arc]] = []

    def number(self, record: Record) -> int:
        """The place of a record's route. `Forbidden` has the year at fault, counted from zero."""
        if record not in self._numbers:
            self.routes.append(_pruned(self._arcs(record)))
            self._numbers[record] = len(self.routes) - 1
        return self._numbers[record]

    def of_staying(self, age: float, years: int) -> int:
        """The route of being at school for so many years; -1 if nobody can leave sooner."""
        if years < 2 or not any(w.year <= years and w.youngest <= age for w in self._lattice.exits):
            return -1
        unknown = (None,) * (3 + len(self._lattice.system.electives))
        return self.number(Record(age, (unknown,) * years, censored=True))

    def _arcs(self, record: Record) -> list[Arc]:
        lattice, reader = self._lattice, self._reader
        arcs, states = [], [lattice.start]
        for t, row in enumerate(record.years):
            steps = _from_any(states, partial(reader.moves, row=row, age=record.age), t)
            arcs += [Arc(s, move, DECISION, reader.decision(s, move)) for s, move in steps]
            moves = dict.fromkeys(move for _, move in steps)
            results = _from_any(moves, partial(reader.certificates, given=row[2:]), t)
            states = [(move.node, certificate) for move, certificate in results]
            for (move, certificate), state in zip(results, states, strict=True):
                arcs += _chain(move, state, RESULT, reader.results(move, certificate))
            states = list(dict.fromkeys(states))
        last = max(len(record.years) - 1, 0)
        ends = _from_any(states, partial(self._ending, record=record), last)
        return arcs + [arc for _, arc in ends]

    def _ending(self, state: State, record: Record) -> list[Arc]:
        reader, in_college = self._reader, {record.college, record.degree} - {None, NONE}
        if record.censored and not reader.must_graduate(state) and not in_college:
            return [Arc(state, _END, CERTAIN)]
        way, sequels = reader.leave(state, record.age, record.college, record.degree)
        left = state, way
        arcs = [Arc(state, left, DECISION, reader.decision(state, way))]
        return arcs + [arc for events in sequels for arc in _chain(left, _END, COLLEGE, events)]


def _from_any[T](starts: Iterable[T], step: Any, year: int) -> list[tuple[T, Any]]:
    """Each start with each of its steps. If none has any, the first one's objection is raised."""
    found, objections = [], []
    for start in starts:
        try:
            found += [(start, onward) for onward in step(start)]
        except Forbidden as objection:
            objections.append(objection)
    if not found:
        raise Forbidden(*objections[0].args, year)
    return found


def _chain(source: Hashable, target: Hashable, kind: int, events: Sequence[Any]) -> list[Arc]:
    if not events:
        return [Arc(source, target, CERTAIN)]
    stops = [source, *(object() for _ in events[1:]), target]
    return [Arc(stops[k], stops[k + 1], kind, event) for k, event in enumerate(events)]


def _pruned(arcs: list[Arc]) -> list[Arc]:
    """Keep the arcs that lead to the end, and number their vertices."""
    alive, kept = {_END}, []
    for arc in reversed(arcs):
        if arc.target in alive:
            alive.add(arc.source)
            kept.append(arc)
    order = dict.fromkeys([*(arc.source for arc in reversed(kept)), _END])
    number = {vertex: k for k, vertex in enumerate(order)}
    return [Arc(number[a.source], number[a.target], a.kind, a.event) for a in reversed(kept)]
