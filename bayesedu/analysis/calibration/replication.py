"""One replication: simulate from known values, fit, and rank those values among the draws."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesedu._types import Array, Params
from bayesedu.analysis import counterfactuals, sampling
from bayesedu.analysis.draws import cell_labels, cells, each_draw, thin
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.definition import graph
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError, DataWarning
from bayesedu.inference.mixing import mixing
from bayesedu.inference.posterior import Run, Sampler

KINDS = PARAMETER, EFFECT, LIKELIHOOD = "parameter", "effect", "likelihood"


class Design(NamedTuple):
    """What every replication shares."""

    model: StructuralModel
    policies: Mapping[str, Policy | None]
    sampler: Sampler
    ranked: int


class Task(NamedTuple):
    """A draw from the prior, and the seed of all else that is random in its replication."""

    truth: Params
    seed: int


def replicate(design: Design, task: Task) -> dict[str, Any]:
    """Return, as JSON values, the `ranks` by kind and quantity and the figures of the `fit`."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return _replicate(design, task)
    except Exception as error:  # A prior can lead anywhere, and every failure must be counted.
        return {"ranks": {}, "fit": {"error": f"{type(error).__name__}: {error}"}}


def _replicate(design: Design, task: Task) -> dict[str, Any]:
    rng = np.random.default_rng(task.seed)
    model = _on_simulated_data(design.model, task.truth, rng)
    sampler = replace(design.sampler, seed=int(rng.integers(2**62)))
    idata = sampling.sample(model, sampler, Run(progress=False, replication=True))
    draws = idata["posterior"].to_dataset()[[p.name for p in model._parameters]]
    # The truth goes first in one chain with the draws, and from here on is treated like them.
    params = [task.truth, *each_draw(model, thin(draws, design.ranked))]
    together = xr.Dataset(
        {
            p.name: (("chain", "draw", *p.dims), [[one[p.name] for one in params]])
            for p in model._parameters
        },
        {**draws.drop_vars(["chain", "draw"]).coords, "chain": [0], "draw": range(len(params))},
    )
    # This one depends on the data, so it also catches a fit that ignores them (Modrak et al. 2023).
    likelihood = [float(model.log_likelihood(one).sum()) for one in params]
    quantities = {
        PARAMETER: together,
        LIKELIHOOD: xr.Dataset({"log_likelihood": (("chain", "draw"), [likelihood])}),
    }
    figures = _figures(idata["sample_stats"].to_dataset(), draws)
    if design.policies:
        seed = int(rng.integers(2**62))
        result = counterfactuals.compare(
            model, together, design.policies, None, seed, progress=False, repeats=False
        )
        quantities[EFFECT] = result.effects
        figures["unconverged_equilibria"] = result._unconverged_draws
    return {"ranks": {kind: _ranks(v, rng) for kind, v in quantities.items()}, "fit": figures}


def _on_simulated_data(
    model: StructuralModel, truth: Params, rng: np.random.Generator
) -> StructuralModel:
    replica = model._rebuild(model._replicate(truth, rng), model._settings())
    if any(
        list(replica._coords.get(dim, ())) != list(model._coords[dim])
        for parameter in model._parameters
        for dim in parameter.dims
    ):
        raise DataError("The simulated table calls for other parameters than the model's own.")
    # Default priors are scaled to a table. They must stay those that the truth was drawn from.
    replica._parameters = model._parameters
    return replica


def _figures(statistics: xr.Dataset, draws: xr.Dataset) -> dict[str, float]:
    if "pareto_k" in statistics.attrs:
        return {"pareto_k": statistics.attrs["pareto_k"]}
    mixed = mixing(np.concatenate([cells(array)[1] for array in draws.values()], axis=-1))
    return {
        "r_hat": float(np.fmax.reduce(mixed["r_hat"])),
        "ess_bulk": float(np.fmin.reduce(mixed["ess_bulk"])),
        "divergences": int(statistics["diverging"].sum()),
        "gradients": statistics.attrs["gradients"],
    }


def _ranks(quantities: xr.Dataset, rng: np.random.Generator) -> dict[str, float]:
    ranks = {}
    for array in quantities.values():
        for label, values in zip(cell_labels(array), cells(array)[1][0].T, strict=True):
            draws = values[1:][np.isfinite(values[1:])]
            # What cannot vary would pass the test by construction, and flatter the result.
            if np.isfinite(values[0]) and draws.size and _varies(np.r_[values[0], draws]):
                ranks[label] = fractional_rank(values[0], draws, rng)
    return ranks


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-12 * max(np.abs(values).max(), 1))


def fractional_rank(truth: float, draws: Array, rng: np.random.Generator) -> float:
    """The truth's place among the draws, which is uniform on (0, 1) if it is one more draw."""
    below, tied = np.sum(draws < truth), np.sum(draws == truth)
    return float((below + rng.random() * (tied + 1)) / (draws.size + 1))


def draw_tasks(model: StructuralModel, count: int, seed: int) -> list[Task]:
    """The first `count` tasks for a seed, which do not depend on `count`."""
    prior = graph.draw_prior(model.pymc_model, count, seed)
    seeds = np.random.SeedSequence([seed, 1]).generate_state(count, np.uint64).tolist()
    return [
        Task({p.name: np.array(prior[p.name][k], order="C") for p in model._parameters}, seeds[k])
        for k in range(count)
    ]
