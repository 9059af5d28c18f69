"""Checks a user's table column by column, and reports all of its problems together."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesedu.data.columns import EXACT, as_numbers, canonical, unread, why_unread
from bayesedu.data.covariates import MOST_LABELS, respellings
from bayesedu.data.names import find_column, name_key
from bayesedu.data.readers import CODES, UNFIT, Source, as_frame
from bayesedu.data.readers.cells import FLAGS, as_text, whole_if_possible
from bayesedu.errors import DataError, DataWarning, suggest, unknown

type Cause = str | Callable[[pd.Series], str]
"""What is wrong with a row: a phrase, or a function from the row to a phrase."""

_EXAMPLES_PER_PROBLEM = 3
_MOST_COLUMNS_LISTED = 12
_PACKAGE = str(Path(__file__).parents[1])
_FLAGS = FLAGS | {"y": 1, "n": 0}
_ROUNDED_BY_EXCEL = r"[0-9][.,][0-9]+E\+[0-9]{2}"


class Checks:
    """A table being checked.

    Each check converts its column in place and notes what is wrong. `raise_problems` then raises
    one `DataError` for all that was noted; call it before checks that rely on earlier ones.

    Attributes
    ----------
    frame
        A copy of the data under our column names. Its index is each row's position in the input.
    """

    def __init__(self, source: Source, columns: Mapping[str, str] | None = None) -> None:
        columns = dict(columns or {})
        frame = as_frame(source, [str(columns.get("student", "student"))], columns)
        self._row_labels = frame.index
        self._mapped = list(columns)
        self._theirs = _find_mapped(list(frame.columns), columns)
        self._claimed = set(columns)
        self._codes = frame.attrs.get(CODES, {})
        self._unfit = frame.attrs.get(UNFIT, {})
        self._problems: list[str] = []
        self._faulty: set[str] = set()
        self.frame = frame.rename(columns={v: k for k, v in self._theirs.items()})
        self.frame = self.frame.reset_index(drop=True)
        self.frame.attrs = {k: v for k, v in frame.attrs.items() if k not in (CODES, UNFIT)}

    def __contains__(self, column: str) -> bool:
        self._adopt([column])
        return column in self.frame

    def expect(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Declare the model's columns; raise at once if a required one is absent."""
        known = (*required, *optional)
        for name in self._mapped:
            if name not in known:
                raise unknown("name in `columns`", name, known)
        self._adopt(known)
        others = [name for name in self.frame if name not in known]
        absent = [name for name in required if name not in self.frame]
        self._problems += [
            f"Column {name!r} is missing.{suggest(name, others)} Map another column to it with "
            f"columns={{{name!r}: ...}}."
            for name in absent
        ]
        if absent and others:
            listed = ", ".join(map(repr, others[:_MOST_COLUMNS_LISTED]))
            more = ", ..." * (len(others) > _MOST_COLUMNS_LISTED)
            self._problems[-1] += f" Columns not yet matched: {listed}{more}."
        if absent and self._row_labels.nlevels > 1 and None in self._row_labels.names:
            self._problems[-1] += " A level of the index counts as a column only if it has a name."
        if absent:
            self.raise_problems()

    def refuse(self, rows: Any, column: str, cause: Cause) -> None:
        """Note a problem in `column` wherever the mask `rows`, in the frame's order, is true."""
        bad = np.flatnonzero(np.asarray(rows, dtype=bool))
        if not len(bad):
            return
        self._faulty.add(column)
        for position, row in self.frame.iloc[bad[:_EXAMPLES_PER_PROBLEM]].astype(object).iterrows():
            student = row.get("student")
            whose = "" if pd.isna(student) else f" (student {student})"
            self._problems.append(
                f"Column {self._theirs.get(column, column)!r}, row {self._row(position)}"
                f"{whose}: {cause if isinstance(cause, str) else cause(row)}."
            )
        if len(bad) > _EXAMPLES_PER_PROBLEM:
            self._problems[-1] += f" Likewise in {len(bad) - _EXAMPLES_PER_PROBLEM:,} more rows."

    def warn(self, message: str) -> None:
        """Warn, at the user's own line, of something that may be intended."""
        warnings.warn(message, DataWarning, skip_file_prefixes=(_PACKAGE,))

    def complain(self, problem: str) -> None:
        """Note a problem that belongs to no one row."""
        self._problems.append(problem)

    def raise_problems(self, *columns: str) -> None:
        """Raise a `DataError` that lists all the problems noted so far, if there are any.

        With `columns`, raise only if one of those has a problem: the checks that follow rely on
        them alone, and can still add to the list.
        """
        if columns and self._faulty.isdisjoint(columns):
            return
        problems = list(dict.fromkeys(self._problems))
        if len(problems) > 1:
            raise DataError("\n- ".join([f"The data have {len(problems)} problems:", *problems]))
        if problems:
            raise DataError(problems[0])

    def numbers(
        self,
        column: str,
        low: float = -np.inf,
        high: float = np.inf,
        *,
        whole: bool = False,
        missing: bool = False,
    ) -> None:
        """Make a column numeric, from `low` to `high`; empty cells are allowed if `missing`."""
        self._use_codes(column)
        read = ~self._check_read(column)
        given = self.frame[column]
        values = as_numbers(given)
        finite = np.isfinite(values)
        self.refuse(
            given.notna() & read & ~finite, column, lambda r: f"{r[column]!r} is not a number"
        )
        if not missing:
            self.refuse(given.isna(), column, "the value is missing")
        self.refuse(
            finite & (values < low),
            column,
            lambda r: f"{r[column]} is below {low:g}, the lowest allowed",
        )
        self.refuse(
            finite & (values > high),
            column,
            lambda r: f"{r[column]} is above {high:g}, the highest allowed",
        )
        integral = (values % 1 == 0) & (values.abs() < EXACT)
        if whole:
            self.refuse(finite & ~integral, column, lambda r: f"{r[column]} is not a whole number")
        self.frame[column] = (
            values.astype("int64") if whole and not missing and integral.all() else values
        )

    def flags(self, column: str, *, missing: bool = False) -> None:
        """Make a column 0 or 1, accepting true/false and yes/no."""
        self._use_codes(column)
        given = self.frame[column]
        if given.dtype.kind not in "biuf":
            words = given.astype("str").str.strip().str.lower().map(_FLAGS)
            self.frame[column] = words.astype(object).where(words.notna(), given.astype(object))
        self.numbers(column, 0, 1, whole=True, missing=missing)

    def labels(
        self, column: str, valid: Sequence[Hashable] | None = None, *, missing: bool = False
    ) -> None:
        """Check a column of names or identifiers, against `valid` if that is given."""
        if isinstance(self.frame[column].dtype, pd.CategoricalDtype):
            self.frame[column] = canonical(self.frame[column].astype(object))
        self._check_read(column)
        if valid is not None:
            self._respell(column, valid)
        given = self.frame[column]
        if not missing:
            self.refuse(given.isna(), column, "the value is missing")
        if valid is None and given.dtype.kind == "f":
            self.refuse(
                given.abs() >= EXACT,
                column,
                lambda row: f"{row[column]} has lost its last digits as a float; give it as text",
            )
        if valid is None and given.dtype == "str":
            self.refuse(
                given.str.fullmatch(_ROUNDED_BY_EXCEL),
                column,
                lambda row: f"{row[column]} was rounded by a spreadsheet; export it again as text",
            )
            for rare, usual in respellings(given) if column != "student" else ():
                row = self._row(given.index[given == rare][0])
                self.warn(
                    f"Column {self._theirs.get(column, column)!r}, row {row}: {rare!r} looks like "
                    f"another spelling of {usual!r}, but is taken to be a different value."
                )
        if valid is not None:
            listed = ", ".join(map(str, valid))
            self.refuse(
                given.notna() & ~given.isin(valid),
                column,
                lambda row: f"{row[column]!r} is not one of {listed}",
            )

    def sort(self, *keys: str) -> None:
        """Sort by `keys`, which must identify a row."""
        self.frame = self.frame.sort_values(list(keys), kind="stable")
        self.refuse(
            self.frame.duplicated(list(keys)),
            keys[-1],
            lambda row: f"{keys[-1]} {row[keys[-1]]} is repeated",
        )

    def per_student(self, column: str) -> None:
        """Check that a column has one value for each student, and fill it into their empty rows."""
        given = self.frame[column]
        first = given.groupby(self.frame["student"], sort=False).transform("first")
        self.refuse(
            given.notna() & (given != first).fillna(False),
            column,
            lambda row: f"{row[column]} differs from the same student's earlier value",
        )
        self.frame[column] = first

    def _row(self, position: Any) -> str:
        label = self._row_labels[position]
        return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)

    def _check_read(self, column: str) -> pd.Series:
        """Note the cells that a reader could not read, and return where they are."""
        marked = unread(self.frame[column])
        self.refuse(marked, column, lambda row: why_unread(row[column]))
        return marked

    def _adopt(self, names: Iterable[str]) -> None:
        """Give each name to the column that has it in another case, unless that one is in use."""
        names = list(names)
        self._claimed.update(name for name in names if name in self.frame)
        for name in names:
            free = [column for column in self.frame if column not in self._claimed]
            if name not in self.frame and (column := find_column(name, free)):
                self.frame = self.frame.rename(columns={column: name})
                self._theirs[name] = column
                self._claimed.add(name)

    def _codes_of(self, column: str) -> Mapping[str, float]:
        return self._codes.get(self._theirs.get(column, column), {})

    def _use_codes(self, column: str) -> None:
        """Where numbers are wanted, go back from Stata's or SPSS's value labels to their codes."""
        given, codes = self.frame[column], self._codes_of(column)
        if codes and (given.isna() | given.isin(list(codes))).all():
            self.frame[column] = whole_if_possible(given.map(codes).astype("float64"))

    def _respell(self, column: str, valid: Sequence[Hashable]) -> None:
        """Spell as in `valid` a label in another case, a number for its text, or the reverse."""
        given = self.frame[column]
        strays = given[given.notna() & ~given.isin(valid)].drop_duplicates().head(MOST_LABELS)
        keys = Counter(map(name_key, valid))
        by_key = {name_key(label): label for label in valid if keys[name_key(label)] == 1}
        texts = as_text(strays) if strays.dtype.kind == "f" else strays
        codes = {label: f"{code:.15g}" for label, code in self._codes_of(column).items()}
        spelled = {
            stray: by_key[key]
            for stray, text in zip(strays, texts, strict=True)
            for key in (codes.get(stray), name_key(text))
            if key in by_key
        }
        if spelled:
            self.frame[column] = canonical(given.astype(object).map(lambda v: spelled.get(v, v)))


def _find_mapped(available: list[str], columns: Mapping[str, str]) -> dict[str, str]:
    """The header that `columns` gives for each of our names."""
    ours: dict[str, str] = {}
    for name, given in columns.items():
        column = find_column(str(given), available)
        if column is None:
            raise unknown(f"column (given for {name!r})", given, available)
        if column in ours:
            raise DataError(f"Column {column!r} is given for both {ours[column]!r} and {name!r}.")
        ours[column] = name
    for column, name in ours.items():
        if name in available and name not in ours:
            raise DataError(
                f"Column {column!r} is given for {name!r}, but the data have a column {name!r} "
                "too. Rename or drop one of them."
            )
    return {name: column for column, name in ours.items()}
