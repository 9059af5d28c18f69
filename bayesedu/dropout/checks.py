"""The statistics of the paper's Tables 1 and 3, for predictive checks."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.dropout import data
from bayesedu.dropout.options import Options
from bayesedu.dropout.survey.reports import Reports


def statistics(table: pd.DataFrame, weights: Array, options: Options, survey: bool) -> xr.Dataset:
    """Dropout compounds the hazards, to allow for censoring."""
    seen, mean = data.histories(table, options.semesters), partial(_mean, weights)
    left, enrolled = 1 - seen.enrolled[1:], seen.enrolled == 1
    hazard = mean(left)
    edges = options.gpa(np.array([2.0, 3.0]))
    bands = [f"below {edges[0]:g}", f"{edges[0]:g} to {edges[1]:g}", f"{edges[1]:g} and up"]
    band = np.where(seen.graded[1:] > 0, np.digitize(seen.gpa[1:] + 1e-9, edges), -1)
    by_band = [mean(np.where(band == k, left, np.nan)) for k in range(len(bands))]
    ever_left = (left == 1).any(axis=0)
    by_exit = [mean(np.where(ever_left == flag, seen.grade, np.nan))[:-1] for flag in (False, True)]
    spread = np.sqrt(np.maximum(mean(seen.grade**2) - mean(seen.grade) ** 2, 0))
    found = {
        "dropout": (
            ["semester"],
            1 - np.cumprod(1 - np.nan_to_num(hazard)),
            "share gone by the start of the semester",
        ),
        "hazard": (["semester"], hazard, "share leaving before the semester"),
        "hazard_by_gpa": (["gpa_band", "semester"], by_band, "share leaving, by cumulative GPA"),
        "mean_grade": (["graded_semester"], mean(seen.grade), "mean grade"),
        "grade_sd": (["graded_semester"], spread, "standard deviation of grades"),
        "grade_by_exit": (
            ["career", "early_semester"],
            by_exit,
            "mean grade of stayers and of leavers",
        ),
        "semesters_enrolled": (["student"], enrolled.sum(axis=0), "semesters enrolled"),
    }
    if survey:
        names = "share who enjoy school", "mean sd of beliefs", "mean expected grade"
        for field, answers, about in zip(
            Reports._fields, Reports.of(table, options.semesters), names, strict=True
        ):
            found[f"mean_{field}"] = (
                ["graded_semester"],
                mean(np.where(enrolled, answers, np.nan)),
                about,
            )
    semesters = np.arange(1, options.semesters + 1)
    return xr.Dataset(
        {
            name: (dims, np.array(values), {"about": about})
            for name, (dims, values, about) in found.items()
        },
        {
            "semester": semesters[1:],
            "graded_semester": semesters,
            "early_semester": semesters[:-1],
            "gpa_band": bands,
            "career": ["stayers", "leavers"],
            "student": np.asarray(table["student"].unique()),
        },
    )


def _mean(weights: Array, values: Array) -> Array:
    """The weighted mean over students of what is observed, or NaN."""
    counts = (weights * ~np.isnan(values)).sum(axis=-1)
    return np.nansum(weights * values, axis=-1) / np.where(counts > 0, counts, np.nan)
