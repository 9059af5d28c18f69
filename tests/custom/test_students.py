"""A user's model with weights, with gaps in its covariates, and over other students."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from tests.custom.models import COLLEGE, MACHINES, College, Grant, Machines, college, machines


@pytest.fixture(scope="module")
def table():
    return college(60).data


def differ(first, second):
    return all(not np.allclose(first[k], second[k], equal_nan=True) for k in first.data_vars)


def test_a_weight_of_two_is_a_repeated_student(table):
    rich = table["income"] > 3
    again = table[rich].assign(student=table["student"] + 1000)
    plain, repeated = College(table), College(pd.concat([table, again]))
    weighted = College(table.assign(w=1 + rich), weights="w")
    found, expected, ignored = (
        model.outcomes(COLLEGE, Grant(), by="campus") for model in (weighted, repeated, plain)
    )
    xr.testing.assert_allclose(found, expected)
    assert differ(found, ignored)
    # The user's own statistics are theirs to weight.
    found, expected, ignored = (
        model._statistics(model.data).drop_vars(["rows", "grade"])
        for model in (weighted, repeated, plain)
    )
    xr.testing.assert_allclose(found, expected)
    assert differ(found, ignored)


@pytest.mark.filterwarnings("error")
def test_a_group_of_no_weight_has_no_outcomes(table):
    model = College(table.assign(w=1.0 * (table["campus"] == "north")), weights="w")
    assert model.outcomes(COLLEGE, by="campus")["value"].isnull().values.tolist() == [False, True]


def test_a_class_may_use_the_name_of_a_shared_option_for_itself(table):
    assert type("Own", (College,), {"weights": [0.5, 0.5]})(table).options.weights is None


def test_a_missing_type_covariate_is_refused_dropped_or_marked(table):
    gaps = table.assign(income=table["income"].mask(table["student"] < 5))
    with pytest.raises(be.DataError, match="missing_covariates"):
        College(gaps)
    with pytest.warns(be.DataWarning):
        dropped = College(gaps, missing_covariates="drop")
    assert dropped.left_out["student"].tolist() == [0, 1, 2, 3, 4]
    expected = College(table[table["student"] >= 5]).log_likelihood(COLLEGE)
    xr.testing.assert_equal(dropped.log_likelihood(COLLEGE), expected)
    marked = College(gaps, missing_covariates="indicator")
    assert len(marked.log_likelihood(COLLEGE | {"type_coef": [[0.8, 0.1]]})) == 60


def test_one_other_student_needs_only_a_first_state(table):
    model = College(table)
    expected = model.outcomes(COLLEGE, Grant(), by="student").sel(student=7, drop=True)
    history = table[table["student"] == 7]
    for given in history, history.head(1).drop(columns=["choice", "grade"]):
        found = model._for_students(given).outcomes(COLLEGE, Grant())
        xr.testing.assert_allclose(found.drop_vars("outlay"), expected.drop_vars("outlay"))


def test_without_a_horizon_other_students_are_followed_as_long_as_the_fitted():
    class Fleet(Machines):
        reported = {"demand": be.Outcome("replacements", "share", ("period",))}

        def measure(self, p, s, people):
            return {"demand": people.share("replace")}

    model = Fleet(machines(6, 4).data)
    new = pd.DataFrame({"student": ["a"], "period": 0, "plant": 2, "wear": 0})
    expected = model.outcomes(MACHINES, by="plant").sel(plant=2, drop=True)
    xr.testing.assert_allclose(model._for_students(new).outcomes(MACHINES), expected)
    late = model._for_students(new.assign(period=5)).outcomes(MACHINES)["demand"]
    assert late.dropna("period").to_series().to_dict() == {5: pytest.approx(expected["demand"][0])}


@pytest.mark.parametrize("keys", [["student"], ["student", "period"], ["period", "campus"]])
def test_keys_may_be_in_the_index(table, keys):
    expected = College(table).log_likelihood(COLLEGE)
    xr.testing.assert_equal(College(table.set_index(keys)).log_likelihood(COLLEGE), expected)
