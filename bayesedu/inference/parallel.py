"""Runs several chains side by side, on threads or on a Dask cluster."""

import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from threading import Event
from timeit import repeat
from typing import Any

from bayesedu.inference.chain import Chain, Plan, extend
from bayesedu.inference.checkpoint import pack_chain, unpack_chain
from bayesedu.inference.density import Density, LogDensity
from bayesedu.tools.cluster import Client, cluster_map
from bayesedu.tools.progress import Advance, ignore
from bayesedu.tools.threads import available, thread_map

_QUICK_SECONDS = 4e-4

type Keep = Callable[[int, Chain], None]
"""Called with a chain's index and its state, now and then and when it ends."""


def on_threads(
    density: LogDensity, chains: list[Chain], plan: Plan, advance: Advance, keep: Keep
) -> list[Chain]:
    """Extend the chains in this process."""
    threads = available() if _worth_threads(density, chains[0]) else 1
    stop, idle = Event(), threads - len(chains)

    def run(k: int) -> Chain:
        with ThreadPoolExecutor(1) if k < idle else nullcontext() as spare:
            return extend(density, chains[k], plan, advance, partial(keep, k), stop, spare)

    return thread_map(run, range(len(chains)), stop, threads)


def _worth_threads(density: LogDensity, chain: Chain) -> bool:
    """A very quick gradient is mostly Python, and threads would only queue for the GIL."""
    point = chain.mode.point + chain.mode.basis @ chain.position
    return min(repeat(partial(density, point), number=1, repeat=2)) > _QUICK_SECONDS


def on_cluster(
    client: Client, space: Any, chains: list[Chain], plan: Plan, advance: Advance, keep: Keep
) -> list[Chain]:
    """Extend the chains on workers. `space` is a shared `Density`."""
    from distributed import Event as ClusterEvent
    from distributed import Queue

    name = f"bayesedu-{uuid.uuid4().hex}"
    reports, stop = Queue(name, client), ClusterEvent(name, client)
    latest = list(chains)

    def watch(finished: object) -> None:
        for k, packed in reports.get(batch=True):
            chain = unpack_chain(packed)
            advance(chain.iterations - latest[k].iterations)
            latest[k] = chain
            keep(k, chain)

    try:
        tasks = [(k, chain, plan, name) for k, chain in enumerate(chains)]
        extended = cluster_map(client, _extend_on_worker, space, tasks, watch)
        watch(extended)
    except BaseException:
        stop.set()
        raise
    reports.close()
    return extended


def _extend_on_worker(space: Density, task: tuple[int, Chain, Plan, str]) -> Chain:
    from distributed import Event as ClusterEvent
    from distributed import Queue

    k, chain, plan, name = task
    reports = Queue(name)

    def report(state: Chain) -> None:
        reports.put((k, pack_chain(state)))

    stop: Any = ClusterEvent(name)
    return extend(space.evaluate, chain, plan, ignore, report, stop)
