import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import bayesedu as be
from tests.toy import Toy

QUIET = {"progress": False}


def fitted(table, covariates):
    return Toy(table, covariates=covariates).fit(draws=400, tune=100, chains=2, seed=1, **QUIET)


@pytest.fixture(scope="module")
def fits():
    """Each model has one of the two covariates that matter, so both earn a weight."""
    table = Toy.example().simulate(Toy.published() | {"score_coef": [12.0, 4e-4], "score_sd": 3}, 1)
    as_text = table.assign(student=table["student"].astype(str))
    return {"sex": fitted(table, "male"), "income": fitted(as_text, "income")}


def test_the_weights_maximise_the_mixtures_score_with_students_matched_by_identifier(fits):
    a, b = (fit.loo().elpd_i.to_series().rename(int) for fit in fits.values())
    best = minimize_scalar(
        lambda w: -np.log(w * np.exp(a) + (1 - w) * np.exp(b)).sum(), bounds=(0, 1)
    )
    weights = be.stack(fits).weights
    assert 0.2 < best.x < 0.8
    assert weights.to_dict() == pytest.approx({"sex": best.x, "income": 1 - best.x}, abs=0.005)


def test_the_mixture_takes_each_models_share_of_the_draws(fits):
    both = be.stack(fits)
    result = both.compare(by="male", draws=200, **QUIET)
    own = {name: one.levels["score"].values for name, one in result.models.items()}
    share = float((result.levels["score"] == own["sex"]).mean())
    assert share == pytest.approx(both.weights["sex"], abs=0.006)
    assert (
        (result.levels["score"] == own["sex"]) | (result.levels["score"] == own["income"])
    ).all()
    table = result.by_model().query("outcome == 'score' and male == 1").set_index("model")
    assert table["level"]["stacked"] == pytest.approx(
        table["level"] @ both.weights.reindex(table.index).fillna(0), abs=0.2
    )
    assert table["level"]["sex"] - table["level"]["income"] > 3


def test_fits_of_other_students_or_other_records_are_refused(fits):
    table = fits["sex"].model.data
    cases = {
        "different students: 1, such as 0, are only in 'sex'": table[1:],
        "explain different records": table.assign(score=table["score"] + 1),
    }
    for message, data in cases.items():
        other = Toy(data).fit(method="laplace", draws=50, seed=1, **QUIET)
        with pytest.raises(be.DataError, match=message):
            be.stack({"sex": fits["sex"], "other": other})
    with pytest.raises(be.DataError, match="two fits or more"):
        be.stack({"sex": fits["sex"]})


@pytest.mark.parametrize("shareable", [False, True])
def test_a_stack_is_saved_loaded_and_reported(fits, tmp_path, shareable):
    both = be.stack({"<i>sex": fits["sex"], "a/b": fits["income"]})
    result = both.compare(draws=40, **QUIET)
    both.save(tmp_path / "stack.nc", comparisons={"main": result}, shareable=shareable)
    loaded = be.load(tmp_path / "stack.nc", Toy)
    pd.testing.assert_frame_equal(loaded.scores, both.scores)
    pd.testing.assert_frame_equal(loaded.comparisons["main"].by_model(), result.by_model())
    if not shareable:
        assert loaded.compare(draws=40, **QUIET).levels.identical(result.levels)
    loaded.report(tmp_path / "page.html", **QUIET)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "a mixture of 2 models, which agree" in page
    assert "&lt;i&gt;sex" in page
    assert "<i>" not in page
