"""The ranks from a calibration, and what they say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib.figure import Figure

from bayesedu.analysis.calibration.replication import KINDS
from bayesedu.analysis.draws import interval_tails
from bayesedu.errors import BayesEduError, unknown
from bayesedu.inference.laplace import MAX_PARETO_K
from bayesedu.report.style import GREY, plain

# Looser than for a fit that is reported, because these chains are short.
_MAX_R_HAT = 1.05
# ArviZ's plots mark a quantity at this level.
_MARKED = 0.01
# The chance of failing a sound model on its ranks, however many quantities it has.
_FALSE_ALARM = 0.05
_STANDARD_ERRORS = 3
_PLOTTED = 8
_NOTE = "Synthetic data, simulated from the priors."


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of `calibrate`. Print it for the verdict.

    Attributes
    ----------
    ranks
        A row for each replication, and a column for each `kind` and `quantity`: the share of the
        posterior below the truth. It is NaN where the fit failed, or the quantity was undefined or
        could not vary.
    fits
        A row for each replication: its diagnostics, and a `status` of "ok", "unconverged" or
        "failed". Unconverged fits keep their ranks. A failed one has none, and an `error`.
    """

    ranks: pd.DataFrame
    fits: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether most fits gave ranks, these look uniform, and the 90% intervals cover."""
        return not self._problems()

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """For each quantity, how often its interval held the truth, and its ranks' uniformity.

        `p_uniform` is the p-value of ArviZ's test on the distribution function of the ranks.
        """
        columns = {
            "replications": self.ranks.count(),
            "coverage": self._inside(prob).mean(),
            "mean_rank": self.ranks.mean(),
            "p_uniform": [
                float(array_stats.uniformity_test(ranks.dropna().to_numpy())[0])
                for _, ranks in self.ranks.items()
            ],
        }
        table = pd.DataFrame(columns, self.ranks.columns)
        table.attrs = {"note": _NOTE}
        return table

    def coverage(self, prob: float = 0.9) -> pd.DataFrame:
        """The share of all intervals that held the truth, for each kind of quantity.

        `standard_error` is the binomial error around `prob`, widened by how far the quantities in
        one fit move together. `marked` counts the quantities with `p_uniform` below 0.01.
        """
        by_fit = self._inside(prob).T.groupby("kind", sort=False).mean().T
        p_values = self.summary(prob)["p_uniform"].groupby("kind", sort=False)
        share = by_fit.mean()
        together = np.fmax(by_fit.var(ddof=0) / (share * (1 - share)), 1 / p_values.size())
        # Intervals that all hit, or all miss, say nothing of how far they move together.
        together = together.where((share > 0) & (share < 1), 1.0)
        table = pd.DataFrame(
            {
                "quantities": p_values.size(),
                "coverage": share,
                "standard_error": np.sqrt(prob * (1 - prob) * together / by_fit.count()),
                "marked": p_values.agg(lambda p: (p < _MARKED).sum()).astype(int),
                "least_p_uniform": p_values.min(),
            }
        )
        table.attrs = {"note": _NOTE}
        return table

    def plot(self, quantities: Sequence[str] | None = None) -> Figure:
        """ArviZ's plot of the ranks' distribution less the uniform: by default, the worst eight.

        A line that stays near zero is calibrated. One that dips and then rises means intervals that
        are too wide, the reverse too narrow, and a single hump a bias.
        """
        from arviz_plots import plot_ecdf_pit

        if self.ranks.empty:
            raise BayesEduError("No fit gave ranks, so there is nothing to plot.")
        ranks = self.ranks.droplevel("kind", axis=1)
        if quantities is None:
            quantities = [name for _, name in self.summary()["p_uniform"].nsmallest(_PLOTTED).index]
        arrays = {}
        for name in [quantities] if isinstance(quantities, str) else quantities:
            if name not in ranks:
                raise unknown("quantity", name, ranks.columns)
            values = ranks[name].dropna().to_numpy()
            arrays[plain(name, 34).replace("/", "\u2215")] = f"of_{values.size}", values
        sbc = xr.Dataset(arrays)
        plot = plot_ecdf_pit(
            xr.DataTree.from_dict({"prior_sbc": sbc}),
            sample_dims=list(sbc.dims),
            backend="matplotlib",
            visuals={"title": {"size": 9}, "xlabel": {"text": "Rank of the truth"}},
            figure_kwargs={
                "figsize": (11, 0.6 + 2.4 * -(-len(arrays) // 4)),
                "layout": "constrained",
            },
        )
        figure = plot.viz["figure"].item()
        figure.supxlabel(_NOTE, fontsize=8, color=GREY)
        return figure

    def __repr__(self) -> str:
        counts = self.fits["status"].value_counts()
        problems = self._problems()
        lines = [
            f"The calibration {'FAILED' if problems else 'passed'}. Of {len(self.fits)} fits, "
            f"{counts.get('failed', 0)} failed, and {counts.get('unconverged', 0)} did not "
            "converge and are included.",
            *(f"- {problem}" for problem in problems),
        ]
        errors = self.fits["error"].value_counts()
        lines += [f"- {count} failed with {error}" for error, count in errors.head(3).items()]
        if not self.ranks.empty:
            lines += ["Coverage of 90% intervals", self.coverage().round(4).to_string()]
        return "\n".join(lines)

    @classmethod
    def _gather(cls, replications: Sequence[Mapping[str, Any]]) -> Self:
        by_kind = {
            kind: pd.DataFrame([one["ranks"].get(kind, {}) for one in replications], dtype=float)
            for kind in KINDS
        }
        ranks = pd.concat(by_kind, axis=1, names=["kind", "quantity"])
        fits = pd.DataFrame([one["fit"] for one in replications])
        limits = {"r_hat": _MAX_R_HAT, "divergences": 0, "unconverged_equilibria": 0}
        limits["pareto_k"] = MAX_PARETO_K
        unconverged = (fits.reindex(columns=list(limits)) > pd.Series(limits)).any(axis=1)
        fits["error"] = fits.pop("error") if "error" in fits else None
        status = np.select([fits["error"].notna(), unconverged], ["failed", "unconverged"], "ok")
        fits.insert(0, "status", status)
        return cls(ranks.rename_axis("replication"), fits.rename_axis("replication"))

    def _inside(self, prob: float) -> pd.DataFrame:
        lower, upper = interval_tails(prob)
        return ((self.ranks > lower) & (self.ranks < upper)).astype(float).where(self.ranks.notna())

    def _problems(self) -> list[str]:
        if (self.fits["status"] == "failed").mean() >= 0.5:
            return ["Half of the fits or more failed, so the rest cannot speak for the model."]
        p_values = self.summary()["p_uniform"].sort_values()
        rejected = [name for _, name in p_values.index[p_values < _FALSE_ALARM / len(p_values)]]
        problems = []
        if rejected:
            problems.append(
                f"The ranks are not uniform for {len(rejected)} of {len(p_values)} quantities, "
                f"such as {', '.join(rejected[:3])}."
            )
        table = self.coverage()
        allowed = _STANDARD_ERRORS * table["standard_error"]
        missed = table["coverage"][(table["coverage"] - 0.9).abs() > allowed]
        return problems + [
            f"90% intervals hold the true {kind} {share:.0%} of the time."
            for kind, share in missed.items()
        ]
