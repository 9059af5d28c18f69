"""The likelihood, as a graph of the solvers."""

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Tensor, Tensors
from bayesedu.ops.runtime import runtime
from bayesedu.retaking import sequences, whims
from bayesedu.retaking.cohort import (
    ASSEMBLE,
    FOLLOW,
    MEAN_STRIDE,
    Cohort,
    CohortData,
    Terms,
    TermsData,
)
from bayesedu.retaking.economy import primitives
from bayesedu.retaking.factors import MEASURE, MeasuresData
from bayesedu.retaking.grid import AVERAGE, Normals, NormalsData
from bayesedu.retaking.schooling import CHOOSE
from bayesedu.retaking.solve import BELLMAN
from bayesedu.retaking.takers import Takers


def log_joint(takers: Takers, params: Tensors) -> Tensor:
    """The (types, students) log of

        P(type, choice) * density(measures, attempt | type, choice) / E(attempts),

    all given the student's background. The divisor is there because an entrant who makes k
    attempts is k times as likely to be in a cross-section. A panel holds each entrant once.
    """
    options, grid = takers.options, takers.grid
    given, measures = primitives(takers, params), _measures_data(takers)
    by_student, expected, ability, within_var, between_var = MEASURE(given.measures, measures)
    solver = whims.BELLMAN if options.has_whims else BELLMAN
    retake, value, *of_retaking = solver(*given.exam(takers).problem(given.utility[:, None]))
    first_attempt = Normals(value[:, :, 0], ability, within_var + between_var)
    if panel := takers.panel:
        once = runtime(np.ones((options.n_types, len(takers.pattern_group))))
        by_pattern = _log_share_of_takers(takers, params, once, first_attempt)
        later = sequences.log_likelihood(takers, panel, given, *of_retaking)
        return by_student + by_pattern[:, runtime(takers.pattern)] + later

    cohort = Cohort(retake, given.learning_mean, given.learning_var, given.noise_var, within_var)
    log_mass, retakes = FOLLOW(cohort, CohortData(grid.step, options.horizon))
    (retakes,) = AVERAGE(
        Normals(retakes, ability, between_var),
        NormalsData(takers.pattern_group, grid.low, MEAN_STRIDE * grid.step),
    )
    by_pattern = _log_share_of_takers(takers, params, 1 + retakes, first_attempt)
    if options.top_attempt == 2:
        log_mass = pt.logaddexp(log_mass[:, :, :1], log_mass[:, :, 1:])

    retaker = measures.retaker
    table = takers.group[retaker] * (options.top_attempt - 1) + takers.attempt[retaker] - 2
    data = TermsData(takers.pattern, retaker, table, takers.score[retaker], grid.low, grid.step)
    return ASSEMBLE(Terms(log_mass, expected, by_student, by_pattern), data)[0]


def _log_share_of_takers(
    takers: Takers, params: Tensors, attempts: Tensor, first_attempt: Normals
) -> Tensor:
    """The (types, patterns) log share of a background's takers who are first-time takers."""
    schooling, grid = takers.schooling, takers.grid
    share = params["type_share"][:, None] if "type_share" in params else 1.0
    if not schooling:
        if "type_share" not in params:
            return -pt.log(attempts)
        return pt.log(share / (share * attempts).sum(axis=0))
    shape = takers.options.n_types, -1, takers.n_choices
    (value,) = AVERAGE(first_attempt, NormalsData(takers.pattern_group, grid.low, grid.step))
    value = value.reshape(shape)
    logit = schooling.logit(params, value, schooling.costs(params, value))
    (chance,) = CHOOSE(logit, schooling.logit_data)
    entrants = (share * chance.reshape(shape[:2])).reshape(shape)
    total = (entrants * attempts.reshape(shape)).sum(axis=(0, 2), keepdims=True)
    return pt.log(entrants / total).reshape(shape[:2])


def _measures_data(takers: Takers) -> MeasuresData:
    # Neighbours in this order read the same table.
    order = np.lexsort((takers.attempt, takers.group))
    first, retaker = order[takers.attempt[order] == 1], order[takers.attempt[order] > 1]
    return MeasuresData(
        takers.weights,
        takers.covariates,
        takers.pattern_group,
        first,
        takers.pattern[first],
        takers.measures[first],
        np.searchsorted(takers.group[first], np.arange(len(takers.options.groups) + 1)),
        retaker,
        takers.pattern[retaker],
        takers.measures[retaker, 0],
    )
