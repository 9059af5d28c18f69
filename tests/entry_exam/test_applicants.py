"""Weighted applicants, other applicants than the fitted ones, and any names for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import bayesedu as be
from bayesedu.entry_exam import Admission, plot_gains
from tests.contract import fit_at
from tests.entry_exam.economies import example, rebuilt

PARAMS = be.EntryExam.published()


@pytest.fixture(scope="module")
def twins():
    """Weights of zero, one and two, and the table that they stand for. Thresholds are inferred."""
    table = example(600).data.drop(columns="talent_quintile")
    table["w"] = np.where(table["student"] % 9 == 0, 0, 1 + (table["national"] > 54))
    again = table[table["w"] == 2].assign(student=lambda rows: rows["student"] + 1000)
    repeated = pd.concat([table[table["w"] > 0], again])
    return (
        rebuilt(example(600), table, thresholds=None, weights="w"),
        rebuilt(example(600), repeated, thresholds=None),
    )


@pytest.mark.parametrize("policy", [None, "two_choices", Admission(seats={"Sobral": 3})], ids=str)
def test_a_weight_counts_as_many_applicants_in_the_equilibrium(twins, policy):
    weighted, repeated = (m.outcomes(PARAMS, policy, by="talent_quintile") for m in twins)
    xr.testing.assert_allclose(weighted, repeated, atol=1e-9)
    assert weighted["applicants"].sum() == pytest.approx(twins[0].data["w"].sum())


def test_a_weight_counts_as_many_applicants_in_thresholds_talent_and_checks(twins):
    weighted, repeated = twins
    pd.testing.assert_frame_equal(weighted.thresholds, repeated.thresholds)
    assert not weighted.thresholds.equals(rebuilt(weighted, weights=None).thresholds)
    total = weighted.log_likelihood(PARAMS).values @ weighted.data["w"]
    assert total == pytest.approx(repeated.log_likelihood(PARAMS).sum().item(), rel=1e-10)
    xr.testing.assert_allclose(*(m._statistics(m.data).drop_dims("student") for m in twins))


def test_a_sample_with_weights_and_all_the_seats_has_the_thresholds_of_its_share():
    model = example(600)
    seats = {major: 50 * count for major, count in model.options.seats.items()}
    whole = rebuilt(model, model.data.assign(w=50.0), weights="w", seats=seats).outcomes(PARAMS)
    part = model.outcomes(PARAMS)
    xr.testing.assert_allclose(whole["final_threshold"], part["final_threshold"])
    xr.testing.assert_allclose(whole["welfare"], 50 * part["welfare"])


@pytest.mark.parametrize("policy", [None, "choose_after_stage_1"])
def test_one_applicant_faces_the_fitted_thresholds_with_the_fitted_talent(policy):
    model = example(600)
    among_all = model.outcomes(PARAMS, policy, by="national").sel(national=60)
    other = model._for_students(pd.DataFrame({"student": ["Ana"], "national": [60]}))
    alone = other.outcomes(PARAMS, policy)
    for name in "stage_1_threshold", "final_threshold":
        np.testing.assert_array_equal(alone[name], among_all[name])
    assert alone["mean_welfare"] == pytest.approx(among_all["mean_welfare"].item(), rel=0.01)
    assert alone["mean_welfare"] > 2 * model.outcomes(PARAMS, policy)["mean_welfare"]
    assert alone["applicants"].sum() == pytest.approx(1)
    assert other.data["talent_quintile"].tolist() == [5]


def test_other_applicants_gain_from_more_seats():
    other = example(600)._for_students(pd.DataFrame({"student": [1, 2], "national": 60}))
    assert other.outcomes(PARAMS, Admission(seats={"Fortaleza": 50}))["gain"] > 0.5


def test_another_applicants_grade_must_be_on_the_fitted_scale():
    with pytest.raises(be.DataError, match=r"'national', row 0.*strictly between"):
        example(600)._for_students(pd.DataFrame({"student": [1], "national": [700]}))


def test_weights_that_are_shares_and_not_applicants_are_warned_of():
    with pytest.warns(be.DataWarning, match="add up to 1 applicants, for 39 seats"):
        rebuilt(example(600), example(600).data.assign(w=1 / 600), weights="w")


def test_a_covariate_that_the_model_explains_is_warned_of():
    with pytest.warns(be.DataWarning, match="'major' is a covariate, but the model explains it"):
        rebuilt(example(600), taste_covariates="major")


def test_dropping_applicants_warns_that_the_market_thins():
    table = example(600).data.assign(age=np.resize([17, 18, np.nan, 19, 21], 600))
    with pytest.warns(be.DataWarning) as caught:
        rebuilt(example(600), table, grade_covariates="age", missing_covariates="drop")
    assert any("no longer compete" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("names", "dtype"),
    [
        (["chain", "a/b, $x$", "NA"], "string"),
        (["z", "y", "x"], pd.CategoricalDtype(["x", "unused", "z", "y"], ordered=True)),
        ([30, 20, 10], "category"),
        ([30, 20, 10], "Float64"),
        ([10**17 + 1, 10**17 + 2, 10**17], "Int64"),
    ],
)
def test_majors_may_have_any_name_and_type(names, dtype):
    model = example(600)
    new = dict(zip(model.options.majors, names, strict=True))
    table = model.data.assign(major=model.data["major"].map(new).astype(dtype))
    table["student"] = [10**19 + k for k in range(600)]
    options = {
        option: {new[major]: value for major, value in getattr(model.options, option).items()}
        for option in ("seats", "thresholds")
    }
    renamed = rebuilt(model, table.set_index(["student", "major"]), **options)
    for each in renamed, pickle.loads(pickle.dumps(renamed)):
        np.testing.assert_array_equal(each.log_likelihood(PARAMS), model.log_likelihood(PARAMS))
        assert each.thresholds.index.tolist() == list(map(str, names))


def test_a_major_named_as_a_number_and_as_text_is_refused():
    with pytest.raises(be.DataError, match="names the major '1' twice"):
        Admission(seats={1: 10, "1": 20})


def test_a_covariate_may_be_called_talent():
    table = example(600).data.assign(talent=np.resize([0, 1], 600))
    model = rebuilt(example(600), table, grade_covariates="talent")
    assert model._coords["grade_covariate"] == ("talent", "talent_column")


def test_the_plot_takes_any_names_and_checks_its_arguments():
    model = example(600)
    table = model.data.assign(**{"$fee_$": np.where(model.data["national"] > 55, "$\\a$", "_b")})
    fit = fit_at(rebuilt(model, table), PARAMS)
    result = fit.compare({"_$1^$": Admission()}, by="$fee_$", draws=1, progress=False)
    figure = plot_gains(result)
    figure.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].texts] == [r"_\$1^\$"]
    pyplot.close(figure)
    with pytest.raises(be.DataError, match=r"result of `fit\.compare`"):
        plot_gains(fit)
    with pytest.raises(be.DataError, match="'prob'"):
        plot_gains(result, prob=90)
