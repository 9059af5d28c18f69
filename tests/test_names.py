"""Whatever users call a column, group, policy or outcome, results keep it apart from our names."""

import csv
import html
import io
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import bayesedu as be
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.reporting import write_page
from bayesedu.report import names
from tests.toy import Toy, Tutoring

OURS = [
    *("chain", "draw", "policy", "outcome", "level", "effect", "unit", "status_quo", "lower"),
    *("mean", "value", "best", "objective", "quantile", "variable", "shift", "prior", "cell"),
    *("p_best", "prob", "outcomes", "self", "method", "all", "passed", "mark", "type", "note"),
    *("student_group", "level_group", "undefined", "unconverged", "Index"),
]
ODD = ["a/b", "$x^$", "{0}", "_hidden", "=cmd|x", "<b>&amp;", "año", "50%", "x[1]", "own:x", "."]
TEXT = st.text("own:/.%2F_ $\x01\né", max_size=8)
GRID = [0.0, 2.0, 6.0]

pytestmark = pytest.mark.filterwarnings("ignore:Glyph .* missing from font")


@pytest.fixture(scope="module")
def fit():
    return Toy.example(60).fit(method="laplace", draws=200, seed=1, progress=False)


def with_groups(fit, column, labels):
    """The same posterior, over a table that has these groups in one more column."""
    table = fit.model.data.copy()
    table[column] = [labels[k % len(labels)] for k in range(len(table))]
    return Fit(Toy(table, covariates="male + income"), fit.idata)


def tables(fit, by):
    """Every table that has a row for each group."""
    quiet = {"by": by, "draws": 25, "progress": False}
    result = fit.compare(**quiet)
    best = fit.optimise(Tutoring, GRID, lambda x: x["score"] - x["value"] ** 2 / 4, **quiet)
    found = result.summary(), result.rank("score"), fit.sensitivity(result), best.summary()
    return [table.reset_index(drop=not any(table.index.names)) for table in found]


@pytest.fixture(scope="module")
def ordinary(fit):
    return tables(with_groups(fit, "area", ["east", "west"]), "area")


@pytest.fixture(scope="module")
def grouped(fit):
    return with_groups(fit, "area", ["east", "west"]).compare(by="area", draws=4, progress=False)


def drawn_text(figure):
    """The text in a figure, as it is drawn."""
    svg = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    return {node.text for node in ElementTree.fromstring(svg.getvalue()).iter()}


@settings(max_examples=50)
@given(TEXT, TEXT, st.sets(st.sampled_from(OURS)))
def test_a_stored_name_is_safe_distinct_and_shown_as_written(first, second, taken):
    for name in (first, names.stored(first), *taken):
        held = names.stored(name, taken)
        assert names.shown(held) == name
        assert held.isprintable() and "/" not in held and held not in taken
        assert (held == names.stored(second, taken)) == (name == second)


def test_ordinary_names_keep_their_columns(ordinary):
    assert [list(table)[:4] for table in ordinary] == [
        ["outcome", "policy", "area", "mark"],
        ["area", "policy", "level", "p_best"],
        ["outcome", "policy", "area", "mark"],
        ["area", "best_on_average", "mean", "lower"],
    ]


@settings(max_examples=25)
@given(st.lists(st.sampled_from(OURS + ODD) | TEXT, min_size=3, max_size=3, unique=True))
def test_a_summary_and_a_ranking_keep_every_name(grouped, chosen):
    dim, policy, label = chosen
    assume(dim not in grouped.levels.variables and policy != "status_quo")
    parts = [
        part.assign_coords(policy=[*part["policy"].values[:-1], policy])
        for part in (grouped.levels, grouped.simulation_error, grouped.convergence)
    ]
    parts[:2] = [part.assign_coords(area=[label, "west"]).rename(area=dim) for part in parts[:2]]
    result = be.Comparison(*parts)
    summary, ranking = result.summary(), result.rank("score").reset_index()
    assert summary.columns.is_unique
    assert summary.iloc[0, :3].tolist() == ["score", policy, label]
    assert ranking.iloc[1, :2].tolist() == [label, policy]
    assert summary.iloc[0]["level"] == ranking.iloc[1]["level"]


@pytest.mark.parametrize(
    "column", ["policy", "draw", "level", "mean", "value", "shift", "quantile"]
)
def test_a_grouping_of_any_name_gives_the_same_tables(fit, ordinary, column):
    found = tables(with_groups(fit, column, ["east", "west"]), column)
    for table, expected in zip(found, ordinary, strict=True):
        header = table.columns[expected.columns.get_loc("area")]
        assert header in (column, f"{column}_group")
        assert table.columns.is_unique
        pd.testing.assert_frame_equal(table.rename(columns={header: "area"}), expected)


def test_any_labels_reach_plots_files_and_the_report(fit, tmp_path):
    column, policy, labels = "level", "_$a/b$ <i>", ODD
    fit = with_groups(fit, column, labels)
    result = fit.compare({policy: Tutoring()}, by=column, draws=4, progress=False)
    assert {policy, *labels} <= drawn_text(result.plot("score"))
    best = fit.optimise(Tutoring, GRID, "score", by=column, draws=4, progress=False)
    assert {*labels} <= drawn_text(best.plot())

    be.export(result.summary(), tmp_path / "effects.csv")
    rows = list(csv.reader((tmp_path / "effects.csv").read_text("utf-8-sig").splitlines()))
    assert len(set(rows[0])) == len(rows[0])
    assert {row[2].removeprefix("'") for row in rows[1:]} == {*labels}
    assert not any(cell.startswith("=") for row in rows for cell in row)

    write_page(fit.idata, tmp_path / "report.html", result, None)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert {*labels} <= {html.unescape(cell) for cell in re.findall('"row">([^<]*)<', page)}


@pytest.mark.parametrize("column", ["prob", "self", "method"])
def test_a_plot_selects_a_group_of_any_name(fit, column):
    result = with_groups(fit, column, ["east", "west"]).compare(by=column, draws=4, progress=False)
    key = f"{column}_group" if column == "prob" else column
    (panel,) = result.plot("score", **{key: "west"}).axes
    assert [label.get_text() for label in panel.get_yticklabels()] == ["west"]


def test_an_exported_note_takes_no_column_of_the_users(fit, tmp_path):
    result = with_groups(fit, "note", ["east", "west"]).compare(by="note", draws=4, progress=False)
    be.export(result.rank("score"), tmp_path / "rank.csv")
    table = pd.read_csv(tmp_path / "rank.csv")
    assert set(table["note"]) == {"east", "west"}
    assert set(table["note_"]) == {fit.model.data.attrs["note"]}


def test_an_outcome_called_value_can_be_optimised(fit):
    class Valued(Toy):
        def _declare_outcomes(self):
            return {"value": super()._declare_outcomes()["score"]}

        def _measure(self, solution, baseline, groups):
            return {"value": -(groups.mean(solution.mean - baseline.mean - 2) ** 2)}

    fit = Fit(Valued(fit.model.data, covariates="male + income"), fit.idata)
    best = fit.optimise(Tutoring, [0, 2, 4], "value", draws=4, progress=False)
    assert best.summary().loc["value", "best_on_average"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, result: result.summary(90), "'prob' cannot be 90"),
        (lambda fit, result: result.summary(None), "'prob' cannot be None"),
        (lambda fit, result: result.rank(["score"]), "Unknown outcome"),
        (lambda fit, result: result.rank("score", "high"), "'best' cannot be 'high'"),
        (lambda fit, result: result.rank("passed"), "Say which is best"),
        (lambda fit, result: result.plot([]), "'outcomes' cannot be"),
        (lambda fit, result: result.plot(3), "Unknown outcome 3"),
        (lambda fit, result: result.plot(marks=50), "Did you mean 'mark'"),
        (lambda fit, result: result.plot(mark=55), "Unknown mark 55"),
        (lambda fit, result: fit.sensitivity(result.summary()), "'comparison' must be"),
        (lambda fit, result: fit.report(None), "'path' must be"),
        (lambda fit, result: fit.optimise(Tutoring(), GRID, "score"), "'family' cannot be"),
        (lambda fit, result: fit.optimise(Tutoring, GRID, "score", best=1), "'best' cannot be"),
        (lambda fit, result: fit.optimise(Tutoring, GRID, "score", draws=2.5), "'draws' cannot"),
        (lambda fit, result: be.export(result.summary(), 3), "'path' must be"),
        (lambda fit, result: be.plot_check(result), "'check' must be"),
        (lambda fit, result: be.plot_check(fit.check(draws=2), "quantil"), "Did you mean"),
    ],
)
def test_a_wrong_argument_is_named(fit, grouped, call, message):
    with pytest.raises(be.DataError, match=message):
        call(fit, grouped)
