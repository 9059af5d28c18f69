"""Plots of the effects of retention, and of its best rate."""

import xarray as xr
from matplotlib.figure import Figure

from bayesedu.analysis.draws import SAMPLE_DIMS, interval_tails
from bayesedu.analysis.optimum import Optimum
from bayesedu.analysis.per_draw import to_plot
from bayesedu.definition.policy import STATUS_QUO
from bayesedu.errors import DataError
from bayesedu.report import plots, style
from bayesedu.tools.arguments import instance


def plot_effects(effects: xr.Dataset, prob: float = 0.9) -> Figure:
    """Plot either kind of curves: a panel for each outcome, a band for each decision."""
    source = "`effects_by_probability` or `marginal_effects`"
    tails, note = to_plot("effects", effects, source, {"decision", "subject"}, prob)
    axis = "probability" if "probability" in effects.dims else "quantile"
    score = effects["score"]
    curves = {
        f"{subject} in grade {score.attrs['grade']}, points": score.sel(subject=subject, drop=True)
        for subject in score["subject"].values
    }
    curves |= {"dropout, share": effects["dropout"]} if "dropout" in effects else {}
    note = f"Lines are by the grade repeated. {note}"
    figure, axes = style.panels(len(curves), (4.0, 3.2), note, columns=3)
    labels = {"probability": "Probability of retention", "quantile": "Quantile of the unobservable"}
    for panel, (name, draws) in zip(axes, curves.items(), strict=True):
        named = draws.assign_coords(decision=[f"grade {d}" for d in draws["decision"].values])
        plots.band(panel, named, axis, tails)
        panel.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
        panel.set_xlabel(labels[axis], fontsize=9)
        style.title(panel, f"effect on {name}")
        panel.legend().remove()
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def plot_individual_effects(effects: xr.Dataset, prob: float = 0.9) -> Figure:
    """Plot the densities: a panel for each subject, and a band for each group of repeaters."""
    dims = {"repeaters", "subject", "bin"}
    tails, note = to_plot("effects", effects, "`individual_effects`", dims, prob)
    note = f"Groups are by when the year was lost. {note}"
    figure, axes = style.panels(effects.sizes["subject"], (5.2, 3.6), note)
    for panel, subject in zip(axes, effects["subject"].values, strict=True):
        one = effects.sel(subject=subject, drop=True).swap_dims(bin="effect")
        one = one.dropna("repeaters", how="all")
        harmed = one["harmed"].mean(SAMPLE_DIMS).to_series()
        labels = [f"{group}: {share:.0%} harmed" for group, share in harmed.items()]
        plots.band(panel, one["density"].assign_coords(repeaters=labels), "effect", tails)
        panel.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
        peak = one["density"].mean(SAMPLE_DIMS).sum("repeaters")
        if len(held := one["effect"].values[peak > peak.max() / 1000]) > 1:
            panel.set_xlim(held[0], held[-1])
        panel.set_ylim(0, 1.3 * panel.get_ylim()[1])
        panel.set_xlabel("Effect of retention, points", fontsize=9)
        panel.set_ylabel("Density", fontsize=9)
        style.title(panel, f"{subject} in grade {effects.attrs['grade']}")
    return figure


def plot_optimal_retention(optimum: Optimum, prob: float = 0.9) -> Figure:
    """The best retention rate, and what it adds to earnings, against the return to skill."""
    source = "the result of `optimal_retention`"
    earnings = instance("optimum", optimum, Optimum, source).levels.get("earnings")
    if (
        earnings is None
        or set(earnings.dims) != {*SAMPLE_DIMS, "value", "skill_return"}
        or "skill_return" not in optimum.best.dims
    ):
        raise DataError(f"'optimum' must be {source}: the best earnings at each return to skill.")
    tails = interval_tails(prob)
    at_best, today = optimum.at_best, optimum.comparison.levels.sel(policy=STATUS_QUO, drop=True)
    note = f"Means and {prob:.0%} intervals. {optimum.levels.attrs['note']}"
    figure, (rate, gain) = style.panels(2, note=note)
    plots.band(rate, at_best["retained"], "skill_return", tails)
    on_average = optimum.at_best_on_average["retained"].mean(SAMPLE_DIMS)
    rate.lines[0].set_label("best in each draw")
    rate.plot(on_average["skill_return"], on_average, ".", color="black", label="best on average")
    now = float(today["retained"].mean())
    rate.axhline(now, color=style.GREY, linestyle="--", linewidth=0.8, label="status quo")
    rate.legend(frameon=False, fontsize=8)
    style.title(rate, "share ever retained under the best policy")
    gains = at_best["earnings"] - today["earnings"]
    plots.band(gain, gains, "skill_return", tails)
    style.title(gain, f"gain in lifetime earnings, {today['earnings'].attrs['unit']}")
    for panel in rate, gain:
        panel.set_xlabel("Return to one sd of knowledge in a subject", fontsize=9)
    return figure
