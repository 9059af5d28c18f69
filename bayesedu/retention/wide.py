"""Reads a table that has one row for each student, and a column for each year's grade."""

import re
from collections.abc import Mapping

import pandas as pd

from bayesedu.data.names import find_column
from bayesedu.data.readers import Source, as_frame
from bayesedu.data.reshape import by_period, wide_to_long
from bayesedu.retention.options import Options


def as_long(data: Source, columns: Mapping[str, str], options: Options) -> pd.DataFrame:
    """The table with a row for each year in school. `columns` may map our names to stems."""

    def theirs(name: str) -> str:
        return str(columns.get(name, name))

    frame = as_frame(data, [theirs("student")], dict(columns))
    headers = list(frame.columns)
    if find_column(theirs("year"), headers) or not by_period(theirs("grade"), headers):
        return frame

    def yearly(stems: list[str]) -> list[str]:
        return [s for s in stems if by_period(s, headers) and not find_column(s, headers)]

    flags = "retained", "dropped_out", *options.per_subject("retained")
    record = yearly([theirs(name) for name in ("grade", *options.subjects, *flags)])
    named = re.findall(r"[^\W\d]\w*", " ".join(filter(None, options.formulas)))
    varying = dict.fromkeys([*record, *yearly([theirs("school"), *named])])
    long = wide_to_long(frame, list(varying), period=theirs("year"), student=theirs("student"))
    # A year with nothing in it is a gap. Whoever has no other keeps a row, to be reported.
    empty = long[record].isna().all(axis=1).to_numpy()
    student = long[find_column(theirs("student"), long.columns)]
    stays = ~student.isin(student[~empty]) & ~student.duplicated()
    return long[~empty | stays.to_numpy()]
