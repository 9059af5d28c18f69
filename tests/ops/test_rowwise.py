import pickle

import numpy as np
import pytensor.tensor as pt
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesedu.ops import symbols
from bayesedu.ops.interpret import interpret
from bayesedu.ops.rowwise import BLOCK, Rowwise, at_places


def growth(inputs):
    level, rate, years = inputs
    return level * symbols.exp(rate * years)


@given(st.integers(0, 3 * BLOCK))
@example(BLOCK)
@example(BLOCK + 1)
def test_any_number_of_rows_has_its_values_and_gradient(rows):
    rng, numbers = np.random.default_rng(rows), pt.dvector()
    x, places, (years, weights) = (
        rng.normal(size=5),
        rng.choice(5, (2, rows)),
        rng.random((2, rows)),
    )
    ours = at_places(growth, numbers, places, years[None])
    plain = numbers[places[0]] * pt.exp(numbers[places[1]] * years)
    found, expected = (
        interpret([numbers], [y, pt.grad((y * weights).sum(), numbers)])(x) for y in (ours, plain)
    )
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-12)


def test_a_pickle_holds_no_address_of_this_process():
    function = Rowwise(growth, 2, 1)
    before, address = pickle.dumps(function), function.address()
    assert pickle.dumps(function) == before
    assert pickle.loads(before).address() == address
