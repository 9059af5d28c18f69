"""The parameters, with default priors on the scale of the user's scores and covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Link, Parameter, Pooling
from bayesedu.definition.priors import FIXED, Prior, log_normal, normal, prior
from bayesedu.definition.regression import LinearIndex
from bayesedu.errors import DataError
from bayesedu.ops.runtime import runtime
from bayesedu.retention.data import Designs
from bayesedu.retention.economy import decisions
from bayesedu.retention.options import Options
from bayesedu.retention.records import Records
from bayesedu.tools import weighted

_GAIN = "type's yearly gain over the first type"


class Scale(NamedTuple):
    """Each subject's mean and sd over all scores, and the same by (grades, subjects)."""

    mean: Array
    sd: Array
    by_grade: Array
    sd_by_grade: Array

    @classmethod
    def of(cls, records: Records, options: Options, weights: Array) -> Self:
        """Measure the data. An untested grade gets the overall mean, and an sd of zero."""
        scores = records.score
        if records.has_entry_scores:
            entry = np.where(records.entry_known, records.entry, np.nan)
            scores = np.concatenate([scores, entry[:, None]], axis=1)
        mean, sd = np.transpose([_moments(x, weights) for x in np.moveaxis(scores, 2, 0)])
        if not (sd > 0).all():
            raise DataError(f"Column {options.subjects[np.argmin(sd)]!r}: the scores do not vary.")
        by_grade = np.empty((2, len(options.grades), len(options.subjects)))
        for grade, subject in np.ndindex(by_grade.shape[1:]):
            seen = np.where(records.grade == grade, records.score[..., subject], np.nan)
            by_grade[:, grade, subject] = _moments(seen, weights)
        return cls(mean, sd, np.where(np.isnan(by_grade[0]), mean, by_grade[0]), by_grade[1])


def _moments(scores: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and sd of (students, years) scores; NaN and zero if there are none."""
    seen, each = scores.ravel(), np.repeat(weights, scores.shape[1])
    varies = len(np.unique(seen[~np.isnan(seen) & (each > 0)])) > 1
    return weighted.mean(seen, each), weighted.sd(seen, each) if varies else 0.0


def declare(
    options: Options, designs: Designs, scale: Scale, school_years: Array
) -> list[Parameter]:
    """Every parameter that the options call for. `school_years` counts each school's rows."""
    gain = f"{_GAIN} in {options.subjects[0]}, points"
    return [
        *_types(options).effects("type_gain", 0.25 * scale.sd[0], gain),
        *_types(options).shares(),
        *_knowledge(options, LinearIndex("knowledge", designs.knowledge, ("learning",)), scale),
        *_retention(options, LinearIndex("retention", designs.retention, ("decision",)), scale),
        *_dropout(options, LinearIndex("dropout", designs.dropout, ("grade",)), scale),
        *_reliability(options),
        *_selection(options),
        *_schools(scale, school_years) * options.school_effects,
    ]


def _reliability(options: Options) -> list[Parameter]:
    if options.reliability is None:
        return []
    belief = prior("Beta", alpha=6, beta=2)
    if options.reliability != "estimated":
        belief = prior(FIXED, value=options.reliability)
    about = "share of the first scores' variance within a grade that is not error"
    return [Parameter("reliability", belief, about, ("subject",))]


def _selection(options: Options) -> list[Parameter]:
    correlation = prior("TruncatedNormal", mu=0, sigma=0.4, lower=-1, upper=1)
    about = "correlation of the retention shock with next year's shock to knowledge"
    below = "retention index: effect of a score below the cut-off"
    return [
        *[Parameter("selection", correlation, about, ("learning",))] * options.selects,
        *[Parameter("cutoff_effect", normal(0, 3), below, ("cutoff",))] * bool(options.cutoffs),
    ]


def _schools(scale: Scale, years: Array) -> list[Parameter]:
    def pooled(
        name: str, typical: Any, precision: Array, about: str, *dims: str
    ) -> list[Parameter]:
        spread, pooling = log_normal(typical, 0.75), Pooling(f"{name}_sd", precision)
        return [
            Parameter(pooling.sd, spread, f"sd over schools of the {about}", dims),
            Parameter(
                name, normal(0, 1), f"a school's {about}", ("school", *dims), pooling=pooling
            ),
        ]

    # A year's shock is about half an sd of the scores; a rare retention tells a tenth of a unit.
    of_gain, of_index = years[:, None] / (scale.sd / 2) ** 2, years / 10
    return [
        *pooled("school_gain", 0.1 * scale.sd, of_gain, "yearly gain, points", "subject"),
        *pooled("school_retention", 0.3, of_index, "addition to the retention index"),
    ]


def _types(options: Options) -> mixtures.SortedTypes:
    return mixtures.SortedTypes(options.n_types, by="type_gain")


def _knowledge(options: Options, index: LinearIndex, scale: Scale) -> list[Parameter]:
    mean, sd = np.tile(scale.mean, 2), np.tile(scale.sd, 2)
    by_grade = Parameter(
        "grade_effect",
        normal(0, scale.sd),
        "knowledge intercept relative to the first grade, points",
        ("later_grade", "subject"),
    )
    about = "added to the yearly gain of those who have repeated a grade, points"
    fading = Parameter("fade_out", normal(0, 0.25 * scale.sd), about, ("since_repeat", "subject"))
    return [
        Parameter("persistence", normal(0.7, 0.25), "share of last year's score kept", index.dims),
        Parameter(
            "knowledge_sd", log_normal(sd / 2, 0.6), "sd of a year's shock, points", index.dims
        ),
        *[by_grade] * (options.grade_effects and len(options.grades) > 1),
        *[fading] * options.fade_out,
        *_types(options).effects(
            "knowledge_type", 0.25 * sd[1:], f"{_GAIN}, points", ("other_learning",)
        ),
        *_centred(
            index,
            "knowledge, points",
            normal(mean, sd / 2),
            0.15 * sd,
            lambda known: known["persistence"] * runtime(mean, keep_shape=True),
            lambda known: pt.concatenate(
                [known["type_gain"][:, None], known["knowledge_type"]], axis=1
            ),
        ),
    ]


def _retention(options: Options, index: LinearIndex, scale: Scale) -> list[Parameter]:
    probits = decisions(options)
    terms = [(k, d.grade, subject) for k, d in enumerate(probits) for subject in d.subjects]
    member, grade, subject = np.array(terms).T
    typical = (member == np.arange(len(probits))[:, None]) * scale.by_grade[grade, subject]
    return [
        Parameter(
            "retention_knowledge",
            normal(0, 1 / scale.sd[subject]),
            "retention index: effect of one point",
            ("retention_term",),
        ),
        *_types(options).effects(
            "retention_type", 0.5, "retention index: type's effect", index.dims
        ),
        *_centred(
            index,
            "retention index",
            normal(-1.5, 1.25),
            0.5,
            lambda known: (runtime(typical, keep_shape=True) * known["retention_knowledge"]).sum(
                axis=1
            ),
            lambda known: known["retention_type"],
        ),
    ]


def _dropout(options: Options, index: LinearIndex, scale: Scale) -> list[Parameter]:
    if not options.dropout:
        return []
    return [
        Parameter(
            "dropout_knowledge",
            normal(0, 1 / scale.sd),
            "dropout index: effect of one point",
            ("grade", "subject"),
        ),
        Parameter(
            "discouragement", normal(0, 2), "dropout index: effect of a year retained", index.dims
        ),
        *_types(options).effects("dropout_type", 0.5, "dropout index: type's effect", index.dims),
        *_centred(
            index,
            "dropout index",
            normal(-2, 1.5),
            0.5,
            lambda known: (
                runtime(scale.by_grade, keep_shape=True) * known["dropout_knowledge"]
            ).sum(axis=1),
            lambda known: known["dropout_type"],
        ),
    ]


def _centred(
    index: LinearIndex,
    about: str,
    at_mean: Prior,
    per_sd: ArrayLike,
    knowledge_term: Callable[[Tensors], Tensor],
    type_effects: Callable[[Tensors], Tensor],
) -> list[Parameter]:
    """Declare an index, with its intercept's prior at the mean covariates, knowledge and type.

    The data pin that average down even when they cannot tell the types apart, so sampling it
    straightens what would be a curved ridge between the intercept, the shares and the effects.
    """
    *slopes, plain = index.parameters(about, at_mean, per_sd)

    def uncentre(value: Tensor, known: Tensors) -> Tensor:
        value = value - knowledge_term(known)
        if "type_share" in known:
            value = value - (known["type_share"][1:, None] * type_effects(known)).sum(axis=0)
        return plain.link.apply(value, known) if plain.link else value

    link = Link("at_mean", index.dims, uncentre, optional=True)
    return [*slopes, Parameter(plain.name, at_mean, f"{about}: intercept", index.dims, link)]
