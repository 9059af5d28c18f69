"""What a model reports under a policy, for everyone or by groups of students."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import xarray as xr

from bayesedu._types import Array
from bayesedu.core.groups import Groups, group_students
from bayesedu.core.parameters import Coords
from bayesedu.report.names import free

__all__ = ["Convergence", "Groups", "Outcome", "group_dim", "group_students", "label"]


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
