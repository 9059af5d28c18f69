"""Lets any name, label or attribute pass through netCDF, which would refuse or alter some.

What netCDF can hold stays as it is, for other programs to read. The rest gets a stand-in, and the
original goes into an attribute as JSON.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_ORIGINALS = "bayesedu_originals"
_LONGEST_NAME = 200


def to_plain(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with a stand-in for all that netCDF cannot hold."""
    present = list(dict.fromkeys([*dataset.dims, *dataset.variables]))
    prefix = "name_"
    while any(str(name).startswith(prefix) for name in present):
        prefix += "_"
    names = {name: f"{prefix}{k}" for k, name in enumerate(present) if not _is_plain_name(name)}
    plain = dataset.rename(names).copy()
    labels = {
        dim: [_to_json(label) for label in index.tolist()]
        for dim, index in plain.indexes.items()
        if not _is_plain_index(index)
    }
    for dim, originals in labels.items():
        shown = np.array([json.dumps(label) for label in originals], dtype=object)
        plain = plain.assign_coords({dim: (dim, shown, plain[dim].attrs)})
    holders: dict[Any, Any] = {"": plain, **plain.variables}
    attrs = {
        name: odd
        for name, holder in holders.items()
        if (odd := {k: v for k, v in holder.attrs.items() if not _is_plain_attribute(v)})
    }
    for name, odd in attrs.items():
        holder = holders[name]
        holder.attrs = {k: v for k, v in holder.attrs.items() if k not in odd}
    if names or labels or attrs:
        renamed = {new: _to_json(old) for old, new in names.items()}
        plain.attrs[_ORIGINALS] = json.dumps({"names": renamed, "labels": labels, "attrs": attrs})
    return plain


def from_plain(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `to_plain`."""
    if _ORIGINALS not in dataset.attrs:
        return dataset
    dataset = dataset.copy()
    originals = json.loads(dataset.attrs.pop(_ORIGINALS))
    for name, attrs in originals["attrs"].items():
        (dataset.variables[name] if name else dataset).attrs.update(attrs)
    for dim, labels in originals["labels"].items():
        values = np.fromiter(map(_from_json, labels), dtype=object, count=len(labels))
        dataset = dataset.assign_coords({dim: (dim, values, dataset[dim].attrs)})
    return dataset.rename({new: _from_json(old) for new, old in originals["names"].items()})


def _is_plain_name(name: object) -> bool:
    return (
        isinstance(name, str)
        and name.isprintable()
        and name == name.strip()
        and "/" not in name
        and name.strip(".") != ""
        and not name.startswith("_nc4")
        and len(name.encode()) <= _LONGEST_NAME
    )


def _is_plain_index(index: pd.Index) -> bool:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
        return True
    return all(isinstance(label, str) and label.isprintable() for label in index)


def _is_plain_attribute(value: object) -> bool:
    if isinstance(value, str):
        return value.replace("\n", "").isprintable()
    return not isinstance(value, bool | dict | None)


def _to_json(label: object) -> Any:
    """Numbers, text and tuples of them keep their type; any other label becomes its text."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, tuple):
        return [_to_json(part) for part in label]
    return label if isinstance(label, str | int | float | None) else str(label)


def _from_json(label: Any) -> Any:
    return tuple(map(_from_json, label)) if isinstance(label, list) else label
