"""What users wait for: `python -m benchmarks.waiting [--code FOLDER] [PART ...]`.

Each figure comes from a new process. `--code` names a checkout of another version, such as a
release, so that the two can be timed in one sitting. Cold runs start with empty caches.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import harness

_PRELUDE = """
import time; begun = time.perf_counter()
import warnings; warnings.simplefilter("ignore")
import numpy as np, bayesedu as be
from bayesedu.inference.density import Density
from benchmarks import harness

def gradient(model, point=None):
    space = Density(model.pymc_model)
    density = getattr(space, "evaluate", None) or space.compiled
    point = space.start if point is None else point
    density(point)
    return lambda: density(point)

def lap(name):
    global begun
    print(f"  {name:<36}{time.perf_counter() - begun:.4g}", flush=True)
    begun = time.perf_counter()
"""
_EIGHT_SCHOOLS = """
import pymc as pm
with pm.Model():
    effect = pm.Normal("mean", 0, 5) + pm.HalfCauchy("sd", 5) * pm.Normal("school", shape=8)
    sd, seen = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
    pm.Normal("seen", effect, sd, observed=seen)
    pm.sample(chains=4, random_seed=1, progressbar=False)
"""
_START = """
table = be.datasets.midfield()
gradient(be.Dropout(table, covariates="male + act")); lap("first_gradient_s")
gradient(be.Dropout(table, covariates="act")); lap("one_covariate_fewer_s")
"""
_CONTINUOUS = """
from bayesedu.inference.mode import climb
table = be.datasets.midfield()
jitter = np.random.default_rng(0).uniform(-0.5, 0.5, table["student"].max() + 1)[table["student"]]
banded = be.Dropout(table, covariates="male + act")
space = Density(banded.pymc_model)
mode = climb(getattr(space, "evaluate", None) or space.compiled, space.start).point
continuous = be.Dropout(table.assign(act=table["act"] + jitter), covariates="male + act")
models = {"banded_ms": banded, "continuous_ms": continuous}
calls = {name: gradient(model, mode) for name, model in models.items()}
harness.show("At the mode", {name: harness.milliseconds(call) for name, call in calls.items()})
"""
_SPARE_CORE = """
import os
model = be.Dropout(be.datasets.midfield(), covariates="male + act")
for threads in "12":
    os.environ["BAYESEDU_THREADS"] = threads
    fit = model.fit(chains=1, draws=400, seed=1, progress=False)
    seconds = fit.idata["sample_stats"].attrs["sampling_seconds"]
    harness.show(f"One chain on {threads} cores", {"sampling_seconds": seconds})
"""


class Version:
    """Runs one checkout's code."""

    def __init__(self, code: Path, scratch: Path) -> None:
        self.code, self.scratch = code.resolve(), scratch

    def run(self, title: str, *arguments: str, caches: str = "shared") -> None:
        """Runs that name the same `caches` share them."""
        folder = self.scratch / caches
        variables = {
            "PYTHONPATH": str(self.code),
            "NUMBA_CACHE_DIR": str(folder / "numba"),
            "PYTENSOR_FLAGS": f"base_compiledir={folder}",
        }
        command = [sys.executable, *arguments]
        if caches != "shared":
            harness.show(title, harness.in_subprocess(command, self.scratch, variables))
        else:
            print(title, flush=True)
            subprocess.run(command, cwd=self.scratch, env=os.environ | variables, check=True)

    def eight_schools(self) -> None:
        for state in "cold", "warm":
            self.run(f"Eight schools, {state}", "-c", _EIGHT_SCHOOLS, caches="schools")

    def demo(self) -> None:
        for state in "cold", "warm":
            self.run(f"Demo, {state}", "-m", "bayesedu", "demo", caches="demo")

    def start(self) -> None:
        for state in "cold", "warm":
            self.run(f"Transcripts, {state}", "-c", _PRELUDE + _START)

    def continuous(self) -> None:
        self.run("Dropout's covariates", "-c", _PRELUDE + _CONTINUOUS)

    def entry_exam(self) -> None:
        self.run("Entry exam", "-m", "benchmarks.entry_exam", "patterns", "majors")

    def buses(self) -> None:
        self.run("Buses", "-m", "benchmarks.bellman", "posterior")

    def spare_core(self) -> None:
        self.run("Transcripts", "-c", _PRELUDE + _SPARE_CORE)


if __name__ == "__main__":
    known = [name for name in vars(Version) if not name.startswith(("_", "run"))]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(known))
    parser.add_argument("--code", type=Path, default=Path(__file__).parents[1])
    given = parser.parse_args()
    with harness.scratch_folder() as scratch:
        for part in given.parts or known:
            getattr(Version(given.code, scratch), part)()
