"""The report answers first, warns at the top, and holds no student's values."""

import base64
import html
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from bayesedu.analysis import diagnosis
from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.reporting import write_page
from bayesedu.report import effects
from tests.report.planted import SCORE, STUDENT
from tests.toy import Toy, Tutoring


@pytest.fixture
def report(tmp_path):
    def write(fit, comparison=None, check=None):
        """The page, followed by the text of its embedded images."""
        write_page(fit.idata, tmp_path / "report.html", comparison, check)
        page = (tmp_path / "report.html").read_text("utf-8")
        images = re.findall(r'base64,([^"]+)"', page)
        return page + "".join(base64.b64decode(image).decode() for image in images)

    return write


def words(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


def without_model(fit, idata):
    """Only what a fit saved for sharing can offer."""
    about = dict.fromkeys(idata["posterior"].data_vars, "a parameter")
    idata.attrs["description"] = json.dumps(fit._description | {"about": about})
    return SimpleNamespace(
        idata=idata,
        summary=lambda prob: diagnosis.estimates(idata, about, prob),
        diagnose=lambda: diagnosis.diagnose(idata),
        _description=fit._description,
        _evidence=[],
    )


def comparison_of(effect, unit="share"):
    """One policy, whose effect on a level of 0.4 has these (draws, cells) values."""
    levels = 0.4 + np.stack([np.zeros_like(effect), effect], axis=1)[None]
    coords = {"chain": [0], "draw": range(len(effect)), "policy": ["status_quo", "free_books"]}
    attrs = {"about": "the dropout rate", "unit": unit, "better": "lower"}
    outcome = xr.DataArray(levels, coords | {"year": range(effect.shape[1])}, attrs=attrs)
    error = xr.zeros_like(outcome.isel(chain=0, draw=0, policy=[1], drop=True))
    converged = xr.ones_like(outcome.isel(year=0, drop=True), bool)
    return Comparison(
        xr.Dataset({"dropout": outcome}, attrs={"seed": 1, "policies": "{}"}),
        xr.Dataset({"dropout": error}),
        xr.Dataset({"converged": converged}),
    )


def test_the_answer_comes_first_and_the_settings_last(planted, report):
    text = words(report(*planted))
    order = [
        "120 students",
        "Synthetic.",
        "does best, with a probability of",
        "Computation: sound.",
        "Fit: ",
        "Support: data.",
        "1 North: Mean score would rise by 5.00 points",
        "would not change",
        "Diagnostics",
        "Crosses are the data",
        "What the data added",
        "Estimates",
        "covariates male + area",
        '{"kind": "Tutoring", "points": 5.0',
        "pymc",
    ]
    assert [text.index(part) for part in order] == sorted(text.index(part) for part in order)
    assert f"score_sd {planted.fit.summary().loc['score_sd', 'mean']:.3g}" in text


@pytest.mark.parametrize(
    ("low", "high", "sentence"),
    [
        (0.01, 0.03, "would rise by 2.00 percentage points (90% interval: 1.10 to 2.90), "
         "from 40.0% to 42.0%."),
        (-0.03, -0.01, "would fall by 2.00 percentage points (90% interval: 1.10 to 2.90), "
         "from 40.0% to 38.0%."),
        (-0.01, 0.03, "could rise or fall from 40.0%. The best estimate of the change is +1.00 "
         "percentage points (90% interval: \u22120.80 to +2.80), and the probability of a rise "
         "is 75%."),
        (2e-4, 2e-4, "would rise by 0.0200 percentage points (90% interval: 0.0200 to 0.0200), "
         "from 40.000% to 40.020%."),
        (0, 0, "would not change from 40.0%."),
        (np.nan, np.nan, "is not defined here."),
    ],
)  # fmt: skip
def test_an_effect_is_put_into_words(low, high, sentence):
    comparison = comparison_of(np.linspace(low, high, 1000)[:, None])
    summary = comparison.summary().assign(support="data", rests_on="", known=True)
    (finding,) = effects.findings(summary, comparison.levels["dropout"], 0.9, {})
    assert finding.policy == "Free books"
    assert finding.sentences == [("year 0", f"The dropout rate {sentence}")]


def test_a_long_comparison_gives_its_largest_change_and_folds_the_rest(planted, report):
    effect = np.full((8, 300), 0.01)
    effect[:, 123], effect[:, 7] = -0.2, np.nan
    page = report(planted.fit, comparison_of(effect))
    assert "Year 123: The dropout rate would fall by 20.0 percentage points" in words(page)
    assert page.count("would rise") == 0
    assert "year 299" in page
    assert "<details open" not in page


def test_a_failed_fit_says_so_before_anything_else(planted, report):
    assert "failed its diagnostics" not in report(planted.fit)
    idata = planted.fit.idata.copy(deep=True)
    idata["sample_stats"].attrs["pareto_k"] = 1.3
    text = words(report(without_model(planted.fit, idata), planted.comparison))
    assert text.index("failed its diagnostics") < text.index("would rise") < text.index("k is 1.30")


def test_chains_that_disagree_on_an_effect_are_pointed_out():
    summary = comparison_of(np.linspace(0, 0.1, 8)[:, None]).summary()
    assert effects.cautions(summary.assign(r_hat=1.02), 4, 125) == []
    assert "R-hat is up to 1.30" in effects.cautions(summary.assign(r_hat=1.3), 4, 125)[0]
    assert effects.cautions(summary.assign(r_hat=1.3), 4, 5) == [
        "The comparison uses only 20 draws, so its intervals are rough."
    ]


def test_equilibria_that_failed_are_counted_beside_the_answer(planted, report):
    with pytest.warns(match="did not converge"):
        comparison = planted.fit.compare({"x": Tutoring(fails_above=0)}, draws=8, progress=False)
    assert "not found in 8 of the 8 draws" in report(planted.fit, comparison)


def test_no_student_reaches_the_page(planted, report):
    assert SCORE in planted.check["observed_data"]["score"]
    idata = planted.fit.idata.copy()
    for group in ("prior", "posterior"):
        draws = idata[group].to_dataset()
        noise = np.random.default_rng(0).normal(SCORE, 1e-9, (1, draws.sizes["draw"], 1))
        ability = ("chain", "draw", "student"), noise
        idata[group] = draws.assign(ability=ability).assign_coords(student=[STUDENT])
    fit = without_model(planted.fit, idata)
    assert STUDENT in str(fit.diagnose())
    by_student = planted.fit.compare(by="student", draws=4, progress=False)
    page = report(fit, by_student, planted.check)
    assert "Quantile" in page
    assert STUDENT not in page
    assert "61.7" not in words(page)


def test_the_page_stands_alone(planted, report, tmp_path):
    report(*planted)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert set(re.findall(r'(?:src|href)="(data:|.)', page)) == {"data:", "#"}
    assert "<script" not in page
    assert "url(" not in page


def test_weights_and_students_left_out_are_told_on_the_first_screen(planted, report):
    assert not re.search("weight|left out|another table", words(report(*planted[:2])))
    table = planted.fit.model.data.assign(w=np.tile([1, 3], 60), age=np.arange(120.0))
    table.loc[table["student"].isin([STUDENT, "s1", "s2", "s3"]), ["age", "w"]] = np.nan, 1
    with pytest.warns(match=STUDENT):
        model = Toy(table, covariates="age", weights="w", missing_covariates="drop")
    fit = model.fit(method="laplace", draws=100, seed=1, progress=False)
    others = fit.compare(data=model.data.head(30), draws=4, progress=False)
    page, weights = report(fit, others), model.data["w"]
    order = [
        "Estimated on 116 students",
        "sampling weight, \u201cw\u201d",
        f"as about {weights.sum() ** 2 / (weights**2).sum():.0f} equally weighted students",
        "another table of 30 students",
        "would rise",
        "Of the 120 students in the data, 4 were left out",
        "What the policies would do",
    ]
    text = words(page)
    assert [text.index(part) for part in order] == sorted(text.index(part) for part in order)
    assert re.search(r"left out: [^.]*'age'[^.]* \(4\)\.", text)
    assert STUDENT not in page


@pytest.mark.parametrize(
    ("name", "title"),
    [("KeaneWolpin1994", "Keane Wolpin 1994"), ("NLSY79", "NLSY79"), ("my_first", "My first")],
)
def test_the_title_has_the_words_and_capitals_of_the_class(planted, report, name, title):
    renamed = without_model(planted.fit, planted.fit.idata.copy())
    description = json.loads(renamed.idata.attrs["description"]) | {"model": name}
    renamed.idata.attrs["description"] = json.dumps(description)
    assert f"<h1>{title} model</h1>" in report(renamed)
