"""Forecasts for single students, and backtests: forecasts from an earlier term, scored since."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, xlogy

from bayesedu._types import Array, Params
from bayesedu.analysis.draws import each_draw
from bayesedu.analysis.sampling import sample
from bayesedu.definition import forecasting
from bayesedu.definition.forecasting import Forecaster
from bayesedu.definition.outcomes import Groups, group_students
from bayesedu.errors import BayesEduError, DataError
from bayesedu.inference.posterior import Run, Sampler
from bayesedu.report.names import label_text, shown
from bayesedu.tools import weighted
from bayesedu.tools.progress import each

FEWEST_IN_CELL = 20
"""Smaller cells are not shown, since they would say much of single students."""

_DRAWS = 100
_BANDS = (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95)
_MOST_VALUES, _QUANTILES = 8, 4


def forecaster(model: Any) -> Any:
    """Refuse a model that makes no forecasts."""
    if not isinstance(model, Forecaster):
        raise BayesEduError(
            f"{type(model).__name__} makes no forecasts for single students; Persistence does. "
            "`fit.compare(data=...)` gives any model's outcomes for other entrants."
        )
    return model


def draw(
    model: Any, draws: list[Params], policy: Any, seed: int, progress: bool, until: Any = None
) -> tuple[Array, Mapping[str, Array]]:
    """The places of the students who are forecast, and each quantity's (draws, students) values."""
    plan = model._forecasts(draws, policy, seed, until)
    found = each("Forecasting", plan.at_draw, range(len(draws)), show=progress)
    return plan.places, plan.gather(np.stack(found))


def table(
    model: Any, places: Array, values: Mapping[str, Array], tails: tuple[float, float]
) -> pd.DataFrame:
    """A row for each student: each quantity's mean and interval."""
    columns: dict[str, Array] = {}
    for name, draws in values.items():
        mean, (lower, upper) = draws.mean(axis=0), np.quantile(draws, tails, axis=0)
        # A very skewed chance, or rounding, can put the mean outside an equal-tailed interval.
        ends = {f"{name}_lower": np.minimum(lower, mean), f"{name}_upper": np.maximum(upper, mean)}
        columns |= {name: mean, **ends}
    result = pd.DataFrame(columns, pd.Index(model._students[places], name="student"))
    result.attrs = {"note": (model._fitted or model)._note}
    return result


def backtest(
    model: Any, as_of: object, by: Sequence[str] | None, seed: int, progress: bool
) -> pd.DataFrame:
    """A row for everyone, for each band of the forecast and for each group."""
    past = model._past(as_of)
    then = past.model
    groupings = list(_usual_groups(past) if by is None else map(then._groups, by))
    sampler = Sampler(draws=_DRAWS, seed=seed, method="laplace")
    posterior = sample(then, sampler, Run(progress))["posterior"].to_dataset()
    draws = each_draw(then, posterior)
    places, values = draw(then, draws, None, seed, progress, past.until)
    chances, weights = values[past.quantity], then._weights[places]
    happened = past.happened.loc[then._students[places]].to_numpy(dtype=np.float64)

    edges = [0, *_BANDS, 1]
    bands = [f"{low:.0%} to {high:.0%}" for low, high in pairwise(edges)]
    splits = [
        ("all", ["all"], np.zeros(len(places))),
        ("forecast", bands, np.digitize(chances.mean(axis=0), _BANDS)),
        *((shown(g.name), g.labels, g.of_student[places]) for g in groupings),
    ]
    rows = [
        {"by": name, "group": label_text(label)}
        | _score(chances[:, cell], happened[cell], weights[cell])
        for name, labels, of_student in splits
        for k, label in enumerate(labels)
        if (cell := (of_student == k) & (weights > 0)).sum() >= FEWEST_IN_CELL
    ]
    if not rows:
        raise forecasting.TooShort(
            f"A backtest needs {FEWEST_IN_CELL} students, and has {len(places)}."
        )
    scores = pd.DataFrame(rows).set_index(["by", "group"])
    scores.attrs = {"note": model._note, "about": past.about}
    return scores


def _score(chances: Array, happened: Array, weights: Array) -> dict[str, float]:
    """The interval is for the observed share: it allows for the parameters, and for luck."""
    weights, chance = weights / weights.sum(), np.clip(chances.mean(axis=0), 1e-9, 1 - 1e-9)
    forecast, observed = weights @ chance, weights @ happened
    reach = ndtri(0.95) * np.sqrt((chances @ weights).var() + weights**2 @ (chance * (1 - chance)))
    return {
        "students": len(happened),
        "forecast": forecast,
        "lower": max(forecast - reach, 0),
        "upper": min(forecast + reach, 1),
        "observed": observed,
        "log_loss": _log_loss(chance, happened, weights),
        "constant_log_loss": _log_loss(min(observed, 1), happened, weights),
    }


def _log_loss(chance: Any, happened: Array, weights: Array) -> float:
    return float(-weights @ (xlogy(happened, chance) + xlogy(1 - happened, 1 - chance)))


def _usual_groups(past: forecasting.Past) -> Iterator[Groups]:
    for name, column in past.groups.items():
        with suppress(DataError):  # A covariate with many labels makes no groups worth showing.
            yield _grouped(str(name), column, past.model._weights)


def _grouped(name: str, column: pd.Series, weights: Array) -> Groups:
    if column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES:
        values, repeats = column.to_numpy(dtype=np.float64), weighted.frequencies(weights)
        shares = np.arange(1, _QUANTILES) / _QUANTILES
        edges = np.unique([weighted.quantile(values, repeats, share) for share in shares])
        labels = [f"up to {edges[0]:.4g}"]
        labels += [f"{low:.4g} to {high:.4g}" for low, high in pairwise(edges)]
        column = pd.cut(
            column, [-np.inf, *edges, np.inf], labels=[*labels, f"over {edges[-1]:.4g}"]
        )
    frame = pd.DataFrame({"student": np.arange(len(column)), "value": column.array})
    return group_students(frame, "value", weights)._replace(name=name)
