"""The economics: the named terms of every index, and where their coefficients enter `Tables`."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesedu._types import Array
from bayesedu.tracking.lattice import Cut, Exit, Lattice, Move
from bayesedu.tracking.pupils import Pupils
from bayesedu.tracking.rules import PART_TIME_STAGE, Program, Stage
from bayesedu.tracking.solve import COLLEGES, COST, EFFORT, VALUE, Plan, Tables, lay_out
from bayesedu.tracking.system import PART_TIME, RESERVED, College

BLOCKS = (
    "fixed_cost",
    "travel_cost",
    "diploma_value",
    "effort",
    "type_shortfall",
    "threshold_gap",
    "elective",
    "college_entry",
    "college_degree",
    "type_share",
)
"""The parameters, in the order in which they are joined into one vector."""

type Features = Mapping[str, float]


class Term(NamedTuple):
    """One coefficient: `feature`, times the pupil's trait of that number. Trait 0 is one."""

    block: str
    feature: str
    trait: int = 0


def _label(term: Term, traits: list[str]) -> str:
    trait = traits[term.trait] if term.trait else ""
    return ":".join(part for part in (trait, term.feature) if part)


class Layout:
    """Where each term enters the tables of a lattice.

    Parameters
    ----------
    terms
        The coefficients in order. By default, all that the lattice calls for.
    priced_as
        Gives a move the costs of another.
    """

    def __init__(
        self,
        lattice: Lattice,
        pupils: Pupils,
        terms: list[Term] | None = None,
        priced_as: Callable[[Move], Move] = lambda move: move,
    ) -> None:
        self.lattice, self.pupils, self.system = lattice, pupils, lattice.system
        self.width = 2 + len(self.system.electives)
        self._traits, colleges = len(pupils.trait_names), len(self.system.colleges)
        self.first_college = self.width * len(lattice.rules.stages)
        self._shapes: dict[str, tuple[int, ...]] = {
            "loading": (self.first_college + 2 * colleges, self._traits + 1),
            "shift": (len(lattice.moves), 2),
            "cut": (len(lattice.cut_number),),
            "slope": (self.width - 1,),
            "leaving": (len(lattice.exits), 1 + 2 * colleges),
            "match": (colleges + 1, colleges),
            "log_share": (len(self.system.entry_ages), pupils.n_types),
        }
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()]).tolist()
        self._starts = dict(zip(self._shapes, [0, *ends], strict=False))
        self._source = np.full(self._shapes["loading"][0], -1)
        self._entries: dict[Term, list[tuple[int, float]]] = defaultdict(list)

        for stage in lattice.rules.stages:
            self._add_stage(stage)
        for k, move in enumerate(lattice.moves):
            self._add_move(k, priced_as(move))
        for cut, k in lattice.cut_number.items():
            self._add("cut", k, 0, "threshold_gap", self._gaps_below(cut) if cut else {})
        for k, college in enumerate(self.system.colleges):
            self._add_college(k, college)
        for k, way in enumerate(lattice.exits):
            self._add_exit(k, way)
        for age, kind in np.ndindex(self._shapes["log_share"]) if pupils.n_types > 1 else ():
            self._add("log_share", age, kind, "type_share", {f"{age} {kind}": 1})

        self.terms = terms or sorted(self._entries, key=self._order)
        cells = [(at, k, v) for k, t in enumerate(self.terms) for at, v in self._entries.get(t, ())]
        place, term, multiplier = map(np.array, zip(*cells, strict=True))
        self.plan = Plan(place, term, multiplier, Tables(*map(np.zeros, self._shapes.values())))
        self.matrix = sparse.csr_array((multiplier, (place, term)), (ends[-1], len(self.terms)))
        self.links = lattice.links(self._source)

    def tables(self, values: Array) -> Tables:
        """The tables at a vector of coefficients."""
        return lay_out(values, self.plan)[1]

    def design(self, table: str, columns: list[int]) -> Array:
        """The (rows, columns, terms) derivative of one table in the terms at `columns`."""
        start, shape = self._starts[table], self._shapes[table]
        part = self.matrix[start : start + math.prod(shape)][:, columns]
        return part.toarray().reshape(*shape, len(columns))

    def columns(self, *blocks: str) -> list[int]:
        """Where these parameters stand in the vector of coefficients."""
        return [k for k, term in enumerate(self.terms) if term.block in blocks]

    def label(self, term: Term) -> str:
        """Such as "repeat", "male" or "male:level"."""
        return _label(term, self._trait_labels)

    @cached_property
    def _trait_labels(self) -> list[str]:
        """The traits' names, with backticks on a covariate whose terms would read like others."""
        names, covariates = self.pupils.trait_names, range(1, self.pupils.first_type)
        while True:
            alike = defaultdict(list)
            for term in self.terms:
                # The tables of costs list travel among the fixed costs.
                listed = Term("fixed_cost", "travel") if term.block == "travel_cost" else term
                alike[listed.block, _label(listed, names)].append(term.trait)
            clashes = (set(traits) for traits in alike.values() if len(set(traits)) > 1)
            clashing = [k for traits in clashes for k in sorted(traits) if k in covariates]
            if not clashing:
                return names
            longest = max(clashing, key=lambda k: len(names[k]))
            names[longest] = f"`{names[longest]}`"

    def _order(self, term: Term) -> tuple[int, int]:
        return BLOCKS.index(term.block), term.trait

    def _add(
        self, table: str, row: int, column: int, block: str, features: Features, trait: int = 0
    ) -> None:
        place = self._starts[table] + row * math.prod(self._shapes[table][1:]) + column
        for feature, value in features.items():
            if value:
                self._entries[Term(block, feature, trait)].append((place, float(value)))

    def _add_index(
        self, row: int, block: str, constant: Features, by_trait: Features, source: int | None
    ) -> None:
        self._source[row] = self._traits if source is None else self._traits + 1 + source
        self._add("loading", row, 0, block, constant)
        for trait in range(1, self._traits):
            features = dict(by_trait)
            if block == "effort" and trait >= self.pupils.first_type:
                self._add("loading", row, trait, "type_shortfall", {"": -features.pop("")}, trait)
            self._add("loading", row, trait, block, features, trait)

    def _electives(self, program: Program, prefix: str = "") -> dict[str, float]:
        return {prefix + self.system.electives[e].name: 1 for e in program.electives}

    def _add_stage(self, stage: Stage) -> None:
        system, rules, (program, grade) = self.system, self.lattice.rules, stage
        row = self.width * self.lattice.stage_number[stage]
        if stage == PART_TIME_STAGE:
            self._add_index(row + COST, "fixed_cost", {PART_TIME: 1}, {}, None)
            return
        track, electives = system.tracks[program.track].name, self._electives(program)
        travel = self.pupils.travel_of.get(stage)
        graded = system.final_grade(program.track) > system.first_grade
        constant = {
            rules.name(program): 1,
            f"{track}:grade": graded * (grade - system.first_grade + 1),
        }
        by_trait = {"": 1, "level": program.track, **electives}
        self._add_index(row + COST, "fixed_cost", constant, by_trait, travel)
        self._add("loading", row + COST, self._traits, "travel_cost", {"": travel is not None})
        if not self.lattice.has_effort(stage):
            return

        centred = grade - (system.first_grade + system.last_grade) / 2
        trends = {f"{name}:grade": centred for name in electives}
        lower = program.track < len(system.tracks) - 1
        by_trait = {"": 1, track: lower, **electives, "grade": centred}
        constant_effort = {f"{track}:grade {grade}": 1, **electives, **trends}
        self._add_index(row + EFFORT, "effort", constant_effort, by_trait, travel)
        self._add("loading", row + EFFORT, self._traits, "effort", {"travel": travel is not None})
        for e, elective in enumerate(system.electives):
            if rules.certificates(stage)[-1][1 + e]:
                name = elective.name
                intercept = {f"{name}:grade {grade}": 1}
                self._add_index(row + EFFORT + 1 + e, "elective", intercept, {name: 1}, None)
                if (weight := Term("elective", f"{name}:effort")) not in self._entries:
                    self._add("slope", 1 + e, 0, "elective", {weight.feature: 1})

    def _add_move(self, k: int, move: Move) -> None:
        _, stage, delay = move.node
        if stage == PART_TIME_STAGE:
            return
        level, earlier = stage.program.track, delay - move.repeat
        features = {
            "repeat": move.repeat,
            "repeat:level": move.repeat * level,
            "delay": earlier,
            "delay:level": earlier * level,
            "downgrade": move.step < 0,
            "upgrade": move.step > 0,
            **self._electives(Program(level, move.kept), "stay:"),
        }
        self._add("shift", k, COST, "fixed_cost", features)
        if self.lattice.has_effort(stage):
            self._add("shift", k, EFFORT, "effort", features)

    def _gaps_below(self, cut: Cut) -> Features:
        """The lowest threshold that can be missed is at zero; each later one adds a gap."""
        names = self.system.track_names
        if not cut.dimension:
            return dict.fromkeys(names[cut.context + 1 : cut.outcome], 1)
        elective = self.system.electives[cut.dimension - 1]
        tracks = self.system.offering(cut.dimension - 1)
        return {
            f"{elective.name}:{names[t]}:grade {cut.context}": 1 for t in tracks[1 : cut.outcome]
        }

    def _kinds(self, college: College) -> dict[str, float]:
        """An option's level and major, each only where the options differ in it."""
        return {
            name: getattr(college, name)
            for name in ("level", "stem")
            if len({getattr(other, name) for other in self.system.colleges}) > 1
        }

    def _add_college(self, k: int, college: College) -> None:
        colleges, kinds = self.system.colleges, self._kinds(college)
        distance = self.pupils.distance_of.get(college.name)
        shared = len({c.kind or c.name for c in colleges}) < len(colleges)
        own = college.kind or college.name
        # Under one name, the option's intercept and the effect of a track would be one coefficient.
        if own in (*self.system.track_names, *RESERVED):
            own = f"{own} college"
        constant = {own: 1, "stem": shared * kinds.get("stem", 0)}
        for step, block in enumerate(("college_entry", "college_degree")):
            row = self.first_college + step * len(colleges) + k
            self._add_index(row, block, constant, {"": 1, **kinds}, distance)
            self._add("loading", row, self._traits, block, {"distance": distance is not None})
        for j, entered in enumerate(colleges):
            match = {
                "same_level": "level" in kinds and college.level == entered.level,
                "same_major": "stem" in kinds and college.stem == entered.stem,
                "upgrade": college.level > entered.level,
            }
            self._add("match", j, k, "college_degree", match)

    def _add_exit(self, k: int, way: Exit) -> None:
        if way.award == "dropout":
            return
        system, program, level = self.system, way.program, way.program.track
        track = system.tracks[level]
        longer = bool(track.extra_grades)
        value: dict[str, float] = {f"{track.name}:certificate": longer}
        if way.award == "diploma":
            value |= {"diploma": 1, "diploma:level": level, f"diploma:{track.name}": longer}
        self._add("leaving", k, VALUE, "diploma_value", value)
        if way.award != "diploma":
            return
        # Entry is measured from the lowest track, and degrees from the top one without electives.
        benchmark = Program(len(system.tracks) - 1)
        entry = {track.name: level > 0}
        degree = {self.lattice.rules.name(program): program != benchmark}
        schooling = {"track_level": level, **self._electives(program), "delay": way.delay}
        for j, college in enumerate(system.colleges):
            common = {"delay": way.delay, "track_level:delay": level * way.delay} | {
                f"{name}:{kind}": x * y
                for kind, y in self._kinds(college).items()
                for name, x in schooling.items()
            }
            self._add("leaving", k, COLLEGES + j, "college_entry", entry | common)
            completed = COLLEGES + len(system.colleges) + j
            self._add("leaving", k, completed, "college_degree", degree | common)
