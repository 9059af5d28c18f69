import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayesedu as be
from bayesedu import catalog, cli
from bayesedu.cli import demo_study
from bayesedu.study.spec import Study
from tests.dropout.cohorts import transcripts

HEADERS = {"student": "Student ID", "semester": "Term", "enrolled": "Registered", "gpa": "Term GPA"}
SMALL = 'model = "dropout"\n[data]\nexample = 30\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder; return its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stopped:
            cli.main([str(argument) for argument in arguments])
        return stopped.value.code, "".join(capsys.readouterr())

    return command


def test_from_a_workbook_to_a_report(run):
    transcripts(300)[0].data.rename(columns=HEADERS).to_excel("office.xlsx", index=False)
    code, text = run("init", "dropout", "office.xlsx")
    assert code == 0
    assert "Guessed that 'gpa' is your column 'Term GPA'" in text
    assert Study.read("office.toml").columns == HEADERS
    assert run("init", "dropout", "office.xlsx")[0] == 1
    assert "No problems found" in run("check", "office.toml")[1]

    study = Path("office.toml")
    quick = study.read_text().replace("seed = 1", 'seed = 1\nmethod = "laplace"\ndraws = 40')
    quick += '[policies]\ngrant = { kind = "Stipend", dollars = 2000 }\n'
    study.write_bytes(b"\xef\xbb\xbf" + quick.replace("\n", "\r\n").encode())
    code, text = run("fit", study)
    assert code == 0
    assert "The effect of “Grant” is unknown" in text
    assert all(f"\n{verdict}: " in text for verdict in ("Computation", "Fit", "Support"))
    assert "utility_gpa" in Path("posteriors/office_estimates.csv").read_text("utf-8")
    written = {path.name for path in Path("posteriors").iterdir()}
    assert written == {
        "office.nc",
        "office_estimates.csv",
        "office_effects.csv",
        "office_effects.png",
        "office_costs.csv",
        "office.html",
    }
    assert "Wrote posteriors/office.html\n" in text
    assert "makes no forecasts" in run("forecast", "posteriors/office.nc")[1]
    Path("posteriors/office.html").unlink()

    assert (
        run(
            "compare", "posteriors/office.nc", "--policy", "grant", "--by", "male", "--out", "t.csv"
        )[0]
        == 0
    )
    table = pd.read_csv("t.csv").query("outcome == 'graduation'")
    assert table["male"].tolist() == [0, 1]
    assert (table["effect"] > 0).all()
    assert run("report", "posteriors/office.nc")[0] == 0
    assert "grant" in Path("posteriors/office.html").read_text(encoding="utf-8")
    assert run("share", "posteriors/office.nc")[0] == 0
    assert "grant" in run("compare", "posteriors/office.shareable.nc")[1]


def test_a_dropout_study_is_calibrated_and_then_extended(run, monkeypatch):
    transcripts(100)[0].data.to_csv("data.csv", index=False)
    Path("small.toml").write_text(
        'model = "dropout"\npolicies = ["no_learning"]\n[data]\npath = "data.csv"\n'
        '[sampler]\nmethod = "laplace"\ndraws = 20\nseed = 1\n'
    )
    assert "Of 2 fits, 0 failed" in run("calibrate", "small.toml", "--replications", 2)[1]
    assert run("calibrate", "small.toml", "--replications", 3)[0] == 0
    table = pd.read_csv("posteriors/small_calibration.csv").set_index("quantity")
    assert table.loc[["grade_sd", "graduation[no_learning]"], "replications"].tolist() == [3, 3]
    assert Path("posteriors/small_calibration.png").exists()


@pytest.mark.parametrize("name", catalog.model_names())
def test_init_writes_a_study_for_every_model(run, name):
    example = catalog.model_class(name).example(400)
    example.data.rename(columns=str.upper).to_csv("data.csv", index=False)
    assert run("init", name, "data.csv", "--out", "studies/first.toml")[0] == 0
    study = Study.read("studies/first.toml")
    assert study.data["path"].resolve() == Path("data.csv").resolve()
    assert study.columns["student"] == "STUDENT"
    assert '# missing_covariates = "refuse"' in Path("studies/first.toml").read_text()


def test_a_study_carries_weights_and_missing_covariates(run):
    table = transcripts(100)[0].data
    table = table.assign(
        w=1 + table["student"] % 2, score=table["student"].where(table["student"] > 3)
    )
    table.to_csv("data.csv", index=False)
    Path("study.toml").write_text(
        'model = "dropout"\n[data]\npath = "data.csv"\n[options]\ncovariates = "score"\n'
        'weights = "w"\nmissing_covariates = "drop"\n'
    )
    code, text = run("check", "study.toml")
    assert code == 0
    assert "Weighted by 'w'" in text
    assert f"in `left_out`: {table['student'][table['score'].isna()].nunique()}" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modle = 1\n" + SMALL, "Unknown study key 'modle'. Did you mean 'model'?"),
        (SMALL.replace("dropout", "os.system"), "Unknown model 'os.system'"),
        (SMALL + "sed = 1", "Unknown key in [data] 'sed'"),
        (SMALL + 'path = "x.csv"', "exactly one of"),
        (SMALL + "[options]\ncovariates = \"__import__('os').getcwd()\"", "Cannot use the formula"),
        (SMALL + "[options]\ncolumns = 1", "Unknown option 'columns'"),
        (SMALL + "[priors]\ntau = 1", "Unknown parameter in `priors` 'tau'"),
        (SMALL + "[sampler]\nchain = 1", "Did you mean 'chains'?"),
        ('policies = ["no_lerning"]\n' + SMALL, "Did you mean 'no_learning'?"),
        (SMALL + '[compare]\nby = "gpa"', "Cannot group by 'gpa'"),
        ("format = 2\n" + SMALL, "Upgrade bayesedu"),
        ('model = "dropout"\n[data]\npath = "absent.csv"', "Cannot read"),
        ('model = "dropout"\n[data]\npath = "a.csv"\ndegrees = "b.csv"', "Unknown key in [data]"),
        ('model = "dropout"\n[data]\npath = 1', "every table needs a path"),
        ("model = dropout", "not valid TOML"),
    ],
)
def test_a_bad_study_is_one_plain_error(run, text, message):
    Path("study.toml").write_text(text)
    code, printed = run("fit", "study.toml")
    assert code == 1
    assert printed.startswith("Error: ")
    assert message in printed


def test_an_unwritable_destination_is_found_before_sampling(run, monkeypatch):
    monkeypatch.setattr(be.Dropout, "fit", lambda *args, **kwargs: pytest.fail("sampled"))
    Path("study.toml").write_text(SMALL)
    code, printed = run("fit", "study.toml", "--out", "study.toml/results")
    assert code == 1
    assert "Cannot write" in printed


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("models/*.toml")), ids=lambda p: p.stem
)
def test_the_projects_own_studies_are_well_formed(path):
    study = Study.read(path)
    named = catalog.class_called(study.model, None, "This is a study")
    named._options_class._check_keys(study.options)
    assert study.sampler["seed"] == 1


def test_help_imports_none_of_the_numerical_stack():
    command = [sys.executable, "-X", "importtime", "-m", "bayesedu", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in result.stdout
    assert "numpy" not in result.stderr


def test_a_study_with_alternatives_and_evidence_is_stacked(tmp_path, capsys):
    table = transcripts(120)[0].data
    table.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "s.toml").write_text(
        """
        model = "dropout"
        data = { path = "t.csv" }
        sampler = { method = "laplace", draws = 100, seed = 1 }
        policies = { strict = { kind = "Cutoffs", gpa = 2.2 } }
        compare = { draws = 20 }
        evidence = [{ policy = "strict", outcome = "graduation", effect = -0.05, sd = 0.1 }]
        alternatives = { by_sex = { options = { covariates = "male" } } }
        """
    )
    with pytest.raises(SystemExit, match="0"):
        cli.main(["fit", str(tmp_path / "s.toml"), "--out", str(tmp_path)])
    printed = " ".join(capsys.readouterr().out.split())
    assert "a mixture of 2 models" in printed
    assert printed.endswith("s.html")
    assert set(pd.read_csv(tmp_path / "s_effects.csv")["model"]) == {"stacked", "main", "by_sex"}
    stack = be.load(tmp_path / "s.nc")
    assert [len(fit.evidence) for fit in stack.fits.values()] == [1, 1]
    with pytest.raises(SystemExit, match="0"):
        cli.main(["compare", str(tmp_path / "s.nc"), "--draws", "4"])
    assert "strict rests on evidence" in capsys.readouterr().out


def test_the_demo_is_a_persistence_study_that_says_it_is_synthetic(run, monkeypatch):
    monkeypatch.setattr(demo_study, "_STUDENTS", 300)
    quick = demo_study._STUDY.replace('"nuts"', '"laplace"\ndraws = 40').replace("= 200", "= 8")
    monkeypatch.setattr(demo_study, "_STUDY", quick)
    code, text = run("demo", "--out", "shown")
    assert code == 0
    assert "Persistence: 300 students" in text
    assert "Synthetic data" in Path("shown/demo.html").read_text(encoding="utf-8")
    assert pd.read_csv("shown/demo_forecast.csv")["note"].str.startswith("Synthetic").all()
