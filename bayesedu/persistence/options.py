"""The persistence model's options."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from bayesedu.definition.mixtures import TypeCount
from bayesedu.persistence.records import ReadingOptions
from bayesedu.tools.settings import Finite, Positive, Share

type Lag = Annotated[int, Field(ge=-24, le=24)]


@dataclass(frozen=True)
class Options(ReadingOptions):
    """`Persistence` describes the fields."""

    covariates: str | None = None
    n_types: TypeCount = 1
    full_load: Positive | None = None
    degree_credits: Positive | None = None
    degree_lag: Lag | tuple[Lag, ...] | None = None
    dismissal_gpa: Finite | None = None
    dismissal_chance: Share | None = None
    discount: Share = 0.95
    resolution: Annotated[float, Field(ge=0.5, le=4)] = 1.0
