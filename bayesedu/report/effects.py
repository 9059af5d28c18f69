"""Puts the effects of policies into plain words, and into rows for a table."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.report.names import cell_name, labels_of, shown, spaced
from bayesedu.report.tables import figure_text

_MOST_SENTENCES = 4
_MOST_ROWS = 1500
_ENOUGH_DRAWS = 100
# Looser than for parameters, because a comparison uses a fraction of the draws.
_MAX_R_HAT = 1.05
# A sentence mentions the prior only if it moves the effect by this share of its interval.
_NOTABLE_SHIFT = 0.1
_BASES = {"evidence": "Rests on evidence: {}.", "assumption": "Rests on an assumption. {}"}
_FIGURES = ["status_quo", "level", "effect", "lower", "upper", "simulation_error", "shift"]


class Finding(NamedTuple):
    """What one policy does to the headline outcome: pairs of a group and a sentence about it."""

    policy: str
    meaning: str
    preface: str
    sentences: list[tuple[str, str]]
    basis: str


class Effects(NamedTuple):
    """One outcome's table.

    Attributes
    ----------
    rows
        By policy. `bar` holds the interval's ends and the mean, as percentages of a common axis.
    zero
        The place of no effect on that axis.
    left_out
        The number of rows past the limit.
    """

    about: str
    unit: str
    heading: str
    rows: dict[str, list[dict[str, Any]]]
    zero: float
    size: int
    left_out: int
    simulated: bool


def readable(name: object) -> str:
    """Spell a name such as no_learning as words. Any other text is left as it was typed."""
    text = str(name)
    is_words = re.fullmatch("[a-z0-9]+(_[a-z0-9]+)*", text)
    return capital(text.replace("_", " ")) if is_words else text


def capital(text: str) -> str:
    """Start with a capital, and leave the rest alone."""
    return text[:1].upper() + text[1:]


def findings(
    summary: pd.DataFrame, outcome: xr.DataArray, prob: float, meanings: Mapping[str, str]
) -> list[Finding]:
    """Each policy's effect on `outcome`, in sentences. `meanings` says what each policy is."""
    found = []
    for policy, rows in _rows_of(summary, outcome).groupby("policy", sort=False):
        preface, first = "", rows.iloc[0]
        basis = _BASES.get(first["support"], "{}").format(first["rests_on"])
        if not first["known"]:
            found.append(
                Finding(readable(policy), meanings.get(policy, ""), "", [], first["rests_on"])
            )
            continue
        if len(rows) > _MOST_SENTENCES and rows["effect"].notna().any():
            preface = f"The table below has {len(rows):,} results. The largest change:"
            rows = rows.loc[[rows["effect"].abs().idxmax()]]
        sentences = [
            (row.cell, sentence(row, outcome.attrs, prob) + _prior_sentence(row))
            for row in rows.head(_MOST_SENTENCES).itertuples()
        ]
        found.append(Finding(readable(policy), meanings.get(policy, ""), preface, sentences, basis))
    return found


def cautions(summary: pd.DataFrame, chains: int, length: int) -> list[str]:
    """What a reader must know before relying on a comparison over chains of this length."""
    notes, draws = [], chains * length
    if draws < _ENOUGH_DRAWS:
        notes.append(f"The comparison uses only {draws} draws, so its intervals are rough.")
    if "unconverged" in summary:
        notes += [
            f"Under \u201c{readable(policy)}\u201d the equilibrium was not found in {count:,} of "
            f"the {draws:,} draws. Those draws are included, and may be wrong."
            for policy, count in summary.groupby("policy", sort=False)["unconverged"].max().items()
            if count
        ]
    varying = summary[summary["upper"] - summary["lower"] > 1e-9 * summary["level"].abs()]
    # Short chains of independent draws already have an R-hat above one, by about 1 / length.
    unmixed = varying[varying["r_hat"] > max(_MAX_R_HAT, 1 + 10 / length)]
    if len(unmixed):
        notes.append(
            f"The chains disagree on {len(unmixed):,} of the {len(summary):,} effects: R-hat is up "
            f"to {unmixed['r_hat'].max():.2f}. Take more draws before relying on them."
        )
    return notes


def table(summary: pd.DataFrame, outcome: xr.DataArray) -> Effects:
    """The rows of one outcome, ready to print."""
    every = _rows_of(summary, outcome)
    rows = every.groupby("policy", sort=False).head(_MOST_ROWS // every["policy"].nunique() + 1)
    places, zero = bars(rows[["lower", "upper", "effect"]].to_numpy())
    sign = "%" * (outcome.attrs["unit"] == "share")
    by_policy: dict[str, list[dict[str, Any]]] = {}
    for row, bar in zip(rows.itertuples(), places, strict=True):
        figures = [row.effect, row.lower, row.upper, getattr(row, "shift", np.nan)]
        effect, lower, upper, shift = together(figures, signed=True)
        before, after = _levels(row)
        by_policy.setdefault(row.policy, []).append(
            {
                "cell": row.cell,
                "effect": effect or ("undefined" if row.known else "unknown"),
                "interval": f"{lower} to {upper}" if effect else "",
                "bar": bar if np.isfinite(bar).all() else None,
                "chance": chance(row.p_positive) if row.lower or row.upper else "",
                "before": before and before + sign,
                "after": after and after + sign,
                "error": figure_text(row.simulation_error),
                "shift": shift,
                "leans": getattr(row, "leans_on_prior", False),
                "support": row.support,
                "undefined": getattr(row, "undefined", 0) if effect else 0,
            }
        )
    return Effects(
        about=capital(outcome.attrs["about"]),
        unit=unit_of(outcome.attrs),
        heading=", ".join(map(spaced, _dims(outcome))),
        rows=by_policy,
        zero=zero,
        size=len(every),
        left_out=len(every) - len(rows),
        simulated=bool((rows["simulation_error"] > 1e-9 * rows["level"].abs()).any()),
    )


def bars(ends: np.ndarray) -> tuple[list[list[float]], float]:
    """Rows of values, and zero, as percentages of an axis that holds them all."""
    low, high = (f(ends, initial=0, where=np.isfinite(ends)) for f in (np.min, np.max))
    if low == high:
        low, high = -1, 1
    places = np.round(4 + 92 * (ends - low) / (high - low), 1).tolist()
    return places, round(4 - 92 * low / (high - low), 1)


def _dims(outcome: xr.DataArray) -> list[str]:
    return [str(dim) for dim in outcome.dims if dim not in ("chain", "draw", "policy")]


def unit_of(attrs: Mapping[Any, Any]) -> str:
    """The unit in which an outcome's effects are printed."""
    return "percentage points" if attrs["unit"] == "share" else attrs["unit"]


def _rows_of(summary: pd.DataFrame, outcome: xr.DataArray) -> pd.DataFrame:
    """The outcome's rows with a label for each `cell`, and shares as percentages."""
    rows = summary[summary["outcome"] == shown(outcome.name)]
    dims = _dims(outcome)
    # The summary lists each policy's cells in the array's order, whatever it calls their columns.
    cells = [cell_name(dims, key) for key in product(*(labels_of(outcome, dim) for dim in dims))]
    cells *= len(rows) // len(cells)
    scale = 100 if outcome.attrs["unit"] == "share" else 1
    rows = rows.assign(
        cell=cells, **{name: scale * rows[name] for name in _FIGURES if name in rows}
    )
    # An effect that the data cannot inform gets no number.
    figures = [name for name in (*_FIGURES[1:], "p_positive") if name in rows]
    return rows.assign(**{name: rows[name].where(rows["known"]) for name in figures})


def sentence(row: Any, attrs: Mapping[Any, Any], prob: float) -> str:
    """One row's effect, with its interval and the levels before and after."""
    about, unit = capital(attrs["about"]), unit_of(attrs)
    # A comma in the subject opens an aside, which must be closed before the verb.
    about += "," * (about.count(",") == 1)
    if not np.isfinite([row.effect, row.lower, row.upper]).all():
        return f"{about} is not defined here."
    sign = "%" * (attrs["unit"] == "share")
    before, after = (text + sign for text in _levels(row))
    if row.effect == row.lower == row.upper == 0:
        return f"{about} would not change from {before}."
    if row.lower < 0 < row.upper:
        effect, lower, upper = together([row.effect, row.lower, row.upper], signed=True)
        return (
            f"{about} could rise or fall from {before}. The best estimate of the change is "
            f"{effect} {unit} ({prob:.0%} interval: {lower} to {upper}), and the probability of a "
            f"rise is {chance(row.p_positive)}."
        )
    verb, way = ("rise", 1) if row.effect > 0 else ("fall", -1)
    effect, lower, upper = together([way * row.effect, *sorted([way * row.lower, way * row.upper])])
    return (
        f"{about} would {verb} by {effect} {unit} ({prob:.0%} interval: {lower} to {upper}), "
        f"from {before} to {after}."
    )


def _prior_sentence(row: Any) -> str:
    leans = getattr(row, "leans_on_prior", False)
    if not (leans and abs(row.shift) > _NOTABLE_SHIFT * (row.upper - row.lower)):
        return ""
    moved = together([row.effect + row.shift, row.lower, row.upper], signed=True)[0]
    return f" This leans on the prior: if that counted twice, the change would be about {moved}."


def _levels(row: Any) -> list[str]:
    """The levels before and after, with up to two more digits if the change needs them to show."""
    values = [row.status_quo, row.level]
    share = abs(row.effect) / (max(map(abs, values)) or 1)
    return together(values, extra=int(1e-5 < share < 1e-2) + int(1e-5 < share < 1e-3))


def together(values: Sequence[float], *, signed: bool = False, extra: int = 0) -> list[str]:
    """Round numbers to the same place: that of the largest one's third digit."""
    largest = max((abs(value) for value in values if np.isfinite(value)), default=0)
    text = figure_text(largest)
    decimals = len(text.partition(".")[2]) + extra * (largest < 1000)
    form = ".2e" if "e" in text else f",.{decimals}f"
    form = ("+z" if signed and largest else "z") + form
    return ["" if np.isnan(v) else format(v, form).replace("-", "\u2212") for v in values]


def chance(p: float) -> str:
    """A probability in print. A few hundred draws cannot tell certainty from near certainty."""
    return "" if np.isnan(p) else "over 99%" if p > 0.99 else "under 1%" if p < 0.01 else f"{p:.0%}"
