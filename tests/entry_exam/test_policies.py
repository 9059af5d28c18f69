import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import bayesedu as be
from bayesedu.entry_exam import Admission, equilibrium, published
from bayesedu.entry_exam.rules import ADMITTED, PASSED, RULES, VALUE
from tests.entry_exam import reference
from tests.entry_exam.economies import at_thresholds, example, outcomes, rebuilt, with_majors

PARAMS = be.EntryExam.published()
SEATS = np.array([40, 40, 150])


@pytest.mark.parametrize("effort", ["optimal", "reduced"])
@pytest.mark.parametrize("rule", RULES)
def test_every_rule_fills_the_seats(rule, effort):
    result = outcomes(rule, effort)
    assert result.attrs["converged"]
    np.testing.assert_allclose(result["admitted"], SEATS, rtol=0.005)
    np.testing.assert_allclose(result["passed"], 4 * SEATS, rtol=0.005)
    assert result["applicants"].sum() == pytest.approx(3606)


def plain_problem(applicant, rule, utility):
    """The best value, and the chances of passing and of admission, by brute force."""
    efforts = np.linspace(0, 6, 301)[:, None]
    first, final = applicant.thresholds.T
    edges = np.unique(np.r_[np.linspace(80, 340, 1301), first])
    expected = applicant.mean[0] + applicant.bonus + applicant.returns[0] * efforts
    mass = np.diff(ndtr((edges - expected) / applicant.sd[0]))
    score = (edges[1:] + edges[:-1]) / 2
    needed = (final[:, None, None] - applicant.weight * score) / (1 - applicant.weight)
    wins = ndtr((applicant.mean[1] + applicant.returns[1] * efforts - needed) / applicant.sd[1])
    is_open = (score > first[:, None, None]) & (utility > 0)[:, None, None]
    majors = np.arange(3)[:, None, None]

    def sits(*listed):
        place = np.select([is_open[d] for d in listed], listed, -1)
        return (majors == place) * np.ones_like(wins)

    if rule == "one_choice":
        plans = [sits(d) for d in range(3)]
    elif rule == "two_choices":
        plans = [sits(d, e) for d in range(3) for e in range(3)]
    elif rule == "choose_after_stage_1":
        plans = [is_open & (majors == (utility[:, None, None] * wins * is_open).argmax(axis=0))]
    else:
        plans = [sits(*np.argsort(-utility))]
    options = []
    for plan in plans:
        admitted = plan * wins
        if rule == "deferred_acceptance":
            taken = np.zeros_like(mass)
            for d in np.argsort(-utility):
                admitted[d] = np.maximum(wins[d] * is_open[d] - taken, 0)
                taken += admitted[d]
        passed, admitted = (plan * mass).sum(axis=2), (admitted * mass).sum(axis=2)
        values = utility @ admitted - applicant.cost(efforts[:, 0])
        k = values.argmax()
        options.append((values[k], passed[:, k], admitted[:, k]))
    return max(options, key=lambda option: option[0])


@pytest.mark.parametrize("rule", RULES)
def test_rules_agree_with_brute_force(rule):
    model = example(600)
    thresholds = {"a": (182.0, 243.0), "b": (188.0, 225.0), "c": (195.0, 238.0)}
    tastes = np.random.default_rng(0).uniform(0.05, 2.0, (600, 1, 3))
    draws, chances = at_thresholds(model, PARAMS, rule, thresholds, tastes)
    for national in 50, 55, 57, 58, 59, 61:
        row = np.flatnonzero(model.data["national"] == national)[0]
        applicant = reference.Applicant(model, PARAMS, row, np.array(list(thresholds.values())))
        value, passed, admitted = plain_problem(applicant, rule, tastes[row, 0])
        assert draws[row, 0, VALUE] == pytest.approx(value, abs=1e-3)
        np.testing.assert_allclose(chances[row, PASSED], passed, atol=0.02)
        np.testing.assert_allclose(chances[row, ADMITTED], admitted, atol=0.01)


def test_at_fixed_thresholds_more_freedom_harms_no_one():
    values = [
        at_thresholds(example(600), PARAMS, rule, published.THRESHOLDS).draws[..., VALUE]
        for rule in RULES
    ]
    steps = np.diff(values, axis=0)
    assert steps.min() > -1e-4
    assert (steps.sum(axis=(1, 2)) > 0).all()


def test_reforms_cut_strategic_applications():
    shares = [outcomes(rule)["strategic"].item() for rule in RULES]
    assert shares[0] > shares[1] > shares[3] == 0


def test_null_policy_changes_nothing():
    model = example(600)
    today = model.outcomes(PARAMS)
    assert model.outcomes(PARAMS, Admission(seats=model.options.seats)).equals(today)
    assert today["gain"] == today["lose"] == 0


def test_groups_add_up():
    model = example(600)
    whole, parts = (model.outcomes(PARAMS, "two_choices", by) for by in (None, "talent_quintile"))
    for name in "welfare", "applicants", "admitted":
        np.testing.assert_allclose(parts[name].sum("talent_quintile"), whole[name])
    assert (parts["mean_welfare"].diff("talent_quintile") > 0).all()
    assert whole["strategic_by_favourite"].sel(major="Barbalha") < whole["strategic"]


def test_more_seats_lower_the_thresholds_and_help():
    before, after = (
        outcomes("one_choice"),
        example().outcomes(PARAMS, Admission(seats={"Sobral": 80})),
    )
    np.testing.assert_allclose(after["admitted"], [40, 80, 150], rtol=0.005)
    assert (after["stage_1_threshold"] < before["stage_1_threshold"]).all()
    assert after["gain"] > 0.2 and after["lose"] == 0


def test_a_few_seats_get_more_draws_and_still_clear():
    result = example().outcomes(PARAMS, Admission(seats={"Sobral": 10}))
    np.testing.assert_allclose(result["admitted"], [40, 10, 150], rtol=0.005)
    assert result["lose"] > 0.2 and result["gain"] == 0


@pytest.mark.parametrize("rule", RULES)
def test_a_major_with_spare_seats_has_no_threshold(rule):
    model, params = with_majors(4)
    result = model.outcomes(params, Admission(rule))
    assert result.attrs["converged"]
    assert np.isnan(result["final_threshold"]).values.tolist() == [False, False, False, True]
    assert 0 < result["admitted"][-1] < 600
    np.testing.assert_allclose(result["admitted"][:3], [30, 23, 16], rtol=0.005)


def test_stage_2_selects_no_one_if_stage_1_passes_only_the_seats():
    result = example(600).outcomes(PARAMS, Admission(stage_1_multiple=1))
    assert result.attrs["converged"] and np.isnan(result["final_threshold"]).all()
    np.testing.assert_allclose(result["admitted"], result["passed"])


def test_finer_grids_move_welfare_by_under_half_a_percent():
    finer = rebuilt(example(), resolution=2).outcomes(PARAMS)
    assert finer["welfare"] == pytest.approx(outcomes("one_choice")["welfare"].item(), rel=0.005)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    model = example(600)
    monkeypatch.setattr(equilibrium, "_MOST_STEPS", 1)
    with pytest.warns(be.FitWarning, match="did not converge"):
        result = model.outcomes(PARAMS, Admission(seats={"Fortaleza": 100}))
    assert not result.attrs["converged"] and result.attrs["residual"] > 0.005


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-2, 4), min_size=1, max_size=8))
def test_clearing_finds_which_thresholds_bind(excess):
    slopes = 1.4 * np.eye(len(excess)) - 0.8 / len(excess)

    def slack(x):
        return slopes @ x + 0.05 * x**2 - excess

    x, convergence = equilibrium.clear(slack, np.ones(len(excess)))
    assert convergence.converged and (x >= 0).all()
    np.testing.assert_allclose(np.minimum(x, slack(x)), 0, atol=0.005)


@pytest.mark.parametrize("frontier", [3.0, 40.0, 150.0])
def test_thresholds_are_found_beyond_a_long_stretch_of_flat_demand(frontier):
    def slack(x):
        return np.logaddexp(0, x - frontier * np.array([1.0, 0.5])) - 3

    x, convergence = equilibrium.clear(slack, equilibrium.approach(slack, np.ones(2)))
    assert convergence.converged
    np.testing.assert_allclose(x, frontier * np.array([1.0, 0.5]) + np.log(np.expm1(3)), atol=0.01)


def test_bad_policies_are_refused():
    with pytest.raises(be.DataError, match="Did you mean 'Sobral'"):
        example(600).outcomes(PARAMS, Admission(seats={"Sobrall": 5}))
    with pytest.raises(be.DataError, match="without seats"):
        Admission(seats={"Sobral": 0})
    with pytest.raises(be.DataError, match="two_choices"):
        Admission("lottery")
