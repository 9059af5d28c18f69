"""What a fit says of today's exam: what seats are worth, and what moves scores."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesedu._types import Array
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.per_draw import model_of, over_draws
from bayesedu.errors import DataError
from bayesedu.retaking.economy import Economy, status_quo
from bayesedu.retaking.model import Retaking

_DRAWS = 200
_RANKS = np.linspace(0.01, 0.99, 50).round(2)
_SOURCES = "covariates", "unobserved ability", "noise"


def utility_by_rank(fit: Fit, draws: int = _DRAWS) -> xr.DataArray:
    """What a seat is worth to each group, by its rank among all seats (the paper's Figure 4).

    The dims are `chain`, `draw`, `group` and `rank`.
    """

    def utility(economy: Economy) -> Array:
        if economy.exam.pass_mark is not None:
            raise DataError("With a `pass_mark` there are no seats to rank: a pass is worth one.")
        return np.array([np.interp(_RANKS, economy.rank, u) for u in economy.plans.utility[:, 0]])

    return _by_group(fit, draws, utility, rank=_RANKS)


def variance_shares(fit: Fit, draws: int = _DRAWS) -> xr.DataArray:
    """What moves entrants' first exam scores, GPA aside, within each group (the paper's Table 6).

    The dims are `chain`, `draw`, `group` and `source`: covariates, unobserved ability and noise.
    """

    def shares(economy: Economy) -> Array:
        takers, ability = economy.takers, economy.ability
        weights = np.r_[0, takers.weights[1:]]
        mass = (economy.shares().sum(axis=0) * economy.cohort[:, None]).ravel()
        observed = [
            np.cov(ability.means @ weights, aweights=mass * (takers.pattern_group == g), ddof=0)
            for g in range(len(takers.options.groups))
        ]
        parts = np.c_[observed, ability.covariance @ weights @ weights, economy.exam.noise_var]
        return parts / parts.sum(axis=1, keepdims=True)

    return _by_group(fit, draws, shares, source=list(_SOURCES))


def _by_group(
    fit: Fit, draws: int, measure: Callable[[Economy], Array], **axis: Any
) -> xr.DataArray:
    model = model_of(fit, Retaking)
    values, coords = over_draws(
        fit, lambda params, _: measure(status_quo(model._takers, params)), draws, 0, progress=False
    )
    coords |= {"group": model._coords["group"], **axis}
    return xr.DataArray(values, coords, list(coords), attrs={"note": model._note})
