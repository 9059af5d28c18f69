import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.retention import Retention
from tests.retention.schools import moderate, template

_ = np.nan
COLUMNS = (
    "student year grade retained dropped_out math portuguese retained_math retained_portuguese"
)


def panel():
    rows = [
        ("ana", 2009, 10, 0, 0, _, _, _, _),
        ("ana", 2010, 11, 0, 0, _, _, _, _),
        ("ana", 2011, 12, 1, 0, 30, 60, 1, 0),
        ("ana", 2012, 12, 0, 0, 55, _, 0, _),
        ("rui", 2009, 10, 1, 0, _, _, _, _),
        ("rui", 2010, 10, 0, 1, _, _, _, _),
        ("teo", 2009, 10, 0, 0, _, _, _, _),
        ("teo", 2010, 11, 0, 0, _, _, _, _),
        ("teo", 2011, 12, 0, 0, _, 70, _, 0),
    ]
    table = pd.DataFrame(rows, columns=COLUMNS.split())
    table["entry_math"] = table["student"].map({"ana": 50, "rui": 40})
    table["entry_portuguese"] = table["student"].map({"ana": 55, "rui": 45, "teo": 65})
    return table.assign(exempt_math=(table["student"] == "teo").astype(int))


def changed(row, **cells):
    table = panel().astype(dict.fromkeys(cells, object))
    table.loc[row, list(cells)] = list(cells.values())
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(0, retained=1), r"'grade', row 0 \(student ana\).*year 2009.*by grade 11"),
        (changed(4, retained=0), r"'grade', row 4 \(student rui\).*followed by grade 10"),
        (changed(5, grade=9), "'grade', row 5.*below 10"),
        (changed(3, grade=11), "'grade', row 2.*followed by grade 11"),
        (changed(4, dropped_out=1), "'dropped_out', row 5.*year 2010, after the student dropped"),
        (changed(3, dropped_out=1), "'dropped_out', row 3.*passed the final grade"),
        (changed(5, retained=_), "'retained', row 5.*before dropout"),
        (changed(1, year=2009), "year 2009 is repeated"),
        (changed(2, math="absent"), "'math', row 2.*not a number"),
        (changed(8, math=50), "'math', row 8.*exempt"),
        (changed(2, retained_math=_), "'retained_math', row 2.*each subject's result"),
        (changed(2, retained_math=0), "'retained', row 2.*0 if none is"),
        (changed(3, retained_portuguese=1), "'retained_portuguese', row 3.*already passed"),
        (changed(0, retained_math=1), "'retained_math', row 0.*only the final grade"),
        (changed(1, entry_math=51), "'entry_math', row 1.*differs"),
        (changed(7, dropped_out=1).drop(8), "row 7.*exempt_dropout='any_year'"),
        (panel().drop(columns="entry_math"), "'entry_math' is missing"),
        (panel().assign(exempt_portuguese=panel()["exempt_math"]), "from every subject"),
    ],
)
def test_bad_data_are_refused_with_column_row_and_cause(table, message):
    with pytest.raises(be.DataError, match=message):
        Retention(table)


@pytest.mark.parametrize(
    "table",
    [changed([4, 5], entry_math=_), panel().drop(columns=["entry_math", "entry_portuguese"])],
)
def test_students_without_a_first_score_are_kept_with_a_warning(table):
    with pytest.warns(be.DataWarning, match="have no first score"):
        model = Retention(table)
    assert len(model.data) == len(table)
    assert np.isfinite(model.log_likelihood(moderate(model))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grades": (10, 12)}, "steps of one"),
        ({"tested_grades": (9,)}, "among the grades"),
        ({"tested_grades": (11,)}, "'math', row 2.*grade 12 is not in `tested_grades`"),
        ({"retaining_grades": (11, 12)}, "'retained', row 4.*grade 10 is not in"),
        ({"subjects": ("math", "math")}, "must differ"),
        ({"subjects": tuple("abcdefghijklm")}, "at most 12"),
        ({"dropout": False}, "'dropped_out', row 5.*dropout=False"),
        ({"dropout": False, "dropout_covariates": "x"}, "dropout=False"),
        ({"knowledge_covariates": "C(grade)"}, "grade_effects=True"),
        ({"wages": {"hours": -1}}, "hours"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(be.DataError, match=message):
        Retention(panel(), **options)


def skipping():
    return changed(8, year=2010).drop(7)


def unclear_gap():
    return changed(5, year=2011, grade=11)


@pytest.mark.parametrize(
    ("table", "student", "cause"),
    [
        (skipping(), "teo", "skips a grade after year 2009"),
        (unclear_gap(), "rui", "gap after year 2009"),
    ],
)
def test_irregular_records_are_refused_or_else_dropped_and_listed(table, student, cause):
    with pytest.raises(be.DataError, match=rf"student {student}\).*{cause}.*irregular='drop'"):
        Retention(table)
    with pytest.warns(be.DataWarning, match=student):
        model = Retention(table, irregular="drop")
    assert model.left_out[["student", "year"]].values.tolist() == [[student, 2009]]
    assert cause in model.left_out["cause"][0]
    assert set(model.data["student"]) == {"ana", "rui", "teo"} - {student}
    assert "left out" in repr(model)


def test_flags_that_the_other_columns_imply_may_be_left_empty():
    full, sparse = Retention(panel()), panel()
    sparse.loc[[0, 1, 2, 3, 4, 6, 7], ["retained", "dropped_out"]] = _
    sparse.loc[8, "retained_portuguese"] = _
    pd.testing.assert_frame_equal(full._history(Retention(sparse).data), full._history(full.data))


def test_columns_can_have_other_names_and_the_model_can_be_rebuilt():
    table = panel().rename(columns={"retained": "failed", "math": "mat"})
    model = Retention(
        table, columns={"retained": "failed", "math": "mat"}, wages={"interest": 0.03}
    )
    rebuilt = Retention(model.data, **model.options.to_dict())
    pd.testing.assert_frame_equal(rebuilt.data, Retention(panel()).data)
    assert rebuilt.options == model.options
    assert rebuilt.options.wages.interest == 0.03


def test_exempt_students_get_their_own_probit_intercepts():
    assert Retention(panel())._coords["retention_covariate"] == ("exempt_math",)


def test_a_formula_can_use_the_first_score_unless_it_is_an_outcome():
    table = template(30, (1, 2), ["math"], 2, entry=False, late=True)
    rules = {
        "grades": (1, 2),
        "subjects": ["math"],
        "knowledge_covariates": "first_math + first_grade",
    }
    data = Retention(table, **rules).data
    first = table.loc[table["year"] == 2000, ["math", "grade"]].to_numpy()
    np.testing.assert_array_equal(data[["first_math", "first_grade"]], np.repeat(first, 2, axis=0))
    with pytest.raises(be.DataError, match="Unknown column in a formula 'first_math'"):
        Retention(table.assign(entry_math=table["student"]), **rules)


def test_problems_of_different_kinds_are_reported_together():
    table = changed(0, retained=1, math="absent").assign(size=[1, 2, 3, 4, 5, 6, 7, 8, _])
    with pytest.raises(be.DataError, match=r"(?s)3 problems.*'math'.*'grade'.*'size'"):
        Retention(table, knowledge_covariates="size")
