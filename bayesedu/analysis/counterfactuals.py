"""Re-solves a model under policies, for each of a set of draws."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import batched
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesedu._types import Array, Params
from bayesedu.analysis.comparison import SPENDING, Comparison
from bayesedu.analysis.draws import SAMPLE_DIMS, draw_digest, each_draw
from bayesedu.definition import outcomes
from bayesedu.definition.model import Model
from bayesedu.definition.outcomes import Convergence, Groups
from bayesedu.definition.policy import STATUS_QUO, Policy, describe
from bayesedu.tools.cluster import Client, check_client, cluster_map, share
from bayesedu.tools.progress import Advance, ignore, stage
from bayesedu.tools.threads import thread_map

_SEEDS_FOR_SIMULATION_ERROR = 8
# Enough blocks that workers finish together, and that little is lost with one of them.
_BLOCKS_PER_THREAD = 16
_SPENT = {SPENDING: outcomes.Outcome("spending per entrant", "dollars")}

type _Task = tuple[Params, int]


def compare(
    model: Model,
    draws: xr.Dataset,
    policies: Mapping[str, Policy | None],
    by: str | None,
    seed: int,
    progress: bool,
    client: Client = None,
    repeats: bool = True,
) -> Comparison:
    """Compare `policies` with the status quo at each of `draws`.

    Without `repeats` of the first draw, simulation error rests on two sets of random numbers.
    """
    check_client(client)
    groups = model._groups(by)
    params = each_draw(model, draws)
    # Each draw has its own random numbers, so simulation error averages out of the means.
    seeds = np.random.SeedSequence(seed).generate_state(len(params) + _SEEDS_FOR_SIMULATION_ERROR)
    tasks = list(zip(params, seeds.tolist(), strict=False))
    spare = [(params[0], extra) for extra in seeds[len(params) :].tolist()]

    job = _Job(model, list(policies.values()), groups)
    shared = share(client, job) if client else None
    with stage("Comparing policies", len(tasks) + 1, show=progress) as advance:
        solve = partial(_on_cluster, client, shared) if client else partial(_on_threads, job)
        *results, repeat = solve([*tasks, spare[0]], advance)
        again = [results[0], repeat]
        exact = all(np.array_equal(repeat[k], results[0][k], equal_nan=True) for k in repeat)
        if repeats and not exact:
            again += solve(spare[1:], ignore)

    labels = [STATUS_QUO, *policies]
    leading = {dim: draws[dim].values for dim in SAMPLE_DIMS} | {"policy": labels}
    stacked = _stack(results, (draws.sizes["chain"], draws.sizes["draw"]))
    declared = model._declare_outcomes()
    levels = outcomes.label(stacked, declared, model._coords, groups, leading)
    levels.attrs = {
        "note": model._note,
        "seed": seed,
        "smallest_group": groups.smallest,
        "policies": json.dumps({label: describe(policy) for label, policy in policies.items()}),
        "about_policies": json.dumps({k: p._about() for k, p in policies.items() if p}),
        "first_draw": draw_digest(draws),
    }
    if model._fitted is not None:
        levels.attrs["other_students"] = len(model._students)
    noise = {name: _spread(values) for name, values in _stack(again, (len(again),)).items()}
    reforms = {"policy": labels[1:]}
    error = outcomes.label(noise, declared, model._coords, groups, reforms, reserved=leading)
    convergence = xr.Dataset(
        {field: (list(leading), stacked[f"_{field}"]) for field in Convergence._fields}, leading
    )
    spending = None
    if SPENDING not in declared and stacked.get(SPENDING, np.zeros(0)).any():
        spending = outcomes.label(
            stacked, _SPENT, model._coords, groups, leading, reserved=declared
        )
    return Comparison(levels, error, convergence, spending=spending)


def solve_draw(
    model: Model,
    policies: list[Policy | None],
    groups: Groups,
    params: Params,
    seed: int,
) -> dict[str, Array]:
    """Each outcome, and each field of `Convergence` with a "_" in front, stacked over policies."""
    rows: list[dict[str, Any]] = [
        {**values, **{f"_{field}": value for field, value in convergence._asdict().items()}}
        for values, convergence in model._evaluate(params, policies, groups, seed)
    ]
    return _stack(rows, (len(rows),))


class _Job(NamedTuple):
    model: Model
    policies: list[Policy | None]
    groups: Groups


def _solve_block(job: _Job, tasks: Sequence[_Task]) -> list[dict[str, Array]]:
    return [solve_draw(*job, *task) for task in tasks]


def _on_threads(job: _Job, tasks: list[_Task], advance: Advance) -> list[dict[str, Array]]:
    def run(task: _Task) -> dict[str, Array]:
        result = solve_draw(*job, *task)
        advance(1)
        return result

    return thread_map(run, tasks)


def _on_cluster(
    client: Client, job: Any, tasks: list[_Task], advance: Advance
) -> list[dict[str, Array]]:
    size = -(-len(tasks) // (_BLOCKS_PER_THREAD * max(sum(client.nthreads().values()), 1)))

    def watch(finished: dict[int, list[dict[str, Array]]]) -> None:
        advance(sum(map(len, finished.values())))

    blocks = cluster_map(client, _solve_block, job, list(batched(tasks, size)), watch)
    return [result for block in blocks for result in block]


def _stack(rows: list[dict[str, Array]], shape: tuple[int, ...]) -> dict[str, Array]:
    return {
        name: np.reshape([row[name] for row in rows], shape + np.shape(first))
        for name, first in rows[0].items()
    }


def _spread(levels: Array) -> Array:
    """The standard deviation of the effects in (seeds, policies, ...) levels."""
    levels = levels.astype(np.float64)
    return (levels[:, 1:] - levels[:, :1]).std(axis=0, ddof=1)
