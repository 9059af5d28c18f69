"""A version-1 file that lost its categories opens as it was fitted, or makes no comparison."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from bayesedu.analysis import storage
from tests.contract import fit_at
from tests.toy import Toy

RNG = np.random.default_rng(1)
CODES = pd.Series(RNG.permutation(np.arange(30) % 3))
TABLE = pd.DataFrame({"student": range(30), "score": RNG.normal(50, 10, 30), "z": RNG.random(30)})
SHUFFLED = pd.Series(pd.Categorical(CODES + 1, [3, 1, 2], ordered=True))


def save_as_version_1(model, table, path, monkeypatch):
    """Write a fit of `model` as release 0.1.0 did, with `table` as pandas writes Parquet."""
    slopes = np.arange(len(model._coords["score_covariate"])) + 2.0
    params = {"score_intercept": 40.0, "score_coef": slopes, "score_sd": 8.0}
    fit = fit_at(model, params)
    fit.idata["posterior"] = (
        fit.idata["posterior"]
        .to_dataset()
        .assign_coords(score_covariate=list(model._index.design.names))
    )
    likelihood = model.log_likelihood(params)
    fit.idata["likelihood"] = xr.Dataset({"total": (("chain", "draw"), [[likelihood.sum()]])})
    fit.idata["types"] = xr.Dataset(
        {"score": ("student", table["score"])}, {"student": table["student"].values}
    )
    with monkeypatch.context() as old:
        old.setattr(storage, "FORMAT_VERSION", 1)
        old.setattr(storage, "pack", lambda _: table.to_parquet())
        fit.save(path, comparisons={"kept": fit.compare(progress=False)})
    return params, likelihood


@pytest.mark.parametrize(
    ("column", "formula"),
    [
        ((CODES // 2 + 1).astype("category"), "x"),
        (SHUFFLED, "x"),
        (SHUFFLED, "C(x) + z"),
        (SHUFFLED, "z:x"),
        ((CODES / 2).astype("category"), "x * z"),
        (pd.Categorical(CODES == 1, [True, False]), "x"),
    ],
)
def test_lost_categories_come_back_in_their_order(column, formula, tmp_path, monkeypatch):
    table = TABLE.assign(x=column)
    model = Toy(table, covariates=formula)
    params, likelihood = save_as_version_1(model, table, tmp_path / "old.nc", monkeypatch)
    fit = be.load(tmp_path / "old.nc", Toy)
    assert fit.model.log_likelihood(params).identical(likelihood)
    fit.save(tmp_path / "new.nc")
    pd.testing.assert_frame_equal(be.load(tmp_path / "new.nc", Toy).model.data, fit.model.data)


@pytest.mark.parametrize(
    "column", [CODES.astype("str").astype("string"), pd.to_datetime(CODES, unit="D")]
)
def test_a_type_that_was_read_as_categories_stays_so(column, tmp_path, monkeypatch):
    as_read = pd.Categorical([f"{value}" for value in column])
    model = Toy(TABLE.assign(x=as_read), covariates="x")
    path = tmp_path / "old.nc"
    params, likelihood = save_as_version_1(model, TABLE.assign(x=column), path, monkeypatch)
    assert be.load(path, Toy).model.log_likelihood(params).identical(likelihood)


def test_long_identifiers_keep_their_own_values(tmp_path, monkeypatch):
    table = TABLE.assign(student=10**17 + 1024 * (TABLE["student"] - 15))
    save_as_version_1(Toy(table, covariates="z"), table, tmp_path / "old.nc", monkeypatch)
    fit = be.load(tmp_path / "old.nc", Toy)
    assert fit.idata["types"]["student"].values.tolist() == fit.model.data["student"].tolist()
    assert fit.idata["types"]["score"].values.tolist() == fit.model.data["score"].tolist()


def test_an_order_that_the_file_cannot_tell_forbids_new_comparisons(tmp_path, monkeypatch):
    table = TABLE.assign(x=SHUFFLED)
    save_as_version_1(Toy(table, covariates="I(x > 1)"), table, tmp_path / "old.nc", monkeypatch)
    with pytest.warns(be.DataWarning, match="cannot be rebuilt.*Column 'x'"):
        fit = be.load(tmp_path / "old.nc", Toy)
    assert fit.comparisons["kept"].effects["score"].item() == pytest.approx(5)
    with pytest.raises(be.DataError, match="Fit it again"):
        fit.compare()
