"""The figures of Carvalho and Magnac (2010). Each known miss is a strict xfail."""

import numpy as np
import pytest

import bayesedu as be
from bayesedu.entry_exam import published
from bayesedu.entry_exam.rules import ADMITTED, APPLIED, VALUE
from tests.entry_exam import tables
from tests.entry_exam.economies import at_thresholds, example, outcomes

SEATS = np.array([40, 40, 150])
APPLICANTS = np.array(list(published.APPLICANTS.values()))
TABLE_9 = {"one_choice": published.THRESHOLDS, "two_choices": tables.TWO_CHOICE_THRESHOLDS}
WELFARE = {"one_choice": 1353.8, "two_choices": 1406.8}


def miss(figures):
    return pytest.mark.xfail(reason=figures, strict=True, raises=AssertionError)


@pytest.fixture(scope="module")
def at_table_9():
    """What applicants do under each rule at the paper's estimates and its thresholds."""
    model, params = example(effort="reduced"), be.EntryExam.published("reduced")
    return {rule: at_thresholds(model, params, rule, given) for rule, given in TABLE_9.items()}


def welfare(responses):
    return responses.draws[..., VALUE].mean(axis=1).sum()


def test_tuned_values_give_the_papers_applicants_and_thresholds():
    result = outcomes("one_choice")
    np.testing.assert_allclose(result["applicants"], APPLICANTS, rtol=0.03)
    found = np.c_[result["stage_1_threshold"], result["final_threshold"]]
    np.testing.assert_allclose(found, list(published.THRESHOLDS.values()), atol=3)
    drawn = example().data["major"].value_counts()[list(published.APPLICANTS)]
    np.testing.assert_allclose(drawn, APPLICANTS, rtol=0.15)


def test_the_papers_estimates_give_its_applicants(at_table_9):
    applicants = at_table_9["one_choice"].chances[:, APPLIED].sum(axis=0)
    np.testing.assert_allclose(applicants, APPLICANTS, rtol=0.15)


@pytest.mark.parametrize(
    ("rule", "admitted", "total"),
    [("one_choice", [219, 30, 120], 575.7), ("two_choices", [118, 68, 411], 561.7)],
)
def test_our_values_at_the_papers_thresholds_are_pinned(at_table_9, rule, admitted, total):
    found = at_table_9[rule]
    np.testing.assert_allclose(found.chances[:, ADMITTED].sum(axis=0), admitted, rtol=0.02)
    assert welfare(found) == pytest.approx(total, rel=0.01)


@pytest.mark.parametrize("effort", ["optimal", "reduced"])
def test_two_choices_lower_welfare_a_little_once_seats_clear(effort):
    ratio = outcomes("two_choices", effort)["welfare"] / outcomes("one_choice", effort)["welfare"]
    assert -0.005 < ratio - 1 < 0


def test_no_allocation_of_the_seats_could_yield_the_papers_welfare():
    """Each seat goes to whoever values it most, even if they hold another, and effort is free."""
    params, rng = be.EntryExam.published("reduced"), np.random.default_rng(0)
    talent = example(effort="reduced")._sample.talent[:, None]
    mean = np.c_[params["taste_intercept"] + talent * params["taste_coef"].T, 0 * talent]
    sd, totals = np.append(params["taste_sd"], 1.0), []
    for _ in range(100):
        tastes = rng.normal(mean, sd)
        while (unwilling := tastes.max(axis=1) <= 0).any():
            tastes[unwilling] = rng.normal(mean[unwilling], sd)
        totals.append(sum(np.sort(tastes[:, d])[-seats:].sum() for d, seats in enumerate(SEATS)))
    assert np.mean(totals) == pytest.approx(731, abs=5)
    assert outcomes("one_choice", "reduced")["welfare"] < min(totals)
    assert max(totals) < 0.6 * WELFARE["one_choice"]


@pytest.mark.parametrize(
    "rule",
    [
        pytest.param("one_choice", marks=miss("219, 30 and 120 are admitted to 40, 40, 150 seats")),
        pytest.param("two_choices", marks=miss("597 are admitted to 230 seats")),
    ],
)
def test_the_papers_thresholds_fill_the_seats(at_table_9, rule):
    np.testing.assert_allclose(at_table_9[rule].chances[:, ADMITTED].sum(axis=0), SEATS, rtol=0.15)


@pytest.mark.parametrize(
    "rule",
    [
        pytest.param("one_choice", marks=miss("575.7 against the paper's 1,353.8")),
        pytest.param("two_choices", marks=miss("561.7 against the paper's 1,406.8")),
    ],
)
def test_welfare_is_the_papers(at_table_9, rule):
    assert welfare(at_table_9[rule]) == pytest.approx(WELFARE[rule], rel=0.15)


@pytest.mark.parametrize(
    ("stage", "name"),
    [
        pytest.param(0, "stage_1", marks=miss("172.0, 181.8, 188.5 against 202.5, 186.2, 186.9")),
        pytest.param(1, "final", marks=miss("318.8, 236.0, 239.9 against 264.7, 219.0, 219.6")),
    ],
)
def test_two_choice_thresholds_are_the_papers(stage, name):
    paper = [pair[stage] for pair in tables.TWO_CHOICE_THRESHOLDS.values()]
    found = outcomes("two_choices", "reduced")[f"{name}_threshold"]
    np.testing.assert_allclose(found, paper, atol=3)


@miss("-0.2% against the paper's +3.9%")
def test_two_choices_gain_what_the_paper_says():
    today, reform = (outcomes(rule, "reduced")["welfare"].item() for rule in WELFARE)
    paper = WELFARE["two_choices"] / WELFARE["one_choice"] - 1
    assert reform / today - 1 == pytest.approx(paper, rel=0.25)


@miss("33 against the paper's 43")
def test_the_stage_1_score_has_the_papers_sd():
    table = example().data
    score = table["stage_1"] + example().options.national_weight * table["national"]
    assert score.std() == pytest.approx(43, rel=0.15)
