"""Gathers what a report shows from a fit, and leaves out whatever belongs to one student."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.analysis import sensitivity
from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.diagnosis import diagnose, estimates
from bayesedu.analysis.draws import SAMPLE_DIMS, cells, interval_tails, recorded
from bayesedu.analysis.standings import standings
from bayesedu.definition.forecasting import TooShort
from bayesedu.errors import BayesEduError
from bayesedu.report import page
from bayesedu.report.names import cell_name, is_personal, shown
from bayesedu.tools.files import PathLike, replacing


class Alternatives(NamedTuple):
    """A stack's scores, each model's own comparison, and the models that failed diagnostics."""

    scores: pd.DataFrame | None = None
    comparisons: Mapping[str, Comparison] = MappingProxyType({})
    failed: Sequence[str] = ()


ALONE = Alternatives()


def write_page(
    idata: xr.DataTree,
    path: PathLike,
    comparison: Comparison | None,
    check: xr.DataTree | None,
    backtest: pd.DataFrame | str | None = None,
    others: Alternatives = ALONE,
) -> list[str]:
    """Write the HTML page, and return the sentences of its first screen."""
    description = recorded(idata, "description")
    posterior = idata["posterior"].to_dataset()
    personal = [str(name) for name, array in posterior.items() if is_personal(array)]
    about = {name: text for name, text in description["about"].items() if name not in personal}
    table = estimates(idata, about, page.PROB)
    table[["block", "cell"]] = [row for name in about for row in _cell_names(posterior[name])]
    diagnosis = diagnose(idata)
    comparison = comparison and _impersonal_comparison(comparison)
    tails = interval_tails(page.PROB)
    main = None if comparison is None else standings(comparison, tails)
    each = (
        {}
        if main is None
        else {k: standings(c, tails, main.attrs["name"]) for k, c in others.comparisons.items()}
    )
    contents = page.Contents(
        description=description,
        problems=[_without_students(text, personal) for text in diagnosis.problems],
        notes=[_without_students(text, personal) for text in diagnosis.notes],
        estimates=table,
        prior=_draws(idata["prior"].to_dataset(), about, table.index),
        posterior=_draws(posterior, about, table.index),
        levels=None if comparison is None else comparison.levels,
        effects=None if comparison is None else _effects(comparison),
        sensitivity=_sensitivity(idata, comparison),
        check=None if check is None else check.map_over_datasets(_impersonal),
        standings=main,
        models=each,
        scores=others.scores,
        failed=others.failed,
        backtest=backtest,
        settings=_settings(idata, comparison, personal),
    )
    text, sentences = page.render(contents)
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
    return sentences


def _effects(comparison: Comparison) -> pd.DataFrame:
    """The summary, with its marks under our own names whatever a group is called."""
    table = replace(comparison, support=None).summary(page.PROB)
    marks = pd.concat({shown(name): comparison._marks(str(name)) for name in comparison.levels})
    marks = marks.loc[pd.MultiIndex.from_frame(table[["outcome", "policy"]])]
    return pd.concat([table, marks[["support", "rests_on", "known"]].set_axis(table.index)], axis=1)


def _sensitivity(idata: xr.DataTree, comparison: Comparison | None) -> pd.DataFrame | None:
    if comparison is None or not comparison._belongs_to(idata):
        return None
    sizes = comparison.levels.sizes
    enough = sizes["chain"] * sizes["draw"] >= sensitivity.FEWEST_DRAWS
    return sensitivity.sensitivity(idata, comparison) if enough else None


def _impersonal(values: xr.Dataset) -> xr.Dataset:
    return values.drop_vars([name for name, array in values.items() if is_personal(array)])


def _impersonal_comparison(comparison: Comparison) -> Comparison | None:
    # Whatever a grouping is called, its outcomes may be one student's if a group is that small.
    if comparison.levels.attrs.get("smallest_group", 2) < 2:
        return None
    levels, error = _impersonal(comparison.levels), _impersonal(comparison.simulation_error)
    return replace(comparison, levels=levels, simulation_error=error) if len(levels) else None


def _without_students(text: str, personal: list[str]) -> str:
    for name in personal:
        text = re.sub(rf"\b{re.escape(name)}\[.*?\](?=[,:. ]|$)", f"one student's {name}", text)
    return text


def _cell_names(array: xr.DataArray) -> list[tuple[str, str]]:
    """For each cell, the parameter's name and the cell's name within it."""
    dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
    return [(shown(array.name), cell_name(dims, key)) for key in cells(array)[0]]


def _draws(group: xr.Dataset, names: Iterable[str], labels: pd.Index) -> pd.DataFrame:
    """A column for each row of the summary, which lists every block's cells in order."""
    blocks = [cells(group[name])[1] for name in names]
    return pd.DataFrame(np.concatenate(blocks, axis=-1).reshape(-1, len(labels)), columns=labels)


def _settings(
    idata: xr.DataTree, comparison: Comparison | None, personal: list[str]
) -> dict[str, dict[str, Any]]:
    sampler, description = recorded(idata, "sampler"), recorded(idata, "description")
    sizes = idata["posterior"].sizes
    priors = description["priors"]
    settings: dict[str, Any] = {
        "Options": description["options"],
        "Priors": {shown(name): prior for name, prior in priors.items() if name not in personal},
        "Sampler": sampler | {"draws kept": f"{sizes['chain']} \u00d7 {sizes['draw']:,}"},
    }
    keys = "policy", "outcome", "where", "effect", "sd", "source", "p_value"
    settings["Evidence"] = {
        k: {key: e[key] for key in keys} for k, e in enumerate(recorded(idata, "evidence"), 1)
    }
    if comparison is not None:
        levels = comparison.levels
        settings["Policies"] = json.loads(levels.attrs["policies"])
        draws = levels.sizes["chain"] * levels.sizes["draw"]
        settings["Comparison"] = {"draws": draws, "seed": int(levels.attrs["seed"])}
    return settings | {"Versions": recorded(idata, "versions")}


def kept_backtest(
    idata: xr.DataTree, run: Callable[[], pd.DataFrame] | None
) -> pd.DataFrame | str | None:
    """The default backtest, or why there is none. The fit keeps it: it speaks of no one student."""
    if "backtest" not in idata.attrs:
        if run is None:
            return None
        try:
            table = run()
        except BayesEduError as error:
            # The cause may quote a record.
            return str(error) if isinstance(error, TooShort) else "`fit.backtest()` says why."
        idata.attrs["backtest"] = json.dumps([table.attrs["about"], table.to_dict("tight")])
    about, values = recorded(idata, "backtest")
    table = pd.DataFrame.from_dict(values, "tight")
    table.attrs = {"about": about}
    return table
