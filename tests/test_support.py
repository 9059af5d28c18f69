"""Every model says which effects its data cannot inform."""

from pathlib import Path

import numpy as np
import pytest

import bayesedu as be
from bayesedu import catalog
from bayesedu.analysis.standings import standings
from tests.contract import fit_at
from tests.dropout.cohorts import changed, survey, transcripts


def marks(model, params, policies):
    return fit_at(model, params).compare(policies, progress=False).support


@pytest.mark.parametrize("name", catalog.model_names())
def test_the_example_supports_some_policy_and_marks_every_effect(name):
    model = catalog.model_class(name).example(n=400, seed=1)
    found = [
        model._support(policy, next(iter(model._declare_outcomes())))
        for policy in model.policies.values()
    ]
    assert "data" in {mark.support for mark in found}
    assert all(bool(mark.rests_on) == (mark.support != "data") for mark in found)


def test_dropout_knows_the_value_of_money_only_from_students_own_earnings():
    policies = {"stipend": be.dropout.Stipend(2000), "no_learning": "no_learning"}
    known = marks(*transcripts(100), policies)["known"].to_pandas()
    assert known[["graduation", "welfare"]].to_numpy().tolist() == [[False, False], [True, False]]
    assert marks(*survey(40), policies)["known"].all()


@pytest.mark.parametrize("build", [transcripts, survey], ids=["dropout", "dropout_survey"])
def test_a_stipend_costs_its_dollars_for_each_semester_that_earns_it(build):
    model, truth = build(60)
    policies = {"all": be.dropout.Stipend(1000), "merit": be.dropout.Stipend(1000, 3.0)}
    result = fit_at(model, truth).compare(policies, progress=False)
    spent = result.spending["spending"].squeeze().to_series()
    semesters = 1 + float((1 - result.levels["dropout"].sel(policy="all")).sum())
    assert spent["all"] == pytest.approx(1000 * semesters)
    assert 0.3 < spent["merit"] / spent["all"] < 0.8
    assert "spending" not in result.levels


def test_dropout_on_transcripts_is_in_conflict_with_the_trials_of_aid():
    model, _ = transcripts(100)
    fit = changed(model, n_types=1).fit(method="laplace", draws=50, seed=1, progress=False)
    trials = be.Evidence(be.dropout.Stipend(500), "graduation", 0.0175, 0.005)
    with pytest.warns(be.FitWarning, match="in conflict"):
        assert not fit.update(trials, progress=False).diagnose().ok


def test_tracking_cannot_say_what_follows_a_b_that_nobody_gets():
    model = be.Tracking.example(400, system="two_tracks")
    params = be.tracking.two_tracks.PARAMS
    rules = model._layout.lattice.rules
    had_b = [
        student
        for student, rows in model.data.groupby("student")
        if be.tracking.checks.statistics(rows, rules, None, np.ones(1), False)["setbacks"][0]
    ]
    without = be.Tracking(model.data[~model.data["student"].isin(had_b)], **model.options.to_dict())
    assert marks(model, params, "repeat")["known"].all()
    found = marks(without, params, "repeat").sel(outcome="dropout")
    assert found["rests_on"].item() == "Unknown: in these data nobody gets a B certificate."


def test_retention_cannot_say_what_repeating_a_grade_does_if_nobody_has():
    model = be.Retention.example(400, seed=1)
    table = model.data
    repeaters = table["student"][(table["grade"] == 10) & (table["retained"] == 1)]
    without = be.Retention(table[~table["student"].isin(repeaters)], **model.options.to_dict())
    for one, grade, known in (model, 10, True), (without, 10, False), (without, 11, True):
        assert one._support(be.retention.RetainAll(grade), "dropout").known == known
    assert model._support(be.retention.NoRetention(), "earnings").support == "assumption"


def test_a_dropout_comparison_saved_by_the_first_release_gains_its_marks():
    fit = be.load(Path(__file__).parent / "formats/version_1/dropout.nc")
    support = fit.comparisons["kept"].summary().groupby("outcome")["support"].first()
    assert (support["graduation"], support["welfare"]) == ("data", "assumption")


def test_a_dropout_group_called_support_keeps_its_column():
    model, truth = transcripts(60)
    table = (
        fit_at(changed(model, model.data.assign(support=model.data["male"])), truth)
        .compare("no_learning", by="support", progress=False)
        .summary()
    )
    assert set(table["support"]) == {0, 1}
    assert "data" in set(table["support_"])


def test_the_answer_for_an_entry_exam_is_the_same_with_groups_as_without():
    model = be.EntryExam.example(n=400, seed=1)
    fit = fit_at(model, model.published())
    whole, grouped = (
        standings(fit.compare("two_choices", by=by, progress=False), (0.05, 0.95))
        for by in (None, "talent_quintile")
    )
    columns = ["status_quo", "effect", "helped", "harmed"]
    np.testing.assert_allclose(grouped[columns], whole[columns], rtol=1e-9)
