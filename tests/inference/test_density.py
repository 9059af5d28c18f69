import numpy as np
import pymc as pm

from bayesedu.inference.density import Density


def test_compiled_arithmetic_keeps_its_order():
    """A compiler that may reorder rounds differently in the run that fills its cache."""
    with pm.Model() as model:
        pm.Potential("total", pm.Flat("x", shape=200).sum())
    point = np.r_[1e17, np.ones(198), -1e17]
    assert Density(model).compiled(point)[0] == np.cumsum(point)[-1] == 0
