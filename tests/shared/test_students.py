"""Groups, weights, other students and arguments, in the layers that every model shares."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesedu as be
from bayesedu.analysis.loo import leave_one_out, pairing_order
from bayesedu.definition.outcomes import group_students
from tests.contract import fit_at
from tests.toy import Toy

TABLE = Toy.example(60).data
PARAMS = Toy.published()
QUIET = {"progress": False}


def toy(table=TABLE, **options):
    return Toy(table, **{"covariates": "male + income"} | options)


@given(st.lists(st.tuples(st.sampled_from([1.5, 2.0, None]), st.integers(1, 3)), min_size=1))
def test_whole_weights_average_and_total_as_repeated_students_do(rows):
    table = pd.DataFrame(rows, columns=["group", "times"]).assign(student=range(len(rows)))
    repeated = table.loc[table.index.repeat(table["times"])]
    weighted = group_students(table, "group", table["times"].to_numpy(float))
    plain = group_students(repeated.assign(student=range(len(repeated))), "group")
    assert weighted.labels == plain.labels
    values, each = np.sqrt(table["student"].to_numpy()), np.sqrt(repeated["student"].to_numpy())
    np.testing.assert_allclose(weighted.mean(values), plain.mean(each))
    np.testing.assert_allclose(weighted.total(values), plain.total(each))


def test_students_without_a_value_form_the_last_group():
    table = pd.DataFrame({"student": [*"aabbcd"], "year": [np.nan, 10, np.nan, np.nan, 9, 10]})
    groups = group_students(table, "year")
    assert groups.labels == ["9", "10", "(missing)"]
    assert groups.of_student.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize(
    "name", ["policy", "chain", "draw", "score", "mark", "type", "all", "level", "a/b", "_steps"]
)
def test_a_grouping_may_have_any_name(name, tmp_path):
    labels = pd.Series(np.where(TABLE["male"], "Honours", "Ordinary"))
    table = TABLE if name == "score" else TABLE.assign(**{name: labels})
    fit = fit_at(toy(table), PARAMS)
    result = fit.compare(by=name, **QUIET)
    (dim,) = set(result.levels["score"].dims) - {"chain", "draw", "policy"}
    assert dim.removesuffix("_group") == name
    assert result.simulation_error["score"].dims == ("policy", dim)
    if name != "score":
        expected = fit.compare(by="male", **QUIET).levels["score"].values[..., ::-1]
        np.testing.assert_allclose(result.levels["score"], expected)
        fit.save(tmp_path / "fit.nc", comparisons={"main": result})
        assert be.load(tmp_path / "fit.nc", Toy).comparisons["main"].levels.equals(result.levels)


def test_the_posterior_counts_weights_scaled_to_average_one():
    weights = np.where(TABLE["male"], 3000.0, 1000.0) * (TABLE["student"] > 4)
    model = toy(TABLE.assign(w=weights), weights="w", priors={"score_coef": 0.0, "score_sd": 8.0})
    graph = model.pymc_model
    point = {variable.name: np.zeros(variable.type.shape) for variable in graph.value_vars}
    logp = graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(point)
    terms = stats.norm.logpdf(TABLE["score"], TABLE["score"].mean(), 8)
    assert logp == pytest.approx(55 * np.average(terms, weights=weights))
    assert "design effect" in repr(model)


def test_a_scaled_covariate_counts_a_weight_of_two_twice():
    rich = TABLE["income"] > 45_000
    again = TABLE[rich].assign(student=lambda rows: rows["student"] + 100)
    formula, params = {"covariates": "scale(income)"}, PARAMS | {"score_coef": [5.0]}
    weighted = toy(TABLE.assign(w=1 + rich), weights="w", **formula)
    repeated = toy(pd.concat([TABLE, again], ignore_index=True), **formula)
    ours, theirs = (model.outcomes(params, by="male")["score"] for model in (weighted, repeated))
    np.testing.assert_allclose(ours, theirs)


def test_a_saved_fit_lists_who_was_dropped(tmp_path):
    table = TABLE.assign(income=TABLE["income"].mask(TABLE["student"].isin([3, 8])))
    with pytest.warns(be.DataWarning, match="left out"):
        fit = fit_at(toy(table, missing_covariates="drop"), PARAMS)
    fit.save(tmp_path / "fit.nc")
    assert be.load(tmp_path / "fit.nc", Toy).model.left_out["student"].tolist() == [3, 8]
    assert list(fit._description["left_out"].values()) == [2]


def test_weighted_loo_matches_exact_refits_of_a_normal_mean():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=40), np.r_[0.0, rng.uniform(0.3, 1.7, 39)]
    total = weights.sum()
    mean = rng.normal(weights @ y / total, total**-0.5, (1, 20_000))
    terms = weights * stats.norm.logpdf(y, mean[..., None])
    coords = {"chain": [0], "draw": range(mean.size)}
    groups = {
        "posterior": xr.Dataset({"mean": (list(coords), mean)}, coords),
        "log_likelihood": xr.Dataset(
            {"history": ([*coords, "student"], terms)}, coords | {"student": range(40)}
        ),
    }
    result = leave_one_out(xr.DataTree.from_dict(groups), weights)
    rest = total - weights
    exact = weights * stats.norm.logpdf(
        y, (weights @ y - weights * y) / rest, (1 + 1 / rest) ** 0.5
    )
    np.testing.assert_allclose(result.elpd_i, exact[1:], atol=0.015)
    assert result.elpd == pytest.approx(exact.sum(), abs=0.05)


@given(st.lists(st.integers(-5, 10**22), unique=True, min_size=1), st.integers(0, 25))
def test_loo_orders_students_alike_however_their_numbers_are_written(numbers, width):
    texts = np.array([f"{number:0{width}}" for number in numbers], dtype=object)
    assert [numbers[k] for k in pairing_order(texts)] == sorted(numbers)


def test_other_students_keep_the_fitted_scaling_and_categories():
    table = TABLE.assign(region=np.array([*"abc"])[TABLE["student"] % 3])
    model = toy(table, covariates="scale(income) + region")
    fit = fit_at(model, PARAMS | {"score_coef": [5.0, 1.0, 2.0]})
    rich = pd.DataFrame({"student": ["x"], "score": 0, "income": 70_000, "region": "c"})
    level = fit.compare(data=rich, **QUIET).levels["score"].values.flat[0]
    standard = (70_000 - table["income"].mean()) / table["income"].std()
    assert level == pytest.approx(40 + 5 * standard + 2)
    with pytest.raises(be.DataError, match=r"region.*'d'"):
        fit.compare(data=rich.assign(region="d"), **QUIET)


def test_other_students_may_have_the_users_column_names_or_ours(tmp_path):
    theirs = TABLE.rename(columns={"student": "ID"})
    fit_at(toy(theirs, columns={"student": "ID"}), PARAMS).save(tmp_path / "fit.nc")
    fit = be.load(tmp_path / "fit.nc", Toy)
    theirs.head(5).to_csv(tmp_path / "new.csv", index=False)
    first, second = (fit.compare(data=d, **QUIET) for d in (tmp_path / "new.csv", TABLE.head(5)))
    xr.testing.assert_allclose(first.levels, second.levels)
    assert not first.levels.equals(fit.compare(**QUIET).levels)


def test_other_students_without_weights_count_once_and_travel_with_the_fitted_model():
    model = toy(TABLE.assign(w=1 + TABLE["male"]), weights="w")
    with pytest.warns(be.DataWarning, match="no column 'w'"):
        other = model._for_students(TABLE.head(1))
    assert pickle.loads(pickle.dumps(other)).outcomes(PARAMS).identical(other.outcomes(PARAMS))


@pytest.mark.parametrize(
    ("verb", "name", "value"),
    [
        *[(verb, "draws", bad) for verb in ("check", "compare") for bad in (0, 2.5, "x", True)],
        *[(verb, "seed", bad) for verb in ("check", "compare") for bad in (-1, 0.5, "x")],
        *[(verb, "progress", "maybe") for verb in ("check", "compare", "sensitivity")],
        ("compare", "by", ["male"]),
        ("compare", "policies", 3),
        ("summary", "prob", 90),
        ("summary", "prob", None),
        ("sensitivity", "comparison", 0),
    ],
)
def test_every_verb_names_a_bad_argument(verb, name, value):
    with pytest.raises(be.DataError, match=f"'{name}'"):
        getattr(fit_at(toy(), PARAMS), verb)(**{name: value})


def test_a_model_names_a_bad_argument():
    for name, call in {
        "seed": lambda: toy().simulate(PARAMS, seed=-1),
        "by": lambda: toy().outcomes(PARAMS, by=3),
        "priors": lambda: toy(priors=[1]),
        "columns": lambda: toy(columns="ID"),
        "missing_covariates": lambda: toy(missing_covariates="impute"),
    }.items():
        with pytest.raises(be.DataError, match=f"'{name}'"):
            call()
