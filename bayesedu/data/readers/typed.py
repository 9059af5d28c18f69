"""Reads the formats whose columns have types: Stata, SPSS and Parquet."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayesedu.data.columns import canonical, decode, from_arrow, unfit, unread
from bayesedu.data.names import tidy
from bayesedu.data.readers.cells import as_text, convert
from bayesedu.data.readers.frames import UNFIT
from bayesedu.data.readers.options import ReadOptions, check_size
from bayesedu.errors import DataError, DataWarning

CODES = "value_codes"
"""The key in `attrs` of each labelled column's codes, by label."""

# Stata's %05.0f and SPSS's N5 show a number with leading zeros.
_PADDED_FORMAT = re.compile(r"%0(\d+)\.0f|N(\d+)(?:\.0)?")


def read_parquet(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The typed table, with rows numbered from one."""
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows)
            stored = from_arrow(file.read())
    except pa.ArrowException as error:
        raise DataError(f"It is a damaged Parquet file ({error}).") from None
    frame = stored.reset_index(drop=not any(stored.index.names), allow_duplicates=True)
    table = convert(_plain(frame, options), options)
    if isinstance(note := stored.attrs.get("note"), str):
        table.attrs["note"] = note
    if causes := {tidy(name): cause for name, column in frame.items() if (cause := unfit(column))}:
        table.attrs[UNFIT] = causes
    _warn_of_bytes(table)
    return table


def read_labelled(
    path: Path, kind: str, options: ReadOptions, *, lenient: bool = False
) -> pd.DataFrame:
    """A Stata or SPSS table with its value labels applied, and rows numbered from one.

    If `lenient`, bytes that cannot be decoded are marked, with a warning in place of the error.
    """
    import pyreadstat

    read: Any = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
    failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError)

    def load(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        check_size(read(str(path), metadataonly=True, encoding=encoding)[1].number_rows or 0)
        return read(str(path), encoding=encoding)

    try:
        try:
            frame, about = load(options.encoding)
        except failures:
            if not lenient:
                raise
            frame, about = _decoded_by_cell(*load("latin1"), options.encoding or "utf-8")
    except failures as error:
        raise DataError(
            f"It is a damaged {kind} file, or needs another `encoding` ({error})."
        ) from None
    for name in frame:
        if about.readstat_variable_types[name] == "float" and frame[name].dtype.kind == "f":
            frame[name] = frame[name].astype("float32")
    frame = _plain(frame, options)
    for name, shown in about.original_variable_types.items():
        if (padded := _PADDED_FORMAT.fullmatch(shown or "")) and frame[name].dtype.kind in "if":
            frame[name] = as_text(frame[name]).str.zfill(int(padded[1] or padded[2]))
    table = convert(frame, options)
    codes = {}
    for name, labels in about.variable_value_labels.items() if options.value_labels else ():
        if table[name].dtype.kind in "if" and (used := _usable(table[name], labels)):
            table[name] = table[name].map(used).astype("str")
            codes[name] = {label: code for code, label in used.items()}
    if codes:
        # Labels can themselves be numbers, yes and no, or words for a missing value.
        worded = convert(table[list(codes)], replace(options, decimal=options.decimal or "."))
        table[list(codes)] = worded.reindex(table.index)
        table.attrs[CODES] = {tidy(k): v for k, v in codes.items() if table[k].dtype == "str"}
    _warn_of_bytes(table)
    return table


def _decoded_by_cell(frame: pd.DataFrame, about: Any, encoding: str) -> tuple[pd.DataFrame, Any]:
    """Decode anew what was read as Latin-1, which takes any byte and gives it back."""

    def again(value: Any) -> Any:
        if isinstance(value, dict):
            return {again(key): again(entry) for key, entry in value.items()}
        return decode(value.encode("latin1"), encoding) if isinstance(value, str) else value

    for part in "readstat_variable_types", "original_variable_types", "variable_value_labels":
        setattr(about, part, again(getattr(about, part)))
    columns = {again(k): v.map(again) if v.dtype.kind == "O" else v for k, v in frame.items()}
    return pd.DataFrame(columns), about


def _warn_of_bytes(table: pd.DataFrame) -> None:
    if names := [repr(name) for name, column in table.items() if unread(column).any()]:
        warnings.warn(
            f"These columns have bytes that are not text, and cannot be used: {', '.join(names)}.",
            DataWarning,
            stacklevel=2,
        )


def _usable(column: pd.Series, labels: Mapping[Any, str]) -> dict[float, str]:
    """The labels of a column's values, if every value has one of its own."""
    values = column.dropna().unique().tolist()
    used = {value: labels[value].strip() for value in values if value in labels}
    if len(set(used.values())) == len(values):
        return used
    if used:
        listed = ", ".join(f"{code:g} is {used[code]!r}" for code in sorted(used)[:5])
        warnings.warn(
            f"Not every value of column {column.name!r} has a label of its own ({listed}), so it "
            "was read as numbers. List any that stand for no answer in `missing`, or give "
            "value_labels=False.",
            DataWarning,
            stacklevel=2,
        )
    return {}


def _plain(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Only int64, float64 and text, under the row numbers that Stata and SPSS show."""
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).loc[: options.last_row]
    columns = {k: _plain_column(column) for k, (_, column) in enumerate(frame.items())}
    return pd.DataFrame(columns, frame.index).set_axis(list(map(str, frame.columns)), axis=1)


def _plain_column(column: pd.Series) -> pd.Series:
    column = canonical(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = canonical(column.astype(object))
    if column.dtype.kind == "i" and (column.abs() >= 10**15).any():
        return column.astype("str")
    return column.astype("float64") if column.dtype.kind in "bi" else column
