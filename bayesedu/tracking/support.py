"""Which effects the records can inform, and which estimates contradict the model's premises."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import pandas as pd
import xarray as xr

from bayesedu.definition import support
from bayesedu.tracking.data import college_columns
from bayesedu.tracking.policies import Equalise, Upgrading
from bayesedu.tracking.system import NONE, SchoolSystem

_MOST_NONPOSITIVE = 0.05

# The column without which an outcome has only the prior and the model's form to go on.
_NEEDS = {
    **dict.fromkeys(["any_b", "any_c", "variable_costs", "no_effort"], "certificate"),
    **dict.fromkeys(["nonpositive_cost", "final_track", "dropout"], "certificate"),
    **dict.fromkeys(["delay", "fiscal_saving"], "grade"),
    **dict.fromkeys(["graduation", "ses_gap"], "degree"),
    "enrolment": "college",
}


class Seen(NamedTuple):
    """The share of the fitted pupils who had each setback, and the columns that are empty."""

    setbacks: Mapping[Any, float]
    empty: tuple[str, ...]

    @classmethod
    def of(
        cls, table: pd.DataFrame, statistics: xr.Dataset, system: SchoolSystem, incomplete: bool
    ) -> Self:
        columns = ["grade", "certificate", *college_columns(system)] * incomplete
        unqualified = float(statistics["final_program"][-1])
        setbacks = statistics["setbacks"].to_series().to_dict() if "setbacks" in statistics else {}
        entrants = table[table["college"] != NONE] if system.colleges else table
        return cls(
            {**setbacks, "dropout": unqualified},
            tuple(c for c in columns if (entrants if c == "degree" else table)[c].isna().all()),
        )

    def mark(self, policy: Any, outcome: str) -> support.Mark:
        """What the records leave unknown of an effect, if anything."""
        through_effort = isinstance(policy, Upgrading) or bool(getattr(policy, "after_b", None))
        through_effort |= isinstance(policy, Equalise) and "marginal_cost" in policy.channels
        needs = [_NEEDS.get(outcome), "certificate" if through_effort else None]
        needs.append("grade" if getattr(policy, "max_delay", None) is not None else None)
        if lacking := [column for column in self.empty if column in needs]:
            return support.never_seen(f"no {lacking[0]} is recorded")
        rules = [("after_b", "any B", "gets a B certificate"), ("max_delay", "delay", "repeats")]
        for rule, setback, event in rules:
            if getattr(policy, rule, None) is not None and not self.setbacks.get(setback, 1):
                return support.never_seen(f"nobody {event}")
        ages = (getattr(policy, rule, None) for rule in ("compulsory_age", "part_time_age"))
        if any(age is not None for age in ages) and not self.setbacks["dropout"]:
            return support.never_seen("nobody leaves without a qualification")
        return support.DATA

    def cautions(self, policies: Mapping[str, Any], outcomes: Iterable[str]) -> list[str]:
        """What a reader must know of the columns that are empty."""
        if not self.empty:
            return []
        blind = [name for name, policy in policies.items() if not self.mark(policy, "").known]
        unknown = [name for name in outcomes if _NEEDS.get(name) in self.empty]
        text = f"No {' or '.join(self.empty)} is recorded. These data cannot inform "
        text += f"the policies {', '.join(blind)}; nor " * bool(blind)
        return [f"{text}any policy's effect on {', '.join(unknown)}."]


def doubts(nonpositive: float, diploma: float) -> list[str]:
    """Why estimates that converged may still not be used, from two figures at their mean."""
    found = []
    if nonpositive > _MOST_NONPOSITIVE:
        found.append(
            f"The marginal cost of effort is not positive in {nonpositive:.0%} of pupil-years, "
            "since a better certificate is worth no more to these pupils. That contradicts the "
            "model, and policies cannot move their effort. Check the school system, or add "
            "covariates or types."
        )
    if diploma < 0:
        found.append(
            f"A diploma is estimated to be worth less than none: {diploma:.2g} utils in the track "
            "where it is worth least, college included. Do not use the effects on welfare."
        )
    return found
