"""What policies cost, against what they achieve."""

import numpy as np
import xarray as xr

from bayesedu.core.draws import SAMPLE_DIMS

SPENDING = "spending"
"""The name of the outcome that holds a policy's cost for each entrant."""


def of_one_more(
    spending: xr.DataArray, gain: xr.DataArray, tails: tuple[float, float]
) -> dict[str, xr.DataArray]:
    """The median and interval of the spending for each unit gained.

    The ratio has no mean if the gain can be near zero. A draw that gains nothing costs infinitely.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (spending / gain).where(gain > 0, np.inf).transpose(*SAMPLE_DIMS, ...)
    mean = spending.broadcast_like(gain).mean(SAMPLE_DIMS).transpose(*ratio.dims[2:])
    ends = np.quantile(ratio.values, [0.5, *tails], axis=(0, 1), method="inverted_cdf")
    return {
        "spending": mean,
        "gain": gain.mean(SAMPLE_DIMS),
        **{k: mean.copy(data=v) for k, v in zip(("cost", "lower", "upper"), ends, strict=True)},
        "p_gain": (gain > 0).mean(SAMPLE_DIMS),
    }
