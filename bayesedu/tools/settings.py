"""Frozen dataclasses that check their fields and travel as JSON: options, policies, studies."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Annotated, Any, Self, get_type_hints

from pydantic import Field, TypeAdapter, ValidationError

from bayesedu.errors import DataError, unknown

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Share = Annotated[Finite, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]


@dataclasses.dataclass(frozen=True)
class Settings:
    """Base of a frozen dataclass whose fields are checked against their annotations.

    Values are coerced where nothing is lost (a list to a tuple, a mapping to a nested `Settings`),
    so an object read from TOML or JSON equals the one written in Python. A subclass with rules
    across fields extends `__post_init__`.
    """

    # Read by pydantic when one `Settings` is a field of another.
    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    def __post_init__(self) -> None:
        for name, adapter in _adapters(type(self)).items():
            object.__setattr__(self, name, validated(name, getattr(self, name), adapter))

    @classmethod
    def _check_keys(cls, names: Iterable[str], kind: str = "option") -> None:
        """Refuse a name that is not a field, calling it an unknown `kind`."""
        for name in names:
            if name not in _adapters(cls):
                raise unknown(kind, name, _adapters(cls))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], kind: str = "option") -> Self:
        """Build from a mapping, whose keys an error calls a `kind`."""
        cls._check_keys(values, kind)
        for field in dataclasses.fields(cls):
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.name not in values:
                raise DataError(f"The {kind} {field.name!r} is required.")
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, which `from_dict` takes back."""
        return {
            name: adapter.dump_python(getattr(self, name), mode="json")
            for name, adapter in _adapters(type(self)).items()
        }


def validated(name: str, value: object, adapter: TypeAdapter[Any]) -> Any:
    """Return `value` as the adapter's type, or raise a `DataError` that calls it `name`."""
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise DataError(_explain(name, value, error)) from None


def _adapters_of(cls: Any) -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(cls, include_extras=True)
    # A model's own options come before those that it inherits, which are keyword-only.
    fields = sorted(dataclasses.fields(cls), key=lambda field: bool(field.kw_only))
    return {field.name: TypeAdapter(hints[field.name]) for field in fields}


_adapters: Callable[[Any], dict[str, TypeAdapter[Any]]] = cache(_adapters_of)


def _explain(name: str, value: object, error: ValidationError) -> str:
    causes = []
    for detail in error.errors():
        # A location also names the members of a union that were tried, which would only confuse.
        place = [str(part) for part in detail["loc"] if "[" not in str(part)]
        where = f" (at {'.'.join(place)})" if place and isinstance(value, Mapping) else ""
        causes.append(detail["msg"].removeprefix("Value error, ").rstrip(".") + where)
    shown = repr(value) if len(repr(value)) <= 80 else "as given"
    return f"{name!r} cannot be {shown}: {'; or '.join(dict.fromkeys(causes))}."
