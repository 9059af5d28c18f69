"""Splits CSV, TSV and other delimited text into cells."""

import contextlib
import csv
import io
import re
import statistics
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import batched, islice

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayesedu.data.readers.cells import convert
from bayesedu.data.readers.encodings import as_utf8
from bayesedu.data.readers.layout import SAMPLE_ROWS, Rows, filled, find_header
from bayesedu.data.readers.options import ReadOptions, check_size, is_delimiter
from bayesedu.errors import DataError, DataWarning

# A tie goes to the earlier: where both fit, the commas are decimal marks.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(rb'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_END = "\0"
_BATCH = 20_000


def read_delimited(raw: bytes, options: ReadOptions, *, lenient: bool = False) -> pd.DataFrame:
    """The typed table, under the file's headers and row numbers. `as_utf8` explains `lenient`."""
    text = as_utf8(raw, options.encoding, lenient=lenient)
    text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
    text = text.replace(b"\r", b"\n").removesuffix(b"\n") + b"\n"
    check_size(min(text.count(b"\n") - 1, options.last_row or len(text)))
    delimiter = options.delimiter
    if (declared := _DECLARATION.match(text)) and is_delimiter(declared[1].decode("latin-1")):
        delimiter, text = delimiter or declared[1].decode(), text[declared.end() :]
    sample_size = SAMPLE_ROWS + (options.header_row or 0)
    delimiter = delimiter or _find_delimiter(text, options.header_row or 1, sample_size)
    sample = list(islice(_records(text, delimiter), min(sample_size, options.last_row or 10**9)))
    header = find_header(sample, options.header_row)
    names = _with_row_names(sample[header], sample[header + 1 :], delimiter)
    table = _split_regular(text, delimiter, header + 1, len(names))
    if table is None:
        records = islice(_records(text, delimiter), header + 1, options.last_row)
        table = _split_any(records, header + 2, len(names), delimiter)
    frame = table.to_pandas().set_axis(names, axis="columns")
    frame = frame.set_axis(frame.index + header + 2).loc[: options.last_row]
    return convert(frame, replace(options, delimiter=delimiter))


def _records(text: bytes, delimiter: str) -> Iterator[list[str]]:
    """The cells of each row, empty rows included."""

    def lines() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(text), "utf-8"):
            yield line.strip() + "\n" if delimiter == " " else line
        yield _END

    row = 1
    try:
        for record in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if record == [_END]:
                return
            if record and record[-1].endswith(_END):
                break
            yield record
            row += 1
    except csv.Error:
        pass
    raise DataError(f"Row {row} opens a quotation mark that is never closed.")


def _find_delimiter(text: bytes, first_row: int, sample_size: int) -> str:
    """The delimiter that splits the header, and most of the rows below it into as many cells."""

    def score(delimiter: str) -> tuple[bool, int]:
        rows: list[list[str]] = []
        # Under the wrong delimiter, quotation marks need not pair up.
        with contextlib.suppress(DataError):
            rows.extend(islice(_records(text, delimiter), first_row - 1, sample_size))
        split = [row for row in rows if len(row) > 1 and filled(row)]
        if not split or (delimiter == " " and 2 * len(split) <= sum(map(any, rows))):
            return False, 0
        width = statistics.mode(map(len, split))
        agreeing = [row for row in split if len(row) == width]
        return len(agreeing) > 1 and not any(map(_has_other_delimiter, agreeing[0])), len(agreeing)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    most = max(count for _, count in scores.values())
    if 2 * most < score(" ")[1]:
        return " "
    likely = [delimiter for delimiter, (_, count) in scores.items() if 2 * count > most]
    return max(likely, key=scores.__getitem__, default=",")


def _has_other_delimiter(cell: str) -> bool:
    return ";" in cell or "\t" in cell


def _with_row_names(names: list[str], rows: Rows, delimiter: str) -> list[str]:
    """R's `write.table` starts each row with its number, and gives that column no header."""
    rows = [row for row in rows if filled(row)]
    numbered = all(len(row) == len(names) + 1 and row[0].isdigit() for row in rows)
    # Between commas, the extra cell could as well be the end of a decimal number.
    if numbered and delimiter != "," and any(row[-1].strip() for row in rows):
        distinct = len({row[0] for row in rows}) == len(rows)
        return ["", *names] if distinct else names
    return names


def _split_regular(text: bytes, delimiter: str, skip: int, width: int) -> pa.Table | None:
    """The fast way, for a file with one row to a line and every row complete; else None."""
    if delimiter == " " or f'{delimiter} "'.encode() in text or b'  "' in text:
        return None
    names = [str(k) for k in range(width)]
    *above, body = text.split(b"\n", skip)
    if any(line.count(b'"') % 2 for line in [*above, text[text.rfind(b"\n", 0, -1) + 1 :]]):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return table if table.num_rows == body.count(b"\n") else None


def _split_any(records: Iterator[list[str]], first: int, width: int, delimiter: str) -> pa.Table:
    short: list[int] = []

    def complete(numbered: tuple[int, list[str]]) -> list[str]:
        row, cells = numbered
        if "\n" in "".join(cells):
            _check_quotes(row, cells, width, delimiter)
        if len(cells) == width:
            return cells
        if filled(cells[width:]):
            raise DataError(
                f"Row {row} has {len(cells)} cells, but the header has {width}. Put quotation "
                f"marks around cells that hold {delimiter!r}, or give `delimiter` or `header_row`."
            )
        if len(cells) < width and filled(cells):
            short.append(row)
        return (cells + [""] * width)[:width]

    schema = pa.schema([(str(k), pa.large_string()) for k in range(width)])
    batches = [
        pa.record_batch(list(zip(*rows, strict=True)), schema)
        for rows in batched(map(complete, enumerate(records, first)), _BATCH)
    ]
    if short:
        more = f" and {len(short) - 1:,} more" if len(short) > 1 else ""
        warnings.warn(
            f"Row {short[0]}{more} of the file had fewer cells than the header's {width}. The "
            "last columns were taken to be empty there.",
            DataWarning,
            stacklevel=2,
        )
    return pa.Table.from_batches(batches, schema)


def _check_quotes(row: int, cells: list[str], width: int, delimiter: str) -> None:
    """Two stray quotation marks would hide the rows between them inside one cell."""
    if delimiter != " " and any("\n" in c and c.count(delimiter) >= width - 1 > 0 for c in cells):
        raise DataError(f"Row {row} opens a quotation mark that is closed only in a later row.")
