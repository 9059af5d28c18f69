"""Threads in a container, and progress in a notebook."""

import os
import sys
from types import SimpleNamespace

import pytest
from IPython.core.displaypub import CapturingDisplayPublisher
from IPython.core.interactiveshell import InteractiveShell

from bayesedu.tools import progress, threads

V1 = "3:memory:/a/b\n2:cpu,cpuacct:/a/b\n0::/"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (None, {}, 64),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        (V1, version_1("cpu,cpuacct/a/b", "400000"), 4),
        (V1, version_1("cpu", "200000"), 2),
        (V1, version_1("cpu", "-1"), 64),
    ],
)
def test_threads_keep_within_a_cpu_quota(tmp_path, monkeypatch, groups, files, expected):
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.delenv("BAYESEDU_THREADS", raising=False)
    assert threads.available() == expected
    monkeypatch.setenv("BAYESEDU_THREADS", "5")
    assert threads.available() == 5


def test_a_notebook_shows_progress_without_widgets(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_NOTEBOOK_UPDATES", 0)
    publisher = CapturingDisplayPublisher()
    shell = SimpleNamespace(display_pub=publisher)  # A whole one would take over the process.
    monkeypatch.setattr(InteractiveShell, "initialized", lambda: True)
    monkeypatch.setattr(InteractiveShell, "instance", lambda: shell)
    with progress.stage("Sampling", 4) as advance:
        advance(1)
    first, during, last = publisher.outputs
    assert first["data"] == {"text/plain": "Sampling ..."}
    assert "25%" in during["data"]["text/plain"] and "done in" in last["data"]["text/plain"]
    assert last["update"] and last["transient"] == first["transient"]
