"""Writes the source of a traced formula's two kernels: a loop over rows, and its adjoint.

The loop's body is straight-line code without branches, so it vectorises. The adjoint computes the
body's arithmetic again, which is cheaper than keeping it, and is handed only the costly functions.
"""

from collections.abc import Iterable, Mapping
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


class Sources(NamedTuple):
    """The text of the two kernels, and how many vectors the first keeps for the second."""

    forward: str
    adjoint: str
    kept: int


def sources(trace: Trace) -> Sources:
    """Write `forward(params, data)` and `adjoint(params, data, results, cotangents)`."""
    seeds = [Symbol(f"output{k}_bar[r]", per_row=True) for k in range(len(trace.outputs))]
    bars = pull_back(zip(trace.outputs, seeds, strict=True), per_row=True)
    # What the rows share gathers its cotangent in the loop, and passes it on once, afterwards.
    shared = set(trace.shared)
    sums = {s: bar for s, bar in bars.items() if not s.per_row and shared & set(in_order([s]))}
    input_bars = [bars.get(symbol, 0.0) for symbol in trace.inputs]

    body = _Body()
    needed = in_order(map(as_symbol, [*input_bars, *sums.values()]), stop=_is_costly)
    names = {symbol: body.name(symbol) for symbol in needed if _is_costly(symbol)}
    kept = list(dict.fromkeys(names.values()))
    loads = {symbol: f"kept{kept.index(name)}[r]" for symbol, name in names.items()}
    return Sources(
        _forward(trace, body, kept),
        _adjoint(trace, _Body(loads), input_bars, sums, len(kept)),
        len(kept) + len(trace.inputs) * trace.carried,
    )


def _is_costly(symbol: Symbol) -> bool:
    return (
        symbol.per_row and bool(symbol.arguments) and "vecmath" in OPERATIONS[symbol.code].template
    )


class _Body:
    """Gives each distinct expression a name, and writes it inside the loop or outside."""

    def __init__(self, known: Mapping[Symbol, str] | None = None) -> None:
        self._names = dict(known or {})
        self._written: dict[str, str] = {}
        self.outside: list[str] = []
        self.inside: list[str] = []

    def name(self, value: Real) -> str:
        value = as_symbol(value)
        for symbol in in_order([value], stop=self._names.__contains__):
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


def _forward(trace: Trace, body: _Body, kept: list[str]) -> str:
    """It returns the outputs, what is kept and, for a scan, each row's inputs."""
    inputs = range(len(trace.inputs))
    values = {f"output{k}": body.name(output) for k, output in enumerate(trace.outputs)}
    values |= {f"kept{k}": name for k, name in enumerate(kept)}
    stores = [f"{vector}[r] = {name}" for vector, name in values.items()]
    results = [*values, *(f"input{k}" for k in inputs if trace.carried)]
    start = [f"{vector} = np.empty(n)" for vector in results]
    if not trace.carried:
        start += [f"input{k} = params[{k + 1}]" for k in inputs]
        loop = _block("for r in range(n):", body.inside + stores)
    else:
        earlier = [f"source{k} = output{k} if step else params[{k + 1}]" for k in inputs]
        fetch = [f"input{k}[r] = source{k}[data.previous[r]]" for k in inputs]
        step = [*earlier, *_block(_STEP, fetch), *_block(_STEP, body.inside + stores)]
        loop = _block("for step in range(len(data.bounds) - 1):", step)
    return _function("forward(params, data)", trace, start + body.outside + loop, results)


def _adjoint(
    trace: Trace, body: _Body, input_bars: list[Real], sums: Mapping[Symbol, Real], kept: int
) -> str:
    inputs, outputs = range(len(trace.inputs)), range(len(trace.outputs))
    stores = [f"input{k}_bar[r] = {body.name(bar)}" for k, bar in enumerate(input_bars)]
    stores += [f"sum{k} += {body.name(bar)}" for k, bar in enumerate(sums.values())]
    before = [*body.outside, *(f"sum{k} = 0.0" for k in range(len(sums)))]
    body.outside = []
    totals = pull_back([(s, Symbol(f"sum{k}")) for k, s in enumerate(sums)], per_row=False)
    after = [
        f"shared_bar[{k}] = {body.name(totals[symbol])}"
        for k, symbol in enumerate(trace.shared)
        if symbol in totals
    ]

    start = ["shared_bar = np.zeros(len(shared))", *(f"input{k}_bar = np.empty(n)" for k in inputs)]
    start += [f"kept{k} = results[{len(outputs) + k}]" for k in range(kept)]
    if not trace.carried:
        start += [f"input{k} = params[{k + 1}]" for k in inputs]
        start += [f"output{k}_bar = cotangents[{k}]" for k in outputs]
        loop = _block("for r in range(n):", body.inside + stores)
        results = [f"input{k}_bar" for k in inputs]
    else:
        start += [f"input{k} = results[{len(outputs) + kept + k}]" for k in inputs]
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
