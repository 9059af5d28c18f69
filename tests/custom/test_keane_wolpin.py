"""The example against figures from an independent program, which uses no simulation either."""

import pytest
from numpy.testing import assert_allclose

import bayesedu as be
from tests.contract import assert_gradient_matches_differences, prior_draws

# The percent in a, b, school and home, by period.
SHARES = {
    1: [39.08, 10.43, 49.39, 1.10],
    5: [44.09, 32.99, 20.42, 2.50],
    10: [36.44, 50.62, 11.33, 1.62],
    20: [27.10, 70.29, 1.54, 1.07],
    30: [23.85, 75.04, 0.00, 1.12],
}


def test_the_choices_and_the_subsidys_effect():
    model = be.examples.KeaneWolpin1994.example(5)
    before, after = (model.outcomes(model.published(), x) for x in (None, "tuition_subsidy"))
    assert model._space.alive.sum() == 163_410
    assert_allclose(100 * before["choices"].sel(period=list(SHARES)), [*SHARES.values()], atol=0.1)
    assert (after - before)["years_of_school"].item() == pytest.approx(1.456, abs=0.002)
    years = (after - before)["choices"].sum("period").sel(action=["a", "b"])
    assert_allclose(years, [-3.319, 2.060], atol=0.002)


def test_the_gradient_is_exact_at_the_published_values_and_at_prior_draws():
    model = be.examples.KeaneWolpin1994.example(20)
    assert_gradient_matches_differences(model, [model.published(), *prior_draws(model, 4)])
