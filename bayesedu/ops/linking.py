"""Calls a compiled kernel from a compiled graph by its address.

Numba's own way is to copy a callee into each caller and optimise it again, which for a large
solver inside PyTensor's nested wrappers takes most of a fit's compilation time. Here the graph
holds only a symbol, bound afresh in each process to the kernel as it now is, so a cached graph
cannot run a stale kernel.
"""

import hashlib
import pkgutil
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_njit

from bayesedu.ops.fingerprint import fingerprint
from bayesedu.ops.tuples import nested


class Group(NamedTuple):
    """One argument of a kernel: `length` consecutive inputs, as a tuple or a named tuple."""

    cls: Any
    length: int

    def build(self, fields: Iterator[Any], make: Any = None) -> Any:
        """Take this argument's fields off the front of `fields`. `make` is as in `nested`."""
        if self.cls is not tuple:
            return nested(self.cls, fields, make)
        taken = list(islice(fields, self.length))
        return make(tuple, taken) if make else tuple(taken)


def link(name: str, groups: Sequence[Group], node: Any) -> tuple[Any, int]:
    """Return a Numba function of the node's inputs that calls the kernel, and its cache version."""
    kernel = pkgutil.resolve_name(name)
    fields = iter(map(_kernel_type, node.inputs))
    argument_types = tuple(
        group.build(fields, lambda cls, kinds: types.BaseTuple.from_types(kinds, cls))
        for group in groups
    )
    compiled, address = compiled_at(kernel, argument_types)
    returned, expected = compiled.signature.return_type, list(map(_kernel_type, node.outputs))
    if not isinstance(returned, types.BaseTuple) or list(returned) != expected:
        raise TypeError(f"{name} returns {returned}, and should return a tuple of {expected}.")

    identity = f"{name} {fingerprint(link, argument_types, returned)}"
    version = int(hashlib.sha256(identity.encode()).hexdigest()[:15], 16)
    symbol = f"bayesedu_kernel_{version:x}"
    binding.add_symbol(symbol, address)

    scope = {"np": np, "call": _caller(symbol, compiled.signature)}
    source = _source(groups, node, scope)
    return numba_njit(compile_numba_function_src(source, "run", scope)), version


def compiled_at(kernel: Any, argument_types: tuple[Any, ...]) -> tuple[Any, int]:
    """Numba's record of a kernel for these types, and its address in this process."""
    kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    return compiled, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def write_call(context: Any, builder: Any, function: Any, signature: Any, values: Any) -> Any:
    """In an intrinsic, call a kernel with Numba's calling convention, and pass its errors on."""
    convention = context.call_conv
    status, result = convention.call_function(
        builder, function, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _kernel_type(variable: Any) -> Any:
    return get_numba_type(variable.type, layout="C", reduce_to_scalar=True)


def _source(groups: Sequence[Group], node: Any, scope: dict[str, Any]) -> str:
    """Write the function that regroups a node's inputs and unpacks the kernel's results.

    The classes that it names are added to `scope`.
    """

    def written(cls: Any, items: list[str]) -> str:
        scope[name := f"Group{len(scope)}"] = cls
        return f"{'' if cls is tuple else name}({', '.join(items)},)"

    fields = (
        f"np.ascontiguousarray(x{k})" if variable.ndim else f"x{k}.item()"
        for k, variable in enumerate(node.inputs)
    )
    arguments = [group.build(fields, written) for group in groups]
    results = [f"y[{k}]" if y.ndim else f"np.array(y[{k}])" for k, y in enumerate(node.outputs)]
    return (
        f"def run({', '.join(f'x{k}' for k in range(len(node.inputs)))}):\n"
        f"    y = call(({', '.join(arguments)}))\n"
        f"    return {', '.join(results)}\n"
    )


def _caller(symbol: str, signature: Any) -> Any:
    """An intrinsic that calls `symbol`."""

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, call_signature: Any, args: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            # A constant is typed read-only, but is laid out as any array is and only read.
            values = cgutils.unpack_tuple(builder, args[0])
            return write_call(context, builder, function, signature, values)

        return signature.return_type(arguments), generate

    return call
