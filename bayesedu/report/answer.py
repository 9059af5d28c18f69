"""The answer in a few sentences, for the report's first screen and for the terminal."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesedu.report.effects import bars, capital, chance, readable, sentence, together, unit_of
from bayesedu.report.tables import figure_text

_PERCENTAGES = ["status_quo", "level", "effect", "lower", "upper"]


class Answer(NamedTuple):
    """What the policies would do to the main outcome.

    Attributes
    ----------
    lead, costs, asides
        What to do; what that costs, or nothing; and the policies that have no place in the ranking.
    ranked, thoughts
        Rows of the picture, for policies and for thought experiments.
    zero
        The place of no effect on its axis.
    """

    lead: str
    costs: str
    asides: list[str]
    heading: str
    ranked: list[dict[str, Any]]
    thoughts: list[dict[str, Any]]
    zero: float
    cost_heading: str


def answer(standings: pd.DataFrame, prob: float) -> Answer:
    """Put a table of `analysis.standings` into words."""
    attrs = dict(standings.attrs)
    attrs["about"] += f" ({attrs['cell']})" * bool(attrs["cell"])
    table = in_print_units(standings)
    roles = {role: table[table["role"] == role] for role in ("policy", "thought")}
    shown = pd.concat(roles.values())
    places, zero = bars(shown[["lower", "upper", "effect"]].to_numpy(dtype=float))
    rows = [_row(row, bar) for row, bar in zip(shown.itertuples(), places, strict=True)]
    one_more = "one more graduate" if attrs["name"] == "graduation" else "a unit of gain"
    asides = [_unknown(rows) for _, rows in table[table["role"] == "unknown"].groupby("rests_on")]
    if len(nothing := table.index[table["role"] == "nothing"]):
        asides.append(f"{listing(nothing)} would change nothing.")
    return Answer(
        lead=_lead(roles["policy"], attrs, prob),
        costs=_costs(roles["policy"], one_more),
        asides=asides,
        heading=f"Change in the {attrs['about']}, in {unit_of(attrs)}",
        ranked=rows[: len(roles["policy"])],
        thoughts=rows[len(roles["policy"]) :],
        zero=zero,
        cost_heading=one_more * any(row["cost"] for row in rows),
    )


def intervals(standings: pd.DataFrame) -> dict[str, str]:
    """Each policy's effect and interval, in print."""
    return {
        row.Index: "{} ({} to {})".format(
            *together([row.effect, row.lower, row.upper], signed=True)
        )
        if row.known
        else "unknown"
        for row in in_print_units(standings).itertuples()
    }


def disagreement(models: Mapping[str, pd.DataFrame]) -> str:
    """Name the policies for which one model's estimate is outside another's interval."""
    if not models:
        return ""
    known = pd.concat(table[table["known"]] for table in models.values()).groupby(
        level=0, sort=False
    )
    low, high = known["effect"].min(), known["effect"].max()
    apart = low.index[(low < known["lower"].max()) | (high > known["upper"].min())]
    verdict = f"disagree on {listing(apart)}" if len(apart) else "agree"
    return f"These are the effects under a mixture of {len(models)} models, which {verdict}."


def in_print_units(standings: pd.DataFrame) -> pd.DataFrame:
    """Shares as percentages."""
    scale = 100 if standings.attrs["unit"] == "share" else 1
    return standings.assign(**{name: scale * standings[name] for name in _PERCENTAGES})


def listing(policies: Iterable[object]) -> str:
    """Policies' labels, in a sentence."""
    *others, last = (f"\u201c{readable(policy)}\u201d" for policy in policies)
    return f"{', '.join(others)} and {last}" if others else last


def _lead(policies: pd.DataFrame, attrs: Mapping[str, Any], prob: float) -> str:
    policies = policies[policies["effect"].notna()]
    if policies.empty:
        return "This comparison has no policy that could be enacted and whose effect is known."
    if not attrs["better"]:
        most = next(policies.loc[[policies["effect"].abs().idxmax()]].itertuples())
        return f"{listing([most.Index])} changes most. {sentence(most, attrs, prob)}"
    best = next(policies.itertuples())
    if best.effect * (1 if attrs["better"] == "higher" else -1) <= 0:
        return (
            f"No policy here is expected to improve the {attrs['about']}. The chance that the "
            f"status quo is best is {chance(1 - policies['p_best'].sum())}."
        )
    basis = best.rests_on[:1].lower() + best.rests_on[1:]
    return (
        f"{listing([best.Index])} does best, with a probability of {chance(best.p_best)}. "
        f"{sentence(best, attrs, prob)}"
        + f" All this takes as certain {basis}"
        * (best.support == "assumption")
    )


def _costs(policies: pd.DataFrame, one_more: str) -> str:
    if "cost" not in policies or not (order := policies["cost"].dropna().sort_values()).size:
        return ""
    prices = [f"{_dollars(cost)} by {listing([policy])}" for policy, cost in order.items()]
    return f"{capital(one_more)} costs about {', then '.join(prices)}."


def _unknown(rows: pd.DataFrame) -> str:
    subject = "effect of {} is" if len(rows) == 1 else "effects of {} are"
    why = rows["rests_on"].iloc[0].removeprefix("Unknown: ")
    remedy = " A trial's result can supply it: add [[evidence]] to the study, or use fit.update."
    return f"The {subject.format(listing(rows.index))} unknown: {why}" + remedy * (
        "contradict" not in why
    )


def _row(row: Any, bar: list[float]) -> dict[str, Any]:
    effect, lower, upper = together([row.effect, row.lower, row.upper], signed=True)
    priced = not np.isnan(getattr(row, "cost", np.nan))
    split = hasattr(row, "helped") and np.isfinite([row.helped, row.harmed]).all()
    return {
        "policy": readable(row.Index),
        "effect": effect or "undefined",
        "interval": f"{lower} to {upper}" if effect else "",
        "bar": bar if np.isfinite(bar).all() else None,
        "best": chance(row.p_best),
        "cost": _dollars(row.cost) if priced else "",
        "cost_interval": " to ".join(map(_dollars, (row.cost_lower, row.cost_upper)))
        if priced
        else "",
        "support": row.support,
        "split": f"helps {row.helped:.1%}, harms {row.harmed:.1%}" if split else "",
    }


def _dollars(amount: float) -> str:
    if np.isinf(amount):
        return "no finite sum"
    return "$" + figure_text(float(f"{amount:.3g}"))
