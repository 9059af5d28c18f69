"""The public names, signatures and flags are those listed in public_interface.txt.

A release's lines may gain optional arguments, and must never change otherwise. After adding a name,
rewrite the list with `python -m tests.test_public_interface`.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import bayesedu as be
from bayesedu import catalog, cli, custom
from bayesedu.analysis.diagnosis import Diagnosis
from bayesedu.analysis.optimum import Optimum
from bayesedu.study.spec import Study

LISTED = Path(__file__).with_name("public_interface.txt")


def signature(function):
    """The arguments and their defaults. Annotations may be refined without breaking a caller."""
    given = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def describe(name, value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield name + signature(value)
    elif not inspect.isclass(value):
        yield name
    elif issubclass(value, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in value.__bases__)}"
    else:
        yield name + signature(value)
        ours = [base for base in value.__mro__ if base.__module__.startswith("bayesedu")]
        fields = getattr(value, "_fields", getattr(value, "__dataclass_fields__", ()))
        for member in sorted({m for base in ours for m in vars(base)} - set(fields)):
            inherited = member in ("to_dict", "from_dict") and value is not be.Policy
            if not (member.startswith("_") or inherited):
                yield from describe(f"{name}.{member}", getattr(value, member))
        if options := getattr(value, "_options_class", None):
            yield from (f"{name}: option {field}" for field in defaults(options))


def defaults(cls):
    for field in dataclasses.fields(cls):
        default = field.default_factory() if callable(field.default_factory) else field.default
        yield field.name if default is dataclasses.MISSING else f"{field.name}={default!r}"


def interface():
    seen = []
    models = [getattr(be, name) for name in catalog.model_names()]
    for module in be, be.datasets, custom, *models, be.shocks, be.examples:
        for name in module.__all__:
            value = getattr(module, name)
            again = any(value is other for other in seen)
            yield from describe(f"{module.__name__}.{name}", None if again else value)
            seen.append(value)
    for returned in Diagnosis, Optimum:
        yield from describe(returned.__name__, returned)
    yield from (f"study key {field}" for field in defaults(Study))
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield " ".join(["bayesedu", name, *(parameter.opts[0] for parameter in command.params)])


def test_the_interface_is_the_listed_one():
    assert list(interface()) == LISTED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    LISTED.write_text("\n".join([*interface(), ""]), encoding="utf-8")
