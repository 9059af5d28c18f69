"""The coverage table of docs/calibration.md: `python -m benchmarks.calibration [MODEL ...]`.

Each model is calibrated on two worker processes: by NUTS and by Laplace, or by its own default.
An interrupted run continues from its files in posteriors/; delete them to start again. `--seed`
repeats a check on other draws from the priors, and leaves posteriors/calibration.csv as it is.
"""

import argparse
import os
import time
from pathlib import Path

import pandas as pd
from distributed import Client, LocalCluster

import bayesedu as be
from benchmarks.harness import CLUSTER
from benchmarks.reduced import MODELS

REPLICATIONS = 100
# The first 100 marked the dropout model's effects, so it has more, to tell chance from bias.
# Those with fewer are slow.
COUNTS = {("dropout", "nuts"): 600, ("persistence_types", "hmc"): 40}
COUNTS |= {("retaking", "nuts"): 50, ("retaking", "laplace"): 50}
METHODS = {"persistence": ["hmc"], "persistence_types": ["hmc"], "retention_types": ["nuts"]}
SEED = 1
FOLDER = Path("posteriors")
TABLE = FOLDER / "calibration.csv"


def calibrate(name: str, method: str, seed: int, client: Client) -> pd.DataFrame:
    """One model's coverage by kind of quantity, beside the counts of its fits."""
    model, policy, ranked = MODELS[name]()
    start = time.perf_counter()
    result = be.calibrate(
        model,
        COUNTS.get((name, method), REPLICATIONS),
        policies=[policy],
        ranked=ranked,
        tune=100,
        method=method,
        seed=seed,
        checkpoint=FOLDER / f"calibration_{name}_{method}_{seed}.json",
        client=client,
        progress=False,
    )
    print(f"\n{name}, {method}, {time.perf_counter() - start:.0f} s", result, sep="\n", flush=True)
    if method != "laplace":
        result.plot().savefig(FOLDER / f"calibration_{name}_{seed}.png", dpi=80)
    counts = result.fits["status"].value_counts().reindex(["failed", "unconverged"], fill_value=0)
    return result.coverage().assign(replications=len(result.fits), **counts, passed=result.ok)


def record(tables: dict[tuple[str, str], pd.DataFrame]) -> None:
    """Write these runs' rows of the table, and keep those of the others."""
    table = pd.concat(tables, names=["model", "method"])
    if TABLE.exists():
        kept = pd.read_csv(TABLE, index_col=table.index.names)
        table = pd.concat([kept[~kept.index.droplevel(-1).isin(list(tables))], table])
    table = table.drop(columns="note", errors="ignore")
    table = table.loc[[name for name in MODELS if name in table.index]]
    table.attrs = {"note": "Synthetic data, simulated from the priors."}
    be.export(table, TABLE)


def main(names: list[str], seed: int, method: str | None) -> None:
    os.environ["BAYESEDU_THREADS"] = "1"
    with (
        LocalCluster(n_workers=2, **CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        for name in names or MODELS:
            for one in [method] if method else METHODS.get(name, ["nuts", "laplace"]):
                table = calibrate(name, one, seed, client)
                if seed == SEED:
                    record({(name, one): table})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--method", help="only this one")
    main(**vars(parser.parse_args()))
