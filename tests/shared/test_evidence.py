import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

import bayesedu as be
from bayesedu.definition.parameters import Parameter
from bayesedu.definition.priors import log_normal
from tests.toy import Toy, Tutoring

QUIET = {"progress": False}


@dataclass(frozen=True)
class Boost(be.Policy):
    """Adds a share of the sd of scores, and `dollars` at their value, to every score."""

    sds: float = 0.0
    dollars: float = 0.0


class Paid(Toy):
    """The likelihood lacks `money_value`, as the model finds out for itself."""

    _policy_kinds = (Boost, Tutoring)
    _unmeasured = None

    def _declare_parameters(self):
        money = Parameter("money_value", log_normal(1, 1.5), "value of money, points")
        return [*super()._declare_parameters(), money]

    def _declare_outcomes(self):
        return super()._declare_outcomes() | {"spending": be.Outcome("spending", "dollars")}

    def _solve(self, params, policy, baseline, seed):
        policy = policy if isinstance(policy, Boost) else Boost()
        points = policy.sds * params["score_sd"] + policy.dollars * params["money_value"]
        return super()._solve(params, Tutoring(float(points)), baseline, seed), policy

    def _measure(self, solution, baseline, groups):
        cost = solution[1].dollars + 20 * abs(solution[1].sds)
        spending = np.full(len(groups.labels), cost)
        return super()._measure(solution[0], baseline[0], groups) | {"spending": spending}


@pytest.fixture(scope="module")
def fit():
    model = Paid(Toy.example(60).data, covariates="male")
    return model.fit(draws=400, tune=100, chains=2, seed=1, **QUIET)


def draws(fit, name):
    return fit.idata["posterior"][name].values.ravel()


def with_draws(fit, **values):
    tree = fit.idata.copy(deep=True)
    for name, drawn in values.items():
        tree["posterior"][name].values[:] = drawn.reshape(2, -1)
    return be.Fit(fit.model, tree)


def test_a_normal_posterior_and_a_linear_effect_give_the_closed_form(fit):
    normal = stats.norm(8, 1).ppf((np.random.default_rng(0).permutation(800) + 0.5) / 800)
    trial = be.Evidence(Boost(sds=0.5), "score", effect=4.5, sd=0.5)
    updated = with_draws(fit, score_sd=normal).update(trial, seed=1, **QUIET)
    assert draws(updated, "score_sd").mean() == pytest.approx(8.5, abs=0.03)
    assert draws(updated, "score_sd").std() == pytest.approx(0.5**0.5, abs=0.03)
    figures = updated.diagnose().figures
    assert figures["evidence_effective_draws"] == pytest.approx(
        800 * 0.866 * np.exp(-1 / 6), rel=0.03
    )
    assert figures["evidence_pareto_k"] < 0.7


def test_a_parameter_outside_the_likelihood_is_drawn_afresh_and_costs_few_draws(fit):
    trial = be.Evidence(Boost(dollars=2), "score", effect=10, sd=0.4, source="Trial (2020)")
    updated = fit.update([trial], seed=1, **QUIET)
    grid = np.linspace(3, 7, 4001)
    exact = stats.lognorm(1.5).pdf(grid) * stats.norm(10, 0.4).pdf(2 * grid)
    mean = np.average(grid, weights=exact)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=exact))
    assert draws(updated, "money_value").mean() == pytest.approx(mean, abs=0.01)
    assert draws(updated, "money_value").std() == pytest.approx(sd, rel=0.04)
    assert updated.diagnose().figures["evidence_effective_draws"] > 780
    assert updated.diagnose().ok
    prior = updated.idata["log_prior"]["money_value"].values.ravel()
    np.testing.assert_allclose(prior, stats.lognorm(1.5).logpdf(draws(updated, "money_value")))

    # It carries over to a policy that nobody tried, which until then was unknown.
    policies = {"large": Boost(dollars=6), "other": Boost(sds=1)}
    before, after = (
        f.compare(policies, **QUIET).summary().query("outcome == 'score'") for f in (fit, updated)
    )
    assert before["support"].tolist() == ["assumption", "data"]
    assert (
        before["rests_on"].iloc[0].startswith("Unknown: nothing in these data measures the value")
    )
    assert after["support"].iloc[0] == "evidence"
    assert after["rests_on"].iloc[0] == "Trial (2020)"
    assert after["effect"].iloc[0] == pytest.approx(6 * mean, rel=0.01)


def test_two_updates_in_turn_agree_with_one_of_both(fit):
    trials = [be.Evidence(Boost(dollars=1), "score", effect, 1.0) for effect in (5, 6)]
    together = fit.update(trials, seed=1, **QUIET)
    in_turn = fit.update(trials[0], seed=1, **QUIET).update(trials[1], seed=2, **QUIET)
    effective = in_turn.diagnose().figures["evidence_effective_draws"]
    error = draws(together, "money_value").std() / np.sqrt(effective)
    for summary in np.mean, np.std:
        ours, theirs = (summary(draws(f, "money_value")) for f in (in_turn, together))
        assert ours == pytest.approx(theirs, abs=3 * error)
    assert len(in_turn.evidence) == 2


def test_intervals_cover_when_the_evidence_is_simulated_from_the_truth(fit):
    """A posterior draw is a truth that the data could have come from."""
    rng, inside, widths = np.random.default_rng(1), [], []
    for k in range(60):
        sd, money = rng.choice(draws(fit, "score_sd")), rng.lognormal(0, 1.5)
        trial = be.Evidence(Boost(1, 1), "score", rng.normal(sd + money, 0.7), 0.7)
        with warnings.catch_warnings(action="ignore", category=be.FitWarning):
            updated = fit.update(trial, draws=100, seed=k, **QUIET)
        untried = 0.5 * draws(updated, "score_sd") + 2 * draws(updated, "money_value")
        lower, upper = np.quantile(untried, [0.05, 0.95])
        inside.append(lower < 0.5 * sd + 2 * money < upper)
        widths.append(upper - lower)
    assert 0.8 <= np.mean(inside) <= 0.98
    before = 0.5 * draws(fit, "score_sd") + 2 * draws(fit, "money_value")
    assert np.mean(widths) < 6
    assert max(widths) < np.ptp(np.quantile(before, [0.05, 0.95])) / 2


@pytest.mark.parametrize(
    "trials",
    [
        [(Boost(sds=1), 20.0)],
        [(Boost(dollars=1), -5.0)],
        [(Boost(dollars=1), 2.0), (Boost(dollars=1), 9.0)],
    ],
    ids=["with the data", "with the model", "with other evidence"],
)
def test_a_contradiction_fails_the_fit_and_leaves_the_effect_unknown(fit, trials):
    evidence = [
        be.Evidence(policy, "score", effect, 1.0, "Odd (2001)") for policy, effect in trials
    ]
    with pytest.warns(be.FitWarning, match=r"Odd \(2001\) is in conflict"):
        updated = fit.update(evidence, draws=200, seed=1, **QUIET)
    assert not updated.diagnose().ok
    marks = updated.compare(trials[0][0], draws=4, **QUIET).support.sel(outcome="score")
    assert not marks["known"].item()


def test_where_picks_a_cell_and_a_group(fit):
    result = fit.compare(Boost(sds=1), by="male", **QUIET).effects["passed"]
    for male, mark in (0, 50), (1, 60):
        where = {"male": male, "mark": mark}
        expected = float(result.sel(where).mean())
        trial = be.Evidence(Boost(sds=1), "passed", expected, 0.05, where=where)
        record = fit.update(trial, draws=400, **QUIET)._evidence[0]
        assert record["expected"] == pytest.approx(expected, abs=0.02)
    assert abs(expected - result.sel(male=0, mark=50).mean()) > 0.06


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"outcome": "scor"}, "Unknown outcome 'scor'"),
        ({"policy": "status_quo"}, "needs a policy"),
        ({"sd": 0}, "'sd' cannot be 0"),
        ({"outcome": "passed"}, r"give `where=\{'mark': 60\}`"),
        ({"outcome": "passed", "effect": 1.75}, "percentage points as 0.0175"),
        ({"where": {"male": 7}}, "Unknown male 7"),
        ({"where": {"male": 1, "income": 2}}, "one column of groups"),
    ],
)
def test_bad_evidence_is_refused(fit, fields, message):
    with pytest.raises(be.DataError, match=message):
        fit.update(replace(be.Evidence(Boost(sds=1), "score", 0.5, 1), **fields))


def test_evidence_is_saved_and_every_verb_works_on_the_result(fit, tmp_path):
    trial = be.Evidence(Boost(dollars=1), "score", 3, 1, "<b>Trial</b>", {"male": np.int64(1)})
    updated = fit.update(trial, seed=1, **QUIET)
    result = updated.compare({"pay": Boost(dollars=1)}, draws=40, **QUIET)
    updated.save(tmp_path / "fit.nc", comparisons={"main": result})
    loaded = be.load(tmp_path / "fit.nc", Paid)
    assert loaded.evidence == [replace(trial, policy={"kind": "Boost", "sds": 0, "dollars": 1})]
    assert repr(loaded.diagnose()) == repr(updated.diagnose())
    assert loaded.comparisons["main"].summary().equals(result.summary())
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd, abs=0.3)
    assert len(loaded.sensitivity()) == len(result.summary())
    loaded.report(tmp_path / "page.html", **QUIET)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Trial&lt;/b&gt;" in page
    assert "<b>Trial" not in page
    with pytest.raises(be.DataError, match="another fit"):
        fit.sensitivity(result)


def test_an_update_solves_each_draw_once(fit, monkeypatch):
    calls, solve = [], Paid._solve
    monkeypatch.setattr(Paid, "_solve", lambda *given: calls.append(1) or solve(*given))
    fit.update(be.Evidence(Boost(dollars=1), "score", 3, 1), **QUIET)
    assert 2 * 800 <= len(calls) < 1.05 * 2 * 800


def test_costs_and_the_best_policy_within_a_budget(fit):
    known = with_draws(fit, score_sd=np.linspace(4, 12, 800))
    policies = {"small": Boost(0.5), "large": Boost(2), "harm": Boost(-1), "cash": Boost(0, 30)}
    result = known.compare(policies, draws=800, **QUIET)
    costs = result.costs()
    np.testing.assert_allclose(
        costs.loc["small", ["cost", "lower", "upper"]].astype(float),
        20 / np.array([8, 11.6, 4.4]),
        rtol=0.01,
    )
    assert costs.loc["harm", ["cost", "p_gain"]].tolist() == [np.inf, 0]
    assert np.isnan(costs.loc["cash", "cost"])
    for budget, best in (5, "status_quo"), (35, "small"), (40, "large"):
        assert result.rank("score", budget=budget)["p_best"][best] == 1
    grouped = known.compare(policies, by="male", draws=20, **QUIET)
    assert grouped.costs().index.names == ["male", "policy"]
    assert grouped.rank("score", budget=35)["p_best"][1, "small"] == 1


def test_an_unknown_effect_has_no_number_on_the_page_or_in_the_plot(fit, tmp_path):
    result = with_draws(fit, money_value=np.full(800, 77.7)).compare(
        {"cash": Boost(dollars=1), "tutor": Boost(0.5), "idle": Boost()}, draws=40, **QUIET
    )
    fit.report(tmp_path / "page.html", result, **QUIET)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "77.7" not in page.partition('id="diagnostics"')[0]
    assert "The effect of “Cash” is unknown: nothing in these data measures" in page
    assert "[[evidence]]" in page
    assert "“Tutor” does best" in page
    assert "“Idle” would change nothing." in page
    panel = result.plot("score").axes[0]
    assert panel.get_xlim()[1] < 10
    assert [text.get_text() for text in panel.texts] == [" unknown"]
