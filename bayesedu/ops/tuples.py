"""Named tuples within named tuples, laid flat and built again."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, get_type_hints


def leaves(fields: Any) -> Iterator[Any]:
    """The fields of a named tuple in order, with those of any named tuple in it."""
    for field in fields:
        yield from leaves(field) if hasattr(field, "_fields") else [field]


def nested(
    cls: Any, values: Iterable[Any], make: Callable[[Any, list[Any]], Any] | None = None
) -> Any:
    """The named tuple whose `leaves` are the first of `values`. `make` stands in for each class."""
    rest = iter(values)
    fields = [nested(part, rest, make) if part else next(rest) for part in parts(cls)]
    return make(cls, fields) if make else cls(*fields)


@cache
def parts(cls: Any) -> list[Any]:
    """For each field, the named tuple that it is annotated as, or None."""
    hints = map(get_type_hints(cls).get, cls._fields)
    return [hint if hasattr(hint, "_fields") else None for hint in hints]


def count(cls: Any) -> int:
    """The number of `leaves`."""
    return sum(count(part) if part else 1 for part in parts(cls))
