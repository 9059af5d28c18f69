from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import bayesedu as be
from bayesedu.retaking import steady_state

BASELINE = {
    "ability_mean": 130,
    "ability_sd": 25,
    "noise_var": 25,
    "learning_mean": 0,
    "learning_var": 150,
    "cost": 0.05,
    "utility": lambda rank: rank**2,
    "discount": 0.9,
}
TWO_KINDS = {
    "ability_mean": [-4, 4],
    "ability_sd": 1,
    "ability_share": [0.45, 0.55],
    "noise_var": 16,
}


# Each column's change from the baseline, and the paper's attempts and payoff.
TABLE_20 = {
    "baseline": ({}, 1.19, 0.32),
    "noise": ({"noise_var": 100}, 1.48, 0.29),
    "learning": ({"learning_var": 600}, 1.57, 0.29),
    "cost": ({"cost": 0.1}, 1.03, 0.33),
    "root": ({"utility": np.sqrt}, 1.03, 0.66),
    "seats": ({"utility": lambda rank: min(rank + 0.1, 1) ** 2}, 1.21, 0.41),
}
# The paper prints two decimals. Every column differs from the baseline by more than this.
PRINTED = 0.006


@cache
def column(name):
    return steady_state(**BASELINE | TABLE_20[name][0])


@pytest.mark.parametrize("name", TABLE_20)
def test_the_payoffs_of_table_20(name):
    result = column(name)
    assert result.converged
    assert result.residual <= 1e-7
    assert 1 < result.steps < 30
    assert result.payoff == pytest.approx(TABLE_20[name][2], abs=PRINTED)


@pytest.mark.parametrize("name", TABLE_20)
def test_the_attempts_of_table_20(name, request):
    if name == "learning":
        assert column(name).attempts == pytest.approx(1.582, abs=0.001)
        request.applymarker(pytest.mark.xfail(reason="1.582 against the paper's 1.57", strict=True))
    assert column(name).attempts == pytest.approx(TABLE_20[name][1], abs=PRINTED)


def exact_cutoff(seats, cost):
    """Those whose discounted chance of passing covers the cost retake until they pass."""

    def demand(cutoff):
        marginal = cutoff - 4 * stats.norm.isf(cost / 0.9)
        total = 0
        for mean, share in (-4, 0.45), (4, 0.55):
            lucky = stats.norm(mean).expect(
                lambda a: stats.norm.cdf((a - cutoff) / 4), lb=-12, ub=marginal
            )
            total += share * (lucky + stats.norm.sf(marginal, mean))
        return total

    return optimize.brentq(lambda cutoff: demand(cutoff) - seats, 3, 8, xtol=1e-4)


@pytest.mark.parametrize(
    ("seats", "cost", "cutoff"),
    [(0.56, 0.1, 4.31), (0.56, 0.2, 4.15), (0.55, 0.1, 6.34), (0.55, 0.2, 4.91)],
)
def test_section_a4(seats, cost, cutoff):
    result = steady_state(**TWO_KINDS, cost=cost, seats=seats)
    assert result.converged
    assert result.cutoff == pytest.approx(cutoff, abs=0.01)
    assert result.cutoff == pytest.approx(exact_cutoff(seats, cost), abs=0.005)


def test_under_a_ban_each_rank_is_filled_once():
    result = steady_state(**BASELINE, max_attempts=1)
    assert result.attempts == pytest.approx(1, abs=1e-12)
    assert result.payoff == pytest.approx(1 / 3, abs=1e-4)
    np.testing.assert_allclose(result.rank, stats.norm.cdf(result.score, 130, 650**0.5), atol=1e-6)


def test_attempts_rise_with_the_limit_towards_the_unlimited_number():
    attempts = [steady_state(**BASELINE, max_attempts=k).attempts for k in (2, 3, 12, None)]
    assert attempts[0] < attempts[1] < attempts[2]
    assert attempts[2] == pytest.approx(attempts[3], abs=1e-4)


def test_a_list_of_shocks_is_by_attempt():
    listed = steady_state(**BASELINE | {"learning_var": [150, 150, 150], "cost": [0.05, 0.05]})
    assert listed.attempts == steady_state(**BASELINE).attempts
    assert steady_state(**BASELINE | {"learning_var": [150]}).attempts < listed.attempts


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_var": 0}, "noise_var"),
        ({"learning_var": -1}, "learning_var"),
        ({"discount": 1}, "discount"),
        ({"max_attempts": 0}, "max_attempts"),
        ({"ability_mean": [1, 2], "ability_sd": [1, 2, 3]}, "one length"),
        ({"utility": lambda rank: -rank}, "never fall"),
        ({"utility": 2}, "function of rank"),
        ({"seats": 0.5}, "either"),
        ({"cost": -0.2}, "never stop"),
        ({"ability_sd": 0.01}, "grid_points"),
    ],
)
def test_bad_primitives_are_named(change, message):
    with pytest.raises(be.DataError, match=message):
        steady_state(**BASELINE | change)
