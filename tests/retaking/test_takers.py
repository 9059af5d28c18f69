"""Weighted takers, other students than the fitted ones, and any names for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import bayesedu as be
from bayesedu.retaking import Fee, normalise_gpa, plot_gains
from tests.contract import fit_at

INTEGRATED = ["payoff", "attempts", "underplaced_initial", "underplaced_final", "cutoff"]
TRAITS = ["student", "group", "middle_gpa", "male", "big_city"]


def rebuilt(model, data, **options):
    return be.Retaking(data, **model.options.to_dict() | options)


@pytest.fixture(scope="module")
def twins(extended):
    """Weights of one to three, and the table that they stand for. Knots are inferred."""
    table = extended[0].data.assign(w=lambda d: 1 + d["male"] + (d["gpa"] > 62))
    copies = [
        table[table["w"] > k].assign(student=lambda d, k=k: d["student"] + 1000 * k)
        for k in range(3)
    ]
    inferred = {"knots": None, "bandwidth": None}
    return (
        rebuilt(extended[0], table.assign(w=10 * table["w"]), weights="w", **inferred),
        rebuilt(extended[0], pd.concat(copies), **inferred),
    )


@pytest.mark.parametrize("policy", [None, "ban", "double_gpa"])
def test_a_weight_counts_as_many_takers_in_the_equilibrium(extended, twins, policy):
    weighted, repeated = (m.outcomes(extended[1], policy, by="group") for m in twins)
    xr.testing.assert_allclose(weighted, repeated, atol=1e-4)
    plain = rebuilt(twins[0], twins[0].data, weights=None).outcomes(extended[1], policy)
    assert abs(plain["cutoff"] - weighted["cutoff"]).max() > 0.2


def test_a_weight_counts_as_many_takers_in_knots_likelihood_and_checks(extended, twins):
    weighted, repeated = twins
    np.testing.assert_allclose(weighted.options.knots, repeated.options.knots)
    total = weighted.log_likelihood(extended[1]).values @ weighted.data["w"] / 10
    assert total == pytest.approx(repeated.log_likelihood(extended[1]).sum().item(), rel=1e-9)
    ours, theirs = (m._statistics(m.data) for m in twins)
    counts = ["takers", "retakers", "schooling"]
    xr.testing.assert_allclose(ours.assign(ours[counts] / 10), theirs)


def test_weights_are_a_column_or_the_subjects_weights(small):
    table, given = small.data.assign(w=2.0), (1.0, 1.0, 0.5, 0.25)
    by_name = dict(zip(small.options.subjects, given, strict=True))
    plain = be.Retaking(table, weights=list(given))
    assert plain.options.weights == given and plain._likelihood_weights is None
    assert be.Retaking(table, subject_weights=by_name).options == plain.options
    both = pickle.loads(pickle.dumps(be.Retaking(table, weights="w", subject_weights=by_name)))
    np.testing.assert_array_equal(both._takers.score, plain._takers.score)
    assert (both._weights == 2).all()
    with pytest.raises(be.DataError, match="'weights' must name a column"):
        be.Retaking(table, weights=given, subject_weights=given)
    with pytest.raises(be.DataError, match="Give 'subject_weights'"):
        be.Retaking(table, weights="w", subjects=["math", "science"])


def test_a_group_needs_some_weight(small):
    with pytest.raises(be.DataError, match="'high' has no students of any weight"):
        be.Retaking(small.data.assign(w=1.0 * (small.data["group"] != "high")), weights="w")


@pytest.mark.parametrize("policy", [None, "ban", "double_gpa"])
def test_one_student_without_scores_faces_the_fitted_equilibrium(extended, policy):
    model, params = extended
    row = model.data.iloc[[-1]]
    traits = model.data[TRAITS[1:]]
    alike = rebuilt(model, model.data.assign(alike=(traits == traits.iloc[-1]).all(axis=1)))
    among_all = alike.outcomes(params, policy, by="alike").sel(alike=True, drop=True)
    alone = model._for_students(row[TRAITS]).outcomes(params, policy)
    exact = [*INTEGRATED, "schooling_share", "schooling_cost"]
    xr.testing.assert_allclose(alone[exact], among_all[exact], atol=1e-7)
    assert alone["payoff"] > model.outcomes(params, policy)["payoff"] + 0.01
    # The deciles are the population's, so the top one is not the student's own top tenth.
    top = alone["payoff_by_decile"].sel(decile=10).item()
    assert top == pytest.approx(among_all["payoff_by_decile"].sel(decile=10).item(), abs=0.02)


def test_other_students_keep_the_fitted_scaling_under_every_schooling_choice(extended):
    model, params = extended
    formula = "scale(male) + big_city + private + anatolian + center(tutoring)"
    scaled = rebuilt(model, model.data, covariates=formula)
    params = params | {"score_coef": params["score_coef"].values}
    men = scaled._for_students(model.data[model.data["male"] == 1]).outcomes(params)
    among_all = scaled.outcomes(params, by="male").sel(male=1, drop=True)
    xr.testing.assert_allclose(men[INTEGRATED], among_all[INTEGRATED], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"group": "rich"}, "'group', row 0.*'rich' is not one of low, middle, high"),
        ({"middle_gpa": "C"}, "'middle_gpa', row 0.*'C' is not one of A, B"),
        ({"group": "high", "middle_gpa": "B"}, "'middle_gpa', row 0.*no fitted student"),
    ],
)
def test_another_student_must_be_of_a_fitted_kind(extended, change, message):
    table = extended[0].data.query("group != 'high' or middle_gpa != 'B'")
    with pytest.raises(be.DataError, match=message):
        rebuilt(extended[0], table)._for_students(table.head(1).assign(**change))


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
def test_groups_may_have_any_name_and_type(small, truth, names, dtype):
    new = dict(zip(small.options.groups, names, strict=True))
    table = small.data.assign(group=small.data["group"].map(new).astype(dtype))
    table["student"] = [10**19 + k for k in range(600)]
    as_held = pd.Series(names, dtype=dtype).tolist()
    for groups, labels in (names, names), (None, as_held):
        params = {k: v.assign_coords(group=list(map(str, labels))) for k, v in truth.items()}
        renamed = rebuilt(small, table.set_index(["student", "group"]), groups=groups)
        for each in renamed, pickle.loads(pickle.dumps(renamed)):
            np.testing.assert_allclose(each.log_likelihood(params), small.log_likelihood(truth))


def test_subjects_and_schools_may_be_called_anything(extended):
    model, params = extended
    new = {"math": "self", "private": "public", "anatolian": "first_self"}
    renamed = rebuilt(
        model,
        model.data.rename(columns=new),
        subjects=["self", "science", "social", "turkish"],
        anchors=None,
        schools=["public", "first_self"],
        covariates="male + big_city + public + first_self + tutoring",
    )
    params = {name: np.asarray(value) for name, value in params.items()}
    assert renamed.outcomes(params)["choice"].to_index().is_unique
    ours, theirs = (m._history(m.simulate(params, seed=1)) for m in (renamed, model))
    np.testing.assert_array_equal(ours, theirs)


def test_what_the_model_explains_is_no_grouping_in_any_case(small, truth):
    with pytest.raises(be.DataError, match="Cannot group by 'GPA': it is an outcome"):
        small.outcomes(truth, by="GPA")


def test_the_plot_takes_any_names_and_checks_its_arguments(small, truth):
    table = small.data.assign(decile=np.where(small.data["male"], "$\\a$", "_b"))
    fit = fit_at(rebuilt(small, table), truth)
    result = fit.compare({"$1^$": Fee()}, by="decile", draws=1, progress=False)
    figure = plot_gains(result, np.array(["$1^$"]))
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == [r"\$\a\$", "_b"]
    pyplot.close(figure)
    for arguments, message in [((fit,), "result of"), ((result, 3), "Unknown policy")]:
        with pytest.raises(be.DataError, match=message):
            plot_gains(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": "w"}, "a number for each subject"),
        ({"min_students": "five"}, "'min_students' cannot be"),
        ({"subjects": ["school"], "weights": [1]}, "another meaning"),
    ],
)
def test_normalising_gpa_checks_its_arguments(small, arguments, message):
    with pytest.raises(be.DataError, match=message):
        normalise_gpa(small.data.assign(raw_gpa=3.0, school=1, w=1.0), **arguments)
