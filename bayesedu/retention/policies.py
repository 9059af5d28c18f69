"""Who is held back, and who may leave."""

from dataclasses import dataclass, field

import numpy as np

from bayesedu._types import Array
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError, unknown
from bayesedu.retention.options import Age, Options
from bayesedu.tools.settings import Finite


@dataclass(frozen=True)
class SchoolPolicy(Policy):
    """What all these policies share: nobody younger than `leaving_age` may drop out."""

    leaving_age: Age = field(default=0, kw_only=True)

    def _shifts(self, options: Options) -> Array:
        """The (grades, first time or repeating) additions to the retention indices."""
        return np.zeros((len(options.grades), 2))

    def _cutoffs(self, options: Options) -> list[float]:
        """The score of each cut-off."""
        return [cutoff.score for cutoff in options.cutoffs]

    def _about(self) -> str:
        return f"Nobody leaves school before {self.leaving_age}." if self.leaving_age else ""


@dataclass(frozen=True)
class CompulsorySchooling(SchoolPolicy):
    """Nobody drops out before `leaving_age`. The other policies take that keyword too."""

    leaving_age: Age = 18


@dataclass(frozen=True)
class NoRetention(SchoolPolicy):
    """Everyone is promoted."""

    def _shifts(self, options: Options) -> Array:
        return super()._shifts(options) - np.inf

    def _about(self) -> str:
        return f"Everyone is promoted. {super()._about()}".strip()


@dataclass(frozen=True)
class RetainAll(SchoolPolicy):
    """Everyone repeats `grade` once, in every subject, and nobody repeats anything else."""

    grade: int

    def _shifts(self, options: Options) -> Array:
        if self.grade not in options.retaining:
            raise unknown("grade that can be failed", self.grade, options.retaining)
        shifts = super()._shifts(options) - np.inf
        shifts[options.grades.index(self.grade), 0] = np.inf
        return shifts

    def _about(self) -> str:
        return f"Everyone repeats grade {self.grade}, and no other. {super()._about()}".strip()


@dataclass(frozen=True)
class RetentionShift(SchoolPolicy):
    """Adds `shift` to the intercept of every retention probit: above zero, more are held back."""

    shift: Finite

    def _shifts(self, options: Options) -> Array:
        return super()._shifts(options) + self.shift

    def _about(self) -> str:
        who = "More" if self.shift > 0 else "Fewer"
        change = f"{who} are held back: the index of retention moves by {self.shift:+g}."
        return f"{change} {super()._about()}".strip()


@dataclass(frozen=True)
class CutoffShift(SchoolPolicy):
    """Moves every one of the model's `cutoffs` by so many `points`: above zero, more fall below."""

    points: Finite

    def _cutoffs(self, options: Options) -> list[float]:
        if not options.cutoffs:
            raise DataError("CutoffShift needs a model that has the option `cutoffs`.")
        return [score + self.points for score in super()._cutoffs(options)]

    def _about(self) -> str:
        return f"The cut-off for promotion moves by {self.points:+g}. {super()._about()}".strip()


KINDS = CompulsorySchooling, CutoffShift, NoRetention, RetainAll, RetentionShift


def named(options: Options) -> dict[str, Policy]:
    """The paper's policies, as far as these school rules allow them."""
    policies: dict[str, Policy] = {"no_retention": NoRetention()}
    policies |= {f"retain_all_in_{grade}": RetainAll(grade) for grade in options.retaining}
    policies["less_retention"] = RetentionShift(-0.5)
    if options.dropout:
        policies["compulsory_schooling"] = CompulsorySchooling()
    return policies
