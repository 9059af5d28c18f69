"""Each model at a size at which it can be fitted hundreds of times. All data are synthetic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import bayesedu as be
from bayesedu.dropout.data import EARNINGS, SURVEY


class Reduced(NamedTuple):
    """A model, the policy whose effects are ranked, and among how many draws."""

    model: Any
    policy: str
    ranked: int = 50


def dropout(n_types: int = 1) -> Reduced:
    """300 transcripts of up to six semesters, with Bayesian beliefs."""
    table = be.Dropout.example(300).data.query("semester <= 6").drop(columns=[*SURVEY, *EARNINGS])
    model = be.Dropout(table, covariates="male", semesters=6, n_types=n_types)
    return Reduced(model, "no_learning")


def dropout_types() -> Reduced:
    """The same transcripts, with two unobserved types."""
    return dropout(n_types=2)


def dropout_survey() -> Reduced:
    """60 students with survey beliefs, over four semesters."""
    table = be.Dropout.example(60).data.query("semester <= 4")
    return Reduced(be.Dropout(table, semesters=4, stages=(), semester_effects=False), "no_learning")


def persistence(n_types: int = 1) -> Reduced:
    """400 students of a two-year degree, on the coarsest grids, with one covariate."""
    options = {"covariates": "female", "n_types": n_types, "resolution": 0.5, "degree_credits": 60}
    example = be.Persistence.example(400)
    table = example.data.assign(entry_credits=example.data["entry_credits"] / 2)
    draft = be.Persistence(table, **example.options.to_dict() | options)
    return Reduced(draft, "no_learning", 20)


def persistence_types() -> Reduced:
    """The same, with two unobserved types."""
    return persistence(n_types=2)


def retaking() -> Reduced:
    """About 600 takers of one group, with three subjects on one factor, and one covariate."""
    table = be.Retaking.example(1500).data.query("group == 'middle'").drop(columns="group")
    options = {"top_attempt": 4, "knots": (110, 135, 160, 185, 210), "simulated_students": 1000}
    exam = {"subjects": ("math", "science", "turkish"), "weights": (0.88, 0.88, 0.4)}
    return Reduced(be.Retaking(table, covariates="male", **exam, **options), "ban", 20)


def retention(n_types: int = 1) -> Reduced:
    """400 students, two subjects and three grades, of which only the last is tested."""
    options = {"tested_grades": (12,), "skill_returns": (0.1,), "lives_per_student": 10}
    model = be.Retention(be.Retention.example(400).data, n_types=n_types, **options)
    return Reduced(model, "no_retention")


def retention_types() -> Reduced:
    """The same, with two unobserved types."""
    return retention(n_types=2)


def tracking() -> Reduced:
    """300 pupils in the two-track system, with one covariate."""
    example = be.Tracking.example(300, system="two_tracks")
    return Reduced(
        be.Tracking(example.data, system=example.system, covariates="ability"), "downgrade"
    )


def entry_exam() -> Reduced:
    """400 applicants to three majors, with national grades in four bands."""
    example = be.EntryExam.example(400)
    table = example.data.assign(national=57 - (63 - example.data["national"]) // 13 * 13)
    options = example.options.to_dict() | {"resolution": 0.5}
    options["seats"] = {"Barbalha": 10, "Sobral": 10, "Fortaleza": 20}
    draft = be.EntryExam(table.assign(stage_2=float("nan")), **options)
    return Reduced(be.EntryExam(draft.simulate(draft.published(), 0), **options), "two_choices", 20)


MODELS: dict[str, Callable[[], Reduced]] = {
    build.__name__: build
    for build in (
        dropout,
        dropout_types,
        dropout_survey,
        retaking,
        retention,
        retention_types,
        tracking,
        entry_exam,
        persistence,
        persistence_types,
    )
}
