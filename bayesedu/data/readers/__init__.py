"""Reads a user's file into a DataFrame whose index is the row number that they see."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol

import pandas as pd

from bayesedu.data.readers.delimited import read_delimited
from bayesedu.data.readers.frames import ROW, UNFIT, read_frame
from bayesedu.data.readers.layout import check_end, name_columns
from bayesedu.data.readers.options import MAX_ROWS, ReadOptions, check_size
from bayesedu.data.readers.typed import CODES, read_labelled, read_parquet
from bayesedu.errors import DataError

__all__ = [
    "CODES",
    "MAX_ROWS",
    "UNFIT",
    "ReadOptions",
    "Source",
    "as_frame",
    "check_size",
    "read_for_model",
    "read_table",
]


class ArrowTable(Protocol):
    """A table of polars, PyArrow, DuckDB or any other library with the Arrow interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


type Source = pd.DataFrame | ArrowTable | str | os.PathLike[str]

_SIGNATURES = {
    (b"PAR1",): "Parquet",
    (b"<stata_dta>",): "Stata",
    (b"$FL2", b"$FL3"): "SPSS",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "workbook",
    (b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf"): "a compressed file",
    (b"%PDF",): "a PDF",
    (b"<html", b"<HTML", b"<!DOCTYPE", b"<!doctype", b"<?xml", b"<table"): "a web page or XML",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    missing: Sequence[str | float] | None = None,
    identifiers: Sequence[str] = (),
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, text, Excel, Stata, SPSS or Parquet file.

    The options are needed only where a file is ambiguous, and the error then names the one.

    Parameters
    ----------
    sheet
        A workbook's sheet, by name or by its place from 1.
    encoding
        Such as "cp1250", for a file that is neither UTF-8 nor marked as UTF-16.
    delimiter
        The character between cells, or "tab". A space stands for any run of spaces.
    decimal
        The decimal mark.
    header_row, last_row
        The row of the column names and the last row of data, as the file numbers them.
    missing
        What stands for a missing value besides an empty cell, in place of the usual list.
    identifiers
        Columns to keep exactly as typed, besides `student`.
    value_labels
        False gives the codes of a Stata or SPSS file in place of their labels.

    Returns
    -------
    DataFrame
        Its index is each row's number in the file, which a model's errors then quote.
    """
    given = dict(locals())
    options = ReadOptions.from_dict({k: v for k, v in given.items() if k != "path"})
    return _open(path, options, lenient=False)


def read_for_model(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """As `read_table`, but bytes that are not text are marked, at the cost of a warning.

    A model refuses them in the columns that it uses, and has no need of the others.
    """
    return _open(path, ReadOptions.from_dict(options), lenient=True)


def as_frame(
    source: Source, identifiers: Sequence[str] = (), taken: Collection[str] = ()
) -> pd.DataFrame:
    """Any table or file as a DataFrame with rows, canonical types, and distinct, tidy headers.

    `identifiers` are columns of a file to keep as typed. A named level of the index becomes a
    column, unless its name is in `taken`.
    """
    if isinstance(source, str | os.PathLike):
        return read_for_model(source, identifiers=identifiers)
    return read_frame(source, taken)


def _open(path: str | os.PathLike[str], options: ReadOptions, *, lenient: bool) -> pd.DataFrame:
    try:
        return _read(Path(path).expanduser(), options, lenient)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from None


def _read(path: Path, options: ReadOptions, lenient: bool) -> pd.DataFrame:
    with path.open("rb") as file:
        start = file.read(16)
        kind = next(
            (name for marks, name in _SIGNATURES.items() if start.startswith(marks)), "text"
        )
        # Files from before Stata 13 have no signature, only a version and a byte order.
        if path.suffix.lower() == ".dta" and start[1:2] in (b"\1", b"\2"):
            kind = "Stata"
        raw = start + file.read() if kind == "text" else b""
    if options.sheet is not None and kind != "workbook":
        raise DataError("It is not a workbook, so `sheet` does not apply.")
    match kind:
        case "text":
            frame = read_delimited(raw, options, lenient=lenient)
        case "workbook":
            from bayesedu.data.readers.workbooks import read_workbook

            frame = read_workbook(path, options)
        case "Parquet":
            frame = read_parquet(path, options)
        case "Stata" | "SPSS":
            frame = read_labelled(path, kind, options, lenient=lenient)
        case _:
            raise DataError(f"It is {kind}. Save the table in it as CSV or as an Excel workbook.")
    table = name_columns(frame).dropna(how="all").rename_axis(ROW)
    if table.empty:
        raise DataError("It has no rows of data.")
    if options.last_row is None and kind in ("text", "workbook"):
        check_end(table)
    table.attrs = frame.attrs
    return table
