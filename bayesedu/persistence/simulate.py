"""Draws a new table of terms for the same students, ending where their records do."""

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.persistence import luck
from bayesedu.persistence.careers import Simulator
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

    kind = rng.choice(len(shares), len(students), p=shares / shares.sum())
    # A career lasts while its chance of having come so far is above a uniform.
    fate = 1 - rng.random(len(students))
    paths = simulator.entering(entrants, everyone, kind, 0.0)._replace(floor=fate)
    steps = simulator.unfold(paths, luck.random(len(students), rng))
    seen = np.flatnonzero(simulator.period(steps.tick) <= setting.last_period)
    steps = take(steps, seen[np.argsort(steps.lane[seen], kind="stable")])
    student, period, grade, load = steps.lane, simulator.period(steps.tick), steps.grade, steps.load
    graduated = steps.alive * (1 - steps.graduates) < fate[student]
    graduated &= period <= setting.last_degree_period
    frame = students.take(student).reset_index(drop=True)
    # Adding a term to the record can leave a grade at an end of the scale off by a rounding error.
    terms = {"term": setting.calendar.labels(period), "gpa": setting.to_college(grade.round(12))}
    terms |= {"credits": load * setting.full_load} if setting.has_credits else {}
    frame = frame.assign(**terms, graduated=graduated)
    return frame[["student", *terms, "graduated", *students.columns.drop("student")]]
