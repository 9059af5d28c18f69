"""Policies compared draw by draw, and the tables and plot made from that."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesedu.analysis.draws import (
    SAMPLE_DIMS,
    cells,
    draw_digest,
    interval_tails,
    recorded,
    tabulate,
)
from bayesedu.definition.policy import STATUS_QUO
from bayesedu.errors import DataError, unknown
from bayesedu.inference.mixing import mixing
from bayesedu.report import plots
from bayesedu.report.names import find, free, headers, labels_of, place_of, shown
from bayesedu.tools.arguments import checked

_MOST_DRAWS_NAMED = 10
_COLUMNS = (
    *("outcome", "status_quo", "level", "effect", "lower", "upper", "p_positive"),
    *("simulation_error", "r_hat", "unit", "undefined", "unconverged", "unconverged_draws"),
)
SPENDING = "spending"
"""The name of the outcome that holds a policy's cost for each entrant."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The outcomes of policies, re-solved for each posterior draw.

    Attributes
    ----------
    levels
        Each outcome, with dims `chain`, `draw`, `policy` and its own. The first policy is
        "status_quo".
    simulation_error
        The standard deviation of each effect over random numbers, at one draw. It is zero where
        outcomes are integrated exactly.
    convergence
        `converged`, `residual` and `steps` of the equilibrium, for each draw and policy.
    support
        By policy and outcome, whether the effect's `support` is "data", "evidence" or "assumption",
        what it `rests_on`, and whether it is `known` at all. None in a shareable fit from 0.1.0.
    spending
        What the policies cost, in a model that has no outcome for that. None if they cost nothing.
    """

    levels: xr.Dataset
    simulation_error: xr.Dataset
    convergence: xr.Dataset
    support: xr.Dataset | None = None
    spending: xr.Dataset | None = None

    @property
    def effects(self) -> xr.Dataset:
        """Each policy minus the status quo, within each draw."""
        with xr.set_options(keep_attrs=True):
            baseline = self.levels.sel(policy=STATUS_QUO, drop=True)
            return self.levels.drop_sel(policy=STATUS_QUO) - baseline

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A row for each outcome, policy and group: the effect, its interval and P(effect > 0).

        `status_quo` and `level` are posterior means. Draws whose equilibrium did not converge stay
        in, and the columns `unconverged` and `unconverged_draws` then count and name them. So does
        `undefined`, for draws in which an outcome does not exist; those cannot stay in.
        A grouping named like one of the table's own columns gets the suffix "_group".

        `support` and `rests_on` say what each effect rests on. Where the latter begins "Unknown",
        the data cannot inform the effect, and its figures only repeat a prior: do not act on them.
        """
        tails = interval_tails(prob)
        effects = self.effects
        used = dict.fromkeys(["policy", *(d for effect in effects.values() for d in effect.dims)])
        dims = [dim for dim in used if dim not in SAMPLE_DIMS]
        header = dict(zip(dims, headers(dims, _COLUMNS), strict=True))
        blocks = [self._summarise(effect, tails, header) for effect in effects.values()]
        labels = ["outcome", *header.values()]
        table = pd.concat(blocks, ignore_index=True)
        table = table[labels + [name for name in table if name not in labels]]
        if not table["undefined"].any():
            table = table.drop(columns="undefined")
        if any((failures := self._failures()).values()):
            table["unconverged"] = table["policy"].map(lambda policy: len(failures[policy]))
            table["unconverged_draws"] = table["policy"].map(lambda p: _name_draws(failures[p]))
        return self._marked(table, table["policy"], table["outcome"])

    def rank(
        self,
        outcome: str,
        best: Literal["higher", "lower"] | None = None,
        *,
        budget: float | None = None,
    ) -> pd.DataFrame:
        """The probability that each policy, the status quo included, is best, and its regret.

        Expected regret is the mean shortfall from each draw's best policy. Policies that tie in a
        draw share it. An outcome with dims is ranked within each cell. `best` says which direction
        is preferred, where the outcome has no direction of its own or the user's is another.

        With a `budget`, in dollars for each entrant, the ranking is among the policies whose mean
        `spending` is within it, and which can be enacted and have a known effect.
        """
        levels = self.levels[find("outcome", outcome, self.levels.data_vars)]
        direction = read_direction(outcome, best, levels.attrs["better"])
        score = levels if direction == "higher" else -levels
        within = {} if budget is None else self._within(checked("budget", budget), levels)
        score = score.where(within["eligible"]) if within else score
        regret = score.max("policy") - score
        wins = regret == 0
        columns = {"level": levels, "p_best": wins / wins.sum("policy"), "expected_regret": regret}
        means = {name: array.mean(SAMPLE_DIMS) for name, array in columns.items()} | within
        return self._by_policy(means, levels)

    def costs(self, outcome: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """The cost of one more graduate, for each policy that spends money, the cheapest first.

        `cost` is the posterior median of `spending` over `gain`, both for each entrant, and `lower`
        and `upper` are its interval. A draw without a gain costs infinitely, and `p_gain` is the
        probability of one. An effect that is unknown has no figures. `outcome` names another
        outcome to buy than the main one.
        """
        name = find("outcome", outcome or self._main_outcome, self.levels.data_vars)
        effects, spent = self.effects[name], self._need_spending().drop_sel(policy=STATUS_QUO)
        if not effects.attrs["better"]:
            raise DataError(
                f"{shown(name)!r} has no better direction, so a gain in it has no cost."
            )
        gain = effects if effects.attrs["better"] == "higher" else -effects
        found = of_one_more(spent, gain, interval_tails(prob))
        known = xr.DataArray(self._marks(name)["known"].rename_axis("policy"))
        table = self._by_policy({k: v.where(known) for k, v in found.items()}, effects)
        paid = (spent > 0).any([dim for dim in spent.dims if dim != "policy"]).to_series()
        table = table[paid[table.index.get_level_values(-1)].to_numpy()]
        return table.sort_values("cost", kind="stable") if table.index.nlevels == 1 else table

    def plot(
        self, /, outcomes: str | Sequence[str] | None = None, prob: float = 0.9, **select: Any
    ) -> Figure:
        """A forest plot of the effects: by default, of the first four outcomes.

        Keywords select along a dim, as in `plot("dropout", semester=7)`. A grouping called "prob"
        or "outcomes" is selected with the suffix "_group".
        """
        tails, known = interval_tails(prob), self.levels.data_vars
        chosen = list(known)[:4] if outcomes is None else plots.listed("outcomes", outcomes)
        effects = self.effects[[find("outcome", name, known) for name in chosen]]
        dims = list(effects.dims)
        by_key = dict(zip(headers(dims, ("outcomes", "prob", *_COLUMNS)), dims, strict=True))
        by_key |= {str(dim): dim for dim in dims}
        for key, wanted in select.items():
            if key not in by_key:
                raise unknown("dim", key, dims)
            labels = labels_of(effects, by_key[key])
            places = [place_of(key, label, labels) for label in plots.listed(key, wanted)]
            effects = effects.isel({by_key[key]: places})
        if self.support is not None:
            told = self.support["known"].sel(outcome=list(effects), policy=effects["policy"])
            for name, effect in effects.items():
                effects[name] = effect.where(told.sel(outcome=name, drop=True))
                effects[name].attrs["unknown"] = effects["policy"][~told.sel(outcome=name)].values
        return plots.forest(effects, tails)

    def __repr__(self) -> str:
        draws = self.levels.sizes["chain"] * self.levels.sizes["draw"]
        policies = ", ".join(self.levels["policy"].values[1:])
        return (
            f"Comparison of {policies} with the status quo, over {draws} draws\n"
            f"Outcomes: {', '.join(map(shown, self.levels.data_vars))}"
        )

    @property
    def _unconverged_draws(self) -> int:
        return int((self.convergence["converged"] == 0).any("policy").sum())

    @property
    def _main_outcome(self) -> str:
        """The first that has a better direction, among those with the fewest dims."""
        ranked = sorted(self.levels.values(), key=lambda a: (not a.attrs["better"], a.ndim))
        grouped = {} if self.support is None else self.support.attrs
        return str(next((a for a in ranked if grouped.get("group_dim") in a.dims), ranked[0]).name)

    @property
    def _spent(self) -> xr.DataArray | None:
        return (self.levels if self.spending is None else self.spending).get(SPENDING)

    def _need_spending(self) -> xr.DataArray:
        if self._spent is None:
            raise DataError(
                "None of these policies spends money. In a model of your own, report what one "
                f"costs for each entrant as the outcome {SPENDING!r}."
            )
        return self._spent

    def _within(self, budget: float, levels: xr.DataArray) -> dict[str, xr.DataArray]:
        spent, marks = self._need_spending(), self._marks(str(levels.name))
        usable = (marks["known"] & ~marks["thought_experiment"]).rename_axis("policy")
        usable = xr.DataArray(usable.reindex(levels["policy"].values, fill_value=True))
        mean, over = spent.mean(SAMPLE_DIMS), (spent > budget).mean(SAMPLE_DIMS)
        return {"spending": mean, "p_over_budget": over, "eligible": usable & (mean <= budget)}

    def _marks(self, outcome: str) -> pd.DataFrame:
        """By policy, the marks of one outcome; blank where none were recorded."""
        if self.support is None:
            blank = {"support": "", "rests_on": "", "known": True, "thought_experiment": False}
            return pd.DataFrame(blank, self.levels["policy"].values[1:])
        return self.support.sel(outcome=outcome, drop=True).to_dataframe()

    def _by_policy(self, columns: dict[str, xr.DataArray], of: xr.DataArray) -> pd.DataFrame:
        """A table of the cells of the outcome `of`, with the policy as the last level."""
        columns = dict(zip(columns, xr.broadcast(*columns.values()), strict=True))
        dims = [dim for dim in next(iter(columns.values())).dims if dim != "policy"]
        table = tabulate(columns, [*dims, "policy"])
        return self._marked(table, table.index.get_level_values(-1), [shown(of.name)] * len(table))

    def _marked(self, table: pd.DataFrame, policies: Any, outcomes: Any) -> pd.DataFrame:
        """Add what each row's effect rests on, and the note. A user's column keeps its name."""
        if self.support is not None:
            marks = self.support.assign_coords(
                outcome=list(map(shown, self.support["outcome"].values))
            )
            rows = pd.MultiIndex.from_arrays([list(policies), list(outcomes)])
            for name in "support", "rests_on":
                values = marks[name].transpose("policy", "outcome").to_series()
                taken = [*table.columns, *table.index.names]
                table[free(name, taken)] = values.reindex(rows, fill_value="").to_numpy()
        table.attrs = {"note": self.levels.attrs.get("note", "")}
        return table

    def _belongs_to(self, idata: xr.DataTree) -> bool:
        cited = "[]" if self.support is None else self.support.attrs["evidence"]
        same = len(json.loads(cited)) == len(recorded(idata, "evidence"))
        digest = draw_digest(idata["posterior"].to_dataset())
        return same and self.levels.attrs.get("first_draw") == digest

    def _summarise(
        self, effect: xr.DataArray, tails: tuple[float, float], header: dict[Hashable, str]
    ) -> pd.DataFrame:
        name, dims = effect.name, [dim for dim in effect.dims if dim not in SAMPLE_DIMS]
        keys, values = cells(effect)
        draws = pd.DataFrame(values.reshape(-1, len(keys)))
        means = self.levels[name].mean(SAMPLE_DIMS)
        level = means.drop_sel(policy=STATUS_QUO)
        baseline = means.sel(policy=STATUS_QUO, drop=True).broadcast_like(level)
        # As objects, whole-number labels stay whole beside outcomes that lack their dim.
        return pd.DataFrame(keys, columns=[header[dim] for dim in dims], dtype=object).assign(
            outcome=shown(name),
            status_quo=baseline.transpose(*dims).values.ravel(),
            level=level.transpose(*dims).values.ravel(),
            effect=draws.mean(),
            lower=draws.quantile(tails[0]),
            upper=draws.quantile(tails[1]),
            p_positive=(draws > 0).sum() / draws.count(),
            simulation_error=self.simulation_error[name].transpose(*dims).values.ravel(),
            r_hat=mixing(values)["r_hat"] if values.shape[1] >= 4 else np.nan,
            unit=effect.attrs["unit"],
            undefined=draws.isna().sum(),
        )

    def _failures(self) -> dict[str, list[tuple[int, int]]]:
        """For each policy, the (chain, draw) pairs where it or the status quo failed."""
        converged = self.convergence["converged"].astype(bool)
        failed = ~(converged & converged.sel(policy=STATUS_QUO, drop=True))
        series = {p: failed.sel(policy=p).to_series() for p in failed["policy"].values[1:].tolist()}
        return {policy: list(flags.index[flags]) for policy, flags in series.items()}


def check_comparison(given: object) -> Comparison:
    """Check an argument that must be a comparison."""
    if not isinstance(given, Comparison):
        raise DataError(
            f"'comparison' must be the result of `fit.compare()`, not {type(given).__name__}."
        )
    return given


def read_direction(outcome: object, best: object, own: str | None) -> Literal["higher", "lower"]:
    """The direction that the user prefers, or else the outcome's `own`."""
    direction = own if best is None else best
    if isinstance(direction, str) and direction in ("higher", "lower"):
        return "higher" if direction == "higher" else "lower"
    start = f"Say which is best for {outcome!r}:" if best is None else f"'best' cannot be {best!r}:"
    raise DataError(f"{start} use best='higher' or best='lower'.")


def _name_draws(pairs: list[tuple[int, int]]) -> str:
    named = [f"chain {chain} draw {draw}" for chain, draw in pairs[:_MOST_DRAWS_NAMED]]
    return "; ".join(named + ["more in .convergence"] * (len(pairs) > _MOST_DRAWS_NAMED))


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
