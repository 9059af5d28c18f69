import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesedu.tools import weighted

STUDENTS = st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 4)), max_size=12)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(STUDENTS, st.sampled_from([0.01, 1.0, 250.0]), st.floats(0, 1))
def test_statistics_are_those_of_repeated_students_on_any_scale(students, scale, q):
    values, counts = np.transpose([(3, 1), (-2, 2), (np.nan, 3), *students])
    repeated = np.repeat(values, counts.astype(int))
    repeats = weighted.frequencies(scale * counts)
    assert weighted.mean(values, repeats) == pytest.approx(np.nanmean(repeated))
    assert weighted.sd(values, repeats, ddof=1) == pytest.approx(np.nanstd(repeated, ddof=1))
    expected = np.nanquantile(repeated, q)
    assert weighted.quantile(values, repeats, q) == pytest.approx(expected, abs=1e-9)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.one_of(st.just(0.0), st.floats(1e-6, 1e6)), max_size=20))
def test_copies_keep_each_weight_and_are_few(others):
    weights = np.array([1.0, *others])
    rows, shares = weighted.copies(weights)
    np.testing.assert_allclose(np.bincount(rows, shares, len(weights)), weights)
    assert len(rows) <= 5 * len(weights) and (shares > 0).all()
