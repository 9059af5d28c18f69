"""A cross-section of exam takers, arranged for the likelihood and the equilibrium."""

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
from bayesedu.retaking.schooling import Schooling


@dataclass(frozen=True, eq=False)
class Takers:
    """The students of one cross-section.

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
        (students, measures): GPA and then the subjects.
    covariates, pattern_group
        Of each pattern.
    weight
        Each student's sampling weight.
    counts
        The weight of the fitted students of each background.
    fitted
        The fitted students, where these are others.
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

    @property
    def names(self) -> list[str]:
        """Of the measures."""
        return ["gpa", *self.options.subjects]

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
        low = min(self.score.min() - 0.75 * sd, mean - 4.5 * sd)
        high = max(self.score.max() + 0.75 * sd, mean + 4.5 * sd)
        return Grid.spanning(low, high, self.options.grid_points)

    @cached_property
    def utility_basis(self) -> Array:
        """(knots, scores): the normal cdfs whose mix is the utility of a score."""
        knots = np.array(self.options.knots)[:, None]
        return ndtr((self.grid.scores - knots) / self.options.bandwidth)

    @cached_property
    def factors(self) -> FactorsData:
        anchors = [self.names.index(name) for name in self.options.anchors]
        return FactorsData(np.array(anchors), np.delete(np.arange(len(self.names)), anchors))
