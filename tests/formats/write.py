"""Writes a new format version's fixtures, all synthetic: `python -m tests.formats.write`.

It replaces no file, since the fixtures of a released version must never change.
"""

import json
from dataclasses import replace
from pathlib import Path

import bayesedu as be
from bayesedu import catalog
from bayesedu.analysis.storage import FORMAT_VERSION
from bayesedu.study.spec import Study
from benchmarks.reduced import MODELS

FOLDER = Path(__file__).with_name(f"version_{FORMAT_VERSION}")


STUDY = """# A synthetic college, with the keys that release 0.2.0 added.
format = 1
model = "persistence"

[data]
path = "terms.csv"
degrees = { path = "degrees.csv", delimiter = ";" }

[options]
resolution = 0.5

[policies]
grant = { kind = "Grant", dollars = 500 }

[[evidence]]
policy = "grant"
outcome = "graduation"
effect = 0.02
sd = 0.01
source = "An invented trial"

[alternatives.myopic]
options = { discount = 0.5 }
"""


def small_fit(model, draws=4):
    idata = model.fit(draws=draws, tune=20, chains=2, seed=1, progress=False).idata.copy()
    idata["prior"] = idata["prior"].to_dataset().isel(draw=slice(20))
    return be.Fit(model, idata)


def write(name):
    model, policy, *_ = MODELS[name]()
    fit = small_fit(model)
    result = fit.compare([policy], progress=False)
    fit.save(FOLDER / f"{name}.nc", comparisons={"kept": result})
    effects = result.summary()["effect"].dropna()
    expected = {"means": fit.summary()["mean"].tolist(), "effects": effects.tolist()}
    (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n")


def write_stack(folder):
    """A study with evidence and an alternative, and a stack of two such fits."""
    folder.mkdir()
    table = be.Persistence.example(100).data.round(2)
    table[["student", "term", "gpa", "credits"]].to_csv(folder / "terms.csv", index=False)
    degrees = table.loc[table["graduated"], ["student", "term"]]
    degrees.rename(columns={"term": "degree_term"}).to_csv(
        folder / "degrees.csv", sep=";", index=False
    )
    (folder / "study.toml").write_text(STUDY)
    study = Study.read(folder / "study.toml")
    other = replace(study, options=study.options | study.alternatives["myopic"]["options"])
    trial = be.Evidence(**study.evidence[0] | {"policy": be.persistence.Grant(500)})
    both = be.stack(
        {
            name: small_fit(one.build(), 20).update([trial], seed=1, progress=False)
            for name, one in {"main": study, "myopic": other}.items()
        }
    )
    result = both.compare(["grant"], progress=False)
    both.save(folder / "stack.nc", comparisons={"kept": result})
    expected = {"weights": both.weights.tolist(), "effects": result.summary()["effect"].tolist()}
    (folder / "stack.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in catalog.model_names():
        if not (FOLDER / f"{name}.nc").exists():
            write(name)
    if not (FOLDER / "stack").exists():
        write_stack(FOLDER / "stack")
