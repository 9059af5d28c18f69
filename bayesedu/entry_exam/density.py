"""Each applicant's log-likelihood, as a graph: grades and choice, summed over what is not seen."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.core.mixtures import sum_out
from bayesedu.entry_exam.data import Sample, by_cell
from bayesedu.entry_exam.economy import Economy, build
from bayesedu.entry_exam.lattice import lattice
from bayesedu.entry_exam.likelihood import LOG_CHOICE, ChoiceData, ChoiceParams
from bayesedu.entry_exam.nodes import panel_rules
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.reduced import LOG_CENSORED, CensoredData, CensoredParams
from bayesedu.entry_exam.thresholds import ROUNDING
from bayesedu.ops.runtime import runtime
from bayesedu.ops.vecmath import LOG_SQRT_2PI

_MAJORS_WORTH_A_TABLE, _TABLE_DENSITY = 8, 0.5


def log_likelihood(params: Tensors, data: pd.DataFrame, sample: Sample, options: Options) -> Tensor:
    """Terms run over the cases, once for each value of the common factor."""
    now, values = build(params, sample, options, runtime), len(options.factor.nodes)
    grades = data[options.grades].reindex(columns=["stage_1", "stage_2"]).to_numpy().T
    pattern = _patterns(sample, values)
    terms, evidence = _grades(now, np.tile(grades[:, sample.owner], values), pattern)
    if options.effort == "reduced":
        mean = sample.effort.tensor(params, np.tile(sample.effort.design.matrix, (values, 1)))
        terms += LOG_CENSORED(CensoredParams(mean, *evidence), CensoredData(len(pattern)))[0]
        evidence = [runtime(np.zeros(len(pattern)))] * 2
    terms += _log_choice(params, now, evidence, sample, options)
    if values > 1:
        terms += _log_factor_shares(now, options)[runtime(pattern)]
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
    seen, rho = (
        runtime(1.0 * ~np.isnan(grades)),
        pt.as_tensor(now.grade_correlation, dtype="float64"),
    )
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
        now, major = build(params, sample, options, runtime), major.repeat(copies)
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


def _log_factor_shares(now: Economy, options: Options) -> Tensor:
    """The log of `economy.factor_shares`, flattened."""
    unwanted = 0.5 * pt.erfc(now.taste_mean / now.taste_sd[:, None] / np.sqrt(2))
    shares = options.factor.weights[:, None]
    applies = 1e-300 - pt.expm1(pt.log(unwanted).sum(axis=0))
    applying = runtime(shares, keep_shape=True) * applies.reshape((len(shares), -1))
    return pt.log(applying / applying.sum(axis=0)).ravel()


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
