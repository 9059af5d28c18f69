"""Small synthetic economies that the tests share."""

from functools import cache

import numpy as np

import bayesedu as be
from bayesedu.entry_exam import Admission, economy, equilibrium
from bayesedu.entry_exam.rules import RULES


@cache
def example(n=None, effort="optimal"):
    return be.EntryExam.example(n, effort=effort)


def rebuilt(model, data=None, **options):
    return be.EntryExam(model.data if data is None else data, **model.options.to_dict() | options)


@cache
def outcomes(rule, effort="optimal"):
    model = example(effort=effort)
    return model.outcomes(model.published(effort), Admission(rule))


def at_thresholds(model, params, rule, thresholds, tastes=None):
    """Responses to thresholds that are given, not solved for."""
    sample = model._sample
    now = model._economy(model._read_params(params))
    if tastes is None:
        tastes = equilibrium._quasi_random_tastes(now, sample, 16, 0)
    thresholds = np.array(list(thresholds.values()))
    return economy.responses(now, sample, tastes, RULES.index(rule), thresholds, 1.0)


def with_majors(count, n=600):
    """A model with `count` majors, the last of which has seats to spare, and its parameters."""
    names = [f"major {k}" for k in range(count)]
    seats = dict(zip(names, np.linspace(30, 10, count).astype(int).tolist(), strict=True))
    thresholds = {name: (192.0 - 3 * k, 241.0 - 2 * k) for k, name in enumerate(names)}
    params = {k: v for k, v in be.EntryExam.published().items() if not k.startswith("taste")}
    if count > 1:
        seats[names[-1]], thresholds[names[-1]] = n, (None, None)
        params["taste_intercept"] = np.linspace(-0.5, -2, count - 1)
        params["taste_coef"] = np.linspace(0.2, -0.2, count - 1)[:, None]
        params["taste_sd"] = np.linspace(1.3, 0.9, count - 1)
    options = {"seats": seats, "thresholds": thresholds, "reference": names[0]}
    draft = be.EntryExam(example(n).data.assign(major=names[0], stage_2=np.nan), **options)
    return be.EntryExam(draft.simulate(params, seed=1), **options), params
