"""Counterfactuals: against closed forms, brute force, simulation and identities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesedu as be
from bayesedu.definition.outcomes import group_students
from bayesedu.ops.lanes import LANES
from bayesedu.tracking import College, Equalise, Reform, SchoolSystem, Track, priors, two_tracks
from bayesedu.tracking.counterfactual import Setting, run
from bayesedu.tracking.effort import NO_EFFORT
from bayesedu.tracking.respond import TOTALS, respond
from tests.contract import prior_draws
from tests.tracking import reference


def first_batch(model, params, setting):
    return next(run(setting, priors.flattened(model._read_params(params)), 0.9))


@pytest.fixture(scope="module")
def two_periods():
    system = SchoolSystem(
        tracks=(Track("school"),),
        first_grade=12,
        last_grade=12,
        max_years=1,
        entry_ages=(18,),
        compulsory_age=18,
        colleges=(College("college"),),
    )
    table = pd.DataFrame(
        [
            (1, "school", 12, "school", "college", "college"),
            (2, "school", 12, "none", None, None),
            (3, "none", None, None, None, None),
        ],
        columns=["student", "program", "grade", "certificate", "college", "degree"],
    )
    return be.Tracking(table.assign(year=1, entry_age=18), system=system)


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.floats(-2, 4), st.floats(-3, 6), st.floats(-7, 2))
def test_two_period_closed_forms(two_periods, college, log_effort, log_cost):
    params = {
        "fixed_cost": 0.3,
        "diploma_value": 0,
        "effort": log_effort,
        "college_entry": college,
        "college_degree": 0,
    }
    layout, surplus, effort = two_periods._layout, np.logaddexp(0, college), np.exp(log_effort)
    batch = first_batch(two_periods, params, Setting(layout, layout))
    # Equation 6.
    cost = 0.9 * surplus / (1 + effort) ** 2
    np.testing.assert_allclose(batch.marginal_cost, cost)

    # Equations 2 and 3.
    passing, going = effort / (1 + effort), 1 - np.exp(-surplus)
    staying = 1 / (1 + np.exp(0.3 + cost * effort - 0.9 * (np.euler_gamma + passing * surplus)))
    chances = staying * passing * going / 2, staying * (1 - passing), 1 - staying
    np.testing.assert_allclose(np.exp(two_periods.log_likelihood(params)), chances)

    # Equation 5, at another marginal cost.
    costs = np.full_like(batch.marginal_cost, np.exp(log_cost))
    arguments = batch.tables, layout.links, batch.blocks, 0.9, 0 * costs, costs
    chosen = respond(*arguments, True, batch.shares, np.zeros(0)).log_effort
    expected = max(np.sqrt(0.9 * surplus / np.exp(log_cost)) - 1, 0)
    np.testing.assert_allclose(np.exp(chosen), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("policy", "rank", "second_type", "winners"),
    [("repeat", 0, 1, {"corner", "interior"}), ("downgrade", -1, 0, {"interior"})],
)
def test_effort_and_welfare_match_brute_force(few, truth, policy, rank, second_type, winners):
    """For the weakest pupil and the ablest, whose objectives have two peaks under each policy."""
    row = few.data.sort_values("math_ability").iloc[rank]
    block, lane = divmod(2 * (row["student"] - 1) + second_type, LANES)
    slow = reference.Pupil(
        truth, row, second_type, policy, reference.Pupil(truth, row, second_type)
    )
    setting = few._setting(few.policies[policy])
    response = first_batch(few, truth, setting).response
    welfare = response.totals[block, TOTALS.index("welfare"), lane]
    assert welfare == pytest.approx(slow.value(reference.START), abs=1e-8)

    chosen = response.log_effort[block, :, lane]
    winners_of_two_peaks = set()
    for move, fast in zip(setting.after.lattice.moves, chosen, strict=True):
        year, ((level, electives), grade), delay = move.node
        if level < 0 or (level, grade) == (0, 7):
            continue
        last = (level - move.step, int(0 in move.kept), int(1 in move.kept))
        program = (level, int(0 in electives), int(1 in electives))
        same = (year, program, grade, delay - move.repeat, int(move.repeat), last)
        best = slow.best(same)
        assert np.exp(fast) == pytest.approx(np.exp(best), rel=1e-4, abs=1e-5)
        rises = np.diff(slow.net(same, np.arange(-12, 6, 0.25))) > 1e-13
        if rises.any() and not rises[0]:
            winners_of_two_peaks.add("corner" if fast == NO_EFFORT else "interior")
    assert winners_of_two_peaks >= winners


def test_reoptimising_unchanged_rules_gives_back_the_status_quo(few, truth):
    layout = few._layout
    kept, chosen = (first_batch(few, truth, Setting(layout, layout, b)) for b in (False, True))
    visits = kept.response.mass[:, : len(layout.lattice.moves)] * kept.shares[:, None]
    moved = np.abs(chosen.response.log_effort - kept.response.log_effort) > 1e-4
    # The index meets the first-order condition, which in a few remote states is not the maximum.
    assert (visits * moved).sum() / visits.sum() < 1e-4
    np.testing.assert_allclose(
        chosen.response.totals[:, :4], kept.response.totals[:, :4], atol=1e-4
    )


@pytest.mark.parametrize(
    "null", [Reform(), Reform(compulsory_age=18, frozen_effort=True), Equalise()]
)
def test_a_policy_that_changes_nothing_has_no_effect(few, truth, null):
    assert few.outcomes(truth, null).equals(few.outcomes(truth))


def test_negative_marginal_costs_are_counted(two_periods):
    params = dict.fromkeys(["fixed_cost", "effort", "college_entry", "college_degree"], 0)
    for diploma, share in (1, 0), (-3, 1):
        found = two_periods.outcomes(params | {"diploma_value": diploma})
        assert found["nonpositive_cost"] == share


def test_a_rule_that_never_binds_has_no_effect(few, truth):
    changed = few.outcomes(truth, Reform(max_delay=20, frozen_effort=True))
    for name, values in few.outcomes(truth).items():
        np.testing.assert_allclose(changed[name], values, rtol=1e-12)


def test_welfare_adds_up_and_no_pupil_is_lost(few, truth):
    for policy in [None, *few.policies, Reform(max_delay=3, part_time_age=14)]:
        o = few.outcomes(truth, policy, by="student")
        parts = o["exit_payoff"] + o["taste_shocks"] - o["fixed_costs"] - o["variable_costs"]
        np.testing.assert_allclose(parts, o["welfare"], rtol=1e-10)
        np.testing.assert_allclose(o["final_track"].sum("track") + o["dropout"], 1)


def test_more_choice_raises_welfare_and_effort_softens_a_loss(few, truth):
    welfare = {p: few.outcomes(truth, p, by="student")["welfare"] for p in [None, *few.policies]}
    assert (welfare["leave_at_15"] > welfare[None]).all()
    for policy in "repeat", "downgrade":
        assert (welfare[f"{policy}_frozen"] < welfare[policy]).all()
        assert (welfare[policy] < welfare[None]).all()


def test_equalising_leaves_high_status_pupils_alone(few, truth):
    before = few.outcomes(truth, by="high_ses")["graduation"]
    for policy in (name for name in few.policies if name.startswith("equal")):
        low, high = few.outcomes(truth, policy, by="high_ses")["graduation"] - before
        assert low > 0.005
        assert abs(high) < 1e-5


def test_exact_outcomes_match_simulated_ones(flanders, truth):
    exact = flanders.outcomes(truth)
    tables = [flanders._statistics(flanders.simulate(truth, seed)) for seed in range(20)]
    simulated = sum(tables[1:], tables[0]) / len(tables)
    expected = [exact[k] for k in ("any_b", "any_c", "delay", "enrolment", "graduation", "dropout")]
    found = [*simulated["setbacks"], *simulated["college"][:2], simulated["final_program"][-1]]
    # Three standard errors of a share of one half among 30,000 pupils.
    np.testing.assert_allclose(found, expected, atol=0.0087)


def test_flows_conserve_pupils_and_end_at_the_outcomes(few, truth):
    flows = few.flows(truth, "downgrade")
    np.testing.assert_allclose(flows.sum(("origin", "destination")), 1)
    np.testing.assert_allclose(flows[:-1].sum("origin"), flows[1:].sum("destination"), atol=1e-14)
    dropout = flows[-1].sel(destination="dropout").sum()
    assert dropout == pytest.approx(few.outcomes(truth, "downgrade")["dropout"].item())
    titles = [panel.get_title("left") for panel in few.plot_flows(truth).axes]
    assert titles == ["Status quo", "Downgrade"]


def test_prior_predictive_outcomes_are_plausible(small):
    draws = [small.outcomes(params) for params in prior_draws(small, 60)]
    for name in "dropout", "delay", "enrolment":
        low, middle, high = np.quantile([draw[name] for draw in draws], [0.1, 0.5, 0.9])
        assert low < 0.15
        assert 0.03 < middle < 0.6
        assert high > 0.4


def test_policies_that_the_model_cannot_answer_are_refused(small):
    with pytest.raises(be.DataError, match="needs the model's option 'ses'"):
        small.outcomes(two_tracks.PARAMS, Equalise(("college",)))
    with pytest.raises(be.DataError, match="cannot add a part-time program"):
        small.outcomes(two_tracks.PARAMS, Reform(part_time_age=15))
    with pytest.raises(be.DataError, match="can neither go on nor leave"):
        small.outcomes(two_tracks.PARAMS, Reform(max_delay=0))


def test_a_system_without_college_or_covariates(small):
    system = replace(two_tracks.SYSTEM, colleges=())
    model = be.Tracking(small.data, system=system, n_types=2)
    params = model._read_params(prior_draws(model, 1)[0])
    results = model._evaluate(
        params, list(model.policies.values()), group_students(model.data, None), 0
    )
    assert all("graduation" not in found and np.isfinite(found["welfare"]) for found, _ in results)
    assert np.isfinite(
        be.Tracking(model.simulate(params, 0), system=system, n_types=2).log_likelihood(params)
    ).all()
