"""Turns a kernel's report of a fault into an error, except inside a sampler."""

from collections.abc import Callable, Sequence
from typing import Any

from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesedu._types import Array, Tensor
from bayesedu.errors import DataError
from bayesedu.ops.bellman import checks
from bayesedu.ops.fingerprint import fingerprint

_MESSAGES = {
    checks.UTILITY: "utility is {number}{place}: it must be finite, or -inf if unavailable.",
    checks.NO_ACTION: "No action is available{place}: every utility there is -inf.",
    checks.PROBABILITY: "transition holds {number:.9g}{place}, which is not a probability.",
    checks.ROW_SUM: "The row of transition{place} sums to {number:.9g}, not to one.",
    checks.DISCOUNT: "discount is {number:.9g}{place}: it must be from 0 to 1.",
    checks.STATIONARY_DISCOUNT: (
        "discount is {number:.9g}{place}: without a horizon it must be at least 0 and below 1."
    ),
    checks.UNSOLVED: "The Bellman equation{place} has no solution in double precision.",
}
_AXES = "type", "period", "state", "action"


class ProblemError(DataError):
    """A fault in a choice problem, made from the last six numbers of a report."""

    def explain(self, name: Callable[[str, int], object] = lambda axis, index: index) -> str:
        """The message, with `name` to translate an index along an axis."""
        if len(self.args) == 1:  # PyTensor raises an error again from its text, with more added.
            return str(self.args[0])
        cause, *indices, number = self.args
        where = [f"{a} {name(a, int(k))}" for a, k in zip(_AXES, indices, strict=True) if k >= 0]
        place = f" for {', '.join(where)}" if where else ""
        return _MESSAGES[int(cause)].format(number=number, place=place)

    def __str__(self) -> str:
        return self.explain()


def raise_fault(report: Array) -> None:
    """Raise the fault in a report, if it has one."""
    if not report[0]:
        raise ProblemError(*report[1:].tolist())


class Refuse(CheckParameterValue):
    """Passes values on, or raises the fault in their report.

    PyMC's samplers, and ours, rewrite any `CheckParameterValue` so that it raises nothing. The
    density is then not finite at a faulty point, which they reject and count.
    """

    def __init__(self) -> None:
        super().__init__("a valid Bellman problem", can_be_replaced_by_ninf=True)

    def make_node(self, values: Tensor, *reports: Tensor) -> Apply:
        # PyMC takes a lone condition to be a scalar, and reduces several with `all`.
        return Apply(self, [values, reports[0], reports[0]], [values.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        raise_fault(inputs[1])
        outputs[0][0] = inputs[0]

    def c_code(self, *args: Any) -> str:
        raise NotImplementedError


@register_funcify_and_cache_key(Refuse)
def _refuse_in_numba(op: Refuse, node: Apply, **kwargs: Any) -> Any:
    @numba_njit
    def refuse(values: Array, report: Array, again: Array) -> Array:
        if not report[0]:
            raise ProblemError(report[1], report[2], report[3], report[4], report[5], report[6])
        return values

    return refuse, f"bayesedu_refuse_{fingerprint(_refuse_in_numba)}"
