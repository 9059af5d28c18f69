"""Today's rules as the data show them: the thresholds, and how many pass stage 1."""

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.table import Table
from bayesedu.definition.model import SYNTHETIC
from bayesedu.entry_exam.options import Options

# Published thresholds are rounded, and must not shut out the applicant who set them.
ROUNDING = 1e-4
# Weights that fill the seats exactly may add up to a rounding error more or less.
_SPARE = 1e-9
# Ties and absentees move the number who pass by this share of the quota, or by this many.
_SLACK, _FEW = 0.1, 2


def scores(frame: pd.DataFrame, options: Options) -> tuple[Array, Array]:
    """The stage-1 score, and the final score, which is NaN for those who did not sit stage 2."""
    first = (frame["stage_1"] + options.national_weight * frame["national"]).to_numpy()
    if options.stages == 1:
        return first, np.full(len(first), np.nan)
    weight = options.stage_1_weight
    return first, weight * first + (1 - weight) * frame["stage_2"].to_numpy()


def read_rules(table: Table, major: Array, weight: Array, options: Options) -> tuple[Array, Array]:
    """The (majors, 2) thresholds, given or else the lowest passing scores; and `Sample.multiples`.

    For ranks, a missing national grade counts as the median. It sets no stage-1 threshold.
    """
    frame, given = table.frame, options.thresholds or {}
    known, exact = frame["national"].notna().to_numpy(), scores(frame, options)[0]
    first, final = scores(frame.fillna({"national": frame["national"].median()}), options)
    sat, thresholds = ~np.isnan(final), np.full((len(options.seats), 2), -np.inf)
    for d, (name, seats) in enumerate(options.seats.items()):
        applied = (major == d) & (weight > 0)
        if name in given:
            thresholds[d] = [-np.inf if value is None else value for value in given[name]]
        elif options.stages == 1:
            thresholds[d, 0] = _last_admitted(seats, first[applied], weight[applied])
        elif weight[applied].sum() > seats + _SPARE:
            thresholds[d, 1] = _last_admitted(seats, final[applied & sat], weight[applied & sat])
            if options.stage_1_multiple is None:
                continue
            if not sat[applied].any():
                thresholds[d, 0] = first[applied].max()
                table.warn(
                    f"None of the {applied.sum():,} applicants to {name!r} has a stage-2 grade, so "
                    "its stage-1 threshold is put at their highest score. Give it in 'thresholds' "
                    "instead."
                )
                continue
            sure = applied & known if (applied & known & sat).any() else applied
            lowest = first[sure & sat].min()
            thresholds[d, 0] = lowest if (first[sure] < lowest).any() else -np.inf

    def below(row: pd.Series) -> str:
        score = row["stage_1"] + options.national_weight * row["national"]
        return (
            f"there is a stage-2 grade, but the stage-1 score of {score:g} is below the threshold "
            f"of {given[row['major']][0]:g} for {row['major']}"
        )

    stated = np.array([name in given for name in options.seats])[major]
    table.refuse(stated & sat & (exact < thresholds[major, 0] - ROUNDING), "stage_2", below)
    if options.stages == 1:
        return thresholds, np.ones(len(thresholds))
    passes = np.where(known, first >= thresholds[major, 0] - ROUNDING, sat)
    passed, with_grades = (np.bincount(major, weight * x, len(thresholds)) for x in (passes, sat))
    return thresholds, _multiples(table, thresholds[:, 0], passed, with_grades > 0, options)


def _last_admitted(seats: int, score: Array, weight: Array) -> float:
    best_first = np.argsort(-score)
    taken = weight[best_first].cumsum()
    if not len(taken) or taken[-1] <= seats + _SPARE:
        return -np.inf
    return float(score[best_first][np.argmax(taken >= seats - _SPARE)])


def _multiples(table: Table, cut: Array, passed: Array, seen: Array, options: Options) -> Array:
    """The stated multiple, except where the number who `passed` contradicts it."""
    seats, stated = np.array(list(options.seats.values())), options.stage_1_multiple or np.inf
    binds, quota = np.isfinite(cut), stated * seats
    given = binds & np.isin(options.majors, list(options.thresholds or ()))
    # At a threshold that was set beforehand, the number who clear it is a matter of chance.
    slack = np.maximum(_SLACK * passed, _FEW) + 3 * np.sqrt(passed) * given
    differs = seen & np.where(binds, np.abs(passed - quota) > slack, passed - quota > slack)
    # Values that were simulated at thresholds of the user's choosing say nothing of the rule.
    differs &= ~(given & (SYNTHETIC in table.frame.attrs.get("note", "")))
    if differs.any():
        counts = [
            f"{name!r} passed {count:,.0f} for {seats[d]:,} seats"
            + ", which is all" * (not binds[d])
            for d, (name, count) in enumerate(zip(options.majors, passed, strict=True))
            if differs[d]
        ]
        table.warn(
            f"'stage_1_multiple' is {options.stage_1_multiple}, but {'; '.join(counts[:5])}"
            f"{' and so on' * (len(counts) > 5)}. The status quo follows the data there. For exams "
            "with no cut between them, set stage_1_multiple=None."
        )
    uncut = differs.any() and not binds.any()
    return np.where(differs | uncut, np.where(binds, passed / seats, np.inf), stated)
