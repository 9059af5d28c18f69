"""The smallest model on the shared layers: a regression of scores, through a kernel Op."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.analysis.fitting import StructuralModel
from bayesedu.definition import mixtures
from bayesedu.definition.outcomes import Convergence, Outcome
from bayesedu.definition.parameters import Parameter
from bayesedu.definition.policy import Policy
from bayesedu.definition.priors import log_normal, normal
from bayesedu.definition.regression import LinearIndex
from bayesedu.definition.students import SharedOptions
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.ops.traced import traced
from bayesedu.tools.settings import Finite


class ScoreParams(NamedTuple):
    mean: np.ndarray
    sd: float


class ScoreData(NamedTuple):
    score: np.ndarray


@kernel
def log_density(params, data):
    """Normal log density of each score, for (types, students) means."""
    z = (data.score - params.mean) / params.sd
    return -0.5 * z * z - vecmath.log(params.sd) - vecmath.LOG_SQRT_2PI, z


@kernel
def log_density_adjoint(params, data, results, cotangents):
    z, bar = results[1], cotangents[0]
    return bar * z / params.sd, (bar * (z * z - 1)).sum() / params.sd


def shapes(params, data):
    return [(params.mean.shape[0], params.mean.shape[1])]


SCORES = Solver(log_density, log_density_adjoint, shapes, kept=(2,))


@dataclass(frozen=True)
class Options(SharedOptions):
    covariates: str | None = None
    n_types: mixtures.TypeCount = 1


@dataclass(frozen=True)
class Tutoring(Policy):
    """Adds points to every score. The search for its 'equilibrium' fails above `fails_above`."""

    points: Finite = 5.0
    fails_above: Finite = 1e9


class Solution(NamedTuple):
    mean: np.ndarray
    passed: np.ndarray
    convergence: Convergence


class Toy(StructuralModel):
    _options_class = Options
    _policy_kinds = (Tutoring,)

    @staticmethod
    def published():
        return {"score_intercept": 40.0, "score_coef": [3.0, 2e-4], "score_sd": 8.0}

    @classmethod
    def example(cls, n=300, seed=0):
        rng = np.random.default_rng(seed)
        students = pd.DataFrame(
            {
                "student": np.arange(n),
                "score": rng.normal(50, 10, n),
                "male": rng.integers(2, size=n),
                "income": rng.normal(40_000, 15_000, n),
            }
        )
        table = cls(students, covariates="male + income").simulate(cls.published(), seed + 1)
        return cls(table, covariates="male + income")

    @property
    def policies(self):
        return {"tutoring": Tutoring()}

    def _read(self, table):
        table.expect(["student", "score"])
        table.labels("student")
        table.numbers("score")
        table.raise_problems()
        table.sort("student")
        self._index = LinearIndex("score", table.design(self.options.covariates))

    def _declare_coords(self):
        return {**self._index.coords, **mixtures.coords(self.options.n_types), "mark": [50, 60]}

    def _declare_parameters(self):
        mean, sd, n_types = self.data["score"].mean(), self.data["score"].std(), self._n_types
        return [
            *self._index.parameters("mean score, points", normal(mean, 2 * sd), sd),
            Parameter("score_sd", log_normal(sd, 1), "sd of scores, points"),
            *mixtures.ordered_effects("score_type", n_types, sd, "type's gain, points"),
            *mixtures.shares(n_types),
        ]

    def _means(self, params):
        return self._index.tensor(params), mixtures.all_types(params, "score_type")

    @cached_property
    def _means_at(self):
        return traced(self._means)

    def _log_joint(self, params):
        index, gains = self._means(params)
        mean = index + gains[:, None]
        data = ScoreData(self.data["score"].to_numpy())
        (log_likelihood,) = SCORES(ScoreParams(mean, params["score_sd"]), data)
        return mixtures.with_shares(params, log_likelihood)

    def _history(self, table):
        return table[["score"]]

    def _simulate(self, params, rng):
        n = len(self.data)
        index, gains = self._means_at(params)
        gain = rng.choice(gains, n, p=mixtures.share_values(params))
        return self.data.assign(score=rng.normal(index + gain, params["score_sd"]))

    def _statistics(self, table):
        levels = [0.1, 0.5, 0.9]
        return xr.Dataset(
            {
                "quantile": ("level", table["score"].quantile(levels).to_numpy()),
                "score": ("student", table["score"].to_numpy()),
            },
            {"level": levels, "student": self._students},
        )

    def _declare_outcomes(self):
        return {
            "score": Outcome("mean score", "points", better="higher"),
            "passed": Outcome("share above the mark", "share", ("mark",)),
        }

    def _solve(self, params, policy, baseline, seed):
        policy = policy or Tutoring(0.0)
        index, gains = self._means_at(params)
        mean = index + gains @ mixtures.share_values(params) + policy.points
        scores = np.random.default_rng(seed).normal(mean, params["score_sd"])
        converged = bool(params["score_sd"] < policy.fails_above)
        return Solution(mean, scores[:, None] > np.array([50, 60]), Convergence(converged))

    def _measure(self, solution, baseline, groups):
        return {"score": groups.mean(solution.mean), "passed": groups.mean(solution.passed)}
