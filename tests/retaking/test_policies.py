from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from bayesedu.retaking import AttemptLimit, Fee, GpaWeight, MoreSeats, ScorePenalty, published
from bayesedu.retaking.policies import NAMED
from tests.contract import prior_draws

GROUPS = ["low", "middle", "high"]
EVERY = [None, *NAMED.values(), AttemptLimit(7), Fee(0.02), Fee(-0.01), MoreSeats(0.1)]


def by_group(model, params, policy=None):
    return model.outcomes(params, policy, by="group").sel(group=GROUPS)


def large_cohort(model):
    return be.Retaking(model.data, **model.options.to_dict() | {"simulated_students": 200_000})


def check_against_simulated_lives(model, params, policy):
    """Simulated students who follow the plans fill each seat once, and average to the outcomes."""
    params = model._read_params(params)
    today = model._solve(params, None, None, 0)
    solution = model._solve(params, policy, today, 0) if policy else today
    economy, lives, background = solution.economy, solution.lives, model._takers.background
    weights = (economy.cohort / np.bincount(background))[background][solution.luck.student]
    weights /= weights.sum()

    def rank_of(values):
        order = np.argsort(values)
        return weights[order].cumsum()[np.argsort(order)]

    score = lives.score * np.where(lives.attempts > 1, economy.exam.retaker_multiple, 1)
    seat = np.interp(score, economy.exam.grid.scores, economy.rank)
    assert solution.convergence.converged
    assert np.abs(seat - rank_of(score)).max() < 0.005
    outcomes = model.outcomes(params, policy)
    assert outcomes["attempts"] == pytest.approx(weights @ lives.attempts, rel=0.01)
    assert outcomes["payoff"] == pytest.approx(weights @ lives.payoff, abs=0.003)
    assert outcomes["payoff"] == pytest.approx(
        outcomes["payoff_by_decile"].values.mean(), abs=0.003
    )
    underplaced = weights @ (seat < rank_of(lives.ability) - 0.05)
    assert outcomes["underplaced_initial"] == pytest.approx(underplaced, abs=0.007)


@pytest.mark.parametrize("policy", EVERY, ids=repr)
def test_seats_clear_under_every_policy(small, truth, policy):
    check_against_simulated_lives(large_cohort(small), truth, policy)


@pytest.mark.parametrize("policy", [None, AttemptLimit(1), GpaWeight(2)], ids=repr)
def test_seats_clear_with_schooling_and_types(extended, policy):
    check_against_simulated_lives(large_cohort(extended[0]), extended[1], policy)


def test_a_ban_gives_exactly_one_attempt(small, truth):
    for cutoffs in "adjust", "fixed":
        outcomes = by_group(small, truth, AttemptLimit(1, cutoffs=cutoffs))
        assert (outcomes["attempts"] == 1).all()
        np.testing.assert_allclose(outcomes["underplaced_initial"], outcomes["underplaced_final"])


@pytest.mark.parametrize(
    "policy",
    [
        Fee(0),
        ScorePenalty(0, cutoffs="fixed"),
        GpaWeight(1),
        MoreSeats(0),
        MoreSeats(0.1, cutoffs="fixed"),
        AttemptLimit(15),
    ],
    ids=repr,
)
def test_a_policy_that_changes_nothing_has_no_effect_at_all(small, truth, policy):
    xr.testing.assert_equal(by_group(small, truth, policy), by_group(small, truth))


@pytest.mark.parametrize(
    "policy", [Fee(1e-10), ScorePenalty(1e-10), GpaWeight(1 + 1e-10)], ids=repr
)
def test_the_solver_gives_back_the_status_quo_for_a_tiny_change(extended, policy):
    model, params = extended
    xr.testing.assert_allclose(by_group(model, params, policy), by_group(model, params), atol=1e-6)


def test_table_10_in_sign_and_order(full, truth):
    today = by_group(full, truth)
    results = {name: by_group(full, truth, name) for name in full.policies}
    gain = {name: result["payoff"] - today["payoff"] for name, result in results.items()}
    np.testing.assert_allclose(gain["ban"], 0.04, atol=0.015)
    assert (gain["ban"] > gain["penalty"]).all()
    assert (gain["penalty"] > gain["two_attempts"]).all()
    assert (gain["two_attempts"] > gain["double_gpa"]).all()
    assert (gain["double_gpa"] > 0).all()
    for result in results.values():
        assert (result["payoff"].diff("group") > 0).all()
        assert (result["attempts"] < today["attempts"]).all()
        assert (result["underplaced_initial"] < today["underplaced_initial"]).all()
    assert (results["ban"]["underplaced_final"] > today["underplaced_final"]).all()
    assert (results["double_gpa"]["underplaced_final"] < today["underplaced_final"]).all()


def test_with_cutoffs_fixed_a_restriction_helps_no_one(full, truth):
    today = by_group(full, truth)
    for policy in AttemptLimit(1), AttemptLimit(2), ScorePenalty(), Fee():
        result = by_group(full, truth, replace(policy, cutoffs="fixed"))
        assert (result["payoff"] < today["payoff"]).all()
        assert (result["payoff_by_decile"] < today["payoff_by_decile"] + 1e-5).all()
        xr.testing.assert_equal(result["cutoff"], today["cutoff"])


def test_most_gain_from_a_ban_and_the_middle_gains_most(full, truth):
    ban, today = full.outcomes(truth, "ban"), full.outcomes(truth)
    assert ban["losers"] == pytest.approx(0.2, abs=0.05)
    assert 4 <= (ban - today)["payoff_by_decile"].idxmax() <= 8
    assert (ban["cutoff"] < today["cutoff"]).all()


def test_more_seats_lower_cutoffs_and_raise_payoffs(small, truth):
    more, today = small.outcomes(truth, MoreSeats(0.1)), small.outcomes(truth)
    assert more["payoff"] > today["payoff"]
    assert (more["cutoff"] < today["cutoff"]).all()
    assert small.outcomes(truth, MoreSeats(0.3))["cutoff"].isnull().values.tolist() == [1, 0, 0, 0]


def test_the_tuned_values_meet_their_targets(full, truth):
    table = full.data
    shares = pd.crosstab(table["group"], table["attempt"], normalize="index").loc[GROUPS]
    paper = published.TAKERS / published.TAKERS.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(shares, paper, atol=0.02)
    np.testing.assert_allclose(by_group(full, truth)["payoff"], [0.27, 0.38, 0.55], atol=0.01)
    exam = table[list(full.options.subjects)] @ list(full.options.weights)
    assert (exam.mean(), table["gpa"].mean()) == pytest.approx((127.66, 56.53), abs=0.5)


def test_a_ban_moves_students_into_costly_schooling():
    model, params = be.Retaking.example(9000, schooling=True), be.Retaking.published(True)
    today, ban = by_group(model, params), by_group(model, params, "ban")
    # Table 19 leaves out the few in other kinds of school.
    paper = published.SCHOOLING_SHARES / published.SCHOOLING_SHARES.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(today["schooling_share"], paper, atol=0.02)
    shift = (ban - today)["schooling_share"]
    assert (shift.sel(choice="anatolian + tutoring") > 0).all()
    assert (shift.sel(choice="public") < 0).all()
    xr.testing.assert_equal(ban["schooling_cost"], today["schooling_cost"])


def test_the_prior_predicts_plausible_outcomes_and_its_equilibria_are_found(small):
    draws = prior_draws(small, 20)
    attempts = [small.outcomes(params)["attempts"].item() for params in draws]
    assert min(attempts) < 1.7 < 2.3 < max(attempts) < 8
    assert all(small.outcomes(params, "two_attempts").attrs["converged"] for params in draws)


def test_outcomes_cannot_be_split_by_what_the_model_explains(small, truth):
    with pytest.raises(be.DataError, match="Cannot group by 'attempt'"):
        small.outcomes(truth, by="attempt")
