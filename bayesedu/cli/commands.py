"""What the command line does. It is apart from `cli` so that `--help` imports none of it."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayesedu import catalog
from bayesedu.analysis import calibration
from bayesedu.analysis.comparison import Comparison
from bayesedu.cli.demo_study import write_study
from bayesedu.definition.forecasting import Forecaster
from bayesedu.definition.model import SYNTHETIC
from bayesedu.errors import BayesEduError
from bayesedu.loading import load
from bayesedu.report.tables import export
from bayesedu.study import scaffold
from bayesedu.study.running import effects_table, run_study
from bayesedu.study.spec import Study
from bayesedu.tools import cluster
from bayesedu.tools.files import check_writable, replacing

_MOST_ROWS_PRINTED = 40


def demo(out: Path) -> None:
    """Take a synthetic registrar's three files to a report."""
    study = write_study(out)
    run_study(Study.read(study), study.with_suffix(""), None, note=SYNTHETIC)


def fit(study: Path, out: Path, scheduler: str | None, restart: bool, model: str | None) -> None:
    """Run a study file."""
    own = catalog.own_class(model)
    with cluster.connect_if_given(scheduler) as client:
        run_study(Study.read(study), out / study.stem, client, restart=restart, own=own)


def compare(
    path: Path,
    policies: list[str] | None,
    by: str | None,
    draws: int | None,
    out: Path | None,
    scheduler: str | None,
    model: str | None,
) -> None:
    """Compare policies from a saved fit."""
    if out:
        check_writable(out)
    saved = load(path, catalog.own_class(model))
    if saved._saved and not (policies or by or draws):
        result = saved._saved
    else:
        theirs = saved._best._saved_policies()
        known = {**saved._best.model.policies, **theirs}
        chosen = {name: known.get(name, name) for name in policies or theirs or known}
        with cluster.connect_if_given(scheduler) as client:
            result = saved.compare(chosen, by, draws, client=client)
    _print_effects(result)
    if out:
        export(effects_table(result), out)
        print(f"Wrote {out}")


def forecast(
    path: Path,
    policy: str | None,
    data: Path | None,
    other_tables: dict[str, Path | None],
    out: Path | None,
) -> None:
    """Write the forecasts of a saved fit."""
    tables = {name: table for name, table in other_tables.items() if table}
    if tables and not data:
        raise BayesEduError(f"--{next(iter(tables))} needs the term table too: give it as --data.")
    # Forecasts for other records or a policy must not replace those that `fit` wrote.
    parts = [path.stem, "forecast", data and data.stem, policy and _file_name(policy)]
    out = out or path.with_name("_".join(str(part) for part in parts if part) + ".csv")
    if out.suffix.lower() != ".csv":
        raise BayesEduError(f"Cannot write {out}: the name must end in .csv.")
    if any(out.resolve() == table.resolve() for table in (data, *tables.values()) if table):
        raise BayesEduError(f"The forecasts would replace {out}. Choose another --out.")
    check_writable(out)
    saved = load(path)._best
    name = saved._description["model"]
    if not issubclass(catalog.class_called(name, None, f"{path} is a fit"), Forecaster):
        raise BayesEduError(f"{path} is a fit of {name}, which makes no forecasts.")
    if saved._model is None and not saved._unusable:
        raise BayesEduError(
            f"{path} is a shareable fit, which holds nothing about single students. Forecast from "
            "the full fit."
        )
    chosen = policy and _policy(policy, saved._saved_policies())
    table = saved.forecast(data, policy=chosen or None, **tables)
    export(table, out)
    print(f"Wrote {out}, with forecasts for {len(table):,} students")


def calibrate(
    path: Path,
    replications: int,
    out: Path,
    scheduler: str | None,
    restart: bool,
    model: str | None,
) -> None:
    """Calibrate a study's model, policies and sampler."""
    study = Study.read(path)
    kept, table, plot = (
        out / f"{path.stem}_calibration{ending}" for ending in (".json", ".csv", ".png")
    )
    for written in table, plot:
        check_writable(written)
    if restart:
        kept.unlink(missing_ok=True)
    built = study.build(catalog.own_class(model))
    with cluster.connect_if_given(scheduler) as client:
        result = calibration.calibrate(
            built,
            replications,
            policies=study.policies,
            **study.sampler,
            checkpoint=kept,
            client=client,
        )
    print(result)
    if result.ranks.empty:
        raise BayesEduError("No fit gave ranks.")
    export(result.summary(), table)
    with replacing(plot) as partial:
        result.plot().savefig(partial, dpi=130)
    print(*(f"Wrote {written}" for written in (kept, table, plot)), sep="\n")


def report(path: Path, out: Path | None, model: str | None) -> None:
    """Write a saved fit's report."""
    out = out or path.with_suffix(".html")
    load(path, catalog.own_class(model)).report(out)
    print(f"Wrote {out}")


def share(path: Path, out: Path | None, model: str | None) -> None:
    """Copy a saved fit without its students."""
    out = out or path.with_suffix(".shareable.nc")
    if out.resolve() == path.resolve():
        raise BayesEduError(f"The shareable copy would replace {path}. Choose another --out.")
    load(path, catalog.own_class(model)).save(out, shareable=True)
    print(f"Wrote {out}")


def init(model: str, data: list[Path], out: Path | None) -> None:
    """Write a study file for a user's data files."""
    out, text, remarks = scaffold.study_text(model, data, out)
    if out.exists():
        raise BayesEduError(f"{out} exists already. Delete it, or choose another --out.")
    with replacing(out) as partial:
        partial.write_text(text, encoding="utf-8")
    flag = f" --model {model}" * catalog.names_a_file(model)
    print(*remarks, f"Wrote {out}. Next: bayesedu fit {out}{flag}", sep="\n")


def check(study: Path, model: str | None) -> None:
    """Check a study's data and settings."""
    own = catalog.own_class(model)
    main, *_ = [one.build(own) for one in Study.read(study)._specifications().values()]
    print(main, "", "No problems found.", sep="\n")


def _policy(given: str, saved: Mapping[str, Any]) -> Any:
    """A policy of the fit's study, one written as in a study file, or else the name as it is."""
    if not given.lstrip().startswith("{"):
        return saved.get(given, given)
    try:
        return tomllib.loads(f"policy = {given}")["policy"]
    except tomllib.TOMLDecodeError:
        raise BayesEduError(
            f"Cannot read the policy {given}. Write it as in a study file: "
            '{ kind = "Grant", dollars = 500 }.'
        ) from None


def _file_name(policy: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", policy.replace("kind", "")))[:60]


def _print_effects(result: Comparison) -> None:
    table = replace(result, support=None).summary().drop(columns="r_hat")
    print(f"\nEffects against the status quo, with 90% intervals. {table.attrs['note']}")
    for outcome, rows in table.groupby("outcome", sort=False):
        about = result.levels[outcome].attrs
        print(f"\n{outcome}: {about['about']} ({about['unit']})")
        marks = result._marks(outcome)
        known = rows[marks["known"][rows["policy"]].to_numpy()]
        if len(known):
            print(_text(known.drop(columns=["outcome", "unit"]).dropna(axis=1, how="all")))
        for policy, mark in marks[marks["rests_on"] != ""].iterrows():
            print(f"{policy} rests on {mark['support']}. {mark['rests_on']}")
    headline = next(iter(result.levels.values()))
    all_known = result._marks(str(headline.name))["known"].all()
    if all_known and headline.attrs["better"] and headline[0, 0].size <= _MOST_ROWS_PRINTED // 2:
        print(
            f"\nRanking by {headline.name}",
            _text(replace(result, support=None).rank(str(headline.name)).reset_index()),
            sep="\n",
        )


def _text(table: pd.DataFrame) -> str:
    return table.to_string(
        index=False, float_format=lambda x: f"{x:,.0f}" if abs(x) >= 1000 else f"{x:#.4g}"
    )
