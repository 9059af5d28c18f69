"""The `bayesedu` command."""

import importlib
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesedu._version import __version__
from bayesedu.errors import BayesEduError, DataWarning, FitWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file.")]
FitFile = Annotated[Path, typer.Argument(metavar="FIT.nc", help="A saved fit.")]
Folder = Annotated[Path, typer.Option(help="The folder to write to.")]
File = Annotated[Path | None, typer.Option(help="The file to write.")]
Restart = Annotated[bool, typer.Option("--restart", help="Discard what an earlier run kept.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")]
Own = Annotated[
    str | None, typer.Option(metavar="FILE.py:Class", help="A model of your own. The file is run.")
]


def _commands() -> Any:
    return importlib.import_module("bayesedu.cli.commands")


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Bayesian estimation of structural models of education."""
    if version:
        print(__version__)
        raise typer.Exit


@app.command()
def demo(out: Folder = Path("bayesedu-demo")) -> None:
    """Take a synthetic registrar's three files to a report."""
    _commands().demo(out)


@app.command()
def init(
    model: Annotated[
        str, typer.Argument(help="A model's name, such as dropout; or your own, as FILE.py:Class.")
    ],
    data: Annotated[
        list[Path],
        typer.Argument(
            help="A CSV, Excel, Stata, SPSS or Parquet file. For persistence, the tables of "
            "terms, degrees and students, in any order."
        ),
    ],
    out: File = None,
) -> None:
    """Write a commented study file for your data."""
    _commands().init(model, data, out)


@app.command()
def check(study: StudyFile, model: Own = None) -> None:
    """Report the problems in a study's data and settings, without compiling."""
    _commands().check(study, model)


@app.command()
def fit(
    study: StudyFile,
    out: Folder = Path("posteriors"),
    scheduler: Scheduler = None,
    restart: Restart = False,
    model: Own = None,
) -> None:
    """Fit a study, compare its policies and write its report. Run it again to continue."""
    _commands().fit(study, out, scheduler, restart, model)


@app.command()
def compare(
    fit: FitFile,
    policy: Annotated[
        list[str] | None, typer.Option(help="A policy's name; may be repeated.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="A column that splits the students.")] = None,
    draws: Annotated[int | None, typer.Option(help="How many posterior draws to use.")] = None,
    out: Annotated[Path | None, typer.Option(help="A .csv or .tex file for the table.")] = None,
    scheduler: Scheduler = None,
    model: Own = None,
) -> None:
    """Compare policies from a saved fit. Without options, print the comparison saved with it."""
    _commands().compare(fit, policy, by, draws, out, scheduler, model)


@app.command()
def forecast(
    fit: FitFile,
    policy: Annotated[
        str | None,
        typer.Option(help="A policy's name, or its settings: '{kind=\"Grant\", dollars=500}'."),
    ] = None,
    data: Annotated[Path | None, typer.Option(help="A term table of other records.")] = None,
    degrees: Annotated[Path | None, typer.Option(help="Their degree table.")] = None,
    students: Annotated[Path | None, typer.Option(help="Their student table.")] = None,
    out: Annotated[Path | None, typer.Option(help="The .csv file to write.")] = None,
) -> None:
    """Write each current student's chances of leaving and graduating, from a saved fit."""
    _commands().forecast(fit, policy, data, {"degrees": degrees, "students": students}, out)


@app.command()
def calibrate(
    study: StudyFile,
    replications: Annotated[int, typer.Option(help="How many tables to simulate and fit.")] = 100,
    out: Folder = Path("posteriors"),
    scheduler: Scheduler = None,
    restart: Restart = False,
    model: Own = None,
) -> None:
    """Test a study's intervals on simulated data. Run it again to continue, or to add more."""
    _commands().calibrate(study, replications, out, scheduler, restart, model)


@app.command()
def report(fit: FitFile, out: File = None, model: Own = None) -> None:
    """Write a saved fit's report, as one HTML page."""
    _commands().report(fit, out, model)


@app.command()
def share(fit: FitFile, out: File = None, model: Own = None) -> None:
    """Copy a saved fit, leaving out everything about single students."""
    _commands().share(fit, out, model)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, printing our errors and warnings as plain messages."""
    os.environ.setdefault("MPLBACKEND", "agg")
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: Any, *where: Any, **more: Any) -> None:
            if issubclass(category, DataWarning | FitWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *where, **more)

        warnings.showwarning = show
        try:
            app(arguments, prog_name="bayesedu")
        except BayesEduError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(1)
