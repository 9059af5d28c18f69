"""The options of the tracking model."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from bayesedu.definition import mixtures
from bayesedu.definition.students import SharedOptions
from bayesedu.tools.settings import NonNegative, Positive
from bayesedu.tracking.system import FLANDERS, SchoolSystem

# Appendix E.4 prints the first. The second is its $1,960 for each pupil over its 9.82% of pupils.
_FLEMISH_REPEAT_COSTS = 9713.0, 1960 / 0.0982


@dataclass(frozen=True)
class Options(SharedOptions):
    """`Tracking` describes the fields."""

    _added = "incomplete", "repeat_costs"

    system: SchoolSystem | Literal["flanders"] = "flanders"
    covariates: str | None = None
    n_types: mixtures.TypeCount = 1
    discount: Annotated[float, Field(gt=0, le=1)] = 0.9
    ses: str | None = None
    abilities: tuple[str, ...] = ()
    hourly_wage: Positive = 10.0
    school_days: Positive = 177.0
    irregular: Literal["refuse", "drop"] = "refuse"
    incomplete: bool = False
    repeat_costs: tuple[NonNegative, NonNegative] | None = None

    @property
    def school_system(self) -> SchoolSystem:
        return self.system if isinstance(self.system, SchoolSystem) else FLANDERS

    @property
    def public_costs(self) -> tuple[float, float] | None:
        """`repeat_costs`, with the paper's for Flanders."""
        flemish = self.school_system == FLANDERS
        return self.repeat_costs or (_FLEMISH_REPEAT_COSTS if flemish else None)

    @property
    def dollars_per_minute(self) -> float:
        """What a minute of daily travel costs over a school year."""
        return self.hourly_wage / 60 * self.school_days
