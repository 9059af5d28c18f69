"""Socio-economic status: who has it, the gap that it makes, and ability without that gap."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesedu._types import Array
from bayesedu.data.formulas import TRANSFORMS, Design
from bayesedu.errors import DataError, DataWarning, unknown
from bayesedu.tools import weighted
from bayesedu.tracking.pupils import Pupils


def read_status(design: Design, ses: str | None, abilities: Sequence[str]) -> Array | None:
    """Whether each pupil has high socio-economic status, if a covariate says so."""
    for option, names in ("ses", [ses] if ses else []), ("abilities", abilities):
        for name in names:
            if name not in design.names:
                raise unknown(f"covariate in {option!r}", name, design.names)
    if not ses:
        return None
    status = design.matrix[:, design.names.index(ses)]
    unknown_for_some = any(
        name.endswith("[missing]") and _words(name) & _words(ses) for name in design.names
    )
    if unknown_for_some:
        raise DataError(
            f"The covariate {ses!r}, given as 'ses', is missing for some pupils. Use "
            "missing_covariates='drop', or leave 'ses' out."
        )
    if not np.isin(status, (0, 1)).all():
        raise DataError(f"The covariate {ses!r}, given as 'ses', must be 0 or 1.")
    return status == 1


def gap(values: Array, high: Array, weights: Array) -> float:
    """The mean at high status less the mean at low status; NaN if either has nobody."""
    return weighted.mean(values, weights * high) - weighted.mean(values, weights * ~high)


def with_equal_ability(
    pupils: Pupils, fitted: Pupils, ses: str, abilities: Sequence[str]
) -> Pupils:
    """Give each pupil of low status the high-status score at their rank, both among `fitted`."""
    names, matrix = pupils.design.names, pupils.design.matrix.copy()
    low = matrix[:, names.index(ses)] == 0
    counted = fitted.weights > 0
    known, weights = fitted.design.matrix[counted], fitted.weights[counted]
    high, copies = known[:, names.index(ses)] == 1, weighted.frequencies(weights)
    if high.all() or not high.any():
        raise DataError(f"Equal ability needs pupils with weight at both values of {ses!r}.")
    for column in map(names.index, dict.fromkeys(abilities)):
        ranks = _ranks(matrix[low, column], known[~high, column], copies[~high])
        matrix[low, column] = weighted.quantile(known[high, column], copies[high], ranks)
    return replace(pupils, design=pupils.design._replace(matrix=matrix))


def warn_of_relatives(changed: Sequence[str], names: Sequence[str]) -> None:
    """Warn of interactions and powers of the covariates that a policy changes: those stay put."""
    moved = [_words(name) for name in changed if _words(name)]
    derived = [name for name in names if name not in changed and re.search("[:(]", name)]
    left = [name for name in derived if any(own <= _words(name) for own in moved)]
    if left:
        message = (
            f"Equalise changes {', '.join(map(repr, changed))}, but leaves "
            f"{', '.join(map(repr, left))} as in the status quo."
        )
        warnings.warn(message, DataWarning, stacklevel=2)


def _words(covariate: str) -> set[str]:
    """The names of the columns in a covariate's name, without its categories and transforms."""
    return set(re.findall(r"[^\W\d]\w*", re.sub(r"\[.*?\]", "", covariate))) - set(TRANSFORMS)


def _ranks(scores: Array, among: Array, copies: Array) -> Array:
    """The share of `among` that is below each score, with ties counted as half."""
    order = np.argsort(among)
    below = np.append(0, copies[order].cumsum())
    left, right = among[order].searchsorted(scores), among[order].searchsorted(scores, "right")
    return (below[left] + below[right]) / (2 * below[-1])
