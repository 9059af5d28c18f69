"""Students whose covariates all differ are read from patches, and not solved one by one."""

import numpy as np
import pytest

from bayesedu.dropout.bayesian import patches
from tests.contract import assert_gradient_matches_differences, prior_draws
from tests.dropout.cohorts import changed, transcripts

EFFECTS = {"ability_coef": [-0.2, 0.3], "utility_coef": [0.15, -0.4]}


def with_scores():
    model, truth = transcripts(400, semesters=4)
    scores = np.random.default_rng(0).normal(size=400)
    table = model.data.assign(score=scores[model.data["student"]])
    # These students differ in their number of grades too, and are too few for a crowd.
    table.loc[(table["student"] < 9) & (table["semester"] == 1), "gpa"] = np.nan
    return changed(model, table, covariates="male + score"), truth | EFFECTS


def figures():
    model, truth = with_scores()
    likelihoods = [model.log_likelihood(p) for p in (truth, *prior_draws(model, 3))]
    outcomes = model.outcomes(truth, "no_learning", by="male")["dropout"]
    return np.array(likelihoods), outcomes.values, len(model.simulate(truth, 1))


def test_patches_agree_with_a_solve_for_each_student(monkeypatch):
    likelihoods, outcomes, rows = figures()
    monkeypatch.setattr(patches, "_LEAST_CROWD", np.inf)
    exact = figures()
    assert 0 < np.abs(likelihoods - exact[0]).max() < 2e-3
    np.testing.assert_allclose(outcomes, exact[1], atol=1e-4)
    assert rows == pytest.approx(exact[2], abs=2)


def test_the_gradient_matches_differences():
    model, truth = with_scores()
    assert_gradient_matches_differences(model, [truth], rtol=1e-3)
