"""Imports point one way, between parts and between modules, and models share their file names."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import bayesedu
from bayesedu import catalog

PACKAGE = Path(bayesedu.__file__).parent
MODELS = [*catalog.model_names(), "custom"]
LAYERS = [
    ["_types", "_version", "errors"],
    ["tools"],
    ["ops"],
    ["data"],
    ["inference"],
    ["report"],
    ["definition"],
    ["analysis"],
    MODELS,
    ["catalog", "datasets", "examples", "loading", "shocks", "__init__"],
    ["study"],
    ["cli", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
SHARED_NAMES = "checks data economy likelihood model options outcomes policies priors simulate"


def imports(package):
    """Each module's imports of others, those inside functions and for typing included."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                named = [f"{node.module}.{alias.name}" for alias in node.names]
                found[module] |= {name if name in paths else node.module for name in named}
    return {module: others & paths.keys() for module, others in found.items()}


IMPORTS = imports(PACKAGE)


def part(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_down():
    for module, others in IMPORTS.items():
        for other in others:
            own, theirs = part(module), part(other)
            assert LEVEL[theirs] <= LEVEL[own], f"{module} imports {other}"
            assert own == theirs or not {own, theirs} <= {*MODELS}, f"{module} imports {other}"


def test_no_modules_import_each_other_in_a_ring():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


@pytest.mark.parametrize("hidden", ["if TYPE_CHECKING:", "def later():"])
def test_a_ring_is_found_wherever_its_import_stands(tmp_path, hidden):
    (package := tmp_path / "ring").mkdir()
    (package / "a.py").write_text("from ring import b")
    (package / "b.py").write_text(f"{hidden}\n    from ring.a import thing")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(package)).prepare()


def test_every_part_has_a_layer():
    assert set(map(part, IMPORTS)) == set(LEVEL)


def test_the_guide_draws_every_layer():
    picture = (Path(__file__).parents[1] / "docs/images/layers.svg").read_text("utf-8")
    assert {name for name in LEVEL if name[0] != "_"} <= set(re.findall(r"\w+", picture))


def test_at_most_five_public_modules_stand_loose():
    assert len(list(PACKAGE.glob("[!_]*.py"))) <= 5


@pytest.mark.parametrize("model", catalog.model_names())
def test_a_job_has_one_file_name_in_every_model(model):
    assert {path.stem for path in (PACKAGE / model).glob("*.py")} >= set(SHARED_NAMES.split())
