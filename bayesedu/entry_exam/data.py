"""Checks the table of applicants, and derives talent, scores and thresholds from it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.core import weighted
from bayesedu.core.regression import LinearIndex
from bayesedu.data.formulas import Design, Formula
from bayesedu.data.table import Table
from bayesedu.entry_exam.options import Options
from bayesedu.errors import DataError
from bayesedu.report.names import free

GRADES = ["stage_1", "stage_2"]
QUINTILE = "talent_quintile"

# Published thresholds are rounded, and must not shut out the applicant who set them.
_ROUNDING = 1e-4
# Weights that fill the seats exactly may add up to a rounding error more or less.
_SPARE = 1e-9


class TalentScale(NamedTuple):
    """The fitted applicants' mean and sd before standardising, and their quintiles after it."""

    mean: float
    sd: float
    quintiles: Array


class Simulated(NamedTuple):
    """The applicants behind the outcomes: a copy or more of each who has any weight.

    Attributes
    ----------
    row, weight
        The applicant whom each copies, and for how many applicants each stands.
    pattern, order, starts
        As in `Sample`.
    """

    row: Array
    weight: Array
    pattern: Array
    order: Array
    starts: Array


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
    weight
        For how many applicants each stands.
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
    weight: Array
    scale: TalentScale
    simulated: Simulated


def read(
    table: Table, options: Options, weigh: Callable[[Table], Array], fitted: Sample | None = None
) -> Sample:
    """Check and sort the table, and add the column `talent_quintile` unless it has one.

    Other students than the `fitted` ones take their scale of talent and their thresholds.
    """
    _check_columns(table, options, estimating=fitted is None)
    table.raise_problems("student")
    table.sort("student")
    table.raise_problems()
    weight = weigh(table)
    formulas = options.grade_covariates, options.taste_covariates, options.effort_covariates
    designs = [table.design(formula) for formula in formulas]
    if not fitted:
        _warn_of_doubts(table, options, formulas, weight)
    national = table.frame["national"].to_numpy()
    raw = _raw_talent(national, options)
    scale = fitted.scale if fitted else _talent_scale(raw, weight)
    talent = (raw - scale.mean) / scale.sd
    grade, taste, effort = (_with_talent(table, talent, design) for design in designs)
    if QUINTILE not in table:
        # Applicants with the same national grade stay together.
        table.frame[QUINTILE] = 1 + np.searchsorted(scale.quintiles, talent)
    # Other students need not have named a major.
    major = major_index(table.frame, options).clip(0)
    _, first, pattern = np.unique(
        np.hstack([grade.matrix, taste.matrix]), axis=0, return_index=True, return_inverse=True
    )
    cell, n_cells = pattern * len(options.seats) + major, len(first) * len(options.seats)
    row, share = weighted.copies(weight)
    return Sample(
        major,
        national,
        talent,
        LinearIndex("grade", grade, ("stage",)),
        LinearIndex("taste", taste, ("other_major",)),
        LinearIndex("effort", effort),
        pattern,
        first,
        *by_cell(cell, n_cells),
        fitted.thresholds if fitted else _thresholds(table, major, weight, options),
        weight,
        scale,
        Simulated(row, share, pattern[row], *by_cell(cell[row], n_cells)),
    )


def major_index(frame: pd.DataFrame, options: Options) -> Array:
    """Each applicant's major, as its position in `options.seats`."""
    return pd.Index(options.majors).get_indexer(frame["major"]).astype(np.int64)


def scores(frame: pd.DataFrame, options: Options) -> tuple[Array, Array]:
    """The stage-1 score, and the final score, which is NaN for those who did not sit stage 2."""
    first = (frame["stage_1"] + options.national_weight * frame["national"]).to_numpy()
    weight = options.stage_1_weight
    return first, weight * first + (1 - weight) * frame["stage_2"].to_numpy()


def by_cell(cell: Array, n_cells: int) -> tuple[Array, Array]:
    """The applicants in order of their cells, and the position at which each cell starts."""
    order = np.argsort(cell, kind="stable")
    return order, np.searchsorted(cell[order], np.arange(n_cells + 1))


def _check_columns(table: Table, options: Options, *, estimating: bool) -> None:
    explained = ["major", *GRADES]
    if estimating:
        table.expect(["student", "major", "national", *GRADES])
    else:
        table.expect(["student", "national"], explained)
        for column in (name for name in explained if name not in table):
            table.frame[column] = np.nan
    table.labels("student")
    table.labels("major", options.majors, missing=not estimating)
    table.numbers("national")
    table.numbers("stage_1", missing=not estimating)
    table.numbers("stage_2", missing=True)
    for major in (name for name, seats in options.seats.items() if not seats):
        applied = table.frame["major"] == major
        table.refuse(applied, "major", f"{major!r} has no seats")
        if estimating and not applied.any():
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


def _warn_of_doubts(
    table: Table, options: Options, formulas: Iterable[str | None], weight: Array
) -> None:
    used = {name for text in formulas for name in Formula(text, list(table.frame)).columns}
    for name in (name for name in ("major", *GRADES) if name in used):
        table.warn(
            f"{name!r} is a covariate, but the model explains it. Simulations and policies will "
            "hold the covariate at its observed value."
        )
    if weight.sum() <= (seats := sum(options.seats.values())) < np.count_nonzero(weight):
        table.warn(
            f"The weights add up to {weight.sum():,.4g} applicants, for {seats:,} seats. They say "
            "how many compete for the seats, so scale them to the number who applied."
        )


def _raw_talent(national: Array, options: Options) -> Array:
    if not options.national_bounds:
        return national
    low, high = options.national_bounds
    return np.asarray(np.log((national - low) / (high - national)))


def _talent_scale(raw: Array, weight: Array) -> TalentScale:
    if np.ptp(raw[weight > 0]) == 0:
        raise DataError("Column 'national' is the same in every row, so it cannot measure talent.")
    repeats = weighted.frequencies(weight)
    mean, sd = weighted.mean(raw, repeats), weighted.sd(raw, repeats)
    quintiles = weighted.quantile((raw - mean) / sd, repeats, [0.2, 0.4, 0.6, 0.8])
    return TalentScale(mean, sd, quintiles)


def _with_talent(table: Table, talent: Array, design: Design) -> Design:
    names = [free(n, design.names, "_column") if n == "talent" else n for n in design.names]
    return table.checked(("talent", *names), np.column_stack([talent, design.matrix]))


def _thresholds(table: Table, major: Array, weight: Array, options: Options) -> Array:
    """The given thresholds, and for other majors the lowest passing scores."""
    first, final = scores(table.frame, options)
    sat, given = ~np.isnan(final), options.thresholds or {}
    thresholds = np.empty((len(options.seats), 2))
    for d, (name, seats) in enumerate(options.seats.items()):
        if name in given:
            thresholds[d] = [-np.inf if value is None else value for value in given[name]]
            continue
        applied = (major == d) & (weight > 0)
        thresholds[d] = _lowest_passing(seats, first[applied], final[applied], weight[applied])
        if weight[applied].sum() > seats + _SPARE and not sat[applied].any():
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

    stated = np.array([name in given for name in options.seats])[major]
    table.refuse(stated & sat & (first < thresholds[major, 0] - _ROUNDING), "stage_2", below)
    return thresholds


def _lowest_passing(seats: int, first: Array, final: Array, weight: Array) -> tuple[float, float]:
    sat = ~np.isnan(final)
    if weight.sum() <= seats + _SPARE:
        return -np.inf, -np.inf
    if not sat.any():
        return first.max(), -np.inf
    lowest, best_first = first[sat].min(), np.argsort(-final[sat])
    taken = weight[sat][best_first].cumsum()
    last_admitted = final[sat][best_first][np.argmax(taken >= seats - _SPARE)]
    return (
        lowest if (first < lowest).any() else -np.inf,
        last_admitted if taken[-1] > seats + _SPARE else -np.inf,
    )
