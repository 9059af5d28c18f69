"""Recovery of well-separated types, and honesty about types that are not."""

from itertools import permutations

import numpy as np
import pytest

import bayesedu as be
from bayesedu.analysis.pointwise import types_are_separated
from bayesedu.inference.density import Density
from bayesedu.retention import Retention
from tests.contract import prior_draws
from tests.retention.schools import simulated, template

pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")

RULES = {"grades": (1, 2, 3), "subjects": ["math"], "dropout": False, "lives_per_student": 10}
TRUTH = {
    "type_share": np.array([0.3, 0.7]),
    "type_gain": np.array([10.0]),
    "knowledge_type": np.array([[5.0]]),
    "retention_type": np.array([[-0.6, -0.6, -0.6]]),
    "knowledge_sd": np.array([4.0, 4.0]),
}
SEED = 0


def laplace(table, n_types):
    model = Retention(table, **RULES, n_types=n_types)
    return model.fit(method="laplace", draws=300, seed=1, progress=False)


@pytest.fixture(scope="module")
def separated():
    model, truth = simulated(template(800, (1, 2, 3), ["math"], 4), TRUTH, SEED, **RULES, n_types=2)
    return laplace(model.data, 2), truth


def test_shares_and_effects_are_recovered(separated):
    fit, truth = separated
    for name, value in truth.items():
        draws = fit.idata["posterior"][name].values[0]
        assert (np.abs(draws.mean(axis=0) - value) < 3.5 * draws.std(axis=0)).all(), name
    assert fit.summary().loc["type_share[1]", "sd"] < 0.03
    assert fit.summary().loc["type_gain[2]", "sd"] < 0.5
    assert "cannot separate" not in str(fit.diagnose())
    assert types_are_separated(fit.model, fit.idata["posterior"].to_dataset())
    assert fit.idata["sample_stats"].attrs["modes"] == 1


def test_most_students_types_are_recovered(separated):
    fit, truth = separated
    # The types behind the table: `simulate` deals them after the shocks.
    simulator, rng = fit.model._simulator, np.random.default_rng(SEED)
    types = simulator._deal(truth, rng, np.arange(800), simulator._shocks(rng, 800, 5)).luck.type
    assert (fit.type_probabilities().to_numpy().argmax(axis=1) == types).mean() > 0.95


def test_loo_prefers_the_true_number_of_types(separated):
    fit, _ = separated
    gains = fit.loo().elpd_i - laplace(fit.model.data, 1).loo().elpd_i
    assert gains.sum() > 4 * gains.std() * np.sqrt(gains.size)


def test_predictive_checks_cover_the_data(separated):
    check = separated[0].check(draws=40, progress=False)
    for name, seen in check["observed_data"].to_dataset().items():
        draws = check["posterior_predictive"][name]
        error = (seen - draws.mean(("chain", "draw"))) / draws.std(("chain", "draw"))
        assert np.nanmax(np.abs(error)) < 4, name


def test_types_that_do_not_differ_are_reported_and_effects_stay_usable():
    model, truth = simulated(template(800, (1, 2, 3), ["math"], 4), **RULES)
    fit = laplace(model.data, 2)
    assert "cannot separate the types" in str(fit.diagnose())
    assert not types_are_separated(fit.model, fit.idata["posterior"].to_dataset())
    effect = fit.compare("no_retention", draws=40, progress=False).effects["repeaters_score_change"]
    cell = {"repeaters": "earlier grade", "tested_grade": 3}
    true = model.outcomes(truth, "no_retention")["repeaters_score_change"].sel(cell).item()
    assert abs(effect.sel(cell).mean() - true) < 3 * effect.sel(cell).std() < 3


@pytest.fixture(scope="module")
def three_types():
    return simulated(template(100, (1, 2, 3), ["math"], 4), **RULES, n_types=3)[0]


def test_prior_draws_come_with_their_types_in_order(three_types):
    gains = np.array([draw["type_gain"] for draw in prior_draws(three_types, 50)])
    assert (np.diff(gains, prepend=0) > 0).all()


def test_the_order_in_which_types_are_sampled_changes_nothing(three_types):
    graph, rng = three_types.pymc_model, np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in graph.initial_point().items()}
    logits, space, results = np.array([0.4, -0.1, -0.3]), Density(graph), []
    for order in map(list, permutations(range(3))):
        swapped = [
            logits[order][:2] if "share" in name else value[order] if "unsorted" in name else value
            for name, value in point.items()
        ]
        flat = np.concatenate(swapped, axis=None)
        values = space.constrain(flat[None])
        named = [values[parameter.name] for parameter in three_types._parameters]
        results.append(np.concatenate([space.evaluate(flat)[0], *named], axis=None))
    np.testing.assert_allclose(results, [results[0]] * 6, rtol=1e-10, atol=1e-10)


def test_the_density_and_its_gradient_pass_smoothly_through_a_tie(three_types):
    space = Density(three_types.pymc_model)
    point = space.start + np.random.default_rng(0).normal(0, 0.3, space.start.size)
    results = []
    for gap in -1e-9, 0, 1e-9:
        point[:3] = 0.1, 0.1 + gap, 0.5  # The three gains come first.
        results.append(np.hstack(space.evaluate(point)))
    np.testing.assert_allclose(results, [results[0]] * 3, atol=1e-5)


def test_shares_are_checked_though_their_prior_is_on_another_variable(three_types):
    params = prior_draws(three_types, 1)[0]
    for shares, cause in ([0.5, 0.5, 0.5], "sum to one"), ([1.2, -0.1, -0.1], "between 0 and 1"):
        with pytest.raises(be.DataError, match=cause):
            three_types.log_likelihood(params | {"type_share": shares})
