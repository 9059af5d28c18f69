"""What the diagnosis says of chains that began at rival modes. The draws are made up."""

import json

import numpy as np
import pytest
import xarray as xr

from bayesedu.analysis.diagnosis import diagnose


@pytest.mark.parametrize(("gap", "stuck"), [(0.4, False), (3, True)])
def test_chains_are_said_to_sit_in_different_modes_only_if_they_stay_apart(gap, stuck):
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    draws = rng.normal(gap * np.array([[0], [1], [0], [1]]), 1, (4, 500))
    facts = {"modes": 2, "gradients": 1, "rejected_points": 0, "restarts": 0, "target_accept": 0.8}
    groups = {
        "/": xr.Dataset(attrs={"description": json.dumps({"about": {"x": "a parameter"}})}),
        "posterior": xr.Dataset({"x": (dims, draws)}),
        "prior": xr.Dataset({"x": (dims, rng.normal(0, 10, (1, 500)))}),
        "sample_stats": xr.Dataset({"diverging": (dims, np.zeros((4, 500), bool))}, attrs=facts),
    }
    verdict = str(diagnose(xr.DataTree.from_dict(groups)))
    assert "The chains disagree on x" in verdict
    assert ("sit in 2 different modes" in verdict) == stuck
