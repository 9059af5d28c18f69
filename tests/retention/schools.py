"""Small synthetic school systems, and fits that hold given parameter values."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.analysis.fit import Fit
from bayesedu.retention import Retention


def template(n, grades, subjects, years, *, entry=True, exempt=False, late=False, seed=0):
    """Students who keep failing their first grade, with a covariate that changes yearly."""
    rng = np.random.default_rng(seed)
    students = pd.DataFrame({"student": np.arange(n), "female": np.arange(n) % 2})
    students["grade"] = grades[0] + late * (np.arange(n) % 3 == 0)
    students[f"exempt_{subjects[0]}"] = exempt * (np.arange(n) % 5 == 0)
    for subject in subjects if entry else []:
        students[f"entry_{subject}"] = rng.normal(50, 10, n)
    table = students.merge(pd.DataFrame({"year": 2000 + np.arange(years)}), how="cross")
    table = table.assign(retained=1, dropped_out=0, class_size=rng.normal(25, 4, len(table)))
    for subject in subjects:
        taken = table.get(f"exempt_{subject}", 0 * table["year"]) == 0
        table[subject] = np.where(taken, rng.normal(50, 10, len(table)), np.nan)
        table[f"retained_{subject}"] = np.where(taken, 1, np.nan)
    return table


def moderate(model, seed=0):
    """Values at which all kinds of career are common, and no two entries are equal."""
    centres = {
        "persistence": (0.8, 0.05),
        "knowledge_sd": (6, 0.5),
        "knowledge_intercept": (10, 1),
        "retention_knowledge": (-0.02, 0.003),
        "retention_intercept": (0.6, 0.2),
        "dropout_knowledge": (-0.01, 0.003),
        "dropout_intercept": (-1, 0.2),
        "discouragement": (0.7, 0.2),
        "reliability": (0.8, 0.03),
        "selection": (-0.4, 0.1),
        "cutoff_effect": (1.2, 0.1),
        "fade_out": (-2, 0.5),
        "school_gain": (0, 2),
        "school_gain_sd": (2, 0.01),
        "school_retention_sd": (0.3, 0.001),
    }
    rng, params = np.random.default_rng(seed), {}
    for p in model._parameters:
        shape = [len(model._coords[dim]) for dim in p.dims]
        usual = (0, 0.01) if p.name.endswith("coef") else (0, 0.3)
        params[p.name] = rng.normal(*centres.get(p.name, usual), shape)
    if "type_share" in params:
        params["type_share"] = rng.dirichlet(np.full(model.options.n_types, 10))
    return params


def simulated(table, params=None, seed=0, **options):
    """A model of careers drawn for the students of `table`, and the values behind them.

    Every grade is tested if `table` has scores, and otherwise only the last.
    """
    scored = table[options.get("subjects", ["math"])[0]].notna().any()
    students = Retention(table, tested_grades=options["grades"] if scored else None, **options)
    params = moderate(students, seed) | (params or {})
    return Retention(students.simulate(params, seed), **options), params


def fit_at(model, *draws):
    """A fit whose one chain holds these parameter values."""
    draws = [model._read_params(params) for params in draws]
    posterior = xr.Dataset(
        {
            p.name: (("chain", "draw", *p.dims), [[draw[p.name] for draw in draws]])
            for p in model._parameters
        },
        {"chain": [0], "draw": np.arange(len(draws))},
    )
    idata = xr.DataTree.from_dict({"posterior": posterior})
    idata.attrs = {"sampler": json.dumps({"seed": 0})}
    return Fit(model, idata)
