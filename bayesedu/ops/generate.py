"""Writes the source of a traced formula's two kernels: a loop over rows, and its adjoint.

The loop's body is straight-line code without branches, so it vectorises. The adjoint computes the
body again, which is cheaper than keeping it.
"""

from collections.abc import Iterable
from textwrap import indent
from typing import NamedTuple

from bayesedu.ops.symbols import OPERATIONS, Real, Symbol, as_symbol, in_order, pull_back


class Trace(NamedTuple):
    """A formula as symbols. Its inputs read `shared[k]`, `input<k>[r]` and `column<k>[r]`.

    Attributes
    ----------
    carried
        Whether a row's inputs are the first outputs of an earlier row.
    """

    shared: list[Symbol]
    inputs: list[Symbol]
    columns: list[Symbol]
    outputs: list[Symbol]
    carried: bool


class _Body:
    """Gives each distinct expression a name, and writes it inside the loop or outside."""

    def __init__(self) -> None:
        self._names: dict[Symbol, str] = {}
        self._written: dict[str, str] = {}
        self.outside: list[str] = []
        self.inside: list[str] = []

    def name(self, value: Real) -> str:
        value = as_symbol(value)
        for symbol in in_order([value]):
            if symbol in self._names:
                continue
            arguments = [self._names[argument] for argument in symbol.arguments]
            code = OPERATIONS[symbol.code].template.format(*arguments) if arguments else symbol.code
            if code not in self._written:
                self._written[code] = f"v{len(self._written)}"
                lines = self.inside if symbol.per_row else self.outside
                lines.append(f"{self._written[code]} = {code}")
            self._names[symbol] = self._written[code]
        return self._names[value]


def forward_source(trace: Trace) -> str:
    """The source of `forward(params, data)`. A scan also returns each row's inputs."""
    body = _Body()
    inputs, outputs = range(len(trace.inputs)), range(len(trace.outputs))
    stores = [f"output{k}[r] = {body.name(trace.outputs[k])}" for k in outputs]
    start = [f"output{k} = np.empty(n)" for k in outputs]
    results = [f"output{k}" for k in outputs]
    if not trace.carried:
        start += [f"input{k} = params[{k + 1}]" for k in inputs]
        loop = _block("for r in range(n):", body.inside + stores)
    else:
        start += [f"input{k} = np.empty(n)" for k in inputs]
        results += [f"input{k}" for k in inputs]
        sources = [f"source{k} = output{k} if step else params[{k + 1}]" for k in inputs]
        fetch = [f"input{k}[r] = source{k}[data.previous[r]]" for k in inputs]
        step = [*sources, *_block(_STEP, fetch), *_block(_STEP, body.inside + stores)]
        loop = _block("for step in range(len(data.bounds) - 1):", step)
    return _function("forward(params, data)", trace, start + body.outside + loop, results)


def adjoint_source(trace: Trace) -> str:
    """The source of `adjoint(params, data, results, cotangents)`."""
    body = _Body()
    inputs, outputs = range(len(trace.inputs)), range(len(trace.outputs))
    seeds = [(trace.outputs[k], Symbol(f"output{k}_bar[r]", per_row=True)) for k in outputs]
    bars = pull_back(seeds, per_row=True)
    stores = [f"input{k}_bar[r] = {body.name(bars.get(trace.inputs[k], 0.0))}" for k in inputs]
    # What the rows share gathers its cotangent in the loop, and passes it on once, afterwards.
    wanted = set(trace.shared)
    summed = [s for s in bars if not s.per_row and not wanted.isdisjoint(in_order([s]))]
    stores += [f"sum{k} += {body.name(bars[symbol])}" for k, symbol in enumerate(summed)]
    before = [*body.outside, *(f"sum{k} = 0.0" for k in range(len(summed)))]
    body.outside = []
    totals = pull_back([(s, Symbol(f"sum{k}")) for k, s in enumerate(summed)], per_row=False)
    after = [
        f"shared_bar[{k}] = {body.name(totals[symbol])}"
        for k, symbol in enumerate(trace.shared)
        if symbol in totals
    ]

    start = ["shared_bar = np.zeros(len(shared))", *(f"input{k}_bar = np.empty(n)" for k in inputs)]
    if not trace.carried:
        start += [f"input{k} = params[{k + 1}]" for k in inputs]
        start += [f"output{k}_bar = cotangents[{k}]" for k in outputs]
        loop = _block("for r in range(n):", body.inside + stores)
        results = [f"input{k}_bar" for k in inputs]
    else:
        start += [f"input{k} = results[{len(outputs) + k}]" for k in inputs]
        start += [f"output{k}_bar = cotangents[{k}]" + ".copy()" * (k in inputs) for k in outputs]
        start += [f"first{k}_bar = np.zeros(len(params[{k + 1}]))" for k in inputs]
        targets = [f"target{k} = output{k}_bar if step else first{k}_bar" for k in inputs]
        send = [f"target{k}[data.previous[r]] += input{k}_bar[r]" for k in inputs]
        step = [*_block(_STEP, body.inside + stores), *targets, *_block(_STEP, send)]
        loop = _block("for step in range(len(data.bounds) - 2, -1, -1):", step)
        results = [f"first{k}_bar" for k in inputs]
    lines = start + before + loop + body.outside + after
    head = "adjoint(params, data, results, cotangents)"
    return _function(head, trace, lines, ["shared_bar", *results])


# The bounds are unsigned, or the test for a negative index would stop the loop from vectorising.
_STEP = "for r in range(data.bounds[step], data.bounds[step + 1]):"


def _block(head: str, lines: Iterable[str]) -> list[str]:
    return [head, *(indent(line, "    ") for line in lines)]


def _function(head: str, trace: Trace, lines: list[str], results: list[str]) -> str:
    start = ["shared = params[0]", "n = data.columns.shape[1]"]
    start += [f"column{k} = data.columns[{k}]" for k in range(len(trace.columns))]
    return "\n".join(_block(f"def {head}:", [*start, *lines, f"return ({', '.join(results)},)"]))
