import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

from bayesedu.report import plots


def effects(periods, actions):
    """The effect is the period plus 100 times the action's place."""
    coords = {"chain": [0], "draw": [0, 1], "policy": ["grant"]}
    coords |= {"period": range(periods), "action": [f"job {k}" for k in range(actions)]}
    values = np.arange(periods)[:, None] + 100.0 * np.arange(actions) + np.zeros((1, 2, 1, 1, 1))
    attrs = {"about": "choices", "unit": "share"}
    return xr.DataArray(values, coords, attrs=attrs).to_dataset(name="choices")


def test_rows_too_many_to_label_run_along_the_longest_dim():
    (panel,) = plots.forest(effects(40, 3), (0.05, 0.95)).axes
    assert_allclose(panel.lines[0].get_xdata(), [t + 100 * k for k in range(3) for t in range(40)])
    labels = [label.get_text() for label in panel.get_yticklabels()]
    assert labels[19:21] == ["job 0, period 38", "job 1, period 0"]


def test_rows_that_all_have_labels_keep_the_outcomes_order():
    (panel,) = plots.forest(effects(20, 3), (0.05, 0.95)).axes
    assert_allclose(panel.lines[0].get_xdata(), [t + 100 * k for t in range(20) for k in range(3)])
