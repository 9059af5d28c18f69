import os

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.data.sustaining_effects import as_panel, sustaining_effects
from tests.public_data import needs

RULES = {"grades": range(6), "subjects": ["math"], "dropout": False}


def test_the_flag_moves_from_the_repeated_year_to_the_failed_one():
    source = pd.DataFrame(
        {
            "childid": ["9", "9", "9", "3", "3"],
            "year": [-1.5, -0.5, 1.5, 0.5, 1.5],
            "grade": [0.0, 0, 2, 2, 3],
            "retained": list("01000"),
            "female": ["Male"] * 3 + ["Female"] * 2,
        }
    ).assign(math=0.0, black="1", hispanic="0", lowinc=50.0, schoolid="7")
    panel = as_panel(source)
    assert panel[["student", "year"]].values.tolist() == [[1, 4], [1, 5], [2, 2], [2, 3], [2, 5]]
    assert panel["female"].tolist() == [1, 1, 0, 0, 0]
    np.testing.assert_array_equal(panel["retained"], [0, np.nan, 1, np.nan, np.nan])


@needs("sustaining_effects", "egsingle.rda", "pupils.csv")
def test_the_panel_equals_an_independently_derived_one():
    root = os.environ["BAYESEDU_DATA"]
    expected = pd.read_csv(f"{root}/sustaining_effects/pupils.csv")
    pupils = sustaining_effects()
    pd.testing.assert_frame_equal(pupils.drop(columns=["school", "wave"]), expected)
    assert pupils["school"].nunique() == 60


@needs("sustaining_effects", "egsingle.rda")
def test_the_retention_model_takes_all_but_the_irregular_pupils():
    pupils = sustaining_effects()
    assert (pupils["student"].nunique(), len(pupils), pupils["retained"].sum()) == (1721, 7230, 332)
    with pytest.raises(be.DataError, match="skips a grade"):
        be.Retention(pupils, **RULES)
    with pytest.warns(be.DataWarning):
        model = be.Retention(pupils, **RULES, irregular="drop")
    assert model.left_out["cause"].str.contains("skips").value_counts().to_dict() == {
        True: 17,
        False: 3,
    }
    assert model.data["student"].nunique() == 1701
