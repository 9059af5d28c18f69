"""Runs the Python on each page of the manual, on few students and with few draws.

The tutorials show parts of programs, which tests/custom/test_tutorials.py runs whole. The guide for
contributors changes the source, so tests/dropout/test_economy.py runs it in a process of its own.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesedu as be
from bayesedu import catalog
from bayesedu.analysis.draws import thin
from bayesedu.analysis.fitting import StructuralModel
from tests.dropout.cohorts import transcripts
from tests.public_data import needs

ROOT = Path(__file__).parents[1]
QUICK = {"method": "laplace", "draws": 30, "seed": 1, "progress": False}
MODEL_OF = {"decisions": "persistence", "forecasts": "persistence", "keane_wolpin": "custom"}


def code_blocks(path):
    return re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


def pages():
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        if code_blocks(path) and not path.stem.startswith(
            ("tutorial", "own_model", "contributing")
        ):
            own = path.stem in (*catalog.model_names(), "bellman")
            marks = [needs("bus", "a530875.asc")] * (path.stem == "bellman")
            user = MODEL_OF.get(path.stem, "dropout")
            # The name decides which process runs it, and so which kernels it finds compiled.
            yield pytest.param(
                path, id=f"{path.parent.name}-{path.stem}" + f"-{user}" * (not own), marks=marks
            )


def write_files(page):
    """Write the synthetic files that a page reads, and return the names that it takes as given."""
    if page == "tracking":
        be.Tracking.example(system="two_tracks").data.to_csv("pupils.csv", index=False)
    if page in ("persistence", "forecasts"):
        table = be.Persistence.example(300).data
        table[["student", "term", "gpa", "credits"]].to_csv("term.csv", index=False)
        table[table["graduated"]][["student"]].to_csv("degree.csv", index=False)
        table[["student", "female"]].drop_duplicates().to_csv("student.csv", index=False)
    if page == "entry_exam":
        table, rng = be.EntryExam.example().data, np.random.default_rng(0)
        majors = {"Barbalha": "Law", "Fortaleza": "Medicine", "Sobral": "Physics"}
        traits = "private_school", "repetitions", "parent_education"
        table = table.assign(**{name: rng.integers(2, size=len(table)) for name in traits})
        table.assign(major=table["major"].map(majors)).to_csv("applicants.csv", index=False)
    if page in (*catalog.model_names(), "bellman", "forecasts", "keane_wolpin"):
        return {}
    table = dropout_table()
    table.to_csv("transcripts.csv", index=False)
    if page == "files":
        table.to_csv("czech.csv", sep=";", decimal=",", encoding="cp1250", index=False)
        table = table.rename(columns={"student": "ID"})
        table.rename(columns={"semester": "Term"}).to_excel("transcripts.xlsx", index=False)
        wide = table.pivot(index="ID", columns="semester", values=["gpa", "enrolled"])
        wide.set_axis([f"{a}{b}" for a, b in wide], axis=1).to_excel("panel.xlsx")
    return {"be": be, "table": table, "fit": be.Dropout(table).fit() if page == "report" else None}


def dropout_table():
    table = transcripts(200)[0].data
    return table.assign(act=18 + pd.factorize(table["student"])[0] % 3 * 5)


@pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")
@pytest.mark.parametrize("path", list(pages()))
def test_the_code_on_a_page_runs(path, tmp_path, monkeypatch):
    fit, calibrate, fitted = StructuralModel.fit, be.calibrate, []
    draws = 1 if path.stem in catalog.model_names() else 20

    def quick_fit(model, **settings):
        fitted.append(fit(model, **settings | QUICK))
        return fitted[-1]

    def quick_calibration(model, replications=None, **settings):
        return calibrate(model, 2, **settings | QUICK)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(StructuralModel, "fit", quick_fit)
    monkeypatch.setattr(StructuralModel, "_example_size", staticmethod(lambda n, default: 600))
    monkeypatch.setattr(be.Fit, "_draws", lambda f, _: thin(f.idata["posterior"].dataset, draws))
    monkeypatch.setattr(be, "calibrate", quick_calibration)
    monkeypatch.setattr(be.datasets, "midfield", dropout_table)
    uncompiled = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "FAST_COMPILE"}}
    monkeypatch.setattr(pm, "sample", partial(pm.sample, 4, tune=4, chains=1, **uncompiled))

    scope = {"__name__": __name__, **write_files(path.stem)}
    for block in code_blocks(path):
        exec(compile(block, path.name, "exec"), scope)
    assert all(np.isfinite(one.summary()["mean"]).all() for one in fitted)


def test_the_citation_and_the_changelog_have_the_version():
    assert f"\n## {be.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert f"\nversion: {be.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
