"""Brings the table of a format-version-1 fit back to what was fitted.

That format stored a Categorical of anything but text as plain values, and its release read some
column types in its own way. The labels of the coefficients, such as "campus[T.2]", still tell which
columns were categories, and in what order.
"""

import io
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow.parquet
import xarray as xr

from bayesedu._types import Array
from bayesedu.data.columns import canonical
from bayesedu.data.names import name_key

_FACTOR = re.compile(r"(?:^|:)(?:C\(`?([^:]+?)`?\)|([^:]+?))\[(T\.)?(.*?)\](?=:|$)", re.DOTALL)


def read_table(raw: bytes) -> tuple[pd.DataFrame, list[str]]:
    """The stored table, and the columns that may not act in a formula as they did in the fit."""
    frame = pd.read_parquet(io.BytesIO(raw))
    declared = pyarrow.parquet.read_schema(io.BytesIO(raw)).pandas_metadata["columns"]
    were = {column["name"] for column in declared if column["pandas_type"] == "categorical"}
    # Small integers could overflow in a formula then, and do not now.
    doubtful = [
        str(name)
        for name, column in frame.items()
        if (name in were and not isinstance(column.dtype, pd.CategoricalDtype))
        or (column.dtype.kind in "iu" and column.dtype.itemsize < 8)
    ]
    return frame, doubtful


def restore(frame: pd.DataFrame, covariates: Iterable[Sequence[str]]) -> pd.DataFrame:
    """The table with the categories that the labels of `covariates`, by equation, speak of."""
    found: dict[str, list[tuple[bool, bool, str]]] = {}
    for label in (label for labels in covariates for label in labels):
        for wrapped, bare, contrast, level in _FACTOR.findall(label):
            found.setdefault(name_key(wrapped or bare), []).append(
                (bool(bare), bool(contrast), level)
            )
    restored = frame.copy()
    for k, (header, column) in enumerate(frame.items()):
        if column.dtype.kind == "f":
            # Single precision was widened bit for bit.
            wide = column.to_numpy(np.float64, na_value=np.nan)
            restored.isetitem(k, wide)
        if uses := found.get(name_key(header)):
            restored.isetitem(k, _categories(column, uses).array)
    return restored


def relabel_students(idata: xr.DataTree, students: Array) -> None:
    """Follow long identifiers, which were numbers and are text, to their place among `students`."""
    for name, node in list(idata.children.items()):
        if "student" in node.indexes and not np.array_equal(
            node.dataset["student"].values, students
        ):
            labels = canonical(node.indexes["student"].to_series()).to_numpy()
            if set(labels) == set(students):
                idata[name] = node.to_dataset().assign_coords(student=labels).sel(student=students)


def _categories(column: pd.Series, uses: list[tuple[bool, bool, str]]) -> pd.Series:
    """The column as categories in the order of the labels; as it is if they are not its values."""
    of_row, distinct = pd.factorize(column, sort=True)
    values = {f"{value}": value for value in distinct.tolist()}
    contrasts = [level for _, contrast, level in uses if contrast]
    named = list(dict.fromkeys(contrasts or [level for _, _, level in uses]))
    order = [*(level for level in values if level not in named), *named]
    if len(order) != len(values) or len(order) > len(named) + 1:
        return column
    numeric = all(isinstance(value, int | float) for value in values.values())
    if numeric and order == list(values) and not any(bare for bare, _, _ in uses):
        return column
    place = pd.Index(order).get_indexer(pd.Index(list(values)))
    levels = [values[level] for level in order] if numeric else order
    ordered = bool(getattr(column.dtype, "ordered", False))
    return pd.Series(pd.Categorical.from_codes(np.append(place, -1)[of_row], levels, ordered))
