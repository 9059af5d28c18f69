"""The figures of Krishna, Lychagin and Frisancho (2017). Each known miss is a strict xfail."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.retaking import published

GROUPS = list(published.GROUPS)
POLICIES = ["ban", "two_attempts", "penalty", "double_gpa"]

# By group: today's level, and then the level under each policy.
TABLE_10 = {
    "payoff": [
        [0.27, 0.31, 0.29, 0.30, 0.28],
        [0.38, 0.42, 0.40, 0.41, 0.39],
        [0.55, 0.59, 0.57, 0.59, 0.56],
    ],
    "attempts": [
        [2.28, 1.00, 1.40, 1.52, 1.97],
        [1.94, 1.00, 1.35, 1.38, 1.69],
        [1.88, 1.00, 1.30, 1.37, 1.65],
    ],
    "underplaced_initial": [
        [0.3282, 0.1555, 0.2318, 0.2145, 0.2613],
        [0.3510, 0.1692, 0.2561, 0.2216, 0.2863],
        [0.4194, 0.1674, 0.2983, 0.2175, 0.3271],
    ],
    "underplaced_final": [
        [0.0844, 0.1555, 0.1265, 0.1365, 0.0603],
        [0.1024, 0.1692, 0.1281, 0.1634, 0.0803],
        [0.1261, 0.1674, 0.1319, 0.1578, 0.0992],
    ],
}
# Our effects at the published values, by policy and group.
OURS = {
    "payoff": [
        [0.0367, 0.0395, 0.0473],
        [0.0160, 0.0173, 0.0216],
        [0.0225, 0.0278, 0.0356],
        [0.0080, 0.0087, 0.0156],
    ],
    "attempts": [
        [-1.2949, -0.9960, -0.7739],
        [-0.8970, -0.6477, -0.4568],
        [-0.7320, -0.5007, -0.5510],
        [-0.2864, -0.2093, -0.2081],
    ],
    "underplaced_initial": [
        [-0.1740, -0.1743, -0.2298],
        [-0.0805, -0.0714, -0.1229],
        [-0.0983, -0.1280, -0.1672],
        [-0.0381, -0.0552, -0.0931],
    ],
    "underplaced_final": [
        [0.0733, 0.0315, 0.0537],
        [0.0388, 0.0246, 0.0144],
        [0.0787, 0.0491, 0.0384],
        [-0.0096, -0.0191, -0.0354],
    ],
}
MISSES = {
    ("underplaced_initial", "double_gpa", "low"): "-3.8 points against the paper's -6.7",
    ("underplaced_final", "ban", "middle"): "+3.2 points against the paper's +6.7",
    ("underplaced_final", "ban", "high"): "+5.4 points against the paper's +4.1",
    ("underplaced_final", "two_attempts", "high"): "+1.4 points against the paper's +0.6",
    ("underplaced_final", "penalty", "low"): "+7.9 points against the paper's +5.2",
    ("underplaced_final", "double_gpa", "low"): "-1.0 points against the paper's -2.4",
    ("underplaced_final", "double_gpa", "high"): "-3.5 points against the paper's -2.7",
}


def miss(figures):
    return pytest.mark.xfail(reason=figures, strict=True, raises=AssertionError)


@pytest.fixture(scope="module")
def levels(full, truth):
    return {p: full.outcomes(truth, p, by="group").sel(group=GROUPS) for p in [None, *POLICIES]}


@pytest.mark.parametrize("outcome", TABLE_10)
def test_our_effects_are_pinned_and_have_the_signs_of_table_10(levels, outcome):
    effects = np.array([levels[policy][outcome] - levels[None][outcome] for policy in POLICIES])
    np.testing.assert_allclose(effects, OURS[outcome], atol=2e-4)
    paper = np.transpose(TABLE_10[outcome])
    np.testing.assert_array_equal(np.sign(effects), np.sign(paper[1:] - paper[0]))


@pytest.mark.parametrize(
    ("outcome", "policy", "group"),
    [
        pytest.param(*cell, marks=[miss(MISSES[cell])] if cell in MISSES else [])
        for cell in itertools.product(TABLE_10, POLICIES, GROUPS)
    ],
)
def test_an_effect_is_within_a_quarter_of_table_10s(levels, outcome, policy, group):
    row = TABLE_10[outcome][GROUPS.index(group)]
    paper = row[1 + POLICIES.index(policy)] - row[0]
    ours = (levels[policy][outcome] - levels[None][outcome]).sel(group=group).item()
    assert ours * paper > 0
    # Payoffs are printed to two decimals, so a difference of two may be out by 0.01.
    assert ours == pytest.approx(paper, rel=0.25, abs=0.01 * (outcome == "payoff"))


@pytest.mark.parametrize(
    "group",
    [
        "low",
        pytest.param("middle", marks=miss("557 takers against the paper's 666")),
        pytest.param("high", marks=miss("406 takers against the paper's 355")),
    ],
)
def test_takers_at_the_top_attempt_are_within_a_tenth_of_table_4(full, group):
    ours = pd.crosstab(full.data["group"], full.data["attempt"]).loc[group, 5]
    assert ours == pytest.approx(published.TAKERS[GROUPS.index(group), -1], rel=0.1)


@pytest.mark.parametrize(
    ("measure", "paper"),
    [
        pytest.param("exam", 22.7, marks=miss("24.4 against the paper's 22.7")),
        pytest.param("gpa", 12.0, marks=miss("11.0 against the paper's 12.0")),
    ],
)
def test_an_sd_is_within_a_twentieth_of_table_11s(full, measure, paper):
    exam = full.data[list(full.options.subjects)] @ list(full.options.weights)
    assert full.data.assign(exam=exam)[measure].std() == pytest.approx(paper, rel=0.05)


@pytest.fixture(scope="module")
def share_of_the_gain_kept(full, truth):
    """A ban's gain when entrants choose their schooling, over its gain when they cannot."""
    choosing = be.Retaking.example(9000, schooling=True), be.Retaking.published(schooling=True)
    gains = [
        (model.outcomes(params, "ban") - model.outcomes(params))["payoff"].item()
        for model, params in (choosing, (full, truth))
    ]
    return gains[0] / gains[1]


def test_costly_schooling_eats_into_the_gain_from_a_ban(share_of_the_gain_kept):
    assert share_of_the_gain_kept == pytest.approx(0.275, abs=0.005)


@miss("0.27 of the gain is kept, against the paper's half")
def test_schooling_halves_the_gain_from_a_ban(share_of_the_gain_kept):
    assert share_of_the_gain_kept == pytest.approx(0.5, rel=0.25)
