from threading import Event

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesedu.inference import hmc
from bayesedu.inference.mode import climb
from bayesedu.inference.nuts import Plan, start_chain
from bayesedu.inference.posterior import Criteria, Run, Sampler, sample
from bayesedu.progress import ignore

SHAPES = np.array([3.0, 10.0, 200.0])


def log_gammas(x):
    """Skewed: the logs of gamma variables."""
    return float(SHAPES @ x - np.exp(x).sum()), SHAPES - np.exp(x)


def run(chain, draws, density=log_gammas):
    return hmc.extend(density, chain, Plan(draws, 200, 0.9, "hmc"), ignore, ignore, Event())


@pytest.fixture
def chain():
    return start_chain(log_gammas, climb(log_gammas, np.zeros(3)), np.random.default_rng(1))


def test_draws_follow_a_skewed_density_and_not_its_normal_approximation(chain):
    done = run(chain, 6000)
    draws = done.draws["point"][::3]
    for k, shape in enumerate(SHAPES):
        assert stats.kstest(draws[:, k], stats.loggamma(shape).cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 0], stats.norm(np.log(3), 3**-0.5).cdf).pvalue < 1e-6
    assert done.gradients < 4 * 6000


def test_a_continued_chain_is_the_chain_that_never_stopped(chain):
    whole, parts = run(chain, 60), run(run(chain, 25), 60)
    np.testing.assert_array_equal(parts.draws["point"], whole.draws["point"])


def test_a_wall_is_respected_and_is_no_divergence(chain):
    wall = max(
        chain.mode.point[0] + 0.6, (chain.mode.point + chain.mode.basis @ chain.position)[0] + 0.1
    )
    draws = run(chain, 300, lambda x: log_gammas(x) if x[0] < wall else (-np.inf, 0 * x)).draws
    assert draws["hit_wall"].any()
    assert not draws["diverging"].any()
    assert draws["point"][:, 0].max() < wall


@pytest.mark.parametrize(("spread", "method"), [(1.0, "hmc"), (8.0, "nuts")])
def test_nuts_takes_over_where_the_posterior_is_far_from_normal(spread, method):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.2, 0.8], [0, 0], [1.0, 2 * spread - 0.9], shape=2)
    tree = sample(model, Sampler(300, 100, 2, 1, "hmc"), Run(progress=False), Criteria())
    assert tree["sample_stats"].attrs["method"] == method
    sd = np.sqrt(0.2 + 0.8 * (2 * spread - 0.9) ** 2)
    assert float(tree["posterior"]["x"].std()) == pytest.approx(sd, rel=0.2)
