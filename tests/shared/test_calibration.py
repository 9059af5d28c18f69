"""Calibration passes a sound model, and fails a wrong one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesedu as be
from bayesedu.analysis.calibration import run
from bayesedu.analysis.calibration.replication import (
    _on_simulated_data,
    draw_tasks,
    fractional_rank,
)
from tests.toy import Toy

QUICK = {"method": "laplace", "draws": 50, "seed": 1, "progress": False}


class Overconfident(Toy):
    """Counts every student nine times, so that its intervals are a third as wide as they should."""

    def _log_joint(self, params):
        return 9 * super()._log_joint(params)


class Brittle(Toy):
    """Cannot simulate when scores spread widely."""

    def _simulate(self, params, rng):
        if params["score_sd"] > 15:
            raise be.DataError("too wide")
        return super()._simulate(params, rng)


@pytest.fixture(scope="module")
def table():
    return Toy.example(60).data


@pytest.fixture(scope="module")
def sound(table):
    return be.calibrate(Toy(table), 30, draws=50, tune=50, seed=1, progress=False)


def test_a_sound_model_passes_on_parameters_and_effects(sound):
    assert sound.ok
    assert "passed. Of 30 fits, 0 failed" in repr(sound)
    assert sound.ranks["parameter"].count().to_dict() == {"score_intercept": 30, "score_sd": 30}
    # The gain in the mean score is always five points, so it has no rank.
    assert list(sound.ranks["effect"]) == ["passed[tutoring, 50]", "passed[tutoring, 60]"]
    assert sound.coverage(0.5).loc["parameter", "coverage"] == pytest.approx(0.5, abs=0.2)


def test_a_wrong_likelihood_fails(table):
    result = be.calibrate(Overconfident(table), 30, **QUICK)
    assert not result.ok
    assert "ranks are not uniform" in repr(result)
    assert result.coverage().loc["parameter", "coverage"] < 0.6


def test_arviz_draws_the_ranks(sound):
    figure = sound.plot(["score_sd", "passed[tutoring, 60]"])
    assert [panel.get_title() for panel in figure.axes] == ["score_sd", "passed[tutoring, 60]"]
    with pytest.raises(be.DataError, match="Did you mean 'score_sd'"):
        sound.plot(["scores_sd"])


def test_failed_fits_are_counted_with_their_cause(table):
    model = Brittle(table)
    wide = [task.truth["score_sd"] > 15 for task in draw_tasks(model, 6, 1)]
    assert 0 < sum(wide) < 6
    result = be.calibrate(model, 6, **QUICK)
    assert (result.fits["status"] == "failed").tolist() == wide
    assert result.ranks.isna().all(axis=1).tolist() == wide
    assert f"{sum(wide)} failed with DataError: too wide" in repr(result)


def test_a_model_that_always_fails_does_not_pass(table):
    result = be.calibrate(Brittle(table, priors={"score_sd": 20}), 2, **QUICK)
    assert not result.ok
    assert "2 failed" in repr(result)


def test_a_checkpoint_is_continued_and_extended(table, tmp_path, monkeypatch):
    model, path = Toy(table), tmp_path / "kept.json"
    whole = be.calibrate(model, 4, **QUICK)
    be.calibrate(model, 3, checkpoint=path, **QUICK)
    calls, replicate = [], run.replicate
    monkeypatch.setattr(run, "replicate", lambda *given: calls.append(1) or replicate(*given))
    continued = be.calibrate(model, 4, checkpoint=path, **QUICK | {"seed": None})
    assert len(calls) == 1
    pd.testing.assert_frame_equal(continued.ranks, whole.ranks)
    with pytest.raises(be.DataError, match="differs in its sampler settings, seed"):
        be.calibrate(model, 4, checkpoint=path, **QUICK | {"draws": 60, "seed": 2})
    path.write_text("[1]")
    with pytest.raises(be.DataError, match="damaged"):
        be.calibrate(model, 4, checkpoint=path, **QUICK)


def test_the_priors_do_not_follow_the_simulated_table(table):
    model = Toy(table)
    truth = model._read_params({"score_intercept": 500, "score_sd": 1})
    replica = _on_simulated_data(model, truth, np.random.default_rng(0))
    assert replica.data["score"].mean() == pytest.approx(500, abs=1)
    assert replica._settings() == model._settings()


@given(st.integers(1, 30), st.integers(1, 6), st.integers(0, 2**32))
def test_an_exchangeable_truth_has_a_uniform_rank_even_with_ties(draws, levels, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(levels, size=(300, draws + 1))
    ranks = [fractional_rank(row[0], row[1:], rng) for row in values]
    assert stats.kstest(ranks, "uniform").pvalue > 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"replications": 1}, "from 2"), ({"policies": ["tutorng"]}, "Did you mean 'tutoring'")],
)
def test_bad_arguments_are_refused(table, arguments, message):
    with pytest.raises(be.DataError, match=message):
        be.calibrate(Toy(table), **arguments)
