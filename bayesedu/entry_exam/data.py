"""Checks the table of applicants, and derives talent, scores and thresholds from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.core.regression import LinearIndex
from bayesedu.data.formulas import Design
from bayesedu.data.table import Table
from bayesedu.entry_exam.options import Options
from bayesedu.errors import DataError

GRADES = ["stage_1", "stage_2"]
QUINTILE = "talent_quintile"

# Published thresholds are rounded, and must not shut out the applicant who set them.
_ROUNDING = 1e-4


class Sample(NamedTuple):
    """What the model needs of the table.

    Attributes
    ----------
    major, pattern
        Each applicant's major, and their pattern of national grade and covariates, from zero.
    first, order, starts
        An applicant of each pattern; and the applicants by pattern and then major, with the
        position at which each such cell starts.
    thresholds
        (majors, 2), on the stage-1 and final scores; minus infinity where one does not bind.
    """

    major: Array
    national: Array
    talent: Array
    grade: LinearIndex
    taste: LinearIndex
    effort: LinearIndex
    pattern: Array
    first: Array
    order: Array
    starts: Array
    thresholds: Array


def read(table: Table, options: Options) -> Sample:
    """Check and sort the table, and add the column `talent_quintile` unless it has one."""
    _check_columns(table, options)
    table.raise_problems("student")
    table.sort("student")
    table.raise_problems()
    national = table.frame["national"].to_numpy()
    talent = _talent(national, options)
    grade, taste, effort = (
        _with_talent(talent, table.design(formula))
        for formula in (
            options.grade_covariates,
            options.taste_covariates,
            options.effort_covariates,
        )
    )
    if QUINTILE not in table:
        table.frame[QUINTILE] = talent_quintile(talent)
    major = major_index(table.frame, options)
    _, first, pattern = np.unique(
        np.hstack([grade.matrix, taste.matrix]), axis=0, return_index=True, return_inverse=True
    )
    cell = pattern * len(options.seats) + major
    order = np.argsort(cell, kind="stable")
    return Sample(
        major,
        national,
        talent,
        LinearIndex("grade", grade, ("stage",)),
        LinearIndex("taste", taste, ("other_major",)),
        LinearIndex("effort", effort),
        pattern,
        first,
        order,
        np.searchsorted(cell[order], np.arange(len(first) * len(options.seats) + 1)),
        _thresholds(table, major, options),
    )


def major_index(frame: pd.DataFrame, options: Options) -> Array:
    """Each applicant's major, as its position in `options.seats`."""
    return pd.Index(options.majors).get_indexer(frame["major"]).astype(np.int64)


def scores(frame: pd.DataFrame, options: Options) -> tuple[Array, Array]:
    """The stage-1 score, and the final score, which is NaN for those who did not sit stage 2."""
    first = (frame["stage_1"] + options.national_weight * frame["national"]).to_numpy()
    weight = options.stage_1_weight
    return first, weight * first + (1 - weight) * frame["stage_2"].to_numpy()


def talent_quintile(talent: Array) -> Array:
    """From 1, the weakest, to 5. Applicants with the same national grade stay together."""
    return 1 + np.searchsorted(np.quantile(talent, [0.2, 0.4, 0.6, 0.8]), talent)


def _check_columns(table: Table, options: Options) -> None:
    table.expect(["student", "major", "national", *GRADES])
    table.labels("student")
    table.labels("major", options.majors)
    for column in "national", *GRADES:
        table.numbers(column, missing=column == "stage_2")
    for major in (name for name, seats in options.seats.items() if not seats):
        applied = table.frame["major"] == major
        table.refuse(applied, "major", f"{major!r} has no seats")
        if not applied.any():
            table.complain(f"Major {major!r} has no seats. Leave it out of 'seats'.")
    if options.national_bounds:
        low, high = options.national_bounds
        national = table.frame["national"]
        table.refuse(
            (national <= low) | (national >= high),
            "national",
            lambda row: (
                f"{row['national']:g} is not strictly between {low:g} and {high:g}; for another "
                "scale set 'national_bounds'"
            ),
        )


def _talent(national: Array, options: Options) -> Array:
    if np.ptp(national) == 0:
        raise DataError("Column 'national' is the same in every row, so it cannot measure talent.")
    if options.national_bounds:
        low, high = options.national_bounds
        national = np.log((national - low) / (high - national))
    return (national - national.mean()) / national.std()


def _with_talent(talent: Array, design: Design) -> Design:
    if "talent" in design.names:
        raise DataError("Talent is in every equation already. Give the covariate another name.")
    return Design.checked(("talent", *design.names), np.column_stack([talent, design.matrix]))


def _thresholds(table: Table, major: Array, options: Options) -> Array:
    """The given thresholds, and for other majors the lowest passing scores."""
    first, final = scores(table.frame, options)
    sat, given = ~np.isnan(final), options.thresholds or {}
    thresholds = np.empty((len(options.seats), 2))
    for d, (name, seats) in enumerate(options.seats.items()):
        if name in given:
            thresholds[d] = [-np.inf if value is None else value for value in given[name]]
            continue
        applied = major == d
        thresholds[d] = _lowest_passing(seats, first[applied], final[applied])
        if applied.sum() > seats and not sat[applied].any():
            table.warn(
                f"None of the {applied.sum():,} applicants to {name!r} has a stage-2 grade, so its "
                "stage-1 threshold is put at their highest score. Give it in 'thresholds' instead."
            )

    def below(row: pd.Series) -> str:
        score = row["stage_1"] + options.national_weight * row["national"]
        return (
            f"there is a stage-2 grade, but the stage-1 score of {score:g} is below the threshold "
            f"of {given[row['major']][0]:g} for {row['major']}"
        )

    table.refuse(sat & (first < thresholds[major, 0] - _ROUNDING), "stage_2", below)
    return thresholds


def _lowest_passing(seats: int, first: Array, final: Array) -> tuple[float, float]:
    sat = ~np.isnan(final)
    if len(first) <= seats:
        return -np.inf, -np.inf
    if not sat.any():
        return first.max(), -np.inf
    lowest = first[sat].min()
    return (
        lowest if (first < lowest).any() else -np.inf,
        np.sort(final[sat])[-seats] if sat.sum() > seats else -np.inf,
    )
