"""The example against figures from an independent program, which uses no simulation either."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.stats import lognorm, norm

import bayesedu as be
from tests.contract import (
    assert_gradient_matches_differences,
    assert_score_has_mean_zero,
    prior_draws,
)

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


DOLLARS = np.linspace(-20_000, 250_000, 27_001)


@cache
def plain_values(period, a, b, schooling, enrolled):
    """The distribution of each action's value, and its future part, by the paper's equations."""

    def later(*state):
        if period == 40:
            return 0.0
        options = plain_values(period + 1, *state)[0].values()
        above = 1 - np.prod([x.cdf(DOLLARS) for x in options], axis=0)
        return 0.95 * (DOLLARS[0] + trapezoid(above, DOLLARS))

    future = {"a": later(a + 1, b, schooling, 0), "b": later(a, b + 1, schooling, 0)}
    in_a = 9.21 + 0.038 * schooling + 0.033 * a - 0.0005 * a**2
    in_b = 8.48 + 0.07 * schooling + 0.067 * b - 0.001 * b**2 + 0.022 * a - 0.0005 * a**2
    return {
        "a": lognorm(0.2, future["a"], np.exp(in_a)),
        "b": lognorm(0.25, future["b"], np.exp(in_b)),
        "school": norm(later(a, b, schooling + 1, 1) - 4000 * (1 - enrolled), 1500),
        "home": norm(later(a, b, schooling, 0) + 17_750, 1500),
    }, future


def plain_log_likelihood(row):
    options, future = plain_values(*row[["period", "years_a", "years_b", "schooling", "enrolled"]])
    taken, rivals = options[row.choice], [x for k, x in options.items() if k != row.choice]
    if np.isnan(row.log_wage):
        wins = taken.pdf(DOLLARS) * np.prod([x.cdf(DOLLARS) for x in rivals], axis=0)
        return np.log(trapezoid(wins, DOLLARS))
    value = future[row.choice] + np.exp(row.log_wage)
    return taken.logpdf(value) + row.log_wage + sum(x.logcdf(value) for x in rivals)


def test_the_likelihood_of_the_last_years_is_that_of_the_papers_equations():
    choices = [("a", 9.8), ("b", 9.9), ("a", np.nan), ("b", np.nan), ("home", np.nan)]
    table = pd.DataFrame(choices, columns=["choice", "log_wage"])
    table = table.assign(student=range(5), period=38, years_a=5, years_b=8, schooling=11)
    table = table.assign(enrolled=[0, 1, 0, 1, 0])
    model = be.examples.KeaneWolpin1994(table)
    expected = table.apply(plain_log_likelihood, axis=1)
    assert_allclose(model.log_likelihood(model.published()), expected, atol=0.001)


def test_people_are_simulated_as_the_likelihood_has_them():
    model = be.examples.KeaneWolpin1994.example(200)
    assert_score_has_mean_zero(model, model.published())


def test_the_gradient_is_exact_at_the_published_values_and_at_prior_draws():
    model = be.examples.KeaneWolpin1994.example(20)
    assert_gradient_matches_differences(model, [model.published(), *prior_draws(model, 4)])


def test_the_published_wages_are_the_papers():
    model = be.examples.KeaneWolpin1994.example(5)
    s = model._space.view()
    p = model._unknowns.arrays(model._read_params(model.published()), model._space.lanes)
    wages, a, b = model.utility(p, s)._log_wage, s.years_a, s.years_b
    in_a = 9.21 + 0.038 * s.schooling + 0.033 * a - 0.0005 * a**2
    in_b = 8.48 + 0.07 * s.schooling + 0.067 * b - 0.001 * b**2 + 0.022 * a - 0.0005 * a**2
    assert_allclose([wages["a"].ravel(), wages["b"].ravel()], [in_a, in_b])


def test_prior_predictive_careers_are_plausible_and_wide():
    model = be.examples.KeaneWolpin1994.example(20)
    tables = [model.simulate(params, seed=0) for params in prior_draws(model, 40)]
    wages = np.exp([table["log_wage"].median() for table in tables])
    low, middle, high = np.quantile(wages, [0.1, 0.5, 0.9])
    assert 5_000 < low < np.exp(model.data["log_wage"].median()) < high < 200_000
    assert middle < 50_000
    assert high > 4 * low
    years = [40 * table["choice"].eq("school").mean() for table in tables]
    assert np.quantile(years, 0.1) < 1
    assert np.quantile(years, 0.9) > 8
    assert np.mean([table["choice"].value_counts(True).max() > 0.9 for table in tables]) < 0.4
