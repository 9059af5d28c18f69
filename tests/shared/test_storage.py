import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from tests.toy import Toy

pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")

NAME, SCORE = "Zoë-Quixotic-0042", 61.23456789


@pytest.fixture(scope="module")
def office_table():
    data = Toy.example(80).data
    data = data.assign(
        student="id" + data["student"].astype(str), school=pd.Categorical(["a", "b"] * 40)
    )
    data.loc[7, ["student", "score"]] = NAME, SCORE
    return data.rename(columns={"score": "Points"})


@pytest.fixture(scope="module")
def fit(office_table):
    model = Toy(office_table, columns={"score": "Points"}, covariates="male + school")
    return model.fit(method="laplace", draws=100, seed=1, progress=False)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(fit, tmp_path):
    result = fit.compare(by="school", draws=10, progress=False)
    fit.save(tmp_path / "new" / "fit.nc", comparisons={"by/school": result})
    loaded = be.load(tmp_path / "new" / "fit.nc", Toy)
    assert loaded.idata.identical(fit.idata)
    assert repr(loaded.model) == repr(fit.model)
    pd.testing.assert_frame_equal(loaded.model.data, fit.model.data)
    pd.testing.assert_frame_equal(loaded.comparisons["by/school"].summary(), result.summary())


def test_another_process_gets_identical_comparisons(fit, saved, tmp_path):
    script = (
        "import sys, bayesedu as be; from tests.toy import Toy; "
        "result = be.load(sys.argv[1], Toy).compare(draws=20); "
        "result.levels.to_netcdf(sys.argv[2], engine='h5netcdf')"
    )
    command = [sys.executable, "-c", script, saved, tmp_path / "levels.nc"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert xr.load_dataset(tmp_path / "levels.nc").equals(
        fit.compare(draws=20, progress=False).levels
    )


def test_a_file_cannot_name_code_to_import(saved):
    with pytest.raises(be.DataError, match="not a built-in model"):
        be.load(saved)


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["bayesedu"].attrs["format_version"] = 99
    with pytest.raises(be.DataError, match=r"format version 99.*Upgrade"):
        be.load(saved, Toy)


@pytest.mark.parametrize("damage", ["truncated", "one value", "not netCDF"])
def test_a_damaged_file_is_refused(fit, saved, damage):
    raw = saved.read_bytes()
    value = fit.idata["posterior"]["score_sd"].values[0, 3].tobytes()
    damaged = {
        "truncated": raw[: len(raw) // 2],
        "one value": raw.replace(value, bytes(8)),
        "not netCDF": b"a,b",
    }
    saved.write_bytes(damaged[damage])
    with pytest.raises(be.DataError, match="is damaged"):
        be.load(saved, Toy)


def test_a_failed_save_leaves_the_old_file(fit, saved, monkeypatch):
    def run_out_of_space(tree, path, **options):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", run_out_of_space)
    with pytest.raises(be.BayesEduError, match="No space left"):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_neither_a_shareable_fit_nor_a_report_holds_a_students_values(fit, saved, tmp_path):
    result = fit.compare(by="male", draws=10, progress=False)
    fit.save(tmp_path / "shared.nc", comparisons={"study": result}, shareable=True)
    fit.report(tmp_path / "own.html", result, progress=False)
    shared = be.load(tmp_path / "shared.nc")
    shared.report(tmp_path / "shared.html")
    planted = [b"Quixotic", np.float64(SCORE).tobytes()]
    assert all(secret in saved.read_bytes() for secret in planted)
    for name in "shared.nc", "own.html", "shared.html":
        assert not any(secret in (tmp_path / name).read_bytes() for secret in [*planted, b"61.234"])
    assert not any("student" in node.dims for node in shared.idata.subtree)
    pd.testing.assert_frame_equal(shared.summary(), fit.summary())
    pd.testing.assert_frame_equal(shared.comparisons["study"].summary(), result.summary())
    with pytest.raises(be.BayesEduError, match="Give it the data again"):
        shared.compare()


def test_a_shareable_fit_takes_back_its_own_data_only(fit, office_table, tmp_path):
    fit.save(tmp_path / "shared.nc", shareable=True)
    whole = be.load(tmp_path / "shared.nc", Toy, data=office_table)
    assert whole.loo().elpd == pytest.approx(fit.loo().elpd)
    with pytest.raises(be.DataError, match="not the data"):
        be.load(tmp_path / "shared.nc", Toy, data=office_table.replace(SCORE, 60.0))


def test_a_group_of_one_cannot_be_shared(fit, tmp_path):
    result = fit.compare(by="student", draws=4, progress=False)
    with pytest.raises(be.DataError, match="group of one student"):
        fit.save(tmp_path / "shared.nc", comparisons={"each": result}, shareable=True)
