"""The figures and plots on the retention model's page.

Run `python -m benchmarks.retention PART`. `recovery`, `optimal` and `curves` read the fit that
`bayesedu fit` makes of models/retention.toml.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesedu as be
from bayesedu import retention
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.inference.mixing import mixing
from bayesedu.report import style
from bayesedu.retention import Retention
from benchmarks import harness
from tests.retention import reference
from tests.retention.schools import fit_at

PUBLISHED = Retention.published()
SAVED = "posteriors/retention.nc"
IMAGES = Path("docs/images")
# The points of Figure 7 that the paper's text gives: a return to skill, and the best rate.
FIGURE_7 = {0.05: 0.0, 0.12: 0.248, 0.14: 0.44}


def filter_error() -> None:
    """The largest error in a log-likelihood, over one student from each distinct history."""
    example = Retention.example(2000)
    rules = example.options.to_dict()
    stronger = dict(PUBLISHED)
    # Knowledge counts four times as much, around a score of 50.
    for equation, per_decision in ("retention", [2, 2, 1, 1]), ("dropout", [2, 2, 2]):
        slopes = PUBLISHED[f"{equation}_knowledge"]
        totals = np.add.reduceat(slopes.ravel(), np.cumsum([0, *per_decision[:-1]]))
        stronger[f"{equation}_knowledge"] = 4 * slopes
        stronger[f"{equation}_intercept"] = PUBLISHED[f"{equation}_intercept"] - 3 * 50 * totals
    for title, params in ("Published values", PUBLISHED), ("Four times the effects", stronger):
        model = Retention(example.simulate(params, 1), **rules)
        histories = model._histories
        firsts = np.unique(histories.history, return_index=True)[1]
        chosen = model._students[histories.student[histories.block_start[firsts]]]
        exact = [reference.log_likelihood(model, params, student, 1e-5) for student in chosen]
        error = np.abs(model.log_likelihood(params).sel(student=chosen).values - exact)
        figures = {"histories": len(error), "largest": error.max(), "median": np.median(error)}
        harness.show(title, figures)


def paper() -> None:
    """The paper's tables, at its estimates."""
    model = Retention.example()
    print(model.outcomes(PUBLISHED, by="exempt_math")["careers"].to_pandas().T.round(3))
    fit = fit_at(model, *[PUBLISHED] * 8)
    table = fit.compare("no_retention", progress=False).summary()
    print(table.drop(columns=["policy", "lower", "upper", "r_hat"]).round(4).to_string())


def schooling() -> None:
    """Retention's effect on earnings and the best retention rate, under each count of schooling."""
    example = Retention.example()
    for count in "grade_passed", "grade_attended", "years_with_repeats":
        rules = example.options.to_dict() | {"wages": retention.Wages(schooling=count)}
        fit = fit_at(Retention(example.data, **rules), *[PUBLISHED] * 8)
        optimum = retention.optimal_retention(fit, progress=False)
        levels = optimum.levels["earnings"].mean(SAMPLE_DIMS)
        free = fit.compare("no_retention", progress=False).effects["earnings"]
        columns = {
            "compulsory to 18": levels.sel(value=0, drop=True) - levels.isel(value=0, drop=True),
            "free to leave": -free.mean([*SAMPLE_DIMS, "policy"]),
            "best rate": optimum.at_best_on_average["retained"].mean(SAMPLE_DIMS),
        }
        print(
            count, pd.DataFrame({k: v.to_series() for k, v in columns.items()}).round(3), sep="\n"
        )


def recovery() -> None:
    """The values that the fit to 5,000 students misses, and its effects against the truth."""
    fit = be.load(SAVED)
    table = fit.summary()
    truth = np.concatenate([v.ravel() for v in fit.model._read_params(PUBLISHED).values()])
    print(table.assign(truth=truth).query("not lower <= truth <= upper").round(3).to_string())
    _effects(fit)


def _effects(fit: be.Fit) -> None:
    result = fit.compare("no_retention", draws=2000)
    true = fit.model.outcomes(PUBLISHED, "no_retention") - fit.model.outcomes(PUBLISHED)
    for name in "dropout", "completion", "repeaters_score_change", "repeaters_scoring_higher":
        effect = result.effects[name].isel(policy=0, drop=True)
        draws = effect.values.reshape(*effect.shape[:2], -1)
        error = result.simulation_error[name].values.ravel() / draws.std(axis=(0, 1))
        columns = mixing(draws) | {"truth": true[name].values.ravel(), "error_over_sd": error}
        print(name, harness.intervals(effect).assign(**columns).round(3).to_string(), sep="\n")


def laplace() -> None:
    """The quick fit at the paper's size."""
    harness.timed_fit("Laplace", Retention.example(), PUBLISHED, method="laplace")


def nuts() -> None:
    """The default fit at the paper's size, and whether its effects converge."""
    _effects(harness.timed_fit("NUTS", Retention.example(), PUBLISHED))


def optimal() -> None:
    """Figure 7, with the posterior band of the saved fit."""
    optimum = retention.optimal_retention(be.load(SAVED), draws=60)
    rate = optimum.at_best["retained"].quantile([0.05, 0.5, 0.95], SAMPLE_DIMS).to_pandas().T
    rate["best_on_average"] = optimum.at_best_on_average["retained"].mean(SAMPLE_DIMS)
    print(rate.round(3), optimum.summary().round(2).to_string(), sep="\n")
    figure = retention.plot_optimal_retention(optimum)
    panel = figure.axes[0]
    panel.plot(FIGURE_7.keys(), FIGURE_7.values(), "x", color=style.colour(1), label="the paper")
    panel.legend(frameon=False, fontsize=8)
    _save(figure, "optimal")


def curves() -> None:
    """Figures 5 and 6 and the marginal effects, with the posterior bands of the saved fit."""
    fit = be.load(SAVED)
    _save(retention.plot_effects(retention.effects_by_probability(fit)), "by_probability")
    _save(retention.plot_effects(retention.marginal_effects(fit)), "marginal")


def _save(figure: Figure, name: str) -> None:
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"retention_{name}.png", dpi=80)


if __name__ == "__main__":
    harness.run_parts(filter_error, paper, schooling, recovery, laplace, nuts, optimal, curves)
