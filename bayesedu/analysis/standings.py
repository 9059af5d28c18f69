"""Each policy's effect on the main outcome, for all students together: a report's answer."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.analysis.comparison import Comparison, of_one_more
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.definition.policy import STATUS_QUO
from bayesedu.report.names import cell_name, labels_of

_NEARLY_ALL = 0.98
# Outcomes that count those whom a policy helps, and those whom it harms.
_HELPED_AND_HARMED = ("helped", "harmed"), ("winners", "losers"), ("gain", "lose")


def standings(
    comparison: Comparison, tails: tuple[float, float], outcome: str | None = None
) -> pd.DataFrame:
    """A row for each policy, the best first. `attrs` are the outcome's, with its `name` and `cell`.

    `role` is "policy", "thought" for a thought experiment, "unknown" where the data cannot tell, or
    "nothing" where no outcome changes. `p_best` is among the policies and the status quo.
    """
    name = outcome or _headline(comparison)
    levels, cell = _overall(comparison, comparison.levels[name])
    sign = -1 if levels.attrs["better"] == "lower" else 1
    after = levels.drop_sel(policy=STATUS_QUO)
    effects = after - levels.sel(policy=STATUS_QUO, drop=True)
    draws = pd.DataFrame(
        effects.values.reshape(-1, effects.sizes["policy"]), columns=after["policy"]
    )
    table = pd.DataFrame(
        {
            "status_quo": float(levels.sel(policy=STATUS_QUO).mean()),
            "level": after.mean(SAMPLE_DIMS).values,
            "effect": draws.mean(),
            "lower": draws.quantile(tails[0]),
            "upper": draws.quantile(tails[1]),
            "p_positive": (draws > 0).mean(),
        }
    ).join(comparison._marks(name))
    changes = sum(
        (abs(effect.fillna(0)) > 0).any([dim for dim in effect.dims if dim != "policy"])
        for effect in comparison.effects.values()
    )
    cases = [np.asarray(changes) == 0, ~table["known"], table["thought_experiment"]]
    table["role"] = np.select(cases, ["nothing", "unknown", "thought"], "policy")
    rivals = (sign * draws.loc[:, table["role"] == "policy"]).assign(**{STATUS_QUO: 0.0})
    wins = rivals.eq(rivals.max(axis=1), axis=0)
    table["p_best"] = (
        wins.div(wins.sum(axis=1), axis=0).mean() if levels.attrs["better"] else np.nan
    )

    if (spent := comparison._spent) is not None and levels.attrs["better"]:
        spending = _overall(comparison, spent)[0].drop_sel(policy=STATUS_QUO)
        found = of_one_more(spending, sign * effects, tails)
        for column, key in {"cost": "cost", "cost_lower": "lower", "cost_upper": "upper"}.items():
            table[column] = np.where(found["spending"] > 0, found[key], np.nan)
        table["spending"] = found["spending"].values
    for pair in _HELPED_AND_HARMED:
        if all(
            k in comparison.levels and comparison.levels[k].attrs["unit"] == "share" for k in pair
        ):
            for column, key in zip(("helped", "harmed"), pair, strict=True):
                share = _overall(comparison, comparison.levels[key])[0]
                table[column] = share.drop_sel(policy=STATUS_QUO).mean(SAMPLE_DIMS).values
    table = table.sort_values("effect", ascending=sign < 0, kind="stable")
    table.attrs = {**levels.attrs, "name": name, "cell": cell}
    return table


def _headline(comparison: Comparison) -> str:
    """The main outcome; or the next, if it is a share that nearly everybody has under any rule."""
    main = comparison.levels[comparison._main_outcome]
    others = [a for a in comparison.levels.values() if a.attrs["better"] and a.name != main.name]
    settled = main.attrs["unit"] == "share" and float(main.min()) > _NEARLY_ALL
    return str(others[0].name if settled and others else main.name)


def _overall(comparison: Comparison, values: xr.DataArray) -> tuple[xr.DataArray, str]:
    """All groups together, where their sizes are known, in the last cell of any other dim."""
    attrs = {} if comparison.support is None else comparison.support.attrs
    if (groups := attrs.get("group_dim")) in values.dims:
        shares = xr.DataArray(json.loads(attrs["group_shares"]), dims=groups)
        is_total = values.attrs["about"].startswith("total")
        combine = values.sum if is_total else values.weighted(shares).mean
        values = combine(groups, keep_attrs=True)
    dims = [dim for dim in values.dims if dim not in (*SAMPLE_DIMS, "policy")]
    cell = cell_name(dims, [labels_of(values, dim)[-1] for dim in dims])
    return values.isel(dict.fromkeys(dims, -1), drop=True).transpose(*SAMPLE_DIMS, "policy"), cell
