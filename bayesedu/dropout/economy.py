"""What both sources of beliefs share: ability, utility and the returns to college."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensors
from bayesedu.core import mixtures
from bayesedu.core.regression import LinearIndex
from bayesedu.data.formulas import Design
from bayesedu.dropout import data
from bayesedu.dropout.options import Options
from bayesedu.dropout.policies import Rules

DOLLARS = 100_000.0
"""The unit of utility."""

# The GPAs of the three graduation scenarios, and the shares of the degree completed in the three
# scenarios of leaving.
_GRADUATE_GPAS = np.array([2.0, 3.0, 3.75])
_SHARES_COMPLETED = np.array([0.0, 0.25, 0.75])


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


class Economy(NamedTuple):
    """Parameter values as the solvers use them, as tensors or arrays.

    Attributes
    ----------
    ability, utility
        (types, students) mean ability, and the utility of school before grades and enjoyment.
    semester
        (semesters,) what each semester adds to the utility of school.
    """

    ability: Any
    utility: Any
    semester: Any
    gpa_weight: Any
    grade_weight: Any
    shock_scale: Any

    @classmethod
    def symbolic(cls, params: Tensors, cohort: Cohort, students: Array) -> Self:
        """The economy of some students, in the graph."""
        rows = cohort.design.matrix[students]
        ability, utility = (
            index.tensor(params, rows)
            + mixtures.all_types_tensor(params, f"{index.name}_type")[:, None]
            for index in (cohort.ability, cohort.utility)
        )
        semester = pt.zeros(cohort.options.semesters)
        if "utility_semester" in params:
            semester = pt.concatenate([pt.zeros(2), params["utility_semester"]])
        return cls(ability, utility, semester, *cls._scalars(params))

    @classmethod
    def numeric(cls, params: Tensors, cohort: Cohort, students: Array) -> Self:
        """The economy of some students, as arrays and floats."""
        rows = cohort.design.matrix[students]
        ability, utility = (
            index.values(params, rows) + mixtures.all_types(params, f"{index.name}_type")[:, None]
            for index in (cohort.ability, cohort.utility)
        )
        semester = np.zeros(cohort.options.semesters)
        semester[2:] = params.get("utility_semester", 0.0)
        return cls(ability, utility, semester, *map(float, cls._scalars(params)))

    @staticmethod
    def _scalars(params: Tensors) -> list[Any]:
        return [params[name] for name in ("utility_gpa", "utility_grade", "shock_scale")]


def under(
    rules: Rules, economy: Economy, returns: Returns, expected: Array
) -> tuple[Economy, Returns]:
    """Cut the channels that `rules` fix at each student's `expected` grade, for a single type."""
    if rules.fixed_earnings:
        gain = returns.gain.copy()
        gain[:, -1] += returns.premium(expected)
        returns = returns._replace(gain=gain, slopes=np.zeros_like(returns.slopes))
    if rules.fixed_enjoyment:
        utility = economy.utility + (economy.gpa_weight + economy.grade_weight) * expected
        economy = economy._replace(utility=utility, gpa_weight=0.0, grade_weight=0.0)
    return economy, returns


class Exits(NamedTuple):
    """What becomes of each student.

    Attributes
    ----------
    chosen, forced
        (students, semesters) probabilities of leaving at the start of the semester.
    welfare
        (students,) expected discounted utility under the actual grades, in units of `DOLLARS`.
    paid
        (students,) the expected sum of stipends, in the same units.
    """

    chosen: Array
    forced: Array
    welfare: Array
    paid: Array
