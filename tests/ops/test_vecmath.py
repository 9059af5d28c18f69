import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bayesedu.ops import vecmath

WIDE = np.concatenate([np.linspace(-700, 700, 2001), np.linspace(-9, 9, 4001)])
POSITIVE = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0.5, 2, 2001)])
TAILS = np.linspace(-20, 9, 4001)


def apply(function, values):
    return np.array([function(value) for value in values])


@pytest.mark.parametrize(
    ("ours", "theirs", "values"),
    [
        (vecmath.exp, np.exp, WIDE),
        (vecmath.log, np.log, POSITIVE),
        (vecmath.log1p, np.log1p, np.concatenate([POSITIVE, -np.geomspace(1e-20, 0.99, 500)])),
        (vecmath.softplus, lambda x: np.logaddexp(0, x), WIDE),
        (vecmath.sigmoid, special.expit, WIDE),
        (vecmath.normal_pdf, stats.norm.pdf, TAILS),
        (vecmath.normal_cdf, special.ndtr, TAILS),
        (vecmath.log_normal_cdf, special.log_ndtr, -np.geomspace(1e-6, 1e4, 2001)),
    ],
)
def test_relative_error(ours, theirs, values):
    np.testing.assert_allclose(apply(ours, values), theirs(values), rtol=1e-13)


def test_log_cdf_and_mills_ratio_on_both_sides():
    value, slope = apply(vecmath.log_normal_cdf_and_slope, TAILS).T
    np.testing.assert_allclose(value, special.log_ndtr(TAILS), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(slope, stats.norm.pdf(TAILS) / special.ndtr(TAILS), rtol=1e-12)


def test_the_quick_normal_functions_have_their_stated_errors():
    z = np.concatenate([np.linspace(-45, 45, 9001), [-np.inf, -1e15, 1e15, np.inf, np.nan]])
    for ours, theirs, error in [
        (vecmath.quick_normal_cdf, special.ndtr, 1e-10),
        (vecmath.quick_normal_pdf, stats.norm.pdf, 1e-9),
    ]:
        np.testing.assert_allclose(apply(ours, z), theirs(z), rtol=0, atol=error)
    # A closed action stands 1e15 away, and the slope in its sd is this times that distance.
    assert vecmath.quick_normal_pdf(1e15) < 1e-40


def test_ends_of_the_line_survive_a_vectorised_loop():
    @numba.njit(fastmath={"contract", "reassoc", "nsz", "arcp"}, error_model="numpy")
    def table(x):
        out = np.empty((4, x.size))
        for k in range(x.size):
            out[0, k], out[1, k] = vecmath.exp(x[k]), vecmath.log(x[k])
            out[2, k], out[3, k] = vecmath.sigmoid(x[k]), vecmath.normal_cdf(x[k])
        return out

    x = np.tile([-np.inf, -1.0, 0.0, np.inf, np.nan], 16)
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.log(x), special.expit(x), special.ndtr(x)]
    np.testing.assert_allclose(table(x), expected, rtol=1e-13)


@given(st.floats(-1e6, 1e6))
def test_symmetries(x):
    assert vecmath.softplus(x) - vecmath.softplus(-x) == pytest.approx(x, abs=1e-15, rel=1e-14)
    assert vecmath.normal_cdf(x) + vecmath.normal_cdf(-x) == pytest.approx(1, abs=1e-14)
