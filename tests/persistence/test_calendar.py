"""Term codes, the calendar that is inferred from them, and the ends of an extract."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesedu.errors import DataError
from bayesedu.persistence.records import Calendar, ReadingOptions, read_records
from bayesedu.persistence.records.codes import recognise, spell
from tests.persistence.registrar import COLUMNS, FALL, SPRING, STYLES, SUMMER, restyled, tables


def read(terms, degrees, **options):
    return read_records(terms, degrees, None, COLUMNS, ReadingOptions(**options))


def careers(records):
    """All that the model sees, whatever the codes were."""
    periods = records.calendar.periods(records.frame["term"])
    start = periods.min()
    assert start % records.calendar.per_year == 0
    frame = records.frame[["student", "gpa", "credits", "graduated"]].assign(t=periods - start)
    ends = records.last_period - start, records.last_degree_period - start
    return frame.to_dict("list"), records.calendar.per_year, ends


@pytest.fixture(scope="module")
def plain():
    return careers(read(*tables()[:2]))


@settings(max_examples=60, deadline=None)
@given(
    st.sampled_from([s for s in STYLES if "after" not in s]),
    st.integers(1975, 2040),
    st.integers(3, 12),
)
def test_periods_count_regular_terms_and_labels_undo_them(style, start, years):
    codes = [
        spell(STYLES[style](start + y, s)) for y in range(years) for s in (FALL, SPRING, SUMMER)
    ]
    calendar = Calendar(recognise(codes), tuple(codes[:2]))
    periods = calendar.periods(codes)
    assert periods[0] % 2 == 0
    assert (periods - periods[0]).tolist() == [2 * y + k for y in range(years) for k in (0, 1, 1)]
    future = periods[0] + np.arange(30)
    assert calendar.periods(calendar.labels(future)).tolist() == future.tolist()
    if calendar.code.family != "dates":
        assert list(map(str, calendar.labels(periods[::3]))) == codes[::3]


@pytest.mark.parametrize("style", list(STYLES)[1:])
def test_every_style_of_code_gives_the_same_careers(style, plain):
    terms, degrees, _ = tables()
    terms["term"], degrees["awarded"] = (
        restyled(terms["term"], style),
        restyled(degrees["awarded"], style),
    )
    records = read(terms, degrees)
    assert careers(records) == plain
    again = read_records(records.frame, options=records.settled)
    pd.testing.assert_frame_equal(again.frame, records.frame)


@pytest.mark.parametrize("style", ["19951", "Fall 1995", "timestamp"])
def test_quarters(style):
    terms, degrees, _ = tables(quarters_until=2100)
    terms["term"], degrees["awarded"] = (
        restyled(terms["term"], style),
        restyled(degrees["awarded"], style),
    )
    records = read(terms, degrees)
    assert records.calendar.per_year == 3
    assert records.held.tolist() == [True] * 30


def test_a_term_that_is_abolished_is_not_a_pause():
    records = read(*tables(quarters_until=2000)[:2])
    calendar = records.calendar
    assert calendar.labels(records.held.index[~records.held]).tolist() == [
        20002,
        20012,
        20022,
        20032,
    ]
    assert calendar.held(calendar.periods([20101, 20102, 20103])).tolist() == [True, False, True]


@pytest.mark.parametrize(("quarters_until", "summers"), [(0, True), (0, False), (2100, False)])
def test_consecutive_numbers(quarters_until, summers):
    terms, degrees, _ = tables(quarters_until)
    if not summers:
        terms, degrees = (
            terms[terms["term"] % 10 != SUMMER],
            degrees[degrees["awarded"] % 10 != SUMMER],
        )
    expected = careers(read(terms, degrees))
    number = {code: k + 1 for k, code in enumerate(np.unique(terms["term"]))}
    terms, degrees = (
        terms.assign(term=terms["term"].map(number)),
        degrees.assign(awarded=degrees["awarded"].map(number)),
    )
    records = read(terms, degrees)
    assert careers(records) == expected
    assert careers(read_records(records.frame, options=records.settled)) == expected


@pytest.mark.parametrize("style", ["19951", "Fall 1995"])
def test_the_year_in_a_column_of_its_own(style, plain):
    terms, degrees, _ = tables()
    if style == "19951":
        terms["year"], terms["term"] = divmod(terms["term"], 10)
    else:
        terms[["term", "year"]] = restyled(terms["term"], style).str.split(expand=True)
    degrees["awarded"] = restyled(degrees["awarded"], style)
    assert careers(read(terms, degrees)) == plain


def test_german_semesters():
    codes = ["WS 2018/19", "SoSe 2019", "WS 2019/20", "SoSe 2020"]
    terms = pd.DataFrame({"student": 1, "term": codes[::-1], "gpa": 2.0, "graduated": False})
    records = read_records(terms)
    assert records.frame["term"].tolist() == codes
    assert records.calendar.periods(codes[:1]) % 2 == 0


@pytest.mark.parametrize("calendar", [[20001, 20003, 20004], [1, 3, 4], "1, 3, 4", 3, "trimesters"])
def test_the_calendar_option_makes_summers_regular(calendar):
    terms, degrees, _ = tables()
    records = read(terms, degrees, calendar=calendar, skipped_terms=[])
    assert records.frame["term"].tolist() == terms["term"].tolist()


def test_a_term_that_may_be_regular_or_optional_is_refused():
    terms, degrees, _ = tables(quarters_until=2100)
    terms = terms[(terms["term"] % 10 != 2) | (np.random.default_rng(0).random(len(terms)) < 0.75)]
    with pytest.raises(DataError, match=r"such as 19942 regular, or optional.*`calendar`"):
        read(terms, degrees)
    assert read(terms, degrees, calendar="quarters").calendar.per_year == 3


@pytest.mark.parametrize(
    ("codes", "options", "message"),
    [
        (["Fall 1995", "Sprung 1996"], {}, r"'term', row 1 \(student 1\): 'Sprung 1996' is not a"),
        ([19951, None], {}, "row 1 .*the value is missing"),
        ([19951, 20951], {}, "No term lies between 19951 and 20951"),
        (["02/09/1995", "03/02/1996"], {}, "day or the month first"),
        ([19951, 19953], {"calendar": [19953, 19951]}, "one academic year, in order"),
        ([19951, 19953], {"calendar": [1, 2]}, "names the term '2', which no row has"),
        ([19951, 19953], {"last_term": "soon"}, "'last_term' cannot be 'soon'"),
        ([19951, 19953], {"last_term": 19901}, "Every row would be set aside"),
    ],
)
def test_codes_that_cannot_be_placed(codes, options, message):
    terms = pd.DataFrame({"student": 1, "term": codes, "gpa": 3.0, "graduated": False})
    with pytest.raises(DataError, match=message):
        read_records(terms, options=ReadingOptions(**options))


def test_a_ragged_end_is_cut_and_a_dwindling_cohort_is_not():
    terms, degrees, _ = tables()
    ragged = terms[(terms["term"] < 20031) | (terms["id"] % 7 == 0)]
    records = read(ragged, degrees[degrees["awarded"] < 20031])
    assert records.calendar.label(records.last_period) == "20023"
    assert (records.left_out["cause"] == "after the last term").sum() == (
        ragged["term"] > 20024
    ).sum()
    assert read(ragged, degrees, last_term=20033).frame["term"].max() == 20033
    cohort = read(terms[terms["id"] % 10 == 0], degrees)
    assert "after the last term" not in set(cohort.left_out["cause"])


def test_degrees_that_stop_before_the_terms_do():
    terms, degrees, _ = tables()
    records = read(terms, degrees[degrees["awarded"] < 20023])
    assert records.calendar.label(records.last_period) == "20033"
    assert records.calendar.label(records.last_degree_period) == "20021"
    given = read(terms, degrees, last_degree_term=20011)
    assert given.calendar.label(given.last_degree_period) == "20011"
