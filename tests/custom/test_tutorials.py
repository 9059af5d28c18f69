"""The tutorials' own code, on the real data, with few draws."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesedu as be
from examples import buses, careers, learning
from tests.public_data import needs
from tests.test_manual import code_blocks

ROOT = Path(__file__).parents[2]
QUICK = {"method": "laplace", "draws": 20, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")


@pytest.mark.parametrize("name", ["buses", "learning"])
def test_a_small_model_takes_under_60_lines(name):
    assert len((ROOT / f"examples/{name}.py").read_text().splitlines()) < 60


@pytest.mark.parametrize("name", ["buses", "careers", "learning"])
def test_a_page_shows_its_examples_code(name):
    code = (ROOT / f"examples/{name}.py").read_text()
    blocks = code_blocks(ROOT / f"docs/tutorial_{name}.md")
    assert blocks
    assert [block for block in blocks if block not in code] == []


def test_the_model_in_the_manual_runs():
    scope = {"__name__": __name__}
    exec(code_blocks(ROOT / "docs/own_model.md")[0], scope)
    table = pd.DataFrame({"student": [1, 2], "period": 1, "credits": 0, "choice": "study"})
    model, params = scope["Degree"](table), {"cost": 0.5, "reward": 1, "passing": 0.7}
    gain = model.outcomes(params, "grant") - model.outcomes(params)
    assert (gain["enrolled"][1:] > 0).all()


@needs("bus", "a530875.asc")
def test_the_bus_model_peaks_at_rusts_estimates():
    columns = {"student": "bus", "period": "month", "choice": "replace"}
    model = buses.Buses(be.datasets.buses().query("month > 1"), columns=columns)

    def loss(x):
        params = {"engine": x[0], "wear": x[1], "driving": [0.3919, 0.5953, 0.0128]}
        return -float(model.log_likelihood(params).sum())

    best = optimize.minimize(loss, [5, 5], method="Nelder-Mead", bounds=[(0, None)] * 2).x
    assert best.round(3).tolist() == [10.075, 2.293]


@needs("bus", "a530875.asc")
def test_the_demand_for_engines_slopes_down():
    _, result = buses.main(**QUICK)
    demand = result.levels["demand"]
    assert (demand.drop_sel(policy="status_quo").diff("policy") < 0).all()
    assert 0.09 < demand.sel(policy="status_quo").mean() < 0.16


@needs("nlsy79", "kw_97_data.csv")
def test_men_value_a_degree_and_a_subsidy_raises_schooling():
    men = careers.panel()
    fit, result = careers.main(men[np.isin(men["student"], men["student"].unique()[::4])], **QUICK)
    assert (result.effects["college"] > 0).all()
    means = fit.summary()["mean"]
    assert 0.3 < means["wage_error"] < 0.45
    assert means["year[16]"] > means["year[15]"] + 1


@needs("midfield", "student.rda", "degree.rda", "term.rda")
def test_students_who_do_not_learn_leave_less():
    _, result = learning.main(be.datasets.midfield().query("student <= 1000"), seed=1, **QUICK)
    assert (result.effects["dropout"] < 0).all()
