"""What a user is told about a wrong table, or a wrong model."""

import numpy as np
import pandas as pd
import pytest

from bayesedu.definition.outcomes import Outcome
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError
from tests.custom.models import COLLEGE, Change, College, normal

TABLE = pd.DataFrame(
    {
        "student": [7, 7, 7, 8, 8, 9],
        "period": [1, 2, 3, 1, 2, 1],
        "credits": [0, 1, 1, 0, 0, 0],
        "campus": ["north"] * 3 + ["south"] * 3,
        "choice": ["study", "rest", "leave", "study", "study", "leave"],
        "grade": [0.5, np.nan, np.nan, np.nan, 1.0, np.nan],
        "income": [1, 1, 1, 2, 2, 4],
    }
)


def variant(**attributes):
    return type("Variant", (College,), attributes)


def returning(value):
    return lambda self, *arguments: value


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (1, "choice", "sleep", "'choice', row 1 .*'sleep' is not one of study, rest, leave"),
        (5, "choice", "rest", "'choice', row 5 .*not available"),
        (1, "choice", "leave", "'period', row 2 .*ended the history"),
        (2, "credits", 4, "'credits', row 2 .*above 3"),
        (2, "credits", 1.5, "'credits', row 2 .*1.5 is not one of the model's values"),
        (2, "credits", 2, r"'credits', row 2 .*\(credits=1, campus=north\) by the action 'rest'"),
        (4, "campus", "north", "'campus', row 4 .*cannot get here"),
        (4, "campus", None, "'campus', row 4 .*missing"),
        (2, "period", 2, "'period', row 2 .*repeated"),
        (5, "period", 6, "'period', row 5 .*above 5"),
        (1, "grade", 2.0, "'grade', row 1 .*no such measurement with the choice 'rest'"),
        (1, "income", 3, "'income', row 1 .*differs"),
    ],
)
def test_a_wrong_cell_is_named(row, column, value, message):
    table = TABLE.astype(object)
    table.loc[row, column] = value
    with pytest.raises(DataError, match=message):
        College(table)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"states": {}}, "`states` must map"),
        ({"states": {"credits": [0, 0]}}, r"states\['credits'\] must list distinct"),
        ({"states": {"period": [0]}}, "cannot be called 'period'"),
        ({"states": dict.fromkeys("abcdefg", range(1000))}, "too large"),
        ({"periods": 5}, "must be a range"),
        ({"discount": None}, "Set `discount`"),
        ({"discount": 1, "periods": None}, "must be below 1"),
        ({"rules": {"passing": 1}}, "'passing' is taken"),
        ({"types": {}}, "names nothing that they differ in"),
        ({"types": {"ability": normal(0, 1)}}, "must be a positive number"),
        ({"priors": {"taste": {"a": normal(0, 1), "b": 1}}}, "all of one family"),
        ({"reported": {"x": Outcome("x", "x", ("year",))}}, "dim of the outcome 'x'"),
        ({"utility": lambda self, p, s: p.pasing}, "Did you mean 'passing'"),
        ({"utility": returning({"study": 0, "rest": 0})}, "nothing for the action 'leave'"),
        ({"utility": returning({"sleep": 0})}, "Unknown action in utility 'sleep'"),
        ({"utility": returning(dict.fromkeys(College.actions, np.ones(3)))}, r"shape \(3,\)"),
        ({"available": returning({})}, r"\(credits=3, campus=north\) to credits=4"),
        ({"available": returning(dict.fromkeys(College.actions, False))}, "No action is available"),
        ({"transition": returning(None)}, "transition for 'study' must be a mapping"),
        ({"transition": returning({"credit": 0})}, "Did you mean 'credits'"),
        ({"transition": lambda self, p, s, a: {"credits": p.passing}}, "cannot depend on param"),
        ({"measurements": returning({"grade": 0})}, r"must be \(mean, sd\)"),
    ],
)
def test_a_wrong_model_is_refused_when_it_is_built(attributes, message):
    with pytest.raises(DataError, match=message):
        variant(**attributes)(TABLE)


def test_probabilities_that_do_not_sum_to_one_are_named_before_any_sampling():
    def transition(self, p, s, action):
        return [(p.passing, {"credits": np.minimum(s.credits + 1, 3)}), (p.passing, {})]

    model = variant(transition=transition)(TABLE)
    place = r"state \(credits=0, campus=north\), action 'study' sums to"
    for call in model.log_likelihood, model.simulate, lambda params: model.fit():
        with pytest.raises(DataError, match=place):
            call(COLLEGE | {"passing": 0.4})


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"measure": returning({"credits": 0})}, "must return what `reported` has"),
        ({"measure": returning(dict.fromkeys(College.reported, 0))}, "'enrolled' the shape"),
        ({"measure": lambda self, p, s, people: people.present(9)}, "a period from 1 to 5"),
        ({"measure": lambda self, p, s, people: people.present("long run")}, "never ends"),
        ({"measurements": returning({"grade": (0, -1)})}, "'grade' has mean 0 and sd -1"),
    ],
)
def test_wrong_outcomes_are_refused(attributes, message):
    with pytest.raises(DataError, match=message):
        variant(**attributes)(TABLE).outcomes(COLLEGE)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Policy(), r"with a method `apply\(p\)`"),
        (Change({"grants": 1}), "Did you mean 'grant'"),
        (Change({"taste": {"early": 1}}), "Unknown term of 'taste' 'early'"),
        (Change({"grant": [1, 2]}), r"has shape \(2,\)"),
        (Change({"passing": 1.5}), "which is not a probability"),
    ],
)
def test_a_wrong_policy_is_refused(policy, message):
    with pytest.raises(DataError, match=message):
        College(TABLE).outcomes(COLLEGE, policy)
