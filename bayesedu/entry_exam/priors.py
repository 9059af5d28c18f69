"""The parameters, with default priors scaled to the spread of the grades."""

import numpy as np
import pandas as pd

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition.parameters import Link, Parameter
from bayesedu.definition.priors import log_normal, normal, prior
from bayesedu.definition.regression import uncentred
from bayesedu.entry_exam.data import Sample
from bayesedu.entry_exam.options import Options
from bayesedu.errors import DataError
from bayesedu.tools import weighted

POSITIVE = ("grade_sd", "taste_sd", "stage_1_return", "stage_2_return", "effort_cost")
"""The parameters that may not be zero."""


def declare(data: pd.DataFrame, sample: Sample, options: Options) -> list[Parameter]:
    """Grades, then effort, then tastes."""
    mean, sd = _grade_moments(data[options.grades], weighted.frequencies(sample.weight))
    parameters = [
        *sample.grade.parameters("grade without effort, points", normal(mean, sd), sd),
        Parameter("grade_sd", log_normal(sd / 2, 0.8), "noise in the grade, points", ("stage",)),
    ]
    # The effort that adds one sd to the stage-1 grade.
    effort = sd[0] / options.effort_unit
    if options.effort == "reduced":
        effort = 1.0
        about = "stage-1 points for a unit of effort"
        parameters += [
            *sample.effort.parameters("mean of effort before censoring", normal(0, 1.5), 1.0),
            Parameter("stage_1_return", log_normal(sd[0], 0.8), about),
        ]
    if options.stages == 2:
        about = "stage-2 points for a unit of effort"
        parameters.append(Parameter("stage_2_return", log_normal(sd[1] / 2 / effort, 1.0), about))
    parameters += [
        Parameter("effort_cost", log_normal(0.2 / effort, 1.0), "marginal cost of first effort"),
        Parameter("effort_curvature", log_normal(1 / effort, 1.0), "growth of marginal cost"),
    ]
    return parameters + _tastes(sample) * (len(options.seats) > 1) + _factor(sd, options)


def _factor(sd: Array, options: Options) -> list[Parameter]:
    """The factor's sign is that of ability; or without it, of the taste for the reference major."""
    about = "effect of one sd of the ability that applicants know, points"
    ability = Parameter("ability_effect", log_normal(0.3 * sd, 0.7), about, ("stage",))
    about = "correlation of the grades' noise, from ability that applicants do not know"
    unknown = Parameter("grade_correlation", prior("Beta", alpha=2, beta=4), about)
    spread = normal(0, 0.5)
    if not options.unobserved_ability:
        lower = np.where(np.array(options.majors) == options.reference_major, 0, -np.inf)
        spread = prior("TruncatedNormal", mu=0, sigma=0.5, lower=lower, upper=np.inf)
    about = "utility of the major: effect of one sd of the common factor"
    return [
        *[ability, unknown][: options.stages] * options.unobserved_ability,
        *[Parameter("taste_loading", spread, about, ("major",))] * options.correlated_tastes,
    ]


def _grade_moments(data: pd.DataFrame, repeats: Array) -> tuple[Array, Array]:
    """Each stage's mean and sd. Stage 2 borrows those of stage 1 if too few sat it."""
    grades = data.to_numpy().T
    mean = np.array([weighted.mean(grade, repeats) for grade in grades])
    sd = np.array([weighted.sd(grade, repeats, ddof=1) for grade in grades])
    # Rounding in the mean must not pass for variation.
    sd[sd <= 1e-12 * np.abs(mean)] = 0
    if not sd[0] > 0:
        raise DataError("Column 'stage_1' is the same in every row.")
    return np.where(np.isnan(mean), mean[0], mean), np.where(sd > 0, sd, sd[0])


def _tastes(sample: Sample) -> list[Parameter]:
    """Choices pin down a taste's mean in units of its sd far better than either alone."""
    design, major = sample.taste.design, ("other_major",)
    slopes = (*major, "taste_covariate")

    def intercept(in_sd: Tensor, earlier: Tensors) -> Tensor:
        return uncentred({"taste_coef": design.mean}, in_sd * earlier["taste_sd"], earlier)

    about = "utility of the major, in sd of the reference major's"
    return [
        Parameter("taste_sd", log_normal(1.0, 0.7), f"{about}: sd", major),
        Parameter(
            "taste_coef",
            normal(0, 0.5 / design.sd),
            f"{about}: effect of one unit",
            slopes,
            Link("in_sd", slopes, _times_sd, optional=True),
        ),
        Parameter(
            "taste_intercept",
            normal(0, 1.5),
            f"{about}: at covariates of zero",
            major,
            Link("in_sd", major, intercept, optional=True),
        ),
    ]


def _times_sd(in_sd: Tensor, earlier: Tensors) -> Tensor:
    return in_sd * earlier["taste_sd"][:, None]
