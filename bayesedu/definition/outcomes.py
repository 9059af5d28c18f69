"""What a model reports under a policy, for everyone or by groups of students."""

from collections.abc import Collection, Hashable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.data.columns import check_decoded
from bayesedu.data.names import find_column
from bayesedu.definition.parameters import Coords
from bayesedu.errors import DataError, unknown
from bayesedu.report.names import free, label_text
from bayesedu.tools.arguments import checked

MAX_GROUPS = 200
MISSING = "(missing)"
"""The label of the students who have no value in the column."""


class Outcome(NamedTuple):
    """The declaration of one outcome.

    Attributes
    ----------
    about
        What it is, as a noun phrase that a report can put in a sentence.
    unit
        Such as "share", "dollars" or "points".
    better
        The direction that `Comparison.rank` prefers, if there is one.
    by_group
        False for what belongs to the whole economy, such as a cut-off.
    """

    about: str
    unit: str
    dims: tuple[str, ...] = ()
    better: Literal["higher", "lower"] | None = None
    by_group: bool = True


class Convergence(NamedTuple):
    """How the search for an equilibrium ended."""

    converged: bool = True
    residual: float = 0.0
    steps: int = 0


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


def group_dim(groups: Groups, declared: Mapping[str, Outcome], others: Collection[str] = ()) -> str:
    """The dim of the groups: their column's name, with "_group" if the result has that name too."""
    dims = (dim for outcome in declared.values() for dim in outcome.dims)
    name = "all" if groups.name is None else groups.name
    return free(name, {*declared, *dims, *others}, "_group")


def label(
    values: Mapping[str, Array],
    declared: Mapping[str, Outcome],
    coords: Coords,
    groups: Groups,
    leading: Coords | None = None,
    reserved: Collection[str] = (),
) -> xr.Dataset:
    """Make a Dataset of outcomes whose shapes are (*leading, groups, *dims).

    The groups' dim also keeps clear of the `reserved` names.
    """
    leading = leading or {}
    grouped = group_dim(groups, declared, {*leading, *reserved})
    coords = {**coords, **leading, grouped: groups.labels}
    arrays = {}
    for name, outcome in declared.items():
        dims = [*leading, *[grouped] * outcome.by_group, *outcome.dims]
        attrs = {"about": outcome.about, "unit": outcome.unit, "better": outcome.better or ""}
        arrays[name] = xr.DataArray(
            values[name], {d: list(coords[d]) for d in dims}, dims, attrs=attrs
        )
    dataset = xr.Dataset(arrays)
    if groups.name is None:
        return dataset.isel({grouped: 0}, drop=True, missing_dims="ignore")
    return dataset
