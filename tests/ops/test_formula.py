import pickle
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesedu.ops import symbols as s
from bayesedu.ops.formula import formula, scan
from bayesedu.ops.interpret import interpret
from bayesedu.ops.symbols import OPERATIONS, Real


class Shared(NamedTuple):
    a: Real
    b: Real


class One(NamedTuple):
    x: Real


class Two(NamedTuple):
    carried: One
    other: Real


def every_function(p, x, d):
    u = p.a * x - d / (1 + p.b**2)
    smooth = s.exp(-(u**2)) + s.log(2 + s.sigmoid(u)) * s.sqrt(1 + s.softplus(p.b * u))
    normal = s.normal_pdf(u) + s.normal_cdf(u) + s.log_normal_cdf(u) * s.mills(u + s.exp(p.a))
    quick = s.quick_normal_cdf(u) + s.quick_normal_pdf(u)
    return smooth + normal + 0.01 * quick + s.where(d > 0, s.clip(u, -0.5, 0.5), p.b)


@formula
def rowwise(p: Shared, inputs: One, data: One) -> One:
    return One(every_function(p, inputs.x, data.x))


@scan
def recursion(p: Shared, inputs: One, data: One) -> Two:
    return Two(One(s.sigmoid(p.a * inputs.x + data.x)), p.b * inputs.x**2)


def value_and_gradients(build):
    shared, x = pt.dvector(), pt.dvector()
    total = build(shared, x)
    return interpret([shared, x], [total, *pt.grad(total, [shared, x])])


def differences(function, *vectors):
    for k, vector in enumerate(vectors):
        steps = 1e-6 * np.eye(len(vector))
        ends = [
            [function(*vectors[:k], vector + h * e, *vectors[k + 1 :]) for e in steps]
            for h in (1, -1)
        ]
        yield np.subtract(*ends) / 2e-6


def test_the_example_uses_every_operation():
    used = s.in_order([every_function(Shared(s.Symbol("a"), s.Symbol("b")), 1.5, s.Symbol("d"))])
    assert {symbol.code for symbol in used} >= set(OPERATIONS)


@given(st.integers(0, 2**32))
def test_a_formula_has_numpys_values_and_the_slopes_of_its_differences(seed):
    rng = np.random.default_rng(seed)
    shared, (x, d, weights) = rng.normal(size=2), rng.normal(size=(3, 11))
    run = value_and_gradients(lambda p, x: (weights * rowwise(p, One(x), One(d)).x).sum())

    def plain(p, x):
        return weights @ every_function(Shared(*p), x, d)

    value, *gradients = run(shared, x)
    assert value == pytest.approx(plain(shared, x), rel=1e-10)
    for exact, rough in zip(gradients, differences(plain, shared, x), strict=True):
        np.testing.assert_allclose(exact, rough, rtol=1e-5, atol=1e-6)


def test_a_scan_carries_values_and_gradients_along_chains_of_any_length():
    # Three chains set out; the third and the first go on, and then only the first.
    data, bounds, previous = np.arange(6) / 5, [0, 3, 5, 6], [0, 1, 2, 2, 0, 4]
    rows = recursion.rows(One(data), bounds, previous)

    def plain(p, first):
        out, total = [], 0.0
        for r, source in enumerate(previous):
            x = first[source] if r < 3 else out[source]
            out.append(1 / (1 + np.exp(-p[0] * x - data[r])))
            total += out[-1] + p[1] * x**2
        return total

    def total(p, x):
        result = recursion(p, One(x), rows)
        return (result.carried.x + result.other).sum()

    point = np.array([0.7, -1.3]), np.array([0.1, -0.4, 2.0])
    value, *gradients = value_and_gradients(total)(*point)
    assert value == pytest.approx(plain(*point))
    for exact, rough in zip(gradients, differences(plain, *point), strict=True):
        np.testing.assert_allclose(exact, rough, rtol=1e-6)


def test_a_graph_of_a_formula_pickles():
    shared, x = pt.dvector(), pt.dvector()
    *inputs, out = pickle.loads(pickle.dumps([shared, x, rowwise(shared, One(x), One([1.0])).x]))
    assert interpret(inputs, [out])(np.ones(2), np.ones(1))[0] == pytest.approx(
        every_function(Shared(1.0, 1.0), 1.0, 1.0)
    )


def test_mistakes_are_refused():
    def branches(p: Shared, inputs: One, data: One) -> One:
        return One(p.a if inputs.x > 0 else p.b)

    with pytest.raises(TypeError, match="use `where`"):
        formula(branches)
    with pytest.raises(ValueError, match="needs vectors of lengths"):
        rowwise(np.ones(2), One(np.ones(3)), One(np.ones(4)))
