"""Schooling and two occupations: the first parameter set of Keane and Wolpin (1994)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import preliz as pz

import bayesedu as be

_WAGE = {"base": pz.Normal(9.5, 1), "schooling": pz.Normal(0, 0.1)}
_WAGE |= {"own": pz.Normal(0, 0.1), "own_squared": pz.Normal(0, 0.002)}
_WAGE |= {"other": pz.Normal(0, 0.1), "other_squared": pz.Normal(0, 0.002)}
_SD = dict.fromkeys("ab", pz.LogNormal(-1, 1)) | dict.fromkeys(
    ["school", "home"], pz.LogNormal(8.5, 1)
)


@dataclass(frozen=True)
class TuitionSubsidy(be.Policy):
    """Pays so much for each year of school after the twelfth."""

    dollars: float = 500

    def apply(self, p: Any) -> dict[str, Any]:
        return {"dollars": {"tuition": p.dollars.tuition - self.dollars}}


class KeaneWolpin1994(be.DiscreteChoice):
    """For 40 years a person works in occupation a or b, goes to school or stays at home."""

    periods = range(1, 41)
    actions = ["a", "b", "school", "home"]
    states = {
        "years_a": range(40),
        "years_b": range(40),
        "schooling": range(10, 21),
        "enrolled": [0, 1],
    }
    discount = 0.95
    priors = {"wage_a": _WAGE, "wage_b": _WAGE, "sd": _SD}
    priors["dollars"] = dict.fromkeys(
        ["school", "tuition", "re_entry", "home"], pz.Normal(0, 20_000)
    )
    policies = {"tuition_subsidy": TuitionSubsidy()}
    reported = {
        "years_of_school": be.Outcome(
            "years at school from the first period on", "years", better="higher"
        ),
        "choices": be.Outcome("share taking each action", "share", ("period", "action")),
    }

    @staticmethod
    def published() -> dict[str, Any]:
        """The paper's values."""
        return {
            "wage_a": [9.21, 0.038, 0.033, -0.0005, 0, 0],
            "wage_b": [8.48, 0.07, 0.067, -0.001, 0.022, -0.0005],
            "sd": [0.2, 0.25, 1500, 1500],
            "dollars": [0, 0, 4000, 17_750],
        }

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0) -> Self:
        """The model on `n` synthetic people (1,000 by default), each seen for 40 years."""
        rows = [range(1, 1 + (1000 if n is None else n)), cls.periods]
        idle = pd.MultiIndex.from_product(rows, names=["student", "period"]).to_frame(index=False)
        idle = idle.assign(years_a=0, years_b=0, schooling=10, choice="home", log_wage=np.nan)
        return cls(
            cls(idle.assign(enrolled=1 * (idle["period"] == 1))).simulate(cls.published(), seed)
        )

    def utility(self, p: Any, s: Any) -> Any:
        def log_wage(w: Any, own: Any, other: Any) -> Any:
            tenure = (
                w.own * own + w.own_squared * own**2 + w.other * other + w.other_squared * other**2
            )
            return w.base + w.schooling * s.schooling + tenure

        costs = p.dollars.tuition * (s.schooling >= 12) + p.dollars.re_entry * (1 - s.enrolled)
        return be.shocks.Normal(
            {"a": 0, "b": 0, "school": p.dollars.school - costs, "home": p.dollars.home},
            sd={action: p.sd[action] for action in self.actions},
            log_wage={
                "a": log_wage(p.wage_a, s.years_a, s.years_b),
                "b": log_wage(p.wage_b, s.years_b, s.years_a),
            },
        )

    def available(self, s: Any) -> dict[str, Any]:
        return {"school": s.schooling < 20}

    def transition(self, p: Any, s: Any, action: str) -> dict[str, Any]:
        stocks = {"a": "years_a", "b": "years_b", "school": "schooling"}
        grown = {stock: s[stock] + (action == by) for by, stock in stocks.items()}
        return grown | {"enrolled": int(action == "school")}

    def measure(self, p: Any, s: Any, people: Any) -> dict[str, Any]:
        shares = np.column_stack([people.share(action) for action in self.actions])
        return {"years_of_school": shares[:, 2].sum(), "choices": shares}
