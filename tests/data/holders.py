"""Ways to hold a column. Each is a function of small whole numbers that keeps them distinct."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import strategies as st

AWKWARD = ["a/b", "/", ".", "..", "x:", "日本語", "é\u0301", "a\0b", "a'b\"", "own:x", "name_0"]
OURS = ["draw", "chain", "policy", "type", "level", "byte", "table", "__index_level_0__"]
NAMES = st.sampled_from([*AWKWARD, *OURS, "", " "]) | st.text(max_size=6)


def _as(dtype):
    return lambda codes: codes.astype(dtype)


def _text(dtype):
    return lambda codes: codes.astype("str").astype(dtype)


def _categorical(label, ordered=False):
    """Categories in the order of the codes, which is not that of their labels, and one unused."""

    def hold(codes):
        levels = pd.Index([label(9 - k) for k in range(codes.max() + 2)], tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered), codes.index)

    return hold


def _words(dtype):
    return lambda codes: ("w" + codes.astype("str")).astype(dtype)


def _dates(codes):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D")


_PLAIN = ["int8", "uint8", "int64", "float16", "float32", "object", "Sparse[int]"]
_NULLABLE = ["Int8", "UInt64", "Float32", "int8[pyarrow]", "double[pyarrow]"]
NUMBERS = {name: _as(name) for name in (*_PLAIN, *_NULLABLE)} | {
    "str": _text("str"),
    "string": _text("string"),
    "python string": _text("string[python]"),
    "arrow string": _text(pd.ArrowDtype(pa.large_string())),
    "decimal": lambda codes: codes.map(Decimal),
    "arrow decimal": lambda codes: codes.astype(pd.ArrowDtype(pa.decimal128(21, 1))),
}
"""As covariates, these make one slope."""

CATEGORIES = {
    "words": _words("str"),
    "nullable words": _words("string"),
    "object words": _words(object),
    "dictionary": _words(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "integer categories": _categorical(int),
    "small categories": _categorical(np.int8, ordered=True),
    "float categories": _categorical(lambda k: k / 4),
    "digit categories": _categorical(str),
    "long categories": _categorical(lambda k: 10**17 + k),
    "mixed categories": _categorical(lambda k: k if k % 2 else f"n/{k}"),
    "date categories": _categorical(lambda k: pd.Timestamp(2000 + k, 9, 1)),
    "pair categories": _categorical(lambda k: (k, "a")),
    "bands": lambda codes: pd.cut(codes * 4 + 1, [0, 2, 6, 10, np.inf]),
    "years": lambda codes: (codes + 2000).astype("str").astype("period[Y]"),
    "quarters": lambda codes: codes.map(lambda k: pd.Period("2019Q4") + k),
}
"""As covariates, these make a dummy for each code but zero."""

OTHERS = {
    "date": _dates,
    "zoned date": lambda codes: _dates(codes).dt.tz_localize("UTC"),
    "python date": lambda codes: _dates(codes).dt.date,
    "arrow date": lambda codes: _dates(codes).astype("date32[pyarrow]"),
    "day": lambda codes: _dates(codes).dt.to_period("D"),
    "duration": lambda codes: pd.to_timedelta(codes, "D"),
    "long": lambda codes: codes.astype("Int64") + 10**17,
    "list": lambda codes: codes.map(lambda k: [k, k]),
    "record": lambda codes: codes.map(lambda k: {"k": k}),
    "complex": lambda codes: codes + 1j,
    "bytes": lambda codes: codes.map(lambda k: bytes([0x80 + k])),
}
"""Columns that a table may have, but a formula should not use."""
