"""The statistics that the paper reports or matches, for predictive checks."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.retaking.data import choices
from bayesedu.retaking.takers import Takers
from bayesedu.tools import weighted

_THIRDS = [1 / 3, 2 / 3]


def statistics(takers: Takers, table: pd.DataFrame) -> xr.Dataset:
    """Table 4, the moments of Figure 1, the cells of Figure 3 and the covariances of (7)."""
    top, groups = takers.options.top_attempt, [str(label) for label in takers.options.groups]
    names, is_first = takers.names[takers.seen], ~table["student"].duplicated().to_numpy()
    measures, student = table[names].to_numpy(), np.cumsum(is_first) - 1
    attempt = table["attempt"].clip(upper=top).to_numpy()
    gpa, score = measures[:, 0], measures @ takers.weights[takers.seen]
    group, weight, repeats = takers.group[student], takers.weight[student], takers.repeats[student]
    cells = [
        np.flatnonzero((group == g) & (attempt == t + 1)) for g, t in np.ndindex(len(groups), top)
    ]

    def by_attempt(statistic: Callable[[Array], float], about: str) -> xr.DataArray:
        grid = np.reshape([statistic(rows) for rows in cells], (len(groups), top))
        return xr.DataArray(grid, dims=("group", "attempt"), attrs={"about": about})

    first, retaker = attempt == 1, attempt > 1
    pairs = list(itertools.combinations(range(len(names)), 2))
    correlation = _correlation(measures[first], repeats[first])
    levels = "low", "mid", "high"
    result = xr.Dataset(
        {
            "takers": by_attempt(lambda i: weight[i].sum(), "number of takers"),
            "mean_gpa": by_attempt(lambda i: weighted.mean(gpa[i], repeats[i]), "mean GPA"),
            "mean_score": by_attempt(
                lambda i: weighted.mean(score[i], repeats[i]), "mean placement score"
            ),
            "sd_score": by_attempt(
                lambda i: weighted.sd(score[i], repeats[i], ddof=1), "sd of the placement score"
            ),
            "retakers": xr.DataArray(
                np.bincount(_ninths(takers, gpa, score)[retaker], weight[retaker], 9),
                dims="gpa_and_score",
                attrs={"about": "retakers by third of GPA, and of score within it"},
            ),
            "correlation": xr.DataArray(
                [correlation[pair] for pair in pairs],
                dims="pair",
                attrs={"about": "correlation among first-time takers"},
            ),
        },
        {
            "group": groups,
            "attempt": range(1, top + 1),
            "gpa_and_score": [f"{a}, {b}" for a in levels for b in levels],
            "pair": [f"{names[a]}, {names[b]}" for a, b in pairs],
        },
    )
    if not takers.has_gpa:
        result = result.drop_vars(["mean_gpa", "retakers", "gpa_and_score"])
    if not pairs:
        result = result.drop_vars(["correlation", "pair"])
    if (mark := takers.options.pass_mark) is not None:
        passed = (score >= mark).astype(np.float64)
        result["passed"] = by_attempt(
            lambda i: weighted.mean(passed[i], repeats[i]), "share who pass"
        )
    if takers.panel:
        gain = np.where(is_first, np.nan, np.diff(score, prepend=0))
        about = "of the gain on the attempt before"
        result["mean_gain"] = by_attempt(
            lambda i: weighted.mean(gain[i], repeats[i]), f"mean {about}"
        )
        result["sd_gain"] = by_attempt(lambda i: weighted.sd(gain[i], repeats[i]), f"sd {about}")
    if schooling := takers.schooling:
        made = choices(table[schooling.columns][is_first], schooling.flags)
        cell = takers.group * takers.n_choices + made
        counts = np.bincount(cell, takers.weight, len(groups) * takers.n_choices)
        result["schooling"] = xr.DataArray(
            counts.reshape(len(groups), -1),
            {"group": groups, "choice": schooling.coords["choice"]},
            attrs={"about": "takers by schooling choice"},
        )
    return result


def _correlation(measures: Array, repeats: Array) -> Array:
    if np.count_nonzero(repeats) < 2:
        return np.full((measures.shape[1],) * 2, np.nan)
    covariance = np.atleast_2d(np.cov(measures.T, aweights=repeats, ddof=0))
    sd = np.sqrt(covariance.diagonal())
    with np.errstate(invalid="ignore"):
        return np.asarray(covariance / np.outer(sd, sd))


def _ninths(takers: Takers, gpa: Array, score: Array) -> Array:
    """Each student's cell, with the borders always drawn from the observed data."""
    borders = weighted.quantile(takers.measures[:, 0], takers.repeats, _THIRDS)
    observed, row = np.searchsorted(borders, takers.measures[:, 0]), np.searchsorted(borders, gpa)
    within = [takers.repeats * (observed == k) for k in range(3)]
    limits = np.array(
        [weighted.quantile(takers.score, r if r.any() else takers.repeats, _THIRDS) for r in within]
    )
    return 3 * row + (score[:, None] > limits[row]).sum(axis=1)
