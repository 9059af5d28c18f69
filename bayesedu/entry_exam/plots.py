"""Who gains from each admission system."""

import numpy as np
from matplotlib.figure import Figure

from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.draws import SAMPLE_DIMS, interval_tails
from bayesedu.errors import DataError
from bayesedu.report.names import label_text, labels_of, spaced
from bayesedu.report.style import GREY, colour, panels, plain, title

_PANELS = {
    "mean_welfare": ("change in mean welfare", "taste sd"),
    "effort": ("change in mean effort", "stage-1 points"),
    "gain": ("share who gain", "share"),
    "lose": ("share who lose", "share"),
}


def plot_gains(result: Comparison, prob: float = 0.9) -> Figure:
    """Each policy's effect on welfare and effort, and the shares who gain and lose, by group.

    Parameters
    ----------
    result
        A comparison of an `EntryExam` by groups, such as `fit.compare(by="talent_quintile")`.
    prob
        The probability inside each interval.
    """
    if not isinstance(result, Comparison) or not set(_PANELS) <= set(result.levels):
        raise DataError("`plot_gains` needs the result of `fit.compare` on a fit of EntryExam.")
    effects, tails = result.effects, interval_tails(prob)
    dims = effects["gain"].dims
    groups = [dim for dim in dims if dim not in (*SAMPLE_DIMS, "policy")]
    if not groups:
        raise DataError("Compare an entry exam by groups first: fit.compare(by='talent_quintile').")
    labels, policies = labels_of(effects, groups[0]), labels_of(effects, "policy")
    note = f"Means and {100 * prob:g}% intervals. {result.levels.attrs.get('note', '')}"
    figure, axes = panels(len(_PANELS), (4.2, 2.7), note)
    for panel, (name, (heading, unit)) in zip(axes, _PANELS.items(), strict=True):
        for k, policy in enumerate(policies):
            draws = effects[name].sel(policy=policy)
            places = np.arange(len(labels)) + 0.6 * (k - (len(policies) - 1) / 2) / len(policies)
            panel.vlines(places, *draws.quantile(tails, SAMPLE_DIMS).values, color=colour(k))
            panel.plot(places, draws.mean(SAMPLE_DIMS), "o", color=colour(k), markersize=4)
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        panel.set_xticks(range(len(labels)), [plain(label_text(label), 12) for label in labels])
        panel.set_xlabel(plain(spaced(groups[0])), fontsize=9)
        panel.set_ylabel(unit, fontsize=9)
        title(panel, heading)
    figure.legend(
        axes[0].lines[: len(policies)],
        [plain(policy, 30) for policy in policies],
        loc="outside upper center",
        ncols=min(len(policies), 3),
        frameon=False,
        fontsize=9,
    )
    return figure
