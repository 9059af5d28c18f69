"""The options that settle what a file leaves open, and the limit on its size."""

from dataclasses import dataclass
from typing import Literal

from bayesedu.errors import DataError
from bayesedu.tools.settings import Count, Finite, Settings

MAX_ROWS = 10_000_000


@dataclass(frozen=True)
class ReadOptions(Settings):
    """How to read a file. `read_table` describes the fields."""

    sheet: str | Count | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Count | None = None
    last_row: Count | None = None
    missing: tuple[str | Finite, ...] | None = None
    identifiers: tuple[str, ...] = ()
    value_labels: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not is_delimiter(self.delimiter):
            raise DataError(
                f"'delimiter' cannot be {self.delimiter!r}: give one character, such as ';', "
                "or 'tab'."
            )
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise DataError(
                f"'encoding' cannot be {self.encoding!r}: give a name such as 'utf-8' or 'cp1252'."
            ) from None


def is_delimiter(text: str) -> bool:
    """Whether `text` is a character that can separate cells."""
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def check_size(rows: int) -> None:
    """Refuse a table that is past the limit."""
    if rows > MAX_ROWS:
        raise DataError(f"There are {rows:,} rows, and the limit is {MAX_ROWS:,}. Use a sample.")
