import numpy as np
import pytest

import bayesedu as be
from tests.contract import assert_gradient_matches_differences, prior_draws
from tests.persistence.colleges import TRUTH, TYPES, changed, example
from tests.persistence.reference import Reference

BY_SEX = TRUTH | {"ability_coef": [0.2], "utility_coef": [-0.3]}


def awkward(**options):
    """Records with grades at both ends, a term without credits, and one without a grade."""
    table = example(90).data.copy()
    later = np.flatnonzero(table["student"].duplicated())
    table.loc[later[::17], "gpa"] = 0.0
    table.loc[later[3::17], "gpa"] = 4.0
    table.loc[later[5::17], "gpa"] = np.nan
    table.loc[later[::34], "credits"] = 0.0
    return changed(example(90), table, covariates="female", **options)


@pytest.mark.parametrize("types", [{}, TYPES])
def test_myopic_students_have_exactly_the_plain_likelihood(types):
    model, params = awkward(discount=0, n_types=1 + bool(types)), BY_SEX | types
    expected = Reference(model, params).log_likelihood()
    np.testing.assert_allclose(model.log_likelihood(params), expected, rtol=1e-9)


def test_the_dynamic_program_agrees_with_a_plain_one_on_other_grids():
    model = awkward(resolution=2, degree_credits=60)
    ours, plain = model.log_likelihood(BY_SEX), Reference(model, BY_SEX).log_likelihood()
    myopic = changed(model, discount=0).log_likelihood(BY_SEX)
    assert abs(ours - plain).mean() < 0.01
    assert abs(myopic - plain).mean() > 1


@pytest.mark.parametrize("types", [{}, TYPES])
def test_the_gradient_matches_differences(types):
    model = changed(example(90), n_types=1 + bool(types))
    assert_gradient_matches_differences(model, [TRUTH | types, *prior_draws(model, 2)], rtol=1e-4)


def test_the_truth_is_near_the_top_of_the_likelihood_of_simulated_careers():
    """In every parameter the score has a mean of zero, so both are one model."""
    model = example(6000)
    base = model._read_params(TRUTH)
    before, worst = model.log_likelihood(base).values, []
    for name, values in base.items():
        for k in np.ndindex(values.shape) if name != "money_value" else ():
            moved = values.copy()
            moved[k] += 1e-5
            score = model.log_likelihood(base | {name: moved}).values - before
            worst.append(score.sum() / np.sqrt((score**2).sum()))
    assert len(worst) > 70
    assert np.abs(worst).max() < 4
    assert 0.6 < np.std(worst) < 1.4


def test_money_is_not_in_the_likelihood():
    values = (example().log_likelihood(TRUTH | {"money_value": m}) for m in (0.01, 1.0))
    np.testing.assert_array_equal(*values)


def test_the_grid_costs_less_than_half_a_point_of_graduation():
    coarse, fine = (
        changed(example(), resolution=r).outcomes(TRUTH, by="female")["graduation"] for r in (1, 3)
    )
    assert abs(coarse.mean() - fine.mean()) < 0.005


@pytest.mark.parametrize(("worst", "best"), [(0, 20), (6, 1)])
def test_the_scale_of_grades_does_not_matter(worst, best):
    table = example().data.assign(gpa=lambda d: worst + d["gpa"] / 4 * (best - worst))
    other = changed(example(), table, gpa_scale=(worst, best), dismissal_gpa=None)
    np.testing.assert_allclose(other.log_likelihood(TRUTH), example().log_likelihood(TRUTH))
    theirs, ours = (model.outcomes(TRUTH, "tutoring")["graduation"] for model in (other, example()))
    assert float(theirs) == pytest.approx(float(ours))


def test_records_without_credits_count_terms():
    table = example().data.drop(columns=["credits", "entry_credits"])
    model = changed(example(), table, full_load=None, degree_credits=None)
    params = {name: value for name, value in TRUTH.items() if not name.startswith("credits")}
    assert np.isfinite(model.log_likelihood(params)).all()
    assert "credits" not in model.simulate(params, seed=1)
    assert 0.4 < model.outcomes(params)["graduation"] < 0.9
    with pytest.raises(be.DataError, match="needs the column 'credits'"):
        model.outcomes(params, be.persistence.CreditLoad(1))


def test_a_certain_dismissal_that_a_student_outlived_is_refused():
    with pytest.raises(be.DataError, match="went on with a GPA worse than 2"):
        changed(example(), dismissal_chance=1)


def test_the_priors_give_plausible_colleges():
    model = example()
    shares = [float(model.outcomes(draw)["graduation"]) for draw in prior_draws(model, 40)]
    assert np.quantile(shares, 0.1) < 0.35 < 0.65 < np.quantile(shares, 0.9)
