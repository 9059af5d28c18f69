"""A synthetic college. No paper has estimated this model, so these values stand in for one's.

They are invented, in round numbers, to resemble fits to US universities.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesedu.persistence import state

STUDENTS = 2000
OPTIONS: dict[str, Any] = {
    "covariates": "female + entry_score",
    "calendar": ("Fall 2010", "Spring 2011"),
    "skipped_terms": (),
    "last_term": "Spring 2024",
    "last_degree_term": "Spring 2024",
    "gpa_scale": (0, 4),
    "full_load": 15,
    "degree_credits": 120,
}
_FIRST_YEAR, _LAST_YEAR = 2010, 2023


def values() -> dict[str, Any]:
    """The parameters of the example."""
    blocks = {
        "grade_skew": state.Skew(low=0.5, high=0.6, overdue=0.1),
        "grade_noise": state.Noise(gpa=-0.15, first_term=0.1),
        "ability_trend": state.Trend(
            each_term=0.06, early=-0.1, first_term=0.05, year_end=0.0, reversion=0.06
        ),
        "utility_effect": state.Utility(
            expected_ability=0.3,
            gpa=-0.1,
            late_gpa=0.1,
            year_end_gpa=0.0,
            last_grade=0.05,
            last_load=1.5,
            first_term=0.4,
            early=-0.2,
            year_end=-0.9,
            back_from_pause=-0.5,
            halfway=-0.3,
            overdue=-0.4,
            surplus=-1.0,
        ),
        "dismissal_risk": state.DismissalRisk(
            base=-1.0, shortfall=-0.3, last_grade=0.0, first_term=-1.5, early=1.0, year_end=0.1
        ),
        "transfer_odds": state.TransferOdds(usual=-5.5, nearly_done=-4.5),
        "graduation_odds": state.GraduationOdds(
            at_0=-8.0,
            at_50=-6.0,
            at_75=-4.0,
            at_90=-1.8,
            at_100=-0.4,
            at_115=0.0,
            gpa=0.5,
            low_gpa=-1.2,
            last_load=-0.9,
            light_load=1.0,
            year_end=1.0,
            pace=1.5,
            early=-5.0,
            has_paused=1.2,
            too_soon=-0.8,
            due=0.5,
            overdue=0.4,
            long_overdue=-0.4,
        ),
        "pause_odds": state.PauseOdds(
            base=-3.3,
            gpa=-0.15,
            low_gpa=0.7,
            suspension=0.5,
            last_load=0.0,
            first_term=-0.5,
            early=0.3,
            year_end=0.2,
            back_from_pause=0.2,
            halfway=0.9,
            overdue=0.5,
        ),
        "pause_length": state.PauseLength(
            log_rate=0.0, gpa=0.3, halfway=0.3, log_shape=-0.3, halfway_shape=0.2
        ),
        "credits_mean": state.Earning(
            base=0.98,
            grade=0.02,
            failing=1.1,
            last_load=0.1,
            pace=0.2,
            first_term=0.0,
            year_end=0.08,
            progress=0.05,
            nearly_done=-0.15,
            due=-0.05,
            overdue=-0.07,
        ),
        "credits_spread": state.Spread(
            base=-2.5,
            year_end=0.3,
            progress=0.5,
            nearly_done=0.15,
            grade=-0.1,
            uneven=0.6,
            brought=0.2,
            skew=-0.3,
            year_end_skew=0.3,
        ),
    }
    return {
        "ability_coef": np.array([0.2, 0.25]),
        "ability_intercept": 2.8,
        "ability_brought": 0.1,
        "ability_sd": 0.55,
        "drift_sd": 0.22,
        "grade_sd": 0.36,
        "utility_coef": np.array([-0.05, 0.0]),
        "utility_intercept": 0.2,
        "degree_value": 5.5,
        "money_value": 0.08,
    } | {name: np.array(block) for name, block in blocks.items()}


def entrants(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Synthetic students, each with a first term whose grade is yet to be drawn."""
    year = _FIRST_YEAR + np.arange(n) % (_LAST_YEAR - _FIRST_YEAR + 1)
    brings = rng.random(n) < 0.2
    in_spring = brings & (rng.random(n) < 0.3)
    return pd.DataFrame(
        {
            "student": np.arange(1, n + 1),
            "term": [
                f"Spring {y + 1}" if s else f"Fall {y}"
                for y, s in zip(year, in_spring, strict=True)
            ],
            "gpa": 3.0,
            "credits": 15.0,
            "graduated": False,
            "entry_credits": brings * 15.0 * rng.integers(1, 5, n),
            "female": rng.permutation(n) % 2,
            "entry_score": rng.standard_normal(n).round(2),
        }
    )
