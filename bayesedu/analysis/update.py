"""Adds trial evidence to a posterior by importance resampling, with one solve for each draw."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, softmax

from bayesedu._types import Array, Params
from bayesedu.analysis import evidence, marks
from bayesedu.analysis.draws import SAMPLE_DIMS, each_draw, mean_draw, recorded
from bayesedu.analysis.evidence import Trial
from bayesedu.definition import graph
from bayesedu.definition.parameters import Parameter
from bayesedu.definition.priors import FIXED
from bayesedu.errors import DataError
from bayesedu.tools.progress import each
from bayesedu.tools.threads import thread_map

CONFLICT = 0.01
"""Evidence is a conflict if a result so far from the model's would be this rare."""

_PRIOR_VALUES = 2**17
_FIRST_NODES, _MORE_NODES = ndtr(np.linspace(-4.5, 4.5, 10)), (0.05, 0.5, 0.95)
_TRIAL_DRAWS = 6
# A proposal that is a little wide costs a few draws, and one that is narrow can cost most.
_WIDENING = 1.05

type _Solve = Callable[[Params, int], Array]


def update(
    model: Any,
    idata: xr.DataTree,
    posterior: xr.Dataset,
    trials: Sequence[Trial],
    seed: int,
    progress: bool,
) -> xr.DataTree:
    """The tree of a fit whose posterior is `posterior` times the trials' likelihood."""
    rng, params = np.random.default_rng(seed), each_draw(model, posterior)
    earlier = recorded(idata, "evidence")
    solve = partial(evidence.effects, model, trials)
    measured, sd = np.array([(t.evidence.effect, t.evidence.sd) for t in trials]).T
    found = marks.of_policies(model, [trial.policy for trial in trials], params[0])
    informs = [own[trial.outcome].lacks for own, trial in zip(found, trials, strict=True)]
    free = _free(model, set(informs) - {record["informs"] for record in earlier})
    fresh = _draw_afresh(free, params, solve, measured, sd, rng) if free else None
    if fresh:
        params = [{**p, fresh.name: np.array(x)} for p, x in zip(params, fresh.values, strict=True)]
    tasks = zip(params, rng.integers(2**32, size=len(params)).tolist(), strict=True)
    effects = np.array(each("Weighing the evidence", lambda t: solve(*t), tasks, show=progress))
    if not (defined := np.isfinite(effects).all(axis=1)).any():
        raise DataError("The model leaves the effect that the evidence measured undefined.")
    log_weights = np.where(defined, _log_likelihoods(effects, measured, sd).sum(axis=1), -np.inf)
    expected = effects[defined]
    if fresh:
        log_weights -= fresh.log_proposal
        departures = (effects - fresh.curve(fresh.values))[defined]
        expected = fresh.curve(fresh.prior) + rng.choice(departures, len(fresh.prior))

    tree, figures = _resampled(idata, posterior, log_weights, fresh, rng)
    records = [
        trial.record() | {"informs": key} | verdict | figures
        for trial, key, verdict in zip(
            trials, informs, _verdicts(expected, measured, sd), strict=True
        )
    ]
    tree.attrs = {**idata.attrs, "evidence": json.dumps(earlier + records)}
    return tree


def _log_likelihoods(effects: Array, measured: Array, sd: Array) -> Array:
    return -0.5 * ((effects - measured) / sd) ** 2


def _verdicts(expected: Array, measured: Array, sd: Array) -> list[dict[str, Any]]:
    """Test each trial against what the data and the other trials lead one to expect."""
    terms, verdicts = _log_likelihoods(expected, measured, sd), []
    for k in range(len(measured)):
        weights = softmax(np.delete(terms, k, axis=1).sum(axis=1))
        below = float(weights @ ndtr((measured[k] - expected[:, k]) / sd[k]))
        p_value = 2 * min(below, 1 - below)
        mean = float(weights @ expected[:, k])
        verdicts.append({"expected": mean, "p_value": p_value, "conflict": p_value < CONFLICT})
    return verdicts


class _Fresh(NamedTuple):
    """New values of a parameter that the data say nothing of, one for each draw.

    Attributes
    ----------
    log_proposal
        The log density from which each came, over the prior's.
    prior, curve
        A sample of the prior; and from values to the effects, at the mean of the other parameters.
    """

    name: str
    values: Array
    log_proposal: Array
    log_prior: Array
    prior: Array
    curve: Callable[[Array], Array]


def _free(model: Any, lacking: set[str]) -> Parameter | None:
    """A single number whose posterior is still its prior, and which the evidence bears on."""
    plain = (p for p in model._parameters if not (p.dims or p.link or p.prior.family == FIXED))
    return next((p for p in plain if p.name in lacking), None)


def _draw_afresh(
    free: Parameter,
    params: list[Params],
    solve: _Solve,
    measured: Array,
    sd: Array,
    rng: np.random.Generator,
) -> _Fresh | None:
    """Draw it from near its new posterior, which a few solves trace. The weights then stay even."""
    sample = graph.prior_sample(free.prior, _PRIOR_VALUES, rng)
    prior, middle, solved = np.sort(sample), mean_draw(params), dict[float, Array]()

    def at(task: tuple[Params, float]) -> Array:
        return solve({**task[0], free.name: np.array(task[1])}, 0)

    def quantiles(log_density: Array, shares: Any) -> Array:
        return np.minimum(np.searchsorted(softmax(log_density).cumsum(), shares), len(prior) - 1)

    log_density = np.zeros(len(prior))
    for shares in (0, *_FIRST_NODES[1:-1], 1), _MORE_NODES:
        nodes = sorted(set(prior[quantiles(log_density, shares)].tolist()) - solved.keys())
        solved |= zip(nodes, thread_map(at, [(middle, node) for node in nodes]), strict=True)
        if not np.isfinite(list(solved.values())).all():
            return None
        curve = PchipInterpolator(sorted(solved), [solved[node] for node in sorted(solved)])
        log_density = _log_likelihoods(curve(prior), measured, sd).sum(axis=1)

    median = float(prior[quantiles(log_density, 0.5)])
    others = [(params[k], median) for k in rng.integers(len(params), size=_TRIAL_DRAWS)]
    scatter = np.nan_to_num(np.mean((thread_map(at, others) - curve(median)) ** 2, axis=0))
    log_density = _log_likelihoods(curve(prior), measured, _WIDENING * np.sqrt(sd**2 + scatter))
    log_density = log_density.sum(axis=1)
    chosen = quantiles(log_density, (rng.permutation(len(params)) + rng.random()) / len(params))
    log_prior = graph.prior_log_density(free.prior, prior[chosen])
    return _Fresh(free.name, prior[chosen], log_density[chosen], log_prior, sample, curve)


def _resampled(
    idata: xr.DataTree,
    posterior: xr.Dataset,
    log_weights: Array,
    fresh: _Fresh | None,
    rng: np.random.Generator,
) -> tuple[xr.DataTree, dict[str, float]]:
    """Resample each chain in its order, so that R-hat and the effective sample size still speak."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    ticks = (rng.random((shape[0], 1)) + np.arange(shape[1])) / shape[1]
    totals = softmax(np.maximum(log_weights, -1e300).reshape(shape), axis=1).cumsum(axis=1)
    picks = np.minimum(list(map(np.searchsorted, totals, ticks)), shape[1] - 1)
    chains = np.arange(shape[0])[:, None]

    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    if groups["log_likelihood"].sizes["draw"] < groups["posterior"].sizes["draw"]:
        groups["log_likelihood"] = groups["likelihood"]
    if "types" in groups and groups["types"].sizes["type"] > 1:
        del groups["types"]  # They are found again when they are asked for.
    for name, group in groups.items():
        if "draw" not in group.dims or name.startswith("prior"):
            continue
        source = group.get_index("draw").get_indexer(posterior["draw"].values)[picks]
        arrays = {k: v.transpose(*SAMPLE_DIMS, ...) for k, v in group.items()}
        groups[name] = xr.Dataset(
            {k: (v.dims, v.values[chains, source], v.attrs) for k, v in arrays.items()},
            {**group.drop_vars("draw").coords, "draw": np.arange(shape[1])},
            group.attrs,
        )
    if fresh:
        for name, values in ("posterior", fresh.values), ("log_prior", fresh.log_prior):
            groups[name][fresh.name] = SAMPLE_DIMS, values.reshape(shape)[chains, picks]
    return xr.DataTree.from_dict(groups), _figures(log_weights)


def _figures(log_weights: Array) -> dict[str, float]:
    finite = log_weights[np.isfinite(log_weights)]
    effective, pareto_k = float(1 / (softmax(finite) ** 2).sum()), 0.0
    # ArviZ fits its tail to a fifth of the draws, which needs five that differ.
    if len(np.unique(finite)) > 25 and np.ptp(finite) > 1e-9:
        with np.errstate(all="ignore"):
            pareto_k = float(np.nan_to_num(array_stats.psislw(-finite)[1], nan=10, posinf=10))
    return {"draws": len(log_weights), "effective_draws": effective, "pareto_k": pareto_k}
