"""The sampler on posteriors whose answers are known."""

import math
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import bayesedu as be
from bayesedu.inference import density, laplace, schedule
from bayesedu.inference.density import Density
from bayesedu.inference.mode import Mode, climb, distinct, find_modes
from bayesedu.inference.posterior import Criteria, Run, Sampler, sample
from bayesedu.tools.progress import ignore
from tests.toy import Toy

MEAN = np.array([0.3, -1.0, 0.02])
COV = np.array([[1, 0.0099, 0], [0.0099, 1e-4, 0], [0, 0, 1e-6]])


def gaussian(x):
    slope = np.linalg.solve(COV, MEAN - x)
    return -0.5 * slope @ (MEAN - x), slope


def test_the_mode_and_its_whitening():
    mode = climb(gaussian, np.zeros(3))
    assert mode.converged
    assert np.linalg.norm(np.linalg.solve(mode.basis, mode.point - MEAN)) < 0.1
    np.testing.assert_allclose(mode.basis @ mode.basis.T, COV, rtol=1e-4, atol=1e-10)


def test_climbing_backs_away_from_an_impossible_region():
    def log_gamma(x):
        return (50 * math.log(x[0]) - 500 * x[0], 50 / x - 500) if x[0] > 0 else (-math.inf, 0 * x)

    assert climb(log_gamma, np.array([3.0])).point == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize(("second_weight", "found"), [(1.0, 2), (1e-4, 1)])
def test_only_modes_of_like_mass_are_rivals(second_weight, found):
    def mixture(x):
        centres = np.array([-1.0, 1.0])
        parts = np.log([1, second_weight]) - 50 * (x - centres) ** 2
        total = np.logaddexp(*parts)
        return total, np.array([np.exp(parts - total) @ (100 * (centres - x))])

    assert len(find_modes(mixture, np.zeros(1), 12, np.random.default_rng(0))) == found


def test_modes_count_as_one_if_the_reported_values_are_the_same():
    points = [1.0, 2.0], [2.001, 1.0], [1.0, 3.0]
    modes = [Mode(np.array(point), 0.1 * np.eye(2), 0.0, True) for point in points]
    assert [mode.point[1] for mode in distinct(modes, np.sort)] == [2, 3]
    assert len(distinct(modes, np.array)) == 3


def test_a_failed_line_search_is_not_the_users_concern(monkeypatch, recwarn):
    minimize = optimize.minimize

    def leaking(*args, **options):
        warnings.warn("The line search algorithm did not converge", RuntimeWarning, stacklevel=1)
        return minimize(*args, **options)

    monkeypatch.setattr(optimize, "minimize", leaking)
    assert find_modes(gaussian, np.zeros(3), 2, np.random.default_rng(0))[0].converged
    assert not recwarn.list


def test_impossible_data_are_an_error():
    with pytest.raises(be.BayesEduError, match="impossible at every starting value"):
        find_modes(lambda x: (-math.inf, x), np.zeros(2), 1, np.random.default_rng(0))


def test_resampling_corrects_a_normal_approximation_that_is_off():
    mode = climb(gaussian, np.zeros(3))
    off = mode._replace(point=MEAN + 0.5 * mode.basis[:, 0], basis=1.2 * mode.basis)
    result = laplace.resample(lambda x: gaussian(x)[0], off, 2000, np.random.default_rng(0), ignore)
    z = np.linalg.solve(mode.basis, (result.points - MEAN).T)
    assert result.pareto_k < 0.5
    np.testing.assert_allclose(z.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(z.std(axis=1), 1, atol=0.1)


def test_unusable_weights_are_reported_and_not_applied():
    mode = climb(gaussian, np.zeros(3))
    far = mode._replace(point=MEAN + 8 * mode.basis[:, 0])
    result = laplace.resample(lambda x: gaussian(x)[0], far, 500, np.random.default_rng(0), ignore)
    assert result.pareto_k > 0.7
    assert len(np.unique(result.points, axis=0)) == 500


def test_nuts_gives_a_conjugate_posterior_for_any_pymc_model():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[1, 0, 2])
    tree = sample(model, Sampler(draws=1000, tune=100, chains=2, seed=0), Run(False), Criteria())
    exact = stats.gamma(5, scale=1 / 4)
    levels = exact.cdf(tree["posterior"]["rate"].quantile([0.05, 0.5, 0.95]))
    np.testing.assert_allclose(levels, [0.05, 0.5, 0.95], atol=0.035)


def test_other_data_of_the_same_layout_reuse_the_function_and_get_their_own_density():
    first, second = Toy.example(50, seed=1), Toy.example(70, seed=2)
    Density(first.pymc_model).evaluate(np.zeros(4))
    built, space = density._with_gradient.cache_info().misses, Density(second.pymc_model)
    point = np.array([0.1, -0.2, 0.3, 2.0])
    value, _ = space.evaluate(point)
    assert density._with_gradient.cache_info().misses == built
    prior, jacobian = space.log_prior(point[None])
    params = {name: values[0] for name, values in space.constrain(point[None]).items()}
    expected = second.log_likelihood(params).sum().item() + sum(prior.values()) + jacobian
    assert value == pytest.approx(expected.item(), rel=1e-12)


@pytest.mark.parametrize("separated", [True, False])
def test_the_likelihood_is_watched_only_where_types_are_not_separated(separated, monkeypatch):
    seen = []
    monkeypatch.setattr(schedule.Schedule, "_goes_on", lambda _, draws, *rest: seen.extend(rest))
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("unreported")
        pm.Normal("y", x, observed=0.3)
    criteria = Criteria(["x"], lambda draws: separated)
    draws = sample(model, Sampler(chains=2, seed=0), Run(False), criteria)["posterior"]["x"].values
    np.testing.assert_array_equal(seen[0], draws[..., None])
    if separated:
        assert seen[1] is None
    else:
        np.testing.assert_allclose(seen[1][..., 0], stats.norm.logpdf(0.3, draws))
