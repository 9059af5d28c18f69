"""Whatever holds the data, a table has a few column types, and they are stored exactly."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesedu.data.columns import canonical
from bayesedu.data.packing import pack, unpack
from bayesedu.data.readers import as_frame
from bayesedu.data.table import Table
from bayesedu.errors import DataError, DataWarning
from tests.data.holders import CATEGORIES, NAMES, NUMBERS, OTHERS

CODES = pd.Series([2, 0, 1, 1, 0, 2, 2, 0])
EVERY = NUMBERS | CATEGORIES | OTHERS


def design(column, formula="x"):
    return Table(pd.DataFrame({"student": range(len(column)), "x": column})).design(formula)


@pytest.mark.parametrize("holder", NUMBERS)
def test_numbers_make_one_slope_and_do_not_overflow(holder):
    made = design(NUMBERS[holder](CODES * 30), "x + I(x**2)")
    assert made.names == ("x", "I(x ** 2)")
    np.testing.assert_array_equal(made.matrix.T, [CODES * 30, CODES**2 * 900])


@pytest.mark.parametrize("holder", CATEGORIES)
def test_categories_make_a_dummy_for_each_but_the_first(holder):
    made = design(CATEGORIES[holder](CODES))
    np.testing.assert_array_equal(made.matrix.T, [CODES == 1, CODES == 2])


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("holder", EVERY)
def test_every_column_becomes_a_canonical_type_once(holder, gap):
    given = EVERY[holder](CODES)
    if gap:
        given = given.iloc[1:].reindex(given.index)
    column = canonical(given)
    values = column.cat.categories if column.dtype == "category" else column
    assert str(values.dtype) in ("int64", "float64", "bool", "str")
    assert column.isna().tolist() == [gap] + [False] * 7
    assert pd.factorize(column[1:])[0].tolist() == pd.factorize(CODES[1:])[0].tolist()
    pd.testing.assert_series_equal(canonical(column), column)
    frame = column.to_frame("x")
    pd.testing.assert_frame_equal(unpack(pack(frame)), frame, check_exact=True)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.dictionaries(NAMES, st.sampled_from(list(EVERY)), min_size=1, max_size=4))
def test_any_header_is_stored(columns):
    frame = pd.DataFrame({name: canonical(EVERY[kind](CODES)) for name, kind in columns.items()})
    frame.attrs = {"note": "Synthetic.", "unstorable": object()}
    back = unpack(pack(frame))
    pd.testing.assert_frame_equal(back, frame, check_exact=True)
    assert back.attrs == {"note": "Synthetic."}


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (pd.Series([10**17 + 1, None], dtype="Int64"), "100000000000000001"),
        (pd.Series([2**63 + 1], dtype="uint64"), "9223372036854775809"),
        (pd.Series([10**20 + 1, None]), "100000000000000000001"),
        (pd.Series([Decimal("100000000000000000001.0")]), "100000000000000000001"),
        (pd.Series([10**17 + 1, None], dtype="int64[pyarrow]"), "100000000000000001"),
        (pd.Series([datetime.date(2020, 9, 1)]), "2020-09-01"),
        (pd.to_datetime(pd.Series(["2020-09-01 00:00", "2020-09-01 08:30"])), "2020-09-01"),
        (pd.Series([uuid.UUID(int=1)]), "00000000-0000-0000-0000-000000000001"),
        (pd.Series(["Zoë".encode()]), "Zoë"),
    ],
)
def test_identifiers_and_dates_keep_every_digit(column, text):
    assert canonical(column)[0] == text


def test_single_precision_is_read_as_it_was_typed():
    assert canonical(pd.Series([3.1, 123456792], dtype="float32")).tolist() == [3.1, 123456792]


def test_an_identifier_that_a_float_has_rounded_is_refused():
    table = Table(pd.DataFrame({"student": [1e17, 2e17]}))
    table.labels("student")
    with pytest.raises(DataError, match="lost its last digits"):
        table.raise_problems()


MANY = pd.Series(range(60)) // 2


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (OTHERS["date"](MANY), "one of 30 dates"),
        (OTHERS["date"](MANY).dt.strftime("%d/%m/%Y"), "one of 30 dates"),
        (OTHERS["duration"](MANY), "durations"),
        (OTHERS["list"](MANY), "lists"),
        (OTHERS["complex"](MANY), "complex"),
        (OTHERS["long"](MANY), "digits of an identifier"),
        (OTHERS["bytes"](MANY), "could not be read as text"),
        (pd.Series([f"name {k}" for k in range(60)]), "like a name or an identifier"),
        (pd.Series(["a", "b", "#REF!"] * 3), "failed formula"),
    ],
)
def test_a_covariate_that_would_make_nonsense_is_refused(column, cause):
    with pytest.raises(DataError, match=f"Column 'x'.*{cause}"):
        design(column)


def test_the_identifier_is_no_covariate():
    with pytest.raises(DataError, match="identifies the students"):
        design(CODES, "student")


def test_a_few_dates_are_categories_with_a_warning():
    with pytest.warns(DataWarning, match=r"holds dates.*C\(x\)"):
        assert design(OTHERS["date"](CODES)).names == ("x[T.2020-01-02]", "x[T.2020-01-03]")


PLAIN = {"student": [10**17 + 1, 10**17 + 2, None], "gpa": [3.1, None, 2.0], "area": list("sns")}


class OnlyArrow:
    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(PLAIN).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame(PLAIN),
        pl.LazyFrame(PLAIN),
        pl.DataFrame(PLAIN, {"student": pl.Int128, "gpa": pl.Float32, "area": pl.String}),
        pa.table(PLAIN),
        pa.record_batch(PLAIN),
        OnlyArrow(),
        pa.table(PLAIN).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=lambda source: type(source).__name__,
)
def test_any_library_gives_the_same_table(source):
    expected = pd.DataFrame(PLAIN | {"student": ["100000000000000001", "100000000000000002", None]})
    pd.testing.assert_frame_equal(as_frame(source), expected, check_exact=True)


def test_polars_categories_have_their_declared_order_or_else_the_alphabets():
    kinds = {"a": pl.Enum(["z", "m", "a"]), "b": pl.Categorical}
    frame = as_frame(pl.DataFrame({"a": list("mza"), "b": list("mza")}, kinds))
    assert [list(column.cat.categories) for _, column in frame.items()] == [[*"zma"], [*"amz"]]


def test_keys_in_the_index_become_columns_and_name_the_rows():
    frame = pd.DataFrame({"id": [7, 7], "term": [1, 2], "gpa": [3, 9]}).set_index(["id", "term"])
    table = Table(frame, {"student": "id"})
    assert table.frame.to_dict("list") == {"student": [7, 7], "term": [1, 2], "gpa": [3, 9]}
    table.numbers("gpa", 0, 4)
    with pytest.raises(DataError, match=r"row \(7, 2\)"):
        table.raise_problems()


def test_a_column_wins_over_the_index():
    frame = pd.DataFrame({"id": [7, 8]}, pd.Index([1, 2], name="student"))
    assert Table(frame, {"student": "id"}).frame.to_dict("list") == {"student": [7, 8]}
    assert list(Table(frame.set_index("id", drop=False)).frame) == ["id"]


def test_headers_of_several_levels_are_joined():
    long = pd.DataFrame({"student": [1, 1], "term": [1, 2], "gpa": [3.0, 2.0]})
    assert list(as_frame(long.set_index(["student", "term"]).unstack())) == [
        "student",
        "gpa_1",
        "gpa_2",
    ]
