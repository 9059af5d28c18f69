"""Policies compared draw by draw, and the tables and plot made from that."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesedu.core.draws import SAMPLE_DIMS, cells, draw_digest, interval_tails, tabulate
from bayesedu.core.policy import STATUS_QUO
from bayesedu.errors import DataError, unknown
from bayesedu.inference.mixing import mixing
from bayesedu.report import plots
from bayesedu.report.names import find, headers, label_text, labels_of, shown

_MOST_DRAWS_NAMED = 10
_COLUMNS = (
    *("outcome", "status_quo", "level", "effect", "lower", "upper", "p_positive"),
    *("simulation_error", "r_hat", "unit", "undefined", "unconverged", "unconverged_draws"),
)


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
    """

    levels: xr.Dataset
    simulation_error: xr.Dataset
    convergence: xr.Dataset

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
        table.attrs = {"note": self.levels.attrs.get("note", "")}
        return table

    def rank(self, outcome: str, best: Literal["higher", "lower"] | None = None) -> pd.DataFrame:
        """The probability that each policy, the status quo included, is best, and its regret.

        Expected regret is the mean shortfall from each draw's best policy. Policies that tie in a
        draw share it. An outcome with dims is ranked within each cell. `best` says which direction
        is preferred, where the outcome has no direction of its own or the user's is another.
        """
        levels = self.levels[find("outcome", outcome, self.levels.data_vars)]
        direction = read_direction(outcome, best, levels.attrs["better"])
        score = levels if direction == "higher" else -levels
        regret = score.max("policy") - score
        wins = regret == 0
        columns = {"level": levels, "p_best": wins / wins.sum("policy"), "expected_regret": regret}
        means = {name: array.mean(SAMPLE_DIMS) for name, array in columns.items()}
        table = tabulate(means, [*(d for d in means["level"].dims if d != "policy"), "policy"])
        table.attrs = {"note": self.levels.attrs.get("note", "")}
        return table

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
            places = [_place(key, label, labels) for label in plots.listed(key, wanted)]
            effects = effects.isel({by_key[key]: places})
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

    def _belongs_to(self, idata: xr.DataTree) -> bool:
        return self.levels.attrs.get("first_draw") == draw_digest(idata["posterior"].to_dataset())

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


def _place(dim: str, label: object, labels: list[Hashable]) -> int:
    """Where a label is. It may be given as it prints, as a band or a date usually is."""
    if isinstance(label, Hashable) and label is not pd.NA and label in labels:
        return labels.index(label)
    texts = [label_text(known) for known in labels]
    if label_text(label) not in texts:
        raise unknown(dim, label, texts)
    return texts.index(label_text(label))


def _name_draws(pairs: list[tuple[int, int]]) -> str:
    named = [f"chain {chain} draw {draw}" for chain, draw in pairs[:_MOST_DRAWS_NAMED]]
    return "; ".join(named + ["more in .convergence"] * (len(pairs) > _MOST_DRAWS_NAMED))
