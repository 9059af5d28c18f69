"""A table as the bytes of a Parquet file, from which it comes back exactly."""

import contextlib
import json
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from bayesedu.data.columns import canonical

_KEY = b"bayesedu"


def pack(frame: pd.DataFrame) -> bytes:
    """The table in its canonical types, with those of its `attrs` that JSON can hold.

    Parquet keeps neither the order of categories nor, unless they are text, that they are
    categories. So it gets their plain values, and the categories go beside them as JSON.
    """
    arrays, categories, attrs = [], {}, dict[str, Any]()
    for name, given in frame.items():
        column = canonical(given)
        array = pa.array(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            categories[name] = [levels.tolist(), str(levels.dtype), column.cat.ordered]
            array = array.cast(array.type.value_type)
        arrays.append(array)
    for key, value in frame.attrs.items():
        with contextlib.suppress(TypeError, ValueError):
            attrs |= json.loads(json.dumps({key: value}))
    about = {"names": list(frame.columns), "categories": categories, "attrs": attrs}
    headers = [repr(name)[1:-1] if not name.isprintable() else name for name in frame.columns]
    sink = pa.BufferOutputStream()
    pyarrow.parquet.write_table(pa.table(arrays, headers, metadata={_KEY: json.dumps(about)}), sink)
    return sink.getvalue().to_pybytes()


def unpack(raw: bytes) -> pd.DataFrame:
    """The inverse of `pack`."""
    table = pyarrow.parquet.ParquetFile(pa.BufferReader(raw)).read()
    about = json.loads(table.schema.metadata[_KEY])
    columns = {
        name: array.to_pandas() for name, array in zip(about["names"], table.columns, strict=True)
    }
    for name, (levels, dtype, ordered) in about["categories"].items():
        # Beside a missing value, whole numbers have become floats and flags objects.
        of_row, distinct = pd.factorize(columns[name])
        place = {level: k for k, level in enumerate(levels)}
        codes = pd.Series([*(place[value] for value in distinct.tolist()), -1]).to_numpy()[of_row]
        columns[name] = pd.Categorical.from_codes(codes, pd.Index(levels, dtype), ordered)
    frame = pd.DataFrame(columns)
    frame.attrs = about["attrs"]
    return frame
