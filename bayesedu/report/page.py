"""Renders a fit as one HTML page that needs no other file, no network and no script."""

import base64
import io
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import matplotlib
import pandas as pd
import xarray as xr

from bayesedu.report import answer, effects, marginals, plots, sample, verdicts
from bayesedu.report.names import shown, spaced
from bayesedu.report.tables import figure_text

PROB = 0.9
"""The probability of every interval on the page."""

# Past these sizes a part of the page is folded away until the reader opens it.
_OPEN_ROWS = 40
_OPEN_MARGINALS = 20
_OPEN_CHECKS = 6
_OPEN_BLOCK = 3


class Contents(NamedTuple):
    """Everything that the page shows.

    Attributes
    ----------
    description
        The keys "model", "students", "rows", "note" and "options"; and where they apply,
        "effective_students" and "left_out", the number of students by cause.
    problems, notes
        Why the fit failed its diagnostics, if it did; and what else the diagnostics found.
    estimates
        A fit's summary, and in `block` and `cell` each row's parameter and its name within that.
    prior, posterior
        Draws, with a column for each row of `estimates`.
    levels, effects
        A comparison's levels, and its summary with the column `known`; or None.
    sensitivity
        How far each row of `effects` depends on the prior, or None.
    check
        Predictive checks, or None.
    standings, models
        The policies on the main outcome, or None; and for a stack, the same under each model.
    scores, failed
        A stack's scores, or None; and those of its models that failed their diagnostics.
    backtest
        Its table; or why there is none, in a model that forecasts; or None.
    settings
        Tables of names and values, by heading.
    """

    description: Mapping[str, Any]
    problems: Sequence[str]
    notes: Sequence[str]
    estimates: pd.DataFrame
    prior: pd.DataFrame
    posterior: pd.DataFrame
    levels: xr.Dataset | None
    effects: pd.DataFrame | None
    sensitivity: pd.DataFrame | None
    check: xr.DataTree | None
    standings: pd.DataFrame | None
    models: Mapping[str, pd.DataFrame]
    scores: pd.DataFrame | None
    failed: Sequence[str]
    backtest: pd.DataFrame | str | None
    settings: Mapping[str, Mapping[str, Any]]


class _Check(NamedTuple):
    about: str
    image: str
    inside: int
    size: int


def render(contents: Contents) -> tuple[str, list[str]]:
    """The page, in which all text is escaped; and the sentences of its first screen."""
    cells = None if contents.check is None else verdicts.checked_cells(contents.check, PROB)
    tested = contents.backtest if isinstance(contents.backtest, pd.DataFrame) else None
    said = None if contents.standings is None else answer.answer(contents.standings, PROB)
    judged = [
        verdicts.computation(contents.problems, contents.failed),
        verdicts.fit(cells, tested),
        verdicts.support(contents.standings),
    ]
    disagreement = answer.disagreement(contents.models)
    sentences = [said.lead, said.costs, *said.asides, disagreement] if said else []
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesedu.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "capital": effects.capital,
        "readable": effects.readable,
        "figure": _figure,
        "setting": lambda v: v if isinstance(v, str) else json.dumps(v, ensure_ascii=False),
        "percent": "{:.1%}".format,
        "thousands": "{:,}".format,
    }
    drawings = marginals.marginals(contents.prior, contents.posterior)
    if len(drawings) > _OPEN_MARGINALS:
        drawings.sort(key=lambda drawing: -drawing.width_ratio)
    blocks = contents.estimates.groupby("block", sort=False)
    words = re.sub("(?<=[a-z])(?=[A-Z0-9])|_", " ", contents.description["model"])
    page = environment.get_template("report.html").render(
        **contents._asdict(),
        **_comparison(contents),
        title=effects.capital(words.strip()),
        weighting=sample.weighting(contents.description),
        left_out=sample.left_out(contents.description),
        percent=f"{PROB:.0%}",
        answer=said,
        verdicts=judged,
        disagreement=disagreement,
        by_model={name: answer.intervals(table) for name, table in contents.models.items()},
        tested=tested,
        captions=_captions(contents.estimates),
        checks=[] if contents.check is None else _checks(contents.check, cells),
        drawings=drawings,
        drawing_size=(marginals.WIDTH, marginals.HEIGHT),
        blocks=list(blocks),
        open_rows=_OPEN_ROWS,
        open_marginals=_OPEN_MARGINALS,
        open_block=_OPEN_BLOCK,
        open_checks=_OPEN_CHECKS,
    )
    return page, [*filter(None, sentences), *map(str, judged)]


def _captions(estimates: pd.DataFrame) -> dict[str, str]:
    """Each parameter in words."""
    return {
        str(label): effects.capital(about) + f": {spaced(cell)}" * bool(cell)
        for label, about, cell in estimates[["about", "cell"]].itertuples()
    }


def _figure(value: float, column: str = "") -> str:
    return figure_text(value, column).replace("-", "\u2212")


def _comparison(contents: Contents) -> dict[str, Any]:
    summary, levels, sensitivity = contents.effects, contents.levels, contents.sensitivity
    if summary is None or levels is None:
        return {"findings": [], "cautions": [], "outcomes": [], "dependence": None}
    outcomes, dependence = list(levels.values()), None
    # The groups' columns go: a user's name could be one that is added here.
    summary = summary[["outcome", "policy"]].join(summary.loc[:, "status_quo":])
    main = next(
        (
            o
            for o in outcomes
            if contents.standings is not None and o.name == contents.standings.attrs["name"]
        ),
        outcomes[0],
    )
    if sensitivity is not None:
        summary = summary.join(sensitivity[["shift", "leans_on_prior"]])
        summary["leans_on_prior"] &= summary["known"]
        dependence = {
            "count": int(summary["leans_on_prior"].sum()),
            "size": len(sensitivity),
            "noisy": bool(sensitivity["noise"].max() > 0.05),
        }
    meanings = json.loads(levels.attrs.get("about_policies", "{}"))
    cautions = effects.cautions(summary, levels.sizes["chain"], levels.sizes["draw"])
    return {
        "findings": effects.findings(summary, main, PROB, meanings),
        "dependence": dependence,
        "cautions": sample.of_comparison(levels.attrs, contents.description) + cautions,
        "outcomes": [effects.table(summary, outcome) for outcome in outcomes],
    }


def _checks(check: xr.DataTree, cells: pd.DataFrame) -> list[_Check]:
    return [
        _Check(effects.capital(about), _image(check, shown(name)), rows["inside"].sum(), len(rows))
        for (name, about), rows in cells.groupby(["name", "about"], sort=False)
    ]


def _image(check: xr.DataTree, name: str) -> str:
    """One statistic's plot as the address of an image, inside which nothing can run."""
    from matplotlib import pyplot

    svg = io.BytesIO()
    # The browser sets the text, so it has fonts for scripts that Matplotlib lacks.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayesedu", "text.usetex": False}
    with matplotlib.rc_context(style), pyplot.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = plots.plot_check(check, [name])
        try:
            figure.supxlabel("", fontsize=1)
            figure.set_size_inches(4.6, 2.8)
            figure.axes[0].set_title("", loc="left")
            figure.axes[0].set_xlim(-0.5, len(figure.axes[0].get_xticks()) - 0.5)
            figure.savefig(svg, format="svg", metadata={"Date": None})
        finally:
            pyplot.close(figure)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
