"""Reachable states, gaps, continuous covariates and beliefs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import bayesedu as be
from tests.contract import assert_gradient_matches_differences
from tests.custom.models import COLLEGE, MACHINES, College, Machines, college, normal


def test_states_that_nobody_can_reach_change_nothing():
    small = college(40)
    states = College.states | {"credits": range(100_000), "unused": range(100_000)}
    large = type("Large", (College,), {"states": states})(small.data.assign(unused=7))
    assert large._space.size == 8
    assert_allclose(large.log_likelihood(COLLEGE), small.log_likelihood(COLLEGE))
    assert_allclose(*(model.outcomes(COLLEGE)["enrolled"] for model in (large, small)))


def test_too_many_reachable_states_are_refused(monkeypatch):
    table = college(40).data
    monkeypatch.setattr("bayesedu.custom.space._MOST_VALUES", 200)
    with pytest.raises(be.DataError, match=r"too large: 2 types x 5 periods x at least \d reach"):
        College(table)


def test_a_gap_sums_over_all_that_can_have_happened_in_it():
    def history(student, wear, choice):
        periods = {"student": student, "period": range(4), "plant": 1}
        return pd.DataFrame(periods | {"wear": [1, *wear, 2], "choice": [0, *choice, 1]})

    def possible(wear, choice):
        steps = np.array([*wear, 2]) - np.array([1, *wear]) * (1 - np.array([0, *choice]))
        return ((steps >= 0) & (steps <= 2)).all()

    ways = itertools.product(*(itertools.product(x, repeat=2) for x in (range(5), (0, 1))))
    whole = pd.concat([history(k, *way) for k, way in enumerate(ways) if possible(*way)])
    gapped = Machines(history(0, (0, 0), (0, 0)).iloc[[0, 3]])
    expected = logsumexp(Machines(whole).log_likelihood(MACHINES))
    assert gapped.log_likelihood(MACHINES).item() == pytest.approx(expected)
    assert_gradient_matches_differences(gapped, [MACHINES])
    assert gapped.simulate(MACHINES, seed=0)["period"].tolist() == [0, 3]


def test_a_gap_that_cannot_be_crossed_is_named():
    table = college(5).data.iloc[[0, 0]].assign(period=[1, 3], credits=[0, 3])
    with pytest.raises(be.DataError, match=r"'period', row .*whatever was chosen in the gap"):
        College(table.assign(choice=["study", "leave"], grade=np.nan), n_types=1)


def test_a_continuous_covariate_agrees_with_a_state_for_each_of_its_values():
    def utility(self, p, s):
        given = College.utility(self, p, s)
        return given | {"study": given["study"] + 0.4 * s.income}

    table = college(30).data
    exact, smooth = (
        type("Rich", (College,), {"utility": utility, "states": College.states | {"income": x}})(
            table
        )
        for x in (np.unique(table["income"]), be.Covariate())
    )
    expected = exact.log_likelihood(COLLEGE)
    assert_allclose(smooth.log_likelihood(COLLEGE), expected, atol=1e-3)
    assert abs(College(table).log_likelihood(COLLEGE) - expected).max() > 0.5
    assert_allclose(*(model.outcomes(COLLEGE)["enrolled"] for model in (smooth, exact)), atol=1e-4)
    assert_gradient_matches_differences(smooth, [COLLEGE])


class Watcher(be.DiscreteChoice):
    """Sees signals, and has nothing to choose."""

    periods = range(4)
    actions = ["watch"]
    states = {"signal": be.Belief(np.linspace(-5, 5, 41), signals=3)}
    discount = 1.0
    priors = {"mean": normal(0, 1), "sd": normal(1, 1), "noise": normal(1, 1)}
    reported = {"spread": be.Outcome("variance of the last beliefs", "")}

    def utility(self, p, s):
        return {"watch": 0.0}

    def transition(self, p, s, action):
        return s.signal.learn(p.mean, p.sd, p.noise)

    def measure(self, p, s, people):
        return {"spread": people.mean((s.signal.expected(p.mean, p.sd, p.noise) - p.mean) ** 2, 3)}


def test_signals_and_beliefs_follow_the_normal_model():
    signals, params = [0.5, 1.25, -0.25], {"mean": 0.2, "sd": 0.8, "noise": 1.0}
    rows = {"student": 1, "period": range(4), "choice": "watch", "signal": [*signals, np.nan]}
    model = Watcher(pd.DataFrame(rows))
    density = multivariate_normal([0.2] * 3, 0.8**2 + np.eye(3)).logpdf(signals)
    assert model.log_likelihood(params).item() == pytest.approx(
        density + 3 * np.log(0.25), abs=0.01
    )
    resolved = 0.8**2 - 1 / (1 / 0.8**2 + 3)
    assert model.outcomes(params)["spread"].item() == pytest.approx(resolved, abs=0.003)
    assert_gradient_matches_differences(model, [params])
    simulated = model.simulate(params, seed=0)
    assert simulated["signal"].notna().tolist() == [True, True, True, False]
    pd.testing.assert_frame_equal(Watcher(simulated[list(rows)]).data, simulated)
