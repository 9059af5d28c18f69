"""Sampling weights, other students, missing covariates, and users' names."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import bayesedu as be
from bayesedu import retention
from bayesedu.retention import RetainAll, Retention, Wages
from tests.retention.schools import fit_at, moderate, simulated, template

RULES = {
    "grades": (1, 2, 3),
    "subjects": ("math", "reading"),
    "knowledge_covariates": "female + class_size",
    "retention_covariates": "female",
    "n_types": 2,
}


@pytest.fixture(scope="module")
def school():
    return simulated(template(90, RULES["grades"], RULES["subjects"], 5, exempt=True), **RULES)


@pytest.fixture(scope="module")
def twins(school):
    """Weights of 0, 1 and 2; and the table that holds each student so many times."""
    table = school[0].data.assign(w=lambda d: d["student"] % 3)
    copies = table[table["w"] == 2].assign(student=lambda d: d["student"] + 1000)
    repeated = pd.concat([table[table["w"] > 0], copies], ignore_index=True)
    rules = RULES | {"knowledge_covariates": "female + scale(class_size)"}
    return Retention(table, weights="w", **rules), Retention(repeated, **rules)


@pytest.mark.parametrize("by", [None, "female"])
def test_a_weight_of_two_is_a_repeated_student_in_every_outcome(school, twins, by):
    weighted, repeated = (m.outcomes(school[1], "less_retention", by) for m in twins)
    xr.testing.assert_allclose(weighted, repeated, rtol=1e-10)
    plain = school[0].outcomes(school[1], "less_retention", by)
    assert abs(plain["earnings"] / weighted["earnings"] - 1).max() > 1e-3


def test_and_in_checks_scales_and_curves(school, twins):
    xr.testing.assert_allclose(*(m._statistics(m.data) for m in twins))
    for weighted, repeated in zip(*(m._scale for m in twins), strict=True):
        np.testing.assert_allclose(weighted, repeated)
    curves = (retention.marginal_effects(fit_at(m, school[1]), progress=False) for m in twins)
    xr.testing.assert_allclose(*curves)


def test_the_unit_of_the_weights_does_not_matter(school, twins):
    scaled = Retention(
        twins[0].data.assign(w=lambda d: 0.37 * d["w"]), **twins[0].options.to_dict()
    )
    xr.testing.assert_allclose(scaled.outcomes(school[1]), twins[0].outcomes(school[1]), rtol=1e-10)


def test_students_who_share_lives_count_in_their_own_groups(school):
    table = school[0].data.assign(side="left", w=1.0)
    again = table[table["female"] == 1].assign(student=lambda d: d["student"] + 1000, side="right")
    model = Retention(pd.concat([table, again.assign(w=5.0)]), weights="w", **RULES)
    sides, sexes = (model.outcomes(school[1], by=by)["careers"].values for by in ("side", "female"))
    np.testing.assert_allclose(sides, [sexes.mean(axis=0), sexes[1]], atol=1e-12)


def test_very_unequal_weights_keep_the_lives_few(school):
    table = school[0].data.assign(w=lambda d: np.where(d["student"] == 1, 1e-9, 1))
    lives = np.bincount(Retention(table, weights="w", **RULES)._simulator.roster.student)
    assert lives[1] == 1 and lives.sum() < 201_000


def test_one_new_student_needs_no_history_and_has_the_fitted_scale(school):
    model, params = school
    fitted = Retention(model.data, **RULES, lives_per_student=4000)
    table = model.data.drop_duplicates("student")
    columns = ["student", "year", "grade", "female", "class_size", "entry_math", "entry_reading"]
    chosen = table.loc[table["student"] == 7, columns]
    alone = fitted._for_students(chosen).outcomes(params)
    # The covariates of the first year are all that is known of a new student.
    among = fitted._for_students(table[columns].head(10)).outcomes(params, by="student")
    np.testing.assert_allclose(alone["earnings"], among["earnings"].sel(student=7), rtol=0.02)
    whole = fitted._for_students(model.data[model.data["student"] == 7])
    own = fitted.outcomes(params, by="student").sel(student=7)
    np.testing.assert_allclose(whole.outcomes(params)["earnings"], own["earnings"], rtol=0.02)
    assert whole.log_likelihood(params) == pytest.approx(fitted.log_likelihood(params)[7].item())


def test_an_exemption_that_was_never_fitted_is_refused(school):
    table = school[0].data
    fitted = Retention(table[table["exempt_math"] == 0], **RULES)
    with pytest.raises(be.DataError, match=r"'exempt_math'.*student 0.*nobody in the fitted"):
        fitted._for_students(table[table["student"] == 0])


def test_a_covariate_missing_in_one_year_drops_the_whole_student(school):
    table = school[0].data.copy()
    table.loc[table.index[table["student"] == 4][-1], "class_size"] = np.nan
    with pytest.warns(be.DataWarning):
        model = Retention(table, missing_covariates="drop", **RULES)
    assert model.left_out["student"].tolist() == [4]
    kept = school[0].log_likelihood(school[1]).drop_sel(student=4)
    xr.testing.assert_allclose(model.log_likelihood(school[1]), kept)


def test_identifiers_and_types_of_columns_change_nothing(school):
    model, params = school
    table = model.data.convert_dtypes().astype({"grade": "int8"})
    table["student"] = [10**20 + k for k in model.data["student"].tolist()]
    table["year"] = pd.Categorical(model.data["year"], range(2005, 1999, -1))
    again = Retention(table.set_index(["student", "year"]), **RULES)
    np.testing.assert_allclose(again.log_likelihood(params), model.log_likelihood(params))


def test_a_column_named_like_another_formulas_term_stays_itself(school):
    table = school[0].data.assign(other=lambda d: d["student"] % 7)
    rules = RULES | {"knowledge_covariates": "log(class_size)"}
    plain = Retention(table, **rules | {"retention_covariates": "other"})
    table = table.rename(columns={"other": "female:class_size"})
    rules = RULES | {"knowledge_covariates": "female:class_size"}
    named = Retention(table, **rules | {"retention_covariates": "`female:class_size`"})
    assert named._equations.covariates.shape == plain._equations.covariates.shape


def test_subjects_names_are_text_in_plots_and_cannot_be_our_columns():
    subjects = ("$\\frac$", "$\\frac$ repeated")
    model, _ = simulated(template(60, (1, 2), subjects, 3), grades=(1, 2), subjects=subjects)
    assert len(set(model._coords["learning"])) == 4
    curves = retention.marginal_effects(fit_at(model, moderate(model)), progress=False)
    figure = retention.plot_effects(curves)
    figure.canvas.draw()
    pyplot.close(figure)
    with pytest.raises(be.DataError, match=r"'subjects'.*entry_math"):
        Retention(model.data, subjects=("math", "entry_math"))


@pytest.mark.parametrize(
    "argument",
    [{"bandwidth": "wide"}, {"tested_grade": [1]}, {"draws": 0}, {"seed": -1}, {"progress": "x"}],
)
def test_curves_check_their_arguments(school, argument):
    with pytest.raises(be.DataError, match=next(iter(argument)).replace("_", " ")):
        retention.effects_by_probability(fit_at(*school), **argument)


@pytest.mark.parametrize(
    "verb", [retention.plot_effects, retention.plot_optimal_retention, retention.optimal_retention]
)
def test_verbs_say_what_they_take(verb):
    with pytest.raises(be.DataError, match="must be the result of"):
        verb(xr.Dataset())


def test_a_repeated_year_is_schooling_only_when_repeats_count(school):
    def earnings(count):
        rules = RULES | {"wages": Wages(schooling=count), "lives_per_student": 2}
        model = Retention(school[0].data, **rules)
        return model.outcomes(school[1], RetainAll(2, leaving_age=99))["earnings"]

    passed = earnings("grade_passed")
    np.testing.assert_allclose(earnings("grade_attended"), passed)
    np.testing.assert_allclose(earnings("years_with_repeats"), passed * np.exp(Wages.per_grade))
