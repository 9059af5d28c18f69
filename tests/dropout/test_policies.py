import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesedu as be
from bayesedu.dropout import Cutoffs, GradeShift, KnownAbility, Stipend
from tests.contract import prior_draws
from tests.dropout.cohorts import changed, survey, transcripts
from tests.dropout.reference import Student


@pytest.fixture(scope="module", params=[survey, transcripts])
def case(request):
    return request.param(400)


@pytest.mark.parametrize("cohort", [survey, transcripts])
def test_simulated_dropout_agrees_with_the_outcomes(cohort):
    model, truth = cohort(20_000)
    expected = model.outcomes(truth, by="male")
    for male, rows in model.data.groupby("male"):
        exits = rows.query("enrolled == 0")["semester"].value_counts().sort_index()
        np.testing.assert_allclose(
            exits.cumsum() / rows["student"].nunique(),
            expected["dropout"].sel(male=male),
            atol=0.016,
        )
    last_gpa = model.data.groupby("student").agg(
        gpa=("gpa", "mean"), t=("semester", "max"), stays=("enrolled", "min")
    )
    forced = (last_gpa["gpa"] < np.array(model._cohort.rules.cutoffs)[last_gpa["t"] - 1]) & (
        last_gpa["stays"] == 0
    )
    assert forced.mean() == pytest.approx(model.outcomes(truth)["forced_out"].item(), abs=0.008)


def test_welfare_under_correct_beliefs_is_the_value_of_entering():
    model, p = transcripts(2, semesters=3)
    p = p | {
        "optimism": 0,
        "ability_type": 0,
        "utility_type": 0,
        "ability_coef": 0,
        "utility_coef": 0,
    }
    utility = dict(enumerate(p["utility_intercept"] + np.array([0, 0, *p["utility_semester"]]), 1))
    student = Student(p, model.options.earnings, [1.8, 1.8], utility, survey=False)
    value = student.stay(
        1, 0, 3.0, p["ability_intercept"], np.hypot(p["ability_sd"], p["grade_sd"]), 0
    )
    assert model.outcomes(p)["welfare"] == pytest.approx(1e5 * value, abs=10)


def test_a_policy_that_changes_nothing_has_no_effect(case):
    model, truth = case
    for policy in (
        Stipend(0),
        GradeShift(0),
        Cutoffs(model.options.cutoffs),
        Stipend(5000, min_gpa=4.1),
    ):
        assert model.outcomes(truth, policy).equals(model.outcomes(truth))


@settings(max_examples=8)
@given(dollars=st.floats(500, 50_000), min_gpa=st.floats(1, 4))
def test_a_stipend_keeps_students_and_a_condition_weakens_it(case, dollars, min_gpa):
    model, truth = case
    none, tied, free = (
        model.outcomes(truth, p) for p in (None, Stipend(dollars, min_gpa), Stipend(dollars))
    )
    assert none["graduation"] < tied["graduation"] < free["graduation"]
    assert none["welfare"] < tied["welfare"] < free["welfare"]


def test_cutoffs_and_grades_move_dropout_as_they_should(case):
    model, truth = case
    none, usual, harsh, better = (
        model.outcomes(truth, p) for p in ("no_fail", None, Cutoffs(2.5), GradeShift(0.3))
    )
    assert 0 == none["forced_out"] < usual["forced_out"] < harsh["forced_out"]
    assert harsh["graduation"] < usual["graduation"] < better["graduation"]
    gone = usual["dropout"].values
    np.testing.assert_allclose(1 - np.cumprod(1 - usual["hazard"].values), gone)
    np.testing.assert_allclose(better["dropout_averted"], 1 - better["dropout"] / gone)


def test_information_cannot_hurt_and_is_worthless_without_uncertainty():
    model, truth = transcripts(10)
    assert model.outcomes(truth, KnownAbility())["welfare"] > model.outcomes(truth)["welfare"]
    certain = truth | {"ability_sd": 1e-6, "optimism": 0}
    for policy in KnownAbility(), "no_learning":
        np.testing.assert_allclose(
            model.outcomes(certain, policy)["dropout"],
            model.outcomes(certain)["dropout"],
            atol=1e-8,
        )


def test_known_ability_is_the_same_policy_under_both_sources_of_beliefs():
    model, p = survey(300)
    with_survey = model.outcomes(
        p | {"utility_enjoys": 0, "utility_intercept": -1.8}, KnownAbility()
    )
    bayesian = changed(model, beliefs="bayesian")
    q = {parameter.name: p[parameter.name] for parameter in bayesian._parameters} | {
        "utility_intercept": -1.8
    }
    exact = bayesian.outcomes(q, KnownAbility())
    np.testing.assert_allclose(with_survey["dropout"], exact["dropout"], atol=0.01)
    assert with_survey["welfare"] == pytest.approx(exact["welfare"].item(), rel=0.005)


def test_closing_a_channel_that_is_absent_changes_nothing(case):
    model, truth = case
    absent = (
        truth
        | dict.fromkeys(truth.keys() & {"utility_gpa", "utility_grade", "enjoys_grade"}, 0)
        | {"utility_intercept": -0.4}
    )
    closed, open_ = (model.outcomes(absent, p) for p in ("no_enjoyment_channel", "no_fail"))
    np.testing.assert_allclose(closed["dropout"], open_["dropout"], atol=1e-9)
    flat = dict.fromkeys(model.data.filter(like="_gpa").filter(like="earnings"), 9e5)
    options = {} if flat else {"earnings": (4e5, 5e5, 6e5, 9e5, 9e5, 9e5)}
    model = changed(model, model.data.assign(**flat), **options)
    closed, open_ = (model.outcomes(truth, p) for p in ("no_earnings_channel", "no_fail"))
    np.testing.assert_allclose(closed["dropout"], open_["dropout"], atol=1e-9)


def test_prior_predictive_dropout_is_plausible_and_wide(case):
    model, _ = case
    rates = [1 - float(model.outcomes(p)["graduation"]) for p in prior_draws(model, 40)]
    low, middle, high = np.quantile(rates, [0.1, 0.5, 0.9])
    assert low < 0.25 < middle < 0.85
    assert high > 0.6


@pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")
def test_a_quick_fit_recovers_the_truth_and_passes_its_checks():
    model = be.Dropout.example(150)
    fit = model.fit(method="laplace", draws=150, seed=1, progress=False)
    table = fit.summary()
    truth = np.concatenate([np.ravel(model.published()[p.name]) for p in model._parameters])
    assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all()
    check = fit.check(draws=50, progress=False)
    for name in "dropout", "mean_grade", "mean_belief", "mean_enjoys":
        replicates = check["posterior_predictive"][name]
        gap = (check["observed_data"][name] - replicates.mean(["chain", "draw"])) / replicates.std(
            ["chain", "draw"]
        )
        assert (np.abs(gap.fillna(0)[1:]) < 4).all()
