"""The coverage table of docs/calibration.md: `python -m benchmarks.calibration [MODEL ...]`.

Each model is calibrated by NUTS and by Laplace on two worker processes. An interrupted run
continues from its files in posteriors/; delete them to start again.
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd
from distributed import Client, LocalCluster

import bayesedu as be
from benchmarks.harness import CLUSTER
from benchmarks.reduced import MODELS

REPLICATIONS = 100
# The first 200 marked the dropout model's effects, so it has more, to tell chance from bias.
MORE = {("dropout", "nuts"): 600}
FOLDER = Path("posteriors")


def calibrate(name: str, method: str, client: Client) -> pd.DataFrame:
    """One model's coverage by kind of quantity, beside the counts of its fits."""
    model, policy, ranked, target_accept = MODELS[name]()
    start = time.perf_counter()
    result = be.calibrate(
        model,
        MORE.get((name, method), REPLICATIONS),
        policies=[policy],
        ranked=ranked,
        tune=100,
        method=method,
        target_accept=target_accept,
        seed=1,
        checkpoint=FOLDER / f"calibration_{name}_{method}.json",
        client=client,
        progress=False,
    )
    print(f"\n{name}, {method}, {time.perf_counter() - start:.0f} s", result, sep="\n", flush=True)
    if method == "nuts":
        result.plot().savefig(FOLDER / f"calibration_{name}.png", dpi=80)
    counts = result.fits["status"].value_counts().reindex(["failed", "unconverged"], fill_value=0)
    return result.coverage().assign(replications=len(result.fits), **counts, passed=result.ok)


def main(names: list[str]) -> None:
    os.environ["BAYESEDU_THREADS"] = "1"
    with (
        LocalCluster(n_workers=2, **CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        tables = {
            (name, method): calibrate(name, method, client)
            for name in names or MODELS
            for method in ("nuts", "laplace")
        }
    if not names:
        table = pd.concat(tables, names=["model", "method"])
        table.attrs = {"note": "Synthetic data, simulated from the priors."}
        be.export(table, FOLDER / "calibration.csv")


if __name__ == "__main__":
    main(sys.argv[1:])
