"""Checks the arguments that several verbs share, in the words that `fit` uses for its own."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, TypeAdapter

from bayesedu.errors import DataError
from bayesedu.tools.settings import Count, Finite, NonNegative, validated

_KINDS: dict[str, TypeAdapter[Any]] = {
    "draws": TypeAdapter(Count | None),
    "seed": TypeAdapter(Annotated[int, Field(ge=0, lt=2**63)] | None),
    "prob": TypeAdapter(Annotated[Finite, Field(gt=0, lt=1)]),
    "by": TypeAdapter(str | None),
    "budget": TypeAdapter(NonNegative),
    "flag": TypeAdapter(bool),
}


def checked(name: str, value: object, kind: str | None = None) -> Any:
    """Return an argument as a plain Python value, or raise a `DataError` that names it.

    Parameters
    ----------
    kind
        "draws", "seed", "prob", "by", "budget" or "flag"; by default, `name`.
    """
    kind = kind or name
    plain = value.item() if isinstance(value, np.generic) else value
    if isinstance(plain, bool) and kind in ("draws", "seed"):
        raise DataError(f"{name!r} cannot be {plain}: it must be a whole number.")
    return validated(name, plain, _KINDS[kind])


def mapping(name: str, value: object, example: str) -> dict[Any, Any]:
    """Return an optional argument that must be a mapping, such as `example`."""
    if value is not None and not isinstance(value, Mapping | pd.Series):
        raise DataError(f"{name!r} must be a mapping such as {example}, not {value!r:.80}.")
    return {} if value is None else dict(value.items())


def instance[T](name: str, value: object, kind: type[T], source: str) -> T:
    """Return an argument that must be a `kind`, which the user gets from `source`."""
    if not isinstance(value, kind):
        raise DataError(f"{name!r} must be {source}, not a {type(value).__name__}.")
    return value
