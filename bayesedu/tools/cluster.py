"""Independent pieces of work on a Dask cluster, giving the results that threads would."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from bayesedu.errors import BayesEduError, DataError
from bayesedu.tools.threads import side_by_side

type Client = Any
"""A `distributed.Client`. Dask is an extra, so it is not imported to say so."""

_SECONDS_BETWEEN_LOOKS = 1.0


def connect_if_given(address: str | None) -> AbstractContextManager[Client]:
    """As `connect`, but without an address there is no client, and work stays in this process."""
    return nullcontext() if address is None else connect(address)


def connect(address: str) -> Client:
    """Open a client for the scheduler at `address`."""
    try:
        import distributed
    except ImportError:
        raise BayesEduError(
            "A scheduler needs Dask: install bayesedu with the extra [dask]."
        ) from None
    try:
        return distributed.Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise BayesEduError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def check_client(client: object) -> None:
    """Refuse what is neither None nor a Dask client."""
    if client is not None and not hasattr(client, "scheduler_info"):
        raise DataError(f"'client' cannot be {client!r}: it must be a dask.distributed.Client.")


def share(client: Client, value: Any) -> Any:
    """Send a value that many tasks read. Unlike scattered data, it outlives a lost worker."""
    return client.submit(_first, (value,), pure=False)


def cluster_map[T, R](
    client: Client,
    function: Callable[[Any, T], R],
    shared: Any,
    items: Sequence[T],
    watch: Callable[[dict[int, R]], None],
) -> list[R]:
    """Return `function(shared, item)` for each item, where `shared` comes from `share`.

    `watch` is called about once a second with the new results, by their items' positions. Work lost
    with a worker is done again by the others.
    """
    from distributed import wait

    # In a box, an item is not searched by Dask for futures and tasks.
    futures = [client.submit(_run, function, shared, _Box(item), pure=False) for item in items]
    results: dict[int, R] = {}
    try:
        while waiting := {k: future for k, future in enumerate(futures) if k not in results}:
            with suppress(TimeoutError):
                wait(list(waiting.values()), timeout=_SECONDS_BETWEEN_LOOKS)
            finished = client.gather({k: future for k, future in waiting.items() if future.done()})
            results |= finished
            watch(finished)
        return [results[k] for k in range(len(futures))]
    finally:
        client.cancel(futures)


class _Box:
    def __init__(self, item: Any) -> None:
        self.item = item


def _first(values: tuple[Any]) -> Any:
    return values[0]


def _run(function: Callable[[Any, Any], Any], shared: Any, box: _Box) -> Any:
    with side_by_side():
        return function(shared, box.item)
