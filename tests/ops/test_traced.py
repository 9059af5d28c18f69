from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu.ops.traced import traced


class Pair(NamedTuple):
    scaled: np.ndarray
    fixed: np.ndarray


def test_a_graph_runs_on_arrays_in_tuples_and_mappings():
    run = traced(lambda p, x: {"pair": Pair(p["scale"] * pt.exp(x), pt.ones(2))})
    for scale, x in (2, [0.0, 1.0]), (3, [1.0, 2.0]), (4, [[1.0]]):
        pair = run({"scale": scale}, x)["pair"]
        np.testing.assert_allclose(pair.scaled, scale * np.exp(x))
        assert pair.fixed.tolist() == [1, 1]
        pair.fixed[:] = 0


def test_the_order_of_a_mapping_does_not_matter():
    run = traced(lambda p: p["a"] - p["b"])
    assert run({"a": 3, "b": 1}) == run({"b": 1, "a": 3}) == 2
