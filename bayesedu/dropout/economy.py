"""The economics, for both sources of beliefs: utility, ability and the returns to college."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensors
from bayesedu.data.formulas import Design
from bayesedu.definition import mixtures
from bayesedu.definition.regression import LinearIndex
from bayesedu.dropout import data
from bayesedu.dropout.options import Options
from bayesedu.dropout.policies import Rules
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced

DOLLARS = 100_000.0
"""The unit of utility."""

# The GPAs of the three graduation scenarios, and the shares of the degree completed in the three
# scenarios of leaving.
_GRADUATE_GPAS = np.array([2.0, 3.0, 3.75])
_SHARES_COMPLETED = np.array([0.0, 0.25, 0.75])


class Semester(NamedTuple):
    """The cumulative GPA at its start, its own grade, and one if the student enjoys school."""

    gpa: Any
    grade: Any
    enjoys: Any


class Term(NamedTuple):
    """One term of the utility of school, which a parameter multiplies.

    Attributes
    ----------
    value
        Any function of the GPA and enjoyment. It must be linear in the grade, since students put
        their expectation in its place.
    in_points
        Whether the value is in points of GPA, which scale the parameter's prior, or is a flag.
    surveyed
        Whether it needs the survey.
    """

    about: str
    value: Callable[[Semester], Any]
    in_points: bool = True
    surveyed: bool = False


UTILITY = {
    "utility_gpa": Term("a point of cumulative GPA", lambda now: now.gpa),
    "utility_grade": Term("a point of this semester's grade", lambda now: now.grade),
    "utility_enjoys": Term("enjoying school", lambda now: now.enjoys, False, surveyed=True),
}
"""The terms by their parameters' names. Priors, solvers and welfare all follow from this table."""


def features(now: Semester) -> Array:
    """The value of each term of `UTILITY`, on a new last axis."""
    values = np.broadcast_arrays(*now, *(term.value(now) for term in UTILITY.values()))
    return np.stack(values[len(now) :], axis=-1, dtype=np.float64)


def weigh(values: Array, tastes: Any) -> Any:
    """The utility of these `features`, at tastes that are a tensor or an array."""
    rows = values.reshape(-1, len(UTILITY))
    rows = rows if isinstance(tastes, np.ndarray) else runtime(rows)
    return (rows @ tastes).reshape(values.shape[:-1])


def by_grade(gpa: Array) -> tuple[Array, Array]:
    """The `features` at a grade of zero, and what each point of the grade adds to them."""
    zero, one, two = (features(Semester(gpa, grade, 0.0)) for grade in range(3))
    if not np.allclose(two - one, one - zero):
        raise TypeError("Every term of UTILITY must be linear in the grade.")
    return zero, one - zero


class Returns(NamedTuple):
    """What college does for each student's earnings, in units of `DOLLARS`.

    Attributes
    ----------
    outside
        (students,) lifetime earnings without college.
    gain
        (students, semesters) discounted earnings from leaving after the semester, less those from
        leaving before it. For the last semester, "after" is a degree with a low GPA.
    slopes, kinks
        A graduate earns `sum(slopes * max(GPA - kinks, 0))` more than that, discounted by one
        semester. Their shapes are (students, 2) and (2,).
    """

    outside: Array
    gain: Array
    slopes: Array
    kinks: Array

    @classmethod
    def from_earnings(cls, dollars: Array, options: Options) -> Self:
        """Interpolate the six scenarios as in the paper's footnote 17."""
        leaving, graduating = np.split(dollars / DOLLARS, 2, axis=1)
        completed = np.arange(options.semesters) / options.semesters
        weights = np.array([np.interp(completed, _SHARES_COMPLETED, unit) for unit in np.eye(3)])
        exits = np.hstack([leaving @ weights, graduating[:, :1]])
        gpas, discount = options.gpa(_GRADUATE_GPAS), options.semester_discount
        slopes = np.diff(np.diff(graduating) / np.diff(gpas), prepend=0)
        return cls(
            exits[:, 0], discount * exits[:, 1:] - exits[:, :-1], discount * slopes, gpas[:2]
        )

    def of(self, students: Array) -> Self:
        """The rows of some students."""
        return type(self)(
            self.outside[students], self.gain[students], self.slopes[students], self.kinks
        )

    def premium(self, gpa: Array) -> Array:
        """What a final GPA of shape (..., students) adds to a graduate's earnings."""
        return (self.slopes * np.maximum(gpa[..., None] - self.kinks, 0)).sum(axis=-1)


@dataclass(frozen=True)
class Cohort:
    """All that the model knows of its students and their college."""

    options: Options
    histories: data.Histories
    design: Design
    returns: Returns
    rules: Rules
    weights: Array

    def of(self, students: Array) -> Self:
        """The cohort of some students."""
        return replace(
            self,
            histories=data.Histories(*(values[:, students] for values in self.histories)),
            design=self.design._replace(matrix=self.design.matrix[students]),
            returns=self.returns.of(students),
            weights=self.weights[students],
        )

    @property
    def ability(self) -> LinearIndex:
        return LinearIndex("ability", self.design)

    @property
    def utility(self) -> LinearIndex:
        return LinearIndex("utility", self.design)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """One student of each distinct set of covariates and earnings, and every student's set."""
        traits = np.column_stack([self.design.matrix, self.earnings_cell])
        _, first, cell = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        return first, cell

    @cached_property
    def earnings_cell(self) -> Array:
        """Every student's set of earnings."""
        earnings = np.hstack([self.returns.gain, self.returns.slopes])
        return np.unique(earnings, axis=0, return_inverse=True)[1]

    def economy(self, params: Tensors, students: Array | slice = slice(None)) -> "Economy":
        """The economy of some students, in the graph."""
        ability, utility = (
            index.tensor(params, self.design.matrix[students])
            + mixtures.all_types(params, f"{index.name}_type")[:, None]
            for index in (self.ability, self.utility)
        )
        semester = pt.zeros(self.options.semesters)
        if "utility_semester" in params:
            semester = pt.concatenate([pt.zeros(2), params["utility_semester"]])
        tastes = pt.stack([params.get(name, 0.0) for name in UTILITY])
        return Economy(ability, utility, semester, tastes, params["shock_scale"])

    @cached_property
    def economy_at(self) -> Callable[[Params], "Economy"]:
        """Everyone's `economy`, as arrays."""
        return traced(self.economy)


class Economy(NamedTuple):
    """Parameter values as the solvers use them, as tensors or arrays.

    Attributes
    ----------
    ability, utility
        (types, students) mean ability, and the utility of school before the terms of `UTILITY`.
    semester
        (semesters,) what each semester adds to the utility of school.
    tastes
        The parameters of `UTILITY`; zero for a term that the model lacks.
    """

    ability: Any
    utility: Any
    semester: Any
    tastes: Any
    shock_scale: Any


def under(
    rules: Rules, economy: Economy, returns: Returns, expected: Array
) -> tuple[Economy, Returns]:
    """Cut the channels that `rules` fix at each student's `expected` grade, for a single type."""
    if rules.fixed_earnings:
        gain = returns.gain.copy()
        gain[:, -1] += returns.premium(expected)
        returns = returns._replace(gain=gain, slopes=np.zeros_like(returns.slopes))
    if rules.fixed_enjoyment:
        # A surveyed term goes on following the student's answers.
        fixed = economy.tastes * [not term.surveyed for term in UTILITY.values()]
        utility = economy.utility + features(Semester(expected, expected, 0.0)) @ fixed
        economy = economy._replace(utility=utility, tastes=economy.tastes - fixed)
    return economy, returns
