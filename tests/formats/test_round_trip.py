"""Whatever its columns' types and names, a model that is saved and loaded is the same model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bayesedu as be
from bayesedu.data.names import name_key, tidy
from bayesedu.tools import netcdf
from tests.contract import fit_at
from tests.data.holders import CATEGORIES, NAMES, NUMBERS, OTHERS
from tests.toy import Toy, Tutoring

RNG = np.random.default_rng(0)
STUDENTS = pd.DataFrame({"student": range(24), "score": RNG.normal(50, 10, 24)})
CODES = [pd.Series(RNG.permutation(np.arange(24) % 3)) for _ in range(4)]
PARAMS = {"score_intercept": 40.0, "score_coef": [3.0, -2.0, 5.0], "score_sd": 8.0}
EVERY = NUMBERS | CATEGORIES | OTHERS
IDENTIFIERS = [NUMBERS["int8"], NUMBERS["string"], NUMBERS["decimal"], OTHERS["long"]]
HEADERS = NAMES.map(tidy).filter(lambda name: name and not set(name) & set("`\\") and name != "1")


@settings(derandomize=True, max_examples=12, deadline=None)
@given(
    names=st.lists(HEADERS, min_size=4, max_size=4, unique_by=name_key),
    kinds=st.tuples(*(st.sampled_from(list(held)) for held in (NUMBERS, CATEGORIES, EVERY, EVERY))),
    identifier=st.sampled_from(IDENTIFIERS),
    label=NAMES.filter(str.strip),
)
def test_a_loaded_model_has_the_same_likelihood_comparison_and_labels(
    names, kinds, identifier, label, tmp_path_factory
):
    assume(kinds[2] != "bytes" and not {"student", "score"} & set(map(name_key, names)))
    table = STUDENTS.assign(student=identifier(STUDENTS["student"]))
    for name, kind, codes in zip(names, kinds, CODES, strict=True):
        table[name] = EVERY[kind](codes)
    model = Toy(table, covariates=f"`{names[0]}` + `{names[1]}`")
    fit, path = fit_at(model, PARAMS), tmp_path_factory.mktemp("fit") / "fit.nc"
    result = fit.compare({label: Tutoring()}, by=names[2], progress=False)
    fit.save(path, comparisons={label: result})
    loaded = be.load(path, Toy)

    pd.testing.assert_frame_equal(loaded.model.data, model.data, check_exact=True)
    assert repr(loaded.model) == repr(model)
    assert loaded.model._coords == model._coords
    mean = 40 + 3 * CODES[0] - 2 * (CODES[1] == 1) + 5 * (CODES[1] == 2)
    expected = -0.5 * ((STUDENTS["score"] - mean) / 8) ** 2 - np.log(8 * np.sqrt(2 * np.pi))
    likelihood = loaded.model.log_likelihood(PARAMS).to_series()
    np.testing.assert_allclose(likelihood, expected.iloc[likelihood.index.map(int) % 100])
    again = loaded.compare({label: Tutoring()}, by=names[2], progress=False)
    for other in again, loaded.comparisons[label]:
        xr.testing.assert_identical(other.levels, result.levels)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    names=st.lists(NAMES, min_size=2, max_size=2, unique=True),
    labels=st.lists(
        NAMES | st.integers() | st.tuples(st.booleans(), NAMES), min_size=1, max_size=3
    ),
    note=NAMES,
)
def test_any_name_label_or_note_passes_through_netcdf(names, labels, note, tmp_path_factory):
    variable, dim = names
    values = np.fromiter(labels, dtype=object)
    array = (dim,), np.arange(len(labels), dtype=float), {"about": note}
    dataset = xr.Dataset({variable: array}, {dim: ((dim,), values)}, {"note": note})
    path = tmp_path_factory.mktemp("names") / "names.nc"
    xr.DataTree(netcdf.to_plain(dataset)).to_netcdf(path, engine="h5netcdf")
    xr.testing.assert_identical(
        netcdf.from_plain(xr.load_dataset(path, engine="h5netcdf")), dataset
    )


def test_who_was_left_out_is_kept_in_a_full_fit_only(tmp_path):
    table = STUDENTS.assign(student="id" + STUDENTS["student"].astype("str"), x=CODES[0])
    table.loc[3, ["student", "x"]] = "Quixotic", np.nan
    with pytest.warns(be.DataWarning, match="Quixotic"):
        model = Toy(table, covariates="x", missing_covariates="drop")
    fit = fit_at(model, PARAMS | {"score_coef": [3.0]})
    fit.save(tmp_path / "full.nc")
    fit.save(tmp_path / "shared.nc", shareable=True)
    loaded = be.load(tmp_path / "full.nc", Toy).model
    assert loaded.left_out["student"].tolist() == ["Quixotic"]
    assert repr(loaded) == repr(model)
    assert b"Quixotic" not in (tmp_path / "shared.nc").read_bytes()
