"""Records a graph at given shapes, and replays it about as fast as if it had been compiled.

What depends on no input is computed once. Small nodes become instructions for `machine`, which is
compiled already; large ones go to NumPy, and kernels are called as they are.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Second
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from bayesedu._types import Array, Tensor
from bayesedu.ops import machine
from bayesedu.ops.interpret import evaluator, interpret
from bayesedu.ops.lowering import Program, rule_for

# Beyond this many elements NumPy is quicker than the machine, in spite of the cost of a call.
_SMALL = 600
_KEEP_SHAPES = Elemwise, DimShuffle, CAReduce, CheckAndRaise, ScalarFromTensor, TensorFromScalar

type _Step = Callable[[list[Any], Array], None]
"""Acts on a run's list of arrays, and on its cells."""


@dataclass(eq=False)
class _Value:
    """A variable's value while recording, and where a replay will have it, if anywhere yet."""

    example: Any
    fixed: bool = False
    slot: int | None = None
    cells: Array | None = None


class _ShapesMayVary(Exception):
    pass


def record(
    examples: Mapping[Tensor, Array],
    outputs: Sequence[Tensor],
    fixed: Mapping[Tensor, Array] | None = None,
) -> Callable[..., list[Array]]:
    """A function of arrays shaped like `examples`. Threads may call it at the same time.

    A graph whose shapes could depend on its inputs' values is interpreted instead.
    """
    fixed = fixed or {}
    try:
        with np.errstate(all="ignore"):
            return _Recorder().finish(examples, outputs, fixed)
    except _ShapesMayVary:
        return partial(interpret([*fixed, *examples], outputs), *fixed.values())


class _Recorder:
    def __init__(self) -> None:
        self._program = Program()
        self._slots: list[Any] = []
        self._steps: list[_Step] = []
        self._last_uses: dict[int, list[int]] = {}
        self._done: dict[Any, list[_Value]] = {}

    def finish(
        self,
        examples: Mapping[Tensor, Array],
        outputs: Sequence[Tensor],
        fixed: Mapping[Tensor, Array],
    ) -> Callable[..., list[Array]]:
        known = {x: _Value(np.asarray(value), slot=self._slot()) for x, value in examples.items()}
        known |= {x: _Value(value, fixed=True) for x, value in fixed.items()}
        results = [self._as_array(value) for value in self._follow(known, outputs)]
        for slot, frees in self._last_uses.items():
            frees += [slot] * (slot not in results)
        steps, start, rest = self._steps, self._program.start(), self._slots[len(examples) :]

        def replay(*values: Array) -> list[Array]:
            arrays, cells = [*values, *rest], start.copy()
            for step in steps:
                step(arrays, cells)
            return [arrays[slot] for slot in results]

        return replay

    def _follow(self, known: dict[Any, _Value], outputs: Sequence[Tensor]) -> list[_Value]:
        def value_of(x: Any) -> _Value:
            if isinstance(x, Constant) and x not in known:
                known[x] = _Value(x.data, fixed=True)
            return known[x]

        for node in toposort(outputs, blockers=list(known)):
            inputs = list(map(value_of, node.inputs))
            key = node.op, *inputs
            if key not in self._done:
                self._done[key] = self._apply(node, inputs)
            known.update(zip(node.outputs, self._done[key], strict=True))
        return list(map(value_of, outputs))

    def _apply(self, node: Apply, inputs: list[_Value]) -> list[_Value]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self._follow(dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
        evaluate = evaluator(node)
        examples = evaluate(*(x.example for x in inputs))
        fills = isinstance(op, Elemwise) and isinstance(op.scalar_op, Second)
        if isinstance(op, Shape | Shape_i) or all(x.fixed for x in inputs[fills:]):
            return [_Value(example, fixed=True) for example in examples]

        rule, operands = rule_for(node) or (None, range(0))
        small = all(
            np.size(x) <= _SMALL for x in [*examples, *(inputs[k].example for k in operands)]
        )
        indexed = all(x.fixed for k, x in enumerate(inputs) if k not in operands)
        if rule and small and indexed:
            given = [
                self._in_cells(x) if k in operands else x.example for k, x in enumerate(inputs)
            ]
            found = zip(examples, rule(self._program, node, given), strict=True)
            return [_Value(example, cells=np.asarray(cells)) for example, cells in found]

        varying = [
            *node.outputs,
            *(v for v, x in zip(node.inputs, inputs, strict=True) if not x.fixed),
        ]
        counts = any(not getattr(x.type, "dtype", "").startswith("float") for x in varying)
        if counts and not (isinstance(op, _KEEP_SHAPES) or (rule and indexed)):
            raise _ShapesMayVary
        return self._call(evaluate, inputs, examples)

    def _call(self, evaluate: Any, inputs: list[_Value], examples: list[Any]) -> list[_Value]:
        sources, targets = list(map(self._as_array, inputs)), [self._slot() for _ in examples]
        where, frees = slice(targets[0], targets[-1] + 1), list[int]()
        self._last_uses |= dict.fromkeys(sources + targets, frees)

        def call(arrays: list[Any], cells: Array) -> None:
            arrays[where] = evaluate(*[arrays[slot] for slot in sources])
            for slot in frees:  # Memory that is reused at once is still in the cache.
                arrays[slot] = None

        self._steps.append(call)
        return [_Value(x, slot=slot) for x, slot in zip(examples, targets, strict=True)]

    def _slot(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _as_array(self, value: _Value) -> int:
        """The slot that holds a value, once any instructions that it waits for have run."""
        if value.slot is None and value.fixed:
            x = value.example
            value.slot = self._slot(np.require(x, requirements=["C", "W"]) if np.ndim(x) else x)
        elif value.slot is None:
            value.slot = slot = self._slot()
            program, addresses = self._program.take(), np.array(value.cells, order="C")
            dtype = np.asarray(value.example).dtype

            def fetch(arrays: list[Any], cells: Array) -> None:
                if len(program):
                    machine.run(program, cells)
                arrays[slot] = np.asarray(cells.take(addresses), dtype)

            self._steps.append(fetch)
        return value.slot

    def _in_cells(self, value: _Value) -> Array:
        if value.cells is None:
            value.cells = addresses = self._program.allocate(value.example)
            if not value.fixed:
                slot: Any = value.slot
                self._last_uses.pop(slot, None)

                def store(arrays: list[Any], cells: Array) -> None:
                    cells[addresses] = arrays[slot]

                self._steps.append(store)
        return value.cells
