"""Lets a function that builds a graph take and give arrays, so that it needs no NumPy twin."""

from collections.abc import Callable, Mapping
from threading import Lock
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor
from bayesedu.ops.precision import double_precision
from bayesedu.ops.tape import record


def traced[R](function: Callable[..., R]) -> Callable[..., R]:
    """The same function of arrays of floats, which may stand in tuples and mappings.

    It is recorded when it is first given arrays of each shape. Whatever else it reads is fixed by
    then, so keep one for each object, as a cached property. Threads may call it at the same time.
    """
    tapes: dict[Any, tuple[R, Callable[..., list[Array]]]] = {}
    lock = Lock()

    def run(*arguments: Any) -> R:
        values: list[Array] = []
        _map(lambda x: values.append(np.asarray(x, np.float64)), arguments)
        names = [tuple(given) for given in arguments if isinstance(given, Mapping)]
        key = *names, *(value.shape for value in values)
        with lock:
            if key not in tapes:
                tapes[key] = _trace(function, arguments, values)
        template, replay = tapes[key]
        with np.errstate(divide="ignore"):
            results = iter(replay(*values))
        # Copies, since a result that depends on no argument is the tape's own.
        return _map(lambda _: np.array(next(results), order="C")[()], template)

    return run


@double_precision()
def _trace(function: Callable[..., Any], arguments: Any, values: list[Array]) -> Any:
    inputs = [pt.tensor(dtype="float64", shape=value.shape) for value in values]
    symbols, outputs = iter(inputs), list[Tensor]()
    template = function(*_map(lambda _: next(symbols), arguments))
    _map(lambda x: outputs.append(pt.as_tensor(x)), template)
    return template, record(dict(zip(inputs, values, strict=True)), outputs)


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, Mapping):
        return {name: _map(function, branch) for name, branch in tree.items()}
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)([_map(function, branch) for branch in tree])
    return function(tree)
