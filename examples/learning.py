"""College dropout with learning: students find out their ability from their grades."""

from dataclasses import dataclass

import numpy as np
import preliz as pz

import bayesedu as be


@dataclass(frozen=True)
class NoLearning(be.Policy):
    """Students keep the belief with which they entered."""

    def apply(self, p):
        return {"heed": 0.0}


class Learning(be.DiscreteChoice):
    periods = range(1, 9)
    actions = {"stay": 1, "leave": 0}
    states = {"gpa": be.Belief(np.linspace(0, 4, 17), signals=7)}
    discount = 0.95
    priors = {
        "ability": pz.Normal(3, 1),
        "sd": dict.fromkeys(["ability", "grade"], pz.LogNormal(-0.5, 0.5)),
        "taste": dict.fromkeys(["stay", "grades", "degree", "spring"], pz.Normal(0, 2)),
    }
    rules = {"heed": 1.0}
    policies = {"no_learning": NoLearning()}
    reported = {"dropout": be.Outcome("share who leave by semester 7", "share", better="lower")}

    def utility(self, p, s):
        news = s.gpa.expected(p.ability, p.sd.ability, p.sd.grade) - p.ability
        stay = p.taste.stay + p.taste.grades * p.heed * news + p.taste.degree * (s.period == 8)
        return {"stay": stay, "leave": p.taste.spring * (s.period % 2 == 0)}

    def available(self, s):
        return {"leave": s.period > 1}

    def transition(self, p, s, action):
        return s.gpa.learn(p.ability, p.sd.ability, p.sd.grade) if action == "stay" else []

    def measure(self, p, s, people):
        return {"dropout": 1 - people.present(at=8)}


def main(table, **sampler):
    fit = Learning(table, columns={"period": "semester", "choice": "enrolled"}).fit(**sampler)
    result = fit.compare()
    print(fit, fit.summary(), result.summary().T, sep="\n")
    return fit, result


if __name__ == "__main__":
    main(be.datasets.midfield(), seed=1)
