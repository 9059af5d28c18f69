"""The parameters, with default priors that take only their scale from the data."""

import numpy as np

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Link, Parameter
from bayesedu.definition.priors import Prior, log_normal, normal
from bayesedu.definition.regression import centring, uncentred
from bayesedu.dropout.economy import UTILITY, Cohort, Semester
from bayesedu.dropout.survey.reports import Reports
from bayesedu.inference.transforms import Power

_MONEY = "$100,000 a semester"
# Tuned for the sampler alone. The ridge that it straightens thins with the root of the students.
_KNEE = 6.0


def parameters(cohort: Cohort, reports: Reports | None) -> list[Parameter]:
    """Every parameter; `reports` is None for Bayesian beliefs."""
    options = cohort.options
    mean, sd = _moments(cohort.histories.grade, float(options.gpa(2.0)), options.span / 4)
    declared = [
        *cohort.ability.parameters("mean ability, GPA points", normal(mean, sd), sd / 2),
        *mixtures.ordered_effects(
            "ability_type", options.n_types, sd, "ability over type 1, GPA points"
        ),
        Parameter(
            "ability_sd",
            log_normal(sd / 2, 0.7),
            "sd of ability given covariates and type, GPA points",
        ),
        Parameter("grade_sd", log_normal(sd / 2, 0.7), "sd of a grade around ability, GPA points"),
        *_utility(cohort, mean, sd, reports),
        *mixtures.shares(options.n_types),
    ]
    if options.optimism:
        declared.append(
            Parameter(
                "optimism", normal(0, sd / 2), "belief at entry less mean ability, GPA points"
            )
        )
    return declared + (_updating(reports, mean, sd, options.span) if reports else [])


def _utility(cohort: Cohort, mean: float, sd: float, reports: Reports | None) -> list[Parameter]:
    """Choices reveal utility relative to the shocks, so the priors are on that ratio."""
    options, design = cohort.options, cohort.design
    premium = max(float(np.abs(cohort.returns.gain.sum(axis=1)).mean()), 0.01)
    typical = Semester(mean, mean, float(np.nanmean(reports.enjoys)) if reports else 0.0)
    means: dict[str, float | Array] = {}
    declared = [
        Parameter(
            "shock_scale",
            log_normal(premium, 1.0),
            "scale of the logit shocks, $100,000",
            transform=Power(-1, premium, _KNEE / len(design.matrix) ** 0.5),
        ),
    ]
    for name, term in UTILITY.items():
        if reports or not term.surveyed:
            means[name], spread = float(term.value(typical)), 0.5 / sd if term.in_points else 1.0
            declared.append(_relative(name, spread, f"utility of {term.about}, {_MONEY}"))
    if design.names:
        means["utility_coef"] = design.mean
        about = f"utility of one unit of a covariate, {_MONEY}"
        declared.append(_relative("utility_coef", 0.3 / design.sd, about, "utility_covariate"))
    if options.semester_effects and options.semesters > 2:
        about = f"utility of a semester over the second, {_MONEY}"
        declared.append(_relative("utility_semester", 1.5, about, "later_semester"))
    if options.n_types > 1:
        declared.append(
            _relative("utility_type", 0.5, f"utility over type 1, {_MONEY}", "later_type")
        )

    def intercept(ratio: Tensor, earlier: Tensors) -> Tensor:
        return uncentred(means, _times_scale(ratio, earlier), earlier)

    # At zero, an eighth of the students would leave each semester; most colleges lose fewer.
    link = Link("at_mean_in_shocks", (), intercept, optional=True)
    about = f"utility of school at grades and covariates of zero, {_MONEY}"
    return [*declared, Parameter("utility_intercept", normal(0.3, 0.75), about, (), link)]


def _updating(reports: Reports, grade: float, grade_sd: float, span: float) -> list[Parameter]:
    belief, belief_sd = _moments(reports.belief, grade, span / 10)
    doubt, doubt_sd = _moments(reports.doubt, span / 8, span / 20)
    enjoys = float(np.nanmean(reports.enjoys))
    stage = ("stage",)
    return [
        Parameter(
            "enjoys_persistence", normal(0, 1.5), "probit of enjoying: effect of enjoying now"
        ),
        Parameter(
            "enjoys_grade", normal(0, 0.5 / grade_sd), "probit of enjoying: effect of a grade point"
        ),
        _intercept(
            "enjoys", normal(0, 1.5), "probit of enjoying", (), persistence=enjoys, grade=grade
        ),
        Parameter(
            "belief_persistence", normal(0.5, 0.4), "next expected grade: weight of the last", stage
        ),
        Parameter(
            "belief_grade", normal(0, 0.4), "next expected grade: weight of the grade", stage
        ),
        _intercept(
            "belief",
            normal(belief, belief_sd),
            "next expected grade",
            stage,
            persistence=belief,
            grade=grade,
        ),
        Parameter(
            "belief_noise", log_normal(belief_sd, 0.7), "next expected grade: sd, GPA points", stage
        ),
        Parameter(
            "doubt_persistence", normal(0.5, 0.4), "next sd of beliefs: weight of the last", stage
        ),
        _intercept(
            "doubt", normal(doubt, doubt_sd), "next sd of beliefs", stage, persistence=doubt
        ),
        Parameter(
            "doubt_noise", log_normal(doubt_sd, 0.7), "next sd of beliefs: sd, GPA points", stage
        ),
    ]


def _relative(name: str, sd: float | Array, about: str, *dims: str) -> Parameter:
    return Parameter(
        name, normal(0, sd), about, dims, Link("in_shocks", dims, _times_scale, optional=True)
    )


def _intercept(
    question: str, at_mean: Prior, about: str, dims: tuple[str, ...], **means: float
) -> Parameter:
    centres = {f"{question}_{term}": mean for term, mean in means.items()}
    link = centring(centres, dims)
    return Parameter(f"{question}_intercept", at_mean, f"{about}: intercept", dims, link)


def _times_scale(ratio: Tensor, earlier: Tensors) -> Tensor:
    return ratio * earlier["shock_scale"]


def _moments(values: Array, usual_mean: float, usual_sd: float) -> tuple[float, float]:
    """The mean and sd of the observed values, or the usual ones if they do not vary."""
    seen = values[~np.isnan(values)]
    if not seen.size or not np.ptp(seen):
        return usual_mean, usual_sd
    return float(seen.mean()), float(seen.std())
