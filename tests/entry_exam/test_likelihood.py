import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bayesedu as be
from bayesedu.entry_exam.chance import Exam, Hurdle, chance_at, log_chance, make_arc
from bayesedu.entry_exam.likelihood import Effort, censored
from bayesedu.entry_exam.solve import EFFORT_AFTER, EFFORT_BEFORE, UTILITY, solve_effort
from tests.contract import assert_gradient_matches_differences, prior_draws
from tests.entry_exam import reference, tables
from tests.entry_exam.economies import example, rebuilt, with_majors

EFFORTS = ["optimal", "reduced"]
# With a flat marginal cost and a larger return at stage 2, effort jumps a second time.
TWO_JUMPS = {"effort_curvature": 0.2, "effort_cost": 0.3, "stage_2_return": 14.0}


def spread_rows(model, count):
    """Rows from the weakest applicant to the strongest, with the strong ones over-represented."""
    by_grade = np.argsort(model.data["stage_1"].to_numpy())
    return by_grade[(np.linspace(0, 1, count) ** 0.5 * (len(by_grade) - 1)).astype(int)]


@pytest.mark.parametrize(
    ("effort", "changes"), [("optimal", {}), ("optimal", TWO_JUMPS), ("reduced", {})]
)
def test_likelihood_agrees_with_the_plain_version(effort, changes):
    params = be.EntryExam.published(effort) | changes
    model = example(600, effort)
    model = rebuilt(model, model.simulate(params, seed=2))
    rows = spread_rows(model, 14)
    slow = reference.log_likelihood(model, params, rows)
    np.testing.assert_allclose(model.log_likelihood(params)[rows], slow, atol=5e-5, rtol=0)


def test_five_majors_one_with_spare_seats_agree_with_the_plain_version():
    model, params = with_majors(5)
    rows = [*model.data.groupby("major")["stage_1"].idxmax(), 0, 1, 2]
    slow = reference.log_likelihood(model, params, rows)
    np.testing.assert_allclose(model.log_likelihood(params)[rows], slow, atol=5e-5, rtol=0)
    assert_gradient_matches_differences(model, [params])


def test_one_major_needs_no_tastes():
    model, params = with_majors(1)
    assert_gradient_matches_differences(model, [params])
    assert model.outcomes(params)["applicants"].item() == pytest.approx(600)


@pytest.mark.parametrize("effort", EFFORTS)
def test_gradient_at_the_published_values_and_at_prior_draws(effort):
    model = example(600, effort)
    points = [model.published(effort), model.published(effort) | TWO_JUMPS, *prior_draws(model, 5)]
    assert_gradient_matches_differences(model, points)


def test_covariates_take_the_estimates_of_table_7b():
    model, rng = example(600, "reduced"), np.random.default_rng(0)
    names = tables.TABLE_7B_EFFORT_COVARIATES.split(" + ")
    model = rebuilt(
        model,
        model.data.assign(**{name: rng.integers(2, size=600) for name in names}),
        grade_covariates=tables.TABLE_7B_GRADE_COVARIATES,
        effort_covariates=tables.TABLE_7B_EFFORT_COVARIATES,
        taste_covariates="mother_education",
    )
    tastes = {"taste_coef": np.array([[-1.38, 0.5], [0.005, -0.1]])}
    params = model.published("reduced") | tables.table_7b() | tastes
    model = rebuilt(model, model.simulate(params, seed=0))
    assert_gradient_matches_differences(model, [params])

    # Among applicants with equal covariates, those only move the intercepts.
    grade = params["grade_coef"][:, 1:] @ model.data.loc[0, names[:6]].to_numpy(float)
    plain = params | {
        "grade_intercept": params["grade_intercept"] + grade,
        "effort_intercept": 2.76 + params["effort_coef"][1:] @ model.data.loc[0, names],
        "taste_intercept": params["taste_intercept"]
        + params["taste_coef"][:, 1] * model.data.loc[0, "mother_education"],
    }
    slow = reference.log_likelihood(model, plain, [0])[0]
    assert model.log_likelihood(params)[0] == pytest.approx(slow, abs=5e-5)


@pytest.mark.parametrize("effort", EFFORTS)
def test_more_nodes_change_no_applicant_by_more_than_1e_5(effort):
    model = example(effort=effort)
    params = model.published(effort)
    error = model.log_likelihood(params) - rebuilt(model, resolution=4).log_likelihood(params)
    assert 0 < abs(error).max() < 1e-5


def test_log_density_is_smooth_while_applicants_cross_the_onset_of_effort():
    model = example(600)
    start = model.published()
    end = start | {"effort_cost": 0.12, "effort_curvature": 5.0, "grade_intercept": [72.6, 229.0]}
    end = {name: np.asarray(value) for name, value in end.items()}
    working = [model.outcomes(params)["working"].item() for params in (start, end)]
    assert abs(working[0] - working[1]) > 0.02

    line = [{k: start[k] + t * (end[k] - start[k]) for k in start} for t in np.linspace(0, 1, 401)]
    totals = np.array([model.log_likelihood(params).sum() for params in line])
    # A step of size e would leave 3e in the fourth differences, and a kink its change in slope.
    assert np.ptp(totals) > 100
    assert np.abs(np.diff(totals, 4)).max() < 1e-3


def test_a_kink_where_a_stretch_of_effort_vanishes_belongs_to_the_model():
    """Some applicants' two jumps merge into one along this line, in the plain version too."""
    model = example(600)
    start = model.published()
    end = start | TWO_JUMPS | {"effort_cost": 0.12, "grade_intercept": np.array([70.6, 229.0])}
    line = [{k: start[k] + t * (end[k] - start[k]) for k in start} for t in (0.96, 0.97, 0.98)]
    values = np.array([model.log_likelihood(params) for params in line])
    row = np.abs(np.diff(values, 2, axis=0)).argmax()
    slow = [reference.log_likelihood(model, params, [row])[0] for params in line]
    assert abs(np.diff(values[:, row], 2)) > 0.1
    np.testing.assert_allclose(values[:, row], slow, atol=1e-3, rtol=0)


def test_simulated_majors_and_grades_have_the_likelihoods_frequencies():
    """Integrate the likelihood over stage-1 grades, for two national grades and each major."""
    model, params = example(), be.EntryExam.published()
    grades = np.linspace(20, 190, 341)
    cells = pd.MultiIndex.from_product(
        [[48, 60], model.options.majors, grades], names=["national", "major", "stage_1"]
    )
    table = cells.to_frame(index=False).assign(student=range(len(cells)), stage_2=np.nan)
    grid = rebuilt(model, table)
    density = np.exp(grid.log_likelihood(params).values).reshape(2, 3, -1)
    below = integrate.cumulative_trapezoid(density, grades, initial=0)
    np.testing.assert_allclose(below[..., -1].sum(axis=1), 1, atol=1e-6)

    draws = pd.concat([grid.simulate(params, seed=seed) for seed in range(40)])
    marks = [100, 140, 170, 200, 340]
    for (i, d, k), chance in np.ndenumerate(below[..., marks]):
        peers = draws[draws["national"] == (48, 60)[i]]
        hit = (peers["major"] == model.options.majors[d]) & (peers["stage_1"] < grades[marks[k]])
        assert abs(hit.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / len(peers)) + 1e-4


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-4, 4), st.floats(-15, 15), st.floats(0.01, 20))
def test_censored_density_agrees_with_numerical_integration(mean, pull, precision):
    def integrand(y):
        return stats.norm.pdf(y - mean) * np.exp(pull * y - precision * y * y / 2)

    peak = max((mean + pull) / (1 + precision), 0)
    working = integrate.quad(integrand, 0, peak + 12, points=[peak], epsabs=0)[0]
    params = Effort(*(np.array([x]) for x in (mean, pull, precision)))
    exact = censored([], params, 1).log[0]
    assert exact == pytest.approx(np.log(stats.norm.cdf(-mean) + working), abs=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-4, 6), st.floats(-4, 6), st.floats(0, 0.95))
def test_chance_is_a_bivariate_normal_probability(h, k, rho):
    def integrand(z):
        return stats.norm.pdf(z) * stats.norm.cdf((k - rho * z) / np.sqrt(1 - rho**2))

    exact = integrate.quad(integrand, -12, h, epsabs=0, epsrel=1e-10)[0]
    exam, hurdle = Exam(1.0, 1.0, rho, 1.0, 0.0), Hurdle(h, k, 0.0, 0.0)
    assert chance_at(exam, make_arc(rho, False), hurdle, 0.0).p == pytest.approx(exact, rel=1e-6)
    assert log_chance(h, k, rho, make_arc(rho, True)).p == pytest.approx(np.log(exact), abs=1e-8)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.tuples(
        st.floats(0.5, 6), st.floats(0.3, 3), st.floats(0, 0.8), st.just(0.1), st.floats(0, 8)
    ),
    st.floats(-12, 5),
    st.floats(-4, 2),
)
def test_no_effort_beats_the_two_on_either_side_of_a_switch(exam, h, k):
    exam, hurdle = Exam(*exam), Hurdle(h, k, 0.0, 0.0)
    arc = make_arc(exam.correlation, False)
    switches = solve_effort(exam, arc, make_arc(exam.correlation, True), hurdle).switches

    def values(efforts, utility):
        chances = np.array([chance_at(exam, arc, hurdle, y).p for y in efforts])
        return chances * utility - exam.cost * (efforts + exam.curvature * efforts**2 / 2)

    assert len(switches) > 0
    for utility, *sides in switches[:, [UTILITY, EFFORT_BEFORE, EFFORT_AFTER]]:
        before, after = values(np.array(sides), utility)
        assert before == pytest.approx(after, abs=1e-9 * utility)
        assert values(np.linspace(0, 40, 800), utility).max() < after + 1e-6 * utility


def test_extreme_parameters_give_a_number_or_nan_but_never_hang():
    model = example(600)
    for name, value in [("grade_sd", 1e-3), ("effort_cost", 1e-12), ("taste_sd", 1e6)]:
        params = model.published() | {name: value}
        assert model.log_likelihood(params).shape == (600,)
    far = model.published() | {"grade_intercept": np.array([-400.0, 229.0])}
    assert np.isfinite(model.log_likelihood(far)).all()


def test_the_quadrature_holds_where_most_applicants_work_to_a_sure_pass():
    """There the utility that calls for an effort grows exponentially in it."""
    example = be.EntryExam.example(400)
    params = example.published() | {
        "grade_intercept": [72.0, 286.0],
        "grade_coef": [[20.0], [-3.0]],
        "grade_sd": [7.0, 13.0],
        "stage_2_return": 17.0,
        "effort_curvature": 2.0,
        "taste_intercept": [5.4, -0.3],
        "taste_coef": [[1.7], [0.7]],
        "taste_sd": [2.0, 2.0],
    }
    table, options = example.simulate(params, seed=1), example.options.to_dict()
    usual, fine = (
        be.EntryExam(table, **options | {"resolution": r}).log_likelihood(params) for r in (1, 6)
    )
    np.testing.assert_allclose(usual, fine, rtol=0, atol=1e-4)
