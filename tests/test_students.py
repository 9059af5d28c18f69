"""In every built-in model: sampling weights, missing covariates, and other students."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from bayesedu import catalog
from bayesedu.analysis import counterfactuals
from bayesedu.definition.outcomes import Groups
from tests.contract import fit_at

SEEDS = range(6)


@pytest.fixture(scope="module", params=catalog.model_names())
def model(request):
    return catalog.model_class(request.param).example(n=400, seed=1)


@pytest.fixture(autouse=True)
def _no_repeats_for_simulation_error(monkeypatch):
    monkeypatch.setattr(counterfactuals, "_SEEDS_FOR_SIMULATION_ERROR", 1)


def changed(model, data, **options):
    return type(model)(data, **model.options.to_dict() | options)


def place(model):
    """Each row's student, counted from zero."""
    return pd.factorize(model.data["student"])[0]


def outcomes(model, params, policies=(), by=None):
    """Each outcome as a (seeds, policies, groups, ...) array; two seeds if they agree."""
    params, runs = model._read_params(params), []
    for seed in SEEDS:
        found = [row for row, _ in model._evaluate(params, list(policies), model._groups(by), seed)]
        runs.append({name: np.array([row[name] for row in found], float) for name in found[0]})
        if seed and all(np.array_equal(v, runs[0][k], equal_nan=True) for k, v in runs[-1].items()):
            break
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


def distance(ours, theirs):
    """Between two outcomes, in standard errors of their simulation or else in parts in 100,000."""
    known = np.isfinite(ours).all(axis=0) & np.isfinite(theirs).all(axis=0)
    ours, theirs = ours[:, known], theirs[:, known]
    variance = sum(x.var(axis=0, ddof=1).sum() / len(x) for x in (ours, theirs))
    gap = np.linalg.norm(ours.mean(axis=0) - theirs.mean(axis=0))
    return gap / (np.sqrt(variance) + 1e-5 * np.linalg.norm(ours.mean(axis=0)) + 1e-9)


@pytest.fixture(scope="module")
def favoured(model):
    """For each row, whether the student is in the top half by an outcome: weights then matter."""
    count = len(model._students)
    singles = Groups("student", list(range(count)), np.arange(count), np.ones(count))
    values = model._evaluate(model._read_params(model.published()), [], singles, 0)[0][0]
    name = next(k for k, outcome in model._declare_outcomes().items() if outcome.by_group)
    score = np.nan_to_num(np.reshape(values[name], (count, -1))[:, -1])
    return (np.argsort(np.argsort(score, kind="stable")) >= count // 2)[place(model)]


@pytest.fixture(scope="module")
def twins(model, favoured):
    """The model with weights of two, and with those students repeated instead."""
    table = model.data.assign(student=place(model))
    again = table[favoured].assign(student=lambda rows: rows["student"] + len(model._students))
    weighted = changed(model, table.assign(pweight=1 + favoured), weights="pweight")
    return weighted, changed(model, pd.concat([table, again], ignore_index=True))


def test_a_weight_of_two_is_a_repeated_student_in_the_outcomes(model, twins):
    policy = [next(iter(model.policies.values()))]
    weighted, repeated, plain = (outcomes(m, model.published(), policy) for m in (*twins, model))
    assert {k: d for k in weighted if (d := distance(weighted[k], repeated[k])) > 4} == {}
    assert max(distance(weighted[k], plain[k]) for k in weighted) > 8


def test_a_weight_of_two_is_a_repeated_student_in_the_checks(model, twins):
    weighted, repeated, plain = (
        m._statistics(m.data).drop_dims("student", errors="ignore") for m in (*twins, model)
    )
    xr.testing.assert_allclose(weighted, repeated)
    assert not weighted.equals(plain)


def test_simulated_students_keep_their_weights(model, twins):
    table = twins[0].simulate(model.published(), seed=1)
    assert sorted(changed(twins[0], table)._weights) == sorted(twins[0]._weights)


@pytest.mark.parametrize(("value", "cause"), [(-1.0, "below 0|negative"), (np.nan, "missing")])
def test_a_bad_weight_is_refused_with_its_row(model, value, cause):
    table = model.data.assign(pweight=np.where(place(model) == 7, value, 1.0))
    with pytest.raises(be.DataError, match=rf"'pweight', row \d+.*({cause})"):
        changed(model, table, weights="pweight")


@pytest.fixture(scope="module")
def gaps(model):
    """A table whose covariate `books` some students lack, and the option that uses it."""
    option = next(
        name
        for name in vars(model.options)
        if name.endswith("covariates") and "missing" not in name
    )
    books = np.random.default_rng(0).integers(3, size=len(model._students)).astype(float)
    books[5::40] = np.nan
    formula = f"{getattr(model.options, option) or 1} + books"
    return model.data.assign(books=books[place(model)]), {option: formula}


def test_the_refusal_of_a_missing_covariate_names_the_option(model, gaps):
    with pytest.raises(be.DataError, match=r"(?s)'books'.*missing_covariates"):
        changed(model, gaps[0], **gaps[1])


def test_students_dropped_for_a_covariate_are_listed_and_counted(model, gaps):
    table, formula = gaps
    with pytest.warns(be.DataWarning, match="left out"):
        dropped = changed(model, table, **formula, missing_covariates="drop")
    assert dropped.left_out["student"].tolist() == model._students[5::40].tolist()
    assert dropped.left_out["cause"].str.contains("books").all()
    assert "10" in dropped._note
    complete = changed(model, table[table["books"].notna()], **formula)
    pd.testing.assert_frame_equal(dropped.data, complete.data)
    assert pickle.loads(pickle.dumps(dropped)).left_out.equals(dropped.left_out)


def test_an_indicator_keeps_every_student_and_adds_a_covariate(model, gaps):
    marked = changed(model, gaps[0], **gaps[1], missing_covariates="indicator")
    assert marked._students.tolist() == model._students.tolist()
    assert marked.left_out.empty
    complete = changed(model, gaps[0].fillna({"books": 1}), **gaps[1])
    ours, theirs = (
        sum("books" in str(label) for labels in m._coords.values() for label in labels)
        for m in (marked, complete)
    )
    assert ours == 2 * theirs > 0


def test_the_fitted_students_as_other_students_have_the_same_outcomes(model):
    fit, policy = fit_at(model, model.published()), next(iter(model.policies))
    shuffled = model.data.sample(frac=1, random_state=0)
    own, other = (fit.compare(policy, data=d, progress=False) for d in (None, shuffled))
    xr.testing.assert_allclose(own.levels, other.levels)
    assert other.levels.attrs["note"].startswith(own.levels.attrs["note"])


def test_a_subset_has_the_outcomes_of_its_group(model, favoured):
    whole = changed(model, model.data.assign(chosen=favoured))
    among_all = outcomes(whole, model.published(), by="chosen")
    alone = outcomes(whole._for_students(whole.data[favoured]), model.published())
    names = [k for k, outcome in model._declare_outcomes().items() if outcome.by_group]
    assert {k: d for k in names if (d := distance(alone[k], among_all[k][:, :, 1:])) > 4} == {}
    assert max(distance(alone[k], among_all[k][:, :, :1]) for k in names) > 8


def test_one_other_student_is_enough_and_leaves_the_fit_as_it_was(model, favoured):
    fit, policy = fit_at(model, model.published()), next(iter(model.policies))
    before = model.outcomes(model.published())
    one = model.data[place(model) == place(model)[favoured][0]]
    summary = fit.compare(policy, data=one, progress=False).summary()
    assert np.isfinite(summary["level"]).any()
    assert "1 other student" in summary.attrs["note"]
    assert model.outcomes(model.published()).identical(before)
