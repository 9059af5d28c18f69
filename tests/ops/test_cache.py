import importlib
import os
import subprocess
import sys

import pytest

from bayesedu.ops import vecmath
from bayesedu.ops.fingerprint import fingerprint
from bayesedu.ops.jit import kernel

HEADER = """
from typing import NamedTuple
import numpy as np
from bayesedu.ops.jit import inline, kernel
"""
CALLEE = "@kernel\ndef inner(x):\n    return {} * x\n"
PAIR = "class Pair(NamedTuple):\n    {}: float\n    {}: float\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a kernel afresh beside the given module; give its result and if it was cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def call(other, expression, argument=lambda module: 1.0):
        (tmp_path / "other.py").write_text(HEADER + other)
        (tmp_path / "caller.py").write_text(
            f"import other\nfrom other import *\n@kernel\ndef outer(x):\n    return {expression}\n"
        )
        importlib.invalidate_caches()
        try:
            module = importlib.import_module("caller")
            return module.outer(argument(module)), bool(module.outer.stats.cache_hits)
        finally:
            del sys.modules["caller"], sys.modules["other"]

    return call


@pytest.mark.parametrize(
    ("expression", "before", "after"),
    [
        ("inner(x)", CALLEE.format(2), CALLEE.format(3)),
        ("other.inner(x)", CALLEE.format(2), CALLEE.format(3)),
        ("inner(x)", "K = 2\n" + CALLEE.format("K"), "K = 3\n" + CALLEE.format("K")),
        ("K * x", "K = 2", "K = 3"),
        ("other.K * x", "K = 2", "K = 3"),
        ("K[1] * x", "K = np.array([0, 2])", "K = np.array([0, 3])"),
        ("(lambda: K[0])() * x", "K = (2.0,)", "K = (3.0,)"),
        ("Pair(2, 3).a", PAIR.format("a", "b"), PAIR.format("b", "a")),
    ],
)
def test_a_change_in_another_file_is_noticed(run, expression, before, after):
    results = [run(other, expression) for other in (before, before, after)]
    assert results == [(2, False), (2, True), (3, False)]


def test_an_arguments_class_may_change_or_vanish(run):
    def pair(module):
        return module.Pair(2.0, 3.0)

    assert run(PAIR.format("a", "b"), "x.a", pair) == (2, False)
    assert run(PAIR.format("b", "a"), "x.a", pair) == (3, False)
    renamed = PAIR.format("a", "b").replace("Pair", "Two")
    assert run(renamed, "x.a", lambda module: module.Two(4.0, 5.0)) == (4, False)


def test_a_damaged_entry_is_replaced_and_an_outdated_one_removed(run, tmp_path):
    run("K = 2", "K * x")
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert [run("K = 2", "K * x") for _ in range(2)] == [(2, False), (2, True)]
    os.utime(entry, (0, 0))
    run("K = 3", "K * x")
    assert not entry.exists()


def test_a_generated_kernel_is_known_by_its_text_and_its_globals(tmp_path):
    path = tmp_path / "formula.py"
    path.touch()

    def call(expression, function):
        text, scope = f"def made(x):\n    return {expression}\n", {"f": function}
        exec(compile(text, path, "exec"), scope)
        scope["made"].__generated_source__ = text
        made = kernel(scope["made"])
        return round(made(1.0), 2), bool(made.stats.cache_hits)

    assert call("f(x)", vecmath.exp) == (2.72, False)
    assert call("f(x)", vecmath.exp) == (2.72, True)
    assert call("2 * f(x)", vecmath.exp) == (5.44, False)
    assert call("f(x)", vecmath.log) == (0, False)


def test_processes_that_fill_one_cache_at_once_each_find_their_own_code(tmp_path):
    (tmp_path / "both.py").write_text(
        f"{HEADER}import sys\n"
        "from bayesedu.ops import vecmath\n"
        "from bayesedu.ops.fingerprint import fingerprint\n"
        "@kernel\ndef twice(x):\n    return x + x\n"
        "print(flush=True)\n"
        "sys.stdin.read()\n"
        "results = [twice(eval(text)) for text in sys.argv[1:]]\n"
        "print(*results, len(twice.stats.cache_hits), fingerprint(vecmath.exp))\n"
    )

    def together(*arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, tmp_path / "both.py"]
        processes = [subprocess.Popen([*command, *given], **pipes) for given in arguments]
        for process in processes:
            process.stdout.readline()
        for process in processes:
            process.stdin.close()
            process.stdin = None
        return [process.communicate()[0].split() for process in processes]

    same = fingerprint(vecmath.exp)
    assert together(["1"], ["1.25"]) == [["2", "0", same], ["2.5", "0", same]]
    assert together(["1", "1.25"]) == [["2", "2.5", "2", same]]
