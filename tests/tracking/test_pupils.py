"""Sampling weights, other pupils, missing covariates, and users' names."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from bayesedu.tracking import College, Track, Tracking, two_tracks
from tests.retention.schools import fit_at

POLICIES = ["upgrading", "equal_marginal_costs", "equal_ability"]


def remade(model, table=None, **options):
    return Tracking(model.data if table is None else table, **model.options.to_dict() | options)


@pytest.fixture(scope="module")
def some():
    return Tracking.example(60, seed=2)


@pytest.fixture(scope="module")
def twins(some):
    """Weights of 0, 1 and 2; and the table that holds each pupil so many times."""
    table = some.data.assign(w=some.data["student"] % 3)
    copies = table[table["w"] == 2].assign(student=lambda d: d["student"] + 1000)
    repeated = pd.concat([table[table["w"] > 0], copies], ignore_index=True)
    return remade(some, table, weights="w"), remade(some, repeated)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_weight_of_two_is_a_repeated_pupil_in_every_outcome(twins, truth, policy):
    weighted, repeated = (model.outcomes(truth, policy, by="male") for model in twins)
    xr.testing.assert_allclose(weighted, repeated, rtol=1e-7)


def test_and_in_checks_and_the_other_tables(some, twins, truth):
    xr.testing.assert_allclose(*(model._statistics(model.data) for model in twins))
    for verb in Tracking.costs, Tracking.track_effects, Tracking.flows:
        weighted, repeated = (verb(model, truth) for model in twins)
        xr.testing.assert_allclose(weighted, repeated, rtol=1e-5)
    assert abs(weighted - some.flows(truth)).max() > 0.01


@pytest.mark.parametrize("policy", POLICIES)
def test_one_new_pupil_needs_no_history_and_fares_as_among_the_fitted(some, truth, policy):
    pupil = some._fixed[some._fixed["high_ses"] == 0].head(1).drop(columns="year")
    alone = some._for_students(pupil).outcomes(truth, policy)
    among = some.outcomes(truth, policy, by="student").sel(
        student=pupil["student"].item(), drop=True
    )
    xr.testing.assert_allclose(alone.drop_vars("ses_gap"), among.drop_vars("ses_gap"))
    assert alone["ses_gap"].isnull()


def test_other_pupils_histories_have_their_likelihood(some, truth):
    other = some._for_students(some.data[some.data["student"] < 3])
    xr.testing.assert_allclose(other.log_likelihood(truth), some.log_likelihood(truth)[:2])


def test_other_pupils_need_the_fitted_distances_and_ages(some):
    with pytest.raises(be.DataError, match=r"'travel_academic' is missing, and the fitted data"):
        some._for_students(some._fixed.filter(regex="^(?!travel)"))
    with pytest.raises(be.DataError, match=r"'entry_age'.*one of 12, 13, 14"):
        some._for_students(some._fixed.assign(entry_age=11))


def test_a_pupil_without_a_covariate_is_dropped_whole(some, truth):
    table = some.data.assign(male=some.data["male"].mask(some.data["student"] == 5))
    with pytest.warns(be.DataWarning):
        model = remade(some, table, missing_covariates="drop")
    assert model.left_out["student"].tolist() == [5]
    kept = some.log_likelihood(truth).drop_sel(student=5)
    xr.testing.assert_allclose(model.log_likelihood(truth), kept)


def test_an_unknown_status_is_not_taken_for_a_low_one(some):
    table = some.data.assign(high_ses=some.data["high_ses"].mask(some.data["student"] < 5))
    with pytest.raises(be.DataError, match="'ses', is missing for some pupils"):
        remade(some, table, missing_covariates="indicator")


def test_identifiers_and_types_of_columns_change_nothing(some, truth):
    table = some.data.convert_dtypes()
    table["student"] = [10**20 + k for k in some.data["student"].tolist()]
    for column in "program", "certificate", "college", "year":
        values = some.data[column]
        table[column] = pd.Categorical(values, sorted(values.dropna().unique(), reverse=True))
    again = remade(some, table.set_index(["student", "year"]))
    np.testing.assert_allclose(again.log_likelihood(truth), some.log_likelihood(truth))


@pytest.mark.parametrize("name", ["math", "repeat", "travel", "type 2"])
def test_a_covariate_may_be_called_like_a_term(some, truth, name):
    formula = some.options.covariates.replace("male", f"`{name}`")
    model = remade(some, some.data.rename(columns={"male": name}), covariates=formula)
    assert f"`{name}`:level" in model._coords["fixed_cost_term"]
    found = model.log_likelihood(some._read_params(truth))
    np.testing.assert_allclose(found, some.log_likelihood(truth))


def test_a_college_called_like_a_track_keeps_its_own_coefficient(small):
    top = small.system.tracks[-1].name
    system = replace(small.system, colleges=(College(top),))
    old = small.system.colleges[0].name
    table = small.data.replace({"college": {old: top}, "degree": {old: top}})
    table = table.rename(columns={f"distance_{old}": f"distance_{top}"})
    terms = remade(small, table, system=system)._coords["college_entry_term"]
    assert {top, f"{top} college"} <= set(terms)
    assert len(terms) == len(small._coords["college_entry_term"])


def test_a_track_called_qualified_keeps_its_own_flows(small):
    low, top = small.system.tracks
    system = replace(small.system, tracks=(low, Track("qualified", top.upward, top.extra_grades)))
    table = small.data.replace(top.name, "qualified")
    table = table.rename(columns={f"travel_{top.name}": "travel_qualified"})
    params = small._read_params(two_tracks.PARAMS)
    flows = remade(small, table, system=system).flows(params)
    assert flows.indexes["origin"].is_unique
    np.testing.assert_allclose(flows, small.flows(params))


def test_an_outcome_cannot_be_a_covariate(small):
    with pytest.raises(be.DataError, match="'college' cannot be a covariate"):
        remade(small, covariates="college", ses=None, abilities=())


def test_equalising_warns_of_the_interactions_that_it_leaves(some):
    model = remade(some, covariates=some.options.covariates + " + male:high_ses")
    with pytest.warns(be.DataWarning, match="leaves 'male:high_ses'"):
        model._setting(model.policies["equal_college"])


def test_verbs_check_their_arguments(some, truth):
    with pytest.raises(be.DataError, match="'estimate' must be a fit"):
        some.flows("downgrade")
    with pytest.raises(be.DataError, match="'draws'"):
        some.costs(truth, draws=0)
    formula = some.options.covariates.replace("male", "center(male)")
    centred = remade(some, covariates=formula)
    fewer = remade(centred, some.data[some.data["student"] > 9])
    with pytest.raises(be.DataError, match=r"center\(male\) on the scale of other pupils"):
        fewer.costs(fit_at(centred, some._read_params(truth)))
