"""Several models of the same students, weighted by how well they predict them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import compare

from bayesedu.analysis import marks, reporting, storage
from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.loo import identities, pairing_order
from bayesedu.definition import graph
from bayesedu.definition.policy import Policies
from bayesedu.errors import DataError
from bayesedu.report.names import free
from bayesedu.tools.arguments import checked, instance, mapping
from bayesedu.tools.files import PathLike, check_writable

STACKED = "stacked"
"""The label of the mixture, beside those of its models."""


@dataclass(frozen=True, eq=False, repr=False)
class StackedComparison(Comparison):
    """A comparison under a mixture of models. `models` holds each one's own, by name."""

    models: Mapping[str, Comparison] = field(default_factory=dict)

    def by_model(self, prob: float = 0.9) -> pd.DataFrame:
        """The mixture's `summary` and then each model's, told apart by a first column, `model`."""
        parts = {STACKED: self, **self.models}
        tables = [comparison.summary(prob) for comparison in parts.values()]
        table = pd.concat(tables, ignore_index=True)
        table.insert(
            0, free("model", table.columns), np.repeat(list(parts), list(map(len, tables)))
        )
        table.attrs = tables[0].attrs
        return table


class Stack:
    """The result of `stack`.

    Attributes
    ----------
    fits
        The fits, by name.
    scores
        By model: its `weight`, its `elpd` by leave-one-student-out, how far that is `behind` the
        best with the standard error `se`, and the number of students whose score is `unreliable`.
    comparisons
        The comparisons that were saved with it, by name.
    """

    def __init__(
        self,
        fits: Mapping[str, Fit],
        scores: pd.DataFrame,
        comparisons: Mapping[str, StackedComparison] | None = None,
    ) -> None:
        self.fits, self.scores, self.comparisons = dict(fits), scores, dict(comparisons or {})

    @property
    def weights(self) -> pd.Series:
        """The weights of the mixture that best predicts a student who is left out."""
        return self.scores["weight"]

    def compare(
        self,
        policies: Policies = None,
        by: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> StackedComparison:
        """As `Fit.compare`, under each model and under their mixture.

        By default the policies are those of the best model whose names every model knows.
        """
        if policies is None:
            named = [fit.model.policies for fit in self.fits.values()]
            policies = {
                k: v for k, v in self._best.model.policies.items() if all(k in n for n in named)
            }
        elif isinstance(policies, Iterator):
            policies = list(policies)
        each = {k: f.compare(policies, by, draws, seed, **settings) for k, f in self.fits.items()}
        return mix(each, self.weights)

    def report(
        self, path: PathLike, comparison: Comparison | None = None, *, progress: bool = True
    ) -> None:
        """Write the best model's report, with the effects of the mixture and of each model."""
        self._report(path, comparison, checked("progress", progress, "flag"))

    def save(
        self,
        path: PathLike,
        *,
        comparisons: Mapping[str, StackedComparison] | None = None,
        shareable: bool = False,
    ) -> None:
        """Write every fit and the weights to one file, which `load` reads. See `Fit.save`."""
        kept = self.comparisons | mapping("comparisons", comparisons, "{'main': result}")
        for comparison in kept.values():
            self._check(comparison)
        members = {
            name: fit._stored({k: c.models[name] for k, c in kept.items()}, shareable)
            for name, fit in self.fits.items()
        }
        storage.write(path, storage.StoredStack(members, self.scores, list(kept)))

    def __repr__(self) -> str:
        return f"Stack of {len(self.fits)} models\n{self.scores.round(3).to_string()}"

    @property
    def _best(self) -> Fit:
        return self.fits[str(self.scores["elpd"].idxmax())]

    @property
    def _saved(self) -> StackedComparison | None:
        return next(iter(self.comparisons.values()), None)

    def _check(self, comparison: object) -> StackedComparison:
        stacked = instance("comparison", comparison, StackedComparison, "a stack's comparison")
        if list(stacked.models) != list(self.fits):
            raise DataError("The comparison was made from another stack.")
        return stacked

    def _report(self, path: PathLike, given: Comparison | None, progress: bool) -> list[str]:
        check_writable(path)
        comparison = self._saved if given is None else self._check(given)
        if comparison is None and self._best._model and self._best.model.policies:
            comparison = self.compare(progress=progress)
        failed = [name for name, fit in self.fits.items() if not fit.diagnose().ok]
        others = reporting.Alternatives(
            self.scores, comparison.models if comparison else {}, failed
        )
        return self._best._report(path, comparison, progress, others)


def stack(fits: Mapping[str, Fit]) -> Stack:
    """Weight several fits of the same students by stacking (Yao et al. 2018). Nothing is refitted.

    Students are matched by identifier. The models must explain the same records of them.
    """
    given = mapping("fits", fits, "{'one type': fit_1, 'two types': fit_2}")
    named = {str(k): instance(str(k), v, Fit, "a fit") for k, v in given.items()}
    if len(named) < max(len(given), 2) or STACKED in named:
        raise DataError(
            f"A stack needs two fits or more, with distinct names other than {STACKED!r}."
        )
    first, *others = named
    for other in others:
        _check_alike(first, other, named)
    scored = {name: fit.loo() for name, fit in named.items()}
    ranking = compare(scored, method="stacking", round_to="none").loc[list(named)]
    weight = ranking["weight"].astype(float).clip(lower=0)
    scores = pd.DataFrame(
        {
            "weight": weight / weight.sum(),
            "elpd": [float(one.elpd) for one in scored.values()],
            "behind": ranking["elpd_diff"].abs(),
            "se": ranking["dse"],
            "unreliable": [int((one.pareto_k > one.good_k).sum()) for one in scored.values()],
        }
    )
    return Stack(named, scores.rename_axis("model"))


def _check_alike(first: str, other: str, fits: Mapping[str, Fit]) -> None:
    models = [fits[name].model for name in (first, other)]
    ours, theirs = (dict(zip(identities(m._students), m._students, strict=True)) for m in models)
    for name, own, rest in (first, ours, theirs), (other, theirs, ours):
        if extra := [student for key, student in own.items() if key not in rest]:
            raise DataError(
                f"{first!r} and {other!r} are fits of different students: {len(extra):,}, such as "
                f"{extra[0]}, are only in {name!r}."
            )
    orders = [pairing_order(model._students) for model in models]
    histories = [
        fits[name].idata["observed_data"].dataset[graph.HISTORY] for name in (first, other)
    ]
    weights = [model._weights / model._weights.mean() for model in models]
    for what, (a, b) in (
        ("explain different records", histories),
        ("give different weights", weights),
    ):
        a, b = np.asarray(a)[orders[0]], np.asarray(b)[orders[1]]
        if a.shape != b.shape or not np.allclose(a, b, equal_nan=True):
            raise DataError(
                f"{first!r} and {other!r} {what} for the same students, so their predictions "
                "cannot be set against each other."
            )


def mix(each: Mapping[str, Comparison], weights: pd.Series) -> StackedComparison:
    """Take each model's share of the draws, for the outcomes that all of them have alike."""
    members, shares = list(each.values()), weights[list(each)].to_numpy()
    lead = members[int(shares.argmax())]
    shared = [
        name
        for name, array in lead.levels.items()
        if all(name in m.levels and _alike(array, m.levels[name]) for m in members)
    ]
    if not shared:
        raise DataError("The models have no outcome in common.")
    counts = [m.levels.sizes["chain"] * m.levels.sizes["draw"] for m in members]
    chains = min(m.levels.sizes["chain"] for m in members)
    size = min(counts) // chains * chains
    # The models take turns at random, so that R-hat sees the mixture in every part of a chain.
    turns = (np.random.default_rng(0).permutation(size) + 0.5) / size
    owner = np.searchsorted(shares.cumsum()[:-1], turns).reshape(chains, -1)

    def mixed(parts: list[xr.Dataset]) -> xr.Dataset:
        aligned = [_reshaped(part, owner.shape) for part in parts]
        whose = xr.DataArray(owner, dims=SAMPLE_DIMS)
        result = reduce(lambda a, k: a.where(whose != k, aligned[k]), range(len(parts)), aligned[0])
        return result.assign_attrs(parts[0].attrs)

    levels = mixed([m.levels[shared] for m in members])
    levels.attrs = lead.levels.attrs | {"first_draw": STACKED}
    variance = sum(
        w * m.simulation_error[shared] ** 2 for w, m in zip(shares, members, strict=True)
    )
    counted = [m for k, m in enumerate(members) if (owner == k).any()]
    supports = [m.support.sel(outcome=shared) for m in counted if m.support is not None]
    spending = [m.spending for m in members if m.spending is not None]
    return StackedComparison(
        levels,
        variance**0.5,
        mixed([m.convergence for m in members]),
        marks.weakest(supports) if supports else None,
        mixed(spending) if len(spending) == len(members) else None,
        dict(each),
    )


def _alike(a: xr.DataArray, b: xr.DataArray) -> bool:
    cells = (dim for dim in a.dims if dim not in SAMPLE_DIMS)
    same = a.dims == b.dims and a.attrs["unit"] == b.attrs["unit"]
    return same and all(a.get_index(dim).equals(b.get_index(dim)) for dim in cells)


def _reshaped(draws: xr.Dataset, shape: tuple[int, ...]) -> xr.Dataset:
    """Evenly spaced draws, laid out as chains of this shape."""
    length, size = draws.sizes["draw"], shape[0] * shape[1]
    places = np.divmod(np.arange(size) * draws.sizes["chain"] * length // size, length)
    picks = {
        d: xr.DataArray(p.reshape(shape), dims=("_c", "_d"))
        for d, p in zip(SAMPLE_DIMS, places, strict=True)
    }
    picked = draws.drop_vars(SAMPLE_DIMS).isel(picks).rename(_c="chain", _d="draw")
    return picked.assign_coords(chain=range(shape[0]), draw=range(shape[1]))
