"""The parameters, with default priors that take only their scale from the data."""

from typing import Any

import numpy as np

from bayesedu._types import Array
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.priors import log_normal, normal
from bayesedu.persistence.data import Histories
from bayesedu.persistence.state import (
    PIVOT,
    DismissalRisk,
    Earning,
    GraduationOdds,
    Noise,
    PauseLength,
    PauseOdds,
    Skew,
    Spread,
    TransferOdds,
    Trend,
    Utility,
)
from bayesedu.persistence.world import Cohort
from bayesedu.tools import weighted

# Each block's dim, what it is, and the mean and sd of each of its fields.
_BLOCKS: dict[str, tuple[str, str, Any]] = {
    "grade_skew": (
        "grade_range",
        "how much noisier low grades are than high ones",
        Skew(low=(0.2, 0.4), high=(0.2, 0.4), overdue=(0, 0.2)),
    ),
    "grade_noise": (
        "noise_factor",
        "what is added to the log sd of a grade",
        Noise(gpa=(0, 0.15), first_term=(0, 0.2)),
    ),
    "ability_trend": (
        "trend_factor",
        "rise of ability after a term, grade points",
        Trend(
            each_term=(0, 0.05),
            early=(0, 0.15),
            first_term=(0, 0.15),
            year_end=(0, 0.1),
            reversion=(0.05, 0.05),
        ),
    ),
    "utility_effect": (
        "utility_factor",
        "utility of a term: effect of one unit, in shocks",
        Utility(
            expected_ability=(0, 0.3),
            gpa=(0, 0.3),
            late_gpa=(0, 0.5),
            year_end_gpa=(0, 0.3),
            last_grade=(0, 0.3),
            last_load=(0, 1),
            first_term=(0, 0.75),
            early=(0, 1),
            year_end=(0, 0.75),
            back_from_pause=(0, 0.75),
            halfway=(0, 0.75),
            overdue=(0, 0.75),
            surplus=(0, 1.5),
        ),
    ),
    "dismissal_risk": (
        "dismissal_factor",
        "log rate of dismissal for each grade point below the threshold",
        DismissalRisk(
            base=(-1, 1),
            shortfall=(0, 0.5),
            last_grade=(0, 0.5),
            first_term=(0, 1),
            early=(0, 1.5),
            year_end=(0, 0.75),
        ),
    ),
    "transfer_odds": (
        "transfer_factor",
        "log odds of leaving for reasons other than grades",
        TransferOdds(usual=(-5, 1), nearly_done=(-4.5, 1)),
    ),
    "graduation_odds": (
        "graduation_factor",
        "log odds of graduating after a term",
        GraduationOdds(
            at_0=(-8, 2),
            at_50=(-5, 2),
            at_75=(-3, 1.5),
            at_90=(-1.5, 1.5),
            at_100=(0, 1.5),
            at_115=(0.5, 1.5),
            gpa=(0, 0.75),
            low_gpa=(0, 0.75),
            last_load=(0, 1),
            light_load=(0, 1),
            year_end=(0, 1),
            pace=(0, 1),
            early=(-2, 3),
            has_paused=(0, 1),
            too_soon=(0, 1),
            due=(0, 1),
            overdue=(0, 1),
            long_overdue=(0, 1),
        ),
    ),
    "pause_odds": (
        "pause_factor",
        "log odds of a pause",
        PauseOdds(
            base=(-2.5, 1),
            gpa=(0, 0.5),
            low_gpa=(0, 0.5),
            suspension=(0, 0.75),
            last_load=(0, 1),
            first_term=(0, 0.75),
            early=(0, 1.5),
            year_end=(0, 0.75),
            back_from_pause=(0, 0.75),
            halfway=(0, 0.75),
            overdue=(0, 0.75),
        ),
    ),
    "pause_length": (
        "length_factor",
        "Weibull length of a pause, in terms",
        PauseLength(
            log_rate=(0, 0.5),
            gpa=(0, 0.3),
            halfway=(0, 0.5),
            log_shape=(-0.3, 0.3),
            halfway_shape=(0, 0.4),
        ),
    ),
    "credits_mean": (
        "credits_factor",
        "credits earned in a term, in usual loads",
        Earning(
            base=(1, 0.1),
            grade=(0, 0.1),
            failing=(0.7, 0.25),
            last_load=(0, 0.2),
            pace=(0.2, 0.2),
            first_term=(0, 0.1),
            year_end=(0, 0.15),
            progress=(0, 0.15),
            nearly_done=(0, 0.15),
            due=(0, 0.15),
            overdue=(0, 0.15),
        ),
    ),
    "credits_spread": (
        "spread_factor",
        "log scale of the noise in a term's credits, in usual loads; and its log skew",
        Spread(
            base=(-2.1, 0.5),
            year_end=(0, 0.3),
            progress=(0, 0.5),
            nearly_done=(0, 0.3),
            grade=(0, 0.3),
            uneven=(0, 0.75),
            brought=(0, 0.3),
            skew=(0, 0.3),
            year_end_skew=(0, 0.3),
        ),
    ),
}
_GRADES = "grade points out of four"


def coords(cohort: Cohort) -> Coords:
    """The labels of the parameters' dims."""
    return {
        **cohort.ability.coords,
        **cohort.utility.coords,
        **mixtures.coords(cohort.setting.options.n_types),
        **{dim: fields._fields for dim, _, fields in _BLOCKS.values()},
    }


def parameters(cohort: Cohort, seen: Histories, weights: Array) -> list[Parameter]:
    """Every parameter."""
    mean, sd = _moments(seen, weights)
    n_types = cohort.setting.options.n_types
    declared = [
        *cohort.ability.parameters(f"ability at entry, {_GRADES}", normal(mean, sd / 2), sd / 3),
        Parameter(
            "ability_brought", normal(0, sd / 3), f"ability of those who bring credits, {_GRADES}"
        ),
        *mixtures.ordered_effects("ability_type", n_types, sd, f"ability over type 1, {_GRADES}"),
        Parameter(
            "ability_sd",
            log_normal(sd / 2, 0.5),
            f"sd of ability at entry, given covariates and type, {_GRADES}",
        ),
        Parameter("drift_sd", log_normal(sd / 5, 0.5), f"sd of a term's drift in it, {_GRADES}"),
        Parameter("grade_sd", log_normal(sd / 2, 0.5), f"sd of a grade around it, {_GRADES}"),
        *cohort.utility.parameters("utility of a term, in shocks", normal(0, 0.4), 0.1),
        *mixtures.effects("utility_type", n_types, 0.3, "utility over type 1, in shocks"),
        Parameter("degree_value", normal(4, 2), "value of a degree over leaving, in shocks"),
        # Transcripts say nothing of this. The prior spans two orders of magnitude.
        Parameter("money_value", log_normal(0.03, 1.4), "value of money, in shocks for $1,000"),
        *(
            Parameter(name, normal(*np.array(fields, dtype=float).T), about, (dim,))
            for name, (dim, about, fields) in _BLOCKS.items()
        ),
        *mixtures.shares(n_types),
    ]
    return [p for p in declared if cohort.setting.has_credits or not p.name.startswith("credits")]


def _moments(seen: Histories, weights: Array) -> tuple[float, float]:
    """The mean and sd of grades, or usual ones if they do not vary."""
    grades = np.where(seen.term.graded, seen.term.grade, np.nan)
    repeats = weighted.frequencies(weights)[seen.student]
    sd = weighted.sd(grades, repeats)
    return (weighted.mean(grades, repeats), sd) if sd > 1e-6 else (PIVOT, 1.0)
