"""What is declared and locked, and how `./run` sets up its environment."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LOCKED = {
    canonicalize_name(name): version
    for line in (ROOT / "requirements.lock").read_text().splitlines()
    if not line.startswith("#")
    for name, version in [line.split("==")]
}
# Where a package's name does not follow from its module's.
PACKAGES = {"distributed": "dask", "sklearn": "scikit-learn"}


def declared(*extras):
    groups = PROJECT["dependencies"], *(PROJECT["optional-dependencies"][e] for e in extras)
    return {canonicalize_name(r.name): r for group in groups for r in map(Requirement, group)}


def imported(folder):
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
    modules -= {*sys.stdlib_module_names, "bayesedu", "benchmarks", "examples", "tests"}
    return {canonicalize_name(PACKAGES.get(module, module)) for module in modules}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        ("bayesedu", ["dask"]),
        ("examples", []),
        ("tests", ["test"]),
        ("benchmarks", ["bench", "test"]),
    ],
)
def test_every_import_is_declared(folder, extras):
    # IPython is imported only inside a notebook, which it runs.
    assert imported(folder) - {"ipython"} - set(declared(*extras)) == set()


def test_the_lock_holds_all_that_is_installed_at_versions_that_are_allowed():
    waiting, seen = list(declared("test", "lint", "docs").values()), set()
    while waiting:
        if (wanted := waiting.pop()) in seen:
            continue
        seen.add(wanted)
        assert wanted.specifier.contains(LOCKED[canonicalize_name(wanted.name)]), wanted
        for needed in map(Requirement, metadata.requires(wanted.name) or ()):
            # The lock was made on one platform, and leaves the few additions of others free.
            there = {"sys_platform": "linux", "platform_system": "Linux", "os_name": "posix"}
            extras = ("", *wanted.extras)
            if not needed.marker or any(
                needed.marker.evaluate(there | {"extra": e}) for e in extras
            ):
                waiting.append(needed)


@pytest.mark.parametrize("name", ["llvmlite", "numba", "nutpie", "pymc", "pytensor"])
def test_a_library_whose_private_parts_are_used_is_held_to_its_minor_version(name):
    major, minor = map(int, LOCKED[name].split(".")[:2])
    assert not declared()[name].specifier.contains(f"{major}.{minor + 1}")


# Answers the question of its version as that Python would, and only pretends to install.
STAND_IN = """#!/bin/bash
case "$1 $2" in
  -c*) exec {real} -S -c "import sys; sys.version_info = {version}; $2" ;;
  "-m venv") rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python"; cp "$0" "$4/bin/pip"
    printf '#!/bin/bash\\necho {version[1]}' >"$4/bin/bayesedu"; chmod +x "$4/bin/bayesedu" ;;
  "-m pip") echo "$*" >>"$HOME/installs"; [ ! -e "$HOME/offline" ] ;;
esac
"""


class Checkout:
    """A copy of `./run`, on a path that holds only stand-ins for Python."""

    def __init__(self, folder):
        self.folder, self.venv = folder, folder / ".venv"
        (folder / "bin").mkdir()
        for name in "run", "pyproject.toml", "requirements.lock":
            shutil.copy(ROOT / name, folder)
        for tool in "bash", "cat", "chmod", "cmp", "cp", "dirname", "mkdir", "rm":
            (folder / "bin" / tool).symlink_to(shutil.which(tool))

    def python(self, path, minor):
        path = self.folder / path
        path.write_text(STAND_IN.format(real=sys.executable, version=(3, minor, 0)))
        path.chmod(0o755)

    def run(self):
        env = {"PATH": str(self.folder / "bin"), "HOME": str(self.folder)}
        return subprocess.run([self.folder / "run"], env=env, capture_output=True, text=True)

    @property
    def installs(self):
        return (self.folder / "installs").read_text().splitlines()


@pytest.fixture
def checkout(tmp_path):
    if os.name != "posix":
        pytest.skip("./run is a shell script")
    return Checkout(tmp_path)


def test_run_picks_a_python_with_wheels_and_installs_from_the_lock_once(checkout):
    checkout.python("bin/python3", 15)
    refused = checkout.run()
    assert refused.returncode and "3.12, 3.13 or 3.14" in refused.stderr
    assert not checkout.venv.exists()
    checkout.python("bin/python", 14)
    assert [checkout.run().stdout for _ in range(2)] == ["14\n"] * 2
    (install,) = checkout.installs
    assert f"--constraint {checkout.folder}/requirements.lock" in install
    with (checkout.folder / "requirements.lock").open("a") as lock:
        lock.write("another==1\n")
    checkout.run()
    assert len(checkout.installs) == 2


def test_run_keeps_no_broken_environment(checkout):
    checkout.python("bin/python3", 13)
    (checkout.folder / "offline").touch()
    assert checkout.run().returncode
    assert not checkout.venv.exists()
    (checkout.folder / "offline").unlink()
    assert checkout.run().stdout == "13\n"
    checkout.python(".venv/bin/python", 15)
    assert "Replacing" in checkout.run().stderr
    assert len(checkout.installs) == 3
