"""School systems and tables, good and bad."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.study.spec import Study
from bayesedu.tracking import FLANDERS, Elective, Track, published, two_tracks
from bayesedu.tracking.lattice import Lattice
from tests.contract import prior_draws

A, M, P, V = "academic", "middle_theoretical", "middle_practical", "vocational"
GOOD = [(A, grade, A) for grade in range(7, 13)]


def pupil(years, student=1, **columns):
    table = pd.DataFrame(years, columns=["program", "grade", "certificate"])
    fixed = {
        "entry_age": 12,
        "classics_allowed": A,
        "math_allowed": A,
        "college": "none",
        "degree": "none",
    }
    return table.assign(**{"student": student, "year": 1990 + table.index} | fixed | columns)


def test_only_reachable_states_are_built():
    lattice = Lattice(FLANDERS)
    assert (len(lattice.choices_in), len(lattice.moves)) == (1 + 1245, 693)
    assert len(Lattice(replace(FLANDERS, max_delay=3)).choices_in) == 1 + 751


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"max_years": 6}, "a diploma takes 7 years"),
        ({"last_grade": 6}, "before first_grade"),
        ({"compulsory_age": 25}, "compulsory until 25"),
        ({"last_upgrade_grade": 12}, "last_upgrade_grade 12"),
        ({"free_pass_grades": (11,)}, "free pass after grade 11"),
        ({"electives": (Elective("art", ("academik",), 7),)}, "Did you mean 'academic'"),
        ({"electives": (Elective("art", (A,), 12),)}, "nobody can take up 'art'"),
        ({"tracks": (Track(A), Track(A))}, "used twice"),
        ({"tracks": (Track("none"),)}, "reserved"),
        ({"max_delay": 0}, "a pupil of 14 can neither go on nor leave"),
        (
            {"electives": tuple(Elective(f"e{k}", (A,), 7) for k in range(30))},
            r"30 electives and 9 years give [\d,]+ states",
        ),
    ],
)
def test_a_bad_system_is_refused_with_its_cause(change, cause):
    with pytest.raises(be.DataError, match=cause):
        be.Tracking(pupil(GOOD), system=replace(FLANDERS, **change))


@pytest.mark.parametrize(
    ("years", "columns", "message"),
    [
        ([(A, 8, A)], {}, "1990, .* school starts in grade 7"),
        ([(A, 7, M), (A, 8, A)], {}, "1991, .* certificate does not open this track"),
        ([(A, 7, A), (A, 7, A)], {}, "1991, .* cannot be repeated in a program that the cert"),
        ([(A, 7, A), (A, 9, A)], {}, "1991, .* leads only to itself or to the next"),
        ([(V, 7, V), (P, 8, P)], {}, "1991, .* nobody moves up from vocational"),
        ([(A, 7, A), (f"{A}+classics", 8, A)], {}, "classics must be taken from grade 7"),
        ([*GOOD[:2], (f"{A}+math", 9, A)], {"math_allowed": M}, "1992, .* excludes math"),
        ([*GOOD[:2], (M, 9, M), (A, 10, A)], {}, "1993, .* nobody moves up a track into grade 10"),
        ([*GOOD[:5], (M, 12, M)], {}, "1995, .* cannot change after grade 11"),
        ([*GOOD, (A, 12, A)], {}, "1996, .* already graduated"),
        ([(A, 7, "none")], {}, "1990, the certificate is 'none'"),
        ([*GOOD[:2], ("part_time", None, None)], {}, "1992, part-time starts at 15"),
        ([*GOOD[:3], ("part_time", None, None), (V, 10, V)], {}, "no way back from part-time"),
        (GOOD[:4], {}, "1993, the pupil leaves at 16, and school is compulsory until 18"),
        (GOOD, {"year": [1, 2, 4, 5, 6, 7]}, "in year 4, a year is skipped"),
        (GOOD, {"entry_age": 11}, "the age at entry is 11"),
        (GOOD, {"math_allowed": None}, "1991, the certificate must say where"),
        (GOOD, {"college": None}, "a graduate's college is missing"),
        (GOOD, {"degree": "ghent"}, "a degree without having entered college"),
        ([*GOOD[:5], (A, 12, "none")], {"college": "ghent"}, "without the diploma"),
    ],
)
def test_a_forbidden_history_names_pupil_year_and_rule(years, columns, message):
    table = pd.concat([pupil(GOOD), pupil(years, 77, **columns)], ignore_index=True)
    with pytest.raises(be.DataError, match=rf"student 77\): .*{message}"):
        be.Tracking(table)
    with pytest.warns(be.DataWarning, match="rules forbid: 1. They are 77"):
        model = be.Tracking(table, irregular="drop")
    assert model.left_out["student"].tolist() == [77]
    assert model.data["student"].unique().tolist() == [1]


def test_other_bad_input(few):
    data, options = few.data, published.OPTIONS
    cases = [
        (data.drop(columns="travel_vocational"), {}, "'travel_vocational' is missing"),
        (data.assign(travel_academic=-1), {}, "below 0"),
        (data.assign(program="latin"), {}, "'latin' is not one of"),
        (data, {"ses": "math_ability"}, "must be 0 or 1"),
        (data, {"abilities": ["iq"]}, "Unknown covariate in 'abilities'"),
    ]
    for table, changes, message in cases:
        with pytest.raises(be.DataError, match=message):
            be.Tracking(table, **options | changes)


def test_order_names_and_files_do_not_matter(few, truth, tmp_path):
    theirs = few.data.sample(frac=1, random_state=0).rename(columns={"program": "studie"})
    theirs.to_csv(tmp_path / "pupils.csv", index=False)
    model = be.Tracking(tmp_path / "pupils.csv", columns={"program": "studie"}, **published.OPTIONS)
    np.testing.assert_allclose(model.log_likelihood(truth), few.log_likelihood(truth))


def test_travel_by_grade_overrides_the_programs(few, truth):
    def log_likelihood(minutes):
        table = few.data.assign(travel_vocational_13=few.data["travel_vocational"] + minutes)
        return be.Tracking(table, **published.OPTIONS).log_likelihood(truth)

    np.testing.assert_allclose(log_likelihood(0), few.log_likelihood(truth))
    assert (log_likelihood(60) != few.log_likelihood(truth)).all()


def test_a_system_travels_as_json_toml_and_pickle(small):
    options = json.loads(json.dumps(small.options.to_dict()))
    assert be.Tracking(small.data, **options).system == two_tracks.SYSTEM
    assert pickle.loads(pickle.dumps(small)).system == two_tracks.SYSTEM
    study = Study.read(Path(__file__).parents[2] / "models" / "tracking_small.toml")
    assert study.build().system == two_tracks.SYSTEM


def test_covariates_in_other_units_leave_the_prior_of_the_likelihood_alone(small):
    def at_a_fixed_point(table):
        model = be.Tracking(table, **two_tracks.OPTIONS)
        return model.log_likelihood(prior_draws(model, 1)[0])

    rescaled = small.data.assign(ability=500 + 100 * small.data["ability"])
    np.testing.assert_allclose(at_a_fixed_point(rescaled), at_a_fixed_point(small.data), rtol=1e-8)
