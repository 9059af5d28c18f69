"""What the options for real records cost: `python -m benchmarks.options`.

It times the log density and its gradient on synthetic tables of each paper's size.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import bayesedu as be
from bayesedu.inference.density import Density
from benchmarks import harness

type Cases = Iterator[tuple[str, Any]]


def _changed(model: Any, table: Any = None, **options: Any) -> Any:
    return type(model)(model.data if table is None else table, **model.options.to_dict() | options)


def retention() -> Cases:
    yield "plain", (model := be.Retention.example())
    yield "reliability", _changed(model, reliability="estimated")
    options = {"reliability": "estimated", "school_effects": True, "fade_out": True}
    table = model.data.assign(school=model.data["student"] % 200, rule=model.data["student"] % 3)
    cutoffs = [be.retention.Cutoff(12, 40, "math")]
    yield "all", _changed(model, table, **options, instruments="rule", cutoffs=cutoffs)


def tracking() -> Cases:
    yield "plain", (model := be.Tracking.example())
    table = model.data.assign(entry_year=1, last_year=99)
    yield "no certificates", _changed(model, table.assign(certificate=None), incomplete=True)
    yield "first three years lost", _changed(model, table[table["year"] > 3], incomplete=True)


def retaking() -> Cases:
    yield "plain", (model := be.Retaking.example())
    yield "pass mark", _changed(model, pass_mark=150, knots=None, bandwidth=None)
    entrants = _changed(model, model.data.iloc[::2].assign(attempt=1, year=1), panel=True)
    table = _changed(entrants, entrants.data.drop(columns="year")).simulate(
        model.published() | {"whim_scale": 0.01}, 0
    )
    yield f"panel of {len(table):,} rows", _changed(entrants, table)


def entry_exam() -> Cases:
    yield "plain", (model := be.EntryExam.example())
    yield "ability and tastes", _changed(model, unobserved_ability=True, correlated_tastes=True)
    lost = np.random.default_rng(0).random(len(model.data)) < 61 / 1358
    yield (
        "missing grades",
        _changed(model, model.data.assign(national=model.data["national"].mask(lost))),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.DataWarning)
    for cases in retention, tracking, retaking, entry_exam:
        spaces = {name: Density(model.pymc_model) for name, model in cases()}
        times = {k: harness.milliseconds(partial(v.evaluate, v.start)) for k, v in spaces.items()}
        harness.show(f"{cases.__name__}, ms", times)
