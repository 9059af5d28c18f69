"""The outcomes that a user's model declares, and the check of what its `measure` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesedu._types import Array
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.custom.space import check_names
from bayesedu.definition.outcomes import Convergence, Outcome
from bayesedu.definition.parameters import Coords, shape_of
from bayesedu.errors import DataError, unknown
from bayesedu.report.names import apart, shown

_OFFERED_DIMS = "period", "action"
_IN_A_COMPARISON = (*SAMPLE_DIMS, "policy", *(f"_{field}" for field in Convergence._fields))


def dims_of(reported: Mapping[str, Outcome]) -> list[str]:
    """The dims that any outcome has."""
    return list(dict.fromkeys(dim for outcome in reported.values() for dim in outcome.dims))


def declare(reported: Any) -> dict[str, Outcome]:
    """The outcomes, under names that a comparison can hold beside its dims."""
    check_names("reported", reported)
    for name, outcome in reported.items():
        if not isinstance(outcome, Outcome):
            raise DataError(f"reported[{name!r}] must be an Outcome.")
        for dim in outcome.dims:
            if dim not in _OFFERED_DIMS:
                raise unknown(f"dim of the outcome {name!r}", dim, _OFFERED_DIMS)
    taken = {*_IN_A_COMPARISON, *dims_of(reported)}
    return {apart(name, taken): outcome for name, outcome in reported.items()}


def read(given: Any, declared: Mapping[str, Outcome], coords: Coords) -> dict[str, Array]:
    """What `measure` returned, as arrays under the names in `declared`."""
    held = {shown(name): name for name in declared}
    if not isinstance(given, Mapping) or given.keys() != held.keys():
        raise DataError(f"measure must return what `reported` has: {', '.join(held)}.")
    results = {held[name]: np.asarray(value, dtype=np.float64) for name, value in given.items()}
    for name, outcome in declared.items():
        if results[name].shape != (shape := shape_of(outcome.dims, coords)):
            raise DataError(
                f"measure gives {shown(name)!r} the shape {results[name].shape}, but its dims "
                f"{outcome.dims} have the shape {shape}."
            )
    return results
