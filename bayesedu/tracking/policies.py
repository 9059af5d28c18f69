"""Changes to the rules of school, and to what pupils of low socio-economic status face."""

from dataclasses import dataclass, replace
from typing import Literal

from bayesedu.definition.policy import Policy, ThoughtExperiment
from bayesedu.tracking.options import Options
from bayesedu.tracking.system import AfterB, SchoolSystem, Years

Channel = Literal["college", "fixed_cost", "marginal_cost", "ability"]


@dataclass(frozen=True)
class Reform(Policy):
    """Edits the school system. A rule that is left as None stays as it is.

    Attributes
    ----------
    after_b, compulsory_age, part_time_age, max_delay
        As in `SchoolSystem`.
    frozen_effort
        Whether pupils keep the status quo's effort in every program, as in a model without effort.
    """

    after_b: AfterB | None = None
    compulsory_age: Years | None = None
    part_time_age: Years | None = None
    max_delay: Years | None = None
    frozen_effort: bool = False

    @property
    def _is_thought(self) -> bool:
        return self.frozen_effort

    def _edit(self, system: SchoolSystem) -> SchoolSystem:
        """The system under the reform."""
        rules = {k: v for k, v in vars(self).items() if k != "frozen_effort" and v is not None}
        return replace(system, **rules)

    def _about(self) -> str:
        changes = {
            "A pupil who falls short of their program repeats the year.": self.after_b == "repeat",
            "A pupil who may move down a track may not repeat.": self.after_b == "downgrade",
            "A pupil who falls short may repeat or move down.": self.after_b == "choose",
            f"School is compulsory to {self.compulsory_age}.": self.compulsory_age is not None,
            f"Part-time school opens at {self.part_time_age}.": self.part_time_age is not None,
            f"At most {self.max_delay} years may be repeated.": self.max_delay is not None,
            "Effort stays as it is.": self.frozen_effort,
            "Pupils adjust their effort.": not self.frozen_effort,
        }
        return " ".join(text for text, applies in changes.items() if applies)


@dataclass(frozen=True)
class Upgrading(Policy):
    """Lets a certificate from any track open higher ones, for as long as programs can change.

    Moving up has the fixed cost of moving down, and neither changes the marginal cost of effort.
    """

    def _edit(self, system: SchoolSystem) -> SchoolSystem:
        """The system under the policy."""
        tracks = tuple(replace(track, upward=True) for track in system.tracks)
        return replace(system, tracks=tracks, last_upgrade_grade=system.switch_limit)


@dataclass(frozen=True)
class Equalise(ThoughtExperiment, Policy):
    """Gives pupils of low socio-economic status what those of high status have.

    Attributes
    ----------
    channels
        Any of: "college", the coefficients of entry and degrees; "fixed_cost"; "marginal_cost"; and
        "ability", the score at the same rank among pupils of high status.
    """

    channels: tuple[Channel, ...] = ()

    def _about(self) -> str:
        channels = ", ".join(self.channels).replace("_", " ") or "nothing"
        return f"Pupils of low socio-economic status become like the others in: {channels}."


def published(options: Options) -> dict[str, Policy]:
    """The paper's policies that mean something under these options."""
    system = options.school_system
    named: dict[str, Policy] = {
        "repeat": Reform(after_b="repeat"),
        "downgrade": Reform(after_b="downgrade"),
        "repeat_frozen": Reform(after_b="repeat", frozen_effort=True),
        "downgrade_frozen": Reform(after_b="downgrade", frozen_effort=True),
    }
    if system.compulsory_age > 15:
        named["leave_at_15"] = Reform(compulsory_age=15)
    if len(system.tracks) > 1:
        named["upgrading"] = Upgrading()
    if options.ses:
        if system.colleges:
            named["equal_college"] = Equalise(("college",))
        named["equal_costs"] = Equalise(("fixed_cost", "marginal_cost"))
        named["equal_fixed_costs"] = Equalise(("fixed_cost",))
        named["equal_marginal_costs"] = Equalise(("marginal_cost",))
        if options.abilities:
            named["equal_ability"] = Equalise(("ability",))
    return named
