"""The options of the tracking model."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from bayesedu.core import mixtures
from bayesedu.core.options import SharedOptions
from bayesedu.settings import Positive
from bayesedu.tracking.system import FLANDERS, SchoolSystem


@dataclass(frozen=True)
class Options(SharedOptions):
    """`Tracking` describes the fields."""

    system: SchoolSystem | Literal["flanders"] = "flanders"
    covariates: str | None = None
    n_types: mixtures.TypeCount = 1
    discount: Annotated[float, Field(gt=0, le=1)] = 0.9
    ses: str | None = None
    abilities: tuple[str, ...] = ()
    hourly_wage: Positive = 10.0
    school_days: Positive = 177.0
    irregular: Literal["refuse", "drop"] = "refuse"

    @property
    def school_system(self) -> SchoolSystem:
        return self.system if isinstance(self.system, SchoolSystem) else FLANDERS

    @property
    def dollars_per_minute(self) -> float:
        """What a minute of daily travel costs over a school year."""
        return self.hourly_wage / 60 * self.school_days
