"""Changes to the exam's rules."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from bayesedu.definition.policy import Policy
from bayesedu.tools.settings import Count, Finite, NonNegative, Share


class Reform(NamedTuple):
    """Everything that a policy can change. The defaults are the status quo."""

    max_attempts: int | None = None
    penalty: float = 0.0
    gpa_multiple: float = 1.0
    fee: float = 0.0
    extra_seats: float = 0.0
    mark_shift: float = 0.0


@dataclass(frozen=True)
class ExamPolicy(Policy):
    """With `cutoffs="fixed"` each score buys the seat that it buys today, and seats do not clear.

    That is the effect as a student sees it who takes no account of everyone else's response.
    """

    cutoffs: Literal["adjust", "fixed"] = field(default="adjust", kw_only=True)

    @property
    def _is_thought(self) -> bool:
        return self.cutoffs == "fixed"

    def _reform(self) -> Reform:
        return Reform()

    def _about(self) -> str:
        reform = self._reform()
        changes = {
            "Nobody may retake the exam.": reform.max_attempts == 1,
            f"At most {reform.max_attempts} attempts are allowed.": (reform.max_attempts or 0) > 1,
            f"Retakers lose {reform.penalty:.1%} of their score.": reform.penalty,
            f"GPA counts {reform.gpa_multiple:g} times as much.": reform.gpa_multiple != 1,
            f"A retake costs {reform.fee:g} more, in utility.": reform.fee,
            f"Top seats are added for {reform.extra_seats:.1%} of entrants.": reform.extra_seats,
            f"The pass mark moves by {reform.mark_shift:+g}.": reform.mark_shift,
            "Any cut-offs for seats adjust.": self.cutoffs == "adjust",
            "Cut-offs stay as they are.": self.cutoffs == "fixed",
        }
        return " ".join(text for text, applies in changes.items() if applies)


@dataclass(frozen=True)
class AttemptLimit(ExamPolicy):
    """Allows at most this many attempts. One is a ban on retaking."""

    attempts: Count = 1

    def _reform(self) -> Reform:
        return Reform(max_attempts=self.attempts)


@dataclass(frozen=True)
class ScorePenalty(ExamPolicy):
    """Takes this share off the placement score in every attempt after the first."""

    share: Annotated[NonNegative, Field(lt=1)] = 0.05

    def _reform(self) -> Reform:
        return Reform(penalty=self.share)


@dataclass(frozen=True)
class GpaWeight(ExamPolicy):
    """Multiplies the weight of GPA. First scores are rescaled to today's mean and sd."""

    multiple: Annotated[NonNegative, Field(le=10)] = 2.0

    def _reform(self) -> Reform:
        return Reform(gpa_multiple=self.multiple)


@dataclass(frozen=True)
class Fee(ExamPolicy):
    """Adds to the cost of every retake, in utility: one is the best seat less the worst.

    The revenue is not handed back. A negative fee is a subsidy.
    """

    amount: Annotated[Finite, Field(ge=-1, le=1)] = 0.02

    def _reform(self) -> Reform:
        return Reform(fee=self.amount)


@dataclass(frozen=True)
class MoreSeats(ExamPolicy):
    """Adds seats as good as the best, for this share of entrants. The worst then go unfilled."""

    share: Share = 0.1

    def _reform(self) -> Reform:
        # The new seats come into reach only as cut-offs fall.
        return Reform(extra_seats=self.share if self.cutoffs == "adjust" else 0.0)


@dataclass(frozen=True)
class PassMarkShift(ExamPolicy):
    """Raises the pass mark by so many points, or lowers it."""

    points: Finite

    def _reform(self) -> Reform:
        return Reform(mark_shift=self.points)


KINDS = AttemptLimit, ScorePenalty, GpaWeight, Fee, MoreSeats, PassMarkShift

NAMED = {
    "ban": AttemptLimit(1),
    "two_attempts": AttemptLimit(2),
    "penalty": ScorePenalty(0.05),
    "double_gpa": GpaWeight(2.0),
}
