"""Two small models that between them use every part of the base class, on synthetic data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesedu.custom import DiscreteChoice
from bayesedu.definition.outcomes import Outcome
from bayesedu.definition.policy import Policy


def normal(mu, sigma):
    return {"dist": "Normal", "mu": mu, "sigma": sigma}


@dataclass(frozen=True)
class Grant(Policy):
    amount: float = 0.5

    def apply(self, p):
        return {"grant": p.grant + self.amount}


@dataclass(frozen=True)
class Change(Policy):
    values: dict

    def apply(self, p):
        return self.values


class College(DiscreteChoice):
    """A horizon, an action that ends it, an unavailable action, types and a measurement."""

    periods = range(1, 6)
    actions = ("study", "rest", "leave")
    states = {"credits": range(4), "campus": ["north", "south"]}
    discount = 0.9
    rules = {"grant": 0.0}
    priors = {
        "taste": {"study": normal(0, 1), "late": normal(0, 1), "credit": normal(0, 1)},
        "passing": {"dist": "Beta", "alpha": 2, "beta": 2},
        "grade_sd": {"dist": "LogNormal", "mu": 0, "sigma": 0.5},
    }
    types = {"ability": 1.0, "patience": 0.5}
    n_types = 2
    type_covariates = "income"
    policies = {"grant": Grant()}
    reported = {
        "credits": Outcome("credits in period 3", "credits"),
        "enrolled": Outcome("share enrolled", "share", ("period",)),
        "leaving": Outcome("share leaving", "share", ("period",)),
        "value": Outcome("value", "utils"),
        "outlay": Outcome("grants paid in period 1", "utils", by_group=False),
    }

    def utility(self, p, s):
        return {
            "study": p.taste.study + p.taste.late * s.period + p.grant + p.patience,
            "rest": -0.5 * (s.campus == "south"),
            "leave": p.taste.credit * s.credits,
        }

    def available(self, s):
        return {"study": s.credits < 3, "rest": s.period > 1}

    def transition(self, p, s, action):
        if action == "study":
            passing = p.passing ** np.exp(-p.ability)
            return [(passing, {"credits": s.credits + 1}), (1 - passing, {})]
        return {} if action == "rest" else []

    def measurements(self, p, s):
        return {"grade": {"study": (p.ability + 0.1 * s.credits, p.grade_sd)}}

    def measure(self, p, s, people):
        return {
            "credits": people.mean(s.credits, at=3),
            "enrolled": people.present(),
            "leaving": people.share("leave"),
            "value": people.value,
            "outlay": people.mean({"study": p.grant}, at=1),
        }

    def statistics(self, table):
        return {"rows": len(table), "grade": table.groupby("campus")["grade"].mean()}


COLLEGE = {
    "taste": {"study": 0.8, "late": -0.2, "credit": 0.7},
    "passing": 0.5,
    "grade_sd": 0.6,
    "ability": [1.2],
    "patience": [0.4],
    "type_share": [0.6, 0.4],
    "type_coef": [[0.8]],
}


def college(n, seed=0):
    """Students who start in period 1 or, one in four, in period 2."""
    rng = np.random.default_rng(seed)
    start = pd.DataFrame(
        {
            "student": np.arange(n),
            "period": 1 + (np.arange(n) % 4 == 3),
            "credits": 0,
            "campus": rng.choice(["north", "south"], n),
            "choice": "leave",
            "grade": np.nan,
            "income": rng.normal(3, 1, n),
        }
    )
    start.loc[0, "period"] = 5
    return College(College(start).simulate(COLLEGE, seed))


class Machines(DiscreteChoice):
    """No horizon, coded actions, an estimated discount factor, and plants that never meet."""

    states = {"plant": [1, 2], "wear": range(5)}
    actions = {"keep": 0, "replace": 1}
    priors = {
        "cost": normal([2, 2], 1),
        "aging": {"dist": "Dirichlet", "alpha": [2, 2, 2]},
        "discount": {"dist": "Beta", "alpha": 8, "beta": 2},
    }
    reported = {"demand": Outcome("replacements in the long run", "share")}

    def utility(self, p, s):
        return {"keep": -0.4 * s.wear, "replace": -p.cost[s.plant - 1]}

    def transition(self, p, s, action):
        start = s.wear * (action == "keep")
        return [(p.aging[k], {"wear": np.minimum(start + k, 4)}) for k in range(3)]

    def measure(self, p, s, people):
        return {"demand": people.share("replace", at="long run")}


MACHINES = {"cost": [1.5, 3.0], "aging": [0.3, 0.5, 0.2], "discount": 0.9}


def machines(n, length, seed=0):
    """One in three is at the first plant."""
    student, period = np.indices((n, length)).reshape(2, -1)
    table = {"student": student, "period": period, "plant": 1 + (student % 3 > 0)}
    return Machines(Machines(pd.DataFrame(table).assign(wear=0, choice=0)).simulate(MACHINES, seed))
