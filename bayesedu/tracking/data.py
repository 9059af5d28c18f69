"""Checks the columns of a table of pupil-years, and reads what is fixed about each pupil."""

from typing import Any

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.formulas import Formula
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.errors import DataError
from bayesedu.tracking.options import Options
from bayesedu.tracking.pupils import Pupils
from bayesedu.tracking.rules import Rules, Stage
from bayesedu.tracking.system import NONE, PART_TIME, SchoolSystem

WINDOW = ["entry_year", "last_year"]


def elective_columns(system: SchoolSystem) -> list[str]:
    return [f"{elective.name}_allowed" for elective in system.electives]


def year_columns(system: SchoolSystem) -> list[str]:
    """What the model explains in each row."""
    return ["program", "grade", "certificate", *elective_columns(system)]


def college_columns(system: SchoolSystem) -> list[str]:
    """What it explains once for each pupil."""
    return ["college", "degree"] if system.colleges else []


def _travel_columns(rules: Rules) -> dict[Stage, tuple[str, str]]:
    """Each stage's own column, and its program's, which stands in for it."""
    return {
        stage: (f"travel_{name}_{stage.grade}", f"travel_{name}")
        for stage in rules.stages
        if (name := rules.name(stage.program)) != PART_TIME
    }


def check_columns(table: Table, rules: Rules, incomplete: bool, *, histories: bool = True) -> None:
    """Check each column by itself, and sort the table. Without `histories`, those are not read."""
    system = rules.system
    travel = dict.fromkeys(name for pair in _travel_columns(rules).values() for name in pair)
    distances = [*travel, *(f"distance_{name}" for name in system.college_names)]
    history = ["year", *year_columns(system), *college_columns(system)]
    needed = history[:2] if incomplete else history
    optional = [*history, *distances, *WINDOW * incomplete]
    table.expect(["student", "entry_age", *needed * histories], optional)
    for name in history * histories:
        if name not in table:
            table.frame[name] = pd.Series(
                np.nan, table.frame.index, float if name == "grade" else "str"
            )
    table.labels("student")
    keys = ["student", "year"] if "year" in table else ["student"]
    if "year" in table:
        table.numbers("year", whole=True)
    table.numbers("entry_age", whole=True, missing=True)
    if histories:
        _check_history_columns(table, rules, incomplete)
    distances = [name for name in distances if name in table]
    for name in distances:
        table.numbers(name, 0, missing=True)
    table.raise_problems()
    table.sort(*keys)
    for name in "entry_age", *college_columns(system) * histories, *distances:
        table.per_student(name)
    first = ~table.frame["student"].duplicated()
    for name in "entry_age", *distances:
        table.refuse(first & table.frame[name].isna(), name, "the value is missing")
    table.raise_problems()
    if histories and incomplete:
        _check_window(table)


def _check_window(table: Table) -> None:
    """Fill in the year of each pupil's entry, and the last in which the records could show them."""
    frame = table.frame
    usual = frame.groupby("student")["year"].transform("min"), frame["year"].max()
    for name, default in zip(WINDOW, usual, strict=True):
        if name not in table:
            frame[name] = np.nan
        table.numbers(name, whole=True, missing=True)
        table.raise_problems()
        table.per_student(name)
        frame[name] = frame[name].fillna(default).astype("int64")
    table.refuse(frame["year"] < frame["entry_year"], "year", "it is before 'entry_year'")
    table.refuse(frame["year"] > frame["last_year"], "year", "it is after 'last_year'")
    table.raise_problems()


def _check_history_columns(table: Table, rules: Rules, incomplete: bool) -> None:
    system = rules.system
    table.numbers("grade", whole=True, missing=True)
    programs = dict.fromkeys(rules.name(stage.program) for stage in rules.stages)
    table.labels("program", [*programs, NONE], missing=incomplete)
    for name in "certificate", *elective_columns(system):
        table.labels(name, [NONE, *system.track_names], missing=True)
    for name in college_columns(system):
        table.labels(name, [NONE, *system.college_names], missing=True)


def read_pupils(
    table: Table, rules: Rules, options: Options, weights: Array, fitted: Pupils | None
) -> Pupils:
    """Keep what is fixed about each pupil. Other pupils need the distances that `fitted` had."""
    system = rules.system
    used = Formula(options.covariates, list(table.frame.columns)).columns
    if clash := [
        name for name in (*year_columns(system), *college_columns(system)) if name in used
    ]:
        raise DataError(f"Column {clash[0]!r} cannot be a covariate, since the model decides it.")
    design, first = table.design(options.covariates), table.frame.drop_duplicates("student")
    table.refuse(
        ~table.frame["student"].duplicated() & ~table.frame["entry_age"].isin(system.entry_ages),
        "entry_age",
        f"the age at entry must be one of {', '.join(map(str, system.entry_ages))}",
    )
    table.raise_problems()
    colleges = {name: (f"distance_{name}",) for name in system.college_names}
    travel = _all_or_none(
        table, _travel_columns(rules), None if fitted is None else bool(fitted.travel_of)
    )
    distance = _all_or_none(table, colleges, None if fitted is None else bool(fitted.distance_of))
    for group in (travel, distance) if fitted is None else ():
        if group and np.ptp(first[list(set(group.values()))].to_numpy()[weights > 0]) == 0:
            name = next(iter(group.values()))
            raise DataError(f"Column {name!r} and its like hold one value throughout. Drop them.")
    columns = list(dict.fromkeys([*travel.values(), *distance.values()]))
    ages = first["entry_age"].to_numpy(dtype=np.int64)
    return Pupils(
        design,
        options.n_types,
        ages,
        pd.Index(system.entry_ages).get_indexer(ages),
        first[columns].to_numpy(dtype=np.float64),
        {stage: columns.index(name) for stage, name in travel.items()},
        {college: columns.index(name) for college, name in distance.items()},
        weights,
    )


def _all_or_none[K](table: Table, candidates: dict[K, Any], needed: bool | None) -> dict[K, str]:
    """Each key's column. A fit settles whether they are `needed`; else one calls for all."""
    found = {key: next((n for n in names if n in table), "") for key, names in candidates.items()}
    if not (any(found.values()) if needed is None else needed):
        return {}
    why = "the fitted data had it" if needed else "others like it are given"
    for key, name in found.items():
        if not name:
            table.complain(f"Column {candidates[key][-1]!r} is missing, and {why}.")
    table.raise_problems()
    return found


def fixed_columns(table: pd.DataFrame, system: SchoolSystem) -> pd.DataFrame:
    """Each pupil's first year, and the columns that neither change nor are explained."""
    explained = ["student", "year", *year_columns(system), *college_columns(system)]
    by_pupil = table.groupby("student", sort=False)
    steady = [
        name for name in table if name not in explained and by_pupil[name].nunique().max() <= 1
    ]
    return by_pupil[["year", *steady]].first().reset_index()


def straight_through(source: Source, system: SchoolSystem) -> pd.DataFrame:
    """Histories that break no rule, for pupils who have none: every grade of the top track."""
    given = Table(source)
    given.expect(["student"])
    given.labels("student")
    given.raise_problems()
    given.sort("student")
    given.raise_problems()
    pupils = given.frame
    top = system.tracks[-1].name
    grades = np.arange(system.first_grade, system.final_grade(len(system.tracks) - 1) + 1)
    years = pd.DataFrame({"year": 1 + np.arange(len(grades)), "program": top, "grade": grades})
    years = years.assign(**dict.fromkeys(["certificate", *elective_columns(system)], top))
    years = years.assign(**dict.fromkeys(college_columns(system), NONE))
    table = pupils.drop(columns=years.columns, errors="ignore").merge(years, how="cross")
    return table[sorted(table, key=lambda name: (name != "student", name not in years))]
