"""Measurements that every model's benchmark takes in the same way."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.analysis.draws import SAMPLE_DIMS, cells
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.tools.threads import side_by_side

CLUSTER = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": 40,
}
"""The arguments of a `LocalCluster` on loopback."""


def milliseconds(function: Callable[[], object], seconds: float = 2.0) -> float:
    """The median CPU time of a call, set up as in a fit, after a first call that is not counted."""
    with side_by_side():
        function()
        times: list[float] = []
        while len(times) < 3 or sum(times) < seconds:
            start = time.thread_time()
            function()
            times.append(time.thread_time() - start)
    return 1000 * statistics.median(times)


def peak_megabytes(function: Callable[[], object]) -> float:
    """The most memory that a call holds at once, NumPy's and Numba's arrays included."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def process_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """An empty folder that is deleted afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def in_subprocess(
    command: list[str], folder: Path, variables: Mapping[str, object] | None = None
) -> dict[str, float]:
    """Run a command in `folder` without its output, and return its wall time and peak memory."""
    environment = os.environ | {name: str(value) for name, value in (variables or {}).items()}
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return {"seconds": time.perf_counter() - start, "gigabytes": usage.ru_maxrss / 2**20}


def timed_fit(title: str, model: StructuralModel, truth: Mapping[str, Any], **sampler: Any) -> Fit:
    """Fit with seed 1, and print its time, memory, diagnostics and coverage of the truth."""
    start = time.perf_counter()
    fit = model.fit(seed=1, **sampler)
    used = {"seconds": time.perf_counter() - start, "gigabytes": process_gigabytes()}
    show(title, used | fit_figures(fit) | coverage(fit, truth))
    print(fit.diagnose(), flush=True)
    return fit


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or list them."""
    known = {part.__name__: part for part in parts}
    if not sys.argv[1:] or set(sys.argv[1:]) - set(known):
        sys.exit(f"Name one or more parts: {', '.join(known)}.")
    for name in sys.argv[1:]:
        known[name]()


def fit_figures(fit: Fit) -> dict[str, float]:
    """A fit's diagnostics, and the wall time of each of its stages."""
    facts = fit.idata["sample_stats"].attrs
    seconds = {str(name): value for name, value in facts.items() if str(name).endswith("_seconds")}
    return {
        **fit.diagnose().figures,
        "draws_per_chain": fit.idata["posterior"].sizes["draw"],
        **seconds,
    }


def coverage(fit: Fit, truth: Mapping[str, Any]) -> dict[str, float]:
    """How many of the true values lie in their 90% intervals."""
    inside = []
    for name, value in fit.model._read_params(truth).items():
        lower, upper = np.quantile(
            cells(fit.idata["posterior"][name])[1], [0.05, 0.95], axis=(0, 1)
        )
        inside += ((lower <= value.ravel()) & (value.ravel() <= upper))[upper > lower].tolist()
    return {"parameters": len(inside), "inside_90_interval": sum(inside)}


def intervals(draws: xr.DataArray) -> pd.DataFrame:
    """Each cell's mean and 90% interval."""
    draws = draws if draws.ndim > 2 else draws.expand_dims(cell=[""], axis=2)
    lower, upper = (draws.quantile(q, SAMPLE_DIMS).drop_vars("quantile") for q in (0.05, 0.95))
    columns = {"mean": draws.mean(SAMPLE_DIMS), "lower": lower, "upper": upper}
    table = xr.Dataset(columns).reset_coords(drop=True).to_dataframe(list(lower.dims))
    return table.round(3)


def show(title: str, figures: Mapping[str, float]) -> None:
    """Print a block of figures."""
    print(
        title,
        *(f"  {name:<36}{value:.4g}" for name, value in figures.items()),
        sep="\n",
        flush=True,
    )
