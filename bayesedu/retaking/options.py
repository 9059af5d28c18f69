"""The exam's rules and the numerical settings, with Turkey's 2002 exam as the preset."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any

from pydantic import Field

from bayesedu.definition.mixtures import TypeCount
from bayesedu.definition.students import SharedOptions
from bayesedu.errors import DataError, unknown
from bayesedu.tools.settings import Count, Finite, NonNegative, Positive

SUBJECTS = ("math", "science", "social", "turkish")
# The paper does not print the weights. These are tuned to its Tables 6 and 11.
WEIGHTS = (0.88, 0.88, 0.2, 0.2)

_TAKEN_NAMES = ("student", "attempt", "gpa", "group", "tutoring", "middle_gpa")

_BySubject = tuple[NonNegative, ...] | dict[str, NonNegative]
Discount = Annotated[Finite, Field(gt=0, lt=1)]


@dataclass(frozen=True, kw_only=True)
class Options(SharedOptions):
    """The options of `Retaking`. Those left as None are filled in from the others and the data.

    Attributes
    ----------
    covariates
        A formula for the means of GPA and of each subject.
    groups
        The values of the column `group`, in the order wanted. Every parameter differs by group.
    subjects
        The columns of subject scores.
    subject_weights, gpa_weight
        Of each subject, in order or by name, and of GPA in the placement score. A single subject
        has a weight of one. With `gpa_weight=0` the table needs no GPA.
    weights
        The column of sampling weights. Numbers in its place are the `subject_weights`, which are
        kept here whenever no column is named.
    anchors
        The one or two subjects that each measure one factor alone. By default the first subject
        and, where there are four or more, the last.
    top_attempt
        This attempt stands for itself and all later ones. Nothing is learnt on the way to it,
        unless it is the second.
    discount
        The discount factor between attempts.
    horizon
        The most attempts that anyone is counted as making. Where retaking pays for itself some
        students would never stop, and without a horizon their number would be infinite.
    knots, bandwidth
        The centres and sd of the normal cdfs whose mix is the utility of a score. By default ten
        knots span the middle 99% of placement scores, one bandwidth apart.
    n_types
        The number of unobserved types in the cost of retaking.
    schooling
        Whether students choose a school and tutoring before their first attempt.
    schools
        With `schooling`, the 0/1 columns of the kinds of school other than public.
    grid_points, taste_nodes
        The size of the grid of abilities, and the quadrature nodes for each taste in schooling.
    simulated_students
        The least size of the cohort behind the outcomes that are simulated.
    pass_mark
        The lowest placement score that passes, for an exam that has no seats to fill.
    panel
        Whether the table follows each person, with a row for each attempt.
    """

    _added = "pass_mark", "panel"

    covariates: str | None = None
    groups: tuple[str | int, ...] | None = None
    subjects: Annotated[tuple[str, ...], Field(min_length=1, max_length=30)] = SUBJECTS
    weights: str | _BySubject | None = None  # type: ignore[assignment]
    subject_weights: _BySubject | None = None
    gpa_weight: NonNegative = 0.5
    anchors: Annotated[tuple[str, ...], Field(min_length=1, max_length=2)] | None = None
    top_attempt: Annotated[int, Field(ge=2, le=20)] = 5
    discount: Discount = 0.9
    horizon: Annotated[int, Field(ge=3, le=60)] = 15
    knots: Annotated[tuple[Finite, ...], Field(min_length=2, max_length=50)] | None = None
    bandwidth: Positive | None = None
    n_types: TypeCount = 1
    schooling: bool = False
    schools: Annotated[tuple[str, ...], Field(max_length=3)] = ("private", "anatolian")
    grid_points: Annotated[int, Field(ge=32, le=512)] = 96
    taste_nodes: Annotated[int, Field(ge=2, le=21)] = 7
    simulated_students: Annotated[Count, Field(le=5_000_000)] = 30_000
    pass_mark: Finite | None = None
    panel: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        ends = (self.subjects[0], self.subjects[-1])[: 1 + (len(self.subjects) >= 4)]
        object.__setattr__(self, "anchors", self.anchors or ends)
        self._check_names()
        self._settle_weights()
        if self.horizon < self.top_attempt:
            raise DataError(
                f"'horizon' cannot be {self.horizon}: 'top_attempt' is {self.top_attempt}."
            )
        if any(low >= high for low, high in pairwise(self.knots or ())):
            raise DataError("'knots' must rise from each to the next.")
        if self.pass_mark is not None and (self.knots or self.bandwidth):
            raise DataError("'knots' and 'bandwidth' value seats, and a 'pass_mark' has none.")

    @property
    def has_whims(self) -> bool:
        """Whether a logistic shock is added to the value of retaking."""
        return self.panel or self.pass_mark is not None

    @property
    def score_weights(self) -> Any:
        """Each subject's weight in the placement score, in order."""
        return self.subject_weights or self.weights

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, `subject_weights` only where it is in use."""
        return {k: v for k, v in super().to_dict().items() if k != "subject_weights" or v}

    def _check_names(self) -> None:
        for option in "groups", "subjects", "anchors", "schools":
            names = [str(name) for name in getattr(self, option) or ()]
            if repeated := [name for name in names if names.count(name) > 1]:
                raise DataError(f"{option!r} lists {repeated[0]!r} twice.")
        columns = [*_TAKEN_NAMES, *self.subjects, *self.schools * self.schooling]
        columns += ["year"] * self.panel
        if repeated := [name for name in columns if columns.count(name) > 1]:
            raise DataError(f"The column name {repeated[0]!r} has another meaning in this model.")
        for name in self.anchors or ():
            if name not in self.subjects:
                raise unknown("subject in `anchors`", name, self.subjects)

    def _settle_weights(self) -> None:
        if isinstance(self.weights, str):
            weights = self._in_order("subject_weights", self.subject_weights)
            object.__setattr__(self, "subject_weights", weights)
            return
        if self.subject_weights is None:
            weights = self._in_order("weights", self.weights)
        elif self.weights is None:
            weights = self._in_order("subject_weights", self.subject_weights)
        else:
            raise DataError(
                "Beside 'subject_weights', 'weights' must name a column of sampling weights."
            )
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "subject_weights", None)

    def _in_order(self, option: str, weights: _BySubject | None) -> tuple[float, ...]:
        subjects = ", ".join(self.subjects)
        if weights is None and len(self.subjects) == 1:
            weights = (1.0,)
        if weights is None:
            if set(self.subjects) != set(SUBJECTS):
                raise DataError(f"Give {option!r}, one for each subject: {subjects}.")
            weights = dict(zip(SUBJECTS, WEIGHTS, strict=True))
        if isinstance(weights, dict):
            if set(weights) != set(self.subjects):
                raise DataError(
                    f"{option!r} are for {', '.join(weights)}, but the subjects are {subjects}."
                )
            weights = tuple(weights[name] for name in self.subjects)
        if len(weights) != len(self.subjects):
            raise DataError(
                f"There are {len(weights)} {option!r} for {len(self.subjects)} subjects: "
                f"{subjects}."
            )
        if not any(weights):
            raise DataError(f"At least one of the {option!r} must be above zero.")
        return weights
