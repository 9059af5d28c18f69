"""A tape gives what PyTensor's own evaluation gives, at other values than it was recorded at."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesedu.ops.tape import record
from bayesedu.ops.traced import traced
from bayesedu.tools.threads import thread_map

GRAPHS = {
    "arithmetic": lambda x: (x * x[0] - 2) / (1 + x**2) + pt.sqrt(abs(x) + 1),
    "special": lambda x: pt.softplus(x) + pt.sigmoid(x) + pt.gammaln(pt.exp(x)) + pt.erf(x),
    "branches": lambda x: pt.switch(x > 0.1, pt.log1p(x**2), pt.maximum(x, -x[1])),
    "reductions": lambda x: pt.logsumexp(x.reshape((2, -1)), axis=0) * x.mean() + x.max(),
    "indices": lambda x: pt.inc_subtensor(x[[0, 0, 3]], x[1:4]).cumsum()[::-1],
    "set": lambda x: pt.concatenate([pt.set_subtensor(x[1:3], x[0]), x[:2]]),
    "products": lambda x: x.reshape((2, -1)) @ x.reshape((2, -1)).T,
    "sorted": lambda x: x[pt.argsort(x)] * pt.arange(x.shape[0]),
    "mask": lambda x: (x[x > 0] ** 2).sum() + x,
}


@pytest.mark.parametrize("size", [6, 800])
@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_are_pytensors(name, size):
    x = pt.dvector()
    value = GRAPHS[name](x)
    outputs = [value, pt.grad((value**2).sum(), x)]
    plain = pytensor.function([x], outputs, mode="FAST_COMPILE")
    replay = record({x: np.zeros(size)}, outputs)

    @settings(max_examples=5)
    @given(st.integers(0, 2**32))
    def agree(seed):
        point = np.random.default_rng(seed).normal(size=size)
        for ours, theirs in zip(replay(point), plain(point), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)

    agree()


def test_other_shapes_get_a_tape_of_their_own_and_threads_do_not_share_memory():
    run = traced(lambda x: (pt.exp(x) / x.shape[0],))
    points = [np.full(2 + k % 3, k / 100) for k in range(300)]
    for point, (found,) in zip(points, thread_map(run, points), strict=True):
        np.testing.assert_allclose(found, np.exp(point) / len(point))


def test_threads_do_not_share_the_operands_of_a_matrix_op():
    run = traced(lambda x: (pt.linalg.solve(np.eye(3) * np.ones((20, 1, 1)), x, b_ndim=1),))
    points, interval = np.arange(600.0).reshape(-1, 3), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = [result[0] for result in pool.map(run, points)]
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(found, points[:, None].repeat(20, axis=1))
