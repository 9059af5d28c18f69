"""Histories as numbers, and the statistics of the paper's Tables E1, J6 and J9 for any table."""

from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.tracking.data import college_columns, elective_columns, year_columns
from bayesedu.tracking.rules import PART_TIME_STAGE, Rules
from bayesedu.tracking.status import gap
from bayesedu.tracking.system import DROPOUT, NONE

_ABOUT = {
    "first_track": "share who start in each track",
    "final_program": "share who qualify in each program",
    "setbacks": "share with each setback",
    "certificates": "share of certificates that are a B or a C",
    "college": "share who enter and finish college",
    "degrees": "share with each kind of degree",
    "enrolled": "share on record in each track, by year since entry",
}


def _codes(column: pd.Series, names: list[str]) -> Array:
    """Each cell's position in `names`, or -1."""
    codes, found = pd.factorize(column)
    return np.append(pd.Index(names).get_indexer(found), -1)[codes]


def _since_entry(table: pd.DataFrame, incomplete: bool) -> Array:
    if incomplete:
        return (table["year"] - table["entry_year"]).to_numpy()
    return table.groupby("student", sort=False).cumcount().to_numpy()


def history(table: pd.DataFrame, rules: Rules, incomplete: bool) -> pd.DataFrame:
    """A row for each pupil, with every label replaced by its position among the possible ones."""
    system, pupil = rules.system, pd.factorize(table["student"])[0]
    year, first = _since_entry(table, incomplete), ~table["student"].duplicated()
    programs = [NONE, *map(rules.name, [*rules.programs, PART_TIME_STAGE.program])]
    columns: dict[str, Array] = {}
    for name in year_columns(system):
        if name == "grade":
            values = table[name].to_numpy(dtype=np.float64)
        else:
            codes = _codes(
                table[name], programs if name == "program" else [NONE, *system.track_names]
            )
            values = np.where(codes < 0, np.nan, codes)
        wide = np.full((system.max_years, pupil.max() + 1), np.nan)
        wide[year, pupil] = values
        columns |= {f"{name}_{t}": row for t, row in enumerate(wide, 1)}
    for name in college_columns(system):
        codes = _codes(table[name][first], [NONE, *system.college_names])
        columns[name] = np.where(codes < 0, np.nan if incomplete else 0, codes)
    return pd.DataFrame(columns)


def statistics(
    table: pd.DataFrame, rules: Rules, high_status: Array | None, weights: Array, incomplete: bool
) -> xr.Dataset:
    """Shares of pupils by program and by setback, of certificates by grade, and of college.

    Of incomplete records, they count what is on record.
    """
    system, tracks = rules.system, [NONE, *rules.system.track_names]
    names = [rules.name(program) for program in rules.programs]
    pupil, share = pd.factorize(table["student"])[0], weights / weights.sum()
    first, last = (~table["student"].duplicated(keep=k).to_numpy() for k in ("first", "last"))
    program, opened = _codes(table["program"], names), _codes(table["certificate"], tracks)
    in_school = program >= 0
    grade = np.where(in_school, table["grade"].to_numpy(dtype=np.float64), np.nan)

    # The best certificate of each row's stage, as positions in `tracks`.
    grades = range(system.first_grade, max(stage.grade for stage in rules.stages) + 1)
    best = np.zeros((len(names), len(grades), 1 + len(system.electives)), dtype=np.int64)
    for stage in set(rules.stages) - {PART_TIME_STAGE}:
        top, *electives = rules.certificates(stage)[-1]
        highest = [n and 1 + system.offering(e)[n - 1] for e, n in enumerate(electives)]
        best[rules.programs.index(stage.program), stage.grade - grades[0]] = top, *highest
    year, graded = _since_entry(table, incomplete), in_school & (opened >= 0) & ~np.isnan(grade)
    at_grade = np.where(graded, grade - grades[0], 0).astype(np.int64)
    given = np.column_stack([opened, *(_codes(table[c], tracks) for c in elective_columns(system))])
    is_c = in_school & (opened == 0)
    is_b = graded & ~is_c & ((given >= 0) & (given < best[program, at_grade])).any(axis=1)
    repeats = ~first & (grade == np.roll(grade, 1))
    qualified = in_school & (grade + (opened > 0) > system.last_grade)

    def shares(codes: Array, count: int) -> Array:
        return np.bincount(codes[codes >= 0], share[codes >= 0], count)

    def by_grade(flags: Array) -> Array:
        some, total = (
            np.bincount(at_grade, share[pupil] * x, len(grades)) for x in (flags & graded, graded)
        )
        return some / np.where(total > 0, total, 1)

    track_of = np.array([*(p.track for p in rules.programs), -1])
    setbacks = [share @ (np.bincount(pupil, flags) > 0) for flags in (is_b, is_c, repeats)]
    ending = np.where(qualified, program, len(names))
    if incomplete:
        too_soon = year < system.last_grade - system.first_grade
        left = (table["year"] < table["last_year"]).to_numpy()
        ending[~qualified & ~(left & (graded | too_soon))] = -1
    final = shares(ending[last], len(names) + 1)
    found: dict[str, tuple[object, ...]] = {
        "first_track": (
            "track",
            shares(np.where(year == 0, track_of[program], -1)[first], len(tracks) - 1),
        ),
        "final_program": ("program", final),
        "setbacks": ("setback", setbacks),
        "certificates": (("letter", "grade"), [by_grade(is_b), by_grade(is_c)]),
    }
    coords = {
        "track": system.track_names,
        "program": [*names, DROPOUT],
        "setback": ["any B", "any C", "delay"],
        "letter": ["B", "C"],
        "grade": list(grades),
    }
    if incomplete:
        cell, size = (track_of[program] * system.max_years + year)[in_school], system.max_years
        counts = np.bincount(cell, share[pupil][in_school], len(system.tracks) * size)
        found["enrolled"] = ("track", "school_year"), counts.reshape(-1, size)
        coords["school_year"] = list(range(1, size + 1))
    if system.colleges:
        entered, degree = (
            _codes(table[c][first], system.college_names) for c in ("college", "degree")
        )
        college = {"enrolment": share @ (entered >= 0), "graduation": share @ (degree >= 0)}
        if high_status is not None:
            college["SES gap"] = gap(degree >= 0, high_status, weights)
        kinds = defaultdict(list)
        for k, option in enumerate(system.colleges):
            kinds[option.kind or option.name].append(k)
        if stem := [k for k, option in enumerate(system.colleges) if option.stem]:
            kinds["any STEM" if "STEM" in kinds else "STEM"] = stem
        found["college"] = "measure", list(college.values())
        found["degrees"] = "kind", [share @ np.isin(degree, members) for members in kinds.values()]
        coords |= {"measure": list(college), "kind": list(kinds)}
    needs = {"certificates": "certificate", "setbacks": "grade", "degrees": "degree"}
    for name, column in needs.items() if incomplete else ():
        if column in table and table[column].isna().all():
            found.pop(name, None)
    return xr.Dataset({k: (*v, {"about": _ABOUT[k]}) for k, v in found.items()}, coords)
