"""Outcomes for students other than the fitted ones, who need no history."""

import numpy as np
import pandas as pd
import pytest

import bayesedu as be
from bayesedu.dropout.data import EARNINGS, SURVEY
from tests.contract import fit_at
from tests.dropout.cohorts import changed, transcripts


def test_an_entrant_needs_only_covariates_and_faces_the_fitted_cutoffs():
    model, truth = transcripts(60)
    fit = fit_at(changed(model, cutoffs="observed"), truth)
    men = fit.compare("no_fail", by="male", progress=False).levels.sel(male=1, drop=True)
    one = fit.compare("no_fail", data=pd.DataFrame({"male": [1]}), progress=False).levels
    assert men["forced_out"].max() > 0.01
    for name in men:
        np.testing.assert_allclose(one[name], men[name], atol=1e-12)


def test_entrants_who_answered_no_survey_are_like_the_fitted_students():
    model, truth = be.Dropout.example(), be.Dropout.published()
    entrants = model.data.drop_duplicates("student")[list(EARNINGS)]
    with pytest.warns(be.DataWarning, match="drawn like"):
        unasked = model._for_students(entrants)
    graduation = float(model.outcomes(truth)["graduation"])
    assert float(unasked.outcomes(truth)["graduation"]) == pytest.approx(graduation, abs=0.02)
    hopeful = model._for_students(entrants.assign(**dict(zip(SURVEY, (3.9, 0.2, 1), strict=True))))
    # Where beliefs at entry are right, they decide the grades.
    ours, theirs = (
        float(m.outcomes(truth, "no_learning")["graduation"]) for m in (hopeful, unasked)
    )
    assert ours > theirs + 0.05


def test_entrants_need_earnings_if_the_fitted_students_had_them():
    model = be.Dropout.example(50)
    with pytest.raises(be.DataError, match="'earnings_no_college' is missing"):
        model._for_students(model.data.drop(columns=list(EARNINGS)))
