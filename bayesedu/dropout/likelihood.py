"""The likelihood of the grades, each given those before it. The beliefs give that of the rest."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Tensor, Tensors
from bayesedu.dropout.economy import Cohort
from bayesedu.dropout.grades import learn
from bayesedu.ops.formula import formula
from bayesedu.ops.runtime import runtime
from bayesedu.ops.symbols import Real, log, log_normal_cdf, sqrt, where
from bayesedu.ops.vecmath import LOG_SQRT_2PI


class Spreads(NamedTuple):
    ability_sd: Real
    grade_sd: Real


class Promise(NamedTuple):
    ability: Real


class Grade(NamedTuple):
    """A grade, and the number and mean of those before. `end` is 1 at the top, -1 at the bottom."""

    grade: Real
    graded: Real
    gpa: Real
    end: Real


class Density(NamedTuple):
    log: Real


@formula
def density(spreads: Spreads, student: Promise, seen: Grade) -> Density:
    """A normal around the Kalman forecast, censored at the ends of the scale."""
    weight, variance = learn(*spreads, seen.graded)
    sd = sqrt(variance)
    z = (seen.grade - (1 - weight) * student.ability - weight * seen.gpa) / sd
    inside = -0.5 * z**2 - log(sd) - LOG_SQRT_2PI
    return Density(where(seen.end, log_normal_cdf(-seen.end * z), inside))


def of_grades(params: Tensors, cohort: Cohort) -> Tensor:
    """The (types, students) log density."""
    seen, (bottom, top) = cohort.histories, cohort.options.gpa_scale
    shape = cohort.options.n_types, len(cohort.weights)
    t, kind, student = np.nonzero(~np.isnan(seen.grade)[:, None].repeat(shape[0], axis=1))
    grade, lane = seen.grade[t, student], runtime(kind * shape[1] + student)
    earlier = seen.graded[t, student], np.nan_to_num(seen.gpa[t, student])
    (terms,) = density(
        pt.stack([params[name] for name in Spreads._fields]),
        Promise(cohort.economy(params).ability.ravel()[lane]),
        Grade(grade, *earlier, 1.0 * (grade == top) - (grade == bottom)),
    )
    return pt.zeros(shape[0] * shape[1])[lane].inc(terms).reshape(shape)
