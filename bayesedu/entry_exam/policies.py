"""Other admission rules, and other numbers of seats."""

from dataclasses import dataclass
from typing import Literal

from bayesedu.definition.policy import Policy
from bayesedu.entry_exam.options import Multiple, Seats
from bayesedu.errors import DataError

_RULES_IN_WORDS = {
    "one_choice": "Applicants name one major before the exams.",
    "two_choices": "Applicants name two majors, and go on in the first whose stage 1 they pass.",
    "choose_after_stage_1": "Applicants see their stage-1 score before they name a major.",
    "deferred_acceptance": "Applicants rank the majors, and get the first that would take them.",
}


@dataclass(frozen=True)
class Admission(Policy):
    """An admission system, taken at the thresholds that fill its seats. `Admission()` is today's.

    Attributes
    ----------
    rule
        "one_choice": name one major before stage 1.
        "two_choices": name two, and sit stage 2 for the first whose stage-1 threshold is cleared.
        "choose_after_stage_1": see the stage-1 score, then name a major whose threshold it clears.
        "deferred_acceptance": rank every wanted major. Deferred acceptance hands out the places at
        stage 2 by the stage-1 score, and then the seats by the final score, among those who cleared
        the major's stage-1 threshold. The true ranking is optimal.
    seats
        New numbers of seats, for some or all of the majors.
    stage_1_multiple
        How many pass stage 1 for each seat; by default, as many as today.
    """

    rule: Literal["one_choice", "two_choices", "choose_after_stage_1", "deferred_acceptance"] = (
        "one_choice"
    )
    seats: Seats | None = None
    stage_1_multiple: Multiple | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for major, seats in (self.seats or {}).items():
            if not seats:
                raise DataError(f"A policy cannot leave {major!r} without seats.")

    def _about(self) -> str:
        changes = [f"{major} has {seats:,} seats." for major, seats in (self.seats or {}).items()]
        if self.stage_1_multiple:
            changes.append(f"For each seat, {self.stage_1_multiple:g} pass stage 1.")
        return " ".join([_RULES_IN_WORDS[self.rule], *changes])


NAMED = {
    "two_choices": Admission("two_choices"),
    "choose_after_stage_1": Admission("choose_after_stage_1"),
    "deferred_acceptance": Admission("deferred_acceptance"),
}
