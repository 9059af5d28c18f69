import pickle
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import verify_grad
from scipy import stats

from bayesedu.ops.bridge import Solver
from bayesedu.ops.interpret import interpret
from bayesedu.ops.jit import kernel
from bayesedu.ops.runtime import lift, runtime
from tests.toy import SCORES, ScoreData, ScoreParams

SCORE = np.array([1.0, 2.5, -0.5])
MEAN = np.array([[0.0, 1.0, 2.0], [3.0, 2.0, 1.0]])


def log_density(mean, sd):
    return SCORES(ScoreParams(mean, sd), ScoreData(SCORE))[0]


def test_pullback_matches_finite_differences():
    verify_grad(
        log_density, [MEAN, np.array(1.3)], rng=np.random.default_rng(0), mode="FAST_COMPILE"
    )


def test_compiled_and_interpreted_graphs_agree_on_any_memory_layout():
    mean, sd = pt.dmatrix(), pt.dscalar()
    value = log_density(mean, sd)
    outputs = [value, *pt.grad(value.sum(), [mean, sd])]
    strided = np.asfortranarray(MEAN)
    compiled = pytensor.function([mean, sd], outputs, mode="NUMBA")(strided, 1.3)
    np.testing.assert_allclose(compiled[0], stats.norm.logpdf(SCORE, MEAN, 1.3))
    for ours, theirs in zip(
        compiled, interpret([mean, sd], outputs)(strided, np.array(1.3)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs)


def test_the_shape_is_known_without_running_the_kernel():
    mean = pt.dmatrix()
    shape = pytensor.function(
        [mean], log_density(mean, 1.0).shape, mode=pytensor.compile.Mode("py", "fast_run")
    )
    assert not any("log_density" in str(node.op) for node in shape.maker.fgraph.apply_nodes)
    assert shape(MEAN).tolist() == [2, 3]


def test_an_op_pickles_by_name():
    op = log_density(pt.dmatrix(), 1.0).owner.op
    assert pickle.loads(pickle.dumps(op)) == op
    assert len(pickle.dumps(op)) < 500


def test_lifted_data_become_inputs():
    x = pt.dscalar()
    outputs, inputs, values = lift([x * runtime(SCORE)])
    np.testing.assert_array_equal(values, [SCORE])
    np.testing.assert_array_equal(
        interpret([x, *inputs], outputs)(np.array(2.0), np.ones(5)), [[2] * 5]
    )


class Line(NamedTuple):
    slope: np.ndarray
    intercept: float


class Lines(NamedTuple):
    line: Line
    scale: float


class Points(NamedTuple):
    at: ScoreData


@kernel
def on_line(params, data):
    return (params.scale * (params.line.slope * data.at.score + params.line.intercept),)


@kernel
def on_line_adjoint(params, data, results, cotangents):
    y_bar = cotangents[0] * params.scale
    return y_bar * data.at.score, y_bar.sum(), (cotangents[0] * results[0]).sum() / params.scale


def line_shapes(params, data):
    return [(params.line.slope.shape[0],)]


def test_named_tuples_may_be_nested():
    slope, intercept, scale = inputs = pt.dvector(), pt.dscalar(), pt.dscalar()
    solver = Solver(on_line, on_line_adjoint, line_shapes)
    (ours,) = solver(Lines(Line(slope, intercept), scale), Points(ScoreData(SCORE)))
    ours, plain = (
        [y, *pt.grad((y**2).sum(), inputs)] for y in (ours, scale * (slope * SCORE + intercept))
    )
    point = MEAN[1], np.array(0.5), np.array(1.3)
    expected = np.hstack(interpret(inputs, plain)(*point))
    for run in interpret(inputs, ours), pytensor.function(inputs, ours, mode="NUMBA"):
        np.testing.assert_allclose(np.hstack(run(*point)), expected)
