"""Draws a new table of terms for the same students, ending where their records do."""

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.persistence.careers import Luck, Simulator
from bayesedu.persistence.data import Entrants, take

_OF_A_TERM = ("term", "gpa", "credits", "attempted", "graduated", "degree_term")


def traits(frame: pd.DataFrame) -> pd.DataFrame:
    """A row for each student, with the columns that do not change from term to term."""
    others = frame.drop(columns=list(_OF_A_TERM), errors="ignore")
    counts = others.groupby("student", sort=False).nunique(dropna=False).max()
    return others.drop_duplicates("student").drop(columns=counts.index[counts > 1])


def table(
    simulator: Simulator,
    entrants: Entrants,
    students: pd.DataFrame,
    shares: Array,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Simulate every student's career. `students` are their `traits`."""
    setting, everyone = simulator.grid.setting, np.arange(len(students))

    def luck(size: int) -> Luck:
        return Luck(rng.standard_normal(size), rng.standard_normal(size), rng.random(size))

    kind = rng.choice(len(shares), len(students), p=shares / shares.sum())
    paths, rows = simulator.enter(entrants, everyone, kind, 0.0, luck(len(students))), []
    while len(paths.lane):
        chances, period = simulator.chances(paths), simulator.period(paths.tick)
        graduates, goes_on = rng.random((2, len(period))) < (chances.graduates, chances.goes_on)
        on_record = graduates & (period <= setting.last_degree_period)
        standing = paths.standing
        rows.append((paths.lane, period, standing.last_grade, standing.last_load, on_record))
        stay = np.flatnonzero(goes_on & ~graduates)
        paths = simulator.go_on(take(paths, stay), chances.pauses[stay], luck(len(stay)))
        paths = take(paths, simulator.period(paths.tick) <= setting.last_period)

    columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    student, period, grade, load, graduated = (column[order] for column in columns)
    frame = students.take(student).reset_index(drop=True)
    # Adding a term to the record can leave a grade at an end of the scale off by a rounding error.
    terms = {"term": setting.calendar.labels(period), "gpa": setting.to_college(grade.round(12))}
    terms |= {"credits": load * setting.full_load} if setting.has_credits else {}
    frame = frame.assign(**terms, graduated=graduated)
    return frame[["student", *terms, "graduated", *students.columns.drop("student")]]
