"""Cross-validation that leaves out one student at a time."""

from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats import loo
from scipy.special import logsumexp

from bayesedu._types import Array
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.errors import DataError

# ArviZ fits a tail to a fifth of the draws, and needs five in it.
_FEWEST_DRAWS = 25


def leave_one_out(idata: xr.DataTree, weights: Array | None) -> Any:
    """PSIS-LOO, with the students in an order that their identifiers alone decide.

    Parameters
    ----------
    weights
        What multiplies each student's term in the pointwise likelihood. Students of no weight are
        not among the data, and are not scored.
    """
    terms = idata["log_likelihood"].to_dataset()
    order = pairing_order(terms["student"].values)
    if weights is not None:
        order = order[weights[order] > 0]
    if not np.array_equal(order, np.arange(terms.sizes["student"])):
        terms = terms.isel(student=order)
    posterior = idata["posterior"].to_dataset()
    if (draws := terms.sizes["chain"] * terms.sizes["draw"]) < _FEWEST_DRAWS:
        raise DataError(f"LOO needs at least {_FEWEST_DRAWS} draws, and this fit has {draws}.")
    groups = {"posterior": posterior, "log_likelihood": terms.map(_with_tails)}
    result = loo(xr.DataTree.from_dict(groups), pointwise=True)
    if weights is None:
        return result
    (values,) = terms.values()
    return _weighted(result, values, weights[order])


def _with_tails(terms: xr.DataArray) -> xr.DataArray:
    """A record with nothing to explain has one value in all draws, to which no tail can be fitted.

    A ramp around that value, too slight to move any score, gives it one.
    """
    constant = terms.max(SAMPLE_DIMS) == terms.min(SAMPLE_DIMS)
    if not constant.any():
        return terms
    shape = [terms.sizes[dim] for dim in SAMPLE_DIMS]
    ramp = xr.DataArray(np.linspace(-1e-8, 1e-8, np.prod(shape)).reshape(shape), dims=SAMPLE_DIMS)
    return terms + ramp * constant


def pairing_order(students: Array) -> Array:
    """Sort the identifiers that are numbers by value, written as text or not, and then the rest.

    `az.compare` pairs the students of two fits by position.
    """
    if students.dtype.kind in "biuf":
        return np.argsort(students, kind="stable")
    keys = [_sort_key(str(student)) for student in students]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def identities(students: Array) -> list[Decimal | str]:
    """What tells students apart across fits: 7 and "7" are one student, and "007" may be too."""
    keys = [_sort_key(str(student)) for student in students]
    loose = [text if is_text else number for is_text, number, text in keys]
    return loose if len(set(loose)) == len(loose) else [text for _, _, text in keys]


def _sort_key(text: str) -> tuple[bool, Decimal, str]:
    try:
        number = Decimal(text)
    except InvalidOperation:
        number = Decimal("nan")
    return (False, number, text) if number.is_finite() else (True, Decimal(0), text)


def _weighted(result: Any, terms: xr.DataArray, weights: Array) -> Any:
    """Remove each student's whole term, predict their one history, and weight that score."""
    values, ratios = (
        array.transpose(*SAMPLE_DIMS, "student").values.reshape(-1, len(weights))
        for array in (terms, result.log_weights)
    )
    values = values / weights
    scores = weights * (logsumexp(ratios + values, axis=0) - logsumexp(ratios, axis=0))
    within_sample = weights @ (logsumexp(values, axis=0) - np.log(len(values)))
    return replace(
        result,
        elpd=float(scores.sum()),
        se=float(np.sqrt(scores.size * scores.var())),
        p=float(within_sample - scores.sum()),
        elpd_i=result.elpd_i.copy(data=scores),
    )
