"""A model of one's own on the command line, and after its class is edited."""

import pickle
import re
from pathlib import Path

import cloudpickle
import pandas as pd
import pytest

import bayesedu as be
from bayesedu import catalog
from tests.test_cli import run  # noqa: F401
from tests.test_manual import code_blocks

ROOT = Path(__file__).parents[2]
CODE = code_blocks(ROOT / "docs/own_model.md")[0]
EDITED = CODE.replace("p.reward * s.credits", "p.reward * s.credits**2")
STUDY = """model = "Degree"
[data]
path = "table.csv"
[sampler]
method = "laplace"
draws = 100
seed = 1
"""
OWN = "--model", "degree.py:Degree"
pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")


@pytest.fixture
def command(request):
    command = request.getfixturevalue("run")
    Path("degree.py").write_text(CODE)
    Path("study.toml").write_text(STUDY)
    start = pd.DataFrame({"student": range(200), "period": 1, "credits": 0, "choice": "leave"})
    start.loc[0, "period"] = 6
    model = catalog.own_class(OWN[1])(start)
    table = model.simulate({"cost": 0.5, "reward": 1, "passing": 0.7}, seed=0)
    table.to_csv("table.csv", index=False)
    return command


def test_from_a_study_to_a_report_and_then_an_edit(command):
    fit = "posteriors/study.nc"
    for arguments in ("check", "study.toml"), ("fit", "study.toml"), ("share", fit):
        code, printed = command(*arguments, *OWN)
        assert code == 0, printed
    assert "Degree" in Path("posteriors/study.html").read_text()
    code, printed = command("compare", fit, "--draws", 5, *OWN)
    assert (code, "grant" in printed, "no longer" in printed) == (0, True, False)

    Path("degree.py").write_text(EDITED)
    edited = catalog.own_class(OWN[1])
    with pytest.warns(be.DataWarning, match="Degree no longer gives the likelihood"):
        stale = be.load(fit, edited)
    assert "cost" in stale.summary().index
    with pytest.raises(be.BayesEduError, match="no longer gives"):
        stale.compare()
    with pytest.raises(be.DataError, match="or Degree has changed since"):
        be.load("posteriors/study.shareable.nc", edited, data="table.csv")


def test_init_writes_a_study_that_names_the_class_and_not_its_file(command):
    table = pd.read_csv("table.csv").rename(columns={"student": "Person ID", "period": "Year"})
    table.to_csv("office.csv", index=False)
    code, printed = command("init", OWN[1], "office.csv")
    assert (code, "bayesedu fit office.toml --model degree.py:Degree" in printed) == (0, True)
    text = Path("office.toml").read_text()
    assert ("# discount = 0.95" in text, "degree.py" in text) == (True, False)
    code, printed = command("check", "office.toml", *OWN)
    assert (code, "Degree: 200 students" in printed) == (0, True), printed


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ("KeaneWolpin1994", ["years_a", "years_b", "schooling", "enrolled", "log_wage"]),
        (f"{ROOT}/examples/learning.py:Learning", ["gpa"]),
        (f"{ROOT}/tests/custom/models.py:College", ["credits", "campus", "grade"]),
    ],
    ids=["wages", "belief", "measurement"],
)
def test_init_asks_for_every_column_that_a_class_reads(command, model, columns):
    Path("bare.csv").write_text("student,period,choice\n1,1,1\n")
    code, printed = command("init", model, "bare.csv")
    assert (code, re.findall(r"no column for '(\w+)'", printed)) == (0, columns)


def test_a_checkpoint_is_refused_after_an_edit(command):
    settings = {"method": "laplace", "draws": 20, "checkpoint": "kept", "progress": False}
    catalog.own_class(OWN[1])("table.csv").fit(**settings)
    Path("degree.py").write_text(EDITED)
    with pytest.raises(be.DataError, match="differs in its version of the model's class"):
        catalog.own_class(OWN[1])("table.csv").fit(**settings)


def test_a_worker_needs_no_copy_of_the_file(command):
    sent = cloudpickle.dumps(catalog.own_class(OWN[1])("table.csv"))
    Path("degree.py").unlink()
    assert b"reward" in sent
    assert pickle.loads(sent).data["student"].nunique() == 200


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ((), "Pass its class"),
        (("--model", "degree.py"), "Write it as FILE.py:Class"),
        (("--model", "absent.py:Degree"), "no such file"),
        (("--model", "degree.py:Degre"), "Did you mean 'Degree'"),
    ],
)
def test_a_class_that_cannot_be_found_is_one_message(command, model, message):
    code, printed = command("check", "study.toml", *model)
    assert (code, message in printed) == (1, True), printed


def test_a_study_file_cannot_name_code(command):
    Path("degree.py").write_text("raise SystemExit('ran')")
    Path("study.toml").write_text(STUDY.replace("Degree", OWN[1]))
    code, printed = command("check", "study.toml")
    assert (code, "Unknown model" in printed) == (1, True)
