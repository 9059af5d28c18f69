"""Imports point one way, and no model imports another."""

import ast
from pathlib import Path

import pytest

import bayesedu
from bayesedu import catalog

PACKAGE = Path(bayesedu.__file__).parent
MODELS = [*catalog.model_names(), "custom"]
LAYERS = [
    ["_types", "_version", "errors", "settings", "progress", "threads", "files", "cluster"],
    ["ops"],
    ["data"],
    ["inference"],
    ["report"],
    ["core"],
    MODELS,
    [
        "catalog",
        "datasets",
        "examples",
        "shocks",
        "loading",
        "study",
        "scaffold",
        "running",
        "demo",
        "commands",
        "cli",
        "__init__",
        "__main__",
    ],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from ([*name, "__init__"][1] for name in names if name[0] == "bayesedu")


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_down(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for other in set(imported_parts(path)) - {part}:
            assert LEVEL[other] <= LEVEL[part], f"{path.name} imports {other}"
            assert not (part in MODELS and other in MODELS), f"{path.name} imports {other}"


def test_every_part_has_a_layer():
    assert {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    } == set(LEVEL)
