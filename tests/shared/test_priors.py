import numpy as np
import preliz as pz
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesedu as be
from bayesedu.definition.priors import as_prior
from bayesedu.inference.density import Density
from bayesedu.inference.transforms import Power
from bayesedu.ops.interpret import interpret
from tests.contract import prior_draws
from tests.toy import Toy

DATA = Toy.example().data


@pytest.mark.parametrize(
    ("distribution", "mean"),
    [
        (pz.Gamma(mu=8, sigma=1), 8),
        ({"dist": "Gamma", "mu": 8, "sigma": 1}, 8),
        (pz.HalfNormal(10), 7.98),
        (pz.Uniform(6, 10), 8),
        (pz.TruncatedNormal(8, 1, lower=0, upper=np.inf), 8),
        (pz.LogNormal(2, 0.1), 7.43),
        (pz.Exponential(1 / 8), 8),
        (pz.InverseGamma(11, 80), 8),
        (8, 8),
    ],
)
def test_a_prior_reaches_pymc_and_survives_json(distribution, mean):
    model = Toy(DATA, priors={"score_sd": distribution})
    rebuilt = Toy._rebuild(DATA, model._settings())
    assert repr(rebuilt) == repr(model)
    draws = [draw["score_sd"] for draw in prior_draws(rebuilt, 400)]
    assert np.mean(draws) == pytest.approx(mean, abs=4 * np.std(draws) / 20 + 0.01)
    space = Density(model.pymc_model)
    assert np.isfinite(space.evaluate(space.start)[0])


def test_a_prior_applies_to_the_quantity_that_it_names():
    def intercepts(name):
        model = Toy(DATA, covariates="income", priors={name: pz.Normal(50, 0.01)})
        draws = prior_draws(model, 20)
        at_zero = np.array([draw["score_intercept"] for draw in draws])
        return at_zero, at_zero + DATA["income"].mean() * np.array(
            [d["score_coef"][0] for d in draws]
        )

    np.testing.assert_allclose(intercepts("score_intercept")[0], 50, atol=0.05)
    np.testing.assert_allclose(intercepts("score_intercept_at_mean")[1], 50, atol=0.05)


def test_prior_draws_keep_the_types_in_order():
    gains = np.array([draw["score_type"] for draw in prior_draws(Toy(DATA, n_types=4), 200)])
    assert (np.diff(gains, prepend=0) > 0).all()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"score_sdd": 1}, "Did you mean 'score_sd'"),
        ({"score_sd": pz.Normal(8, 1)}, "must stay between 0 and inf"),
        ({"score_sd": pz.HalfNormal()}, "HalfNormal needs sigma"),
        ({"score_sd": pm.HalfNormal.dist(1)}, "give a PreliZ distribution"),
        ({"score_sd": {"dist": "Gama"}}, "Did you mean 'Gamma'"),
        ({"score_sd": {"dist": "HalfNormal", "sigma": -1}}, "sigma must be positive"),
        ({"score_coef": [1, 2, 3]}, r"must have the shape \(1,\)"),
        ({"score_type": pz.HalfNormal(1)}, "follows from 'score_type_gap'"),
        ({"type_share": pz.Beta(2, 2)}, "shares need one"),
        ({"type_share": [0.5, 0.6]}, "sum to one"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(be.DataError, match=message):
        Toy(DATA, covariates="male", n_types=2, priors=priors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"score_sd": -1}, "'score_sd' must be finite and between 0"),
        ({"score_coef": [1, 2, 3]}, r"one number for each score_covariate \(male, income\)"),
        ({"score_sigma": 1}, "Unknown parameter 'score_sigma'"),
    ],
)
def test_bad_parameter_values_are_refused(change, message):
    with pytest.raises(be.DataError, match=message):
        Toy.example().log_likelihood(Toy.published() | change)


def test_values_may_be_labelled_in_any_order():
    model = Toy.example()
    labelled = Toy.published() | {"score_coef": {"income": 2e-4, "male": 3.0}}
    assert model.log_likelihood(labelled).equals(model.log_likelihood(Toy.published()))


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_the_json_form_round_trips(mu, sigma):
    stored = {"dist": "Normal", "mu": mu, "sigma": sigma}
    assert as_prior("x", stored).to_dict() == stored


@pytest.mark.parametrize("power", [-1, 2])
@pytest.mark.parametrize("coordinate", [-0.5, 0.01, 0.4, 30.0])
def test_the_power_transform_inverts_and_has_the_right_jacobian(coordinate, power):
    y, transform = pt.dscalar(), Power(power, 2.0, 0.05)
    scale = transform.backward(y)
    outputs = [transform.forward(scale), transform.log_jac_det(y), pt.log(abs(pt.grad(scale, y)))]
    back, stated, derived = interpret([y], outputs)(np.array(coordinate))
    assert back == pytest.approx(coordinate)
    assert stated == pytest.approx(derived)
