import re

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.cli import main
from tests.contract import fit_at
from tests.persistence.colleges import TRUTH, TYPES, changed, example

QUIET = {"progress": False}
THEN = "Fall 2017"
NAMES = ["leaves", "graduates", "expected_gpa"]


def known_by(table, year):
    """Rows up to the fall of a year."""
    return table[table["term"].str[-4:].astype(int) <= year].copy()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The README's path, from three files with an office's own headers."""
    folder, table = tmp_path_factory.mktemp("office"), example(1500).data
    table = table.rename(columns={"student": "ID", "term": "Term", "gpa": "Term GPA"})
    table[["ID", "Term", "Term GPA", "credits"]].to_csv(folder / "terms.csv", index=False)
    table[table["graduated"]][["ID", "Term"]].to_csv(folder / "degrees.csv", index=False)
    students = table.drop_duplicates("ID").rename(columns={"female": "sex"})
    students[["ID", "sex", "entry_credits"]].to_csv(folder / "students.csv", index=False)
    files = [str(folder / f"{name}.csv") for name in ("students", "terms", "degrees")]
    with pytest.raises(SystemExit, match="0"):
        main(["init", "persistence", *files, "--out", str(folder / "office.toml")])
    with (folder / "office.toml").open("r+") as file:
        text = file.read().replace("[compare]", "[compare]\ndraws = 40")
        file.seek(0)
        file.write(text.replace("seed = 1", 'seed = 1\nmethod = "laplace"\ndraws = 100'))
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(folder / "office.toml"), "--out", str(folder)])
    return folder


def test_three_files_become_a_report_and_a_forecast_table(study):
    table = example(1500).data
    current = table[(table["term"] == "Spring 2024") & ~table["graduated"]]["student"]
    forecasts = pd.read_csv(study / "office_forecast.csv", index_col="student")
    assert forecasts.index.tolist() == current.tolist()
    for name in NAMES:
        assert (forecasts[f"{name}_lower"] < forecasts[name]).all()
        assert (forecasts[name] < forecasts[f"{name}_upper"]).all()
    page = re.sub(r"\s+", " ", (study / "office.html").read_text(encoding="utf-8"))
    assert "Were its forecasts right in the past?" in page
    assert "By year of study" in page
    assert re.search(r"One more graduate costs about \$[\d,]+ by “Tutoring”, then \$", page)
    assert "Nguyen, Kramer and Evans" in page
    assert set(pd.read_csv(study / "office_costs.csv")["policy"]) == {
        "grant",
        "merit_grant",
        "tutoring",
    }


def test_a_shared_fit_keeps_the_backtest_and_makes_no_forecast(study, capsys):
    be.load(study / "office.nc").save(study / "shared.nc", shareable=True)
    be.load(study / "shared.nc").report(study / "shared.html", **QUIET)
    assert "By year of study" in (study / "shared.html").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match="1"):
        main(["forecast", str(study / "shared.nc")])
    assert "holds nothing about single students" in capsys.readouterr().err


def test_the_command_forecasts_under_a_policy(study):
    with pytest.raises(SystemExit, match="0"):
        main(["forecast", str(study / "office.nc"), "--policy", "grant"])
    before, after = (pd.read_csv(study / f"office_forecast{end}.csv") for end in ("", "_grant"))
    assert (after["leaves"] < before["leaves"]).all()


@pytest.mark.parametrize("types", [{}, TYPES])
def test_forecasts_at_the_truth_come_true(types):
    params = TRUTH | types
    long = {
        "last_term": "Spring 2040",
        "last_degree_term": "Spring 2040",
        "n_types": 1 + bool(types),
    }
    table = changed(example(6000), **long).simulate(params, seed=2)
    past = changed(
        example(),
        known_by(table, 2017),
        last_term=THEN,
        last_degree_term=THEN,
        n_types=long["n_types"],
    )
    forecasts = fit_at(past, params).forecast(**QUIET)
    future = table.drop(known_by(table, 2017).index).groupby("student")
    ever = future["graduated"].max().reindex(forecasts.index)
    for name, happened in ("graduates", ever.eq(True)), ("leaves", ever.isna()):
        chance = forecasts[name]
        for half in chance < chance.median(), chance >= chance.median():
            error = np.sqrt((chance * (1 - chance))[half].sum())
            assert abs((happened - chance)[half].sum()) < 3 * error
        assert np.corrcoef(chance, happened)[0, 1] > 0.25
    surprise = (future["gpa"].first() - forecasts["expected_gpa"]).dropna()
    assert abs(surprise.mean()) < 3 * surprise.sem()
    assert surprise.std() < 0.85 * future["gpa"].first().std()


def rewritten_future(table):
    """The same past, followed by other grades, credits and degrees, and by other students."""
    past = known_by(table, 2017)
    future = table.drop(past.index).query("student % 3 > 0")
    future = future.assign(gpa=4 - future["gpa"], credits=2 * future["credits"], graduated=False)
    newcomers = future.assign(student=future["student"] + 10_000, entry_score=50.0)
    return pd.concat([past, future, newcomers], ignore_index=True)


def test_a_forecast_as_of_a_past_term_uses_nothing_from_after_it():
    table, found = example().data, []
    for records in table, rewritten_future(table), known_by(table, 2017):
        model = be.Persistence(records, covariates="female + scale(entry_score)", last_term=THEN)
        fit = fit_at(model, TRUTH)
        found.append((model._settings(), model.log_likelihood(TRUTH), fit.forecast(**QUIET)))
    for settings, likelihood, forecasts in found[1:]:
        assert settings == found[0][0]
        assert likelihood.equals(found[0][1])
        pd.testing.assert_frame_equal(forecasts, found[0][2], check_exact=True)
    assert len(forecasts) > 50


def test_nor_does_a_backtest():
    table = example().data
    pasts = [
        be.Persistence(
            records,
            covariates="scale(entry_score)",
            last_term="Spring 2024",
            last_degree_term="Spring 2024",
        )._past(THEN)
        for records in (table, rewritten_future(table))
    ]
    assert pasts[0].model._settings() == pasts[1].model._settings()
    pd.testing.assert_frame_equal(pasts[0].model.data, pasts[1].model.data)
    assert pasts[0].happened.sum() > pasts[1].happened.sum()


def test_new_records_get_the_forecasts_that_they_would_as_fitted_ones():
    fit = fit_at(example(), TRUTH)
    ours = fit.forecast(**QUIET)
    for some in ours.index[:1], ours.index[::5]:
        rows = example().data[example().data["student"].isin(some)]
        terms = rows[["student", "term", "gpa", "credits"]].rename(columns={"gpa": "Mark"})
        students = rows.drop_duplicates("student")[
            ["student", "female", "entry_score", "entry_credits"]
        ]
        theirs = fit.forecast(terms, students=students, columns={"gpa": "Mark"}, **QUIET)
        np.testing.assert_allclose(theirs, ours.loc[some], rtol=1e-9)


def test_records_that_end_at_different_times_are_each_forecast_from_their_own_end():
    fit, table = fit_at(example(), TRUTH), example().data
    first = table.drop_duplicates("student").assign(graduated=False)
    with pytest.warns(be.DataWarning, match="as of their own last term"):
        forecasts = fit.forecast(first, **QUIET)
    assert len(forecasts) == 400
    expected = float(example().outcomes(TRUTH)["graduation"])
    assert forecasts["graduates"].mean() == pytest.approx(expected, abs=0.03)


def test_tutoring_changes_the_next_grade_of_those_at_risk_alone():
    fit = fit_at(example(), TRUTH)
    policy = be.persistence.Tutoring(0.2, below_gpa=2.5)
    change = (fit.forecast(policy=policy, **QUIET) - fit.forecast(**QUIET))["expected_gpa"]
    at_risk = example().data.groupby("student")["gpa"].mean()[change.index] < 2.5
    assert (change[at_risk] > 0.15).all()
    assert (change[~at_risk] == 0).all()
    assert at_risk.any()


def test_what_cannot_be_forecast_is_refused(toy_fit):
    fit = fit_at(example(), TRUTH)
    with pytest.raises(be.DataError, match="knew when they entered"):
        fit.forecast(policy="no_learning")
    with pytest.raises(be.DataError, match="need a term table"):
        fit.forecast(students=example().data)
    with pytest.raises(be.DataError, match="'as_of' cannot be 'Fall 2030'"):
        fit.backtest("Fall 2030")
    short = changed(example(), last_term="Fall 2015", last_degree_term=None)
    with pytest.raises(be.DataError, match="A backtest needs about 10"):
        fit_at(short, TRUTH).backtest()
    with pytest.raises(be.BayesEduError, match="Toy makes no forecasts"):
        toy_fit.forecast()
