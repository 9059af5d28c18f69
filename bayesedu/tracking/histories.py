"""Follows each pupil's history through the lattice, and says which rule a bad one breaks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesedu.data.table import Table
from bayesedu.tracking.data import college_columns, year_columns
from bayesedu.tracking.lattice import Lattice
from bayesedu.tracking.likelihood import STUDENT, Records
from bayesedu.tracking.reader import Forbidden
from bayesedu.tracking.routes import ARC, Record, Router
from bayesedu.tracking.system import NONE

_LONGEST_EVENT = 5


def read_histories(
    table: Table, lattice: Lattice, drop: bool, incomplete: bool
) -> tuple[Records, pd.DataFrame]:
    """Number every history. Forbidden ones are refused, or if `drop` removed and returned."""
    frame, system, router = table.frame, lattice.system, Router(lattice, incomplete)

    def cells(names: list[str]) -> list[tuple[Any, ...]]:
        chosen = frame[names].astype(object)
        return list(map(tuple, chosen.where(chosen.notna(), None).to_numpy().tolist()))

    rows, years = cells(year_columns(system)), frame["year"].tolist()
    fixed = cells(["entry_age", *college_columns(system)])
    windows = cells(["entry_year", "last_year"]) if incomplete else []
    starts = [*np.flatnonzero(~frame["student"].duplicated()).tolist(), len(frame)]
    students: list[tuple[int, int, int]] = []
    faults: list[tuple[int, str, str]] = []
    for first, end in pairwise(starts):
        age, *after_school = fixed[first]
        entry, last = windows[first] if incomplete else (years[first], np.inf)
        places = [year - entry for year in years[first:end]]
        try:
            if age not in system.entry_ages:
                ages = ", ".join(map(str, system.entry_ages))
                cause = f"the age at entry is {age:g}, and must be one of {ages}"
                raise Forbidden("entry_age", cause, 0)
            known = _in_order(places, rows[first:end], system.max_years, incomplete)
            censored = bool(known) and years[end - 1] >= last
            route = router.number(Record(age, known, censored, *after_school))
        except Forbidden as fault:
            column, cause, place = fault.args
            at = min(first + int(np.searchsorted(places, place)), end - 1)
            faults.append((at, column, cause))
            continue
        staying = router.of_staying(age, places[0] + 1)
        students.append((route, staying, system.entry_ages.index(int(age))))
    left_out = _report(table, faults, drop, incomplete)
    arcs = [
        (*arc[:3], *arc.event, *[0] * (_LONGEST_EVENT - len(arc.event)))
        for route in router.routes
        for arc in route
    ]
    bounds = np.cumsum([0, *map(len, router.routes)])
    named = np.array(arcs, np.uint32).ravel().view(ARC)
    return Records(np.array(students, STUDENT), bounds, named), left_out


def _in_order(
    places: list[int], rows: list[tuple[Any, ...]], longest: int, incomplete: bool
) -> tuple[tuple[Any, ...], ...]:
    """A row for each year since entry, given the rows at these `places`."""
    if rows[0][0] == NONE and places == [0]:
        return ()
    if not incomplete and places[-1] >= len(places):
        skipped = next(place for k, place in enumerate(places) if place > k)
        raise Forbidden("year", "a year is skipped, and leaving school is final", skipped)
    given, unknown = dict(zip(places, rows, strict=True)), (None,) * len(rows[0])
    # One year too many is enough to be refused.
    return tuple(given.get(t, unknown) for t in range(min(places[-1], longest) + 1))


def _report(
    table: Table, faults: Sequence[tuple[int, str, str]], drop: bool, incomplete: bool
) -> pd.DataFrame:
    frame = table.frame
    found = frame.iloc[[fault[0] for fault in faults]][["student", "year"]]
    found = found.assign(column=[f[1] for f in faults], cause=[f[2] for f in faults])
    if not faults:
        return found.reset_index(drop=True)
    if not drop or len(found) == frame["student"].nunique():
        for column, group in found.groupby("column"):
            table.refuse(
                frame.index.isin(group.index),
                str(column),
                lambda row: f"in year {row['year']}, {found.loc[row.name, 'cause']}",
            )
        if not drop:
            other = "For records that have gaps or end early, pass incomplete=True."
            if incomplete:
                other = "A pupil whose first row is not their first year needs an 'entry_year'."
            table.complain(
                f"To leave out pupils who break the rules, pass irregular='drop'. {other}"
            )
        table.raise_problems()
    table.leave_out(found["student"], "a history that the rules forbid")
    return found.reset_index(drop=True)
