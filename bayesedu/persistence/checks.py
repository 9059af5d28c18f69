"""The statistics for predictive checks: what an office would count in its own records."""

from itertools import pairwise

import numpy as np
import xarray as xr

from bayesedu._types import Array
from bayesedu.persistence import outcomes
from bayesedu.persistence.data import Histories
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import Standing

_GPA_EDGES = np.array([1.5, 2.0, 2.5, 3.0])


def statistics(seen: Histories, setting: Setting, weights: Array) -> xr.Dataset:
    """Exits, pauses, grades and credits by term, and graduation by years since entry.

    An exit is a last term without a degree, at least a year before the records end.
    """
    terms = outcomes.coords(setting)["term"]
    period, weight = setting.clock[seen.tick], weights[seen.student]
    number = seen.standing.terms.astype(np.int64) - 1

    def by_term(values: Array, counted: Array) -> Array:
        totals, counts = (
            np.bincount(number, x * weight * counted, len(terms))[: len(terms)] for x in (values, 1)
        )
        return totals / np.where(counts > 0, counts, np.nan)

    ends = min(setting.last_period - setting.per_year, setting.last_degree_period)
    decides = ~seen.graduated & (period <= ends)
    of_row = band(seen.standing)
    by_band = [by_term(seen.is_last, decides & (of_row == k)) for k in range(len(_GPA_EDGES) + 1)]
    grade, graded = setting.to_college(seen.term.grade), seen.term.graded
    spread = np.sqrt(np.maximum(by_term(grade**2, graded) - by_term(grade, graded) ** 2, 0))
    found = {
        "graduation_within": (
            ["years"],
            _graduation(seen, setting, weights),
            "share who graduate in time",
            "share",
        ),
        "exits": (["term"], by_term(seen.is_last, decides), "share who leave for good", "share"),
        "exits_by_gpa": (["gpa_band", "term"], by_band, "share who leave, by GPA", "share"),
        "pauses": (
            ["term"],
            by_term(~seen.is_last & (seen.skipped > 0), decides),
            "share who pause and come back",
            "share",
        ),
        "mean_grade": (["term"], by_term(grade, graded), "mean grade", "grade points"),
        "grade_sd": (["term"], spread, "standard deviation of grades", "grade points"),
    }
    if setting.has_credits:
        credits = by_term(seen.term.load * setting.full_load, seen.term.counted)
        found["mean_credits"] = (["term"], credits, "mean credits earned", "credits")
    return xr.Dataset(
        {
            name: (dims, np.array(values), {"about": about, "unit": unit})
            for name, (dims, values, about, unit) in found.items()
        },
        {"term": list(terms), "years": list(outcomes.YEARS), "gpa_band": bands(setting)},
    )


def _graduation(seen: Histories, setting: Setting, weights: Array) -> list[float]:
    """Among those whom the records follow for long enough to tell."""
    entry, last = (setting.clock[seen.tick[rows]] for rows in (seen.is_first, seen.is_last))
    dated = last + setting.degree_lag[last % setting.per_year]
    known_until = setting.last_degree_period + min(setting.degree_lag.min(), 0)
    shares = []
    for years in outcomes.YEARS:
        limit = entry + years * setting.per_year
        followed = weights * (limit - 1 <= known_until)
        in_time = seen.graduated[seen.is_last] & (dated < limit)
        shares.append(followed @ in_time / followed.sum() if followed.any() else np.nan)
    return shares


def band(standing: Standing) -> Array:
    """The place of each GPA among the `bands`, or -1 before any grade."""
    return np.where(standing.graded, np.digitize(standing.gpa + 1e-9, _GPA_EDGES), -1)


def bands(setting: Setting) -> list[str]:
    """The bands of GPA, from the worst, on the college's scale."""
    edges = [f"{edge:.4g}" for edge in setting.to_college(np.array([0, *_GPA_EDGES, 4]))]
    return [f"{low} to {high}" for low, high in pairwise(edges)]
