"""Splits the students into groups, and averages over each with their sampling weights."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.core.arguments import checked
from bayesedu.data.columns import check_decoded
from bayesedu.data.names import find_column
from bayesedu.errors import DataError, unknown
from bayesedu.report.names import free, label_text

MAX_GROUPS = 200
MISSING = "(missing)"
"""The label of the students who have no value in the column."""


class Groups(NamedTuple):
    """A partition of the students. Without `by` there is one group, and `name` is None.

    Attributes
    ----------
    of_student
        Each student's group, from zero.
    weights
        Each student's sampling weight as the user gave it, or one.
    """

    name: str | None
    labels: list[Hashable]
    of_student: Array
    weights: Array

    @property
    def members(self) -> Array:
        """A (groups, students) matrix: each student's weight in their own group, else zero."""
        return (self.of_student == np.arange(len(self.labels))[:, None]) * self.weights

    @property
    def smallest(self) -> int:
        """The fewest students on whom any group's outcomes rest."""
        sizes = np.bincount(self.of_student[self.weights > 0])
        return int(sizes[sizes > 0].min())

    def total(self, values: Array) -> Array:
        """Sum (students, ...) values into (groups, ...), with the sampling weights."""
        return np.tensordot(self.members, values, axes=1)

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """Average (students, ...) values into (groups, ...); NaN for a group of no weight.

        `weights` multiply the sampling weights.
        """
        members = self.members if weights is None else self.members * weights
        with np.errstate(invalid="ignore"):
            return np.tensordot(members / members.sum(axis=1, keepdims=True), values, axes=1)


def group_students(data: pd.DataFrame, by: str | None, weights: Array | None = None) -> Groups:
    """Group the students, in their order in `data`, by a column that each has one value of.

    Those who have none form the last group, and the labels are then all text.
    """
    student, students = pd.factorize(data["student"])
    weights = np.ones(len(students)) if weights is None else weights
    if (by := checked("by", by)) is None:
        return Groups(None, ["all"], np.zeros(len(students), dtype=np.int64), weights)
    column = find_column(by, data.columns)
    if column is None:
        raise unknown("column in `by`", by, data.columns)
    check_decoded(data[column])
    of_row, values = pd.factorize(data[column], sort=True)
    index = np.full(len(students), -1, dtype=np.int64)
    np.maximum.at(index, student, of_row)
    if (differs := (of_row >= 0) & (of_row != index[student])).any():
        first = student[differs][0]
        count = data[column][student == first].nunique()
        raise DataError(
            f"Cannot group by {by!r}: student {students[first]} has {count} values, not one."
        )
    if len(values) > MAX_GROUPS:
        raise DataError(
            f"Cannot group by {by!r}: it has {len(values):,} values; the limit is {MAX_GROUPS}. "
            "Add a column that bins it."
        )
    labels = values.tolist()
    if (index < 0).any():
        index[index < 0] = len(labels)
        texts = [label_text(label) for label in labels]
        texts = texts if len(set(texts)) == len(texts) else [str(label) for label in labels]
        labels = [*texts, free(MISSING, texts)]
    return Groups(by, labels, index, weights)
