import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesedu as be
from bayesedu.retaking import normalise_gpa


def changed(table, column, value, row=7):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("attempt", 0, r"'attempt', row 7 \(student 8\): 0 is below 1"),
        ("attempt", 1.5, "'attempt', row 7.*not a whole number"),
        ("student", 3, "'student', row 7.*student 3 is repeated"),
        ("math", None, "'math', row 7.*missing"),
        ("gpa", "good", "'gpa', row 7.*not a number"),
        ("science", 9999, "'science', row 7.*sds from the median"),
        ("group", "rich", "'group', row 7.*'rich' is not one of low, middle, high"),
    ],
)
def test_a_bad_cell_is_named(small, column, value, message):
    with pytest.raises(be.DataError, match=message):
        be.Retaking(changed(small.data, column, value), **small.options.to_dict())


def test_a_group_needs_first_time_takers(small):
    table = small.data[(small.data["group"] != "high") | (small.data["attempt"] > 1)]
    with pytest.raises(be.DataError, match=r"row \d+.*group 'high' has no first-time takers"):
        be.Retaking(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 1]}, "2 'weights' for 4 subjects"),
        ({"weights": {"math": 1}}, "'weights' are for math, but the subjects are"),
        ({"weights": [0, 0, 0, 0]}, "above zero"),
        ({"subjects": ["math", "science"]}, "Give 'weights'"),
        ({"subjects": ["math", "math"]}, "twice"),
        ({"subjects": ["gpa"], "weights": [1]}, "another meaning"),
        ({"anchors": ["maths"]}, "Did you mean 'math'"),
        ({"horizon": 4}, "top_attempt"),
        ({"knots": [2, 1]}, "must rise"),
        ({"groups": ["low", "middle", "high", "top"]}, "'top' has no students"),
        ({"covariates": "male + gpa"}, "'gpa' cannot be a covariate"),
        ({"covariates": "male + private", "schooling": True}, "must include 'tutoring'"),
    ],
)
def test_a_bad_option_is_named(small, options, message):
    with pytest.raises(be.DataError, match=message):
        be.Retaking(small.data, **options)


def test_a_student_attends_one_kind_of_school(extended):
    table = changed(changed(extended[0].data, "private", 1), "anatolian", 1)
    with pytest.raises(be.DataError, match=r"row 7.*two kinds of school"):
        be.Retaking(table, **extended[0].options.to_dict())


def test_utility_weights_must_be_shares(small, truth):
    with pytest.raises(be.DataError, match="sum to one"):
        small.log_likelihood(truth | {"utility_weight": 0.2})


def test_the_order_and_names_of_rows_columns_and_groups_do_not_matter(small, truth):
    table = small.data.sample(frac=1, random_state=0).rename(columns={"attempt": "sitting"})
    options = small.options.to_dict() | {"groups": None}
    model = be.Retaking(table, columns={"attempt": "sitting"}, **options)
    assert model.options.groups == ("high", "low", "middle")
    xr.testing.assert_allclose(model.log_likelihood(truth), small.log_likelihood(truth))


def test_attempts_past_the_top_code_are_kept_and_pooled(small, truth):
    table = small.data.assign(attempt=small.data["attempt"].replace(5, 9))
    model = be.Retaking(table, **small.options.to_dict())
    assert model.data["attempt"].max() == 9
    xr.testing.assert_equal(model.log_likelihood(truth), small.log_likelihood(truth))


def test_knots_that_miss_many_scores_are_warned_of(small):
    with pytest.warns(be.DataWarning, match=r"below 160 .* above 210, and \d+% of the") as caught:
        be.Retaking(small.data, knots=[180, 190])
    assert caught[0].filename == __file__


def test_knots_from_the_data_are_recorded_so_that_simulated_tables_share_them(small):
    model = be.Retaking(small.data)
    assert len(model.options.knots) == 10
    assert be.Retaking(small.data[::2], **model.options.to_dict()).options == model.options


def test_the_example_is_labelled_and_repeatable(small):
    assert "Synthetic" in small.data.attrs["note"]
    pd.testing.assert_frame_equal(be.Retaking.example(600).data, small.data)
    assert not be.Retaking.example(600, seed=1).data.equals(small.data)


SCHOOLS = pd.DataFrame(
    {
        "school": ["lax", "lax", "strict", "strict", "tiny"],
        "school_type": ["public", "public", "private", "private", "public"],
        "raw_gpa": [9.0, 7.0, 7.0, 5.0, 8.0],
        "math": [50.0, 30.0, 70.0, 50.0, 70.0],
    },
    index=list("vwxyz"),
)
ONE_SUBJECT = {"subjects": ["math"], "weights": [1], "min_students": 2}


def test_gpa_is_normalised_as_in_equation_14():
    # GPA per point of score: 8/40 in the lax school, 6/60 in the strict one, 8/50 in public ones.
    adjustment = np.array([8 / 40, 8 / 40, 6 / 60, 6 / 60, 8 / 50]) * 54 / 7.2
    deflated = SCHOOLS["raw_gpa"] / adjustment
    expected = (100 * deflated / deflated.max()).rename("gpa")
    pd.testing.assert_series_equal(normalise_gpa(SCHOOLS, **ONE_SUBJECT), expected)


def test_small_schools_of_no_type_take_the_overall_ratio_with_a_warning():
    with pytest.warns(be.DataWarning, match="1 students are in schools of fewer than 2"):
        gpa = normalise_gpa(SCHOOLS.drop(columns="school_type"), **ONE_SUBJECT)
    assert gpa["z"] == pytest.approx(100 * (8 * 54 / 7.2) / 70)


def test_a_school_whose_mean_score_is_not_positive_is_refused():
    with pytest.raises(be.DataError, match=r"row v.*above zero"):
        normalise_gpa(SCHOOLS.assign(math=[-5, 0, 70, 50, 70]), **ONE_SUBJECT)
