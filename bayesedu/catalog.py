"""Finds a model's class: a built-in one by name, or a user's in the file that they name."""

import importlib
import importlib.util
import re
import sys
from pathlib import Path
from typing import Any

from bayesedu.errors import DataError, unknown


def model_names() -> list[str]:
    """The built-in models: every folder of the package that holds a `published.py`."""
    return sorted(path.parent.name for path in Path(__file__).parent.glob("*/published.py"))


def folder_name(name: str) -> str:
    """Spell "EntryExam" or "entry-exam" as "entry_exam"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|-", "_", name).lower()


def model_class(name: str) -> Any:
    """Return a built-in model's class. A name from a file can import nothing else."""
    folder = folder_name(name)
    if folder not in model_names():
        raise unknown("model", name, model_names())
    return getattr(importlib.import_module(f"bayesedu.{folder}"), folder.title().replace("_", ""))


def class_called(name: str, given: type | None, whose: str) -> Any:
    """The class that a study or a saved fit names: the `given` one, or else one of ours.

    `whose` begins an error, as "fit.nc is a fit".
    """
    if given is not None:
        if folder_name(given.__name__) != folder_name(name):
            raise DataError(f"{whose} of {name!r}, not of {given.__name__!r}.")
        return given
    return _ours(
        name,
        "Is it your own, and so not a built-in model? Pass its class: load(path, model=...), or "
        "--model FILE.py:Class.",
    )


def _ours(name: str, advice: str) -> Any:
    """A built-in model or an example."""
    if folder_name(name) in model_names():
        return model_class(name)
    examples = importlib.import_module("bayesedu.examples")
    if name in examples.__all__:
        return getattr(examples, name)
    raise DataError(f"{unknown('model', name, [*model_names(), *examples.__all__])} {advice}")


def names_a_file(named: str) -> bool:
    """Whether it is meant as "FILE.py:Class", and not as a model's name."""
    return ":" in named or named.endswith(".py")


def named_on_command_line(named: str) -> Any:
    """The class of a built-in model or an example, or the one that "FILE.py:Class" names."""
    if names_a_file(named):
        return own_class(named)
    return _ours(named, "Name a model of your own as FILE.py:Class.")


def own_class(named: str | None) -> type | None:
    """Run FILE.py and return its class, given "FILE.py:Class". Only a command line may name one."""
    if named is None:
        return None
    file, _, name = named.rpartition(":")
    path = Path(file)
    if path.suffix != ".py" or not name.isidentifier():
        raise DataError(f"Cannot read the model {named}. Write it as FILE.py:Class.")
    if not path.is_file():
        raise DataError(f"Cannot read {path}: there is no such file.")
    spec = importlib.util.spec_from_file_location("_bayesedu_own_model", path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    # Listed only while it runs: Dask then sends its classes whole, to workers that lack the file.
    sys.modules[spec.name] = module
    sys.path.append(str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[spec.name]
    base = importlib.import_module("bayesedu.analysis.fitting").StructuralModel
    models = [k for k, x in vars(module).items() if isinstance(x, type) and issubclass(x, base)]
    if name not in models:
        raise unknown(f"model in {path}", name, models)
    return getattr(module, name)
