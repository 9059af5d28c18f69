"""Writes the knowledge, retention and dropout equations as the rows of one table.

Every one of them is a linear index of type, covariates and knowledge, plus a normal shock. The
likelihood and the simulator both read this table, and neither knows a parameter's name.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Coords, Parameter, shape_of
from bayesedu.ops.jit import inline
from bayesedu.ops.traced import traced
from bayesedu.report.names import free
from bayesedu.retention.data import Designs
from bayesedu.retention.extras import Extras
from bayesedu.retention.options import Options

_ZERO, _ONE = 0, 1
"""The places of two constants, which stand in front of the parameters in one long vector."""


STANDINGS = ON_TIME, REPEATING, JUST_AFTER, LATER = range(4)
"""In a year: never retained, repeating, in the year after a repeat, or any later."""


class Coefficients(NamedTuple):
    """A row for each equation.

    Attributes
    ----------
    intercept
        (equations, types)
    coef
        (equations, covariates)
    slope
        (equations, states) The effect of the latest knowledge in each subject; and then, with
        selection, of each subject's latest retention shock.
    per_retention, sd
        (equations,) The effect of the years retained so far, and the sd of the shock.
    school
        (equations, schools + 1) The last is for a school that was not in the data. No columns
        without school effects.
    """

    intercept: Any
    coef: Any
    slope: Any
    per_retention: Any
    sd: Any
    school: Any


class Numbering(NamedTuple):
    """Which row of `Coefficients` applies; -1 where there is no such equation.

    Attributes
    ----------
    knowledge
        (grades, standings, subjects)
    retention
        (grades, subjects) The same for all subjects, unless the grade is failed by subject.
    dropout
        (grades,) By the grade about to be entered.
    entry
        (without or with a first score, subjects) Knowledge at entry, if it is not that score.
    score
        (subjects,) A test's score, if it is not knowledge itself.
    shock
        The retention shock, if next year's knowledge depends on it too.
    """

    knowledge: Array
    retention: Array
    dropout: Array
    entry: Array
    score: Array
    shock: int


@inline
def next_standing(standing: int, failed: bool) -> int:
    """The standing in the year after one that was failed, or passed."""
    if failed:
        return REPEATING
    return ON_TIME if standing == ON_TIME else min(standing + 1, LATER)


class Decision(NamedTuple):
    """One retention probit: its grade, and the subjects that it weighs, counted from zero."""

    label: str
    grade: int
    subjects: tuple[int, ...]


def decisions(options: Options) -> list[Decision]:
    """The retention probits, in order."""
    found = []
    for grade in options.retaining:
        place, subjects = options.grades.index(grade), options.subjects
        if options.by_subject and grade == options.grades[-1]:
            found += [Decision(f"{grade} {name}", place, (s,)) for s, name in enumerate(subjects)]
        else:
            found.append(Decision(str(grade), place, tuple(range(len(subjects)))))
    return found


def coords(options: Options, designs: Designs, schools: list[object]) -> Coords:
    """The labels of the parameters' dims."""
    learning = list(options.subjects)
    for subject in options.subjects:
        learning.append(free(f"{subject} repeated", learning))
    probits = decisions(options)
    cutoffs = [f"{options.grades[g]} {options.subjects[s]}" for g, s, _ in options.placed_cutoffs]
    return {
        "subject": options.subjects,
        "grade": options.grades,
        "later_grade": options.grades[1:],
        "learning": learning,
        "other_learning": learning[1:],
        "decision": [decision.label for decision in probits],
        "retention_term": [
            f"{options.grades[d.grade]} {options.subjects[s]}" for d in probits for s in d.subjects
        ],
        **{f"{name}_covariate": d.names for name, d in designs._asdict().items() if d.names},
        **mixtures.coords(options.n_types),
        **({"school": schools} if schools else {}),
        **({"cutoff": cutoffs} if cutoffs else {}),
        **({"since_repeat": ["next year", "later years"]} if options.fade_out else {}),
    }


class Equations:
    """Maps named parameters to `Coefficients`, by recording the place of each entry.

    Attributes
    ----------
    numbering
        The row of each equation.
    covariates
        The (rows, covariates) values of all three formulas, each distinct column once; then the
        expected first scores, and last the flags of the cut-offs.
    uses
        Which of those each equation reads: (equations, covariates).
    school, pooled
        The school of each row, and whether each equation has school effects.
    at
        `tensors`, as a function of arrays.
    """

    def __init__(
        self,
        options: Options,
        designs: Designs,
        extras: Extras,
        parameters: Sequence[Parameter],
        dims: Coords,
    ) -> None:
        # A name alone would not do: a user's column may be called like another formula's term.
        distinct: dict[tuple[str, bytes], int] = {}
        self._columns = {
            family: [
                distinct.setdefault((name, values.tobytes()), len(distinct))
                for name, values in zip(design.names, design.matrix.T, strict=True)
            ]
            for family, design in designs._asdict().items()
        }
        columns = [np.frombuffer(values) for _, values in distinct]
        formulas = np.reshape(columns, (-1, len(extras.school))).T
        self.covariates = np.hstack([formulas, extras.expected, extras.below])
        self._first_expected = len(columns)
        self._first_cutoff = len(columns) + extras.expected.shape[1]
        self._options, self._entry, self.school = options, extras.entry, extras.school
        self._schools = len(dims["school"]) + 1 if options.school_effects else 0

        halves = {p.name: np.full(shape_of(p.dims, dims), 0.5) for p in parameters}
        self._places, start = {}, _ONE + 1
        for name, values in self._with_derived(halves).items():
            self._places[name] = start + np.arange(values.size).reshape(values.shape)
            start += values.size
        self._rows: list[Coefficients] = []
        self.numbering = Numbering(
            self._knowledge(),
            self._retention(),
            self._dropout(),
            self._at_entry(),
            self._scores(),
            self._add({}) if options.selects else -1,
        )
        self._table = Coefficients(*map(np.array, zip(*self._rows, strict=True)))
        self.uses = self._table.coef != _ZERO
        self.pooled = (self._table.school != _ZERO).any(axis=1)
        self.at = traced(self.tensors)

    def tensors(self, params: Tensors) -> Coefficients:
        """The table, in the graph."""
        known = self._with_derived(params)
        vector = pt.concatenate([np.array([0.0, 1.0]), *(known[k].ravel() for k in self._places)])
        terms, *rest = (vector[places.ravel()].reshape(places.shape) for places in self._table)
        return Coefficients(terms.sum(axis=2), *rest)

    def _with_derived(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Add the coefficients that are functions of parameters, in arrays or in tensors."""
        known = dict(params)
        if self._entry:
            perfect = np.ones(len(self._options.subjects))
            known |= self._entry.terms(params.get("reliability", perfect))
        if self._options.selects:
            known["foretold"] = params["knowledge_sd"] * params["selection"]
            known["knowledge_sd"] = params["knowledge_sd"] * (1 - params["selection"] ** 2) ** 0.5
        return known

    def _place(self, name: str, index: Any) -> Any:
        """Where part of a parameter stands; where zero does, if the options leave it out."""
        return self._places[name][index] if name in self._places else _ZERO

    def _add(
        self,
        slopes: Mapping[int, int],
        coefs: Mapping[int, int] | None = None,
        *,
        intercept: Sequence[int] = (),
        types: Any = _ZERO,
        per_retention: int = _ZERO,
        sd: int = _ONE,
        school: Any = _ZERO,
    ) -> int:
        """Append an equation, and return its row. Its `intercept` sums up to three terms."""
        terms = np.full((self._options.n_types, 4), _ZERO)
        terms[:, : len(intercept)], terms[1:, -1] = intercept, types
        coef = np.array([(coefs or {}).get(c, _ZERO) for c in range(self.covariates.shape[1])], int)
        states = len(self._options.subjects) * (1 + self._options.selects)
        slope = [slopes.get(s, _ZERO) for s in range(states)]
        by_school = np.full(self._schools, _ZERO)
        by_school[:-1] = school
        self._rows.append(Coefficients(terms, coef, slope, per_retention, sd, by_school))
        return len(self._rows) - 1

    def _coefs(self, family: str, member: int) -> dict[int, int]:
        name = f"{family}_coef"
        return {c: self._places[name][member, k] for k, c in enumerate(self._columns[family])}

    def _knowledge(self) -> Array:
        subjects = len(self._options.subjects)
        rows = np.empty((len(self._options.grades), len(STANDINGS), subjects), dtype=np.int64)
        for grade, standing, s in np.ndindex(rows.shape):
            member, since = (standing == REPEATING) * subjects + s, standing - JUST_AFTER
            if since >= 0 and not self._options.fade_out:
                rows[grade, standing, s] = rows[grade, ON_TIME, s]
                continue
            rows[grade, standing, s] = self._add(
                {
                    s: self._place("persistence", member),
                    subjects + s: self._place("foretold", member),
                },
                self._coefs("knowledge", member),
                intercept=(
                    self._place("knowledge_intercept", member),
                    self._place("grade_effect", (grade - 1, s)) if grade else _ZERO,
                    self._place("fade_out", (since, s)) if since >= 0 else _ZERO,
                ),
                types=self._place("knowledge_type", np.s_[:, member - 1])
                if member
                else self._place("type_gain", ...),
                sd=self._place("knowledge_sd", member),
                school=self._place("school_gain", np.s_[:, s]),
            )
        return rows

    def _retention(self) -> Array:
        options, subjects = self._options, len(self._options.subjects)
        rows = np.full((len(options.grades), subjects), -1)
        terms = iter(self._places["retention_knowledge"])
        for member, decision in enumerate(decisions(options)):
            rules = {
                self._first_cutoff + k: self._place("cutoff_effect", k)
                for k, (grade, s, _) in enumerate(options.placed_cutoffs)
                if grade == decision.grade and s in decision.subjects
            }
            rows[decision.grade, list(decision.subjects)] = self._add(
                {s: next(terms) for s in decision.subjects}
                | {subjects + decision.subjects[0]: _ONE},
                self._coefs("retention", member) | rules,
                intercept=[self._place("retention_intercept", member)],
                types=self._place("retention_type", np.s_[:, member]),
                sd=_ZERO if options.selects else _ONE,
                school=self._place("school_retention", ...),
            )
        return rows

    def _dropout(self) -> Array:
        rows = np.full(len(self._options.grades), -1)
        for grade in range(len(rows) if self._options.dropout else 0):
            rows[grade] = self._add(
                dict(enumerate(self._places["dropout_knowledge"][grade])),
                self._coefs("dropout", grade),
                intercept=[self._place("dropout_intercept", grade)],
                types=self._place("dropout_type", np.s_[:, grade]),
                per_retention=self._place("discouragement", grade),
            )
        return rows

    def _at_entry(self) -> Array:
        rows = np.full((2, len(self._options.subjects)), -1)
        for s in range(rows.shape[1] if self._entry else 0):
            expected = self._first_expected + s
            rows[0, s] = self._add({}, {expected: _ONE}, sd=self._place("unscored_sd", s))
            if self._options.reliability:
                rows[1, s] = self._add(
                    {s: self._place("on_score", s)},
                    {expected: self._place("on_expected", s)},
                    sd=self._place("scored_sd", s),
                )
        return rows

    def _scores(self) -> Array:
        rows = np.full(len(self._options.subjects), -1)
        for s in range(len(rows) if self._options.reliability else 0):
            rows[s] = self._add({s: _ONE}, sd=self._place("error_sd", s))
        return rows
