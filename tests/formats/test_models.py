"""In every built-in model, a column means the same whatever holds it, and after it is stored."""

import pandas as pd
import polars as pl
import pytest

import bayesedu as be
from bayesedu import catalog
from bayesedu.data.packing import pack, unpack
from tests.data.holders import CATEGORIES, NUMBERS, OTHERS

FORMULA = "I(books**2) + campus + band"


@pytest.fixture(scope="module", params=catalog.model_names())
def model(request):
    return catalog.model_class(request.param).example(n=300, seed=1)


@pytest.fixture(scope="module")
def table(model):
    place = pd.Series(pd.factorize(model.data["student"])[0])
    return model.data.assign(
        student=place + 1000,
        books=place % 7 * 15,
        campus=CATEGORIES["integer categories"](place % 3),
        band=CATEGORIES["bands"](place // 3 % 3),
        born=OTHERS["date"](place),
    )


def build(model, table, formula=FORMULA):
    options = model.options.to_dict()
    name = next(k for k in options if k.endswith("covariates") and "missing" not in k)
    return type(model)(table, **options | {name: f"{options[name] or 1} + {formula}"})


@pytest.fixture(scope="module")
def plain(model, table):
    return build(model, table)


def assert_same(ours, theirs):
    """The priors hold the covariates' scales, and so would show a column that was misread."""
    assert ours._coords == theirs._coords
    assert ours._settings() == theirs._settings()
    pd.testing.assert_frame_equal(
        *(m._history(m.data).reset_index(drop=True) for m in (ours, theirs))
    )


@pytest.mark.parametrize("holder", ["nullable", "arrow", "index", "long identifiers"])
def test_the_holder_of_the_data_does_not_matter(model, table, plain, holder):
    held = {
        "nullable": lambda: table.convert_dtypes().assign(books=NUMBERS["Int8"](table["books"])),
        "arrow": lambda: table.convert_dtypes(dtype_backend="pyarrow").assign(
            books=NUMBERS["arrow decimal"](table["books"])
        ),
        "index": lambda: table.set_index(list(table.columns[:2])),
        "long identifiers": lambda: table.assign(student=table["student"] + 10**17),
    }[holder]()
    assert_same(build(model, held), plain)


def test_a_polars_frame_is_read_as_pandas_would_be(model, table):
    table = table.drop(columns=["campus", "band"])
    assert_same(build(model, pl.from_pandas(table), "books"), build(model, table, "books"))


def test_the_stored_table_rebuilds_the_model(plain):
    rebuilt = type(plain)._rebuild(unpack(pack(plain.data)), plain._settings())
    pd.testing.assert_frame_equal(rebuilt.data, plain.data, check_exact=True)
    assert_same(rebuilt, plain)
    assert any("campus[T.8]" in labels for labels in map(list, rebuilt._coords.values()))


def test_a_nonsense_covariate_and_a_vanishing_term_are_reported(model, table):
    with pytest.raises(be.DataError, match=r"'born'.*dates"):
        build(model, table, "born")
    with pytest.warns(be.DataWarning, match=r"I\(books\*\*2\)"):
        build(model, table, "books**2")
