import json
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesedu as be
from bayesedu.analysis.fit import Fit
from tests.toy import Toy, Tutoring

GRID = np.linspace(0, 10, 6)
INTERCEPTS = np.array([[37.0, 38.5, 40.0], [40.5, 41.0, 43.0]])


@cache
def toy_fit():
    model, dims = Toy.example(100), ("chain", "draw")
    posterior = xr.Dataset(
        {
            "score_intercept": (dims, INTERCEPTS),
            "score_coef": ((*dims, "score_covariate"), np.tile([2.0, 0.0], (2, 3, 1))),
            "score_sd": (dims, INTERCEPTS / 5),
        },
        {"chain": [0, 1], "draw": [0, 1, 2]},
    )
    idata = xr.DataTree.from_dict({"posterior": posterior})
    idata.attrs = {"sampler": json.dumps({"seed": 0})}
    return Fit(model, idata)


@pytest.fixture
def fit():
    return toy_fit()


def status_quo_scores(fit):
    return INTERCEPTS + 2 * fit.model.data["male"].mean()


def near(target):
    return lambda levels: -((levels["score"] - target) ** 2)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(45.5, 46.5))
def test_each_draws_optimum_is_found_between_grid_points(target):
    fit = toy_fit()
    optimum = fit.optimise(Tutoring, GRID, near(target), progress=False)
    exact = target - status_quo_scores(fit)
    np.testing.assert_allclose(optimum.best, exact, atol=0.021)
    np.testing.assert_allclose(optimum.at_best["score"], target, atol=0.021)
    assert optimum.best_on_average == pytest.approx(exact.mean(), abs=0.021)
    row = optimum.summary().iloc[0]
    assert row["expected_regret"] == pytest.approx(exact.var(), abs=0.01)
    assert row["lower"] == pytest.approx(np.quantile(exact, 0.05), abs=0.021)
    assert row["p_at_edge"] == 0


def test_the_best_on_average_is_not_the_average_best_when_losses_are_lopsided(fit):
    def lopsided(levels):
        return (levels["score"] - 46) - np.exp(levels["score"] - 46)

    optimum = fit.optimise(Tutoring, np.linspace(0, 10, 21), lopsided, progress=False)
    exact = -np.log(np.exp(status_quo_scores(fit) - 46).mean())
    assert optimum.best_on_average == pytest.approx(exact, abs=0.05)
    assert optimum.best.mean() > exact + 1
    scores = status_quo_scores(fit) + float(optimum.best_on_average)
    np.testing.assert_allclose(optimum.at_best_on_average["score"], scores)


def test_an_optimum_at_the_edge_is_flagged_in_either_direction(fit):
    for best, edge in (None, 10), ("lower", 0):
        row = (
            fit.optimise(Tutoring, GRID, "score", best=best, progress=False).summary().loc["score"]
        )
        assert (row["best_on_average"], row["p_at_edge"], row["expected_regret"]) == (edge, 1, 0)


def test_a_flat_tail_on_an_uneven_grid_gives_no_false_peak(fit):
    def falling(levels):
        return 0 * levels["score"] - np.exp(2 * levels["value"])

    optimum = fit.optimise(Tutoring, [-6, -4, -3, -2.5, -2, 0], falling, progress=False)
    assert (optimum.best == -6).all()


def test_each_group_and_cell_has_its_own_optimum(fit):
    optimum = fit.optimise(Tutoring, GRID, near(46), by="male", progress=False)
    assert optimum.best_on_average.values == pytest.approx([6, 4], abs=0.021)
    np.testing.assert_allclose(optimum.at_best["score"], 46, atol=0.021)
    assert optimum.at_best["passed"].dims == ("chain", "draw", "male", "mark")
    assert optimum.summary().index.tolist() == [0, 1]
    assert len(optimum.plot().axes[0].collections) == 2


def test_failed_equilibria_are_counted(fit):
    with pytest.warns(be.FitWarning):
        optimum = fit.optimise(lambda x: Tutoring(x, 8.15), GRID, "score", progress=False)
    assert optimum.summary()["unconverged"].item() == 2


@pytest.mark.parametrize(
    ("family", "values", "outcome", "message"),
    [
        (Tutoring, [0, 1], "score", "three rising"),
        (Tutoring, [0, 2, 1], "score", "three rising"),
        (Tutoring, "wide", "score", "three rising"),
        (Tutoring, GRID, "scores", "Did you mean 'score'"),
        (Tutoring, GRID, "passed", "best='higher' or"),
        (Tutoring(), GRID, "score", "number into a policy"),
        (float, GRID, "score", "not a policy"),
        (Tutoring, GRID, lambda x: x["score"].mean(), "keeps chain, draw and value"),
        (Tutoring, GRID, lambda x: x["score"].where(x["value"] < 9), "undefined.*values 10"),
    ],
)
def test_bad_arguments_are_refused(fit, family, values, outcome, message):
    with pytest.raises(be.DataError, match=message):
        fit.optimise(family, values, outcome, progress=False)
