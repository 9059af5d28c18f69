"""Keeps our graphs in double precision, whatever PyTensor's `floatX` is for the user's own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

import pytensor

# The setting is global, so the first thread to enter changes it and the last to leave restores it.
_LOCK = Lock()
_CHANGED = ExitStack()
_entered = 0


@contextmanager
def double_precision() -> Iterator[None]:
    """A context, or decorator, for code that builds a graph or calls a user's function that does.

    Under `floatX=float32`, priors and plain Python numbers would be rounded to single precision.
    """
    global _entered
    with _LOCK:
        if not _entered:
            _CHANGED.enter_context(pytensor.config.change_flags(floatX="float64"))
        _entered += 1
    try:
        yield
    finally:
        with _LOCK:
            _entered -= 1
            if not _entered:
                _CHANGED.close()
