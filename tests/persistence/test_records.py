"""Joining and merging a registrar's tables."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayesedu.errors import DataError
from bayesedu.persistence.records import ReadingOptions, read_records
from tests.persistence.registrar import COLUMNS, FALL, restyled, tables


def read(terms, degrees, students=None, columns=COLUMNS, **options):
    return read_records(terms, degrees, students, columns, ReadingOptions(**options))


def assert_same(one, other):
    assert_frame_equal(one.frame, other.frame, check_exact=True)
    for name in ("calendar", "last_period", "last_degree_period", "scale"):
        assert getattr(one, name) == getattr(other, name)


def causes(records, table="terms"):
    return records.left_out.query("table == @table").set_index("row")["cause"].to_dict()


@pytest.fixture(scope="module")
def plain():
    return read(*tables())


def untidy():
    """Tables small enough to work out by hand."""
    terms = pd.DataFrame(
        [
            ("a", 20004, 4.0, 3, "new"),
            ("a", 20011, 3.0, 12, "first"),
            ("a", 20013, 2.0, 12, "first"),
            ("a", 20013, 2.0, 12, "second"),
            ("a", 20014, 4.0, 4, "summer"),
            ("a", 20021, 3.0, 15, "second"),
            ("a", 20023, 3.5, 9, "master"),
            ("b", 20011, 1.0, 3, "first"),
            ("b", 20011, 3.0, 9, "first"),
            ("b", 20023, np.nan, 0, "first"),
            ("c", 20014, 3.0, 3, "summer"),
        ],
        columns=["id", "term", "term_gpa", "hours", "level"],
    )
    degrees = pd.DataFrame({"id": ["a", "a", "z"], "awarded": [20023, 20021, 20021]})
    students = pd.DataFrame({"id": list("abbcd"), "sex": list("FMMFF"), "act": [30, 20, 21, 25, 9]})
    return terms, degrees, students


def test_rows_are_merged_by_credits_and_every_one_is_accounted_for():
    records = read(*untidy(), calendar=[1, 3])
    frame = records.frame
    assert frame["term"].tolist() == [20011, 20013, 20021, 20011, 20023]
    np.testing.assert_allclose(frame["gpa"], [3.2, 2.5, 3.0, 2.5, np.nan])
    assert frame["credits"].tolist() == [15, 16, 15, 12, 0]
    assert frame["graduated"].tolist() == [False, False, True, False, False]
    assert frame["sex"].tolist() == list("FFFMM")
    np.testing.assert_array_equal(frame["act"], [30, 30, 30, np.nan, np.nan])
    left = causes(records)
    assert len(left) + len(frame) == 11
    assert [left[row] for row in (0, 4, 6, 10)] == [
        "summer before entry, merged with the first term",
        "summer, merged with the term before",
        "after the first degree",
        "no regular term on record",
    ]
    assert causes(records, "degrees") == {0: "not the first degree", 2: "no term on record"}
    assert set(causes(records, "students")) == {2, 3, 4}


@settings(max_examples=10, deadline=None)
@given(st.permutations(range(11)), st.permutations(range(3)), st.permutations(range(5)))
def test_the_order_of_rows_is_immaterial(terms, degrees, students):
    shuffled = (
        table.iloc[order] for table, order in zip(untidy(), (terms, degrees, students), strict=True)
    )
    assert_same(read(*shuffled, calendar=[1, 3]), read(*untidy(), calendar=[1, 3]))


def test_credits_and_grade_points_are_conserved(plain):
    terms, frame = tables()[0], plain.frame
    assert frame["credits"].sum() == terms["hours"].sum()
    assert frame["credits"] @ frame["gpa"] == pytest.approx(terms["hours"] @ terms["term_gpa"])


def test_the_joined_table_is_valid_input(plain):
    assert_same(read_records(plain.frame), plain)
    stored = ReadingOptions.from_dict(json.loads(json.dumps(plain.settled.to_dict())))
    assert_same(read_records(plain.frame, options=stored), plain)
    assert_same(read_records(*tables(), COLUMNS, stored), plain)


@pytest.mark.parametrize(
    ("style", "dates"),
    [("19951",) * 2, ("Fall 1995",) * 2, ("timestamp",) * 2, ("19951", "Fall 1995")],
)
def test_nothing_after_the_last_term_has_any_influence(style, dates):
    terms, degrees, students = tables(quarters_until=0)
    known, awarded = terms["term"] <= 20003, degrees["awarded"] <= 20003
    # The future has quarters, another scale, degrees dated a year early and a new kind of student.
    future = tables(quarters_until=2100)[0].query("term > 20003").assign(term_gpa=77.7, kind=0.5)
    past = terms[known].assign(kind=1)
    later = pd.DataFrame({"id": degrees["id"][~awarded], "awarded": 20004})

    def written(terms, degrees):
        terms = terms.assign(term=restyled(terms["term"], style))
        return terms, degrees.assign(awarded=restyled(degrees["awarded"], dates)), students

    last = restyled(pd.Series([20003]), style)[0]
    whole = written(pd.concat([past, future]), pd.concat([degrees[awarded], later]))
    cut, alone = (
        read(*whole, last_term=last),
        read(*written(past, degrees[awarded]), last_term=last),
    )
    assert_same(cut, alone)
    assert cut.settled == alone.settled
    assert_same(cut, read(*written(past, degrees[awarded])))
    assert (cut.left_out["cause"] == "after the last term").sum() == len(future) + len(later)


def test_degrees_dated_a_year_early_lose_no_term(plain):
    terms, degrees, students = tables()
    degrees["awarded"] -= 10 * (degrees["awarded"] % 10 == FALL)
    records = read(terms, degrees, students)
    assert records.settled.degree_dates == {"20021": "20031"}
    assert "20021 to 20031" in " ".join(records.readings)
    assert_frame_equal(*(r.frame.drop(columns="degree_term") for r in (records, plain)))
    assert records.frame["degree_term"].dropna().tolist() == degrees["awarded"].tolist()
    literal = read(terms, degrees, students, degree_dates={})
    assert "after the first degree" in set(literal.left_out["cause"])


@pytest.mark.parametrize("kind", ["Fall 1995", "199510", "ceremony"])
def test_degrees_dated_in_another_code(kind, plain):
    terms, degrees, students = tables()
    year, season = divmod(degrees["awarded"], 10)
    year += season > FALL
    if kind == "ceremony":
        days = season.map({1: "-12-", 3: "-05-", 4: "-08-"}) + (10 + year % 9).astype(str)
        degrees["awarded"] = pd.to_datetime(year.astype(str) + days)
    else:
        degrees["awarded"] = restyled(degrees["awarded"], kind)
    records = read(terms, degrees, students)
    assert_frame_equal(*(r.frame.drop(columns="degree_term") for r in (records, plain)))
    periods = [r.calendar.periods(r.frame["degree_term"].dropna()) for r in (records, plain)]
    np.testing.assert_array_equal(*periods)


def test_degrees_dated_by_year_leave_the_last_year_open(plain):
    terms, degrees, students = tables()
    year, season = divmod(degrees["awarded"], 10)
    records = read(terms, degrees.assign(awarded=year + (season > FALL)), students)
    assert records.calendar.label(records.last_degree_period) == "20031"
    known = ~(plain.frame["degree_term"] > 20031)
    assert records.frame["graduated"][known].equals(plain.frame["graduated"][known])


@pytest.mark.parametrize("where", ["every row", "last row", "students", "undated table"])
def test_other_records_of_degrees(where, plain):
    terms, degrees, students = tables()
    finished = terms["id"].isin(degrees["id"])
    if where == "students":
        students["graduated"] = np.where(students["id"].isin(degrees["id"]), "Yes", "No")
    elif where != "undated table":
        terms["graduated"] = finished & (
            ~terms["id"].duplicated(keep="last") | (where == "every row")
        )
    columns = {k: v for k, v in COLUMNS.items() if k != "degree_term"}
    table = degrees[["id"]] if where == "undated table" else None
    assert_frame_equal(
        read(terms, table, students, columns).frame, plain.frame.drop(columns="degree_term")
    )
    early = read(terms, table, students, columns, last_term=20001).frame
    assert early["graduated"].sum() == (degrees["awarded"] <= 20001).sum()


def test_identifiers_that_are_typed_and_named_differently(plain):
    terms, degrees, students = tables()
    degrees["id"] = degrees["id"].map("{:05}".format)
    students = students.astype({"id": float}).rename(columns={"id": "EMPLID"})
    assert_same(read(terms, degrees, students), plain)
    with pytest.raises(DataError, match="No student in the table of degrees"):
        read(terms, degrees.assign(id="S" + degrees["id"]))


def test_a_loose_match_never_joins_two_students():
    terms = pd.DataFrame({"student": ["007", "7"], "term": 20011, "gpa": 3.0})
    records = read_records(terms, pd.DataFrame({"student": ["7", "07"]}))
    assert records.frame["graduated"].tolist() == [False, True]
    assert causes(records, "degrees") == {1: "no term on record"}


@pytest.mark.parametrize(("worst", "best"), [(0, 10), (0, 20), (0, 100), (5, 1), (0, 4.3)])
def test_the_scale_and_its_direction_are_inferred(worst, best):
    terms, degrees, _ = tables()
    terms["term_gpa"] = worst + (best - worst) * np.maximum(terms["term_gpa"] - 1, 0) / 3
    terms["term_gpa"] = terms["term_gpa"].round(2)
    assert read(terms, degrees).scale == (worst, best)


@pytest.mark.parametrize("stray", [9.3, 99, -1])
def test_grades_off_the_scale_are_named_or_read_as_missing(stray):
    terms, degrees, _ = tables()
    terms.loc[::20, "term_gpa"] = stray
    with pytest.raises(DataError, match=rf"'term_gpa', row 20 \(student \d+\): {stray} is off"):
        read(terms, degrees)
    records = read(terms, degrees, off_scale="missing")
    assert records.frame["gpa"].dropna().between(0, 4).all()
    assert records.left_out["cause"].str.contains("off the scale").sum() == len(terms[::20])


def test_a_term_without_courses_has_no_grade():
    terms = pd.DataFrame(
        {"student": 1, "term": [1, 2, 3], "gpa": 0.0, "credits": 0, "graduated": 0}
    )
    assert read_records(terms).frame["gpa"].tolist() == [0, 0, 0]
    marked = terms.assign(attempted=[12, 0, 12], coop=["No", "No", "Yes"])
    assert read_records(marked).frame["gpa"].isna().tolist() == [False, True, True]


def test_one_new_student_is_read_as_the_fitted_ones_were():
    fitted = read(*tables(), gpa_scale=(4, 0), last_term=20001)
    new = pd.DataFrame({"id": "x", "term": [20213, 20214], "term_gpa": [3.0, 1.0], "hours": [9, 3]})
    records = read_records(new, None, None, COLUMNS, fitted.settled, calendar=fitted.calendar)
    assert records.frame[["term", "gpa", "graduated"]].values.tolist() == [[20213, 2.5, False]]
    assert (records.scale, records.last_period) == ((4, 0), fitted.last_period + 43)


def test_an_empty_degree_table_means_that_nobody_has_finished():
    terms, degrees, _ = tables()
    assert not read(terms, degrees[:0]).frame["graduated"].any()


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        (0, "term_gpa", "W", "'term_gpa', row 3 .*'W' is not a number"),
        (0, "hours", -3, "'hours', row 3 .*below 0"),
        (0, "id", None, "'id', row 3: the value is missing"),
        (1, "awarded", "pending", "table of degrees: Column 'awarded', row 3 .*'pending'"),
    ],
)
def test_a_bad_cell_is_named(table, column, value, message):
    given = [frame.astype(object) for frame in tables()]
    given[table].loc[3, column] = value
    with pytest.raises(DataError, match=message):
        read(*given)


def test_degrees_and_columns_must_be_there():
    terms, degrees, _ = tables()
    with pytest.raises(DataError, match="no record of degrees"):
        read(terms, None, None, {"student": "id", "gpa": "term_gpa"})
    with pytest.raises(DataError, match=r"given for 'credits'.*Did you mean 'hours'"):
        read(terms, degrees, None, COLUMNS | {"credits": "hour"})
