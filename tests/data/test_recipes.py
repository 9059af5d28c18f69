"""Covariates mean for other students what they meant in the fit, and no term is lost."""

import numpy as np
import pandas as pd
import pytest

from bayesedu.data.table import MissingCovariates, Table
from bayesedu.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::bayesedu.DataWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "student": range(60),
        "x": RNG.uniform(1, 9, 60),
        "k": RNG.integers(1, 4, 60),
        "room": RNG.choice(["1", "2b", "2c"], 60),
        "rank": pd.Categorical(RNG.choice([*"abc"], 60), [*"cab"], ordered=True),
    }
)
GAPS = FRAME.assign(x=FRAME["x"].mask(FRAME.index < 5), room=FRAME["room"].mask(FRAME.index > 55))


def fitted(formula, frame=FRAME, **options):
    table = Table(frame, **options)
    return table, table.design(formula)


@pytest.mark.parametrize(
    "formula",
    ["scale(x) + center(log(x)):k", "C(k) * room", "x:rank", "C(scale(x) > 0) + I(rank > 'a')"],
)
@pytest.mark.parametrize("rows", [[3], [7, 2], list(range(0, 60, 3))])
def test_any_few_students_get_the_rows_that_they_had_in_the_fit(formula, rows):
    table, design = fitted(formula)
    # As from another file: no Categorical, and whole numbers as floats.
    others = FRAME.iloc[rows].astype({"rank": "str", "k": "float64"})
    again = Table(others, fitted=table).design(formula)
    assert again.names == design.names
    np.testing.assert_allclose(again.matrix, design.matrix[rows], rtol=1e-14)
    np.testing.assert_array_equal([again.mean, again.sd], [design.mean, design.sd])


def test_one_students_cell_is_read_as_the_fitted_column_was():
    table, design = fitted("room + x")
    one = pd.DataFrame({"student": [1], "ROOM": [1], "x": ["2.5"]})
    assert design.names == ("room[T.2b]", "room[T.2c]", "x")
    assert Table(one, fitted=table).design("room + x").matrix.tolist() == [[0, 0, 2.5]]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("room", {"room": "3a"}, "'room', row 4 .*'3a' is a category.*had 1, 2b, 2c"),
        ("C(k)", {"k": 7}, r"'C\(k\)', row 4 .*7 is a category.*had 1, 2, 3"),
        ("x", {"x": "high"}, "'x', row 4 .*'high' is not a number"),
        ("x", {"x": np.nan}, "'x', row 4 .*no coefficient for that"),
    ],
)
def test_what_the_fit_never_saw_is_refused(formula, change, message):
    other = Table(FRAME.iloc[[4]].assign(**change), fitted=fitted(formula)[0])
    with pytest.raises(DataError, match=message):
        other.design(formula)


def test_each_use_of_a_formula_keeps_its_own_scaling():
    table, whole = fitted("scale(x)")
    doubled = table.evaluate("scale(x)", table.frame.assign(x=2 * table.frame["x"]))[1]
    other = Table(FRAME.iloc[:1], fitted=table)
    np.testing.assert_allclose(other.design("scale(x)").matrix, whole.matrix[:1])
    again = other.evaluate("scale(x)", other.frame.assign(x=2 * other.frame["x"]))[1]
    np.testing.assert_allclose(again, doubled[:1])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("k + x^3", r"I\(x\*\*3\)"),
        ("log(x)**2", r"I\(log\(x\)\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("x + k:x:x", r"I\(x\*\*2\)"),
        ("x - k", r"I\(a - b\)"),
        ("-x", r"I\(a - b\)"),
        ("x/k", r"I\(x/k\)"),
        ("I((x > 2) + (k > 1))", "To count them"),
        ("I((room == '2B') + (k > 1))", "room is never '2B'"),
    ],
)
def test_a_term_that_would_vanish_is_pointed_out(formula, advice):
    with pytest.warns(DataWarning, match=advice):
        fitted(formula)


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("(x + k)**2", 3),
        ("x*k - x:k", 2),
        ("room/x", 5),
        ("C(x > 5)", 1),
        ("C(x > 5) * room", 5),
        ("x + Intercept", 2),
        ("log + log(x) + C(C)", 4),
    ],
)
def test_terms_are_counted_right_without_a_warning(formula, count):
    frame = FRAME.assign(Intercept=FRAME["k"], log=FRAME["x"], C=FRAME["room"])
    assert len(fitted(formula, frame)[1].names) == count


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("k + C(x > 99)", "is constant"),
        ("k + I(2)", "reads no column"),
        ("k + `1`", "pass for the intercept"),
        ("log(room)", "room holds categories"),
        ("I(x == 'a')", "x holds numbers"),
        ("I(log(x - 5) > 0)", "not a finite number"),
        ("C(log(x - 5) > 0)", "not a finite number"),
    ],
)
def test_a_term_without_a_value_is_refused(formula, message):
    with pytest.raises(DataError, match=message):
        fitted(formula, FRAME.assign(**{"1": FRAME["x"]}))


def test_the_refusal_of_a_missing_covariate_names_the_option():
    with pytest.raises(DataError, match=r"'x', row 0 .*missing_covariates='drop' or 'indicator'"):
        fitted("x", GAPS)


def test_an_indicator_marks_the_gap_which_takes_the_mean_or_the_base():
    table, design = fitted("log(x) + room", GAPS, missing_covariates="indicator")
    assert design.names == ("log(x)", "room[T.2b]", "room[T.2c]", "x[missing]", "room[missing]")
    logs = np.log(GAPS["x"])
    rooms = [GAPS["room"] == "2b", GAPS["room"] == "2c"]
    expected = [logs.fillna(logs.mean()), *rooms, logs.isna(), GAPS["room"].isna()]
    np.testing.assert_allclose(design.matrix.T, expected)
    for row in 0, 20, 59:
        one = Table(GAPS.iloc[[row]], missing_covariates="indicator", fitted=table)
        np.testing.assert_allclose(one.design("log(x) + room").matrix[0], design.matrix[row])


def test_columns_missing_together_share_an_indicator():
    frame = GAPS.assign(k=GAPS["k"].mask(GAPS["x"].isna()))
    names = fitted("x + C(k)", frame, missing_covariates="indicator")[1].names
    assert names == ("x", "C(k)[T.2.0]", "C(k)[T.3.0]", "x, k[missing]")


def test_students_without_a_covariate_are_dropped_whole_and_listed():
    table = Table(GAPS.rename(columns={"student": "Student"}), missing_covariates="drop")
    for formula in "x", "room":
        table.expect(["student"])
        with pytest.raises(MissingCovariates) as gaps:
            table.design(formula)
        with pytest.warns(DataWarning, match="They are 0, 1, 2, 3, 4"):
            table = table.exclude(gaps.value)
    table.expect(["student"])
    complete = fitted("scale(x) + room", GAPS.dropna())[1]
    np.testing.assert_array_equal(table.design("scale(x) + room").matrix, complete.matrix)
    assert table.left_out["student"].tolist() == [0, 1, 2, 3, 4, 56, 57, 58, 59]
    assert table.left_out["column"].tolist() == ["x"] * 5 + ["room"] * 4
    assert table.frame.attrs["note"] == "Students left out for a missing covariate: 9."


def test_a_weight_of_two_is_a_repeated_student_in_scaling_and_filling():
    heavy, options = GAPS["k"] == 1, {"missing_covariates": "indicator"}
    twice = pd.concat([GAPS, GAPS[heavy].assign(student=lambda d: d["student"] + 100)])
    weighted = fitted("scale(x) + x:k", GAPS.assign(w=7 + 7 * heavy), weights="w", **options)[1]
    repeated = fitted("scale(x) + x:k", twice, **options)[1]
    np.testing.assert_allclose(weighted.matrix, repeated.matrix[:60], atol=1e-12)


def test_a_students_weight_may_stand_on_one_of_their_rows():
    table = Table(pd.DataFrame({"student": [*"bbaa"], "Weight": [np.nan, 2, 0, 0]}))
    assert list(table.weights("weight").items()) == [("b", 2), ("a", 0)]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1, -1], "row 2 .*below 0"),
        ([1, 1, np.inf], "row 2 .*not a number"),
        ([1, 1, None], "row 2 .*weight is missing"),
        ([1, 2, 1], "row 1 .*differs"),
        ([0, 0, 0], "every weight is zero"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(DataError, match=message):
        Table(pd.DataFrame({"student": [1, 1, 2], "w": weights})).weights("w")
