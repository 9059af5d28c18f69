"""Keeps account of how the tables were read, and of every row that was merged or set aside."""

from typing import Any

import pandas as pd

_COLUMNS = ["table", "row", "student", "cause"]


class Ledger:
    """The readings so far, as sentences, and the rows that are not in the records as they came."""

    def __init__(self) -> None:
        self.readings: list[str] = []
        self._entries: list[pd.DataFrame] = []

    def say(self, reading: str) -> None:
        """Note a reading."""
        self.readings.append(reading)

    def enter(self, table: str, rows: Any, students: Any, cause: str) -> None:
        """Note these rows of a table, by their labels in it, and whose they are."""
        if len(rows):
            values = [table, pd.Index(rows).to_flat_index(), pd.Index(students), cause]
            self._entries.append(pd.DataFrame(dict(zip(_COLUMNS, values, strict=True))))

    def left_out(self) -> pd.DataFrame:
        """A row for each entry."""
        if not self._entries:
            return pd.DataFrame(columns=_COLUMNS, dtype="str")
        entries = pd.concat(self._entries, ignore_index=True)
        # Tables may type their identifiers differently, and a column of both could not be saved.
        return entries.astype(dict.fromkeys(entries.columns[entries.dtypes == "object"], "str"))


def count(number: int, noun: str) -> str:
    """As in "1 row" and "2,490 rows"."""
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"
