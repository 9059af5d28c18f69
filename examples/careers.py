"""Schooling and work in the NLSY79, after Keane and Wolpin (1997), and a tuition subsidy."""

from dataclasses import dataclass

import numpy as np
import preliz as pz
from matplotlib import pyplot as plt

import bayesedu as be

TASTE = pz.Normal(0, 3)
AGES = {"to_16": 16, "to_17": 17, "to_21": 21}
YEARS = {str(year): year for year in range(10, 19)}


def panel():
    """A row for each man and age from 16, with the state in which he chose."""
    men = be.datasets.nlsy79()
    men["choice"] = men["choice"].where(men["choice"].isin(["school", "home"]), "work")
    worked = men["choice"] == "work"
    men["experience"] = worked.groupby(men["student"]).cumsum() - worked
    men["previous"] = men.groupby("student")["choice"].shift()
    men["log_wage"] = np.log(men.pop("wage"))
    men = men[men["age"] >= 16]
    men["behind"] = men.groupby("student")["schooling"].transform("first") < 10
    return men


@dataclass(frozen=True)
class Subsidy(be.Policy):
    dollars: float

    def apply(self, p):
        return {"subsidy": self.dollars}


class Careers(be.DiscreteChoice):
    periods = range(16, 66)
    actions = ["school", "work", "home"]
    states = {"schooling": range(7, 21), "experience": range(11), "previous": actions}
    discount = 0.95
    nodes = 14
    rules = {"subsidy": 0.0}
    priors = {
        "wage": {
            "base": pz.Normal(9.5, 1),
            "schooling": pz.Normal(0, 0.1),
            "experience": pz.Normal(0, 0.1),
            "experience_squared": pz.Normal(0, 0.01),
        },
        "year": dict.fromkeys(YEARS, TASTE),
        "school": dict.fromkeys(["back", "age", *AGES], TASTE),
        "home": dict.fromkeys(["base", "habit", "experience", "age", "to_17"], TASTE),
        "search": TASTE,
        "wage_sd": pz.LogNormal(-1, 1),
        "wage_error": pz.LogNormal(-1, 1),
        "money": pz.LogNormal(0, 1),
        "home_sd": pz.LogNormal(0, 1),
    }
    types = {"skill": 0.5, "school_taste": 1.0, "home_taste": 1.0}
    n_types = 2
    type_covariates = "behind"
    about = {"money": "utility of $10,000", "wage": "log wage", "skill": "log wage"}
    policies = {"subsidy": Subsidy(2000)}
    reported = {
        "college": be.Outcome("share with 16 years of schooling at 26", "share"),
        "high_school": be.Outcome("share with 12 years of schooling at 26", "share"),
        "schooling": be.Outcome("schooling at 26", "years"),
    }

    def log_wage(self, p, s):
        tenure = p.wage.experience * s.experience + p.wage.experience_squared * s.experience**2
        return p.wage.base + p.wage.schooling * (s.schooling - 12) + tenure + p.skill

    def tastes(self, p, s):
        ahead = np.clip(s.schooling + 1, 10, 18)
        older = np.clip(s.period - 18, 0, 10) / 10
        school = (
            sum(p.year[name] * (ahead == year) for name, year in YEARS.items())
            + p.school_taste
            + p.money * p.subsidy / 10_000 * ((ahead > 12) & (ahead <= 16))
            + p.school.back * (s.previous != "school")
            + p.school.age * older
            + sum(p.school[name] * (s.period <= age) for name, age in AGES.items())
        )
        home = (
            p.home.base
            + p.home_taste
            + p.home.habit * (s.previous == "home")
            + p.home.experience * s.experience / 10
            + p.home.age * older
            + p.home.to_17 * (s.period <= 17)
        )
        return {"school": school, "work": p.search * (s.previous != "work"), "home": home}

    def utility(self, p, s):
        dollars = 10_000 / p.money
        unit = {"school": dollars, "work": dollars, "home": dollars * p.home_sd}
        return be.shocks.Normal(
            {action: unit[action] * taste for action, taste in self.tastes(p, s).items()},
            sd=unit | {"work": p.wage_sd},
            log_wage={"work": self.log_wage(p, s)},
            wage_error=p.wage_error,
            nodes=self.nodes,
        )

    def available(self, s):
        return {"school": s.schooling < 20}

    def transition(self, p, s, action):
        return {
            "schooling": s.schooling + (action == "school"),
            "experience": np.minimum(s.experience + (action == "work"), 10),
            "previous": action,
        }

    def measure(self, p, s, people):
        return {
            "college": people.mean(s.schooling >= 16, at=26),
            "high_school": people.mean(s.schooling >= 12, at=26),
            "schooling": people.mean(s.schooling, at=26),
        }


class LogitCareers(Careers):
    """The same tastes and wages, with logit shocks and a wage that is unknown when choosing."""

    priors = {k: v for k, v in Careers.priors.items() if k not in ("wage_error", "home_sd")}

    def utility(self, p, s):
        utility = self.tastes(p, s)
        utility["work"] += p.money * np.exp(self.log_wage(p, s) + p.wage_sd**2 / 2) / 10_000
        return utility

    def measurements(self, p, s):
        return {"log_wage": {"work": (self.log_wage(p, s), p.wage_sd)}}


def main(men, **sampler):
    fit = Careers(men, columns={"period": "age"}).fit(seed=1, target_accept=0.95, **sampler)
    print(fit, fit.summary().round(3).to_string(), sep="\n")
    be.plot_check(fit.check())
    result = fit.compare(by="behind")
    print(result.summary().to_string())
    result.plot()
    return fit, result


if __name__ == "__main__":
    main(panel())
    plt.show()
