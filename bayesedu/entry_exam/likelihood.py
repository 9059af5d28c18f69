"""Each applicant's log-likelihood, as a graph: grades and choice, summed over what is not seen."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.special import expit

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition.mixtures import sum_out
from bayesedu.definition.regression import LinearIndex
from bayesedu.entry_exam.choice import LOG_CHOICE, ChoiceData, ChoiceParams
from bayesedu.entry_exam.data import Sample, by_cell
from bayesedu.entry_exam.economy import Economy, build
from bayesedu.entry_exam.nodes import panel_rules
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.thresholds import ROUNDING
from bayesedu.ops.formula import Nothing, formula
from bayesedu.ops.quadrature import local_weights
from bayesedu.ops.runtime import runtime
from bayesedu.ops.symbols import Real, log, log_normal_cdf, softplus, sqrt
from bayesedu.ops.vecmath import LOG_SQRT_2PI

_MAJORS_WORTH_A_TABLE, _TABLE_DENSITY = 8, 0.5
_STEP_IN_SDS, _NEIGHBOURS = 0.06, 4
# The lattice must save this factor in solves, to be worth its error.
_LEAST_SAVING = 2


class Effort(NamedTuple):
    """The mean of effort before censoring, and what the grades say of effort."""

    mean: Real
    pull: Real
    precision: Real


class Density(NamedTuple):
    log: Real


@formula
def censored(shared: Nothing, effort: Effort, data: Nothing) -> Density:
    """log E exp(pull y - precision y^2 / 2), where reduced effort is y = max(0, mean + noise).

    It is the log density of the grades less their log density at no effort, exactly. Lemma 3 of the
    paper, which is meant to give the same moments, leaves out the density of the stage-1 grade.
    """
    root, idle = sqrt(1 + effort.precision), log_normal_cdf(-effort.mean)
    z = (effort.mean + effort.pull) / root
    working = 0.5 * (z**2 - effort.mean**2) + log_normal_cdf(z) - log(root)
    return Density(idle + softplus(working - idle))


def log_likelihood(params: Tensors, data: pd.DataFrame, sample: Sample, options: Options) -> Tensor:
    """Terms run over the cases, once for each value of the common factor."""
    now, values = build(params, sample, options), len(options.factor.nodes)
    grades = data[options.grades].reindex(columns=["stage_1", "stage_2"]).to_numpy().T
    pattern = _patterns(sample, values)
    terms, evidence = _grades(now, np.tile(grades[:, sample.owner], values), pattern)
    if options.effort == "reduced":
        effort = Effort(pt.concatenate([now.effort_mean] * values), *evidence)
        terms += censored(pt.zeros(0), effort, len(pattern)).log
        evidence = [runtime(np.zeros(len(pattern)))] * 2
    terms += _log_choice(params, now, evidence, sample, options)
    if values > 1:
        terms += pt.log(now.factor_shares).ravel()[runtime(pattern)]
        terms = sum_out(terms.reshape((values, -1)), values)
    if sample.known == len(data):
        return terms
    stand_ins = _log_stand_in_shares(grades, sample, options)
    summed = terms[sample.known :].reshape(stand_ins.shape) + runtime(stand_ins)
    terms = pt.concatenate([terms[: sample.known], sum_out(summed.T, stand_ins.shape[1])])
    return terms[runtime(np.argsort(pd.unique(sample.owner)))]


def _patterns(sample: Sample, values: int) -> Array:
    return (len(sample.first) * np.arange(values)[:, None] + sample.pattern).ravel()


def _grades(now: Economy, grades: Array, pattern: Array) -> tuple[Tensor, list[Tensor]]:
    """The grades' log density at no effort; and their pull and precision.

    At effort y the log density is higher by pull y - precision y^2 / 2.
    """
    seen, rho = runtime(1.0 * ~np.isnan(grades)), now.grade_correlation
    # The second grade counts for what the first does not foretell.
    own_sd = pt.stack([1.0, pt.sqrt(1 - rho**2)])
    whiten = (np.eye(2) - rho * np.eye(2, k=-1)) / own_sd[:, None] / now.grade_sd
    surprise = runtime(np.nan_to_num(grades)) - now.grade_mean[:, runtime(pattern)]
    noise, rate = seen * (whiten @ surprise), (whiten @ now.returns)[:, None]
    constant = (pt.log(now.grade_sd * own_sd) + LOG_SQRT_2PI)[:, None]
    at_no_effort = -(0.5 * noise**2 + seen * constant).sum(axis=0)
    return at_no_effort, [(rate * noise).sum(axis=0), (seen * rate**2).sum(axis=0)]


def _log_choice(
    params: Tensors, now: Economy, evidence: list[Tensor], sample: Sample, options: Options
) -> Tensor:
    values, majors, major = len(options.factor.nodes), len(options.seats), sample.major
    if nodes := lattice(sample, options):
        copies = nodes.weights.shape[1]
        sample, copied = nodes.sample, np.arange(values * len(major)).repeat(copies)
        now, major = build(params, sample, options), major.repeat(copies)
        evidence = [one[runtime(copied)] for one in evidence]
    # Coarser rules leave ripples in the density where effort is cheap, which stall NUTS.
    resolution = max(options.resolution, 1.0)
    chosen = np.count_nonzero(np.diff(sample.starts)) / len(sample.first)
    density = resolution * _TABLE_DENSITY * (chosen > _MAJORS_WORTH_A_TABLE)
    cell = _patterns(sample, values) * majors + np.tile(major, values)
    order = by_cell(cell, values * len(sample.first) * majors)
    cells = ChoiceData(sample.thresholds, *order, panel_rules(resolution), density)
    (terms,) = LOG_CHOICE(ChoiceParams(*now[:8], *evidence), cells)
    if not nodes:
        return terms
    return (terms.reshape((-1, copies)) * runtime(np.tile(nodes.weights, (values, 1)))).sum(axis=1)


def _log_stand_in_shares(grades: Array, sample: Sample, options: Options) -> Array:
    """(applicants, stand-ins) log shares, for those who lack a national grade.

    A stand-in must agree with whether the applicant reached stage 2, unless none does.
    """
    cases, count = slice(sample.known, None), len(sample.scale.stand_ins)
    first, second = grades[:, sample.owner[cases]]
    score = first + options.national_weight * sample.national[cases]
    passes = score >= sample.thresholds[sample.major[cases], 0] - ROUNDING
    agrees = ((passes != np.isnan(second)) | (options.stages == 1)).reshape(-1, count)
    return np.where(agrees | ~agrees.any(axis=1, keepdims=True), -np.log(count), -np.inf)


class Lattice(NamedTuple):
    """Each applicant again, at the nodes around their talent, which spares a solve for each.

    Attributes
    ----------
    sample
        The copies. Only the fields that the probability of a choice reads are theirs.
    weights
        (applicants, copies): from the copies' log-likelihoods to each applicant's.
    """

    sample: Sample
    weights: Array


def lattice(sample: Sample, options: Options) -> Lattice | None:
    """None if the applicants have so few patterns that each may as well be solved."""
    step, lowest = _STEP_IN_SDS / max(options.resolution, 1), sample.talent.min()
    place = (sample.talent - lowest) / step
    first, weights = local_weights(place, int(place.max()) + _NEIGHBOURS, _NEIGHBOURS)
    talent = lowest + step * (first[:, None] + np.arange(_NEIGHBOURS)).ravel()

    def moved(index: LinearIndex) -> LinearIndex:
        matrix = index.design.matrix.repeat(_NEIGHBOURS, axis=0)
        matrix[:, 0] = talent
        return index._replace(design=index.design._replace(matrix=matrix))

    grade, taste = moved(sample.grade), moved(sample.taste)
    rows = np.hstack([grade.design.matrix, taste.design.matrix])
    _, first, pattern = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    majors = len(options.seats)
    order, starts = by_cell(
        pattern * majors + sample.major.repeat(_NEIGHBOURS), len(first) * majors
    )
    solves, exact = (np.count_nonzero(np.diff(x)) for x in (starts, sample.starts))
    if _LEAST_SAVING * solves > exact:
        return None
    national = sample.scale.mean + sample.scale.sd * talent
    if options.national_bounds:
        low, high = options.national_bounds
        national = low + (high - low) * expit(national)
    copies = sample._replace(national=national, grade=grade, taste=taste, pattern=pattern)
    return Lattice(copies._replace(first=first, order=order, starts=starts), weights)
