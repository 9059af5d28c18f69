"""Writes tables as CSV and LaTeX, in such a way that text in them stays text."""

import csv
import math
import re
from numbers import Integral, Real

import pandas as pd

from bayesedu.errors import DataError
from bayesedu.report.names import free
from bayesedu.tools.files import PathLike, as_path, replacing

# A spreadsheet set to another country's list separator starts a new cell at a semicolon or tab.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row these would be read as options of the line break before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_DECIMALS = {"r_hat": 3, "ess_bulk": 0, "ess_tail": 0, "p_positive": 3, "p_best": 3}


def export(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table, such as `fit.summary()`, to a `.csv` or `.tex` file.

    CSV keeps every digit, and puts an apostrophe before text that a spreadsheet would run as a
    formula. LaTeX is a `tabular` for the booktabs package, rounded for print. The table's note,
    such as the one that marks synthetic data, becomes a column in CSV and a last line in LaTeX.
    """
    writers = {".csv": _csv, ".tex": _latex}
    suffix = as_path(path).suffix.lower()
    if suffix not in writers:
        raise DataError(f"Cannot export to {path}: the name must end in .csv or .tex.")
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"Only a DataFrame can be exported, not {type(table).__name__}.")
    has_labels = any(table.index.names) or table.index.dtype.kind not in "iu"
    flat = table.reset_index(drop=not has_labels, allow_duplicates=True)
    text = writers[suffix](flat, str(table.attrs.get("note", "")))
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def figure_text(value: float, column: str = "") -> str:
    """Round a number for print: to three significant digits, or as suits a diagnostic."""
    if math.isnan(value):
        return ""
    if isinstance(value, Integral) or value == 0 or math.isinf(value):
        return f"{value:,.0f}" if value else "0"
    if column in _DECIMALS:
        return f"{value:,.{_DECIMALS[column]}f}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.2e}"
    magnitude = int(f"{value:.2e}".partition("e")[2])
    return f"{value:,.{max(2 - magnitude, 0)}f}"


def _csv(table: pd.DataFrame, note: str) -> str:
    if note:
        table = table.copy()
        table[free("note", table.columns)] = note
    safe = table.astype(object).map(_defused).rename(columns=lambda name: _defused(str(name)))
    text = safe.to_csv(index=False, quoting=csv.QUOTE_MINIMAL, lineterminator="\n")
    # Without a byte-order mark, Excel reads accents in a legacy code page.
    return text if text.isascii() else "\ufeff" + text


def _defused(value: object) -> object:
    if not isinstance(value, str) or _PLAIN_NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", value.replace("\r\n", "\n").replace("\r", "\n"))


def _latex(table: pd.DataFrame, note: str) -> str:
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    names = [str(name) for name in table.columns]
    rows = [
        " & ".join(map(_latex_cell, row, names, numeric)) + r" \\"
        for row in table.itertuples(index=False)
    ]
    lines = [
        r"\begin{tabular}{" + "".join("r" if flag else "l" for flag in numeric) + "}",
        r"\toprule",
        " & ".join(map(_latex_text, names)) + r" \\",
        r"\midrule",
        *rows,
        r"\bottomrule",
    ]
    if note:
        lines.append(rf"\multicolumn{{{len(names)}}}{{l}}{{\footnotesize {_latex_text(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_cell(value: object, column: str, numeric: bool) -> str:
    if pd.isna(value) is True:
        return ""
    if not (numeric and isinstance(value, Real)):
        return _latex_text(str(value))
    # Whole numbers are often years, which take no separator.
    text = str(value) if isinstance(value, Integral) else figure_text(float(value), column)
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return "$" + text.replace(",", "{,}").replace("inf", r"\infty") + "$"


def _latex_text(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text).translate(_LATEX)
