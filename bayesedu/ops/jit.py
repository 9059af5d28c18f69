"""The Numba settings that every kernel is compiled with."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from llvmlite import binding
from numba.core.dispatcher import Dispatcher

from bayesedu.ops.cache import KernelCache

# Reassociation lets sums vectorise. The flags that assume away NaN and infinity stay off, since a
# failed solve is reported through them.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}

# Before a vectorised loop LLVM tests each array written against each other one for overlap. Past
# 128 tests it leaves the loop scalar, and three times slower. A generated kernel can need more.
binding.set_option("bayesedu", "-vectorize-memory-check-threshold=1024")


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on first use, cache it on disk and release the GIL while it runs."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
    if isinstance(compiled, Dispatcher):  # Not so under NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):  # It has no file, or no folder for a cache can be written.
            compiled._cache = KernelCache(compiled)
    return compiled


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a scalar function into the loops that call it, so that they can vectorise.

    Its arithmetic keeps the order in which it is written.
    """
    return numba.njit(function, forceinline=True, error_model="numpy", fastmath={"contract"})
