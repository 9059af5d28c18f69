"""Policies, each a change to the rules that the solver is given."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from bayesedu.definition.policy import Policy, ThoughtExperiment
from bayesedu.dropout.options import CutoffList, Options
from bayesedu.tools.settings import Finite


class Rules(NamedTuple):
    """What a policy can change.

    Attributes
    ----------
    cutoffs
        The lowest cumulative GPA allowed at the start of each semester.
    information
        "learning" is the status quo. Under "entry_beliefs" grades are drawn from what students
        expected at entry, and under "known_ability" students know their ability from the start.
    fixed_earnings, fixed_enjoyment
        Whether a graduate's earnings, or the utility of school, follow the grade expected at entry
        and not the grades received.
    stipend, stipend_gpa
        Dollars a semester, and the grade that earns them.
    """

    cutoffs: tuple[float, ...]
    information: Literal["learning", "entry_beliefs", "known_ability"] = "learning"
    fixed_earnings: bool = False
    fixed_enjoyment: bool = False
    stipend: float = 0.0
    stipend_gpa: float = float("-inf")
    grade_shift: float = 0.0


@dataclass(frozen=True)
class DropoutPolicy(Policy):
    """The base of this model's policies."""

    def _apply(self, rules: Rules, options: Options) -> Rules:
        raise NotImplementedError


@dataclass(frozen=True)
class NoLearning(ThoughtExperiment, DropoutPolicy):
    """Beliefs at entry are right: grades are drawn from them, and nothing is left to learn."""

    def _apply(self, rules: Rules, options: Options) -> Rules:
        return rules._replace(information="entry_beliefs")


@dataclass(frozen=True)
class KnownAbility(ThoughtExperiment, DropoutPolicy):
    """Students are told their ability at entry. Their grades are as before."""

    def _apply(self, rules: Rules, options: Options) -> Rules:
        return rules._replace(information="known_ability")


@dataclass(frozen=True)
class Cutoffs(DropoutPolicy):
    """Students are forced out below `gpa`: one number, one for each later semester, or None."""

    gpa: CutoffList = None

    def _apply(self, rules: Rules, options: Options) -> Rules:
        return rules._replace(cutoffs=options.cutoffs_by_semester(self.gpa))

    def _about(self) -> str:
        if self.gpa is None:
            return "Nobody is forced out for low grades."
        return f"Students are forced out below a cumulative GPA of {self.gpa}."


@dataclass(frozen=True)
class NoEarningsChannel(ThoughtExperiment, DropoutPolicy):
    """A graduate earns what the GPA expected at entry would bring, and nobody is forced out."""

    def _apply(self, rules: Rules, options: Options) -> Rules:
        return Cutoffs()._apply(rules, options)._replace(fixed_earnings=True)


@dataclass(frozen=True)
class NoEnjoymentChannel(ThoughtExperiment, DropoutPolicy):
    """School is as enjoyable as with the grades expected at entry, and nobody is forced out."""

    def _apply(self, rules: Rules, options: Options) -> Rules:
        return Cutoffs()._apply(rules, options)._replace(fixed_enjoyment=True)


@dataclass(frozen=True)
class Stipend(DropoutPolicy):
    """Pays `dollars` for each semester enrolled, if that semester's GPA is at least `min_gpa`."""

    dollars: Finite
    min_gpa: Finite | None = None

    def _apply(self, rules: Rules, options: Options) -> Rules:
        bottom, top = options.gpa_scale
        if self.min_gpa is None or self.min_gpa <= bottom:
            return rules._replace(stipend=self.dollars)
        return rules._replace(
            stipend=self.dollars * (self.min_gpa <= top), stipend_gpa=self.min_gpa
        )

    def _about(self) -> str:
        condition = "" if self.min_gpa is None else f" with a GPA of at least {self.min_gpa:g}"
        return f"Students get ${self.dollars:,.0f} for each semester{condition}."


@dataclass(frozen=True)
class GradeShift(ThoughtExperiment, DropoutPolicy):
    """Adds `points` to every student's ability, and to what they expect."""

    points: Finite

    def _apply(self, rules: Rules, options: Options) -> Rules:
        return rules._replace(grade_shift=self.points)

    def _about(self) -> str:
        return f"Ability, and the grades that students expect, move by {self.points:+g} points."


KINDS = (
    NoLearning,
    Cutoffs,
    NoEarningsChannel,
    NoEnjoymentChannel,
    KnownAbility,
    Stipend,
    GradeShift,
)
PUBLISHED = {
    "no_learning": NoLearning(),
    "no_fail": Cutoffs(),
    "no_earnings_channel": NoEarningsChannel(),
    "no_enjoyment_channel": NoEnjoymentChannel(),
}
