"""From a PyMC model to posterior draws: compile, find the modes, then sample."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import dict_to_dataset
from pydantic import Field

from bayesedu._types import Array
from bayesedu.inference import laplace
from bayesedu.inference.chain import Chain, Plan, start_chain
from bayesedu.inference.checkpoint import Checkpoint
from bayesedu.inference.density import Density
from bayesedu.inference.mode import Mode, distinct, find_modes
from bayesedu.inference.parallel import on_cluster, on_threads
from bayesedu.inference.schedule import Schedule, Watched
from bayesedu.tools.cluster import Client, share
from bayesedu.tools.progress import stage
from bayesedu.tools.settings import Count, Settings

_LAPLACE_DRAWS = 1000

Method = Literal["nuts", "hmc", "laplace"]


@dataclass(frozen=True)
class Sampler(Settings):
    """How to draw from a posterior. `StructuralModel.fit` describes the fields."""

    draws: Annotated[int, Field(ge=4)] | None = None
    tune: Annotated[int, Field(ge=20)] = 200
    chains: Count = 4
    seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    method: Method = "nuts"
    target_accept: Annotated[float, Field(gt=0, lt=1)] | None = None


class _Draws(NamedTuple):
    """Arrays of shape (chain, draw, ...), the draws under "point"; and facts about the run."""

    arrays: dict[str, Array]
    facts: dict[str, Any]


class Run(NamedTuple):
    """Where a fit runs and what it shows. None of this changes the posterior that it draws from.

    A `replication` is one of many fits, and needs only the groups `posterior` and `sample_stats`.
    """

    progress: bool = True
    checkpoint: Checkpoint | None = None
    client: Client = None
    replication: bool = False


class Criteria(NamedTuple):
    """What a fit must know of a model beyond its graph.

    Attributes
    ----------
    reported
        The variables by which modes are told apart and chains are judged: by default, all.
    separated
        Only for a mixture: whether the given draws tell its types apart. If not, the R-hat that
        counts is the likelihood's. A mixture also gets more starts.
    """

    reported: Sequence[str] = ()
    separated: Callable[[xr.Dataset], bool] | None = None


def sample(model: pm.Model, sampler: Sampler, run: Run, criteria: Criteria) -> xr.DataTree:
    """Return the groups `posterior`, `sample_stats`, `log_prior` and `likelihood`."""
    mixture = criteria.separated is not None
    mode_rng, draw_rng = np.random.default_rng(sampler.seed).spawn(2)
    clock = [time.perf_counter()]
    with stage("Compiling", show=run.progress):
        space = Density(model)
        density = space.evaluate
    clock.append(time.perf_counter())
    if run.checkpoint and run.checkpoint.modes:
        modes, chains = run.checkpoint.modes, list(run.checkpoint.chains)
    else:
        starts, values = 4 if mixture else 2, partial(_values, space, criteria.reported)
        with stage("Finding the mode", starts, show=run.progress) as advance:
            modes = distinct(find_modes(density, space.start, starts, mode_rng, advance), values)
        # Rival modes share the chains, so that R-hat shows whether chains move between them.
        homes = [modes[k % len(modes)] for k in range(sampler.chains)]
        chains = [start_chain(density, mode, mode_rng) for mode in homes]
        if run.checkpoint:
            run.checkpoint.start(modes, chains)
    clock.append(time.perf_counter())
    if sampler.method == "laplace":
        arrays, facts = _laplace(space.value_only, modes[0], sampler, draw_rng, run.progress)
    else:
        hmc = sampler.method == "hmc"
        schedule = Schedule.of(sampler.draws, sampler.tune, sampler.target_accept, hmc=hmc)
        arrays, facts = _chains(space, chains, schedule, partial(_watched, space, criteria), run)
    clock.append(time.perf_counter())

    facts |= {"modes": len(modes), "mode_converged": int(modes[0].converged)}
    stages = "compile_seconds", "mode_seconds", "sampling_seconds"
    facts |= dict(zip(stages, np.diff(clock).tolist(), strict=True))
    points = arrays.pop("point")
    groups = {
        "posterior": labelled(model, space.constrain(points)),
        "sample_stats": dict_to_dataset(arrays, attrs=facts),
    }
    if not run.replication:
        log_prior, total = _prior_and_likelihood(space, points, arrays["lp"])
        groups["log_prior"] = dict_to_dataset(log_prior, check_conventions=False)
        groups["likelihood"] = dict_to_dataset({"total": total}, check_conventions=False)
    return xr.DataTree.from_dict(groups)


def labelled(model: pm.Model, draws: dict[str, Array]) -> xr.Dataset:
    """Give (chain, draw, ...) arrays the dims and coordinates of the model's variables."""
    dims: Any = {name: list(model.named_vars_to_dims.get(name, ())) for name in draws}
    coords: Any = {dim: np.asarray(model.coords[dim]) for used in dims.values() for dim in used}
    return dict_to_dataset(draws, coords=coords, dims=dims, check_conventions=False)


def _laplace(
    density: Callable[[Array], float],
    mode: Mode,
    sampler: Sampler,
    rng: np.random.Generator,
    progress: bool,
) -> _Draws:
    draws = sampler.draws or _LAPLACE_DRAWS
    with stage("Resampling", laplace.proposals_for(draws), show=progress) as advance:
        result = laplace.resample(density, mode, draws, rng, advance)
    return _Draws(
        {"point": result.points[None], "lp": result.log_density[None]},
        {"pareto_k": result.pareto_k, "effective_draws": result.effective_draws},
    )


def _chains(
    space: Density,
    chains: list[Chain],
    schedule: Schedule,
    watched: Watched,
    run: Run,
) -> _Draws:
    keep = run.checkpoint.update if run.checkpoint else lambda index, chain: None
    advance_all = partial(on_threads, space.evaluate)
    if run.client:
        advance_all = partial(on_cluster, run.client, share(run.client, space))

    def extend(chains: list[Chain], plan: Plan) -> list[Chain]:
        if run.checkpoint:  # Chains change their coordinates together, so they are saved together.
            run.checkpoint.start(run.checkpoint.modes, chains)
        title = f"Sampling {len(chains)} chains to {plan.draws} draws"
        if plan.target_accept:
            title = f"Warming up {len(chains)} chains for {plan.draws} draws"
        title += ", now by NUTS" * (schedule.hmc and chains[0].restarts == 1)
        title += ", with smaller steps" * (chains[0].restarts > schedule.hmc)
        iterations = sum(plan.draws - len(chain) for chain in chains)
        with stage(title, iterations, show=run.progress) as advance:
            return advance_all(chains, plan, advance, keep)

    chains = schedule.follow(chains, extend, watched)
    return _Draws(
        _stacked(chains),
        {
            "gradients": sum(chain.gradients for chain in chains),
            "rejected_points": sum(chain.rejected for chain in chains),
            "method": schedule.method(chains[0].restarts),
            "restarts": max(chains[0].restarts - schedule.hmc, 0),
            "target_accept": schedule.targets[chains[0].restarts],
        },
    )


def _values(space: Density, reported: Sequence[str], points: Array) -> Array:
    """The reported variables at (..., size) points, as (..., cells)."""
    values = space.constrain(points)
    blocks = [values[name].reshape(*points.shape[:-1], -1) for name in reported or values]
    return np.concatenate(blocks, axis=-1)


def _watched(space: Density, criteria: Criteria, chains: list[Chain]) -> tuple[Array, Array | None]:
    draws = _stacked(chains)
    points, separated = draws["point"], criteria.separated
    values = _values(space, criteria.reported, points)
    if separated and not separated(labelled(space.model, space.constrain(points))):
        return values, _prior_and_likelihood(space, points, draws["lp"])[1][..., None]
    return values, None


def _stacked(chains: list[Chain]) -> dict[str, Array]:
    return {name: np.stack([chain.draws[name] for chain in chains]) for name in chains[0].draws}


def _prior_and_likelihood(
    space: Density, points: Array, log_density: Array
) -> tuple[dict[str, Array], Array]:
    log_prior, log_jacobian = space.log_prior(points)
    return log_prior, log_density - log_jacobian - sum(log_prior.values())
