"""Writes the knowledge, retention and dropout equations as the rows of one table.

Every one of them is a linear index of type, covariates and knowledge, plus a normal shock. The
likelihood and the simulator both read this table, and neither knows a parameter's name.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensors
from bayesedu.core import mixtures
from bayesedu.core.parameters import Coords, Parameter, shape_of
from bayesedu.report.names import free
from bayesedu.retention.data import Designs
from bayesedu.retention.options import Options

_ZERO, _ONE = 0, 1
"""The places of two constants, which stand in front of the parameters in one long vector."""


class Coefficients(NamedTuple):
    """A row for each equation.

    Attributes
    ----------
    intercept
        (equations, types)
    coef
        (equations, covariates)
    slope
        (equations, subjects) The effect of the latest knowledge.
    per_retention, sd
        (equations,) The effect of the years retained so far, and the sd of the shock.
    """

    intercept: Any
    coef: Any
    slope: Any
    per_retention: Any
    sd: Any


class Numbering(NamedTuple):
    """Which row of `Coefficients` applies; -1 where there is no such equation.

    Attributes
    ----------
    knowledge
        (grades, first time or repeating, subjects)
    retention
        (grades, subjects) The same for both subjects, unless the grade is failed by subject.
    dropout
        (grades,) By the grade about to be entered.
    """

    knowledge: Array
    retention: Array
    dropout: Array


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


def coords(options: Options, designs: Designs) -> Coords:
    """The labels of the parameters' dims."""
    learning = list(options.subjects)
    for subject in options.subjects:
        learning.append(free(f"{subject} repeated", learning))
    probits = decisions(options)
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
    }


class Equations:
    """Maps named parameters to `Coefficients`, by recording the place of each entry.

    Attributes
    ----------
    numbering
        The row of each equation.
    covariates
        The (rows, covariates) values of all three formulas, each distinct column once.
    uses
        Which of those each equation reads: (equations, covariates).
    """

    def __init__(
        self, options: Options, designs: Designs, parameters: Sequence[Parameter], dims: Coords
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
        self.covariates = np.reshape(columns, (-1, len(designs[0].matrix))).T
        self._places, start = {}, _ONE + 1
        for parameter in parameters:
            shape = shape_of(parameter.dims, dims)
            self._places[parameter.name] = start + np.arange(math.prod(shape)).reshape(shape)
            start += math.prod(shape)
        self._options = options
        self._rows: list[Coefficients] = []
        self.numbering = Numbering(self._knowledge(), self._retention(), self._dropout())
        self._table = Coefficients(*map(np.array, zip(*self._rows, strict=True)))
        self.uses = self._table.coef != _ZERO

    def values(self, params: Params) -> Coefficients:
        """The table at these values."""
        return self._gather(
            np.concatenate([[0.0, 1.0], *(params[k].ravel() for k in self._places)])
        )

    def tensors(self, params: Tensors) -> Coefficients:
        """The same as `values`, in the graph."""
        pieces = (params[name].ravel() for name in self._places)
        return self._gather(pt.concatenate([np.array([0.0, 1.0]), *pieces]))

    def _gather(self, vector: Any) -> Coefficients:
        terms, *rest = (vector[places.ravel()].reshape(places.shape) for places in self._table)
        return Coefficients(terms.sum(axis=2), *rest)

    def _place(self, name: str, index: Any) -> Any:
        """Where part of a parameter stands; where zero does, if the options leave it out."""
        return self._places[name][index] if name in self._places else _ZERO

    def _add(
        self,
        family: str,
        member: int,
        type_effects: Any,
        slopes: dict[int, int],
        *,
        grade_effect: int = _ZERO,
        per_retention: int = _ZERO,
        sd: int = _ONE,
    ) -> int:
        """Append an equation, and return its row."""
        terms = np.full((self._options.n_types, 3), _ZERO)
        terms[:, 0], terms[:, 1] = self._place(f"{family}_intercept", member), grade_effect
        terms[1:, 2] = type_effects
        coef = np.full(self.covariates.shape[1], _ZERO)
        coef[self._columns[family]] = self._place(f"{family}_coef", member)
        slope = [slopes.get(s, _ZERO) for s in range(len(self._options.subjects))]
        self._rows.append(Coefficients(terms, coef, slope, per_retention, sd))
        return len(self._rows) - 1

    def _knowledge(self) -> Array:
        rows = np.empty((len(self._options.grades), 2, len(self._options.subjects)), dtype=np.int64)
        for grade, repeating, subject in np.ndindex(rows.shape):
            member = repeating * rows.shape[2] + subject
            rows[grade, repeating, subject] = self._add(
                "knowledge",
                member,
                self._place("knowledge_type", np.s_[:, member - 1])
                if member
                else self._place("type_gain", ...),
                {subject: self._place("persistence", member)},
                grade_effect=self._place("grade_effect", (grade - 1, subject)) if grade else _ZERO,
                sd=self._place("knowledge_sd", member),
            )
        return rows

    def _retention(self) -> Array:
        rows = np.full((len(self._options.grades), len(self._options.subjects)), -1)
        terms = iter(self._places["retention_knowledge"])
        for member, decision in enumerate(decisions(self._options)):
            rows[decision.grade, list(decision.subjects)] = self._add(
                "retention",
                member,
                self._place("retention_type", np.s_[:, member]),
                {subject: next(terms) for subject in decision.subjects},
            )
        return rows

    def _dropout(self) -> Array:
        rows = np.full(len(self._options.grades), -1)
        for grade in range(len(rows) if self._options.dropout else 0):
            rows[grade] = self._add(
                "dropout",
                grade,
                self._place("dropout_type", np.s_[:, grade]),
                dict(enumerate(self._places["dropout_knowledge"][grade])),
                per_retention=self._place("discouragement", grade),
            )
        return rows
