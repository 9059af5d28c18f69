"""One exam, no cut, missing national grades, unobserved ability and correlated tastes."""

import numpy as np
import pytest
from scipy.special import logsumexp

import bayesedu as be
from bayesedu.entry_exam import Admission
from tests import contract
from tests.entry_exam import reference
from tests.entry_exam.economies import example, rebuilt
from tests.entry_exam.test_likelihood import spread_rows

pytestmark = pytest.mark.filterwarnings("ignore:Column 'national':bayesedu.DataWarning")

TUNED = be.EntryExam.published()
BOTH = {"unobserved_ability": True, "correlated_tastes": True}
LATENT = TUNED | {"ability_effect": [4.0, 12.0], "grade_correlation": 0.4}
LATENT["taste_loading"] = [0.8, -0.5, 0.3]
SINGLE = {k: v[:1] if k.startswith("grade") else v for k, v in TUNED.items() if "stage_2" not in k}


def drawn(n, params, data=None, **options):
    model = rebuilt(example(n), data, **options)
    return rebuilt(model, model.simulate(params, seed=2))


def without_some_nationals(model, share):
    lost = np.random.default_rng(0).random(len(model.data)) < share
    table = model.data.drop(columns="talent_quintile")
    return rebuilt(model, table.assign(national=table["national"].mask(lost)))


def test_ability_and_tastes_agree_with_the_plain_version():
    model = drawn(600, LATENT, **BOTH)
    rows = spread_rows(model, 4)
    slow = [reference.with_factor(model, model._read_params(LATENT), row) for row in rows]
    np.testing.assert_allclose(model.log_likelihood(LATENT)[rows], slow, atol=5e-5, rtol=0)
    contract.assert_gradient_matches_differences(without_some_nationals(model, 0.02), [LATENT])


def test_a_fit_recovers_ability_and_tastes():
    model = drawn(None, LATENT, **BOTH)
    contract.assert_score_has_mean_zero(model, LATENT)
    contract.assert_recovers(
        contract.rough_fit(model), LATENT, "ability_effect", "grade_correlation"
    )


def test_the_market_clears_over_the_factor_as_simulated_applicants_do():
    model = drawn(1200, LATENT, **BOTH)
    found = model.outcomes(LATENT)
    pairs = np.column_stack([found["stage_1_threshold"], found["final_threshold"]])
    thresholds = dict(
        zip(model.options.majors, np.where(np.isnan(pairs), None, pairs).tolist(), strict=True)
    )
    cleared = rebuilt(model, model.data.assign(stage_2=np.nan), thresholds=thresholds)
    tables = [cleared._statistics(cleared.simulate(LATENT, seed)) for seed in range(30)]
    for name in "applicants", "passed":
        np.testing.assert_allclose(
            np.mean([t[name] for t in tables], axis=0), found[name], rtol=0.07
        )


def test_a_missing_national_grade_is_summed_over():
    model = without_some_nationals(example(600), 0.1)
    lacking = model.data[model.data["national"].isna()]
    row = lacking.index[lacking["stage_2"].notna()][0]
    each = [
        reference.Applicant(model, TUNED, row, national=national)
        for national in model._sample.scale.stand_ins
    ]
    passing = [a for a in each if a.row["stage_1"] + a.bonus >= a.thresholds[a.chosen, 0]]
    expected = logsumexp([one.log_choice(True) for one in passing]) - np.log(len(each))
    assert model.log_likelihood(TUNED)[row] == pytest.approx(expected, abs=5e-5)
    assert model.simulate(TUNED, 0)["national"].isna().sum() == len(lacking)
    assert model.outcomes(TUNED)["applicants"].sum() == pytest.approx(600)


def test_losing_national_grades_at_random_costs_only_precision():
    model = example(1200)
    fits = (contract.rough_fit(m) for m in (without_some_nationals(model, 0.3), model))
    contract.assert_agrees_but_wider(*fits, "grade_coef", "grade_sd", "taste_coef", "effort_cost")


def test_a_single_exam_is_a_first_stage_that_fills_the_seats():
    thresholds = dict.fromkeys(example().options.majors, (205.0, None))
    table = example(1200).data.drop(columns="stage_2")
    model = drawn(1200, SINGLE, table, stages=1, thresholds=thresholds)
    two = rebuilt(model, model.data.assign(stage_2=np.nan), stages=2, stage_1_multiple=1)
    rows = spread_rows(model, 5)
    slow = reference.log_likelihood(two, TUNED, rows)
    np.testing.assert_allclose(model.log_likelihood(SINGLE)[rows], slow, atol=5e-5, rtol=0)
    contract.assert_gradient_matches_differences(model, [SINGLE])
    contract.assert_recovers(contract.rough_fit(model), SINGLE, "grade_coef")

    inferred, seats = rebuilt(model, thresholds=None), list(model.options.seats.values())
    score = model.data["stage_1"] + model.options.national_weight * model.data["national"]
    above = score >= model.data["major"].map(inferred.thresholds["stage_1"])
    assert above.groupby(model.data["major"]).sum()[model.options.majors].tolist() == seats
    np.testing.assert_allclose(
        inferred.outcomes(SINGLE, "two_choices")["admitted"], seats, rtol=0.01
    )
    with pytest.raises(be.DataError, match="set stages=1"):
        rebuilt(model, stages=2)
    with pytest.raises(be.DataError, match="there is a grade, but stages=1"):
        rebuilt(example(1200), stages=1, thresholds=None)


def test_the_status_quo_passes_as_many_as_the_data_do():
    uncut = dict.fromkeys(example().options.majors, (None, 238.0))
    table = drawn(600, TUNED, thresholds=uncut, stage_1_multiple=None).data
    assert table["stage_2"].notna().all()
    with pytest.warns(be.DataWarning, match="'stage_1_multiple' is 4.0, but .* which is all"):
        model = rebuilt(example(600), table, thresholds=None)
    stated = rebuilt(model, stage_1_multiple=None)
    assert model.outcomes(TUNED)["passed"].sum() == pytest.approx(600)
    assert model.outcomes(TUNED).equals(stated.outcomes(TUNED))
    assert stated.outcomes(TUNED, Admission(stage_1_multiple=4))["passed"].sum() < 160

    score = table["stage_1"] + model.options.national_weight * table["national"]
    passes = score.groupby(table["major"]).rank(pct=True) > 0.5
    with pytest.warns(be.DataWarning, match="follows the data"):
        half = rebuilt(model, table.assign(stage_2=table["stage_2"].where(passes)))
    counts = passes.groupby(table["major"]).sum()[model.options.majors]
    np.testing.assert_allclose(half.outcomes(TUNED)["passed"], counts, rtol=0.01)
