"""Writes a new format version's fixtures, all synthetic: `python -m tests.formats.write`.

It replaces no file, since the fixtures of a released version must never change.
"""

import json
from pathlib import Path

import bayesedu as be
from bayesedu import catalog
from bayesedu.analysis.storage import FORMAT_VERSION
from benchmarks.reduced import MODELS

FOLDER = Path(__file__).with_name(f"version_{FORMAT_VERSION}")


def write(name):
    model, policy, *_ = MODELS[name]()
    fit = model.fit(draws=4, tune=20, chains=2, seed=1, progress=False)
    idata = fit.idata.copy()
    idata["prior"] = idata["prior"].to_dataset().isel(draw=slice(20))
    result = fit.compare([policy], progress=False)
    be.Fit(model, idata).save(FOLDER / f"{name}.nc", comparisons={"kept": result})
    effects = result.summary()["effect"].dropna()
    expected = {"means": fit.summary()["mean"].tolist(), "effects": effects.tolist()}
    (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in catalog.model_names():
        if not (FOLDER / f"{name}.nc").exists():
            write(name)
