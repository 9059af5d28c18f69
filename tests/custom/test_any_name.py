"""A user's model means the same whatever its parts are called, and on a grid of decimals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesedu as be
from bayesedu.analysis.reporting import write_page
from bayesedu.custom import grids
from tests.custom.models import Change, normal

PLAIN = {
    **{role: role for role in ("slope", "group", "vector", "effect", "rule", "term")},
    **{role: role for role in ("state", "reading", "go", "outcome", "statistic")},
}
OURS = ["chain", "draw", "type", "later_type", "action", "policy", "history", "state", "dist"]
ODD = ["a/b", "$x", "{0}", "_kind", "_names", "=cmd", "<b>", "año", "x:", ".", "_converged"]
DERIVED = ["group_term", "vector_index", "effect_gap", "effect_gap_log__", "mean_reading"]


def named(**changes):
    """A model with one of everything, its values, and a policy."""
    n = PLAIN | changes

    class Own(be.DiscreteChoice):
        periods, discount, n_types = range(1, 3), 0.9, 2
        actions = ("stay", n["go"])
        states = {n["state"]: [0, 1]}
        priors = {
            n["slope"]: normal(0, 1),
            n["group"]: {n["term"]: normal(0, 1), "other": normal(0, 1)},
            n["vector"]: normal([0, 0], 1),
        }
        types, rules = {n["effect"]: 1.0}, {n["rule"]: 0.0}
        reported = {n["outcome"]: be.Outcome("share who go", "share", ("action",), "higher")}

        def utility(self, p, s):
            stay = p[n["slope"]] * s[n["state"]] + p[n["group"]][n["term"]] + p[n["effect"]]
            return {"stay": stay, n["go"]: p[n["rule"]]}

        def transition(self, p, s, action):
            return {}

        def measurements(self, p, s):
            return {n["reading"]: (p[n["vector"]][s[n["state"]]] + p[n["effect"]], 1.0)}

        def measure(self, p, s, people):
            return {n["outcome"]: [people.share(action, at=1) for action in self.actions]}

        def statistics(self, table):
            return {n["statistic"]: table.groupby("student")[n["reading"]].mean()}

    rng = np.random.default_rng(0)
    table = {"student": [f"ZQ{k}" for k in range(40)], "period": 1}
    table |= {"choice": rng.choice(Own.actions, 40), n["state"]: rng.integers(2, size=40)}
    table[n["reading"]] = rng.normal(3 * rng.integers(2, size=40))
    values = {n["slope"]: 0.5, n["group"]: {n["term"]: -1, "other": 0}, n["vector"]: [0.1, 0.3]}
    values |= {n["effect"]: [2.0], "type_share": [0.4, 0.6]}
    model = Own(pd.DataFrame(table), priors={n["slope"]: normal(0, 2)})
    return model, values, Change({n["rule"]: 1.0, n["group"]: {n["term"]: 0.5}})


def results(**changes):
    model, values, policy = named(**changes)
    return [
        model.log_likelihood(values),
        model.choice_probabilities(values),
        *model.outcomes(values, policy).values(),
        *model._statistics(model.simulate(values, seed=0)).values(),
        model._history(model.data),
        model.pymc_model.free_RVs[0].owner.inputs[-1].eval(mode="FAST_COMPILE"),
    ]


@pytest.fixture(scope="module")
def plain():
    return results()


@settings(max_examples=8)
@given(st.permutations(OURS + ODD + DERIVED), st.sets(st.sampled_from(list(PLAIN)), max_size=4))
def test_names_change_no_result(plain, drawn, kept):
    changes = {role: name for role, name in zip(PLAIN, drawn, strict=False) if role not in kept}
    if "state" in kept:
        changes["state"] = "place"
    for found, expected in zip(results(**changes), plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")
def test_a_fit_shows_the_users_names_in_every_result(tmp_path):
    changes = {"slope": "draw", "group": "a/b", "vector": "student", "effect": "type"}
    changes |= {"term": "dist", "state": "chain", "outcome": "policy", "statistic": "action"}
    model, values, policy = named(**changes)
    fit = model.fit(method="laplace", draws=50, seed=0, progress=False)
    assert {"draw", "a/b[dist]", "student[1]", "type[2]"} <= set(fit.summary().index)
    assert "  draw ~ Normal(mu=0, sigma=2)" in repr(model)
    assert list(model.outcomes(values)) == ["policy"]

    result = fit.compare({"level": policy}, by="chain", draws=25, progress=False)
    assert set(result.summary()["outcome"]) == set(fit.sensitivity(result)["outcome"]) == {"policy"}
    assert len(result.rank("policy")) == 8
    fit.save(tmp_path / "fit.nc", comparisons={"first": result})
    loaded = be.load(tmp_path / "fit.nc", model=type(model))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.model._settings() == model._settings()

    check = loaded.check(draws=4, progress=False)
    assert be.plot_check(check, "choices_by_chain").axes[0].get_xlabel() == "chain"
    write_page(loaded.idata, tmp_path / "report.html", loaded.comparisons["first"], check)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<code>a/b</code>" in page
    assert "own:" not in page
    assert page.count("<img") == len(check["observed_data"].data_vars) - 1, "one is per student"


def decimal_model(table):
    class Saving(be.DiscreteChoice):
        periods, actions, discount = range(1, 3), ("save", "spend"), 0.9
        states, priors = {"share": np.linspace(0, 1, 11)}, {"slope": normal(0, 1)}

        def utility(self, p, s):
            return {"save": p.slope * s.share, "spend": 0.0}

        def transition(self, p, s, action):
            return {"share": np.minimum(s.share + 0.1 * (action == "save"), 1)}

    return Saving(table.assign(student=1, period=[1, 2], choice="save"))


@pytest.mark.parametrize("dtype", ["float64", "float32", "str"])
def test_decimals_in_the_data_and_in_a_transition_are_on_the_grid(dtype):
    model = decimal_model(pd.DataFrame({"share": [0.6, 0.7]}).astype(dtype))
    assert model.data["share"].tolist() == np.linspace(0, 1, 11)[6:8].tolist()
    later = np.logaddexp([0.7, 0.6], 0)
    first = 0.6 + 0.9 * (later[0] - later[1])
    expected = -np.logaddexp(0, -first) - np.logaddexp(0, -0.7)
    assert model.log_likelihood({"slope": 1.0}).item() == pytest.approx(expected)


def test_a_value_between_grid_points_is_refused():
    with pytest.raises(be.DataError, match=r"row 1 .*0\.7001 is not one .* the nearest is 0\.7\."):
        decimal_model(pd.DataFrame({"share": [0.6, 0.7001]}))


@given(st.lists(st.integers(-999, 999), min_size=1, unique=True), st.integers(-9, 9))
def test_rounding_finds_its_own_point_and_nothing_else_does(steps, power):
    points = np.array(steps) * 10.0**power / 3
    grid, printed = pd.Index(points), np.array([float(f"{x:g}") for x in points])
    for rounded in printed, points.astype(np.float32):
        assert grids.places(grid, rounded).tolist() == list(range(len(steps)))
    if len(steps) > 1:
        assert (grids.places(grid, points + 10.0**power / 30) == -1).all()
