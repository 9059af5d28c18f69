"""Whose lives are simulated, and how much each life counts in each group.

Students who are alike in all that the model reads have one *profile*, and share its lives. The
random numbers then depend on each profile's total weight alone, so that a weight of two gives
exactly what a repeated student does.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesedu._types import Array
from bayesedu.definition.outcomes import Groups
from bayesedu.retention.lives import Cohort
from bayesedu.tools.weighted import frequencies

# Enough that simulation error is well below the posterior spread, for a small or a large sample.
_FEWEST_LIVES = 50_000
_FEWEST_LIVES_PER_STUDENT = 4
# Very unequal weights would otherwise ask for lives without limit.
_MOST_LIVES, _MOST_LIVES_ON_REQUEST = 200_000, 2_000_000


class Pools(NamedTuple):
    """Lives are summed in pools: one for each group, and one for each profile that spans groups.

    Attributes
    ----------
    of_life, weight
        (lives,)
    shares
        (groups, pools) The part of each pool that belongs to each group.
    """

    of_life: Array
    weight: Array
    shares: sparse.csr_array

    @property
    def size(self) -> int:
        return int(self.shares.shape[1])

    def mean(self, totals: Array, counts: Array) -> Array:
        """The (groups, ...) ratios of two (pools, ...) sums. An average over nobody is NaN."""
        above, below = (self.shares @ sums.reshape(self.size, -1) for sums in (totals, counts))
        with np.errstate(invalid="ignore"):
            return (above / below).reshape(len(above), *totals.shape[1:])

    def distribution(self, kind: Array, kinds: int) -> Array:
        """The (groups, kinds) shares of lives of each kind."""
        cell = self.of_life * kinds + kind
        totals = np.bincount(cell, self.weight, self.size * kinds).reshape(self.size, kinds)
        return self.mean(totals, totals.sum(axis=1))


class Roster(NamedTuple):
    """The lives behind the outcomes. A profile's lives are adjacent.

    Attributes
    ----------
    profile
        (students,)
    student, weight
        (lives,) The first student with the life's profile; and its part of the profile's weight.
    """

    profile: Array
    student: Array
    weight: Array

    @classmethod
    def of(cls, cohort: Cohort, weights: Array, years: int, per_student: int | None) -> Self:
        """Deal out lives in proportion to weight, for outcomes over so many `years`."""
        settings = _number_rows(np.column_stack([cohort.covariates, cohort.school]))
        start = cohort.grade, cohort.age, cohort.takes, cohort.scored, cohort.knowledge
        traits = *start, settings[cohort.row[:, :years]]
        profile = _number_rows(np.column_stack(traits))
        total = np.bincount(profile, weights)
        lives = _count_lives(total, per_student)
        first = np.unique(profile, return_index=True)[1]
        return cls(profile, np.repeat(first, lives), np.repeat(total / np.maximum(lives, 1), lives))

    def pools(self, groups: Groups) -> Pools:
        """How to average the lives over these groups."""
        count = len(groups.labels)
        cells = sparse.csc_array(
            (groups.weights, (groups.of_student, self.profile)), (count, self.profile.max() + 1)
        )
        spanning = np.flatnonzero(np.diff(cells.indptr) > 1)
        pool = cells.indices[cells.indptr[:-1]].astype(np.int64)
        pool[spanning] = count + np.arange(len(spanning))
        split = cells[:, spanning]
        total = split.sum(axis=0)
        split = split.multiply(1 / np.where(total > 0, total, 1))
        shares = sparse.csr_array(sparse.hstack([sparse.eye_array(count), split]))
        return Pools(pool[self.profile[self.student]], self.weight, shares)


def _number_rows(matrix: Array) -> Array:
    """Number the distinct rows, in the order in which they first appear."""
    number = np.zeros(len(matrix), dtype=np.int64)
    for column in matrix.T:
        codes, values = pd.factorize(column)
        number = pd.factorize(number * len(values) + codes)[0]
    return number


def _count_lives(weights: Array, per_student: int | None) -> Array:
    """Each profile's number of lives. The lightest profile counts as one student."""
    students = frequencies(weights)
    enough = math.ceil(round(_FEWEST_LIVES / students.sum(), 6))
    each = per_student or max(_FEWEST_LIVES_PER_STUDENT, enough)
    limit = _MOST_LIVES_ON_REQUEST if per_student else _MOST_LIVES
    lives = min(each * students.sum(), max(each * np.count_nonzero(weights), limit))
    # Rounding first keeps the weights' unit from moving a whole number up to the next.
    counts = np.ceil((students * (lives / students.sum())).round(6))
    return np.maximum(counts, weights > 0).astype(np.int64)
