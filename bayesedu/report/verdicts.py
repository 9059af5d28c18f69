"""Three separate verdicts: on the computation, on the model's fit, and on what effects rest on."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.report.answer import listing
from bayesedu.report.effects import together
from bayesedu.report.names import cell_name, labels_of, spaced

# A sound model has 90% of its checks within their bars, and checks move together.
_USUALLY_WITHIN = 0.75
_CLEAR_MISS_SDS = 4.0


class Verdict(NamedTuple):
    """`tone` is "good", "mixed" or "bad", and `anchor` the section that tells more."""

    title: str
    word: str
    tone: str
    text: str
    anchor: str

    def __str__(self) -> str:
        return f"{self.title}: {self.word.lower()}. {self.text}"


def computation(problems: Sequence[str], others_failed: Sequence[str]) -> Verdict:
    """Whether the draws can be trusted to be the model's posterior."""
    if problems or others_failed:
        whose = "This fit" if problems else f"The fit {listing(others_failed)}"
        text = f"{whose} failed its diagnostics. Do not rely on these figures until that is mended."
        return Verdict("Computation", "Failed", "bad", text, "diagnostics")
    text = "The sampler passed its diagnostics. That does not say that the model is right."
    return Verdict("Computation", "Sound", "good", text, "diagnostics")


def checked_cells(check: xr.DataTree, prob: float) -> pd.DataFrame:
    """A row for each value that is defined in the data and in some replicate."""
    columns = ["name", "about", "cell", "unit", "data", "model", "sds", "inside"]
    return pd.DataFrame(list(_cells(check, prob)), columns=columns)


def _cells(check: xr.DataTree, prob: float) -> Iterator[tuple[object, ...]]:
    for name, observed in check["observed_data"].dataset.items():
        replicates = check["posterior_predictive"].dataset[name].transpose(..., *observed.dims)
        about = observed.attrs.get("about", spaced(name))
        unit = observed.attrs.get("unit", "share" if about.startswith("share") else "")
        keys = product(*(labels_of(observed, dim) for dim in observed.dims))
        by_cell = replicates.values.reshape(-1, observed.size).T
        for key, data, draws in zip(keys, observed.values.ravel(), by_cell, strict=True):
            if np.isfinite(data) and (draws := draws[np.isfinite(draws)].astype(float)).size:
                lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])
                sds = abs(draws.mean() - data) / (draws.std() or np.inf)
                cell = cell_name(observed.dims, key)
                yield name, about, cell, unit, data, draws.mean(), sds, lower <= data <= upper


def fit(cells: pd.DataFrame | None, backtest: pd.DataFrame | None) -> Verdict:
    """How often the model reproduces the data, and its largest miss."""
    if cells is None or cells.empty:
        return Verdict("Fit", "Not checked", "mixed", "This report has no checks.", "checks")
    text = f"The model reproduces {cells['inside'].sum():,} of {len(cells):,} figures in the data."
    clear = cells[cells["sds"] > _CLEAR_MISS_SDS]
    good = clear.empty and cells["inside"].mean() >= _USUALLY_WITHIN
    if not cells["inside"].all():
        # Among clear misses in shares, which have one unit, the widest; or else the clearest.
        shares, outside = clear[clear["unit"] == "share"], cells[~cells["inside"]]
        gaps = (shares["data"] - shares["model"]).abs() if len(shares) else outside["sds"]
        worst = cells.loc[gaps.idxmax()]
        scale, sign = (100, "%") if worst["unit"] == "share" else (1, "")
        data, model = together([scale * worst["data"], scale * worst["model"]])
        where = f" ({worst['cell']})" * bool(worst["cell"])
        text += (
            f" Its largest miss is the {worst['about']}{where}: {data}{sign} in the data, and "
            f"{model}{sign} in the model."
        )
    if backtest is not None:
        everyone = backtest.iloc[0]
        text += (
            f" In a backtest it forecast that {everyone['forecast']:.1%} would graduate, and "
            f"{everyone['observed']:.1%} did."
        )
    return Verdict("Fit", *(("Good", "good") if good else ("Misses", "mixed")), text, "checks")


def support(standings: pd.DataFrame | None) -> Verdict:
    """What the effects on the main outcome rest on."""
    if standings is None or not standings["support"].any():
        return Verdict("Support", "Not recorded", "mixed", "No effect is marked.", "policies")
    rows = standings[standings["role"] != "nothing"]
    known, parts = rows[rows["known"]], []
    if len(own := known.index[known["support"] == "data"]):
        parts.append(f"These data and the model: {listing(own)}.")
    for source, cited in known[known["support"] == "evidence"].groupby("rests_on"):
        parts.append(f"{source}: {listing(cited.index)}.")
    if len(given := known.index[known["support"] == "assumption"]):
        parts.append(f"Assumptions, stated below: {listing(given)}.")
    if len(known) < len(rows):
        parts.append(f"Nothing: {listing(rows.index[~rows['known']])}.")
    text = " ".join(parts) or "No policy changes anything."
    if (rows["support"] != "assumption").all():
        word = "Data and evidence" if (rows["support"] == "evidence").any() else "Data"
        return Verdict("Support", word, "good", text, "policies")
    word = "Partly assumed" if len(known) == len(rows) else "Partly unknown"
    return Verdict("Support", word if len(known) else "Unknown", "mixed", text, "policies")
