"""Decides whether a column holds numbers or categories, and what about it would make nonsense."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesedu.data.columns import as_numbers
from bayesedu.data.names import name_key
from bayesedu.data.readers.cells import FLAGS, whole_if_possible

MOST_LABELS = 10_000

_MOST_DATES = 12
_MOST_RESPELLINGS = 3
_MANY_CATEGORIES = 20
_DATE = (
    r"([0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{1,2}[./-][0-9]{1,2}[./-][0-9]{4})([ T/][0-9:.+Z -]+)?"
    r"|[0-9]{2}:[0-9]{2}:[0-9.]+"
)
_FAILED = ("#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!")
_NUMBER_WITH_UNIT = "-?[$€£] ?-?[0-9][0-9., ]*|-?[0-9][0-9., \xa0]*[%$€£]"


class Reading(NamedTuple):
    """A column as it will enter the covariates.

    Attributes
    ----------
    faults
        Masks of rows, each with what is wrong with the value there.
    warning
        What was taken for granted about the column as a whole.
    """

    values: pd.Series
    faults: list[tuple[pd.Series, str]]
    warning: str | None = None


def read_text(given: pd.Series, rows: Any, *, bare: bool) -> Reading:
    """Read a column of text as numbers or as categories, by what the mask `rows` of it holds.

    `bare` says that each category would get a coefficient.
    """
    used = rows & given.notna()

    def mostly(mask: pd.Series) -> bool:
        return bool(mask[used].mean() > 0.5)

    # Read as categories, a numeric column with one typo would be fitted without complaint.
    values = as_numbers(given)
    if mostly(values.notna()):
        faults = [
            (given.notna() & values.isna(), "is not a number, unlike most of the column"),
            (given.str.fullmatch("0[0-9]+"), "has a leading zero, like a code"),
            (given.str.fullmatch("-?[0-9]{16,}"), "has the many digits of an identifier"),
        ]
        return Reading(whole_if_possible(values), faults)
    if mostly(with_unit := given.str.fullmatch(f"({_NUMBER_WITH_UNIT})")):
        return Reading(given, [(with_unit, "must be written without its unit")])
    count = given[used].nunique()
    if bare and mostly(dates := given.str.fullmatch(f"({_DATE})")):
        if count > _MOST_DATES:
            cause = f"is one of {count:,} dates or times; for a trend give a number, such as an age"
            return Reading(given, [(dates, cause)])
        return Reading(given, [], f"holds dates, and each of the {count} is taken as a category")
    if bare and count > max(_MANY_CATEGORIES, used.sum() / 2):
        cause = f"is one of {count:,} values in {used.sum():,} rows, like a name or an identifier"
        return Reading(given, [(used, cause)])
    spelled = [
        (given == rare, f"looks like another spelling of {usual!r}")
        for rare, usual in respellings(given[used])
    ]
    return Reading(given, [*spelled, (given.isin(_FAILED), "is a spreadsheet's failed formula")])


def read_as_fitted(
    given: pd.Series, categories: pd.CategoricalDtype | None, codes: Mapping[str, float]
) -> Reading:
    """Read other students' column as the fitted one was read: as `categories`, or as numbers.

    A few rows cannot be left to speak for themselves: "2" may be one of "1", "2" and "2b".
    `codes` has the number behind each of Stata's or SPSS's labels.
    """
    of_row, distinct = pd.factorize(given)
    if categories is None:
        cells = pd.Series(distinct.astype(object))
        words = cells.astype("str")
        numbers = as_numbers(cells).fillna(words.str.strip().str.lower().map(FLAGS))
        values = pd.Series(np.append(numbers.fillna(words.map(codes)), np.nan)[of_row], given.index)
        cause = "is not a number, as this column was in the fitted data"
    else:
        levels = categories.categories.tolist()
        place = {key: k for k, level in enumerate(levels) for key in _keys(level, codes)[1:]}
        place |= {level: k for k, level in enumerate(levels)}
        found = [
            next((place[key] for key in _keys(cell, codes) if key in place), -1)
            for cell in distinct.tolist()
        ]
        chosen = pd.Categorical.from_codes(np.array([*found, -1])[of_row], dtype=categories)
        values, cause = pd.Series(chosen, given.index), unseen(categories.categories)
    return Reading(values, [(given.notna() & values.isna(), cause)])


def unseen(levels: pd.Index) -> str:
    """Why a new category cannot be used."""
    listed = ", ".join(map(str, levels[:_MANY_CATEGORIES]))
    more = ", ..." * (len(levels) > _MANY_CATEGORIES)
    return f"is a category that the fitted data did not have; they had {listed}{more}"


def respellings(column: pd.Series) -> list[tuple[str, str]]:
    """A few values that differ from a commoner one only in case, spaces or a final full stop."""
    values = pd.Series(column.value_counts().index[:MOST_LABELS], dtype="str")
    keys = values.str.normalize("NFKC").str.strip(". ").str.lower()
    pairs = zip(values, values.groupby(keys).transform("first"), strict=True)
    return [(rare, usual) for rare, usual in pairs if rare != usual][:_MOST_RESPELLINGS]


def _keys(value: Any, codes: Mapping[str, float]) -> list[Hashable]:
    """The value, and what it could be in another file: 2 for "2" or its label, 1 for "Yes"."""
    if not isinstance(value, str):
        return [value, f"{float(value):.15g}"]
    number = codes.get(value, FLAGS.get(name_key(value)))
    return [value, value.removesuffix(" 00:00:00") if number is None else f"{number:.15g}"]
