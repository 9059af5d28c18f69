"""What a policy is judged by."""

from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.dropout.economy import DOLLARS

OUTCOMES = {
    "dropout": Outcome("share gone by the start of the semester", "share", ("semester",), "lower"),
    "dropout_averted": Outcome(
        "share of the status quo's dropout averted", "share", ("semester",), "higher"
    ),
    "graduation": Outcome("share who graduate", "share", better="higher"),
    "welfare": Outcome("lifetime welfare per student", "dollars", better="higher"),
    "hazard": Outcome(
        "share of those enrolled who leave before the semester", "share", ("semester",), "lower"
    ),
    "forced_out": Outcome("share forced out by a cut-off", "share", better="lower"),
}


class Exits(NamedTuple):
    """What becomes of each student.

    Attributes
    ----------
    chosen, forced
        (students, semesters) probabilities of leaving at the start of the semester.
    welfare
        (students,) expected discounted utility under the actual grades, in units of `DOLLARS`.
    paid
        (students,) the expected sum of stipends, in the same units.
    """

    chosen: Array
    forced: Array
    welfare: Array
    paid: Array


def measure(exits: Exits, baseline: Exits, groups: Groups) -> dict[str, Array]:
    """Each of `OUTCOMES`, by group, and what the policy costs."""
    gone, gone_before = (
        np.cumsum(groups.mean(e.chosen + e.forced), axis=1) for e in (exits, baseline)
    )
    return {
        "dropout": gone[:, 1:],
        "dropout_averted": (gone_before - gone)[:, 1:] / np.maximum(gone_before[:, 1:], 1e-300),
        "graduation": 1 - gone[:, -1],
        "welfare": groups.mean(exits.welfare) * DOLLARS,
        "hazard": np.diff(gone) / np.maximum(1 - gone[:, :-1], 1e-300),
        "forced_out": groups.mean(exits.forced.sum(axis=1)),
        "spending": groups.mean(exits.paid) * DOLLARS,
    }
