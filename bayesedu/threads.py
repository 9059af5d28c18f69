"""Independent pieces of numerical work on threads. Kernels release the GIL."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event

import numpy as np
from threadpoolctl import threadpool_limits

from bayesedu.errors import DataError

# Just under the largest block from which glibc learns.
_LARGE_BLOCK_BYTES = 31 * 2**20


def available() -> int:
    """The number of threads to use: `BAYESEDU_THREADS`, or else one for each usable core."""
    if setting := os.environ.get("BAYESEDU_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise DataError(f"BAYESEDU_THREADS must be a whole number from 1, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def side_by_side() -> Iterator[None]:
    """Prepare for work that has one core: BLAS keeps to one thread, and freed memory is reused."""
    # glibc hands freed memory back to the system beyond twice the largest block yet freed. Without
    # this one, a solver's arrays can be paged in anew at each call, which doubles its time.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
    with threadpool_limits(1, "blas"):
        yield


def thread_map[T, R](
    function: Callable[[T], R], items: Iterable[T], stop: Event | None = None
) -> list[R]:
    """Apply `function` to each item, on as many threads as are `available`.

    After an error or Ctrl-C, items not yet started are dropped and `stop` is set, which a
    long-running `function` should watch.
    """
    with side_by_side(), ThreadPoolExecutor(available()) as pool:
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
