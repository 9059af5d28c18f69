"""The Numba settings that every kernel is compiled with."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher

from bayesedu.ops.cache import KernelCache

# Reassociation lets sums vectorise. The flags that assume away NaN and infinity stay off, since a
# failed solve is reported through them.
FAST_MATH = "contract", "reassoc", "nsz", "arcp"


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on first use, cache it on disk and release the GIL while it runs."""
    compiled = numba.njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=set(FAST_MATH),
        no_cfunc_wrapper=True,
        pipeline_class=_Compiler,
    )
    if isinstance(compiled, Dispatcher):  # Not so under NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):  # It has no file, or no folder for a cache can be written.
            compiled._cache = KernelCache(compiled)
    return compiled


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a scalar function into the loops that call it, so that they can vectorise.

    Its arithmetic keeps the order in which it is written.
    """
    return numba.njit(
        function,
        forceinline=True,
        error_model="numpy",
        fastmath={"contract"},
        no_cfunc_wrapper=True,
    )


def entry_point(function: Any, arguments: Sequence[Any]) -> Callable[..., Any]:
    """A kernel for arguments of just these types. It skips Numba's slow look at each call's."""
    if not isinstance(function, Dispatcher):
        return function
    return function.compile(tuple(map(numba.typeof, arguments)))


class _Library(JITCodeLibrary):
    """Makes a kernel run its own copy of each function that it calls.

    Numba optimises that copy again, and then runs the original if it happens to be loaded. The two
    can round differently, so a seed would give other draws in the run that compiles.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_Z"):
                function.linkage = "internal"
        super()._optimize_final_module()


class _Compiler(Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)
