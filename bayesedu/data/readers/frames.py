"""Takes a table in memory, from pandas or any library that Narwhals or Arrow reach."""

from collections.abc import Collection
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

from bayesedu.data.columns import canonical, from_arrow, unfit
from bayesedu.data.names import name_key, tidy
from bayesedu.data.readers.options import check_size
from bayesedu.errors import DataError

ROW = "row"
"""The name of the index that holds a file's row numbers."""

UNFIT = "unfit_columns"
"""The key in `attrs` of the reason why a column cannot be a covariate, by column."""


def read_frame(source: object, taken: Collection[str] = ()) -> pd.DataFrame:
    """The table in canonical types, under distinct and tidy headers.

    A named level of the index becomes a column, unless a column or a name in `taken` is so called.
    """
    frame = source if isinstance(source, pd.DataFrame) else _as_pandas(source)
    if not len(frame):
        raise DataError("The data have no rows.")
    check_size(len(frame))
    given: dict[str, pd.Series] = {}
    for header, column in frame.items():
        if (name := _header(header)) in given:
            raise DataError(f"Column {name!r} is repeated.")
        given[name] = column.reset_index(drop=True)
    used = {name_key(name) for name in (*given, *taken, ROW)}
    keys = {
        tidy(name): pd.Series(frame.index.get_level_values(k))
        for k, name in enumerate(frame.index.names)
        if name is not None and name_key(name) not in used
    }
    given = keys | given
    table = pd.DataFrame(
        {name: canonical(column) for name, column in given.items()}, range(len(frame)), copy=False
    ).set_axis(frame.index)
    table.attrs = dict(frame.attrs)
    if causes := {name: cause for name, column in given.items() if (cause := unfit(column))}:
        table.attrs[UNFIT] = causes
    return table


def _header(header: object) -> str:
    """A header of several levels, as `pivot` leaves it, is joined: ("gpa", 1) is gpa_1."""
    parts = header if isinstance(header, tuple) else (header,)
    return "_".join(filter(None, map(tidy, parts)))


def _as_pandas(source: Any) -> pd.DataFrame:
    if isinstance(source, pa.Table):
        return from_arrow(source)
    frame = nw.from_native(source, pass_through=True, allow_series=True)
    try:
        if isinstance(frame, nw.DataFrame | nw.LazyFrame):
            return _from_narwhals(frame.collect() if isinstance(frame, nw.LazyFrame) else frame)
        if not isinstance(frame, nw.Series):
            if hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__"):
                return from_arrow(pa.table(source))
            if hasattr(source, "to_pandas") and isinstance(
                converted := source.to_pandas(), pd.DataFrame
            ):
                return converted
    except pa.ArrowException as error:
        raise DataError(f"The {type(source).__name__} cannot be read as a table: {error}") from None
    raise DataError(
        "The data must be the path of a file, or a table from pandas, polars or Arrow, not "
        f"{type(source).__name__}."
    )


def _from_narwhals(frame: nw.DataFrame[Any]) -> pd.DataFrame:
    # Arrow has no integers this wide, and no Python objects.
    boxed = [
        name for name, kind in frame.schema.items() if kind in (nw.Int128, nw.UInt128, nw.Object)
    ]
    table = from_arrow(frame.drop(boxed).to_arrow())
    for name in boxed:
        table[name] = pd.Series(frame[name].to_list(), dtype=object)
    return table[frame.columns]
