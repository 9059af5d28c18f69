"""The statistics of the paper's Tables 5 and 6, for predictive checks."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.entry_exam.data import major_index
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.thresholds import scores
from bayesedu.tools import weighted

_ABOUT = {
    "applicants": "applicants",
    "national_mean": "mean national grade",
    "score_mean": "mean stage-1 score",
    "score_sd": "sd of the stage-1 score",
    "score_p10": "10th percentile of the stage-1 score",
    "score_median": "median stage-1 score",
}
_OF_STAGE_2 = {
    "passed": "applicants who sit stage 2",
    "passed_score_median": "median stage-1 score of those who pass",
    "stage_2_mean": "mean stage-2 grade",
    "stage_2_sd": "sd of the stage-2 grade",
    "grade_correlation": "correlation of the two grades, given the national grade",
}


def statistics(table: pd.DataFrame, options: Options, students: Array, weight: Array) -> xr.Dataset:
    """Each statistic by major, and each applicant's stage-1 grade."""
    major, repeats = major_index(table, options), weighted.frequencies(weight)
    national, stage_2 = table.reindex(columns=["national", "stage_2"]).to_numpy(np.float64).T
    score = scores(table, options)[0]
    rows = [
        _of_one_major(*(x[major == d] for x in (national, score, stage_2, weight, repeats)))
        for d in range(len(options.seats))
    ]
    arrays = {
        name: ("major", np.array([row[name] for row in rows], dtype=np.float64), {"about": about})
        for name, about in (_ABOUT | (_OF_STAGE_2 if options.stages == 2 else {})).items()
    }
    arrays["stage_1"] = "student", table["stage_1"].to_numpy(), {"about": "stage-1 grade"}
    return xr.Dataset(arrays, {"major": options.majors, "student": students})


def _of_one_major(
    national: Array, score: Array, stage_2: Array, weight: Array, repeats: Array
) -> dict[str, float | Array]:
    sat = ~np.isnan(stage_2)
    return {
        "applicants": weight.sum(),
        "passed": weight[sat].sum(),
        "national_mean": weighted.mean(national, repeats),
        "score_mean": weighted.mean(score, repeats),
        "score_sd": weighted.sd(score, repeats, ddof=1),
        "score_p10": weighted.quantile(score, repeats, 0.1),
        "score_median": weighted.quantile(score, repeats, 0.5),
        "passed_score_median": weighted.quantile(score[sat], repeats[sat], 0.5),
        "stage_2_mean": weighted.mean(stage_2, repeats),
        "stage_2_sd": weighted.sd(stage_2, repeats, ddof=1),
        "grade_correlation": _given_first(np.array([national, score, stage_2]), repeats),
    }


def _given_first(values: Array, repeats: Array) -> float:
    """The partial correlation of the last two of three rows; NaN if too few have all."""
    seen = ~np.isnan(values).any(axis=0) & (repeats > 0)
    if seen.sum() < 4:
        return np.nan
    covariance = np.cov(values[:, seen], aweights=repeats[seen], ddof=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        left = covariance - np.outer(covariance[0], covariance[0]) / covariance[0, 0]
        return float(left[1, 2] / np.sqrt(left[1, 1] * left[2, 2]))
