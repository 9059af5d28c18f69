"""Checks grades and credits, and finds the scale of the grades."""

import numpy as np
import pandas as pd

from bayesedu.persistence.records.ledger import count
from bayesedu.persistence.records.options import ReadingOptions
from bayesedu.persistence.records.sources import Sheet

OFF_SCALE = "grade off the scale, read as missing"

_TOPS = np.array([4, 4.3, 4.34, 4.5, 5, 6, 7, 10, 12, 15, 20, 30, 100, 110, 1000])
_STRAYS = 0.005
_YES = r"yes|y|true|1|1\.0"
# How many standard errors must lie between graduates and the rest to call low grades good.
_CLEAR = 3


def read_grades(terms: Sheet, rows: pd.DataFrame, options: ReadingOptions) -> tuple[float, float]:
    """Make grades and credits numbers, NaN where there is none; return the worst and best grade.

    `rows` says of each row `who` it is, and whether they are a `graduate`.
    """
    with terms.checking() as table:
        table.numbers("gpa", missing=True)
        for name in ("credits", "attempted"):
            if name in table.frame:
                table.numbers(name, 0, missing=True)
    _blank_ungraded(terms)
    frame, say = terms.frame, terms.ledger.say
    worst, best = options.gpa_scale or _infer_scale(frame["gpa"], rows)
    say(f"Grades run from {worst:g}, the worst, to {best:g}, the best (`gpa_scale`).")
    off = (frame["gpa"] < min(worst, best)) | (frame["gpa"] > max(worst, best))
    if options.off_scale == "refuse":
        with terms.checking() as table:
            table.refuse(
                off,
                "gpa",
                lambda row: (
                    f"{row['gpa']:g} is off the scale from {worst:g} to {best:g}; give "
                    '`gpa_scale`, or off_scale="missing" to read it as no grade'
                ),
            )
    elif off.any():
        named = ", ".join(f"{grade:g}" for grade in np.unique(frame["gpa"][off])[:5])
        say(f"Read as missing (`off_scale`): {count(off.sum(), 'grade')} off the scale ({named}).")
        terms.enter(frame.index[off], OFF_SCALE)
        frame["gpa"] = frame["gpa"].mask(off)
    return worst, best


def _infer_scale(gpa: pd.Series, rows: pd.DataFrame) -> tuple[float, float]:
    """The shortest usual scale that holds nearly every grade. Its good end is the graduates'."""
    grades = gpa.dropna()
    if grades.empty:
        return 0.0, 4.0
    # A code such as 99 for "no grade" must not stretch the scale, however common it is.
    least = _TOPS[min(np.searchsorted(_TOPS, grades.quantile(0.75, "lower")), len(_TOPS) - 1)]
    tops = _TOPS[(least <= _TOPS) & (1.5 * least >= _TOPS)]
    above = np.array([(grades > top).sum() for top in tops])
    above -= above[-1]
    # Many students get the best grade, so a few just above such a pile are mistakes.
    piled = np.array([(grades == top).mean() > 2 * _STRAYS for top in tops])
    top = float(tops[np.argmax((above <= 1) | (piled & (above <= _STRAYS * len(grades))))])
    students = rows.assign(gpa=gpa.where(gpa.between(0, top))).groupby("who").mean().dropna()
    means, finished = students["gpa"], students["graduate"] > 0
    if min(finished.sum(), (~finished).sum()) >= 5:
        error = np.hypot(means[finished].sem(), means[~finished].sem())
        if means[~finished].mean() - means[finished].mean() > _CLEAR * error:
            return top, float((grades < 1).mean() <= _STRAYS)
    return 0.0, top


def _blank_ungraded(terms: Sheet) -> None:
    """A zero in a term without courses, such as one on a work placement, is no grade."""
    frame, say = terms.frame, terms.ledger.say
    without_courses = {}
    if "coop" in frame:
        frame["coop"] = frame["coop"].astype("str").str.lower().str.fullmatch(_YES)
        without_courses["on a placement (`coop`)"] = frame["coop"]
    if "attempted" in frame:
        without_courses["with no credits attempted"] = frame["attempted"] == 0
    for why, rows in without_courses.items():
        if (ungraded := rows & (frame["gpa"] == 0)).any():
            say(f"A GPA of 0 is no grade in the {count(ungraded.sum(), 'row')} {why}.")
            terms.enter(frame.index[ungraded], f"GPA of 0 {why}, read as missing")
            frame["gpa"] = frame["gpa"].mask(ungraded)
    if "credits" in frame and "attempted" not in frame:
        zeros = ((frame["credits"] == 0) & (frame["gpa"] == 0)).sum()
        if zeros:
            say(
                f"A GPA of 0 with no credits, in {count(zeros, 'row')}, is read as a grade. An "
                "`attempted` column would tell failure from a term without courses."
            )
