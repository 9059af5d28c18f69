import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import bayesedu as be
from bayesedu.definition.graph import draw_prior
from bayesedu.retaking.cohort import Cohort, CohortData, follow
from bayesedu.retaking.grid import expect, push, shock_weights, spread_weights
from tests.contract import assert_gradient_matches_differences, prior_draws
from tests.retaking import reference


def gap_to_reference(model, params):
    return np.abs(model.log_likelihood(params).values - reference.log_likelihood(model, params))


def test_agrees_with_the_papers_equations_and_more_so_on_a_finer_grid(small, truth):
    exact = reference.log_likelihood(small, truth)
    fine = be.Retaking(small.data, **small.options.to_dict() | {"grid_points": 384})
    gap, fine_gap = (np.abs(m.log_likelihood(truth).values - exact) for m in (small, fine))
    assert gap.max() < 0.02
    assert gap.mean() < 1e-3
    assert fine_gap.mean() < gap.mean() / 4


@pytest.mark.parametrize("case", ["extended", "abroad"])
def test_agrees_with_the_papers_equations_under_other_options(case, request):
    gap = gap_to_reference(*request.getfixturevalue(case))
    assert gap.max() < 0.02
    assert gap.mean() < 1e-3


def test_gradient_at_the_published_values_and_prior_draws(small, truth):
    assert_gradient_matches_differences(small, [truth, *prior_draws(small, 3)])


@pytest.mark.parametrize("case", ["extended", "abroad"])
def test_gradient_under_other_options(case, request):
    model, params = request.getfixturevalue(case)
    assert_gradient_matches_differences(model, [params, *prior_draws(model, 2)])


def test_simulated_attempts_have_the_likelihoods_probabilities(full, truth):
    params = full._read_params(truth)
    for g, label in enumerate(full.options.groups):
        own = full.data[full.data["group"] == label]
        counts = own.value_counts(full.options.covariates.split(" + "))
        mass = reference.Group(params, full.options, g).attempt_shares(
            counts.index.to_frame().values
        )
        expected = mass / mass.sum(axis=0) @ counts.to_numpy()
        assert stats.chisquare(own["attempt"].value_counts().sort_index(), expected).pvalue > 0.001


def test_the_score_has_mean_zero_in_simulated_data_with_schooling_and_types(extended):
    model, params = extended
    options = model.options.to_dict()
    many = pd.concat([model.data] * 60).assign(student=range(60 * 450))
    model = be.Retaking(be.Retaking(many, **options).simulate(params, seed=0), **options)
    params, rng = model._read_params(params), np.random.default_rng(0)
    for name in sorted(params.keys() - {"type_share", "utility_weight"}):
        step = 1e-5 * params[name] * np.sign(rng.standard_normal(params[name].shape))
        up, down = (model.log_likelihood(params | {name: params[name] + h}) for h in (step, -step))
        score = (up - down).values
        assert abs(score.mean()) < 4 * stats.sem(score), name


def test_the_prior_on_appeal_is_nearly_on_the_shares_that_it_brings_about(extended):
    model = extended[0]
    draws = draw_prior(model.pymc_model, 20, 0)
    schooling, rng = model._takers.schooling, np.random.default_rng(0)
    gaps = []
    for k in range(20):
        params = {name: values[k] for name, values in draws.items()}
        tastes = rng.standard_normal((20_000, 3)) @ schooling.tastes_at(params)[0].T
        shares = softmax(np.r_[0, params["choice_appeal"][0, 0]] + tastes, axis=1).mean(axis=0)
        gaps.append(np.abs(shares - softmax(np.r_[0, params["choice_appeal_overall"][0, 0]])).max())
    assert np.median(gaps) < 0.005


def test_types_that_do_not_differ_change_nothing(small, truth):
    two = be.Retaking(small.data, **small.options.to_dict() | {"n_types": 2})
    alike = truth | {"type_cost": [0.0], "type_share": [0.2, 0.8]}
    np.testing.assert_allclose(two.log_likelihood(alike), small.log_likelihood(truth), rtol=1e-12)


@pytest.mark.parametrize("cost", [-0.5, 2.0])
def test_is_finite_when_everyone_or_no_one_retakes(small, truth, cost):
    params = truth | {"retake_cost": cost, "learning_var": 0.0}
    assert np.isfinite(small.log_likelihood(params)).all()
    attempts = small.outcomes(params)["attempts"]
    assert attempts == pytest.approx(small.options.horizon if cost < 0 else 1, abs=1e-3)


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.floats(-15, 15), st.floats(0, 300), st.floats(1, 4))
def test_a_shock_on_the_grid_keeps_its_moments_down_to_zero_variance(mean, variance, step):
    weights = shock_weights(mean, variance, step, 150).weights
    deviation = np.arange(-149, 150) * step - mean
    moments = [weights @ deviation**k for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, variance], atol=1e-3)
    values, mass = np.random.default_rng(0).random((2, 150))
    assert mass @ expect(weights, values) == pytest.approx(push(weights, mass[None])[0] @ values)


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.floats(0, 300), st.floats(1, 4))
def test_a_spread_is_widened_by_at_most_half_a_squared_step(variance, step):
    weights, _, by_variance = spread_weights(variance, step, 150)
    assert weights.sum() == pytest.approx(1, abs=2e-4)
    added = weights @ np.arange(-149, 150) ** 2 - variance / step**2
    assert -2e-3 < added <= (0.5 if variance < 3 * step**2 else 1e-3)
    above, below = (spread_weights(variance + h, step, 150).weights for h in (1e-5, -1e-5))
    np.testing.assert_allclose(by_variance, (above - below) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("within_var", [0.0, 0.15, 1.0])
def test_no_mass_of_retakers_is_negative_when_gpa_all_but_reveals_ability(within_var):
    retake = np.tile(0.4 * (np.arange(96) > 40), (1, 1, 3, 1))
    learning = np.full((1, 2), 2.0), np.full((1, 2), 12.0)
    cohort = Cohort(retake, *learning, np.array([5.0]), np.array([within_var]))
    assert follow(cohort, CohortData(1.0, 15))[3].min() >= 0
