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
import numpy as np
import pandas as pd
import xarray as xr

from bayesedu.report import effects, marginals, plots, sample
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
        A comparison's levels and its summary, or None.
    sensitivity
        How far each row of `effects` depends on the prior, or None.
    check
        Predictive checks, or None.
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
    settings: Mapping[str, Mapping[str, Any]]


class _Check(NamedTuple):
    about: str
    image: str
    inside: int
    size: int


def render(contents: Contents) -> str:
    """The page. All text in `contents` is escaped."""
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
        "thousands": "{:,}".format,
    }
    drawings = marginals.marginals(contents.prior, contents.posterior)
    if len(drawings) > _OPEN_MARGINALS:
        drawings.sort(key=lambda drawing: -drawing.width_ratio)
    blocks = contents.estimates.groupby("block", sort=False)
    words = re.sub("(?<=[a-z])(?=[A-Z][a-z])", "_", contents.description["model"])
    return environment.get_template("report.html").render(
        **contents._asdict(),
        **_comparison(contents),
        title=effects.readable(words.lower()),
        weighting=sample.weighting(contents.description),
        left_out=sample.left_out(contents.description),
        percent=f"{PROB:.0%}",
        checks=[] if contents.check is None else _checks(contents.check),
        drawings=drawings,
        drawing_size=(marginals.WIDTH, marginals.HEIGHT),
        blocks=list(blocks),
        open_rows=_OPEN_ROWS,
        open_marginals=_OPEN_MARGINALS,
        open_block=_OPEN_BLOCK,
        open_checks=_OPEN_CHECKS,
    )


def _figure(value: float, column: str = "") -> str:
    return figure_text(value, column).replace("-", "\u2212")


def _comparison(contents: Contents) -> dict[str, Any]:
    summary, levels, sensitivity = contents.effects, contents.levels, contents.sensitivity
    if summary is None or levels is None:
        return {"findings": [], "cautions": [], "outcomes": [], "dependence": None}
    outcomes, dependence = list(levels.values()), None
    # The groups' columns go: a user's name could be one that is added here.
    summary = summary[["outcome", "policy"]].join(summary.loc[:, "status_quo":])
    if sensitivity is not None:
        summary = summary.join(sensitivity[["shift", "leans_on_prior"]])
        dependence = {
            "count": int(sensitivity["leans_on_prior"].sum()),
            "size": len(sensitivity),
            "noisy": bool(sensitivity["noise"].max() > 0.05),
        }
    meanings = json.loads(levels.attrs.get("about_policies", "{}"))
    cautions = effects.cautions(summary, levels.sizes["chain"], levels.sizes["draw"])
    return {
        "findings": effects.findings(summary, outcomes[0], PROB, meanings),
        "dependence": dependence,
        "cautions": sample.of_comparison(levels.attrs, contents.description) + cautions,
        "outcomes": [effects.table(summary, outcome) for outcome in outcomes],
    }


def _checks(check: xr.DataTree) -> list[_Check]:
    checks = []
    for name, observed in check["observed_data"].dataset.items():
        replicates = check["posterior_predictive"].dataset[name]
        draws = replicates.transpose(..., *observed.dims).values.reshape(-1, observed.size)
        data = observed.values.ravel()
        defined = np.isfinite(data) & np.isfinite(draws).any(axis=0)
        if not defined.any():
            continue
        tails = (1 - PROB) / 2, (1 + PROB) / 2
        lower, upper = np.nanquantile(draws[:, defined], tails, axis=0)
        inside = int(((lower <= data[defined]) & (data[defined] <= upper)).sum())
        about = effects.capital(observed.attrs.get("about", spaced(name)))
        checks.append(_Check(about, _image(check, shown(name)), inside, int(defined.sum())))
    return checks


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
