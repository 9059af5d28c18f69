"""Points at which a density is not finite, or raises."""

import json
import math
from threading import Event

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from bayesedu.analysis.diagnosis import diagnose
from bayesedu.inference.chain import Chain, Plan, extend
from bayesedu.inference.mode import Mode
from bayesedu.inference.posterior import Criteria, Run, Sampler, sample
from bayesedu.tools.progress import ignore


def walled(at, **settings):
    """A standard normal posterior that is cut off above `at`, and its diagnosis."""
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pt.switch(x < at, 0.0, -np.inf))
    idata = sample(model, Sampler(seed=0, chains=2, **settings), Run(False), Criteria())
    idata["prior"] = 10 * idata["posterior"].to_dataset()
    idata.attrs["description"] = json.dumps({"about": {"x": "a parameter"}})
    return idata, diagnose(idata)


def run(density, start, report=lambda chain: None):
    mode = Mode(np.zeros(len(start)), np.eye(len(start)), 0.0, True)
    chain = Chain(mode, 0, np.array(start))
    return extend(density, chain, Plan(500), ignore, report, Event())


def test_a_wall_in_the_tail_is_counted_and_neither_restarts_nor_fails_the_fit():
    idata, diagnosis = walled(2.5)
    facts, draws = idata["sample_stats"], idata["posterior"]["x"].values
    assert facts["hit_wall"].any() and not facts["diverging"].any()
    assert facts.attrs["restarts"] == 0
    assert diagnosis.ok and "they were rejected" in str(diagnosis)
    assert draws.max() < 2.5
    assert draws.mean() == pytest.approx(stats.truncnorm.mean(-np.inf, 2.5), abs=0.15)


def test_a_wall_through_the_bulk_fails_the_fit_with_its_own_cause():
    problems = " ".join(walled(0.3, draws=200, tune=100)[1].problems)
    assert "that edge shapes the posterior" in problems
    assert "diverged" not in problems


def test_a_trajectory_that_overflows_is_still_a_divergence():
    def cliff(x):
        """So steep past two that the next step lands where the density is not finite."""
        if abs(x[0]) > 1000:
            return -math.inf, np.zeros(1)
        return -0.5 * x[0] ** 2, -x if x[0] < 2 else np.array([-1e9])

    def walls(x):
        return cliff(x) if x[0] < 2 else (-math.inf, np.zeros(1))

    assert run(walls, [0.1]).draws["hit_wall"].any()
    draws = run(cliff, [0.1]).draws
    assert draws["diverging"].any() and not draws["hit_wall"].any()


@pytest.mark.parametrize("calls", [0, 600])
def test_an_exception_in_the_density_is_raised_as_it_is(calls):
    left, reported = iter(range(calls)), []

    def failing(x):
        if next(left, None) is None:
            raise ZeroDivisionError("in the user's function")
        return -0.5 * x @ x, -x

    with pytest.raises(ZeroDivisionError, match="in the user's function"):
        run(failing, [0.1, 0.2], reported.append)
    assert not reported
