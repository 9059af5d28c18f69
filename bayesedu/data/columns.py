"""The few column types that the rest of the library sees, whatever held the data.

They are int64, float64, bool, text, and a Categorical of one of those four.
"""

import re
from datetime import datetime, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesedu.errors import DataError

EXACT = 2**53
"""From here on a float cannot tell a whole number from its neighbour."""

UNCALCULATED = "#UNCALCULATED"
"""What stands in a sheet's cell whose formula has no stored result."""

_UNREAD = f"\ufffd[89A-F][0-9A-F]|^{UNCALCULATED}$"
_MIDNIGHT = " 00:00:00"
_STRAY = re.compile("[\ud800-\udfff]")
_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
_SAMPLE = 100


def canonical(column: pd.Series) -> pd.Series:
    """The column in one of the canonical types. A second call changes nothing."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return canonical(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(column)
    if isinstance(dtype, pd.ArrowDtype):
        return canonical(_unwrapped(column))
    if isinstance(dtype, pd.StringDtype):
        return column.astype("str")
    if isinstance(dtype, pd.PeriodDtype) and dtype.name[7:].lstrip("0123456789")[0] not in "YQM":
        return column.astype("str")
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype) or dtype.kind == "m":
        # As plain text they would lose their order, and a year would pass for a quantity.
        return _categories(column.astype("category").cat.as_ordered())
    match dtype.kind:
        case "b":
            return _floats(column) if column.hasnans else column.astype("bool")
        case "i" | "u":
            return _integers(column)
        case "f":
            return _widened(column) if dtype.itemsize == 4 else _floats(column)
        case "M":
            return _text(column)
    return _objects(column.astype(object))


def unfit(column: pd.Series) -> str | None:
    """Why a column would make nonsense as a covariate, where its canonical form will not show."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    for cell in column.dropna().head(_SAMPLE).astype(object):
        if isinstance(cell, list | tuple | set | frozenset | dict | np.ndarray):
            return "it holds lists or records; give each of their parts a column"
        if isinstance(cell, complex):
            return "it holds complex numbers"
        if isinstance(cell, timedelta):
            return "it holds durations; give them as numbers, in a unit such as days"
    return None


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """The table in pandas, without rounding whole numbers that stand beside missing ones."""
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    for k, column in enumerate(table.columns):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            try:
                column.validate(full=True)
            except pa.ArrowInvalid:
                # Text in name only: as bytes it will be decoded cell by cell.
                table = table.set_column(k, table.field(k).name, column.cast(pa.large_binary()))
    frame = table.to_pandas(types_mapper=exact.get)
    # Outside pandas, unordered categories stand as they were first met, which would pick the base.
    for k, (_, column) in enumerate(frame.items() if table.schema.pandas_metadata is None else ()):
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
            frame.isetitem(k, column.cat.reorder_categories(sorted(column.cat.categories)).array)
    return frame


def decode(raw: bytes, encoding: str = "utf-8") -> str:
    """The text, with U+FFFD and its hex code for a byte that is none, so that cells stay apart."""
    return _marked(raw.decode(encoding, "surrogateescape"))


def unread(column: pd.Series) -> pd.Series:
    """Whether a reader has marked each cell of a canonical column as one that it could not read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        return column.isin(levels[unread(levels)])
    if column.dtype != "str":
        return pd.Series(False, column.index)
    return column.str.contains(_UNREAD)


def why_unread(cell: str) -> str:
    """What is wrong with a cell that `unread` has found, and how to mend it."""
    if cell == UNCALCULATED:
        return "its formula was never calculated; open the workbook in a spreadsheet and save it"
    return f"{cell!r} has bytes that could not be read as text; give the file's `encoding`"


def check_decoded(column: pd.Series) -> None:
    """Refuse a column that is about to be used, if some of its cells could not be read."""
    if (bad := unread(column)).any():
        raise DataError(f"Column {column.name!r}: {why_unread(column[bad].iloc[0])}.")


def as_numbers(column: pd.Series) -> pd.Series:
    """Floats, with NaN for whatever is not a number."""
    if column.dtype.kind in "biuf":
        return column.astype("float64")
    of_row, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    values = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").astype("float64")
    return values.take(of_row).set_axis(column.index)


def _like(column: pd.Series, values: Any, dtype: Any = None) -> pd.Series:
    return pd.Series(values, column.index, dtype, column.name)


def _floats(column: pd.Series) -> pd.Series:
    return _like(column, column.to_numpy(np.float64, na_value=np.nan))


def _widened(column: pd.Series) -> pd.Series:
    """Single precision as it was typed. Bit for bit, 3.1 would fall below a cut-off of 3.1."""
    single = column.to_numpy(np.float32, na_value=np.nan)
    typed = pa.array(single).cast(pa.string()).cast(pa.float64()).to_numpy()
    # A whole number is exact as it stands: the shortest form of 123456792 is 123456790.
    return _like(column, np.where(single == np.rint(single), single, typed))


def _integers(column: pd.Series) -> pd.Series:
    present = column.dropna()
    if len(present) and max(int(present.max()), -int(present.min())) >= EXACT:
        return _text(column)
    return _floats(column) if column.hasnans else column.astype("int64")


def _categories(column: pd.Series) -> pd.Series:
    given = pd.Series(column.cat.categories)
    labelled = isinstance(given.dtype, pd.PeriodDtype | pd.IntervalDtype) or given.dtype.kind == "m"
    levels = _text(given) if labelled else canonical(given)
    if isinstance(levels.dtype, pd.CategoricalDtype):
        levels = levels.astype("str")
    # Two categories can come to the same label, as 1 and "1" do.
    place, distinct = pd.factorize(levels)
    codes = np.append(place, -1)[column.cat.codes.to_numpy()]
    return _like(column, pd.Categorical.from_codes(codes, distinct, bool(column.cat.ordered)))


def _unwrapped(column: pd.Series) -> pd.Series:
    values = from_arrow(pa.table({"values": pa.array(column.array)}))["values"]
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.astype(object)
    return values.set_axis(column.index).rename(column.name)


def _objects(column: pd.Series) -> pd.Series:
    present = column.dropna()
    kind = pd.api.types.infer_dtype(present)
    if kind in _NUMBERS or all(isinstance(cell, Real | Decimal) for cell in present):
        return _python_numbers(column, present, kind)
    if kind == "string":
        try:
            return column.astype("str")
        except UnicodeError:
            return _text(column)
    if kind in ("period", "interval", "timedelta"):
        inferred = column.where(column.notna(), None).infer_objects()
        if inferred.dtype != object:
            return canonical(inferred)
    return _text(column)


def _python_numbers(column: pd.Series, present: pd.Series, kind: str) -> pd.Series:
    if kind == "boolean" and len(present) == len(column):
        return column.astype("bool")
    exact: list[Any] = [cell for cell in present if isinstance(cell, Integral | Decimal)]
    if any(abs(cell) >= EXACT for cell in exact):
        return _text(column)
    values = column.where(column.notna(), np.nan).astype("float64")
    whole = kind in ("integer", "decimal") and (values % 1 == 0).all()
    return values.astype("int64") if whole else values


def _text(column: pd.Series) -> pd.Series:
    if column.dtype != object:
        of_row, distinct = pd.factorize(column)
        labels = pd.array([*map(_label, distinct.astype(object)), None], "str")
        return _like(column, labels[of_row])
    cells = zip(column.to_numpy(), column.isna(), strict=True)
    return _like(column, [None if absent else _label(cell) for cell, absent in cells], "str")


def _label(cell: Any) -> str:
    if isinstance(cell, bytes | bytearray):
        return decode(bytes(cell))
    if isinstance(cell, Decimal) and cell.is_finite() and cell == int(cell):
        return str(int(cell))
    text = _marked(str(cell))
    return text.removesuffix(_MIDNIGHT) if isinstance(cell, datetime) else text


def _marked(text: str) -> str:
    return _STRAY.sub(lambda stray: f"\ufffd{ord(stray[0]) & 0xFF | 0x80:02X}", text)
