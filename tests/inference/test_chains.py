"""NUTS and HMC on densities that are far from their normal approximation."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event, get_ident

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesedu.inference.chain import Chain, Plan, extend, start_chain
from bayesedu.inference.mode import Mode, climb
from bayesedu.inference.posterior import Criteria, Run, Sampler, sample
from bayesedu.inference.whitening import whiten_again
from bayesedu.tools.progress import ignore

SHAPES = np.array([3.0, 10.0, 200.0])
both = pytest.mark.parametrize("method", ["nuts", "hmc"])


def log_gammas(x):
    """Skewed: the logs of gamma variables."""
    return float(SHAPES @ x - np.exp(x).sum()), SHAPES - np.exp(x)


def run(chain, plan, density=log_gammas):
    return extend(density, chain, plan, ignore, ignore, Event())


def at_origin(size, step=0.45):
    return Chain(Mode(np.zeros(size), np.eye(size), 0.0, True), 0, np.full(size, 0.1), step)


@pytest.fixture
def chain():
    return start_chain(log_gammas, climb(log_gammas, np.zeros(3)), np.random.default_rng(1))


@both
def test_draws_follow_a_skewed_density_and_not_its_normal_approximation(chain, method):
    done = run(run(chain, Plan(200, method, 0.9)).set_aside(), Plan(6000, method))
    draws = done.draws["point"][::4]
    for k, shape in enumerate(SHAPES):
        assert stats.kstest(draws[:, k], stats.loggamma(shape).cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 0], stats.norm(np.log(3), 3**-0.5).cdf).pvalue < 1e-6
    assert done.gradients < 5 * 6000


def test_nuts_leaves_little_memory_of_a_normal_draw_or_of_its_square():
    z = run(at_origin(20), Plan(1000), lambda x: (-0.5 * x @ x, -x)).draws["point"]
    assert np.corrcoef(z[1:].ravel(), z[:-1].ravel())[0, 1] < 0
    assert np.corrcoef(z[1:].ravel() ** 2, z[:-1].ravel() ** 2)[0, 1] < 0.25


def test_longer_trajectories_explore_a_ridge_faster_and_keep_its_density():
    sd = np.r_[5.0, np.ones(30)]
    plain, longer = (
        run(
            replace(at_origin(31), least_depth=depth),
            Plan(1500),
            lambda x: (-0.5 * np.sum((x / sd) ** 2), -x / sd**2),
        ).draws["point"]
        for depth in (0, 5)
    )
    assert np.diff(longer[:, 0]).var() > 4 * np.diff(plain[:, 0]).var()
    np.testing.assert_allclose(longer.std(axis=0), sd, rtol=0.12)


def test_nuts_reaches_the_neck_of_a_funnel_with_a_step_that_is_too_long_for_it():
    def funnel(x):
        precision = np.exp(-2 * x[0])
        value = -0.5 * x[0] ** 2 - 0.5 * precision * x[1] ** 2 - x[0]
        return value, np.array([precision * x[1] ** 2 - x[0] - 1, -precision * x[1]])

    draws = run(at_origin(2, step=1.0), Plan(12000), funnel).draws
    assert not draws["diverging"].any()
    assert stats.kstest(draws["point"][::15, 0], "norm").pvalue > 0.01
    assert np.mean(draws["point"][:, 0] < -2) == pytest.approx(stats.norm.cdf(-2), abs=0.01)


@both
@pytest.mark.parametrize("target", [None, 0.8])
def test_a_continued_chain_is_the_chain_that_never_stopped(chain, method, target):
    whole = run(chain, Plan(60, method, target))
    parts = run(run(chain, Plan(25, method, target)), Plan(60, method, target))
    np.testing.assert_array_equal(parts.draws["point"], whole.draws["point"])


def test_a_spare_core_takes_steps_and_changes_no_draw(chain):
    threads = []

    def slow(x):
        threads.append(get_ident())
        time.sleep(0.001)
        return log_gammas(x)

    with ThreadPoolExecutor(1) as spare:
        helped = extend(slow, chain, Plan(60), ignore, ignore, Event(), spare)
    alone = run(chain, Plan(60))
    np.testing.assert_equal(helped.draws, alone.draws)
    assert threads.count(get_ident()) < 0.95 * alone.gradients


@both
def test_a_wall_is_respected_and_is_no_divergence(chain, method):
    start = chain.mode.point + chain.mode.basis @ chain.position
    wall = max(chain.mode.point[0] + 0.6, start[0] + 0.1)

    def walled(x):
        return log_gammas(x) if x[0] < wall else (-np.inf, 0 * x)

    draws = run(chain, Plan(300, method), walled).draws
    assert draws["hit_wall"].any()
    assert not draws["diverging"].any()
    assert draws["point"][:, 0].max() < wall


@pytest.mark.parametrize("sd", [[1.0, 1.0], [3.0, 0.4]])
def test_warm_up_corrects_coordinates_that_are_wrong_and_keeps_those_that_are_right(sd):
    def normal(x):
        return -0.5 * np.sum((x / sd) ** 2), -x / np.square(sd)

    warm = run(at_origin(2), Plan(100, "nuts", 0.8), normal)
    (moved,) = whiten_again([warm])
    np.testing.assert_allclose(moved.mode.basis, np.diag(sd), atol=0.1 * np.ptp(sd) + 1e-9)
    point = moved.mode.point + moved.mode.basis @ moved.position
    np.testing.assert_allclose(point, warm.draws["point"][-1])


@pytest.mark.parametrize(("spread", "method"), [(1.0, "hmc"), (8.0, "nuts")])
def test_nuts_takes_over_where_the_posterior_is_far_from_normal(spread, method):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.2, 0.8], [0, 0], [1.0, 2 * spread - 0.9], shape=2)
    tree = sample(model, Sampler(300, 100, 2, 1, "hmc"), Run(progress=False), Criteria())
    assert tree["sample_stats"].attrs["method"] == method
    sd = np.sqrt(0.2 + 0.8 * (2 * spread - 0.9) ** 2)
    assert float(tree["posterior"]["x"].std()) == pytest.approx(sd, rel=0.2)
