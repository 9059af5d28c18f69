"""Runs the studies in models/ into posteriors/: `python -m benchmarks.studies [NAME ...]`.

It prints the table of fits in docs/benchmarks.md: the whole command's time and memory, the fit's
diagnostics and, for synthetic data, how many true values lie in their intervals.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bayesedu as be
from bayesedu.tracking import two_tracks
from benchmarks import harness

TRUTH: dict[str, Callable[[], Any]] = {
    "dropout": be.Dropout.published,
    "retaking": be.Retaking.published,
    "retaking_schooling": lambda: be.Retaking.published(schooling=True),
    "retention": be.Retention.published,
    "tracking": be.Tracking.published,
    "tracking_small": lambda: two_tracks.PARAMS,
    "entry_exam": be.EntryExam.published,
    "keane_wolpin": be.examples.KeaneWolpin1994.published,
}


def run(name: str) -> dict[str, float]:
    command = [sys.executable, "-m", "bayesedu", "fit", f"models/{name}.toml", "--restart"]
    return harness.in_subprocess(command, Path.cwd())


def report(name: str, figures: dict[str, float]) -> None:
    fit = be.load(f"posteriors/{name}.nc")
    figures |= harness.fit_figures(fit)
    if name in TRUTH:
        figures |= harness.coverage(fit, TRUTH[name]())
    harness.show(name, figures)
    print(fit.diagnose(), flush=True)


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem for path in Path("models").glob("*.toml"))
    # A child inherits its parent's peak memory, so no fit is opened until all have run.
    for name, used in {name: run(name) for name in names}.items():
        report(name, used)
