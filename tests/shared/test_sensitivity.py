"""Power-scaling tells an effect that the prior decides from one that the data decide."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayesedu as be
from tests.toy import Toy

pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning", "ignore:DataTree.ds")


class Proportional(Toy):
    """Tutoring adds half the mean score, so its effect is a parameter's posterior."""

    def _solve(self, params, policy, baseline, seed):
        solution = super()._solve(params, None, None, seed)
        return solution._replace(mean=solution.mean * (1.5 if policy else 1))


def fit_with(prior_sd):
    priors = {"score_sd": 8.0, "score_intercept": {"dist": "Normal", "mu": 40, "sigma": prior_sd}}
    model = Proportional(Toy.example(100).data, priors=priors)
    return model.fit(method="laplace", draws=500, seed=1, progress=False)


@pytest.fixture(scope="module")
def firm():
    fit = fit_with(2.0)
    return fit, fit.compare(progress=False)


def test_the_log_prior_and_likelihood_of_each_draw_are_kept(toy_fit):
    idata, prior = toy_fit.idata, toy_fit.model._parameters[-1].prior.arguments
    density = stats.lognorm(prior["sigma"], scale=np.exp(prior["mu"]))
    expected = density.logpdf(idata["posterior"]["score_sd"])
    np.testing.assert_allclose(idata["log_prior"]["score_sd"], expected)
    pointwise = idata["log_likelihood"]["history"].sum("student")
    np.testing.assert_allclose(idata["likelihood"]["total"], pointwise, rtol=1e-12)
    assert az.psense(idata, var_names=["score_sd"])["score_sd"] < 0.05


def test_the_shift_is_that_of_the_conjugate_posterior(firm):
    fit, result = firm
    data, prior, mean = 100 / 8**2, 1 / 2**2, fit.model.data["score"].mean()
    slope = data * prior * (40 - mean) / (data + prior) ** 2
    row = fit.sensitivity(result).iloc[0]
    assert row["outcome"] == "score"
    assert row["shift"] == pytest.approx(0.5 * np.log(2) * slope, rel=0.15)
    assert row["leans_on_prior"]


def test_a_vague_prior_and_a_constant_effect_are_not_marked():
    table = fit_with(100.0).sensitivity(progress=False)
    assert not table["leans_on_prior"].any()
    assert table["likelihood"].iloc[0] > 0.05
    assert (table.query("outcome == 'passed'")[["shift", "prior"]] == 0).all(axis=None)


def test_the_report_says_which_answers_lean_on_the_prior(firm, tmp_path):
    fit, result = firm
    fit.save(tmp_path / "shared.nc", comparisons={"main": result}, shareable=True)
    be.load(tmp_path / "shared.nc").report(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text("utf-8").split())
    assert "This leans on the prior" in page
    assert "Of the 3 effects below, 1 lean on it" in page


def test_another_fits_comparison_and_a_short_one_are_refused(firm, toy_fit):
    with pytest.raises(be.DataError, match="another fit"):
        toy_fit.sensitivity(firm[1])
    with pytest.raises(be.DataError, match="at least 20 draws"):
        toy_fit.sensitivity(toy_fit.compare(draws=4, progress=False))
