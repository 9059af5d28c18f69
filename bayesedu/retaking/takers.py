"""Exam takers, arranged for the likelihood and the equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesedu._types import Array
from bayesedu.core import weighted
from bayesedu.core.regression import LinearIndex
from bayesedu.retaking.factors import FactorsData
from bayesedu.retaking.grid import Grid
from bayesedu.retaking.panel import Panel
from bayesedu.retaking.schooling import Schooling


@dataclass(frozen=True, eq=False)
class Takers:
    """The students of one cross-section, or those of a panel at their first attempt.

    A background is what an entrant starts with: a group, covariates and, with schooling, a
    middle-school GPA. A pattern is a background and a schooling choice, numbered by background and
    then by choice. Without schooling there is one choice.

    Other students than the fitted ones have backgrounds of their own, numbered after the fitted
    ones and with `counts` of zero. So they face the fitted equilibrium, and do not move it.

    Attributes
    ----------
    options
        With nothing left as None.
    group, attempt, background, choice
        Of each student. Attempts are top-coded.
    measures
        (students, measures): GPA and then the subjects. Without `has_gpa` the first is zero.
    covariates, pattern_group
        Of each pattern.
    weight
        Each student's sampling weight.
    counts
        The weight of the fitted students of each background.
    fitted
        The fitted students, where these are others.
    panel
        Every attempt, if the fitted table follows people.
    """

    options: Any
    index: LinearIndex
    group: Array
    attempt: Array
    measures: Array
    background: Array
    choice: Array
    covariates: Array
    pattern_group: Array
    schooling: Schooling | None
    weight: Array
    counts: Array
    fitted: "Takers | None" = None
    has_gpa: bool = True
    panel: Panel | None = None

    @property
    def names(self) -> list[str]:
        """Of the measures."""
        return ["gpa", *self.options.subjects]

    @property
    def seen(self) -> slice:
        """The measures that the table has."""
        return slice(0 if self.has_gpa else 1, None)

    @property
    def n_stages(self) -> int:
        """The attempts that the solver tells apart. The last stands for all later ones."""
        return max(self.options.top_attempt - 1, 2)

    def complete(self, params: Mapping[str, Any], join: Any = np.concatenate) -> dict[str, Any]:
        """The parameters in the shapes that the solvers take. For tensors, `join` is PyTensor's.

        An absent GPA is a measure that is always zero, with a density there of one.
        """
        n_groups, n_factors = len(self.options.groups), len(self.factors.anchors)
        full = {"factor_correlation": np.zeros(n_groups), **params}
        if self.options.top_attempt == 2:
            full["retake_cost"] = join([params["retake_cost"]] * 2, axis=1)
        absent = {
            "score_intercept": np.zeros((n_groups, 1)),
            "score_coef": np.zeros((n_groups, 1, self.covariates.shape[1])),
            "loading": np.zeros((n_groups, 1, n_factors)),
            "noise_sd": np.full((n_groups, 1), (2 * np.pi) ** -0.5),
        }
        if not self.has_gpa:
            full |= {k: join([v, params[k]], axis=1) for k, v in absent.items() if k in params}
        return {"loading": absent["loading"], **full}

    @property
    def weights(self) -> Array:
        """Of the measures in the placement score."""
        return np.array([self.options.gpa_weight, *self.options.score_weights])

    @property
    def n_choices(self) -> int:
        return len(self.schooling.flags) if self.schooling else 1

    @property
    def pattern(self) -> Array:
        return self.background * self.n_choices + self.choice

    @cached_property
    def score(self) -> Array:
        return self.measures @ self.weights

    @cached_property
    def repeats(self) -> Array:
        """The sampling weights, as numbers of repeats."""
        return weighted.frequencies(self.weight)

    @cached_property
    def score_sd(self) -> float:
        return weighted.sd(self.score, self.repeats)

    @cached_property
    def grid(self) -> Grid:
        """It reaches well past every score, so that next to no mass falls off its ends."""
        if self.fitted:
            return self.fitted.grid
        mean, sd = weighted.mean(self.score, self.repeats), self.score_sd
        scores = self.panel.score if self.panel else self.score
        low = min(np.nanmin(scores) - 0.75 * sd, mean - 4.5 * sd)
        high = max(np.nanmax(scores) + 0.75 * sd, mean + 4.5 * sd)
        return Grid.spanning(low, high, self.options.grid_points)

    def utility(self, params: Mapping[str, Any], lift: Any = np.asarray) -> Any:
        """The (groups, scores) utility of a seat: a mix of normal cdfs. Failing is worth zero."""
        if self.options.pass_mark is not None:
            return lift(np.zeros((len(self.options.groups), len(self.grid.scores))))
        knots = np.array(self.options.knots)[:, None]
        basis = ndtr((self.grid.scores - knots) / self.options.bandwidth)
        return params["utility_weight"] @ lift(basis)

    @cached_property
    def factors(self) -> FactorsData:
        anchors = [self.names.index(name) for name in self.options.anchors]
        return FactorsData(np.array(anchors), np.delete(np.arange(len(self.names)), anchors))
