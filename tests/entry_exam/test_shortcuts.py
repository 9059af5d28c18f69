"""The lattice of talent and the table of rivals, against the likelihood without them."""

import numpy as np

from bayesedu.entry_exam import likelihood as module
from tests.contract import assert_gradient_matches_differences
from tests.entry_exam.economies import example, rebuilt, with_majors


def test_applicants_who_all_differ_are_read_from_a_lattice(monkeypatch):
    model, params = example(1200), example(1200).published()
    jitter = np.random.default_rng(0).uniform(0, 0.5, 1200)
    model = rebuilt(model, model.data.assign(national=model.data["national"] + jitter))
    ours = model.log_likelihood(params)
    assert_gradient_matches_differences(model, [params])
    monkeypatch.setattr(module, "lattice", lambda *_: None)
    error = abs(ours - rebuilt(model).log_likelihood(params))
    assert 0 < error.mean() < 1e-4
    assert error.max() < 5e-3


def test_many_rivals_are_read_from_one_table(monkeypatch):
    model, params = with_majors(12, 300)
    exact = model.log_likelihood(params)
    monkeypatch.setattr(module, "_MAJORS_WORTH_A_TABLE", 0)
    tabled = rebuilt(model)
    assert 0 < abs(tabled.log_likelihood(params) - exact).max() < 5e-5
    assert_gradient_matches_differences(tabled, [params], rtol=1e-3)
