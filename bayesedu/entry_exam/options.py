"""The options of the entry exam. The defaults are the rules of the paper's university."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bayesedu.definition.students import SharedOptions
from bayesedu.errors import DataError, unknown
from bayesedu.ops.quadrature import Rule, gauss_hermite
from bayesedu.tools.settings import Finite, NonNegative, Positive


def _names_as_text(given: Any) -> Any:
    """Majors may be numbered, but the keys of a stored mapping are text."""
    if not hasattr(given, "items"):
        return given
    pairs = [(str(name), value) for name, value in given.items()]
    if twice := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise ValueError(f"it names the major {twice[0]!r} twice")
    return dict(pairs)


Seats = Annotated[Mapping[str, Annotated[int, Field(ge=0)]], BeforeValidator(_names_as_text)]
Multiple = Annotated[Finite, Field(ge=1)]
_Thresholds = Annotated[
    Mapping[str, tuple[Finite | None, Finite | None]], BeforeValidator(_names_as_text)
]


@dataclass(frozen=True)
class Options(SharedOptions):
    """`EntryExam` describes each field."""

    _added = "stages", "unobserved_ability", "correlated_tastes", "factor_nodes"

    effort: Literal["optimal", "reduced"] = "optimal"
    seats: Seats = field(default_factory=lambda: {"Barbalha": 40, "Sobral": 40, "Fortaleza": 150})
    reference: Annotated[str, BeforeValidator(str)] | None = None
    thresholds: _Thresholds | None = None
    stage_1_multiple: Multiple | None = 4.0
    national_weight: NonNegative = 120 / 63
    stage_1_weight: Annotated[Finite, Field(ge=0, lt=1)] = 0.4
    national_bounds: tuple[Finite, Finite] | None = (11.0, 64.0)
    grade_covariates: str | None = None
    taste_covariates: str | None = None
    effort_covariates: str | None = None
    effort_unit: Positive = 16.65
    resolution: Annotated[Finite, Field(ge=0.5, le=8)] = 1.0
    stages: Literal[1, 2] = 2
    unobserved_ability: bool = False
    correlated_tastes: bool = False
    factor_nodes: Annotated[int, Field(ge=2, le=31)] = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.seats:
            raise DataError("'seats' must name at least one major.")
        for option, names in ("reference", [self.reference]), ("thresholds", self.thresholds or ()):
            for name in names:
                if name is not None and name not in self.seats:
                    raise unknown(f"major in {option!r}", name, self.seats)
        if self.national_bounds and self.national_bounds[0] >= self.national_bounds[1]:
            raise DataError("'national_bounds' must be the lower bound and then the upper one.")
        if self.stages == 1 and any(t[1] is not None for t in (self.thresholds or {}).values()):
            raise DataError("With stages=1 there is no final threshold: give (threshold, None).")
        if self.correlated_tastes and len(self.seats) < 2:
            raise DataError("'correlated_tastes' needs two or more majors.")
        if self.effort_covariates and self.effort == "optimal":
            raise DataError(
                "'effort_covariates' needs effort='reduced'. Optimal effort follows from "
                "'grade_covariates' and 'taste_covariates'."
            )

    @property
    def grades(self) -> list[str]:
        """The columns of the exams."""
        return ["stage_1", "stage_2"][: self.stages]

    @property
    def factor(self) -> Rule:
        """The values that the common factor takes, and their shares among everybody."""
        in_use = self.unobserved_ability or self.correlated_tastes
        return gauss_hermite(self.factor_nodes if in_use else 1)

    @property
    def majors(self) -> list[str]:
        return list(self.seats)

    @property
    def reference_major(self) -> str:
        """The major whose utility is standard normal: by default, the one with most seats."""
        return self.reference or max(self.seats, key=self.seats.__getitem__)
