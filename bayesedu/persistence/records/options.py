"""The options that override how a registrar's tables are read."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bayesedu.definition.students import SharedOptions
from bayesedu.errors import DataError
from bayesedu.persistence.records.codes import spell
from bayesedu.tools.settings import Finite

type Term = Annotated[str, BeforeValidator(spell)]
type TermsInYear = Annotated[int, Field(ge=1, le=12)]

TERMS_IN_YEAR = {"semesters": 2, "trimesters": 3, "quarters": 3}


def _listed(value: Any) -> Any:
    """Let "Fall, Spring" stand for a list."""
    return value.split(",") if isinstance(value, str) and "," in value else value


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(SharedOptions):
    """What the tables leave open. None is inferred, and the inference is printed.

    Attributes
    ----------
    calendar
        The regular terms of any one academic year, in order and as the table writes them:
        `["Fall 1995", "Spring 1996"]`. Also their names alone (`["Fall", "Spring"]`, `[1, 3]`),
        their number, "semesters", "trimesters" or "quarters".
    numbers_per_year
        Where terms are numbered consecutively, how many numbers make a year, summers included.
    skipped_terms
        Regular terms that were not held, as winters are not after a change from quarters.
    last_term
        Nothing dated after this term is used.
    last_degree_term
        The last term whose degrees are on record.
    degree_dates
        Maps a degree's date to the last term that it covers, by one example for every year:
        `{"20011": "20021"}`. Empty takes the dates as they stand.
    gpa_scale
        The worst grade and the best.
    off_scale
        Whether to "refuse" a grade that is off the scale, or to read it as "missing".
    """

    calendar: Annotated[
        Annotated[tuple[Term, ...], Field(min_length=1, max_length=12)]
        | TermsInYear
        | Literal["semesters", "trimesters", "quarters"]
        | None,
        BeforeValidator(_listed),
    ] = None
    numbers_per_year: TermsInYear | None = None
    skipped_terms: tuple[Term, ...] | None = None
    last_term: Term | None = None
    last_degree_term: Term | None = None
    degree_dates: dict[Term, Term] | None = None
    gpa_scale: tuple[Finite, Finite] | None = None
    off_scale: Literal["refuse", "missing"] = "refuse"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gpa_scale and self.gpa_scale[0] == self.gpa_scale[1]:
            raise DataError(
                f"'gpa_scale' cannot be {self.gpa_scale}: give the worst grade, and then the best."
            )
