"""What the optional parts of the model read from a table: schools, cut-offs and entry."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.table import Table
from bayesedu.retention.data import takes
from bayesedu.retention.entry import Entry
from bayesedu.retention.options import Options
from bayesedu.retention.records import Records


class Extras(NamedTuple):
    """Values for each row of the table.

    Attributes
    ----------
    school
        (rows,) The school's place among the fitted ones; one past them for any other.
    below
        (rows, cut-offs) Whether the year's score is below each cut-off of its grade.
    expected
        (rows, subjects) `Entry.expected`, for the row's student. No columns without `entry`.
    entry
        None if every first score is seen, and without error.
    """

    school: Array
    below: Array
    expected: Array
    entry: Entry | None

    @classmethod
    def of(
        cls,
        table: Table,
        records: Records,
        covariates: Array,
        options: Options,
        schools: list[object],
        entry: Entry | None,
    ) -> "Extras":
        """Read a checked table. `covariates` are those of knowledge."""
        student = np.cumsum(~table.frame["student"].duplicated().to_numpy()) - 1
        expected = entry.expected(records, covariates) if entry else records.entry[:, :0]
        return cls(_places(table, schools), _below(table, options), expected[student], entry)


def list_schools(frame: pd.DataFrame, options: Options) -> list[object]:
    """The schools that get effects of their own."""
    return sorted(frame["school"].unique().tolist()) if options.school_effects else []


def _places(table: Table, schools: list[object]) -> Array:
    if not schools:
        return np.zeros(len(table.frame), dtype=np.int64)
    # As text, a school's number is the same in a file that also has named schools.
    given = table.frame["school"].astype("str").str.removesuffix(".0")
    places = pd.Index([str(name).removesuffix(".0") for name in schools]).get_indexer(given)
    if len(new := given[places < 0].unique()):
        table.warn(
            f"Column 'school': {len(new):,} of these schools, such as {new[0]!r}, were not in the "
            "fitted data. Each is taken to be an average school."
        )
    return np.where(places < 0, len(schools), places)


def _below(table: Table, options: Options) -> Array:
    frame, taken = table.frame, takes(table.frame, options)
    below = np.zeros((len(frame), len(options.cutoffs)))
    for k, (grade, s, score) in enumerate(options.placed_cutoffs):
        subject, applies = options.subjects[s], frame["grade"] == options.grades[grade]
        below[:, k] = applies & (frame[subject] < score)
        unscored = applies & taken[:, s] & frame[subject].isna() & frame["retained"].notna()
        if table.fitted is None and unscored.any():
            table.warn(
                f"Column {subject!r}: {unscored.sum():,} rows of grade {options.grades[grade]} "
                "have no score, and are taken not to be below its cut-off."
            )
    return below
