import os
import warnings

# Set before the libraries that read them are imported. Test processes already share the cores.
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

# A first example may have to compile a kernel, so none has a deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each model's tests in one process, so that its kernels are compiled once.

    Those on the MIDFIELD records stay together instead: reading these takes longer still.
    """
    from bayesedu import catalog

    models = dict.fromkeys(["bellman", "custom"], "bellman") | {m: m for m in catalog.model_names()}
    for item in items:
        group = next((group for name, group in models.items() if name in item.nodeid), None)
        if any("midfield" in mark.kwargs.get("reason", "") for mark in item.iter_markers("skipif")):
            group = "midfield"
        item.add_marker(pytest.mark.xdist_group(group or item.nodeid.split("/")[1].split(":")[0]))


@pytest.fixture(scope="session")
def toy_fit():
    """A converged fit of the toy model."""
    from tests.toy import Toy

    with warnings.catch_warnings(action="error", category=UserWarning):
        return Toy.example().fit(draws=700, tune=100, chains=2, seed=1, progress=False)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
