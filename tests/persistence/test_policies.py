import numpy as np
import pytest

import bayesedu as be
from bayesedu.persistence import CreditLoad, Dismissal, Grant, KnownAbility, NoLearning, Tutoring
from tests.contract import fit_at
from tests.persistence.colleges import TRUTH, changed, example


def effect(policy, params=TRUTH):
    return example().outcomes(params, policy) - example().outcomes(params)


def test_outcomes_are_the_frequencies_of_simulated_careers():
    entrants = example(6000).data.query("term == 'Fall 2010'")
    copies = entrants.loc[entrants.index.repeat(20)].assign(student=lambda d: np.arange(len(d)))
    model = changed(example(), copies)
    table, expected = model.simulate(TRUTH, seed=1), changed(model, resolution=2).outcomes(TRUTH)
    seen = model._statistics(table)
    careers = table.groupby("student")["graduated"].agg(["size", "max"])
    assert careers["max"].mean() == pytest.approx(float(expected["graduation"]), abs=0.02)
    np.testing.assert_allclose(seen["graduation_within"], expected["graduation_within"], atol=0.02)
    back = (table["term"] == "Fall 2011").sum() / len(careers)
    assert back == pytest.approx(float(expected["retention"]), abs=0.02)
    gone = ((careers["size"] <= 3) & ~careers["max"]).mean()
    assert gone == pytest.approx(float(expected["dropout"].sel(term=3)), abs=0.02)
    terms = careers["size"][careers["max"]].mean()
    assert terms == pytest.approx(float(expected["terms_to_degree"]), abs=0.1)


@pytest.mark.parametrize(
    "policy", [Grant(0), Grant(0, 3), Tutoring(0, cost=0), Dismissal(), CreditLoad(0)]
)
def test_a_policy_that_changes_nothing_has_no_effect(policy):
    assert all((values == 0).all() for values in effect(policy).values())


def test_a_grant_works_through_the_value_of_money_and_is_paid_for_each_term():
    grant = effect(Grant(500))
    assert grant["graduation"] > 0.01
    assert grant["harmed"] == 0
    worthless = effect(Grant(500), TRUTH | {"money_value": 1e-12})
    assert abs(worthless["graduation"]) < 1e-9
    table = changed(example(), last_term="Spring 2050", last_degree_term=None).simulate(TRUTH, 1)
    assert float(worthless["spending"]) == pytest.approx(500 * len(table) / 400, rel=0.08)


def test_a_merit_condition_costs_less_and_does_less():
    grant, merit = effect(Grant(500)), effect(Grant(500, min_gpa=3))
    assert 0 < merit["spending"] < 0.6 * grant["spending"]
    assert 0.002 < merit["graduation"] < grant["graduation"]


def test_tutoring_spares_some_from_dismissal_and_costs_only_for_those_at_risk():
    few, many = effect(Tutoring(0.4, 2.0, cost=100)), effect(Tutoring(0.4, 3.0, cost=100))
    assert 0.002 < few["graduation"] < many["graduation"]
    assert few["dismissed"] < -0.002
    assert 0 < few["spending"] < many["spending"] < 400


def test_dismissal_rules():
    model = example()
    assert model.outcomes(TRUTH, Dismissal(strictness=0))["dismissed"] == 0
    strict = effect(Dismissal(gpa=2.5, chance=1))
    assert strict["dismissed"] > 0.05
    assert strict["graduation"] < -0.03


def test_a_heavier_load_shortens_degrees_and_can_harm_through_grades():
    assert effect(CreditLoad(2))["terms_to_degree"] < -0.3
    costly = effect(CreditLoad(2, grade_change=-0.5))
    assert costly["graduation"] < 0 < costly["harmed"]
    assert float(costly["helped"] - costly["harmed"]) == pytest.approx(float(costly["graduation"]))


@pytest.mark.parametrize("policy", [NoLearning(), KnownAbility()])
def test_information_matters_only_where_ability_is_in_doubt(policy):
    assert effect(policy)["helped"] > 0.01
    certain = TRUTH | {"ability_sd": 1e-6, "drift_sd": 1e-6}
    assert effect(policy, certain)["helped"] < 1e-4


def test_each_lever_says_what_it_rests_on():
    result = fit_at(example(), TRUTH).compare(progress=False)
    marks = result.summary().query("outcome == 'graduation'").set_index("policy")
    assert marks["support"].to_dict() == dict.fromkeys(example().policies, "assumption") | {
        "no_learning": "data"
    }
    assert (
        marks["rests_on"]["grant"] == "Unknown: nothing in these data measures the value of money."
    )
    assert "tutoring adds 0.2" in marks["rests_on"]["tutoring"]
    costs = result.costs()
    assert costs["cost"].isna().to_dict() == {"tutoring": False, "grant": True, "merit_grant": True}


def test_a_value_of_money_that_the_user_gives_is_an_assumption_and_not_unknown():
    model = be.Persistence(
        example().data, priors={"money_value": 0.08}, **example().options.to_dict()
    )
    marks = fit_at(model, TRUTH).compare("grant", progress=False).support.sel(outcome="graduation")
    assert (marks["support"].item(), marks["known"].item()) == ("assumption", True)


def test_records_without_a_graduate_inform_no_effect():
    model = changed(example(), example().data.assign(graduated=False))
    assert not fit_at(model, TRUTH).compare("tutoring", progress=False).support["known"].any()
