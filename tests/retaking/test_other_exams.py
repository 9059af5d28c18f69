"""Exams with no GPA, one score, a pass mark, two kinds of attempt, or a panel."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.retaking import AttemptLimit, Fee, MoreSeats, PassMarkShift
from bayesedu.retaking.economy import status_quo
from bayesedu.retaking.simulate import draw_luck, live
from tests import contract
from tests.public_data import needs
from tests.retaking import reference

SCORES = {"score_intercept": [60.0, 40.0, 85.0], "factor_sd": 9.0, "loading": [[0.8], [1.3]]}
SCORES |= {"noise_sd": [6.0, 5.0, 6.0], "learning_mean": 6.0, "learning_var": 60.0}
EXAM = {"subjects": ["reading", "algebra"], "weights": [1.2, 1], "gpa_weight": 0.25}
EXAM |= {"top_attempt": 3, "horizon": 8}
SEATS = {"knots": [100, 125, 150, 175, 200], "bandwidth": 20}
VALUES = {"retake_cost": [0.015, 0.002], "utility_weight": [0.03, 0.07, 0.15, 0.3, 0.45]}
PASSING = {"retake_cost": [0.2, 0.15], "whim_scale": 0.15}
CASES = {
    "pass mark": ({"pass_mark": 140}, PASSING),
    "panel": (SEATS | {"panel": True}, VALUES | {"whim_scale": 0.02}),
    "panel with a pass mark": ({"pass_mark": 140, "panel": True}, PASSING),
}
ONE_SCORE = {"subjects": ["score"], "gpa_weight": 0, "pass_mark": 140, "top_attempt": 2}
OF_ONE = {"score_intercept": 148, "factor_sd": 22, "noise_sd": 8, "whim_scale": 0.15}
OF_ONE |= {"learning_mean": 6, "learning_var": 60, "retake_cost": 0.2}


def takers(n):
    rng = np.random.default_rng(0)
    laws = {"gpa": (60, 10), "reading": (40, 10), "algebra": (85, 13), "score": (148, 23)}
    table = pd.DataFrame({"student": range(n), "attempt": 1, "year": 2010 + np.arange(n) % 6})
    return table.assign(**{name: rng.normal(*law, n) for name, law in laws.items()})


def drawn(case, n, extra=None, **more):
    options, params = EXAM | CASES[case][0] | more, SCORES | CASES[case][1] | (extra or {})
    return be.Retaking(be.Retaking(takers(n), **options).simulate(params, 1), **options), params


def one_score(n, **more):
    options = ONE_SCORE | more
    table = be.Retaking(takers(n).drop(columns="gpa"), **options).simulate(OF_ONE, 1)
    return be.Retaking(table, **options)


@cache
def against_the_plain_version(case):
    model, params = drawn(case, 200, {"type_cost": [0.03], "type_share": [0.6, 0.4]}, n_types=2)
    plain = reference.panel_log_likelihood if "panel" in case else reference.log_likelihood
    return model, params, np.abs(model.log_likelihood(params).values - plain(model, params))


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_agrees_with_the_plain_version(case):
    model, params, gap = against_the_plain_version(case)
    attempts = model.data.groupby("student")["attempt"].max().to_numpy()
    assert attempts.max() >= 3
    assert gap[attempts < 5].max() < 0.1 and gap.mean() < 0.005
    contract.assert_gradient_matches_differences(model, [params, *contract.prior_draws(model, 1)])


@pytest.mark.xfail(strict=True, reason="0.16, after five attempts with no more learning")
def test_the_filter_is_as_close_for_the_longest_sequences():
    assert against_the_plain_version("panel")[2].max() < 0.1


@pytest.mark.parametrize("case", CASES)
def test_a_fit_recovers_the_parameters(case):
    model, params = drawn(case, 5000)
    contract.assert_score_has_mean_zero(model, params)
    contract.assert_recovers(contract.rough_fit(model), params, "learning_mean")


def test_a_panel_that_ends_sooner_agrees_with_the_whole():
    model = one_score(4000, panel=True)
    short = be.Retaking(model.data[model.data["year"] < 2013], **model.options.to_dict())
    fit = contract.rough_fit(model)
    contract.assert_recovers(fit, OF_ONE, "learning_mean", "noise_sd")
    contract.assert_agrees_but_wider(contract.rough_fit(short), fit, *OF_ONE)
    check = fit.check(draws=20, progress=False)
    for name in "takers", "passed", "mean_gain", "sd_gain":
        replicates = check["posterior_predictive"][name][..., 1]
        assert abs(check["observed_data"][name][0, 1] - replicates.mean()) < 4 * replicates.std()


def test_no_gpa_is_a_gpa_that_says_nothing_and_two_kinds_of_attempt_pool_the_rest():
    model = one_score(300)
    table, options = model.data.assign(gpa=takers(300)["gpa"]), ONE_SCORE | {"top_attempt": 3}
    params = OF_ONE | {"score_intercept": [60, 148], "noise_sd": [10, 8], "loading": 0}
    exactly = [
        be.Retaking(table.assign(attempt=np.where(table["attempt"] > 1, t, 1)), **options)
        .log_likelihood(params)
        .values
        for t in (2, 3)
    ]
    expected = np.where(table["attempt"] > 1, np.logaddexp(*exactly), exactly[0])
    expected += 0.5 * ((table["gpa"] - 60) / 10) ** 2 + np.log(10 * np.sqrt(2 * np.pi))
    # One pools the tables and then interpolates, and the other the reverse.
    np.testing.assert_allclose(model.log_likelihood(OF_ONE), expected, atol=1e-4)
    contract.assert_gradient_matches_differences(model, [OF_ONE])
    assert "double_gpa" not in model.policies and "noise" in model._cautions[0]
    assert set(model._statistics(model.data)) == {"takers", "mean_score", "sd_score", "passed"}


@pytest.mark.parametrize("case", ["pass mark", "panel"])
def test_integrated_outcomes_are_those_of_simulated_entrants(case):
    model, params = drawn(case, 300)
    economy = status_quo(model._takers, model._read_params(params))
    lives = live(economy, draw_luck(economy, np.zeros(200_000, int), np.random.default_rng(0)))
    found = model.outcomes(params)
    assert found["attempts"] == pytest.approx(lives.attempts.mean(), abs=0.015)
    assert found["payoff"] == pytest.approx(lives.payoff.mean(), abs=0.004)
    if case == "pass mark":
        assert found["passed"] == pytest.approx((lives.score >= 140).mean(), abs=0.004)
    else:
        np.testing.assert_allclose(
            found["cutoff"], np.quantile(lives.score, found["seat_rank"]), atol=0.3
        )
        assert model.outcomes(params, "ban")["cutoff"][1] < found["cutoff"][1] - 1


def test_whims_that_fade_give_the_model_without_them():
    model, params = drawn("panel", 300, {"whim_scale": 0.002})
    plain = be.Retaking(model.data.drop_duplicates("student"), **EXAM, **SEATS)
    ours, theirs = model.outcomes(params, "penalty"), plain.outcomes(SCORES | VALUES, "penalty")
    for name in "payoff", "underplaced_initial", "underplaced_final":
        assert ours[name].item() == pytest.approx(theirs[name].item(), abs=0.004)


def test_policies_for_a_pass_mark():
    model = one_score(300)
    today, ban, fee, higher = (
        model.outcomes(OF_ONE, p) for p in (None, AttemptLimit(1), Fee(0.2), PassMarkShift(5))
    )
    assert ban["passed"] == pytest.approx(0.6337, abs=2e-3)  # Phi(8 / hypot(22, 8))
    assert ban["passed"] + 0.02 < fee["passed"] < today["passed"] - 0.02
    assert ban["missed"] > today["missed"] + 0.01
    assert higher["passed_by_luck"] < today["passed_by_luck"] - 0.01
    with pytest.raises(be.DataError, match="MoreSeats does not apply"):
        model.outcomes(OF_ONE, MoreSeats())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 2010, 100), (3, 2011, 120)], "row 51 .*the attempt before it has no row"),
        ([(1, 2010, 150), (2, 2011, 120)], "row 51 .*already reached the pass mark"),
        ([(1, 2010, 100), (2, 2010, 120)], "row 51 .*later than the attempt before"),
    ],
)
def test_a_sequence_that_cannot_be_is_refused(rows, message):
    extra = pd.DataFrame(rows, columns=["attempt", "year", "score"]).assign(student=99)
    table = pd.concat([takers(50)[list(extra)], extra], ignore_index=True)
    with pytest.raises(be.DataError, match=message):
        be.Retaking(table, **ONE_SCORE, panel=True)
    with pytest.raises(be.DataError, match="panel=True"):
        be.Retaking(table, **ONE_SCORE)


def test_whoever_began_before_the_panel_is_listed():
    table = takers(50).drop(columns="gpa").assign(attempt=np.r_[3, np.ones(49, int)])
    with pytest.warns(be.DataWarning, match="first attempt that is not in the records: 1"):
        assert be.Retaking(table, **ONE_SCORE, panel=True).left_out["student"].tolist() == [0]
    with pytest.raises(be.DataError, match="set gpa_weight=0"):
        be.Retaking(table, subjects=["score"])


def test_figure_4_and_table_6(full, truth):
    fit = contract.fit_at(full, truth)
    shares, utility = be.retaking.variance_shares(fit), be.retaking.utility_by_rank(fit)
    paper = [[0.49, 0.45, 0.06], [0.47, 0.47, 0.06], [0.43, 0.51, 0.06]]
    np.testing.assert_allclose(shares[0, 0], paper, atol=0.03)
    # At the top, a better seat is worth less to the rich.
    gain = (utility.sel(rank=0.99) - utility.sel(rank=0.89))[0, 0]
    assert 0 < gain.sel(group="high") < gain.sel(group="middle") < gain.sel(group="low")
    lines = be.retaking.plot_utility(utility).axes[0].lines
    np.testing.assert_allclose(lines[2].get_ydata(), utility[0, 0, 2])
    bars = be.retaking.plot_variance(shares).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], shares.values.ravel())


@needs("credential", "CredentialForm1.RData")
def test_the_licensure_exam():
    table = be.datasets.licensure()
    assert list(table) == ["student", "attempt", "odd", "even", "score", "abroad"]
    by_attempt = table.groupby("attempt")["score"]
    assert by_attempt.size().tolist() == [1167, 207, 106, 48, 107]
    assert by_attempt.mean().round(1).tolist() == [127.7, 115.1, 113.2, 109.6, 107.2]
