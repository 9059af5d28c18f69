"""What PyMC and ArviZ are given: bounds, missing cells, weights and the pointwise likelihood."""

import json
import warnings

import arviz as az
import numpy as np
import preliz as pz
import pymc as pm
import pytensor
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesedu as be
from bayesedu.analysis import pointwise
from bayesedu.analysis.draws import each_draw
from bayesedu.definition import graph
from bayesedu.inference.density import Density
from tests.toy import Toy

DATA = Toy.example(60).data
COVARIATES = "male + income"


def quick_fit(model):
    with warnings.catch_warnings(action="ignore", category=be.FitWarning):
        return model.fit(method="laplace", draws=100, seed=0, progress=False)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([4, -inf], inf),
        (-inf, [inf, -1e-4]),
        ([-inf, 1e-4], [-2, inf]),
        ([1, -1e30], [2, 1e-4]),
    ],
)
def test_each_elements_bounds_apply_and_are_saved(lower, upper):
    sd, lower, upper = np.array([3, 1e-3]), np.array(lower, float), np.array(upper, float)
    prior = pz.TruncatedNormal(0, sd, lower=lower, upper=upper)
    given = Toy(DATA, covariates=COVARIATES, priors={"score_coef": prior})
    model = Toy._rebuild(DATA, json.loads(json.dumps(given._settings())))
    space, exact = Density(model.pymc_model), stats.truncnorm(lower / sd, upper / sd, 0, sd)
    assert_allclose(space.constrain(space.start)["score_coef"], exact.median(), atol=1e-12)

    points = space.start + 3 * np.random.default_rng(0).standard_normal((50, space.start.size))
    values = space.constrain(points)["score_coef"]
    drawn = graph.draw_prior(model.pymc_model, 50, 0)["score_coef"]
    assert all(((lower < x) & (x < upper)).all() for x in (values, drawn))
    assert_allclose(space.log_prior(points)[0]["score_coef"], exact.logpdf(values).sum(axis=1))

    point, steps = space.start + 0.3, 1e-5 * np.eye(space.start.size)
    slopes = [space.evaluate(point + h)[0] - space.evaluate(point - h)[0] for h in steps]
    assert_allclose(space.evaluate(point)[1], np.array(slopes) / 2e-5, rtol=1e-5)
    ends = space.constrain(np.stack([point + steps, point - steps]))
    moves = np.column_stack([ends[v.name][0] - ends[v.name][1] for v in model.pymc_model.free_RVs])
    assert space.log_prior(point)[1] == pytest.approx(np.linalg.slogdet(moves / 2e-5)[1])


def test_pymc_sees_an_unobserved_cell_as_nan():
    class Censored(Toy):
        def _history(self, table):
            return table[["score"]].where(table["male"] == 1)

    fit = quick_fit(Censored(DATA))
    drawn = pm.sample_posterior_predictive(
        fit.idata.isel(draw=[0]),
        fit.model.pymc_model,
        random_seed=0,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    assert_array_equal(drawn["observed_data"]["history"], fit.idata["observed_data"]["history"])
    assert_array_equal(drawn["posterior_predictive"]["history"].isnull().squeeze(), DATA.male == 0)


def test_weights_multiply_each_students_term():
    weights = np.resize([0.0, 1.0, 3.0], len(DATA))
    fit = quick_fit(Toy(DATA.assign(w=weights), weights="w"))
    first = each_draw(fit.model, fit.idata["posterior"].to_dataset())[0]
    expected = weights / 2 * fit.model.log_likelihood(first).values
    assert_allclose(fit.idata["log_likelihood"]["history"][0, 0], expected)
    assert_allclose(fit.idata["likelihood"]["total"][0, 0], expected.sum())


def test_single_precision_in_pytensor_changes_nothing():
    expected = quick_fit(Toy(DATA, covariates=COVARIATES, n_types=2)).idata
    with pytensor.config.change_flags(floatX="float32"):
        found = quick_fit(Toy(DATA, covariates=COVARIATES, n_types=2)).idata
        assert pytensor.config.floatX == "float32"
    for group in "posterior", "prior", "log_likelihood":
        assert found[group].to_dataset().equals(expected[group].to_dataset())


@pytest.mark.parametrize("pointwise_kept", [True, False])
def test_a_large_fit_gives_arviz_every_draw(toy_fit, monkeypatch, pointwise_kept):
    size = toy_fit.idata["log_likelihood"]["history"].size
    expected, whole = az.psense_summary(toy_fit.idata), toy_fit.loo()
    monkeypatch.setattr(pointwise, "_MOST_POINTWISE_VALUES", size // 2)
    monkeypatch.setattr(pointwise, "_MOST_SINGLE_VALUES", size if pointwise_kept else size // 2)
    idata = toy_fit.idata.copy()
    pointwise.add_students(idata, toy_fit.model, progress=False)
    assert idata["log_likelihood"].nbytes < 0.6 * toy_fit.idata["log_likelihood"].nbytes
    assert_allclose(az.psense_summary(idata)["likelihood"], expected["likelihood"], atol=0.002)

    spaced = pointwise.for_loo(idata, toy_fit.model)
    assert_array_equal(spaced["posterior"]["draw"], np.arange(0, 700, 2))
    assert_array_equal(spaced["log_likelihood"]["draw"], np.arange(0, 700, 2))
    assert be.Fit(toy_fit.model, idata).loo().elpd == pytest.approx(whole.elpd, abs=0.5)
