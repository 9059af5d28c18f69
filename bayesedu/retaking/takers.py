"""Exam takers, arranged for the likelihood and the equilibrium."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesedu._types import Array
from bayesedu.definition.regression import LinearIndex
from bayesedu.retaking.grid import Grid
from bayesedu.retaking.panel import Panel
from bayesedu.retaking.schooling import Schooling
from bayesedu.tools import weighted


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

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The measure that anchors each factor, and the measures whose loadings are free."""
        anchors = [self.names.index(name) for name in self.options.anchors]
        return np.array(anchors), np.delete(np.arange(len(self.names)), anchors)
