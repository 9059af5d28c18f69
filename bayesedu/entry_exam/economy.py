"""From parameters to what the solvers take. The likelihood, simulator and policies share it."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import log_ndtr, ndtri

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.entry_exam.chance import Exam
from bayesedu.entry_exam.data import Sample, Simulated, by_cell
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.rules import CHOOSE_AFTER_STAGE_1, Market, Responses, respond
from bayesedu.ops.runtime import runtime

_MOST_EFFORTS = 400
_MOST_BINS = 24


class Economy(NamedTuple):
    """Arrays or tensors. The first eight fields are those of `choice.ChoiceParams`.

    Attributes
    ----------
    grade_mean, grade_sd, returns
        (2, patterns), (2,) and (2,): each raw grade without effort, its noise, and the points that
        a unit of effort adds.
    grade_correlation
        Of the two grades' noise.
    effort_mean
        Of each case's reduced effort, before censoring.
    factor_shares
        (values, the sample's patterns): the common factor's distribution among those who apply.

    The patterns are those of the sample, once for each value of the common factor. A single exam
    has a second stage too, which nobody sits and everybody passes.
    """

    level: Tensor
    score_precision: Tensor
    rate: Tensor
    correlation: Tensor
    cost: Tensor
    curvature: Tensor
    taste_mean: Tensor
    taste_sd: Tensor
    grade_mean: Tensor
    grade_sd: Tensor
    returns: Tensor
    grade_correlation: Tensor
    effort_mean: Tensor
    factor_shares: Tensor


def build(params: Tensors, sample: Sample, options: Options) -> Economy:
    """Standardise the scores, in the graph."""
    nodes = options.factor.nodes
    first, factor = np.tile(sample.first, len(nodes)), nodes.repeat(len(sample.first))

    def index(name: str, design: Array) -> Tensor:
        rows = runtime(design[first].T)
        return params[f"{name}_intercept"][:, None] + params[f"{name}_coef"] @ rows

    weight = options.stage_1_weight
    to_scores = np.array([[1.0, 0.0], [weight, 1 - weight]])
    bonus = np.outer(to_scores[:, 0], options.national_weight * sample.national[first])
    grade_mean, grade_sd = index("grade", sample.grade.design.matrix), params["grade_sd"]
    stage_1_return = params.get("stage_1_return", runtime(options.effort_unit))
    stage_2_return = params.get("stage_2_return", stage_1_return / 2)
    returns = stage_1_return * np.array([1.0, 0.0]) + stage_2_return * np.array([0.0, 1.0])
    if options.unobserved_ability:
        grade_mean = grade_mean + params["ability_effect"][:, None] * runtime(factor)
    if options.stages == 1:
        grade_mean, grade_sd = grade_mean[np.array([0, 0])], grade_sd[np.array([0, 0])]
    rho = pt.as_tensor(params.get("grade_correlation", 0.0), dtype="float64")
    shared = 2 * rho * grade_sd[0] * grade_sd[1] * runtime(to_scores.prod(axis=1))
    precision = ((runtime(to_scores**2) * grade_sd**2).sum(axis=1) + shared) ** -0.5

    is_reference = np.array(options.majors) == options.reference_major
    taste_mean, taste_sd = runtime(np.zeros((1, len(first)))), runtime(1.0 * is_reference)
    if len(is_reference) > 1:
        place = runtime(np.eye(len(is_reference))[:, ~is_reference])
        taste_mean = place @ index("taste", sample.taste.design.matrix)
        taste_sd = taste_sd + (place * params["taste_sd"]).sum(axis=1)
    if options.correlated_tastes:
        taste_mean = taste_mean + params["taste_loading"][:, None] * runtime(factor)
    return Economy(
        (runtime(to_scores) @ grade_mean + runtime(bonus)) * precision[:, None],
        precision,
        (runtime(to_scores) * returns).sum(axis=1) * precision,
        (runtime(weight) * grade_sd[0] + runtime(1 - weight) * rho * grade_sd[1]) * precision[1],
        params["effort_cost"],
        params["effort_curvature"],
        taste_mean,
        taste_sd,
        grade_mean,
        grade_sd,
        returns,
        rho,
        sample.effort.tensor(params) if options.effort == "reduced" else pt.zeros(0),
        _factor_shares(taste_mean, taste_sd, options),
    )


def _factor_shares(taste_mean: Tensor, taste_sd: Tensor, options: Options) -> Tensor:
    unwanted = 0.5 * pt.erfc(taste_mean / taste_sd[:, None] / np.sqrt(2))
    applies, shares = 1e-300 - pt.expm1(pt.log(unwanted).sum(axis=0)), options.factor.weights
    applying = runtime(shares[:, None], keep_shape=True) * applies.reshape((len(shares), -1))
    return applying / applying.sum(axis=0)


def by_factor(economy: Economy, applicants: Simulated) -> Simulated:
    """Split each applicant among the values of the common factor."""
    shares = economy.factor_shares
    if len(shares) == 1:
        return applicants
    pattern = (shares.shape[1] * np.arange(len(shares))[:, None] + applicants.pattern).ravel()
    weight = (applicants.weight * shares[:, applicants.pattern]).ravel()
    return arranged(np.tile(applicants.row, len(shares)), weight, pattern, economy)


def arranged(row: Array, weight: Array, pattern: Array, economy: Economy) -> Simulated:
    """Applicants of these patterns, ready for `responses`."""
    majors, patterns = economy.taste_mean.shape
    return Simulated(row, weight, pattern, *by_cell(pattern * majors, patterns * majors))


def draw_tastes(economy: Economy, sample: Sample | Simulated, uniforms: Array) -> Array:
    """Turn (applicants, draws, majors) uniforms into tastes, given that some major is wanted.

    Majors are drawn in turn, each given the earlier ones. An unwanted one's taste is left at zero.
    """
    mean = economy.taste_mean[:, sample.pattern, None]
    log_unwanted = log_ndtr(-mean / economy.taste_sd[:, None, None])
    wanted = -np.expm1(log_unwanted)
    some_from_here = -np.expm1(np.cumsum(log_unwanted[::-1], axis=0)[::-1])
    tastes = np.zeros(uniforms.shape)
    none_yet = np.ones(uniforms.shape[:2], dtype=bool)
    for d, sd in enumerate(economy.taste_sd):
        upper_tail = uniforms[..., d] * np.where(none_yet, some_from_here[d], 1.0)
        rows, draws = np.nonzero(upper_tail < wanted[d])
        quantile = ndtri(np.maximum(upper_tail[rows, draws], 1e-300))
        tastes[rows, draws, d] = mean[d, rows, 0] - sd * quantile
        none_yet[rows, draws] = False
    return tastes


def responses(
    economy: Economy,
    sample: Sample | Simulated,
    tastes: Array,
    rule: int,
    thresholds: Array,
    resolution: float,
    fitted: Economy | None = None,
) -> Responses:
    """What applicants with these tastes do under a rule, at (majors, 2) thresholds.

    Other students are solved on the grids of the `fitted` applicants.
    """
    level, economy = economy.level, fitted or economy
    cost, curvature = float(economy.cost), float(economy.curvature)
    exam = Exam(economy.rate[0], economy.rate[1], float(economy.correlation), cost, curvature)
    first, final = (thresholds * economy.score_precision).T
    # The grid must not move with the thresholds, or demand would be rough in them.
    repaid = 2 * (economy.taste_mean.max() + 6 * economy.taste_sd.max())
    affordable = repaid / (cost + np.sqrt(cost * cost + cost * curvature * repaid))
    useful = (np.ptp(economy.level, axis=1) + 20) / economy.rate
    step = max(0.35 / economy.rate.max(), min(affordable, useful.max()) / _MOST_EFFORTS)
    edges = first
    if rule == CHOOSE_AFTER_STAGE_1:
        extra = _information_edges(economy, resolution)
        edges = np.append(first, extra[extra > first.min()])
    edges = np.unique(edges)
    market = Market(level, edges, np.searchsorted(edges, first), final.copy(), step / resolution)
    starts = sample.starts[:: len(first)].copy()
    return respond(exam, market, rule, tastes, sample.order, starts)


def _information_edges(economy: Economy, resolution: float) -> Array:
    """Bins of the stage-1 score, within which the outlook for stage 2 moves by a quarter sd."""
    rho = float(economy.correlation)
    low, high = economy.level[0].min() - 3, economy.level[0].max() + 3
    count = min(4 * (high - low) * rho / np.sqrt(1 - rho * rho), _MOST_BINS)
    return np.linspace(low, high, int(resolution * count) + 2)[1:]
