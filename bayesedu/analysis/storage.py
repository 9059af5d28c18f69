"""A fit as one netCDF file: ArviZ's groups, the table, comparisons, and settings as JSON."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.analysis import pointwise, version_1
from bayesedu.analysis.comparison import Comparison
from bayesedu.data.packing import pack, unpack
from bayesedu.errors import DataError
from bayesedu.tools import netcdf
from bayesedu.tools.files import PathLike, replacing

FORMAT_VERSION = 2

_GROUP = "bayesedu"
_PARTS = [field.name for field in fields(Comparison)]


class Stored(NamedTuple):
    """The contents of a file. Without `data` it is shareable.

    Attributes
    ----------
    left_out
        The students whom the model left out. A shareable file never holds them.
    version, doubtful
        Of a file that was read: its format, and the columns whose type that may have altered.
    """

    idata: xr.DataTree
    data: pd.DataFrame | None
    comparisons: Mapping[str, Comparison]
    left_out: pd.DataFrame | None = None
    version: int = FORMAT_VERSION
    doubtful: Sequence[str] = ()


class StoredStack(NamedTuple):
    """The contents of a stack's file. Each fit holds its own part of the named `comparisons`."""

    fits: Mapping[str, Stored]
    scores: pd.DataFrame
    comparisons: Sequence[str]


def check_shareable(comparison: Comparison) -> None:
    """Refuse a comparison in which a group's outcome is one student's."""
    if comparison.levels.attrs["smallest_group"] < 2:
        raise DataError(
            "A comparison has a group of one student, whose outcomes it would give away. "
            "Compare by a column with larger groups."
        )


def write(path: PathLike, stored: Stored | StoredStack) -> None:
    """Save a fit or a stack. The file is replaced only once the new one is complete."""
    tree = _packed(stored) if isinstance(stored, Stored) else _packed_stack(stored)
    with replacing(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")


def _packed_stack(stack: StoredStack) -> xr.DataTree:
    """Each fit as it would be alone, in a group of its own."""
    tree = xr.DataTree.from_dict(
        {f"fit_{k}": _packed(s) for k, s in enumerate(stack.fits.values())}
    )
    about = {"scores": stack.scores.to_dict("tight"), "comparisons": list(stack.comparisons)}
    tree[_GROUP] = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "stack": json.dumps(about)})
    return tree


def _packed(stored: Stored) -> xr.DataTree:
    tree = stored.idata.copy()
    ours = xr.Dataset()
    if stored.data is None:
        tree = _without_students(tree)
    else:
        # Parquet gives back every column's type, which netCDF variables would not.
        ours["table"] = "byte", np.frombuffer(pack(stored.data), dtype=np.uint8)
        if stored.left_out is not None and len(stored.left_out):
            ours["left_out"] = "left_out_byte", np.frombuffer(pack(stored.left_out), dtype=np.uint8)
    tree = _each_node(tree, netcdf.to_plain)
    tree[_GROUP] = ours
    for k, comparison in enumerate(stored.comparisons.values()):
        if stored.data is None:
            check_shareable(comparison)
        for part in _PARTS:
            if (values := getattr(comparison, part)) is not None:
                tree[f"{_GROUP}/comparison_{k}/{part}"] = netcdf.to_plain(values)
    tree[_GROUP].attrs = {
        "format_version": FORMAT_VERSION,
        "comparisons": json.dumps(list(stored.comparisons)),
        "checksum": _checksum(tree),
    }
    return tree


def read(path: PathLike) -> Stored | StoredStack:
    """Read a saved fit, or a stack of them, into memory."""
    if not Path(path).is_file():
        raise DataError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            version = opened[_GROUP].attrs["format_version"]
            if version > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, and this bayesedu reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayesedu."
                )
            if "stack" in opened[_GROUP].attrs:
                return _unpack_stack(opened.load())
            return _unpack(opened.load())
    except DataError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise DataError(f"{path} is damaged, or is not a bayesedu fit ({error}).") from None


def _unpack_stack(tree: xr.DataTree) -> StoredStack:
    about = json.loads(tree[_GROUP].attrs["stack"])
    scores = pd.DataFrame.from_dict(about["scores"], "tight")
    fits = {name: _unpack(tree.children[f"fit_{k}"].copy()) for k, name in enumerate(scores.index)}
    return StoredStack(fits, scores, about["comparisons"])


def _unpack(tree: xr.DataTree) -> Stored:
    ours = tree.children[_GROUP]
    if ours.attrs["checksum"] != _checksum(tree):
        raise ValueError("its numbers do not match their checksum")
    version = int(ours.attrs["format_version"])
    raw = {name: array.values.tobytes() for name, array in ours.data_vars.items()}
    data, doubtful = None, list[str]()
    if "table" in raw and version == 1:
        data, doubtful = version_1.read_table(raw["table"])
    elif "table" in raw:
        data = unpack(raw["table"])
    left_out = unpack(raw["left_out"]) if "left_out" in raw else None
    comparisons = {
        name: Comparison(
            **{
                part: netcdf.from_plain(node.to_dataset())
                for part, node in ours.children[f"comparison_{k}"].children.items()
            }
        )
        for k, name in enumerate(json.loads(ours.attrs["comparisons"]))
    }
    idata = _each_node(tree.drop_nodes(_GROUP), netcdf.from_plain)
    return Stored(idata, data, comparisons, left_out, version, doubtful)


def _each_node(tree: xr.DataTree, change: Callable[[xr.Dataset], xr.Dataset]) -> xr.DataTree:
    nodes = {path: change(node.to_dataset(inherit=False)) for path, node in tree.subtree_with_keys}
    return xr.DataTree.from_dict(nodes, name=tree.name)


def _checksum(tree: xr.DataTree) -> str:
    """Hash every array of floats or bytes. HDF5 notices damage to its index, not to its values."""
    digest = hashlib.sha256()
    for _, node in sorted(tree.subtree_with_keys, key=lambda pair: pair[0]):
        for _, array in sorted(node.data_vars.items(), key=lambda pair: str(pair[0])):
            if array.dtype in (np.float64, np.uint8):
                digest.update(
                    np.nan_to_num(array.values)
                    .astype(array.dtype.newbyteorder("<"), "C", copy=False)
                    .data
                )
    return digest.hexdigest()


def _without_students(tree: xr.DataTree) -> xr.DataTree:
    # What a user has added to the tree, such as predictive draws, goes too.
    personal = [name for name, node in tree.children.items() if "student" in node.dims]
    if {"posterior", "prior"} & set(personal):
        raise DataError(
            "The model has parameters for single students, so its fit cannot be shared."
        )
    return tree.drop_nodes([*pointwise.GROUPS, *personal], errors="ignore")
