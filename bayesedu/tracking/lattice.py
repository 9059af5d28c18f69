"""The reachable states of a school system.

A *node* is a year spent in a stage, with some delay. A *move* is a way into a node; each has its
own costs and effort. A *state* is a node with its certificate, and its *choices* are moves and
exits. Nodes are in order of time, after a root whose one state is the start of school.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise, starmap
from typing import Literal, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.tracking.links import CHOICE, HURDLE, NODE, PAIR, STATE, Links
from bayesedu.tracking.rules import PART_TIME_STAGE, Certificate, Program, Rules, Stage
from bayesedu.tracking.system import SchoolSystem

MAX_STATES = 100_000


class Node(NamedTuple):
    year: int
    stage: Stage
    delay: int


class Move(NamedTuple):
    """`step` is the direction of a change of track; `kept` are the electives carried over."""

    node: Node
    repeat: bool = False
    step: int = 0
    kept: tuple[int, ...] = ()


class Exit(NamedTuple):
    """Leaving at the start of `year`, open to pupils who entered at `youngest` or older."""

    year: int
    award: Literal["dropout", "certificate", "diploma"]
    program: Program = PART_TIME_STAGE.program
    delay: int = 0
    youngest: int = 0


class Cut(NamedTuple):
    """The threshold of an outcome, in dimension 0 (tracks) or 1 + an elective's position.

    `context` is the floor of the certificate for tracks, and the grade for an elective.
    """

    dimension: int
    context: int
    outcome: int


ROOT = Node(0, PART_TIME_STAGE, 0)


class Lattice:
    """The states that can be reached from the start of school, or from the moves in `also`."""

    def __init__(self, system: SchoolSystem, also: Iterable[Move] = ()) -> None:
        self.system = system
        self.rules = Rules(system)
        _check_size(self.rules)
        self._onward: dict[tuple[Stage, Certificate], list[tuple[Program, bool]]] = {}
        self.choices_in: dict[tuple[Node, Certificate], list[Move | Exit]] = {}
        waiting: dict[int, set[Move]] = defaultdict(set)
        for move in also:
            waiting[move.node.year].add(move)
        self.nodes: list[Node] = []
        self.moves: list[Move] = []
        for year in range(system.max_years + 1):
            moves = sorted(waiting[year])
            self.moves += moves
            for node in dict.fromkeys(move.node for move in moves) if year else [ROOT]:
                self.nodes.append(node)
                for certificate in self._ordered_certificates(node.stage):
                    choices = self.choices_in[node, certificate] = self._open(node, certificate)
                    waiting[year + 1].update(c for c in choices if isinstance(c, Move))
        self.exits = sorted(
            {c for choices in self.choices_in.values() for c in choices if isinstance(c, Exit)}
        )
        self.state_number = {state: k for k, state in enumerate(self.choices_in)}
        self.choice_number = {c: k for k, c in enumerate([*self.moves, *self.exits])}
        self.stage_number = {stage: k for k, stage in enumerate(self.rules.stages)}
        cuts = {c for node, given in self.choices_in for c in self.cleared(node.stage, given) if c}
        # Number 0 stands for no threshold.
        self.cut_number: dict[Cut | None, int] = {None: 0}
        self.cut_number |= {cut: k + 1 for k, cut in enumerate(sorted(cuts))}

    @property
    def start(self) -> tuple[Node, Certificate]:
        return next(iter(self.choices_in))

    def has_effort(self, stage: Stage) -> bool:
        return len(self.rules.certificates(stage)) > 1

    def cleared(self, stage: Stage, certificate: Certificate) -> list[Cut | None]:
        """The highest threshold that a certificate clears in each dimension."""
        tracks, *electives = certificate
        floor = self.rules.floor(stage)
        tracks = min(tracks, 1) if self.rules.is_pass_or_fail(stage) else tracks
        return [
            Cut(0, floor, tracks) if tracks > floor else None,
            *(Cut(1 + e, stage.grade, n) if n else None for e, n in enumerate(electives)),
        ]

    def missed(self, stage: Stage, certificate: Certificate) -> list[Cut | None]:
        """The lowest threshold that a certificate fails to clear in each dimension."""
        possible = self.rules.certificates(stage)
        higher = [c for c in possible if c[0] > certificate[0]]
        result = [self.cleared(stage, higher[0])[0] if higher else None]
        for dimension in range(1, len(certificate)):
            better = _shifted(certificate, dimension, 1)
            result.append(self.cleared(stage, better)[dimension] if better in possible else None)
        return result

    def _ordered_certificates(self, stage: Stage) -> list[Certificate]:
        return sorted(self.rules.certificates(stage), key=lambda c: any(c[1:]))

    def _open(self, node: Node, certificate: Certificate) -> list[Move | Exit]:
        """The choices after a certificate."""
        system, year = self.system, node.year + 1
        program, grade = node.stage
        passed = node.stage != PART_TIME_STAGE and certificate[0] > 0
        if passed and grade == system.final_grade(program.track):
            return [Exit(year, "diploma", program, node.delay)]
        over = year > system.max_years
        moves = [] if over else self._full_time_moves(node, certificate)
        if grade + passed > system.last_grade:
            return [*moves, Exit(year, "certificate", Program(program.track))]
        if over:
            return [Exit(year, "dropout")]
        if system.part_time_age is not None:
            stays = node.stage == PART_TIME_STAGE and node != ROOT
            moves.append(Move(Node(year, PART_TIME_STAGE, 0), step=0 if stays else -1))
        leave = Exit(year, "dropout", youngest=max(system.compulsory_age - node.year, 0))
        offered: list[Move | Exit] = [*moves, leave]
        choices = [c for c in offered if self.youngest(c) <= max(system.entry_ages)]
        if all(self.youngest(choice) > min(system.entry_ages) for choice in choices):
            raise DataError(
                f"The school system contradicts itself: after failing grade {grade} of "
                f"{self.rules.name(program)} in year {node.year}, a pupil of "
                f"{min(system.entry_ages) + node.year} can neither go on nor leave. Raise "
                "max_delay, or lower compulsory_age or part_time_age."
            )
        return choices

    def youngest(self, choice: Move | Exit) -> int:
        """The lowest age at entry for which a choice is open."""
        if isinstance(choice, Exit):
            return choice.youngest
        if choice.node.stage == PART_TIME_STAGE and choice.step:
            return max((self.system.part_time_age or 0) - choice.node.year + 1, 0)
        return 0

    def _full_time_moves(self, node: Node, certificate: Certificate) -> list[Move]:
        rules, (program, grade) = self.rules, node.stage
        if node == ROOT:
            first = self.system.first_grade
            return [Move(Node(1, stage, 0)) for stage in rules.stages if stage.grade == first]
        if node.stage == PART_TIME_STAGE:
            return []
        if (node.stage, certificate) not in self._onward:
            self._onward[node.stage, certificate] = [
                (target, repeat)
                for target in rules.programs
                for repeat, bars in ((False, rules.bars_advancing), (True, rules.bars_repeating))
                if not bars(node.stage, certificate, target)
            ]
        limit = self.system.max_delay
        return [
            Move(
                Node(node.year + 1, Stage(target, grade + 1 - repeat), node.delay + repeat),
                repeat,
                (target.track > program.track) - (target.track < program.track),
                tuple(e for e in target.electives if e in program.electives),
            )
            for target, repeat in self._onward[node.stage, certificate]
            if not (repeat and limit is not None and node.delay >= limit)
        ]

    def links(self, source: Array) -> Links:
        """Lay the lattice out for the kernels."""
        width = 2 + len(self.system.electives)
        first_move = {move.node: k for k, move in reversed(list(enumerate(self.moves)))}
        nodes: list[tuple[int, ...]] = []
        states: list[tuple[int, int]] = []
        cleared: list[list[int]] = []
        options: list[int] = []
        pairs: list[tuple[int, int]] = []
        hurdles: list[tuple[int, int]] = []
        for node in self.nodes:
            given = self._ordered_certificates(node.stage)
            joint = len(states) + sum(not any(certificate[1:]) for certificate in given)
            row = width * self.stage_number.get(node.stage, 0)
            starts = first_move.get(node, 0), len(states), joint, len(pairs), len(hurdles)
            nodes.append((node.year, row, *starts))
            pairs += [(len(states) + a, len(states) + b) for a, b in _differences(given)]
            cuts = {cut for c in given for cut in self.cleared(node.stage, c)[1:] if cut}
            hurdles += [(cut.dimension, self.cut_number[cut]) for cut in sorted(cuts)]
            for certificate in given:
                letter = "ABC".index(self.rules.letter(node.stage, certificate))
                cleared.append([self.cut_number[c] for c in self.cleared(node.stage, certificate)])
                states.append((len(options), letter))
                options += [self.choice_number[c] for c in self.choices_in[node, certificate]]
        nodes.append((0, 0, len(self.moves), len(states), len(states), len(pairs), len(hurdles)))
        states.append((len(options), 0))
        choices = [
            *(
                (m.node.year, self.youngest(m), m.repeat and m.node.delay == 1, 0)
                for m in self.moves
            ),
            *((e.year, e.youngest, 0, e.award == "diploma") for e in self.exits),
        ]
        rows = (nodes, NODE), (states, STATE), (choices, CHOICE), (pairs, PAIR), (hurdles, HURDLE)
        return Links._make([*starmap(np.array, rows), np.array(cleared), np.array(options), source])


def _shifted(certificate: Certificate, dimension: int, by: int) -> Certificate:
    return tuple(n + by * (k == dimension) for k, n in enumerate(certificate))


def _differences(given: list[Certificate]) -> list[tuple[int, int]]:
    """Difference along each elective and then along tracks, always from the top down."""
    place = {certificate: k for k, certificate in enumerate(given)}
    levels = sorted({certificate[0] for certificate in given})
    drop = {high: low - high for low, high in pairwise(levels)}
    return [
        (place[certificate], place[below])
        for dimension in reversed(range(len(given[0])))
        for certificate in sorted(given, reverse=True)
        for by in [-1 if dimension else drop.get(certificate[0], -1)]
        if (below := _shifted(certificate, dimension, by)) in place
    ]


def _check_size(rules: Rules) -> None:
    """Count states before building them: first a bound that needs no list of programs."""
    system = rules.system

    def delays(grade: int) -> int:
        spare = system.max_years - (grade - system.first_grade)
        return spare if system.max_delay is None else min(spare, system.max_delay + 1)

    # A program with k electives has at least 2^k certificates, and these sum to 3^k.
    count = sum(
        delays(grade) * (3 if grade < system.switch_limit else 2) ** offered
        for track in range(len(system.tracks))
        for starts in [[system.electives[e].first_grade for e in rules.electives_of(track)]]
        for grade in range(system.first_grade, system.final_grade(track) + 1)
        for offered in [sum(start <= grade for start in starts)]
    )
    if count <= MAX_STATES:
        count = 0
        for stage in rules.stages:
            if stage != PART_TIME_STAGE and count <= MAX_STATES:
                count += delays(stage.grade) * len(rules.certificates(stage))
    if count > MAX_STATES:
        raise DataError(
            f"The school system is too large: {len(system.tracks)} tracks, "
            f"{len(system.electives)} electives and {system.max_years} years give {count:,} states "
            f"or more for each pupil, and memory limits them to {MAX_STATES:,}. Each elective "
            "triples the count: merge some, or lower max_delay or max_years."
        )
