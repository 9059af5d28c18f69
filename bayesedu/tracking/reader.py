"""Says what a row of a history can mean in a state, or which rule it breaks."""

import itertools
from functools import cache
from typing import Any

from bayesedu.tracking.data import elective_columns
from bayesedu.tracking.lattice import ROOT, Exit, Lattice, Move, Node
from bayesedu.tracking.rules import PART_TIME_STAGE, Certificate, Stage
from bayesedu.tracking.system import NONE, PART_TIME

type State = tuple[Node, Certificate]
type Event = tuple[int, ...]


class Forbidden(Exception):
    """The column at fault, and the rule that a history breaks."""


class Reader:
    """With `incomplete`, a cell that is None may have held anything; otherwise it is refused."""

    def __init__(self, lattice: Lattice, incomplete: bool) -> None:
        self.lattice, self.rules, self.system = lattice, lattice.rules, lattice.system
        self.incomplete = incomplete
        self._programs = {self.rules.name(s.program): s.program for s in self.rules.stages}
        self.moves = cache(self._moves)
        self.certificates = cache(self._certificates)
        self.results = cache(self._results)

    def decision(self, state: State, choice: Move | Exit) -> Event:
        return self.lattice.state_number[state], self.lattice.choice_number[choice]

    def _moves(self, state: State, row: tuple[Any, ...], age: float) -> list[Move]:
        name, grade = row[:2]
        if name == NONE:
            raise Forbidden("program", "'none' is only for the one row of a pupil who never starts")
        if name != PART_TIME and grade is None and not self.incomplete:
            raise Forbidden("grade", "the grade is missing")
        moves = [
            move
            for move in self.lattice.choices_in[state]
            if isinstance(move, Move)
            and name in (None, self.rules.name(move.node.stage.program))
            and (grade in (None, move.node.stage.grade) or name == PART_TIME)
        ]
        if not moves:
            raise Forbidden("program", self._closed(state, name, grade))
        if not (moves := [move for move in moves if self.lattice.youngest(move) <= age]):
            raise Forbidden("program", f"part-time starts at {self.system.part_time_age}")
        return moves

    def _closed(self, state: State, name: str | None, grade: float | None) -> str:
        if name == PART_TIME:
            return f"{name} is not open: {self._why_closed(state, PART_TIME_STAGE)}"
        if name is None or grade is None:
            where = name or ("school" if grade is None else f"grade {grade:g}")
            return f"{where} is not open after the years before it"
        stage = Stage(self._programs[name], int(grade))
        return f"grade {stage.grade} of {name} is not open: {self._why_closed(state, stage)}"

    def _why_closed(self, state: State, target: Stage) -> str:
        (node, certificate), system = state, self.system
        awards = [c.award for c in self.lattice.choices_in[state] if isinstance(c, Exit)]
        if "diploma" in awards:
            return "the pupil has already graduated"
        if node.year >= system.max_years:
            return f"school lasts at most {system.max_years} years"
        if target == PART_TIME_STAGE:
            if "certificate" in awards:
                return "the pupil already holds a leaving certificate"
            return f"part-time starts at {system.part_time_age}"
        if node == ROOT:
            if target.grade != system.first_grade:
                return f"school starts in grade {system.first_grade}"
            return f"the program is not offered in grade {target.grade}"
        if node.stage == PART_TIME_STAGE:
            return "there is no way back from part-time"
        if target.grade == node.stage.grade + 1:
            return self.rules.bars_advancing(node.stage, certificate, target.program)
        if target.grade == node.stage.grade:
            cause = self.rules.bars_repeating(node.stage, certificate, target.program)
            return cause or f"at most {system.max_delay} grades may be repeated"
        return f"grade {node.stage.grade} leads only to itself or to the next"

    def _certificates(self, move: Move, given: tuple[str | None, ...]) -> list[Certificate]:
        stage, names = move.node.stage, [NONE, *self.system.track_names]
        possible = self.rules.certificates(stage)
        if stage == PART_TIME_STAGE:
            return possible
        # The best certificate for each number of tracks open.
        bests = {names[certificate[0]]: certificate for certificate in sorted(possible)}
        if given[0] not in bests and (given[0] or not self.incomplete):
            found = "missing" if given[0] is None else repr(given[0])
            rule = f"this program and grade give one of {', '.join(bests)}"
            raise Forbidden("certificate", f"the certificate is {found}, and {rule}")
        return [
            (best[0], *electives)
            for name, best in bests.items()
            if given[0] in (None, name)
            for electives in itertools.product(
                *(self._allowed(e, highest, best[1 + e]) for e, highest in enumerate(given[1:]))
            )
        ]

    def _allowed(self, elective: int, highest: str | None, most: int) -> list[int]:
        """In how many of its tracks an elective may be allowed."""
        if highest is None and most and not self.incomplete:
            column = elective_columns(self.system)[elective]
            raise Forbidden(column, "the certificate must say where the elective is allowed")
        if highest is None:
            return list(range(most + 1))
        level = [NONE, *self.system.track_names].index(highest)
        return [min(sum(track < level for track in self.system.offering(elective)), most)]

    def _results(self, move: Move, certificate: Certificate) -> list[Event]:
        lattice, stage, number = self.lattice, move.node.stage, self.lattice.cut_number
        row = (2 + len(self.system.electives)) * lattice.stage_number[stage]
        cuts = lattice.cleared(stage, certificate), lattice.missed(stage, certificate)
        return [
            (row, lattice.choice_number[move], dimension, number[cleared], number[missed])
            for dimension, (cleared, missed) in enumerate(zip(*cuts, strict=True))
            if cleared or missed
        ]

    def must_graduate(self, state: State) -> bool:
        first = self.lattice.choices_in[state][0]
        return isinstance(first, Exit) and first.award == "diploma"

    def leave(
        self, state: State, age: float, college: str | None, degree: str | None
    ) -> tuple[Exit, list[list[Event]]]:
        """The way out of school, and each sequence of events in college that may follow it."""
        system = self.system
        way = next((c for c in self.lattice.choices_in[state] if isinstance(c, Exit)), None)
        if way is None or age < way.youngest:
            rule = f"school is compulsory until {system.compulsory_age}"
            raise Forbidden("year", f"the pupil leaves at {age + state[0].year:g}, and {rule}")
        graduated, entered = way.award == "diploma", college not in (None, NONE)
        earned = degree not in (None, NONE)
        if graduated and college is None and system.colleges and not self.incomplete:
            raise Forbidden(
                "college", "a graduate's college is missing; for no college write 'none'"
            )
        if entered and not graduated:
            raise Forbidden("college", "the pupil leaves without the diploma that college requires")
        if entered and degree is None and not self.incomplete:
            raise Forbidden("degree", "an entrant's degree is missing; for no degree write 'none'")
        if earned and (college == NONE or not graduated):
            raise Forbidden("degree", "the pupil has a degree without having entered college")
        if not (graduated and system.colleges) or college is degree is None:
            return way, [[]]
        number = self.lattice.choice_number[way] - len(self.lattice.moves)
        place = {name: k for k, name in enumerate([*system.college_names, NONE])}
        return way, [
            [
                (number, 0, place[NONE], k),
                *([(number, 1, k, place[degree])] if degree and name != NONE else []),
            ]
            for name, k in place.items()
            if college in (None, name) and not (earned and name == NONE)
        ]
