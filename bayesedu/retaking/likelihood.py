"""The likelihood, as a graph of the solvers."""

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Tensor, Tensors
from bayesedu.core import mixtures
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
from bayesedu.retaking.factors import COMMON_COVARIANCE, MEASURE, Factors, Measures, MeasuresData
from bayesedu.retaking.grid import AVERAGE, Normals, NormalsData
from bayesedu.retaking.logit import CHOOSE
from bayesedu.retaking.solve import BELLMAN, Incentives, Setting
from bayesedu.retaking.takers import Takers


def log_joint(takers: Takers, params: Tensors) -> Tensor:
    """The (types, students) log of

        P(type, choice) * density(measures, attempt | type, choice) / E(attempts),

    all given the student's background. The divisor is there because an entrant who makes k
    attempts is k times as likely to be in a cross-section. A panel holds each entrant once.
    """
    options, grid = takers.options, takers.grid
    n_groups, measures = len(options.groups), _measures_data(takers)
    params = takers.complete(params, pt.concatenate)
    factors = Factors(params["loading"], params["factor_sd"], params["factor_correlation"])
    (common,) = COMMON_COVARIANCE(factors, takers.factors)
    coef = params.get("score_coef", np.zeros((n_groups, len(takers.names), 0)))
    by_student, expected, ability, noise_var, within_var, between_var = MEASURE(
        Measures(params["score_intercept"], coef, common, params["noise_sd"]), measures
    )

    cost = params["retake_cost"][None]
    if "type_cost" in params:
        cost = cost + mixtures.all_types_tensor(params, "type_cost")[:, None, None]
    utility = takers.utility(params, runtime)
    shocks = params["learning_mean"], params["learning_var"], noise_var
    incentives = Incentives(utility[:, None, :], cost, *shocks)
    if options.has_whims:
        marks = np.array([] if options.pass_mark is None else [options.pass_mark])
        retake, value, value_of_retaking = whims.BELLMAN(
            whims.Motives(*incentives, params["whim_scale"]),
            whims.Hall(options.discount, *grid, marks),
        )
    else:
        setting = Setting(options.discount, grid.step, grid.size, grid.splits)
        retake, value = BELLMAN(incentives, setting)
    first_attempt = Normals(value[:, :, 0], ability, within_var + between_var)
    if panel := takers.panel:
        once = runtime(np.ones((options.n_types, len(takers.pattern_group))))
        by_pattern = _log_share_of_takers(takers, params, once, first_attempt)
        later = sequences.log_likelihood(takers, panel, params, common, utility, value_of_retaking)
        return by_student + by_pattern[:, runtime(takers.pattern)] + later

    log_mass, retakes = FOLLOW(
        Cohort(retake, *shocks, within_var), CohortData(grid.step, options.horizon)
    )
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
    logit = schooling.logit(params, value, schooling.costs(params, value, runtime), runtime)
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
