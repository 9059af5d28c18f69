"""Each kind of shock, against drawing the shocks themselves or against its closed form."""

import pickle

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import bayesedu as be
from bayesedu.ops.interpret import interpret
from tests.contract import assert_gradient_matches_differences, assert_score_has_mean_zero
from tests.custom.models import COLLEGE, College, college, normal

ACTIONS = ["work", "study", "home"]
VALUES = {
    "wage": 0.2,
    "taste": [0.6, 0.9],
    "sd": [0.4, 1.0, 0.7],
    "link": [0.6, -0.5],
    "error": 0.3,
}


class Jobs(be.DiscreteChoice):
    """A wage and two additive shocks, of which one is correlated with the wage's."""

    periods = range(1, 4)
    actions = ACTIONS
    states = {"skill": range(3)}
    discount = 0.9
    priors = {name: normal(np.zeros(np.shape(x)).tolist(), 1) for name, x in VALUES.items()}

    def flows(self, p, s):
        return {"work": 0.0, "study": p.taste[0] - 0.3 * s.skill, "home": p.taste[1]}

    def utility(self, p, s):
        return be.shocks.Normal(
            self.flows(p, s),
            sd={action: p.sd[k] for k, action in enumerate(ACTIONS)},
            log_wage={"work": p.wage + 0.25 * s.skill},
            wage_error=p.error,
            loadings={"work": p.link[0], "study": p.link[1]},
        )

    def transition(self, p, s, action):
        return {"skill": s.skill + (action == "study")}


def idle(n, periods=3):
    student, period = np.indices((n, periods)).reshape(2, -1)
    return pd.DataFrame({"student": student, "period": period + 1, "skill": 0, "choice": "home"})


@pytest.fixture(scope="module")
def jobs():
    table = Jobs(idle(3000).assign(log_wage=np.nan)).simulate(VALUES, seed=0)
    return Jobs(table.assign(log_wage=table["log_wage"].mask(table["student"] % 5 == 0)))


@pytest.fixture(scope="module")
def drawn():
    """By period and skill: the action that each draw of the shocks leads to, and its log wage."""
    correlation, sd = np.eye(3), np.array(VALUES["sd"])
    correlation[0, 1] = correlation[1, 0] = np.prod(VALUES["link"])
    shocks = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlation, 1_000_000) * sd
    later, found = np.zeros(4), {}
    for period in 3, 2, 1:
        emax = np.zeros(4)
        for skill in range(period):
            log_wage = VALUES["wage"] + 0.25 * skill + shocks[:, 0]
            flows = np.c_[np.exp(log_wage), shocks[:, 1:] + VALUES["taste"] - [0.3 * skill, 0]]
            values = flows + 0.9 * later[[skill, skill + 1, skill]]
            emax[skill], found[period, skill] = (
                values.max(axis=1).mean(),
                (values.argmax(1), log_wage),
            )
        later = emax
    return found, later[0]


def test_normal_shares_and_value_are_those_of_drawn_shocks(jobs, drawn):
    shares = jobs.choice_probabilities(VALUES).swap_dims(state="skill")
    for (period, skill), (action, _) in drawn[0].items():
        expected = np.bincount(action) / len(action)
        assert_allclose(shares.sel(period=period, skill=skill), expected, atol=0.002)
    assert jobs.outcomes(VALUES)["value"].item() == pytest.approx(drawn[1], abs=0.006)
    independent = jobs.choice_probabilities(VALUES | {"link": [0, 0]})
    assert abs(independent.values - shares.values)[0, 0].max() > 0.01


def test_the_likelihood_of_choices_and_wages_is_that_of_drawn_shocks(jobs, drawn):
    def log_chance(row):
        action, log_wage = drawn[0][row.period, row.skill]
        seen = 1 if np.isnan(row.log_wage) else norm.pdf(row.log_wage, log_wage, VALUES["error"])
        return np.log(np.mean((action == ACTIONS.index(row.choice)) * seen))

    rows = jobs.data[:36]
    assert rows["log_wage"].notna().any()
    assert (rows["log_wage"].isna() & (rows["choice"] == "work")).any()
    expected = rows.apply(log_chance, axis=1).groupby(rows["student"]).sum()
    assert_allclose(jobs.log_likelihood(VALUES)[:12], expected, atol=0.02)


def test_normal_shocks_are_simulated_as_the_likelihood_has_them(jobs):
    assert_score_has_mean_zero(jobs, VALUES)


def test_normal_shocks_have_exact_gradients(jobs):
    assert_gradient_matches_differences(Jobs(jobs.data[:60]), [VALUES])


def test_a_compiled_graph_of_normal_shocks_needs_no_python(jobs):
    """As under plain `pm.sample`. Numba's warning of its object mode is an error in these tests."""
    model, wage = Jobs(jobs.data[:60]), pt.dscalar()
    params = {name: pt.as_tensor(x) for name, x in model._read_params(VALUES).items()}
    total = model._log_joint(params | {"wage": wage}).sum()
    wage, outputs = pickle.loads(pickle.dumps((wage, [total, pt.grad(total, wage)])))
    expected = interpret([wage], outputs)(np.array(0.2))
    assert_allclose(pytensor.function([wage], outputs, mode="NUMBA")(0.2), expected, rtol=1e-10)


def test_shocks_whose_derivatives_would_not_fit_in_memory_are_refused(jobs, monkeypatch):
    monkeypatch.setattr("bayesedu.custom.space._MOST_VALUES", 50)
    with pytest.raises(be.DataError, match="too large: its shocks need 34 numbers in each of 6 st"):
        Jobs(jobs.data[:60])


def with_shocks(kind):
    def utility(self, p, s):
        return kind(self.flows(p, s), p)

    priors = {"taste": normal([0, 0], 1), "scale": normal(1, 1), "within": normal(0.5, 1)}
    table = idle(3, 1).assign(period=3, choice=ACTIONS)
    return type("Variant", (Jobs,), {"utility": utility, "priors": priors})(table)


@pytest.mark.parametrize("narrow", [0.03, 0.1])
def test_the_default_nodes_serve_shocks_of_very_unlike_size(narrow):
    sd = np.array([narrow, 1.0, 3.0])
    model = with_shocks(lambda u, p: be.shocks.Normal(u, dict(zip(ACTIONS, sd, strict=True))))
    x = np.linspace(-20, 20, 40_001)[:, None]
    for taste in np.random.default_rng(0).normal(size=(10, 2)):
        params, best = {"taste": taste, "scale": 1, "within": 1}, norm([0, *taste], sd)
        wins = np.exp(best.logpdf(x) - best.logcdf(x)) * best.cdf(x).prod(axis=1, keepdims=True)
        shares, emax = trapezoid(wins, x, axis=0), trapezoid(x * wins, x, axis=0).sum()
        assert_allclose(model.log_likelihood(params), np.log(shares), atol=1e-3)
        assert model.outcomes(params)["value"].item() == pytest.approx(emax, abs=5e-4)
    assert_gradient_matches_differences(model, [params])


class Written(be.shocks.Shocks):
    def emax(self, values, parameters):
        total = sum(be.shocks.exp(value / parameters[0]) for value in values.values())
        return parameters[0] * be.shocks.log(total)


def nested(utility, p):
    return be.shocks.NestedLogit(utility, [(["study", "home"], p.within)], p.scale)


def nested_shares(flows):
    inner = flows[1:] / (1.5 * 0.4)
    work, nest = softmax([flows[0] / 1.5, 0.4 * logsumexp(inner)])
    return [work, *nest * softmax(inner)]


@pytest.mark.parametrize(
    ("kind", "shares"),
    [
        (lambda utility, p: be.shocks.Logit(utility, p.scale), lambda flows: softmax(flows / 1.5)),
        (lambda utility, p: Written(utility, p.scale), lambda flows: softmax(flows / 1.5)),
        (nested, nested_shares),
    ],
    ids=["scaled", "written", "nested"],
)
def test_extreme_value_shocks_have_their_closed_forms(kind, shares):
    model, params = with_shocks(kind), {"taste": [0.6, 0.9], "scale": 1.5, "within": 0.4}
    assert_allclose(np.exp(model.log_likelihood(params)), shares(np.array([0, 0.6, 0.9])))
    assert_gradient_matches_differences(model, [params])


def test_written_shocks_agree_with_the_logit_solver_by_type_and_covariate():
    """With lotteries, endings, closed actions, and a discount factor for each type."""

    class Rich(College):
        states = College.states | {"income": be.Covariate(3)}
        priors = College.priors | {"discount": {"dist": "Beta", "alpha": [8, 8], "beta": [2, 2]}}
        discount = None

        def utility(self, p, s):
            given = super().utility(p, s)
            return given | {"study": given["study"] + 0.4 * s.income}

    class Generated(Rich):
        def utility(self, p, s):
            return Written(super().utility(p, s), 1.0)

    table, params = college(30).data, COLLEGE | {"discount": [0.5, 0.9]}
    logit, generated = Rich(table), Generated(table)
    assert_allclose(generated.log_likelihood(params), logit.log_likelihood(params))
    for name, expected in logit.outcomes(params, "grant").items():
        assert_allclose(generated.outcomes(params, "grant")[name], expected, err_msg=name)
    assert_gradient_matches_differences(generated, [params])


SD = dict.fromkeys(ACTIONS, 1.0)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (lambda u, p: be.shocks.Normal(u, {"work": 1}), "nothing for the action 'study'"),
        (lambda u, p: be.shocks.Normal(u, SD, loadings={"wrok": 0.1}), "Did you mean 'work'"),
        (lambda u, p: be.shocks.Normal(u, SD, log_wage={"work": 0}), "'log_wage' is missing"),
        (lambda u, p: be.shocks.NestedLogit(u, [(["home"], 1), (["home"], 1)]), "may be in two"),
        (lambda u, p: be.shocks.Shocks(u), "needs a method `emax`"),
    ],
)
def test_wrong_shocks_are_refused(kind, message):
    with pytest.raises(be.DataError, match=message):
        with_shocks(kind)


def test_models_that_solve_different_states_have_the_same_records():
    """Stacking compares these. Logit shocks solve every state, and others only those reached."""

    class Logit(be.DiscreteChoice):
        periods, actions, states, discount = range(2), ["stay", "go"], {"x": range(5)}, 0.9
        priors = {"gain": normal(0, 1)}

        def utility(self, p, s):
            return {"stay": p.gain * s.x, "go": 0}

        def transition(self, p, s, action):
            return {}

    class Probit(Logit):
        def utility(self, p, s):
            return be.shocks.Normal(super().utility(p, s), sd={"stay": 1, "go": 1})

    table = pd.DataFrame({"student": [1, 2], "period": 0, "x": [2, 4], "choice": "go"})
    logit, probit = Logit(table), Probit(table)
    assert probit._space.size < logit._space.size
    pd.testing.assert_frame_equal(probit._history(table), logit._history(table))
