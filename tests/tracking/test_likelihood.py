"""The likelihood against the paper's equations, finite differences and simulation."""

import numba
import numpy as np
import pytensor.tensor as pt
import pytest

import bayesedu as be
from bayesedu.ops import lanes
from bayesedu.ops.interpret import interpret
from bayesedu.tracking import likelihood, priors, published, two_tracks
from tests.contract import assert_gradient_matches_differences, prior_draws
from tests.tracking import reference


def test_lane_arithmetic_matches_numpy():
    @numba.njit
    def apply(x, exps, logs):
        for row in range(len(x)):
            lanes.put(exps, row, lanes.exp(lanes.get(x, row)))
            lanes.put(logs, row, lanes.log(lanes.get(exps, row)))

    x = (
        np.random.default_rng(0).uniform(-1, 1, (60, lanes.LANES))
        * np.geomspace(1e-3, 700, 60)[:, None]
    )
    x[0, :4] = -800, 800, np.nan, 0
    exps, logs = np.empty((2, *x.shape))
    apply(x, exps, logs)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(exps, np.exp(x), rtol=2e-15)
        np.testing.assert_allclose(logs, np.log(exps), rtol=2e-15)


def test_likelihood_matches_the_papers_equations(flanders, truth):
    data = flanders.data
    level = (
        data["program"].str.split("+").str[0].map({t: k for k, t in enumerate(reference.TRACKS)})
    )
    kinds = [
        data["program"] == "part_time",
        data["grade"] == 13,
        data["year"] == 9,
        data["entry_age"] == 14,
        data["classics_allowed"] == "none",
        data["math_allowed"] == "none",
        (data["math_allowed"] == "middle_theoretical") & (data["program"] == "academic+math"),
        level.groupby(data["student"]).diff() > 0,
        data["degree"] == "leuven_stem",
        (data["college"] != "none") & (data["degree"] == "none") & (data["year"] == 7),
    ]
    # The published index has no effect of travel on effort, which would leave that term untested.
    params = truth | {"effort": truth["effort"] + 0.003}
    fast = flanders.log_likelihood(params)
    for student in {data["student"][kind].iloc[0] for kind in kinds}:
        slow = reference.log_likelihood(params, data[data["student"] == student])
        assert fast.sel(student=student) == pytest.approx(slow, abs=1e-10)


def test_gradient_at_published_values_and_prior_draws(truth):
    model = be.Tracking.example(61)
    assert_gradient_matches_differences(model, [truth, *prior_draws(model, 3)])


@pytest.mark.parametrize("n_types", [1, 3])
def test_gradient_of_the_small_system(small, n_types):
    model = be.Tracking(small.data, **two_tracks.OPTIONS, n_types=n_types)
    assert_gradient_matches_differences(model, prior_draws(model, 2))


def test_gradient_for_any_weighting_of_pupils(few, truth):
    rng = np.random.default_rng(0)
    values, weights = priors.flattened(few._read_params(truth)), rng.normal(size=(2, 21))
    x = pt.dvector()
    total = (likelihood.HISTORIES(likelihood.Coefficients(x), few._sample)[0] * weights).sum()
    run = interpret([x], [total, pt.grad(total, x)])
    step = 1e-7 * rng.normal(size=values.size)
    difference = run(values + step)[0] - run(values - step)[0]
    assert run(values)[1] @ (2 * step) == pytest.approx(difference, rel=1e-6)


def test_simulated_frequencies_match_the_likelihood():
    pupils = two_tracks.population(30_000, np.random.default_rng(0))
    pupils = pupils.assign(entry_age=14, ability=np.arange(len(pupils)) // 15_000)
    model = be.Tracking.synthetic(pupils, two_tracks.PARAMS, 1, **two_tracks.OPTIONS)
    seen = model._history(model.data).fillna(-1).assign(cell=2 * pupils["male"] + pupils["ability"])
    seen["p"] = np.exp(model.log_likelihood(two_tracks.PARAMS).values).round(12)
    counts = seen.value_counts().reset_index()
    expected = counts["p"] * counts["cell"].map(seen["cell"].value_counts())
    z = ((counts["count"] - expected) / np.sqrt(expected * (1 - counts["p"])))[expected > 20]
    assert len(z) > 100
    assert np.abs(z).max() < 4.2
    assert 0.8 < z.std() < 1.2


def test_the_score_of_simulated_flemish_pupils_has_mean_zero(flanders, truth):
    model = be.Tracking(flanders.simulate(truth, 3), **published.OPTIONS)
    rng = np.random.default_rng(0)
    for name in sorted(truth.keys() - {"type_share"}):
        start = model._read_params(truth)
        step = 1e-6 * start[name] * rng.choice([-1, 1], start[name].shape)
        up, down = (model.log_likelihood(start | {name: start[name] + h}) for h in (step, -step))
        score = (up - down).values
        assert abs(score.mean()) < 3.5 * score.std() / np.sqrt(len(score)), name


@pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")
def test_a_short_fit_recovers_the_small_system():
    model = be.Tracking.example(1000, system="two_tracks")
    fit = model.fit(draws=100, tune=60, chains=1, seed=1, progress=False)
    posterior = fit.idata["posterior"]
    z = np.concatenate(
        [
            (posterior[name].mean(("chain", "draw")) - value)
            / posterior[name].std(("chain", "draw"))
            for name, value in model._read_params(two_tracks.PARAMS).items()
        ]
    )
    assert np.abs(z).max() < 4
    assert np.mean(np.abs(z) < 1.645) > 0.75

    costs = model.costs(fit, draws=4)
    assert costs["fixed_cost"].dims == ("chain", "draw", "unit", "term")
    np.testing.assert_array_equal(costs["fixed_cost"][0, :, 0], posterior["fixed_cost"][0, ::25])
    check = fit.check(draws=30, progress=False)
    replicated = check["posterior_predictive"]["setbacks"].mean(("chain", "draw"))
    np.testing.assert_allclose(replicated, check["observed_data"]["setbacks"], atol=0.03)
