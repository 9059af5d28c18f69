"""The dropout model's figures: `python -m benchmarks.dropout PART ...`.

`graph` and `accuracy` stand alone. `studies` reads the fits that `bayesedu fit` writes for
models/dropout.toml, midfield.toml and midfield_two_types.toml, and redraws the docs' pictures.
"""

import time
from typing import Any

import arviz as az
import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

import bayesedu as be
from bayesedu.dropout.bayesian import solve
from bayesedu.ops.tuples import leaves, nested
from benchmarks.harness import milliseconds, run_parts, show

COVARIATES = "male + act"


def _plain_solve(p: solve.Students, data: solve.College) -> Any:
    """The recursion of `solve.solve` for one type, as an ordinary PyTensor graph over all cells."""

    def cdf(z: Any) -> Any:
        return 0.5 * pt.erfc(-z / np.sqrt(2))

    def pdf(z: Any) -> Any:
        return pt.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)

    def excess(mean: Any, sd: Any, level: Any) -> Any:
        near, far = (mean - np.clip(level, data.bottom, data.top)) / sd, (mean - data.top) / sd
        return sd * (near * cdf(near) + pdf(near) - far * cdf(far) - pdf(far)) + np.maximum(
            data.bottom - level, 0
        )

    (semesters, nodes), prior = data.gpa.shape, p.belief[0][:, None]
    solution: list[Any] = []
    for t in reversed(range(semesters)):
        mean, sd = prior + p.forecast.weight[t] * (data.gpa[t] - prior), p.forecast.sd[t]
        flow = (p.utility[0] + data.gain[:, t])[:, None] + p.flow[t]
        flow += p.per_grade[t] * (data.bottom + excess(mean, sd, data.bottom))
        if t == semesters - 1:
            for slope, kink in zip(data.slopes.T, data.kinks, strict=True):
                flow += (
                    slope[:, None] * excess(mean, sd, kink * (t + 1) - t * data.gpa[t]) / (t + 1)
                )
            solution.append(flow / p.shock_scale)
            continue
        after = pt.softplus(solution[-1]) @ data.landing[0, t]
        after = after.reshape((len(data.gain), -1, nodes))
        grade, width = (x[0, t].reshape(-1, nodes) for x in (data.grade, data.width))
        ahead = (width * pdf((grade - mean[:, None]) / sd) / sd * after[:, :-2]).sum(axis=1)
        ahead += (
            cdf((data.bottom - mean) / sd) * after[:, -2]
            + cdf((mean - data.top) / sd) * after[:, -1]
        )
        solution.append(flow / p.shock_scale + data.discount * ahead)
    return pt.stack(solution[::-1], axis=1)[None]


def graph() -> None:
    """The transcripts' solve and its gradient, as the Op and as a plain graph."""
    model = be.Dropout(be.datasets.midfield(), covariates=COVARIATES)
    params = model._read_params(
        {p.name: 0.01 for p in model._parameters}
        | {"ability_intercept": 2.6, "ability_sd": 0.6, "grade_sd": 0.5, "shock_scale": 1}
    )
    cohort, first = model._cohort, model._cohort.cells[0]
    students = model._beliefs._believers(params, model._beliefs._of_cells(params))
    values = list(map(np.asarray, leaves(students)))
    college = model._beliefs._college(cohort.rules, cohort.returns.of(first))
    symbols = [pt.tensor(dtype="float64", shape=x.shape) for x in values]
    inputs = nested(solve.Students, symbols)
    figures, results = {}, []
    for name, x in (
        ("op_ms", solve.SOLVE(inputs, college)[0]),
        ("graph_ms", _plain_solve(inputs, college)),
    ):
        total = (x**2).sum()
        function = pytensor.function(symbols, [total, *pt.grad(total, symbols)], mode="NUMBA")
        results.append(np.hstack([np.ravel(y) for y in function(*values)]))
        figures[name] = milliseconds(lambda function=function: function(*values))
    np.testing.assert_allclose(*results, rtol=1e-8, atol=1e-8)
    show("Solve and gradient", figures | {"speed_up": figures["graph_ms"] / figures["op_ms"]})


def _chances_of_staying(model: be.Dropout, params: Any, resolution: float) -> np.ndarray:
    """At every observed stay, from the likelihoods of histories that end in either choice."""
    found, options = [], model.options.to_dict() | {"resolution": resolution}
    for t in range(2, model.options.semesters + 1):
        data = model.data[model.data["semester"] <= t]
        deciding = (data["semester"] == t) & (data["enrolled"] == 1)
        data = data.assign(gpa=data["gpa"].mask(deciding))
        stay, leave = (
            be.Dropout(
                data.assign(enrolled=data["enrolled"].mask(deciding, flag)), **options
            ).log_likelihood(params)
            for flag in (1, 0)
        )
        found.append(expit((stay - leave).sel(student=data["student"][deciding].values).values))
    return np.concatenate(found)


def accuracy() -> None:
    """The error in the chance of staying, against grids three times as fine."""
    survey, params = be.Dropout.example(), be.Dropout.published()
    bayesian = be.Dropout(survey.data, **survey.options.to_dict() | {"beliefs": "bayesian"})
    shared = {p.name: params[p.name] for p in bayesian._parameters} | {"utility_intercept": -1.8}
    for name, model, values in ("Survey", survey, params), ("Bayesian", bayesian, shared):
        for cutoffs in survey.options.cutoffs, None:
            variant = be.Dropout(model.data, **model.options.to_dict() | {"cutoffs": cutoffs})
            errors = np.abs(np.subtract(*(_chances_of_staying(variant, values, r) for r in (1, 3))))
            show(
                f"{name}, cut-offs {bool(cutoffs)}",
                {"mean": errors.mean(), "percentile_99": np.quantile(errors, 0.99)},
            )
    fine = be.Dropout(survey.data, **survey.options.to_dict() | {"resolution": 3})
    for policy in None, *survey.policies:
        usual, better = (
            100 * m.outcomes(params, policy)["dropout"].sel(semester=[3, 5, 7]).values
            for m in (survey, fine)
        )
        print(f"Gone by semesters 3, 5, 7, {policy}: {usual.round(1)}; finer {better.round(1)}")


def studies() -> None:
    """The effects, predictive checks and LOO of the three studies."""
    synthetic, one, two = (
        be.load(f"posteriors/{name}.nc") for name in ("dropout", "midfield", "midfield_two_types")
    )
    start = time.perf_counter()
    result = synthetic.compare(draws=500, progress=False)
    show("Table 3A over 500 draws", {"seconds": time.perf_counter() - start})
    result.plot(["dropout", "dropout_averted"], semester=[3, 5, 7]).savefig(
        "docs/images/dropout_effects.png", dpi=100
    )
    check = one.check(progress=False)
    be.plot_check(check).savefig("docs/images/midfield_checks.png", dpi=100)
    for group in "observed_data", "posterior_predictive":
        bands = check[group]["hazard_by_gpa"].sel(semester=3)
        print(
            group,
            "leaving before semester 3, by GPA:",
            bands.values.reshape(-1, 3).mean(axis=0).round(3),
        )
    ranking = az.compare({"one type": one.loo(), "two types": two.loo()})
    ranking.attrs = {"note": one.model.data.attrs["note"]}
    print(ranking.to_string())
    be.export(ranking.rename_axis("model"), "posteriors/midfield_loo.csv")
    both = be.stack({"one type": one, "two types": two})
    table = both.compare("no_learning", progress=False).by_model()
    rows = table[(table["outcome"] == "dropout_averted") & (table["semester"] == 7)]
    print(both, rows[["model", "effect", "lower", "upper"]].round(4), sep="\n")


if __name__ == "__main__":
    run_parts(graph, accuracy, studies)
