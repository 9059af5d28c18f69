"""Schooling and two occupations: the first parameter set of Keane and Wolpin (1994)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import preliz as pz

import bayesedu as be

# A log wage is quadratic in experience. Independent priors on the two coefficients would allow
# absurd wages late in life, so they are on the gain over 40 years and on the hump halfway there.
_GAIN, _HUMP = pz.Normal(0, 1), pz.Normal(0, 0.5)
_WAGE = {"start": pz.Normal(9.5, 0.5), "schooling": pz.Normal(0, 0.1)}
_WAGE |= {"own_gain": _GAIN, "own_hump": _HUMP, "other_gain": _GAIN, "other_hump": _HUMP}
_IN_LOGS, _IN_DOLLARS = pz.LogNormal(-1, 0.5), pz.LogNormal(8.5, 1)
_SD = {"a": _IN_LOGS, "b": _IN_LOGS, "school": _IN_DOLLARS, "home": _IN_DOLLARS}
_DOLLARS = dict.fromkeys(["school", "tuition", "re_entry", "home"], pz.Normal(0, 20_000))
_YEARS, _STOCKS = range(40), {"a": "years_a", "b": "years_b", "school": "schooling"}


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
    states = {"years_a": _YEARS, "years_b": _YEARS, "schooling": range(10, 21), "enrolled": [0, 1]}
    discount = 0.95
    nodes = 14
    priors = {"wage_a": _WAGE, "wage_b": _WAGE, "sd": _SD, "dollars": _DOLLARS}
    policies = {"tuition_subsidy": TuitionSubsidy()}
    reported = {
        "years_of_school": be.Outcome("years at school from period 1", "years", better="higher"),
        "choices": be.Outcome("share taking each action", "share", ("period", "action")),
    }

    @staticmethod
    def published() -> dict[str, Any]:
        """The paper's values, with its wage equations rewritten in these terms."""
        return {
            "wage_a": [9.59, 0.038, 0.52, 0.2, 0, 0],
            "wage_b": [9.18, 0.07, 1.08, 0.4, 0.08, 0.2],
            "sd": [0.2, 0.25, 1500, 1500],
            "dollars": [0, 0, 4000, 17_750],
        }

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0) -> Self:
        """The model on `n` synthetic people (1,000 by default), each seen for 40 years."""
        student, t = np.divmod(np.arange(40 * (1000 if n is None else n)), 40)
        idle = pd.DataFrame({"student": student + 1, "period": t + 1, "enrolled": 1 * (t == 0)})
        idle = idle.assign(years_a=0, years_b=0, schooling=10, choice="home", log_wage=np.nan)
        return cls(cls(idle).simulate(cls.published(), seed))

    def utility(self, p: Any, s: Any) -> Any:
        def log_wage(w: Any, own: Any, other: Any) -> Any:
            humps = 4 * (w.own_hump * own * (1 - own) + w.other_hump * other * (1 - other))
            gains = w.own_gain * own + w.other_gain * other
            return w.start + w.schooling * (s.schooling - 10) + gains + humps

        costs = p.dollars.tuition * (s.schooling >= 12) + p.dollars.re_entry * (1 - s.enrolled)
        dollars = {"a": 0, "b": 0, "school": p.dollars.school - costs, "home": p.dollars.home}
        a, b = s.years_a / 40, s.years_b / 40
        wages = {"a": log_wage(p.wage_a, a, b), "b": log_wage(p.wage_b, b, a)}
        sd = {action: p.sd[action] for action in self.actions}
        return be.shocks.Normal(dollars, sd, log_wage=wages, nodes=self.nodes)

    def available(self, s: Any) -> dict[str, Any]:
        return {"school": s.schooling < 20}

    def transition(self, p: Any, s: Any, action: str) -> dict[str, Any]:
        grown = {stock: s[stock] + (action == by) for by, stock in _STOCKS.items()}
        return grown | {"enrolled": int(action == "school")}

    def measure(self, p: Any, s: Any, people: Any) -> dict[str, Any]:
        shares = np.column_stack([people.share(action) for action in self.actions])
        return {"years_of_school": shares[:, 2].sum(), "choices": shares}
