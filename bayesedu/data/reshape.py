"""Turns a panel with a column for each period into one with a row for each period."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesedu.data.names import find_column, name_key
from bayesedu.data.readers import CODES, Source, as_frame, check_size
from bayesedu.data.readers.cells import as_text, whole_if_possible
from bayesedu.errors import DataError, unknown


def wide_to_long(
    data: Source,
    varying: str | Sequence[str] | Mapping[str, str],
    *,
    period: str,
    student: str = "student",
) -> pd.DataFrame:
    """Reshape a table with one row per student into one with a row per student and period.

    A student gets rows from their first period with a value to their last. Every other column is
    repeated on each of them. The index stays that of `data`, so errors still name its rows.

    Parameters
    ----------
    data
        A DataFrame, or the path of a file.
    varying
        The stems of the columns that vary: "gpa" finds gpa1, GPA_2 and "gpa 3". Or a mapping from
        each new column to a pattern with {} for the period, such as {"gpa": "sem{}_gpa"}.
    period
        The name of the new column of periods, such as "semester" or "year".
    student
        The column that identifies a student.
    """
    wide = as_frame(data, [student])
    identifier = find_column(student, wide.columns)
    if identifier is None:
        raise unknown("column in `student`", student, wide.columns)
    _check_one_row_each(wide[identifier])
    if not isinstance(varying, Mapping):
        varying = {stem: stem for stem in ([varying] if isinstance(varying, str) else varying)}
    if not varying:
        raise DataError("`varying` must name at least one column.")
    sources = {name: _required(pattern, list(wide.columns)) for name, pattern in varying.items()}
    constant = wide.drop(columns=[c for columns in sources.values() for c in columns.values()])
    for name in (period, *sources):
        if find_column(name, constant.columns) or period in sources:
            raise DataError(f"The long table would have two columns {name!r}. Rename one of them.")

    periods = sorted({number for columns in sources.values() for number in columns})
    check_size(len(wide) * len(periods))
    stacked = {name: _stack(wide, columns, periods) for name, columns in sources.items()}
    seen = np.any([column.notna() for column in stacked.values()], axis=0).reshape(len(periods), -1)
    kept = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    # A student with no value at all keeps one empty row, for the model to report.
    kept[0] |= ~seen.any(axis=0)
    row, step = np.nonzero(kept.T)
    long = constant.iloc[row].reset_index(drop=True)
    long.insert(list(long.columns).index(identifier) + 1, period, np.array(periods)[step])
    for name, column in stacked.items():
        long[name] = whole_if_possible(column.take(step * len(wide) + row).reset_index(drop=True))
    if codes := wide.attrs.get(CODES):
        long.attrs[CODES] = codes | {
            name: {k: v for column in columns.values() for k, v in codes.get(column, {}).items()}
            for name, columns in sources.items()
        }
    return long.set_axis(wide.index[row])


def _check_one_row_each(students: pd.Series) -> None:
    repeats = students[students.duplicated() & students.notna()]
    if len(repeats):
        raise DataError(
            f"Column {students.name!r}, row {repeats.index[0]}: student {repeats.iloc[0]} is "
            "repeated, but a wide table has one row for each."
        )


def by_period(pattern: str, available: list[str]) -> dict[int, str]:
    """The column of each period, for a stem or a pattern of `wide_to_long`."""
    before, _, after = map(re.escape, name_key(pattern).partition("{}"))
    matcher = re.compile(rf"{before}[_.\-]?([0-9]{{1,9}})[_.\-]?{after}")
    found: dict[int, str] = {}
    for column in available:
        if match := matcher.fullmatch(name_key(column)):
            if (number := int(match[1])) in found:
                raise DataError(f"Columns {found[number]!r} and {column!r} have the same period.")
            found[number] = column
    return found


def _required(pattern: str, available: list[str]) -> dict[int, str]:
    if not (found := by_period(pattern, available)):
        example = pattern.replace("{}", "1") if "{}" in pattern else f"{pattern}_1"
        raise DataError(
            f"No column is named like {example!r}. The columns are {', '.join(available[:60])}."
        )
    return found


def _stack(wide: pd.DataFrame, columns: Mapping[int, str], periods: list[int]) -> pd.Series:
    """One period's values after another's."""
    empty = pd.Series(np.nan, wide.index)
    parts = [wide[columns[number]] if number in columns else empty for number in periods]
    if all(part.dtype.kind in "biuf" for part in parts):
        return pd.concat([part.astype("float64") for part in parts], ignore_index=True)
    texts = [as_text(part) if part.dtype.kind == "f" else part.astype("str") for part in parts]
    return pd.concat(texts, ignore_index=True)
