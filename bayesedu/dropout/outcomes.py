"""The outcomes of a policy, and the statistics for predictive checks."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.core.outcomes import Groups, Outcome
from bayesedu.dropout import data
from bayesedu.dropout.economy import DOLLARS, Exits
from bayesedu.dropout.options import Options
from bayesedu.dropout.survey.reports import Reports

OUTCOMES = {
    "dropout": Outcome("share gone by the start of the semester", "share", ("semester",), "lower"),
    "dropout_averted": Outcome(
        "share of the status quo's dropout averted", "share", ("semester",), "higher"
    ),
    "graduation": Outcome("share who graduate", "share", better="higher"),
    "welfare": Outcome("lifetime welfare per student", "dollars", better="higher"),
    "hazard": Outcome(
        "share of those enrolled who leave before the semester", "share", ("semester",), "lower"
    ),
    "forced_out": Outcome("share forced out by a cut-off", "share", better="lower"),
}


def measure(exits: Exits, baseline: Exits, groups: Groups) -> dict[str, Array]:
    """Each of `OUTCOMES`, by group, and what the policy costs."""
    gone, gone_before = (
        np.cumsum(groups.mean(e.chosen + e.forced), axis=1) for e in (exits, baseline)
    )
    return {
        "dropout": gone[:, 1:],
        "dropout_averted": (gone_before - gone)[:, 1:] / np.maximum(gone_before[:, 1:], 1e-300),
        "graduation": 1 - gone[:, -1],
        "welfare": groups.mean(exits.welfare) * DOLLARS,
        "hazard": np.diff(gone) / np.maximum(1 - gone[:, :-1], 1e-300),
        "forced_out": groups.mean(exits.forced.sum(axis=1)),
        "spending": groups.mean(exits.paid) * DOLLARS,
    }


def statistics(table: pd.DataFrame, weights: Array, options: Options, survey: bool) -> xr.Dataset:
    """The paper's Tables 1 and 3. Dropout compounds the hazards, to allow for censoring."""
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
