"""Checks grades and credits, and finds the scale of the grades."""

import numpy as np
import pandas as pd

from bayesedu.persistence.records.ledger import count
from bayesedu.persistence.records.options import ReadingOptions
from bayesedu.persistence.records.sources import Sheet

_TOPS = np.array([4, 4.3, 4.34, 4.5, 5, 6, 7, 10, 12, 15, 20, 30, 100, 110, 1000])
_STRAYS = 0.005
# How many standard errors must lie between graduates and the rest to call low grades good.
_CLEAR = 3


def read_grades(terms: Sheet, graduates: pd.Series, options: ReadingOptions) -> tuple[float, float]:
    """Make grades and credits numbers, NaN where there is none; return the worst and best grade."""
    with terms.checking() as table:
        table.numbers("gpa", missing=True)
        for name in ("credits", "attempted"):
            if name in table.frame:
                table.numbers(name, 0, missing=True)
    _blank_ungraded(terms)
    frame, say = terms.frame, terms.ledger.say
    worst, best = options.gpa_scale or infer_scale(frame["gpa"], frame["student"], graduates)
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
        terms.enter(frame.index[off], "grade off the scale, read as missing")
        frame["gpa"] = frame["gpa"].mask(off)
    return worst, best


def infer_scale(gpa: pd.Series, students: pd.Series, graduates: pd.Series) -> tuple[float, float]:
    """The shortest usual scale that holds nearly every grade. Its good end is the graduates'."""
    grades = gpa.dropna()
    if grades.empty:
        return 0.0, 4.0
    # A code such as 99 for "no grade" must not stretch the scale, however common it is.
    least = _TOPS[min(np.searchsorted(_TOPS, grades.quantile(0.75, "lower")), len(_TOPS) - 1)]
    tops = _TOPS[(_TOPS >= least) & (_TOPS <= 1.5 * least)]
    above = np.array([(grades > top).sum() for top in tops])
    top = float(tops[np.argmax(above - above[-1] <= max(_STRAYS * len(grades), 1))])
    means = gpa.where(gpa.between(0, top)).groupby(students).mean().dropna()
    finished = means.index.isin(graduates)
    if min(finished.sum(), (~finished).sum()) >= 5:
        error = np.hypot(means[finished].sem(), means[~finished].sem())
        if means[~finished].mean() - means[finished].mean() > _CLEAR * error:
            return top, float((grades < 1).mean() <= _STRAYS)
    return 0.0, top


def _blank_ungraded(terms: Sheet) -> None:
    """A zero in a term without courses, such as one on a placement, is no grade."""
    frame = terms.frame
    if "attempted" in frame:
        ungraded = (frame["attempted"] == 0) & (frame["gpa"] == 0)
        if ungraded.any():
            terms.ledger.say(f"No credits were attempted in {count(ungraded.sum(), 'term')}.")
            terms.enter(frame.index[ungraded], "no credits attempted, so no grade")
            frame["gpa"] = frame["gpa"].mask(ungraded)
    elif "credits" in frame and (zeros := ((frame["credits"] == 0) & (frame["gpa"] == 0)).sum()):
        terms.ledger.say(
            f"A GPA of 0 with no credits, in {count(zeros, 'row')}, is read as a grade. An "
            "`attempted` column would tell failure from a term without courses."
        )
