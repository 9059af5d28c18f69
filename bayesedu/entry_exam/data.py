"""Checks the table of applicants, and derives talent from it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.design import Design, Moments
from bayesedu.data.formulas import Formula
from bayesedu.data.table import Table
from bayesedu.definition.regression import LinearIndex
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.thresholds import read_rules
from bayesedu.errors import DataError
from bayesedu.report.names import free
from bayesedu.tools import weighted

QUINTILE = "talent_quintile"

# A missing national grade is summed over this many, each the middle of an equal share of the rest.
_STAND_INS = 24


class TalentScale(NamedTuple):
    """The fitted applicants' mean and sd before standardising, and their quintiles after it.

    `stand_ins` are the national grades that a missing one may have been, each as likely.
    """

    mean: float
    sd: float
    quintiles: Array
    stand_ins: Array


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

    A *case* is an applicant with a national grade. Those whose grade is known come first; each of
    the others is then a case for each of the stand-ins.

    Attributes
    ----------
    owner, known
        Each case's applicant, and the number of those whose national grade is known.
    major, pattern
        Each case's major, and its pattern of national grade and covariates, from zero.
    first, order, starts
        A case of each pattern; and the cases by pattern and then major, with the
        position at which each such cell starts.
    thresholds
        (majors, 2), on the stage-1 and final scores; minus infinity where one does not bind.
    multiples
        How many pass stage 1 today, for each of a major's seats.
    weight
        For how many applicants each row stands.
    """

    owner: Array
    known: int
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
    multiples: Array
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
    given = table.frame["national"].to_numpy()
    scale = fitted.scale if fitted else _talent_scale(given, weight, options)
    known, unknown = np.flatnonzero(~np.isnan(given)), np.flatnonzero(np.isnan(given))
    owner = np.r_[known, unknown.repeat(_STAND_INS)]
    national = np.r_[given[known], np.tile(scale.stand_ins, len(unknown))]
    talent = (_raw_talent(national, options) - scale.mean) / scale.sd
    middles = np.zeros(len(given))
    middles[known] = talent[: len(known)]
    grade, taste, effort = (_with_talent(table, middles, d, talent, owner) for d in designs)
    if QUINTILE not in table:
        # Applicants with the same national grade stay together.
        quintile = 1 + np.searchsorted(scale.quintiles, middles)
        table.frame[QUINTILE] = (
            np.where(np.isnan(given), np.nan, quintile) if len(unknown) else quintile
        )
    # Other students need not have named a major.
    major = major_index(table.frame, options).clip(0)
    rules = (
        (fitted.thresholds, fitted.multiples)
        if fitted
        else read_rules(table, major, weight, options)
    )
    major = major[owner]
    _, first, pattern = np.unique(
        np.hstack([grade.matrix, taste.matrix]), axis=0, return_index=True, return_inverse=True
    )
    cell, n_cells = pattern * len(options.seats) + major, len(first) * len(options.seats)
    row, share = weighted.copies(weight)
    cases = np.bincount(owner)[row]
    starts = np.unique(owner, return_index=True)[1][row] - (cases.cumsum() - cases)
    case, share = starts.repeat(cases) + np.arange(cases.sum()), (share / cases).repeat(cases)
    return Sample(
        owner,
        len(known),
        major,
        national,
        talent,
        LinearIndex("grade", grade, ("stage",)),
        LinearIndex("taste", taste, ("other_major",)),
        LinearIndex("effort", effort),
        pattern,
        first,
        *by_cell(cell, n_cells),
        *rules,
        weight,
        scale,
        Simulated(owner[case], share, pattern[case], *by_cell(cell[case], n_cells)),
    )


def major_index(frame: pd.DataFrame, options: Options) -> Array:
    """Each applicant's major, as its position in `options.seats`."""
    return pd.Index(options.majors).get_indexer(frame["major"]).astype(np.int64)


def by_cell(cell: Array, n_cells: int) -> tuple[Array, Array]:
    """The applicants in order of their cells, and the position at which each cell starts."""
    order = np.argsort(cell, kind="stable")
    return order, np.searchsorted(cell[order], np.arange(n_cells + 1))


def _check_columns(table: Table, options: Options, *, estimating: bool) -> None:
    explained = ["major", *options.grades]
    if estimating:
        if options.stages == 2 and "stage_2" not in table:
            table.complain("For a single exam, set stages=1.")
        table.expect(["student", "major", "national", *options.grades])
    else:
        table.expect(["student", "national"], explained)
        for column in (name for name in explained if name not in table):
            table.frame[column] = np.nan
    table.labels("student")
    table.labels("major", options.majors, missing=not estimating)
    table.numbers("national", missing=True)
    table.numbers("stage_1", missing=not estimating)
    if options.stages == 2:
        table.numbers("stage_2", missing=True)
    elif "stage_2" in table:
        table.refuse(table.frame["stage_2"].notna(), "stage_2", "there is a grade, but stages=1")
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
    for name in (name for name in ("major", *options.grades) if name in used):
        table.warn(
            f"{name!r} is a covariate, but the model explains it. Simulations and policies will "
            "hold the covariate at its observed value."
        )
    if lacking := table.frame["national"].isna().sum():
        table.warn(
            f"Column 'national': {lacking:,} grades are missing. They are taken to be missing at "
            "random, and to have been spread as the others are."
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


def _talent_scale(national: Array, weight: Array, options: Options) -> TalentScale:
    counted = ~np.isnan(national) & (weight > 0)
    if not counted.any() or np.ptp(national[counted]) == 0:
        state = "the same" if counted.any() else "missing"
        raise DataError(f"Column 'national' is {state} in every row, so it cannot measure talent.")
    raw, repeats = _raw_talent(national, options), weighted.frequencies(weight)
    mean, sd = weighted.mean(raw, repeats), weighted.sd(raw, repeats)
    quintiles = weighted.quantile((raw - mean) / sd, repeats, [0.2, 0.4, 0.6, 0.8])
    shares = (np.arange(_STAND_INS) + 0.5) / _STAND_INS
    stand_ins = np.quantile(
        national[counted], shares, weights=weight[counted], method="inverted_cdf"
    )
    return TalentScale(mean, sd, quintiles, stand_ins)


def _with_talent(
    table: Table, middles: Array, design: Design, talent: Array, owner: Array
) -> Design:
    """The cases' covariates, with the moments of the applicants' when talent is at `middles`."""
    names = [free(n, design.names, "_column") if n == "talent" else n for n in design.names]
    each = table.checked(("talent", *names), np.column_stack([middles, design.matrix]))
    matrix = np.column_stack([talent, design.matrix[owner]])
    return Design(each.names, matrix, Moments(each.mean, each.sd))
