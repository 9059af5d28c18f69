"""Independent pieces of numerical work on threads. Kernels release the GIL."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path, PurePosixPath
from threading import Event, Lock

import numpy as np
from threadpoolctl import threadpool_limits

from bayesedu.errors import DataError

# Just under the largest block from which glibc learns.
_LARGE_BLOCK_BYTES = 31 * 2**20
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def available() -> int:
    """The number of threads to use: `BAYESEDU_THREADS`, or else one for each core within quota."""
    if setting := os.environ.get("BAYESEDU_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise DataError(f"BAYESEDU_THREADS must be a whole number from 1, not {setting!r}.")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(math.ceil(quota) for quota in _quotas() if quota > 0)])


def _quotas() -> Iterator[float]:
    """The CPU limits, in cores, of this process's control groups and those above them.

    A container sees all of its host's cores, and is throttled if it runs a thread on each.
    """
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except (OSError, ValueError):
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2.
            mounts, files = [""], ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mounts, files = [controllers, "cpu"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may have its own group mounted as the root, under the host's name for it.
        own = PurePosixPath(group.lstrip("/"))
        for folder in (_CGROUPS / mount / part for mount in mounts for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # No such group here, or a quota of "max".
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                yield int(quota) / int(period)


@contextmanager
def side_by_side() -> Iterator[None]:
    """Prepare for work that has one core: BLAS keeps to one thread, and freed memory is reused."""
    # glibc hands freed memory back to the system beyond twice the largest block yet freed. Without
    # this one, a solver's arrays can be paged in anew at each call, which doubles its time.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
    with threadpool_limits(1, "blas"):
        yield


def thread_map[T, R](
    function: Callable[[T], R], items: Iterable[T], stop: Event | None = None, threads: int = 0
) -> list[R]:
    """Apply `function` to each item, on `threads`, or as many as are `available`.

    After an error or Ctrl-C, items not yet started are dropped and `stop` is set, which a
    long-running `function` should watch.
    """
    with side_by_side(), ThreadPoolExecutor(threads or available()) as pool:
        futures = [pool.submit(function, item) for item in items]
        try:
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        except BaseException:
            if stop is not None:
                stop.set()
            pool.shutdown(cancel_futures=True)
            raise


class Lookahead[T]:
    """An iterator whose items a spare thread may work out before they are asked for."""

    def __init__(self, items: Iterator[T]) -> None:
        self._items, self._ready, self._lock = items, deque[T | Exception](), Lock()

    def next(self) -> T:
        """The next item. An error is raised only if the item that it stands for is asked for."""
        if not self._ready:
            with self._lock:
                if not self._ready:
                    return next(self._items)
        if isinstance(item := self._ready.popleft(), Exception):
            raise item
        return item

    @contextmanager
    def running(self, spare: Executor | None) -> Iterator[None]:
        """Work ahead while the block runs, and finish the item in hand after it."""
        wanted = True

        def work() -> None:
            while wanted:
                with self._lock:
                    try:
                        self._ready.append(next(self._items))
                    except Exception as error:
                        self._ready.append(error)
                        return

        if spare:
            spare.submit(copy_context().run, work)
        try:
            yield
        finally:
            wanted = False
