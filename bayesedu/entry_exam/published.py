"""Figures from Carvalho and Magnac (2010), and the values tuned to them."""

from typing import Any

import numpy as np
import pandas as pd

APPLICANTS = {"Barbalha": 739, "Sobral": 542, "Fortaleza": 2325}
"""Table 6."""

THRESHOLDS = {
    "Barbalha": (182.0476, 236.0816),
    "Sobral": (185.0476, 237.8046),
    "Fortaleza": (193.6667, 240.8465),
}
"""Table 9: the stage-1 and final thresholds of 2004."""


# Pooled over the majors of Table 6, national grades have a mean of 48.5 and an sd of 10.0.
_NATIONAL_RANGE = 12, 63
_NATIONAL_MEAN, _NATIONAL_SD = 48.55, 9.99


def tuned() -> dict[str, Any]:
    """Values for optimal effort. They are tuned to Tables 5, 6 and 9, and are not estimates."""
    return {
        "grade_intercept": np.array([66.6, 229.0]),
        "grade_coef": np.array([[9.55], [1.0]]),
        "grade_sd": np.array([4.43, 34.15]),
        "stage_2_return": 9.35,
        "effort_cost": 0.067,
        "effort_curvature": 3.0,
        "taste_intercept": np.array([-1.54, -1.55]),
        "taste_coef": np.array([[-0.257], [0.077]]),
        "taste_sd": np.array([1.38, 1.27]),
    }


def tables_7a_and_8() -> dict[str, Any]:
    """The paper's estimates, for reduced effort."""
    return {
        "grade_intercept": np.array([65.66, 234.30]),
        "grade_coef": np.array([[15.83], [2.66]]),
        "grade_sd": np.array([8.65, 33.42]),
        "effort_intercept": -0.61,
        "effort_coef": np.array([0.16]),
        "stage_1_return": 16.65,
        "stage_2_return": 25.93,
        "effort_cost": 1.0,
        "effort_curvature": 0.0,
        "taste_intercept": np.array([-5.91, -0.25]),
        "taste_coef": np.array([[-1.38], [0.005]]),
        "taste_sd": np.array([5.28, 0.24]),
    }


def population(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Synthetic applicants with whole national grades, in the layout of the data.

    Their majors and grades are placeholders, for a simulation to replace.
    """
    low, high = _NATIONAL_RANGE
    width = high - low + 1
    mean, sd = (_NATIONAL_MEAN - low + 0.5) / width, _NATIONAL_SD / width
    size = mean * (1 - mean) / sd**2 - 1
    national = low + np.floor(width * rng.beta(mean * size, (1 - mean) * size, n))
    return pd.DataFrame(
        {
            "student": np.arange(1, n + 1),
            "major": "Fortaleza",
            "national": national,
            "stage_1": national,
            "stage_2": np.nan,
        }
    )
