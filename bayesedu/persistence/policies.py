"""Policies, each a change to the rules that the solver is given."""

from dataclasses import dataclass

from bayesedu.definition.policy import Policy, ThoughtExperiment
from bayesedu.errors import DataError
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import PIVOT, Rules
from bayesedu.tools.settings import Finite, NonNegative, Share

_TUTORING_POINTS, _TUTORING_BELOW, _TUTORING_COST = 0.2, 2.5, 500.0


@dataclass(frozen=True)
class PersistencePolicy(Policy):
    """The base of this model's policies. Grades are on the college's own scale."""

    def _rules(self, setting: Setting) -> Rules:
        raise NotImplementedError

    def _assumes(self, setting: Setting) -> str:
        """What its effect takes for granted, besides the model."""
        return ""


@dataclass(frozen=True)
class Grant(PersistencePolicy):
    """Pays `dollars` for each term enrolled.

    With `min_gpa` it is paid from the second term, whenever the GPA so far is at least that good.
    Money makes staying more attractive, and does not change grades or credits.
    """

    dollars: Finite
    min_gpa: Finite | None = None

    def _rules(self, setting: Setting) -> Rules:
        if self.min_gpa is None:
            return setting.rules._replace(grant=self.dollars)
        threshold = setting.threshold("min_gpa", self.min_gpa)
        return setting.rules._replace(merit_grant=self.dollars, merit_gpa=threshold)

    def _about(self) -> str:
        condition = "" if self.min_gpa is None else f" with a GPA of {self.min_gpa:g} or better"
        return f"Students get ${self.dollars:,.0f} for each term{condition}."


@dataclass(frozen=True)
class Tutoring(PersistencePolicy):
    """Improves the term's grade by `points` for students whose GPA is worse than `below_gpa`.

    It costs `cost` dollars for each student and term. The records cannot tell `points`: take it
    from a trial. A tutored grade counts as any other does, and ability is unchanged. By default the
    threshold is 2.5 out of 4.
    """

    points: Finite
    below_gpa: Finite | None = None
    cost: NonNegative = _TUTORING_COST

    def _rules(self, setting: Setting) -> Rules:
        given = self.below_gpa
        return setting.rules._replace(
            tutoring=self.points * setting.point,
            tutoring_gpa=_TUTORING_BELOW
            if given is None
            else setting.threshold("below_gpa", given),
            tutoring_cost=self.cost,
        )

    def _assumes(self, setting: Setting) -> str:
        return (
            f"That tutoring adds {self.points:g} to a grade, which then counts as any grade does."
        )

    def _about(self) -> str:
        whom = "at risk" if self.below_gpa is None else f"with a GPA worse than {self.below_gpa:g}"
        return (
            f"Students {whom} are tutored, at ${self.cost:,.0f} a term, which improves that term's "
            f"grade by {self.points:g}."
        )


@dataclass(frozen=True)
class Dismissal(PersistencePolicy):
    """Moves the threshold of dismissal to `gpa`, or changes how it is enforced.

    `strictness` multiplies the present rate, and 0 ends dismissal. `chance` puts a plain rule in
    its place: that chance after each term below the threshold, from the second. Students foresee
    the rule, and do not study harder for it.
    """

    gpa: Finite | None = None
    strictness: NonNegative = 1.0
    chance: Share | None = None

    def _rules(self, setting: Setting) -> Rules:
        rules = setting.rules
        if self.gpa is not None:
            rules = rules._replace(threshold=setting.threshold("gpa", self.gpa))
        if self.chance is not None:
            rules = rules._replace(enforcement=0.0, certainty=self.chance)
        if self.strictness == 1:
            return rules
        return rules._replace(
            enforcement=rules.enforcement * self.strictness,
            certainty=1 - (1 - rules.certainty) ** self.strictness,
        )

    def _assumes(self, setting: Setting) -> str:
        effort = "students work no harder or less hard for the rule."
        if setting.options.dismissal_chance is not None:
            return f"That {effort}"
        return f"That the extra exits below the threshold are dismissals, and that {effort}"

    def _about(self) -> str:
        if self.strictness == 0 or self.chance == 0:
            return "Nobody is dismissed for low grades."
        where = "the present threshold" if self.gpa is None else f"a GPA of {self.gpa:g}"
        how = "as at present" if self.chance is None else f"with a chance of {self.chance:.0%}"
        rate = f", at {self.strictness:g} times that rate" * (self.strictness != 1)
        return f"Students below {where} are dismissed {how}{rate}."


@dataclass(frozen=True)
class CreditLoad(PersistencePolicy):
    """Students take `credits` more in a usual term, and pass the same share of them.

    Each term's grade improves by `grade_change`, which is negative if the load costs grades, and
    each term costs the college `cost` dollars more. The load is no burden in itself.
    """

    credits: Finite
    grade_change: Finite = 0.0
    cost: NonNegative = 0.0

    def _rules(self, setting: Setting) -> Rules:
        if not setting.has_credits:
            raise DataError("CreditLoad needs the column 'credits', which these records lack.")
        if self.credits <= -setting.full_load:
            raise DataError(
                f"'credits' cannot be {self.credits:g}: a usual term has {setting.full_load:g}."
            )
        return setting.rules._replace(
            extra_load=self.credits / setting.full_load,
            load_grade=self.grade_change * setting.point,
            load_cost=self.cost,
        )

    def _assumes(self, setting: Setting) -> str:
        return (
            "That students pass the same share of a heavier load, with the grades that were given."
        )

    def _about(self) -> str:
        grades = f"change by {self.grade_change:+g}" if self.grade_change else "do not suffer"
        cost = f", at ${self.cost:,.0f} a term" * bool(self.cost)
        return f"Students take {self.credits:.3g} more credits a term{cost}, and grades {grades}."


@dataclass(frozen=True)
class NoLearning(ThoughtExperiment, PersistencePolicy):
    """Beliefs at entry are right: grades are drawn from them, and nothing is left to learn."""

    def _rules(self, setting: Setting) -> Rules:
        return setting.rules._replace(learning=0.0)


@dataclass(frozen=True)
class KnownAbility(ThoughtExperiment, PersistencePolicy):
    """Students are told their ability at entry. Their grades are as before."""

    def _rules(self, setting: Setting) -> Rules:
        return setting.rules._replace(told=1.0)


KINDS = (Grant, Tutoring, Dismissal, CreditLoad, NoLearning, KnownAbility)


def usual(setting: Setting) -> dict[str, Policy]:
    """The policies that are compared by default. Their sizes and costs are round examples."""

    def gpa(out_of_four: float) -> float:
        return round(float(setting.to_college(out_of_four)), 6)

    load = {"higher_load": CreditLoad(round(setting.full_load / 15, 6))}
    return {
        "grant": Grant(500),
        "merit_grant": Grant(500, gpa(PIVOT)),
        "tutoring": Tutoring(round(_TUTORING_POINTS / setting.point, 6), gpa(_TUTORING_BELOW)),
        "milder_dismissal": Dismissal(strictness=0.5),
        **(load if setting.has_credits else {}),
        "no_learning": NoLearning(),
    }
