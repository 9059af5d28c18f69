"""Noisy tests, schools, cut-offs, instruments, and tables as districts keep them."""

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.analysis.standings import standings
from bayesedu.retention import Cutoff, CutoffShift, Retention
from tests import contract
from tests.public_data import needs
from tests.retention.schools import fit_at, moderate, simulated, template
from tests.retention.test_likelihood import largest_error

pytestmark = pytest.mark.filterwarnings("ignore:.*have no (first )?score:bayesedu.DataWarning")

ONE = {"grades": (1, 2, 3), "subjects": ["math"], "dropout": False}
RULES = {"school_effects": True, "instruments": "class_size", "knowledge_covariates": "female"}
RULES["fade_out"] = True
THREE = RULES | {
    "grades": (1, 2, 3),
    "subjects": ["a", "b", "c"],
    "cutoffs": [Cutoff(1, 45, "b"), Cutoff(3, 48, "c")],
}


def pupils(n, subjects=("math",), unscored=0.0, **layout):
    """Some change school in their third year, and some have no first score."""
    table = template(n, (1, 2, 3), list(subjects), 4, **layout)
    first = f"entry_{subjects[0]}" if layout.get("entry", True) else subjects[0]
    lacking = np.random.default_rng(1).random(n)[table["student"]] < unscored
    table[first] = table[first].mask(lacking & ((table["year"] == 2000) | first.startswith("e")))
    moved = (table["year"] > 2001) & (table["student"] % 7 == 0)
    return table.assign(school=(table["student"] + moved) % 12)


@pytest.mark.parametrize(
    ("subjects", "layout", "options"),
    [
        (["math"], {"entry": False, "late": True}, ONE | {"reliability": "estimated"}),
        (["math"], {}, ONE | RULES | {"reliability": "estimated", "cutoffs": [Cutoff(2, 47)]}),
        (["math"], {"entry": False}, ONE),
        ("abc", {"exempt": True}, THREE | {"n_types": 2}),
    ],
)
def test_the_likelihood_agrees_with_the_plain_version(subjects, layout, options):
    model, params = simulated(pupils(90, subjects, 0.3 * (len(subjects) == 1), **layout), **options)
    assert largest_error(model, params, 25, None) < 1e-8
    assert largest_error(model, params, 3) < 5e-3
    contract.assert_gradient_matches_differences(model, [params])


@pytest.mark.parametrize("entry", [True, False])
def test_the_simulator_agrees_with_the_likelihood_under_every_option(entry):
    table = pupils(4000, "abc", 0.2, entry=entry)
    contract.assert_score_has_mean_zero(*simulated(table, **THREE, reliability="estimated"))


def test_a_fit_recovers_them_and_loses_only_precision_to_missing_scores():
    options = ONE | RULES | {"reliability": "estimated", "cutoffs": [Cutoff(1, 47)]}
    model, params = simulated(pupils(4000, entry=False), {"retention_coef": 0.1}, **options)
    params["retention_intercept"] = params["retention_intercept"] - 2.5
    params["school_gain_sd"] = params["school_gain"].std()  # That of these twelve schools.
    model = Retention(model.simulate(params, 2), **options)
    fit = contract.rough_fit(model)
    contract.assert_recovers(fit, params, "selection", "cutoff_effect", "school_gain", "fade_out")
    assert contract.moments(fit, "reliability")[1] < 0.04

    table = model.data
    lost = (np.random.default_rng(0).random(len(table)) < 0.4) & (table["grade"] > 1)
    thinned = contract.rough_fit(Retention(table.assign(math=table["math"].mask(lost)), **options))
    contract.assert_agrees_but_wider(thinned, fit, "persistence", "knowledge_sd", "reliability")


def test_a_given_reliability_is_held_and_a_perfect_one_changes_nothing():
    model, params = simulated(pupils(100), **ONE)
    perfect, noisy = (Retention(model.data, **ONE, reliability=r) for r in (1, 0.8))
    np.testing.assert_allclose(perfect.log_likelihood(params), model.log_likelihood(params))
    assert abs(noisy.log_likelihood(params) - model.log_likelihood(params)).max() > 0.1
    assert "reliability ~ Fixed(value=0.8)" in repr(noisy)


def test_moving_a_cutoff_moves_retention():
    model, params = simulated(pupils(300), **ONE, cutoffs=[Cutoff(1, 47)])
    shifts = [model.outcomes(params, CutoffShift(x))["retained_in"][0] for x in (-5, 0, 5)]
    assert (
        shifts[0] + 0.03 < shifts[1] == model.outcomes(params)["retained_in"][0] < shifts[2] - 0.03
    )
    with pytest.raises(be.DataError, match="option `cutoffs`"):
        Retention(model.data, **ONE).outcomes(
            moderate(Retention(model.data, **ONE)), CutoffShift(1)
        )


def test_other_students_keep_their_schools_effect_and_a_new_school_is_average():
    model, params = simulated(pupils(200), **ONE, school_effects=True)
    params["school_retention"] = np.r_[3.0, np.zeros(11)]
    others = pd.DataFrame({"student": [1, 2, 3], "school": ["0", "5", "new"]})
    others = others.assign(year=1, grade=1, entry_math=50.0)
    with pytest.warns(be.DataWarning, match="1 of these schools, such as 'new'"):
        found = model._for_students(others).outcomes(params | {"school_gain": 0.0}, by="student")
    strict, usual, new = found["retained_in"].sel(grade=1).values
    assert strict > 0.95 and new == pytest.approx(usual, abs=0.02) and usual < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": "female", "knowledge_covariates": "female"}, "moves retention alone"),
        ({"cutoffs": [Cutoff(1, 500)]}, "both sides of its cut-off, 500"),
        ({"cutoffs": [Cutoff(9, 50)]}, "grade that can be failed"),
        ({"cutoffs": [Cutoff(1, 50), Cutoff(1, 40, "math")]}, "only one for each"),
        ({"reliability": (0.8, 0.9)}, "one for each of"),
        ({"reliability": 0.8, "knowledge_covariates": "first_math"}, "cannot be a covariate"),
    ],
)
def test_options_that_cannot_be_estimated_are_refused(options, message):
    with pytest.raises(be.DataError, match=message):
        Retention(pupils(60, entry=False), **ONE, **options)


def test_a_wide_table_is_read_as_the_long_one(tmp_path):
    options = ONE | {"knowledge_covariates": "class_size"}
    model, params = simulated(pupils(80, entry=False, late=True), **options)
    yearly = {"grade": "GRADE", "math": "SS", "retained": "retained", "class_size": "class_size"}
    wide = model.data.rename(columns=yearly).pivot(index="student", columns="year")
    wide = wide[list(yearly.values())]
    wide.set_axis([f"{a}_{b}" for a, b in wide], axis=1).to_csv(tmp_path / "wide.csv")
    read = Retention(tmp_path / "wide.csv", columns={"grade": "GRADE", "math": "SS"}, **options)
    np.testing.assert_allclose(read.log_likelihood(params), model.log_likelihood(params))
    assert len(read._for_students(tmp_path / "wide.csv").data) == len(model.data)


def test_without_flags_a_final_grade_that_is_not_repeated_was_passed():
    model, _ = simulated(pupils(200), **ONE)
    with pytest.warns(be.DataWarning, match="read from the next year's grade"):
        inferred = Retention(model.data.drop(columns="retained"), **ONE).data["retained"]
    np.testing.assert_array_equal(inferred, model.data["retained"].where(model.data["year"] < 2003))


def test_individual_effects_average_to_the_effect_on_the_retained():
    model = Retention.example(500)
    fit = fit_at(model, *[Retention.published()] * 2)
    spread = be.retention.individual_effects(fit, progress=False).mean(["chain", "draw"])
    means = model.outcomes(Retention.published(), "no_retention").sel(
        tested_grade=12, repeaters=spread["repeaters"]
    )
    np.testing.assert_allclose(spread["mean"], -means["repeaters_score_change"], atol=1.0)
    np.testing.assert_allclose(spread["harmed"], means["repeaters_scoring_higher"], atol=0.03)
    mass = spread["density"] * spread["effect"].diff("bin").mean("bin")
    np.testing.assert_allclose((mass * spread["effect"]).sum("bin"), spread["mean"], atol=0.1)
    figure = be.retention.plot_individual_effects(
        be.retention.individual_effects(fit, progress=False)
    )
    assert len(figure.axes[0].lines) == 4 and "Synthetic" in figure.get_supxlabel()


def test_a_pupil_seen_once_is_scored_as_zero_and_the_report_leads_with_scores():
    table = simulated(pupils(150, entry=False), {"retention_intercept": -1.5}, **ONE)[0].data
    once = table[(table["student"] > 0) | (table["year"] == 2000)]
    model = Retention(once.assign(retained=once["retained"].mask(once["student"] == 0)), **ONE)
    fit = contract.rough_fit(model)
    assert fit.loo().elpd_i.sel(student=0) == pytest.approx(0, abs=1e-7)
    result = fit.compare("no_retention", draws=2, progress=False)
    assert standings(result, (0.05, 0.95)).attrs["name"] == "score"


@needs("sgp", "sgpData.rda")
def test_the_states_wide_table_is_read_as_it_comes():
    table = be.datasets.sgp()
    assert table.shape == (79_931, 11)
    options = {"grades": range(3, 9), "subjects": ["score"], "dropout": False, "irregular": "drop"}
    with pytest.warns(be.DataWarning):
        model = Retention(table, **options)
    assert len(model._students) + model.left_out["student"].nunique() == 79_931
    assert (model.left_out["cause"].str.contains("falls")).sum() >= 4
    assert 550 < model.data["retained"].sum() <= 609
