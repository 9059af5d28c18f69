"""Writes a traced formula's two kernels: a loop over rows, and its adjoint.

The loop's body is straight-line code without branches, so it vectorises. The adjoint computes the
body's arithmetic again, which is cheaper than keeping it, and is handed only the costly functions.
"""

from collections.abc import Iterable, Mapping
from textwrap import indent
from typing import NamedTuple

from bayesedu.ops.loops import Line, Loop
from bayesedu.ops.symbols import OPERATIONS, Real, Symbol, as_symbol, in_order, pull_back


class Trace(NamedTuple):
    """A formula as symbols. Its inputs are named "shared k", "inputs k" and "columns k".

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


class Source(NamedTuple):
    """A kernel: the Python that makes its arrays, and the `loop` that this calls."""

    text: str
    loop: Loop


def sources(trace: Trace) -> tuple[Source, Source, int]:
    """Write `forward` and `adjoint`, and count the vectors that the one keeps for the other."""
    seeds = [Symbol(f"output_bars {k}", per_row=True) for k in range(len(trace.outputs))]
    bars = pull_back(zip(trace.outputs, seeds, strict=True), per_row=True)
    # What the rows share gathers its cotangent in the loop, and passes it on once, afterwards.
    shared = set(trace.shared)
    sums = {s: bar for s, bar in bars.items() if not s.per_row and shared & set(in_order([s]))}
    input_bars = [bars.get(symbol, 0.0) for symbol in trace.inputs]

    body = _Body()
    needed = in_order(map(as_symbol, [*input_bars, *sums.values()]), stop=_is_costly)
    names = {symbol: body.name(symbol) for symbol in needed if _is_costly(symbol)}
    kept = list(dict.fromkeys(names.values()))
    loads = {symbol: f"kept {kept.index(name)}" for symbol, name in names.items()}
    return (
        _forward(trace, body, kept),
        _adjoint(trace, _Body(loads), input_bars, sums, len(kept)),
        len(kept) + len(trace.inputs) * trace.carried,
    )


def for_block(columns: int, outputs: Iterable[Real], width: int) -> Source:
    """Write `block`, which fills a matrix of outputs from one of "columns k", both so wide."""
    body = _Body()
    stores = {f"results {k}": body.name(output) for k, output in enumerate(outputs)}
    arrays = ("columns", columns), ("results", len(stores))
    text = f"def block(columns, results):\n    loop(0, {width}, (columns, results))"
    return Source(text, Loop(arrays, body.outside, body.inside, stores))


def _is_costly(symbol: Symbol) -> bool:
    return symbol.per_row and bool(symbol.arguments) and callable(OPERATIONS[symbol.code].compiled)


class _Body:
    """Gives each distinct expression a name, and writes it inside the loop or outside."""

    def __init__(self, known: Mapping[Symbol, str] | None = None) -> None:
        self._names = dict(known or {})
        self._written: dict[tuple[str, ...], str] = {}
        self.outside: list[Line] = []
        self.inside: list[Line] = []

    def name(self, value: Real) -> str:
        value = as_symbol(value)
        for symbol in in_order([value], stop=self._names.__contains__):
            if symbol not in self._names:
                self._names[symbol] = self._write(symbol) if symbol.arguments else symbol.code
        return self._names[value]

    def _write(self, symbol: Symbol) -> str:
        operands = tuple(self._names[argument] for argument in symbol.arguments)
        if (key := (symbol.code, *operands)) not in self._written:
            self._written[key] = target = f"v{len(self._written)}"
            lines = self.inside if symbol.per_row else self.outside
            lines.append(Line(target, OPERATIONS[symbol.code].compiled, operands))
        return self._written[key]


def _forward(trace: Trace, body: _Body, kept: list[str]) -> Source:
    """It returns the outputs, what is kept and, for a scan, each row's inputs."""
    values = [*map(body.name, trace.outputs), *kept]
    arrays = (*_read(trace), ("results", len(values)))
    stores = {f"results {k}": value for k, value in enumerate(values)}
    lines = [f"results = {_new(len(values))}"]
    if trace.carried:
        count = len(trace.inputs)
        fetch = [f"inputs[{k}][r] = sources[{k}][data.previous[r]]" for k in range(count)]
        step = [f"sources = results[:{count}] if step else params[1:]", *_block(_STEP, fetch)]
        lines += [f"inputs = {_new(count)}"]
        lines += _block("for step in range(len(data.bounds) - 1):", [*step, _call(trace, arrays)])
        lines += ["return results + inputs"]
    else:
        lines += ["inputs = params[1:]", _call(trace, arrays), "return results"]
    text = _function("forward(params, data)", lines)
    return Source(text, Loop(arrays, body.outside, body.inside, stores))


def _adjoint(
    trace: Trace, body: _Body, input_bars: list[Real], sums: Mapping[Symbol, Real], kept: int
) -> Source:
    count, outputs = len(trace.inputs), len(trace.outputs)
    stores = {f"input_bars {k}": body.name(bar) for k, bar in enumerate(input_bars)}
    added = list(map(body.name, sums.values()))
    before, body.outside = body.outside, []
    totals = pull_back([(s, Symbol(f"sums {k}")) for k, s in enumerate(sums)], per_row=False)
    additions = {
        f"shared_bar {k}": body.name(totals[symbol])
        for k, symbol in enumerate(trace.shared)
        if symbol in totals
    }
    own = {"kept": kept, "output_bars": outputs, "input_bars": count, "shared_bar": None}
    arrays = (*_read(trace), *own.items())

    lines = ["shared_bar = np.zeros(len(shared))", f"input_bars = {_new(count)}"]
    lines += [f"kept = results[{outputs}:{outputs + kept}]"]
    if trace.carried:
        copies = _tuple(f"cotangents[{k}]" + ".copy()" * (k < count) for k in range(outputs))
        firsts = _tuple(f"np.zeros(len(params[{k + 1}]))" for k in range(count))
        send = [f"targets[{k}][data.previous[r]] += input_bars[{k}][r]" for k in range(count)]
        step = [f"targets = output_bars[:{count}] if step else first_bars", *_block(_STEP, send)]
        lines += [f"inputs = results[{outputs + kept}:]"]
        lines += [f"output_bars = {copies}", f"first_bars = {firsts}"]
        head = "for step in range(len(data.bounds) - 2, -1, -1):"
        lines += [*_block(head, [_call(trace, arrays), *step]), "return (shared_bar,) + first_bars"]
    else:
        lines += ["inputs, output_bars = params[1:], cotangents", _call(trace, arrays)]
        lines += ["return (shared_bar,) + input_bars"]
    text = _function("adjoint(params, data, results, cotangents)", lines)
    return Source(text, Loop(arrays, before, body.inside, stores, added, body.outside, additions))


_STEP = "for r in range(data.bounds[step], data.bounds[step + 1]):"


def _read(trace: Trace) -> tuple[tuple[str, int | None], ...]:
    return ("shared", None), ("inputs", len(trace.inputs)), ("columns", len(trace.columns))


def _call(trace: Trace, arrays: Iterable[tuple[str, int | None]]) -> str:
    rows = "data.bounds[step], data.bounds[step + 1]" if trace.carried else "0, n"
    return f"loop({rows}, {_tuple(name for name, _ in arrays)})"


def _new(vectors: int) -> str:
    return _tuple(["np.empty(n)"] * vectors)


def _tuple(items: Iterable[str]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def _block(head: str, lines: Iterable[str]) -> list[str]:
    return [head, *(indent(line, "    ") for line in lines)]


def _function(head: str, lines: list[str]) -> str:
    start = "shared, columns, n = params[0], data.columns, data.columns.shape[1]"
    return "\n".join(_block(f"def {head}:", [start, *lines]))
