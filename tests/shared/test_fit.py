import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayesedu as be
from tests.toy import Toy, Tutoring


def test_the_posterior_matches_least_squares_in_the_users_units(toy_fit):
    data = toy_fit.model.data
    design = np.column_stack([data["male"], data["income"], np.ones(len(data))])
    estimate, (squares,), *_ = np.linalg.lstsq(design, data["score"])
    error = np.sqrt(squares / (len(data) - 3) * np.diag(np.linalg.inv(design.T @ design)))
    table = toy_fit.summary().loc[["score_coef[male]", "score_coef[income]", "score_intercept"]]
    np.testing.assert_allclose((table["mean"] - estimate) / error, 0, atol=0.15)
    np.testing.assert_allclose(table["sd"], error, rtol=0.1)
    assert toy_fit.diagnose().figures["gradients_per_effective_draw"] < 15


def test_laplace_agrees_with_nuts(toy_fit):
    quick = toy_fit.model.fit(method="laplace", draws=500, seed=1, progress=False)
    exact = toy_fit.summary()
    assert quick.diagnose().figures["pareto_k"] < 0.7
    np.testing.assert_allclose(
        (quick.summary()["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.25
    )
    np.testing.assert_allclose(quick.summary()["sd"], exact["sd"], rtol=0.15)


def test_a_short_fit_warns_and_says_why(capsys):
    with pytest.warns(be.FitWarning, match="too few effective draws"):
        fit = Toy.example().fit(draws=20, tune=20, chains=2, seed=1)
    assert not fit.diagnose().ok
    assert "Compiling" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")
def test_types_that_the_data_cannot_separate_are_named():
    fit = Toy(Toy.example(60).data, n_types=2).fit(
        draws=60, tune=40, chains=1, seed=1, progress=False
    )
    verdict = str(fit.diagnose())
    assert "cannot separate the types" in verdict
    assert "say little about" in verdict
    assert "type_share[1]" in verdict


def test_separated_types_are_recovered():
    blank = Toy(Toy.example(600).data, n_types=2)
    truth = {"score_intercept": 30, "score_sd": 4, "score_type": 25, "type_share": [0.7, 0.3]}
    data = blank.simulate(truth, seed=1)
    fit = Toy(data, n_types=2).fit(method="laplace", draws=200, seed=1, progress=False)
    assert fit.summary().loc["type_share[2]", "mean"] == pytest.approx(0.3, abs=0.06)
    assert ((fit.type_probabilities()[2] > 0.5) == (data["score"] > 43)).mean() > 0.98
    assert "cannot separate" not in str(fit.diagnose())


def test_the_pointwise_likelihood_is_the_models(toy_fit):
    draw = {"chain": 1, "draw": 5}
    expected = toy_fit.model.log_likelihood(toy_fit.idata["posterior"].to_dataset().sel(draw))
    np.testing.assert_allclose(toy_fit.idata["log_likelihood"]["history"].sel(draw), expected)
    assert toy_fit.loo().p == pytest.approx(4, abs=1)


def test_arviz_plots_take_our_results_as_they_are(toy_fit):
    check = toy_fit.check(draws=40, progress=False)
    plots = [
        az.plot_trace(toy_fit.idata),
        az.plot_khat(toy_fit.loo()),
        az.plot_ppc_dist(check, var_names=["score"], num_samples=5),
        az.plot_ppc_tstat(check, var_names=["score"]),
        az.plot_ppc_interval(check, var_names=["quantile"]),
    ]
    assert all(plot.viz["figure"].item().axes for plot in plots)
    assert az.loo(toy_fit.idata).elpd == pytest.approx(toy_fit.loo().elpd)
    assert len(be.plot_check(check).axes) == 1


def test_a_square_statistic_is_plotted_along_what_it_is_by():
    data = xr.Dataset({"choices": (("action", "previous"), np.eye(2))})
    replicates = data.expand_dims(chain=1, draw=5)
    check = xr.DataTree.from_dict({"observed_data": data, "posterior_predictive": replicates})
    assert be.plot_check(check).axes[0].get_xlabel() == "previous"


@pytest.mark.parametrize("series", [2, 7])
def test_a_checks_legend_covers_no_bar(series):
    names = {"action": [f"action number {k}" for k in range(series)]}
    data = xr.Dataset({"choices": (("action", "period"), np.full((series, 12), 0.5))}, names)
    replicates = data.expand_dims(chain=1) + xr.DataArray([-0.5, 0.5], dims="draw")
    check = xr.DataTree.from_dict({"observed_data": data, "posterior_predictive": replicates})
    figure = be.plot_check(check)
    figure.canvas.draw()
    panel = figure.axes[0]
    legend = panel.get_legend().get_window_extent().transformed(panel.transData.inverted())
    assert legend.y0 > panel.dataLim.y1


def test_pymc_samples_the_model_itself_under_spawn(toy_fit):
    with Toy.example().pymc_model:
        trace = pm.sample(
            150,
            tune=150,
            chains=2,
            cores=2,
            nuts_sampler="pymc",
            mp_ctx="spawn",
            random_seed=1,
            progressbar=False,
        )
        thinned = trace.isel(draw=slice(10))
        predicted = pm.sample_posterior_predictive(
            thinned, random_seed=1, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert trace["posterior"]["score_sd"].mean() == pytest.approx(
        toy_fit.summary().loc["score_sd", "mean"], abs=0.15
    )
    assert predicted["posterior_predictive"]["history"].mean() == pytest.approx(
        toy_fit.model.data["score"].mean(), abs=1
    )


def test_the_observed_distribution_refuses_other_histories():
    history = Toy.example().pymc_model["history"]
    with pytest.raises(be.BayesEduError, match="build a new model"):
        pm.logp(history, np.zeros((300, 1)))


@pytest.fixture(scope="module")
def result(toy_fit):
    policies = {"small": Tutoring(1), "large": Tutoring(5), "nothing": Tutoring(0)}
    return toy_fit.compare(policies, by="male", draws=40, progress=False)


def test_effects_are_differences_within_each_draw(result):
    assert dict(result.effects["passed"].sizes) == {
        "chain": 2,
        "draw": 20,
        "policy": 3,
        "male": 2,
        "mark": 2,
    }
    np.testing.assert_allclose(result.effects["score"].sel(policy="large"), 5)
    assert not result.effects.sel(policy="nothing").to_dataarray().any()


def test_the_summary_reports_simulation_error_where_there_is_any(result):
    table = result.summary().query("policy == 'large'").set_index("outcome")
    np.testing.assert_allclose(
        table.loc["score", ["effect", "lower", "upper", "p_positive"]], [[5, 5, 5, 1]] * 2
    )
    assert (table.loc["score", "simulation_error"] == 0).all()
    assert (table.loc["passed", "simulation_error"] > 0.005).all()
    np.testing.assert_allclose(table["level"] - table["status_quo"], table["effect"])


def test_ranking_shares_ties_and_follows_the_direction(result):
    best = result.rank("score").loc[0]
    pd.testing.assert_series_equal(
        best["p_best"], pd.Series([0.0, 0, 1, 0], best.index), check_names=False
    )
    np.testing.assert_allclose(best["expected_regret"], [5, 4, 0, 5])
    assert result.rank("score", best="lower").loc[1, "p_best"].tolist() == [0.5, 0, 0, 0.5]
    with pytest.raises(be.DataError, match="Say which is best"):
        result.rank("passed")


def test_the_plot_has_a_panel_for_each_outcome(result):
    assert len(result.plot().axes) == 2
    assert [
        label.get_text() for label in result.plot("passed", mark=50).axes[0].get_yticklabels()
    ] == [
        "male 0, mark 50",
        "male 1, mark 50",
    ]


def test_a_draw_that_does_not_converge_is_counted_named_and_kept(toy_fit):
    sd = toy_fit._draws(40)["score_sd"]
    worst = sd.to_series().idxmax()
    with pytest.warns(be.FitWarning, match="did not converge in 1 draws"):
        result = toy_fit.compare(
            {"shaky": Tutoring(fails_above=float(sd.max()))}, draws=40, progress=False
        )
    row = result.summary().iloc[0]
    assert (row["unconverged"], row["unconverged_draws"]) == (1, "chain {} draw {}".format(*worst))
    assert result.effects["score"].notnull().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": ["tutorng"]}, "Did you mean 'tutoring'"),
        ({"policies": {"x": {"kind": "Tutoring", "point": 1}}}, "Did you mean 'points'"),
        ({"policies": {"x": 3}}, "not a policy of this model"),
        ({"by": "sex"}, "Unknown column in `by`"),
        ({"by": "income"}, "Add a column that bins it"),
        ({"draws": 0}, "'draws' cannot be 0"),
    ],
)
def test_a_bad_comparison_is_refused(toy_fit, arguments, message):
    with pytest.raises(be.DataError, match=message):
        toy_fit.compare(**arguments)
