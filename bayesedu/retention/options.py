"""The rules of the school system, and the wage equation. The defaults are Portugal's."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field

from bayesedu.definition.mixtures import TypeCount
from bayesedu.definition.students import SharedOptions
from bayesedu.errors import DataError, unknown
from bayesedu.tools.settings import Count, Finite, NonNegative, Positive, Settings

Age = Annotated[int, Field(ge=0, le=100)]
Reliability = Annotated[Finite, Field(gt=0, le=1)]

_OUR_COLUMNS = ("student", "year", "grade", "retained", "dropped_out", "age", "entry_age")
_PREFIXES = ("retained", "entry", "exempt")


@dataclass(frozen=True)
class Wages(Settings):
    """A Mincer equation for the log hourly wage, from Table C.5 and equation (15) of the paper.

    Attributes
    ----------
    per_grade
        The return to a year of `schooling`.
    per_experience, per_experience_squared
        The return to years since leaving school.
    residual_sd
        The sd of the normal residual, which raises the expected wage.
    hours
        Paid hours in a year.
    interest, valued_at_age
        Earnings are discounted at this rate to this age.
    schooling
        What counts as schooling: the number of the highest "grade_passed" or "grade_attended"; or
        "years_with_repeats", the grades before entry plus every year in school since.
    """

    intercept: Finite = 0.307
    per_grade: Finite = 0.089
    per_experience: Finite = 0.031
    per_experience_squared: Finite = -0.0003
    residual_sd: NonNegative = 0.435
    hours: Positive = 170.0 * 14
    interest: NonNegative = 0.02
    valued_at_age: Age = 19
    last_working_age: Age = 65
    currency: str = "euros"
    schooling: Literal["grade_passed", "grade_attended", "years_with_repeats"] = "grade_passed"


@dataclass(frozen=True)
class Cutoff(Settings):
    """A promotion rule: in `grade`, a score below `score` raises the chance of being held back.

    By how much is estimated, so the rule may have exceptions. `subject` is needed if there are two
    or more.
    """

    grade: int
    score: Finite
    subject: str | None = None


@dataclass(frozen=True)
class Options(SharedOptions):
    """The options of `Retention`, which describes them."""

    _added = "reliability", "school_effects", "cutoffs", "instruments", "fade_out"

    grades: Annotated[tuple[int, ...], Field(min_length=1, max_length=30)] = (10, 11, 12)
    subjects: Annotated[tuple[str, ...], Field(min_length=1, max_length=12)] = (
        "math",
        "portuguese",
    )
    tested_grades: Annotated[tuple[int, ...], Field(min_length=1)] | None = None
    retaining_grades: Annotated[tuple[int, ...], Field(min_length=1)] | None = None
    retain_by_subject: bool = True
    dropout: bool = True
    exempt_dropout: Literal["after_failing_final_grade", "any_year"] = "after_failing_final_grade"
    knowledge_covariates: str | None = None
    retention_covariates: str | None = None
    dropout_covariates: str | None = None
    grade_effects: bool = False
    n_types: TypeCount = 1
    irregular: Literal["refuse", "drop"] = "refuse"
    extra_years: Annotated[int, Field(ge=1, le=20)] = 2
    usual_entry_age: Age = 16
    skill_returns: tuple[Finite, ...] = tuple(percent / 100 for percent in range(5, 16))
    wages: Wages = Wages()
    lives_per_student: Count | None = None
    reliability: Literal["estimated"] | Reliability | tuple[Reliability, ...] | None = None
    school_effects: bool = False
    cutoffs: tuple[Cutoff, ...] = ()
    instruments: str | None = None
    fade_out: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(later != grade + 1 for grade, later in pairwise(self.grades)):
            raise DataError(f"'grades' cannot be {self.grades}: they must rise in steps of one.")
        for name in "tested_grades", "retaining_grades", "skill_returns":
            if any(later <= value for value, later in pairwise(getattr(self, name) or ())):
                raise DataError(f"{name!r} cannot be {getattr(self, name)}: they must rise.")
        for name in "tested_grades", "retaining_grades":
            if not set(getattr(self, name) or ()) <= set(self.grades):
                raise DataError(f"{name!r} must be among the grades {self.grades}.")
        ours = [*_OUR_COLUMNS, *(c for prefix in _PREFIXES for c in self.per_subject(prefix))]
        if len(set(self.subjects) - set(ours)) < len(self.subjects):
            raise DataError(
                f"'subjects' cannot be {self.subjects}: they name the score columns, so they must "
                f"differ from each other and from {', '.join(dict.fromkeys(ours))}. Give a subject "
                "another name, and map your column to it with `columns`."
            )
        if self.dropout_covariates and not self.dropout:
            raise DataError("'dropout_covariates' are given, but dropout=False.")
        if isinstance(self.reliability, tuple) and len(self.reliability) != len(self.subjects):
            raise DataError(f"'reliability' needs one value, or one for each of {self.subjects}.")
        self._check_cutoffs()

    def _check_cutoffs(self) -> None:
        for cutoff in self.cutoffs:
            if cutoff.grade not in self.retaining:
                raise unknown(
                    "grade that can be failed, in 'cutoffs',", cutoff.grade, self.retaining
                )
            if cutoff.subject not in self.subjects and (cutoff.subject or len(self.subjects) > 1):
                raise unknown("subject in 'cutoffs'", cutoff.subject, self.subjects)
        if len({placed[:2] for placed in self.placed_cutoffs}) < len(self.cutoffs):
            raise DataError("'cutoffs' can have only one for each grade and subject.")

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values. The default `schooling` is unsaid, as in older checkpoints."""
        values = super().to_dict()
        if self.wages.schooling == Wages.schooling:
            del values["wages"]["schooling"]
        return values

    @property
    def retaining(self) -> tuple[int, ...]:
        """The grades that can be failed."""
        return self.retaining_grades or self.grades

    @property
    def by_subject(self) -> bool:
        """Whether the final grade is passed or failed one subject at a time."""
        failable = self.grades[-1] in self.retaining
        return self.retain_by_subject and len(self.subjects) > 1 and failable

    @property
    def placed_cutoffs(self) -> list[tuple[int, int, float]]:
        """Each cut-off's grade and subject, counted from zero, and its score."""
        return [
            (
                self.grades.index(c.grade),
                self.subjects.index(c.subject or self.subjects[0]),
                c.score,
            )
            for c in self.cutoffs
        ]

    @property
    def selects(self) -> bool:
        """Whether the retention shock may foretell learning, which only these rules identify."""
        return bool(self.instruments or self.cutoffs)

    @property
    def formulas(self) -> tuple[str | None, ...]:
        return (
            self.knowledge_covariates,
            self.retention_covariates,
            self.dropout_covariates,
            self.instruments,
        )

    def per_subject(self, prefix: str) -> list[str]:
        """The names of a column that exists for each subject, such as "entry_math"."""
        return [f"{prefix}_{subject}" for subject in self.subjects]
