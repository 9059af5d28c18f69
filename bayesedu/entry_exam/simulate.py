"""Draws majors and grades for the same applicants, at the model's thresholds."""

import numpy as np
import pandas as pd

from bayesedu.entry_exam.data import Sample
from bayesedu.entry_exam.economy import (
    Economy,
    arranged,
    draw_tastes,
    responses,
)
from bayesedu.entry_exam.options import Options
from bayesedu.entry_exam.rules import APPLIED, EFFORT, ONE_CHOICE
from bayesedu.entry_exam.thresholds import scores

# With one draw an applicant, a finer grid of efforts costs next to nothing.
_REFINEMENT = 4


def simulate(
    data: pd.DataFrame, sample: Sample, options: Options, economy: Economy, rng: np.random.Generator
) -> pd.DataFrame:
    """A table like `data`, with a stage-2 grade for those who pass stage 1."""
    case = np.unique(sample.owner, return_index=True)[1]
    if (lacking := case >= sample.known).any():
        case[lacking] += rng.integers(len(sample.scale.stand_ins), size=lacking.sum())
    pattern, shares = sample.pattern[case], economy.factor_shares
    if len(shares) > 1:
        value = (shares[:-1, pattern].cumsum(axis=0) < rng.random(len(case))).sum(axis=0)
        pattern = pattern + value * shares.shape[1]
    applicants = arranged(np.arange(len(case)), sample.weight, pattern, economy)
    tastes = draw_tastes(economy, applicants, rng.random((len(data), 1, len(options.seats))))
    draws, chances = responses(
        economy, applicants, tastes, ONE_CHOICE, sample.thresholds, _REFINEMENT * options.resolution
    )
    major, effort = chances[:, APPLIED].argmax(axis=1), draws[:, 0, EFFORT]
    if options.effort == "reduced":
        effort = np.maximum(rng.normal(economy.effort_mean[case]), 0)
    expected = economy.grade_mean[:, pattern] + np.outer(economy.returns, effort)
    noise, rho = rng.standard_normal(expected.shape), economy.grade_correlation
    noise[1] = rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]
    grades = dict(zip(options.grades, expected + economy.grade_sd[:, None] * noise, strict=False))
    table = data.assign(major=np.array(options.majors)[major], **grades)
    if options.stages == 1:
        return table
    score = scores(table.assign(national=sample.national[case]), options)[0]
    return table.assign(stage_2=table["stage_2"].where(score >= sample.thresholds[major, 0]))
