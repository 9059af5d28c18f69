"""Follows each pupil's history through the lattice, and says which rule a bad one breaks."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesedu.data.table import Table
from bayesedu.tracking.data import college_columns, elective_columns, year_columns
from bayesedu.tracking.lattice import ROOT, Exit, Lattice, Move, Node
from bayesedu.tracking.likelihood import Records
from bayesedu.tracking.rules import PART_TIME_STAGE, Certificate, Stage
from bayesedu.tracking.system import NONE, PART_TIME

type State = tuple[Node, Certificate]


class _Forbidden(Exception):
    """The column at fault, and the rule that a history breaks."""


class _Year(NamedTuple):
    """A row, by the lattice's numbers."""

    decision: tuple[int, int]
    results: Sequence[tuple[int, ...]]
    youngest: int
    next_state: State


def read_histories(table: Table, lattice: Lattice, drop: bool) -> tuple[Records, pd.DataFrame]:
    """Number every history. Forbidden ones are refused, or if `drop` removed and returned."""
    frame, reader = table.frame, _Reader(lattice)

    def cells(names: list[str]) -> list[tuple[Any, ...]]:
        chosen = frame[names].astype(object)
        return list(map(tuple, chosen.where(chosen.notna(), None).to_numpy().tolist()))

    rows, years = cells(year_columns(lattice.system)), frame["year"].tolist()
    fixed = cells(["entry_age", *college_columns(lattice.system)])
    starts = [*np.flatnonzero(~frame["student"].duplicated()).tolist(), len(frame)]
    students: list[list[int]] = []
    decisions: list[tuple[int, int]] = []
    results: list[tuple[int, ...]] = []
    faults: list[tuple[int, str, str]] = []
    for first, end in pairwise(starts):
        at, state, path = first, lattice.start, []
        age, *after_school = fixed[first]
        try:
            group = reader.age_group(age)
            for at in range(first, end):
                if years[at] != years[first] + at - first:
                    raise _Forbidden("year", "a year is skipped, and leaving school is final")
                if rows[at][0] == NONE and end - first == 1:
                    break
                path.append(reader.year(state, rows[at]))
                if age < path[-1].youngest:
                    raise _Forbidden(
                        "program", f"part-time starts at {lattice.system.part_time_age}"
                    )
                state = path[-1].next_state
            leaving, college = reader.leave(state, age, *after_school)
        except _Forbidden as fault:
            faults.append((at, fault.args[0], fault.args[1]))
            continue
        students.append([len(decisions), len(results), group, *college])
        decisions += [*(year.decision for year in path), leaving]
        results += [result for year in path for result in year.results]
    students.append([len(decisions), len(results), 0, -1, -1, -1])
    left_out = _report(table, faults, drop)
    tables = (students, 6), (decisions, 2), (results, 5)
    return Records(*(np.array(x, dtype=np.int64).reshape(-1, n) for x, n in tables)), left_out


def _report(table: Table, faults: Sequence[tuple[int, str, str]], drop: bool) -> pd.DataFrame:
    frame = table.frame
    found = frame.iloc[[fault[0] for fault in faults]][["student", "year"]]
    found = found.assign(column=[f[1] for f in faults], cause=[f[2] for f in faults])
    if not faults:
        return found.reset_index(drop=True)
    if not drop or len(found) == frame["student"].nunique():
        for column, group in found.groupby("column"):
            table.refuse(
                frame.index.isin(group.index),
                str(column),
                lambda row: f"in year {row['year']}, {found.loc[row.name, 'cause']}",
            )
        if not drop:
            table.complain("To leave out pupils who break the rules, pass irregular='drop'.")
        table.raise_problems()
    table.leave_out(found["student"], "a history that the rules forbid")
    return found.reset_index(drop=True)


class _Reader:
    """Turns rows into the lattice's numbers, or raises `_Forbidden`."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.rules, self.system = lattice, lattice.rules, lattice.system
        self.programs = {self.rules.name(s.program): s.program for s in self.rules.stages}
        self.year = cache(self._year)
        self.leave = cache(self._leave)

    def age_group(self, age: float) -> int:
        if age not in self.system.entry_ages:
            ages = ", ".join(map(str, self.system.entry_ages))
            raise _Forbidden("entry_age", f"the age at entry is {age:g}, and must be one of {ages}")
        return self.system.entry_ages.index(int(age))

    def _year(self, state: State, row: tuple[Any, ...]) -> _Year:
        lattice, (name, grade, *given) = self.lattice, row
        if name == NONE:
            raise _Forbidden(
                "program", "'none' is only for the one row of a pupil who never starts"
            )
        if name != PART_TIME and grade is None:
            raise _Forbidden("grade", "the grade is missing")
        stage = PART_TIME_STAGE if name == PART_TIME else Stage(self.programs[name], int(grade))
        moves = (choice for choice in lattice.choices_in[state] if isinstance(choice, Move))
        move = next((move for move in moves if move.node.stage == stage), None)
        if move is None:
            where = name if name == PART_TIME else f"grade {stage.grade} of {name}"
            raise _Forbidden("program", f"{where} is not open: {self._why_closed(state, stage)}")
        certificate, number = self._certificate(stage, given), lattice.choice_number[move]
        stage_row = (2 + len(self.system.electives)) * lattice.stage_number[stage]
        bounds = zip(
            lattice.cleared(stage, certificate), lattice.missed(stage, certificate), strict=True
        )
        results = [
            (stage_row, number, dimension, lattice.cut_number[low], lattice.cut_number[high])
            for dimension, (low, high) in enumerate(bounds)
            if low or high
        ]
        decision = lattice.state_number[state], number
        return _Year(decision, results, lattice.youngest(move), (move.node, certificate))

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

    def _certificate(self, stage: Stage, given: list[str | None]) -> Certificate:
        possible = self.rules.certificates(stage)
        if stage == PART_TIME_STAGE:
            return possible[0]
        names = [NONE, *self.system.track_names]
        valid = list(dict.fromkeys(names[certificate[0]] for certificate in possible))
        if given[0] not in valid:
            found = "missing" if given[0] is None else repr(given[0])
            rule = f"this program and grade give one of {', '.join(valid)}"
            raise _Forbidden("certificate", f"the certificate is {found}, and {rule}")
        best = max(certificate for certificate in possible if names[certificate[0]] == given[0])
        result = [best[0]]
        for e, (column, highest) in enumerate(
            zip(elective_columns(self.system), given[1:], strict=True)
        ):
            if best[1 + e] and highest is None:
                raise _Forbidden(column, "the certificate must say where the elective is allowed")
            allowed = sum(track < names.index(highest or NONE) for track in self.system.offering(e))
            result.append(min(allowed, best[1 + e]))
        return tuple(result)

    def _leave(
        self, state: State, age: float, college: str | None = NONE, degree: str | None = NONE
    ) -> tuple[tuple[int, int], tuple[int, int, int]]:
        """The decision to leave; and the numbers of the exit, the college and the degree."""
        lattice, system = self.lattice, self.system
        way = next((c for c in lattice.choices_in[state] if isinstance(c, Exit)), None)
        if way is None or age < way.youngest:
            rule = f"school is compulsory until {system.compulsory_age}"
            raise _Forbidden("year", f"the pupil leaves at {age + state[0].year:g}, and {rule}")
        graduated = way.award == "diploma"
        if graduated and college is None:
            raise _Forbidden(
                "college", "a graduate's college is missing; for no college write 'none'"
            )
        entered = college not in (None, NONE)
        if entered and not graduated:
            raise _Forbidden(
                "college", "the pupil leaves without the diploma that college requires"
            )
        if entered and degree is None:
            raise _Forbidden("degree", "an entrant's degree is missing; for no degree write 'none'")
        if not entered and degree not in (None, NONE):
            raise _Forbidden("degree", "the pupil has a degree without having entered college")
        number = lattice.choice_number[way]
        options = [NONE, *system.college_names]
        return (lattice.state_number[state], number), (
            number - len(lattice.moves) if graduated else -1,
            options.index(college or NONE) - 1,
            options.index(degree or NONE) - 1,
        )
