"""Reads one sheet of an Excel or OpenDocument workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime, time
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bayesedu.data.columns import UNCALCULATED
from bayesedu.data.names import find_column
from bayesedu.data.readers.cells import convert
from bayesedu.data.readers.layout import SAMPLE_ROWS, filled, find_header
from bayesedu.data.readers.options import ReadOptions, check_size
from bayesedu.errors import DataError, DataWarning, unknown

_PADDED_FORMAT = re.compile(rb'formatCode="00+"')
_FAILED_FORMULA = re.compile(rb"<v>#(?!N/A|NULL)")
# A formula's end, without a value after it; or with the zero that some programs put in its place.
_FORMULA_END = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]{0,200}/>)\s*"
_NO_RESULT = re.compile(_FORMULA_END + rb"(?:</(?:\w+:)?c>|<(?:\w+:)?v(?: ?/>|></))")
_REAL_RESULT = re.compile(_FORMULA_END + rb"<(?:\w+:)?v>(?!0?</)[^<]+<")
_ZERO_RESULT = re.compile(_FORMULA_END + rb"<(?:\w+:)?v>0<")
_CALCULATE_ON_OPENING = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FORMULA_MARKS = (b"<f", b":f", b"<v>#")
_SHEETS = r"xl/worksheets/[^/]+\.xml"
_CHUNK_BYTES = 1 << 24


def read_workbook(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The typed table, under the sheet's headers and row numbers."""
    try:
        with path.open("rb") as file:
            sheet = _choose_sheet(CalamineWorkbook.from_filelike(file), options.sheet)
        check_size(sheet.height - 1)
        if _hides_something(path):
            rows = _rows_as_shown(path, sheet.name, options.last_row, sheet.total_width + 1)
        else:
            rows = sheet.to_python(skip_empty_area=False, nrows=options.last_row)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(
            f"It is damaged, has a password, or is an archive and not a workbook ({error})."
        ) from None
    sample = [_texts(row) for row in rows[: SAMPLE_ROWS + (options.header_row or 0)]]
    header = find_header(sample, options.header_row)
    body = rows[header + 1 :]
    index = pd.RangeIndex(header + 2, header + 2 + len(body))
    columns = {
        k: pd.Series([_cell(row[k]) for row in body], index, dtype=object)
        for k in range(len(sample[header]))
    }
    return convert(pd.DataFrame(columns, index).set_axis(sample[header], axis="columns"), options)


def _choose_sheet(book: CalamineWorkbook, wanted: str | int | None) -> Any:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if wanted is not None:
        name = find_column(str(wanted), [sheet.name for sheet in sheets])
        if name is None and isinstance(wanted, int) and wanted <= len(visible):
            name = visible[wanted - 1]
        if name is None:
            raise unknown("sheet", wanted, [sheet.name for sheet in sheets])
        return book.get_sheet_by_name(name)
    loaded = [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.height]
    tables = [sheet for sheet in loaded if _holds_table(sheet)] or loaded
    if not tables:
        raise DataError("It is empty.")
    if len(tables) > 1:
        listed = ", ".join(repr(sheet.name) for sheet in tables)
        raise DataError(f"Several sheets hold data: {listed}. Choose one with `sheet`.")
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    return sum(filled(_texts(row)) > 1 for row in sheet.to_python(nrows=SAMPLE_ROWS)) > 1


def _hides_something(path: Path) -> bool:
    """Whether the fast reader would miss zeros that a format adds, or a formula with no result."""
    return (
        _holds(path, r"xl/styles\.xml", _PADDED_FORMAT)
        or _holds(path, _SHEETS, _FAILED_FORMULA, _NO_RESULT)
        or _has_zeros_for_results(path)
    )


def _has_zeros_for_results(path: Path) -> bool:
    """Whether every formula's result is a zero that awaits the first calculation."""
    return (
        _holds(path, r"xl/workbook\.xml", _CALCULATE_ON_OPENING)
        and _holds(path, _SHEETS, _ZERO_RESULT)
        and not _holds(path, _SHEETS, _REAL_RESULT)
    )


def _holds(path: Path, members: str, *patterns: re.Pattern[bytes]) -> bool:
    """Whether it is an .xlsx workbook with one of `patterns` in a part that `members` matches."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist() if "xl/workbook.xml" in archive.namelist() else []
        for name in filter(re.compile(members).fullmatch, names):
            with archive.open(name) as member:
                chunk = b""
                while more := member.read(_CHUNK_BYTES):
                    chunk = chunk[-512:] + more
                    # Most sheets have no formula, which is far quicker to see.
                    possible = members != _SHEETS or any(m in chunk for m in _FORMULA_MARKS)
                    if possible and any(pattern.search(chunk) for pattern in patterns):
                        return True
    return False


def _rows_as_shown(path: Path, name: str, last_row: int | None, width: int) -> list[list[Any]]:
    zeros = _has_zeros_for_results(path)
    formulas: set[tuple[int, int]] = set()
    if zeros or _holds(path, _SHEETS, _NO_RESULT):
        written = enumerate(_cells(path, name, last_row, width, results=False))
        formulas = {(i, j) for i, row in written for j, c in enumerate(row) if c.data_type == "f"}
    lacking = []

    def shown(cell: Any, place: tuple[int, int]) -> Any:
        # A formula that gave empty text has been calculated, and says so by its type.
        if place in formulas and (zeros or (cell.value is None and cell.data_type == "n")):
            lacking.append(cell.coordinate)
            return UNCALCULATED
        if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
            return str(cell.value).zfill(len(cell.number_format))
        return "" if cell.value is None else cell.value

    stored = enumerate(_cells(path, name, last_row, width, results=True))
    rows = [[shown(cell, (i, j)) for j, cell in enumerate(row)] for i, row in stored]
    if lacking:
        warnings.warn(
            f"Formulas that were never calculated: {len(lacking):,}, the first in {lacking[0]}. To "
            "use their columns, open the workbook in a spreadsheet and save it.",
            DataWarning,
            stacklevel=2,
        )
    return rows


def _cells(
    path: Path, name: str, last_row: int | None, width: int, *, results: bool
) -> Iterator[tuple[Any, ...]]:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        # It warns of styles and extensions that it skips, none of which is data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=results)[name]
        # Some programs record the sheet's size wrongly.
        sheet.reset_dimensions()
        yield from sheet.iter_rows(max_row=last_row, max_col=width)


def _cell(value: Any) -> float | str:
    if type(value) is float or type(value) is str:
        return value
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return str(value)


def _texts(row: Sequence[Any]) -> list[str]:
    cells = map(_cell, row)
    return [cell if isinstance(cell, str) else str(cell).removesuffix(".0") for cell in cells]
