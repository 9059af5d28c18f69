"""The dropout model's options."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bayesedu._types import Array
from bayesedu.definition.mixtures import TypeCount
from bayesedu.definition.students import SharedOptions
from bayesedu.dropout import published
from bayesedu.errors import DataError
from bayesedu.tools.settings import Count, Finite, Positive, Share

type CutoffList = Finite | tuple[Finite, ...] | None
"""One lowest GPA for every semester, or one for each from the second, or none."""


@dataclass(frozen=True)
class Options(SharedOptions):
    """`Dropout` describes the fields."""

    beliefs: Literal["survey", "bayesian"] | None = None
    covariates: str | None = None
    n_types: TypeCount = 1
    semesters: Annotated[int, Field(ge=2, le=24)] = 8
    gpa_scale: tuple[Finite, Finite] = (0.0, 4.0)
    discount: Share = 0.95
    semester_effects: bool = True
    cutoffs: Literal["observed"] | CutoffList = None
    optimism: bool = False
    earnings: Annotated[tuple[Positive, ...], Field(min_length=6, max_length=6)] = (
        published.EARNINGS
    )
    stages: tuple[Count, ...] = (2, 4)
    resolution: Annotated[float, Field(ge=0.5, le=4)] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.span <= 0:
            raise DataError(f"'gpa_scale' cannot be {self.gpa_scale}: give the lowest grade first.")
        if list(self.stages) != sorted(set(self.stages)):
            raise DataError(f"'stages' cannot be {self.stages}: the semesters must increase.")
        if self.cutoffs != "observed":
            self.cutoffs_by_semester(self.cutoffs)

    @property
    def span(self) -> float:
        """The length of the GPA scale."""
        return self.gpa_scale[1] - self.gpa_scale[0]

    @property
    def semester_discount(self) -> float:
        return self.discount**0.5

    def gpa(self, on_four_points: float | Array) -> Array:
        """Carry a GPA from the paper's scale to this one."""
        return self.gpa_scale[0] + np.asarray(on_four_points) * self.span / 4

    def nodes(self, default: int) -> int:
        """The size of a grid at the chosen resolution."""
        return max(2, round(default * self.resolution))

    def cutoffs_by_semester(self, given: CutoffList) -> tuple[float, ...]:
        """The lowest GPA allowed at the start of each semester, the first included."""
        bottom, top = self.gpa_scale
        values = np.asarray(bottom if given is None else given)
        if values.ndim and values.size != self.semesters - 1:
            raise DataError(
                f"The cut-offs {given} must be one number, or {self.semesters - 1}: one for the "
                f"start of each of semesters 2 to {self.semesters}."
            )
        if (values < bottom).any() or (values >= top).any():
            raise DataError(f"The cut-offs {given} must be from {bottom:g} to below {top:g}.")
        return (bottom, *np.broadcast_to(values, self.semesters - 1).tolist())
