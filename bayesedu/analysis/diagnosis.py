"""The table of estimates, and a plain-language verdict on whether to trust it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesedu._types import Array
from bayesedu.analysis.draws import cell_labels, cells, interval_tails, recorded
from bayesedu.inference.laplace import MAX_PARETO_K
from bayesedu.inference.mixing import MAX_R_HAT, MIN_ESS, mixing
from bayesedu.inference.schedule import HOPELESS_R_HAT, TARGETS

# A posterior this wide, relative to the prior, owes more to the prior than to the data.
_UNINFORMED_WIDTH = 0.7
# Types overlap too much to name if histories remove less than this share of the doubt about them.
SEPARATED_TYPES = 0.25
_MOST_NAMES = 8
# A normal posterior that is cut about 1.5 sd from its mean stops this share of trajectories.
_MOST_AT_WALL = 0.25
_FEWEST_AFTER_EVIDENCE = 100


@dataclass(frozen=True)
class Diagnosis:
    """What is wrong with a fit, and what else its reader should know. Print it.

    Attributes
    ----------
    problems
        Reasons not to trust the posterior as it stands, each with its remedy.
    notes
        What the data did not inform, and other cautions.
    figures
        The numbers behind the verdict, by name.
    """

    problems: tuple[str, ...]
    notes: tuple[str, ...]
    figures: Mapping[str, float]

    @property
    def ok(self) -> bool:
        """Whether the fit passed."""
        return not self.problems

    def __repr__(self) -> str:
        verdict = (
            "The fit passed its diagnostics." if self.ok else "The fit FAILED its diagnostics."
        )
        return "\n- ".join([verdict, *self.problems, *self.notes])


def estimates(idata: xr.DataTree, about: Mapping[str, str], prob: float) -> pd.DataFrame:
    """One row for each element of the parameters named in `about`."""
    tails = interval_tails(prob)
    blocks = []
    for name, meaning in about.items():
        array = idata["posterior"].dataset[name]
        values = cells(array)[1]
        lower, upper = np.quantile(values, tails, axis=(0, 1))
        columns = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1), ddof=1)}
        columns |= {"lower": lower, "upper": upper}
        if "pareto_k" not in idata["sample_stats"].attrs:
            columns |= mixing(values)
        blocks.append(pd.DataFrame(columns, cell_labels(array)).assign(about=meaning))
    return pd.concat(blocks).rename_axis("parameter")


def diagnose(idata: xr.DataTree) -> Diagnosis:
    """Judge a fit."""
    description, verdict = recorded(idata, "description"), _Verdict()
    about = description["about"]
    vars(verdict).update(of_sampler(idata, about))
    verdict.problems += recorded(idata, "doubts")
    _judge_types(idata, verdict)
    _judge_evidence(recorded(idata, "evidence"), verdict)
    if vague := _uninformed(idata, list(about)):
        verdict.notes.append(f"The data say little about {_some(vague)}: the prior decides them.")
    verdict.notes += description.get("cautions", [])
    return Diagnosis(tuple(verdict.problems), tuple(verdict.notes), verdict.figures)


def of_sampler(idata: xr.DataTree, about: Mapping[str, str]) -> dict[str, Any]:
    """The verdict on the sampler as JSON values. A reweighted fit keeps that on its first draws."""
    if "sampler_verdict" in idata.attrs:
        return recorded(idata, "sampler_verdict")
    facts, verdict = idata["sample_stats"].attrs, _Verdict()
    if "pareto_k" in facts:
        _judge_laplace(facts, verdict)
    else:
        _judge_nuts(idata, estimates(idata, about, 0.9), verdict)
    plain = {name: np.asarray(value).item() for name, value in verdict.figures.items()}
    return vars(verdict) | {"figures": plain}


class _Verdict:
    def __init__(self) -> None:
        self.problems: list[str] = []
        self.notes: list[str] = []
        self.figures: dict[str, float] = {}


def _judge_laplace(facts: Mapping[Any, Any], verdict: _Verdict) -> None:
    k, effective = float(facts["pareto_k"]), float(facts["effective_draws"])
    verdict.figures |= {"pareto_k": k, "effective_draws": effective}
    if k <= MAX_PARETO_K:
        verdict.notes.append(
            f"This is the Laplace approximation, resampled. Pareto k is {k:.2f}, with about "
            f"{effective:.0f} effective draws."
        )
    else:
        verdict.problems.append(
            f"Pareto k is {k:.2f}. Above {MAX_PARETO_K} the Laplace approximation cannot be "
            "checked or corrected, so these are draws from the normal approximation itself. "
            "Use method='nuts'."
        )
    if facts["modes"] > 1:
        verdict.problems.append(
            f"The posterior has {facts['modes']} modes of like mass, and Laplace describes only "
            "one. Use method='nuts'."
        )
    if not facts["mode_converged"]:
        verdict.problems.append("The search for the mode did not converge. Use method='nuts'.")


def _judge_nuts(idata: xr.DataTree, table: pd.DataFrame, verdict: _Verdict) -> None:
    stats = idata["sample_stats"]
    r_hat, ess = table["r_hat"], table["ess_bulk"]
    divergences = int(stats["diverging"].sum())
    verdict.figures |= {"r_hat": r_hat.max(), "ess_bulk": ess.min(), "divergences": divergences}
    verdict.figures["gradients_per_effective_draw"] = float(stats.attrs["gradients"] / ess.min())
    if stats.sizes["chain"] == 1:
        verdict.problems.append("One chain cannot show that it has converged. Use at least two.")
    elif r_hat.max() > MAX_R_HAT:
        worst = r_hat[r_hat > MAX_R_HAT].sort_values(ascending=False).index
        verdict.problems.append(
            f"The chains disagree on {_some(worst)}: R-hat is up to {r_hat.max():.3f}, and should "
            f"be at most {MAX_R_HAT}. Take more draws, or simplify the model."
        )
        if stats.attrs["modes"] > 1 and r_hat.max() > HOPELESS_R_HAT:
            verdict.problems.append(
                f"The chains sit in {stats.attrs['modes']} different modes of the posterior, "
                "so the draws do not weigh them correctly. Try fewer types or firmer priors."
            )
    if not ess.min() >= MIN_ESS:
        short = ess[ess < MIN_ESS].sort_values().index
        verdict.problems.append(
            f"There are too few effective draws of {_some(short)}: "
            f"as few as {ess.min():.0f}, where {MIN_ESS} are needed. Take more draws."
        )
    _judge_steps(stats.attrs, divergences, verdict)
    # Fits saved by release 0.1.0 count these among their divergences.
    at_wall = float(stats["hit_wall"].mean()) if "hit_wall" in stats else 0.0
    if at_wall > _MOST_AT_WALL:
        verdict.problems.append(
            f"{at_wall:.0%} of the draws ran into values at which the model cannot be solved, or "
            "the data are impossible, so that edge shapes the posterior. Bound the priors to keep "
            "them out."
        )
    if not verdict.problems:
        verdict.notes.append(
            f"R-hat is at most {r_hat.max():.3f}, the effective sample size is at least "
            f"{ess.min():.0f}, and no draw diverged."
        )
    verdict.figures["rejected_points"] = rejected = int(stats.attrs["rejected_points"])
    if rejected:
        verdict.notes.append(
            f"The model could not be solved, or made the data impossible, at {rejected} of the "
            f"{stats.attrs['gradients']:,} points tried (warm-up included); they were rejected."
        )


def _judge_steps(facts: Mapping[Any, Any], divergences: int, verdict: _Verdict) -> None:
    target = float(facts["target_accept"])
    if facts["restarts"]:
        verdict.notes.append(
            f"Earlier draws diverged, so the chains started again with target_accept={target}."
        )
    if divergences:
        advice = [f"target_accept={higher}" for higher in TARGETS if higher > target]
        verdict.problems.append(
            f"{divergences} of the draws diverged, so part of the posterior may be missed. "
            f"Try {advice[0] if advice else 'firmer priors, or a simpler model'}."
        )


def _judge_types(idata: xr.DataTree, verdict: _Verdict) -> None:
    facts = idata["sample_stats"]
    if "type_separation" not in facts.attrs:
        return
    verdict.figures["type_separation"] = separation = float(facts.attrs["type_separation"])
    if separation >= SEPARATED_TYPES:
        return
    note = (
        f"The data cannot separate the types: a student's history removes only {separation:.0%} of "
        "the uncertainty about their type. Do not interpret the types' shares or effects."
    )
    if "pareto_k" not in facts.attrs:
        total = mixing(idata["likelihood"].dataset["total"].values[..., None])
        r_hat, ess = float(total["r_hat"][0]), float(total["ess_bulk"][0])
        verdict.figures |= {"likelihood_r_hat": r_hat, "likelihood_ess": ess}
        note += (
            f" The likelihood has R-hat {r_hat:.3f} and {ess:.0f} effective draws; policy effects "
            "are usable where their own R-hat, in the comparison's summary, is good."
        )
    verdict.notes.append(note)


def _judge_evidence(records: Sequence[Mapping[str, Any]], verdict: _Verdict) -> None:
    for record in records:
        if record["conflict"]:
            verdict.problems.append(
                f"The evidence from {record['source']} is in conflict with the model. It measured "
                f"an effect of {record['effect']:.3g} (sd {record['sd']:.2g}) on "
                f"{record['outcome']}, where the data and any other evidence imply "
                f"{record['expected']:.2g}; p = {record['p_value']:.1g}. One of them is wrong "
                "here, and a compromise would be neither. Check the evidence, or change the model."
            )
    if not records:
        return
    worst = min(records, key=lambda record: record["effective_draws"])
    effective, k, draws = worst["effective_draws"], worst["pareto_k"], worst["draws"]
    verdict.figures |= {"evidence_effective_draws": effective, "evidence_pareto_k": k}
    sources = "; ".join(dict.fromkeys(record["source"] for record in records))
    text = (
        f"The draws are reweighted by evidence ({sources}), which leaves {effective:,.0f} "
        f"effective ones of {draws:,}; Pareto k is {k:.2f}."
    )
    # Weights that are nearly equal are safe, whatever the shape of their tail.
    if effective < draws / 2 and (k > MAX_PARETO_K or effective < _FEWEST_AFTER_EVIDENCE):
        verdict.problems.append(f"{text} That is too uneven to trust. Fit with more draws.")
    else:
        verdict.notes.append(text)


def type_separation(probabilities: Array, weights: Array | None = None) -> float:
    """One minus the entropy of (students, types) probabilities over that of the type shares."""

    def entropy(p: Array) -> Array:
        return -(p * np.log(np.maximum(p, 1e-300))).sum(axis=-1)

    if weights is not None:
        probabilities, weights = probabilities[weights > 0], weights[weights > 0]
    before = entropy(np.average(probabilities, axis=0, weights=weights))
    return float(1 - np.average(entropy(probabilities), weights=weights) / max(before, 1e-12))


def _uninformed(idata: xr.DataTree, names: Sequence[str]) -> list[str]:
    vague = []
    for name in names:
        after, before = (cells(idata[group].dataset[name])[1] for group in ("posterior", "prior"))
        # A scale can be pinned down far out in its prior's tail, where all spreads are wide.
        if (before > 0).all() and (after > 0).all():
            before, after = np.log(before), np.log(after)
        widths = [np.ptp(np.quantile(x, [0.1, 0.9], axis=(0, 1)), axis=0) for x in (after, before)]
        labels = cell_labels(idata["posterior"].dataset[name])
        vague += [labels[k] for k in np.flatnonzero(widths[0] > _UNINFORMED_WIDTH * widths[1])]
    return vague


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more
