"""The figures of docs/persistence.md: `python -m benchmarks.persistence PART ...`.

All are from MIDFIELD's real records. `command` leaves its fit in posteriors/registrar/, and
`cells`, `learning` and `grid` read it there.
"""

import shutil
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

import bayesedu as be
from bayesedu.analysis.draws import each_draw, mean_draw
from bayesedu.data import midfield
from bayesedu.inference.density import Density
from bayesedu.persistence import checks, forecast
from bayesedu.persistence.records.discovery import discover
from benchmarks import harness

FOLDER = Path("posteriors/registrar")
TABLES = "term", "degree", "student"
COLUMNS = {
    "student": "mcid",
    "term": "term",
    "gpa": "gpa_term",
    "credits": "hours_term",
    "degree_term": "term_degree",
    "entry_credits": "hours_transfer",
}
QUICK: dict[str, Any] = {"method": "laplace", "draws": 100, "seed": 1, "progress": False}


def college_b(**options: Any) -> be.Persistence:
    """Institution B, as the manual builds it."""
    terms, degrees, students = be.datasets.midfield_tables("B")
    tables: dict[str, Any] = {"degrees": degrees, "students": students, "columns": COLUMNS}
    return be.Persistence(terms, **tables, covariates="sex + act_comp", **options)


def as_files(institution: str, folder: Path) -> list[Path]:
    """An institution's three tables as CSV."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in zip(TABLES, be.datasets.midfield_tables(institution), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in TABLES]


def command() -> None:
    """Three files to a report, with no compiled code."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    files, program = (
        [path.name for path in as_files("B", FOLDER)],
        [sys.executable, "-m", "bayesedu"],
    )
    harness.show("init", harness.in_subprocess([*program, "init", "persistence", *files], FOLDER))
    with harness.scratch_folder() as cache:
        run = [*program, "fit", "term.toml", "--out", "."]
        harness.show("fit", harness.in_subprocess(run, FOLDER, {"NUMBA_CACHE_DIR": cache}))
    fit, start = be.load(FOLDER / "term.nc"), time.perf_counter()
    students = len(fit.forecast(progress=False))
    harness.show("forecast", {"students": students, "seconds": time.perf_counter() - start})
    harness.show("posterior", harness.fit_figures(fit))


def gradient() -> None:
    """One gradient at B, and with ten copies of B."""
    model = college_b()
    copies = [model.data.assign(student=model.data["student"] + str(k)) for k in range(10)]
    for one in model, be.Persistence(pd.concat(copies), **model.options.to_dict()):
        space = Density(one.pymc_model)
        call = partial(space.evaluate, space.start)
        figures = {"ms": harness.milliseconds(call), "megabytes": harness.peak_megabytes(call)}
        harness.show(f"{len(one._students):,} students", figures)


def _features(model: be.Persistence) -> pd.DataFrame:
    """For each row, all that our model is told of the student by then."""
    standing = pd.DataFrame(model._seen.standing._asdict()).drop(columns=["blur", "graded"])
    traits = {"male": model.data["sex"] == "Male", "act": model.data["act_comp"]}
    return standing.assign(**traits, shortfall=(2 - standing["gpa"]).clip(lower=0)).astype(float)


def _rivals(train: pd.DataFrame, outcome: Any, test: pd.DataFrame) -> dict[str, np.ndarray]:
    boosting = HistGradientBoostingClassifier(
        learning_rate=0.03, max_iter=1000, max_depth=4, early_stopping=True, random_state=0
    )
    steps = StandardScaler(), LogisticRegression(max_iter=1000)
    rivals = {
        "logit": make_pipeline(*steps),
        "logit_in_splines": make_pipeline(SplineTransformer(), *steps),
        "gradient_boosting": boosting,
    }
    return {name: one.fit(train, outcome).predict_proba(test)[:, 1] for name, one in rivals.items()}


def backtest() -> None:
    """Who of those enrolled in fall 2001 graduates. Rivals learn from cohorts six years older."""
    then, graduates = college_b(last_term=20011), be.datasets.midfield_tables("B")[1]["mcid"]
    chances = then.fit(**QUICK).forecast(progress=False)["graduates"]
    table, features = then.data, _features(then)
    student = table.groupby("student")
    learns = (student["term"].transform("min") <= 19951) & ~table["graduated"]
    current = (table["term"] == 20011) & ~table["graduated"]
    found = _rivals(
        features[learns], student["graduated"].transform("max")[learns], features[current]
    )
    happened = chances.index.isin(graduates)
    found |= {"constant": np.full(len(happened), happened.mean()), "persistence": chances}
    facts = {"students": len(chances), "graduated": happened.mean(), "forecast": chances.mean()}
    harness.show("Fall 2001", facts | {k: log_loss(happened, p) for k, p in found.items()})


def decisions() -> None:
    """The exits of `datasets.midfield`, each from the record so far, in two folds of students."""
    model, (terms, _, students) = college_b(), be.datasets.midfield_tables("B")
    first_time = students["mcid"][students["transfer"] == "First-Time in College"]
    names = np.intersect1d(midfield._semesters(terms)["mcid"], first_time)
    seen = be.datasets.midfield().query("semester > 1")
    table, features = model.data, _features(model)
    rows = pd.Series(np.arange(len(table))).groupby(table["student"]).agg(["min", "max"])
    first, last = rows.loc[names[seen["student"] - 1]].to_numpy().T
    last, left = (
        np.minimum(first + seen["semester"].to_numpy() - 2, last),
        1 - seen["enrolled"].to_numpy(),
    )
    fold, found = pd.factorize(table["student"])[0] % 2, []
    for k in range(2):
        held = np.flatnonzero(fold[first] == k)
        fit = be.Persistence(table[fold != k], **model.options.to_dict()).fit(**QUICK)
        # Each decision is a student of its own, whose record ends just before it.
        cut = np.concatenate([np.arange(first[d], last[d] + 1) for d in held])
        records = table.iloc[cut].assign(
            student=held.repeat((last - first + 1)[held]), graduated=False
        )
        with patch.object(forecast, "_PATHS_IN_ALL", 1):  # `leaves` is not simulated.
            ours = fit.forecast(records.drop(columns="degree_term"), draws=10, progress=False)
        learns = fold[first] != k
        rivals = _rivals(features.iloc[last[learns]], left[learns], features.iloc[last[held]])
        found.append(pd.DataFrame(rivals | {"persistence": ours["leaves"].to_numpy()}, held))
    losses = {k: log_loss(left, p) for k, p in pd.concat(found).sort_index().items()}
    harness.show(f"{len(left):,} decisions", losses)


def cells() -> None:
    """The model less the data, in each cell of the checks that has 200 students or more."""
    fit = be.load(FOLDER / "term.nc")
    check, seen, setting = fit.check(draws=40), fit.model._seen, fit.model._cohort.setting
    observed = check["observed_data"].to_dataset()
    miss = check["posterior_predictive"].to_dataset().mean(["chain", "draw"]) - observed
    decides = ~seen.graduated & (setting.clock[seen.tick] <= setting.last_period - setting.per_year)
    sizes = pd.crosstab(checks.band(seen.standing)[decides], seen.standing.terms[decides])
    large = sizes.loc[0:, :8].to_numpy() >= 200
    print(observed["graduation_within"].to_series(), miss["graduation_within"].to_series())
    print(
        miss["exits_by_gpa"].where(large).to_pandas().round(3), miss["mean_grade"].values.round(3)
    )
    print(f"{(abs(miss['exits_by_gpa'].values[large]) <= 0.02).sum()} of {large.sum()} within 0.02")


def institutions() -> None:
    """The study that `init` writes, fitted and backtested at three other institutions."""
    for letter in "FMC":
        with harness.scratch_folder() as folder:
            found = discover(as_files(letter, folder))
            paths, columns = dict(found.paths), {k: v for k, v in found.columns.items() if v}
            model = be.Persistence(paths.pop("terms"), **paths, columns=columns, **found.options)
        start = time.perf_counter()
        fit = model.fit(seed=1, progress=False)
        facts = {"students": len(model._students), "seconds": time.perf_counter() - start}
        harness.show(f"{letter}: {found.options}", facts | harness.fit_figures(fit))
        table = fit.backtest(progress=False)
        print(fit, table.attrs["about"], table.round(3).to_string(), sep="\n", flush=True)


def learning() -> None:
    """The share of dropout due to learning, under other priors and with two types."""
    fit = be.load(FOLDER / "term.nc")
    usual = next(p.prior for p in fit.model._parameters if p.name == "utility_effect").to_dict()
    wider, moved = (
        usual | {"sigma": 3 * np.array(usual["sigma"])},
        usual | {"mu": [0.6, *usual["mu"][1:]]},
    )
    data, options = fit.model.data, fit.model.options.to_dict()
    others = {
        "priors of utility three times as wide": {"priors": {"utility_effect": wider}},
        "expected ability's prior two sd higher": {"priors": {"utility_effect": moved}},
        "two types": {"n_types": 2},
    }
    fits = {"default": fit} | {
        name: be.Persistence(data, **options | changes).fit(**QUICK | {"draws": 200})
        for name, changes in others.items()
    }
    for name, one in fits.items():
        result = one.compare("no_learning", draws=200, progress=False)
        table = result.summary().join(one.sensitivity(result)[["shift", "leans_on_prior"]])
        shown = [
            "outcome",
            "effect",
            "lower",
            "upper",
            "simulation_error",
            "shift",
            "leans_on_prior",
        ]
        rows = table[table["outcome"].isin(["graduation", "dropout_averted"])][shown]
        print(
            name,
            f"elpd {one.loo().elpd:.0f}",
            one.diagnose(),
            rows.round(4).to_string(),
            sep="\n",
            flush=True,
        )


def grid() -> None:
    """Outcomes at the posterior mean, on the default grids and on grids three times as fine."""
    fit = be.load(FOLDER / "term.nc")
    params = mean_draw(each_draw(fit.model, fit._draws(200)))
    for resolution in 1, 3:
        model = be.Persistence(
            fit.model.data, **fit.model.options.to_dict() | {"resolution": resolution}
        )
        policies, everyone = list(model.policies.values()), model._groups(None)
        runs = [model._evaluate(params, policies, everyone, k) for k in range(16 // resolution)]
        before, *after = np.mean([[one["graduation"][0] for one, _ in run] for run in runs], axis=0)
        figures = {"graduation": before}
        harness.show(
            f"Resolution {resolution}",
            figures | dict(zip(model.policies, after - before, strict=True)),
        )
        print(f"  log-likelihood {float(model.log_likelihood(params).sum()):.1f}")


if __name__ == "__main__":
    harness.run_parts(command, gradient, backtest, decisions, cells, institutions, learning, grid)
