"""Timings across the models: `python -m benchmarks.speed PART ...`.

`gradients` and `against_pymc` take the names of models after a colon, as `gradients:dropout`.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from distributed import Client, LocalCluster

import bayesedu as be
from bayesedu.analysis.draws import cells
from bayesedu.inference.density import Density
from bayesedu.inference.mixing import mixing
from benchmarks import harness, reduced


def transcripts(n: int = 7108) -> be.Dropout:
    """The real transcripts: the first `n`, or whole copies of them."""
    table = be.datasets.midfield()
    copies = [table.assign(student=table["student"] + 10_000 * k) for k in range(-(-n // 7108))]
    table = pd.concat(copies)
    return be.Dropout(
        table[table["student"].isin(table["student"].unique()[:n])], covariates="male + act"
    )


# How to build each model with any number of students, the paper's number, and a policy to time.
FULL: dict[str, tuple[Callable[[int], Any], int, str | None]] = {
    "dropout": (be.Dropout.example, 341, "no_learning"),
    "transcripts": (transcripts, 7108, None),
    "retaking": (be.Retaking.example, 31_554, "two_attempts"),
    "retention": (be.Retention.example, 46_103, "no_retention"),
    "tracking": (be.Tracking.example, 5158, "downgrade"),
    "entry_exam": (be.EntryExam.example, 3606, "deferred_acceptance"),
}


def gradients(names: Sequence[str]) -> None:
    """One gradient and one policy, at the paper's size and with ten times as many students."""
    for name in names or FULL:
        build, n, policy = FULL[name]
        model = build(n)
        space = Density(model.pymc_model)
        figures = _gradient(space)
        if name == "tracking":
            # In a graph its kernel always takes the gradient, so the value is timed outside one.
            value = partial(model._log_joint_values, model._read_params(model.published()))
        else:
            value = partial(space.value_only, space.start)
        figures["gradient_over_value"] = figures["gradient_ms"] / harness.milliseconds(value, 1)
        if policy:
            params = model._read_params(model.published())
            baseline = model._solve(params, None, None, 0)
            solve = partial(model._solve, params, model.policies[policy], baseline, 0)
            figures[f"{policy}_ms"] = harness.milliseconds(solve, 0.5)
        tenfold = _gradient(Density(build(10 * n).pymc_model))
        figures |= {f"tenfold_{key}_ratio": tenfold[key] / figures[key] for key in tenfold}
        harness.show(f"{name}, {n:,} students", figures)


def _gradient(space: Density) -> dict[str, float]:
    call = partial(space.evaluate, space.start)
    return {"gradient_ms": harness.milliseconds(call, 1), "megabytes": harness.peak_megabytes(call)}


def against_pymc(names: Sequence[str]) -> None:
    """Effective draws a second of `model.fit()`, and of `pm.sample()` on the same graph."""
    five = ["dropout", "retaking", "retention", "tracking", "entry_exam"]
    for name in names or ["transcripts", *five]:
        model = transcripts() if name == "transcripts" else reduced.MODELS[name]().model
        with warnings.catch_warnings(action="ignore"):
            ours = model.fit(seed=1, progress=False).idata
            begun = time.perf_counter()
            plain = pm.sample(model=model.pymc_model, random_seed=1, progressbar=False)
            whole = time.perf_counter() - begun
        facts, theirs = ours["sample_stats"].attrs, plain["sample_stats"].attrs
        # Mode finding is part of our method. Compilation is left out on both sides.
        seconds = facts["mode_seconds"] + facts["sampling_seconds"]
        plain_seconds = theirs.get("sampling_time") or plain["posterior"].attrs["sampling_time"]
        effective = [_least_ess(model, idata) for idata in (ours, plain)]
        figures = {"fit_ess": effective[0], "fit_seconds": seconds}
        figures |= {"plain_ess": effective[1], "plain_seconds": plain_seconds}
        figures["plain_seconds_with_compilation"] = whole
        figures["ratio"] = effective[0] / seconds / (effective[1] / plain_seconds)
        harness.show(name, figures)


def _least_ess(model: Any, idata: Any) -> float:
    values = [cells(idata["posterior"][p.name])[1] for p in model._parameters]
    return float(np.nanmin(mixing(np.concatenate(values, axis=-1))["ess_bulk"]))


def workers(names: Sequence[str]) -> None:
    """A long comparison on one Dask worker of one thread, and on two."""
    fit = be.load("posteriors/dropout.nc")
    os.environ["BAYESEDU_THREADS"] = "1"
    seconds = {}
    for count in 1, 2:
        with (
            LocalCluster(n_workers=count, **harness.CLUSTER) as cluster,
            Client(cluster) as client,
        ):
            fit.compare(draws=8, client=client, progress=False)  # Workers import and load kernels.
            begun = time.perf_counter()
            fit.compare(draws=200, client=client, progress=False)
            seconds[f"seconds_on_{count}"] = time.perf_counter() - begun
    harness.show("Workers", seconds | {"speed_up": np.divide(*seconds.values())})


if __name__ == "__main__":
    parts = {p.__name__: p for p in (gradients, against_pymc, workers)}
    for argument in sys.argv[1:] or parts:
        part, _, names = argument.partition(":")
        parts[part](names.split(",") if names else [])
