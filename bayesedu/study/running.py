"""Runs a study from its data to its report."""

import shutil
import textwrap
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from bayesedu.analysis import storage
from bayesedu.analysis.comparison import Comparison
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.stacking import StackedComparison, stack
from bayesedu.definition.forecasting import Forecaster
from bayesedu.errors import DataError, DataWarning
from bayesedu.report.tables import export
from bayesedu.study.spec import Study
from bayesedu.tools.cluster import Client
from bayesedu.tools.files import check_writable, replacing

_ENDINGS = ".nc", "_estimates.csv", "_effects.csv", "_effects.png", "_costs.csv", "_forecast.csv"


def run_study(
    study: Study,
    stem: Path,
    client: Client,
    *,
    restart: bool = False,
    note: str = "",
    own: type | None = None,
) -> None:
    """Write the files that begin with `stem`, and end with the answer in a few sentences.

    A `note` on the data goes with every result. `own` is the class of a user's model.
    """

    def path(ending: str) -> Path:
        return stem.with_name(stem.name + ending)

    written = [path(ending) for ending in (*_ENDINGS, ".html")]
    saved, estimates, effects, plot, costs, forecasts, page = written
    for one in written:
        check_writable(one)
    models = {name: one.build(own) for name, one in study._specifications().items()}
    checkpoints = [path(f".{k}" * bool(k) + ".checkpoint") for k in range(len(models))]
    fits: dict[str, Fit] = {}
    for (name, model), checkpoint in zip(models.items(), checkpoints, strict=True):
        if note:
            model.data.attrs["note"] = note
        print(f"\n{name}" if fits else repr(model).partition("\n\nOptions")[0], flush=True)
        if restart:
            checkpoint.unlink(missing_ok=True)
        fits[name] = _fit(study, model, checkpoint, client)
    result: Any = stack(fits) if study.alternatives else fits[name]
    # Saved before the comparison too, which may be long and may be interrupted.
    result.save(saved)
    export(result._best.summary(), estimates)
    comparison = result.compare(study.policies, **study.compare, client=client)
    export(effects_table(comparison), effects)
    with replacing(plot) as partial:
        comparison.plot().savefig(partial, dpi=130)
    if comparison._spent is not None:
        export(comparison.costs(), costs)
    else:
        written.remove(costs)
    if isinstance(model, Forecaster):
        export(result._best.forecast(), forecasts)
    else:
        written.remove(forecasts)
    try:
        sentences = _report(result, comparison, page)
    finally:
        result.save(saved, comparisons={"study": comparison})
    for checkpoint in checkpoints:
        checkpoint.unlink()
    print("", *(f"Wrote {one}" for one in written[:-1]), sep="\n")
    width = min(shutil.get_terminal_size().columns, 100)
    for sentence in filter(None, [result._best._description["note"], *sentences]):
        print("\n" + textwrap.fill(sentence, width))
    if sentences:
        print(f"\nWrote {page}")


def effects_table(comparison: Comparison) -> pd.DataFrame:
    """The summary; for a stack, that of the mixture and then each model's."""
    stacked = isinstance(comparison, StackedComparison)
    return comparison.by_model() if stacked else comparison.summary()  # type: ignore[attr-defined]


def _fit(study: Study, model: Any, checkpoint: Path, client: Client) -> Fit:
    if checkpoint.exists():
        print(f"Continuing from {checkpoint}; --restart would begin again.", flush=True)
    fit = model.fit(**study.sampler, checkpoint=checkpoint, client=client)
    return fit.update(study._trials()) if study.evidence else fit


def _report(result: Any, comparison: Comparison, page: Path) -> list[str]:
    try:
        storage.check_shareable(comparison)
    except DataError as error:
        warnings.warn(f"There is no report. {error}", DataWarning, stacklevel=1)
        return []
    return result._report(page, comparison, progress=True)
