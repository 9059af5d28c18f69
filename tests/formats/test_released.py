"""The fits and the study file of every format version still open, whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesedu as be
from bayesedu.analysis.reporting import write_page
from bayesedu.study.spec import Study

HERE = Path(__file__).parent
FIRST_MODELS = ("dropout", "entry_exam", "retaking", "retention", "tracking")
FITS = sorted({*HERE.glob("version_*/*.nc"), *(HERE / f"version_1/{m}.nc" for m in FIRST_MODELS)})


@pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.stem}-{path.parent.name}")
def test_a_saved_fit_opens(path):
    fit, expected = be.load(path), json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(fit.summary()["mean"], expected["means"], rtol=1e-12)
    kept = fit.comparisons["kept"].summary()["effect"].dropna()
    np.testing.assert_allclose(kept, expected["effects"], rtol=1e-9, atol=1e-12)
    assert "too few effective draws" in str(fit.diagnose())

    # The model that is rebuilt from the file is the one that was fitted.
    first = {"chain": 0, "draw": 0}
    again = fit.model.log_likelihood(fit.idata["posterior"].to_dataset().sel(first))
    np.testing.assert_allclose(again, fit.idata["log_likelihood"]["history"].sel(first), atol=1e-4)
    assert fit.compare(fit._saved_policies(), draws=1, progress=False).summary()["effect"].any()


@pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.stem}-{path.parent.name}")
def test_a_saved_fit_has_a_report(path, tmp_path):
    fit = be.load(path)
    sentences = write_page(fit.idata, tmp_path / "report.html", fit.comparisons["kept"], None)
    assert [text.partition(":")[0] for text in sentences[-3:]] == ["Computation", "Fit", "Support"]
    assert "sampling weight" not in (tmp_path / "report.html").read_text("utf-8")


def test_the_study_file_of_version_1_opens():
    study = Study.read(HERE / "version_1" / "study.toml")
    model = study.build()
    assert model.data["student"].nunique() == 30
    assert "ability_sd ~ HalfNormal(sigma=0.5)" in repr(model)
    assert study.policies["grant"] == {"kind": "Stipend", "dollars": 2000}


def test_the_persistence_study_of_release_0_2_0_opens():
    study = Study.read(HERE / "version_2/stack/study.toml")
    assert study.build().data["student"].nunique() == 100
    assert (study.evidence[0]["sd"], list(study.alternatives)) == (0.01, ["myopic"])


def test_a_saved_stack_of_persistence_fits_opens_with_its_evidence():
    path = HERE / "version_2/stack/stack.nc"
    both, expected = be.load(path), json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(both.weights, expected["weights"], rtol=1e-12)
    kept = both.comparisons["kept"].summary()
    np.testing.assert_allclose(kept["effect"], expected["effects"], rtol=1e-9, atol=1e-12)
    again = both.compare(["grant"], draws=2, progress=False).summary()
    assert "An invented trial" in {*kept["rests_on"]} & {*again["rests_on"]}
