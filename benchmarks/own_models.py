"""Models written with `DiscreteChoice`, at full size: `python -m benchmarks.own_models PART`."""

import time
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayesedu as be
from bayesedu.inference.density import Density
from bayesedu.inference.mode import find_modes
from benchmarks import harness
from examples import careers
from tests.contract import prior_draws


def keane_wolpin() -> None:
    """The default fit to 1,000 synthetic people, and the subsidy's effect beside the truth."""
    model = be.examples.KeaneWolpin1994.example()
    space = Density(model.pymc_model)
    gradient = harness.milliseconds(partial(space.evaluate, space.start), 10)
    harness.show("Keane and Wolpin", {"gradient_ms": gradient})
    fit = harness.timed_fit("Keane and Wolpin, NUTS", model, model.published())
    print(fit.summary().to_string())
    print(harness.intervals(fit.compare(draws=200).effects["years_of_school"]))
    before, after = (model.outcomes(model.published(), x) for x in (None, "tuition_subsidy"))
    print("true effect", (after - before)["years_of_school"].item())


class _FineKeaneWolpin(be.examples.KeaneWolpin1994):
    nodes = 64


def keane_wolpin_accuracy() -> None:
    """What finer quadrature changes at the paper's values."""
    model = be.examples.KeaneWolpin1994.example()
    truth, found = model.published(), []
    for each in model, _FineKeaneWolpin(model.data):
        before, after = (each.outcomes(truth, x) for x in (None, "tuition_subsidy"))
        effect = (after - before)["years_of_school"]
        found.append([each.log_likelihood(truth).sum(), before["choices"], effect])
    for name, usual, fine in zip(["log-likelihood", "a share", "the effect"], *found, strict=True):
        print(f"64 nodes move {name} by at most {float(abs(fine - usual).max()):.2g}")


def priors() -> None:
    """The median wage and years at school in tables drawn from the priors, beside the data's."""
    men = careers.Careers(careers.panel(), columns={"period": "age"})
    for model in be.examples.KeaneWolpin1994.example(), men:
        drawn = [model.simulate(params, seed=0) for params in prior_draws(model, 200)]
        figures = pd.DataFrame(map(_career, drawn)).quantile([0.05, 0.25, 0.5, 0.75, 0.95])
        figures.loc["data"] = _career(model.data)
        print(type(model).__name__, figures.round(2).to_string(), sep="\n")


def _career(table: pd.DataFrame) -> dict[str, float]:
    return {
        "median wage": np.exp(table["log_wage"].median()),
        "years at school": table["choice"].eq("school").sum() / table["student"].nunique(),
        "share of the commonest action": table["choice"].value_counts(normalize=True).max(),
    }


def schooling(n_types: int = 2) -> None:
    """The NLSY79 men with logit and with normal shocks, and LOO's comparison of the two."""
    kinds = careers.LogitCareers, careers.Careers
    print(be.stack({kind.__name__: _fit_men(kind, n_types) for kind in kinds}).scores)


def schooling_four_types() -> None:
    schooling(4)


def _fit_men(kind: type[careers.Careers], n_types: int) -> be.Fit:
    """Fit, and print the time, the misses in choices by age and the subsidy's effects."""
    begun = time.perf_counter()
    model = kind(careers.panel(), columns={"period": "age"}, n_types=n_types)
    fit = model.fit(seed=1, target_accept=0.95)
    used = {"seconds": time.perf_counter() - begun, "gigabytes": harness.process_gigabytes()}
    check = fit.check()
    predicted = check["posterior_predictive"]["choices_by_period"].mean(("chain", "draw"))
    gaps = 100 * (predicted - check["observed_data"]["choices_by_period"])
    used["largest_gap_in_points"] = float(abs(gaps).max())
    harness.show(f"{kind.__name__}, {n_types} types", used | harness.fit_figures(fit))
    print(fit.diagnose(), fit.summary().round(3).to_string(), sep="\n")
    print(gaps.round(1).to_pandas())
    print(fit.compare(draws=200).summary().to_string(), flush=True)
    return fit


class _Stages(careers.Careers):
    """One taste for each of high school, college and graduate school, and none for a diploma."""

    priors = careers.Careers.priors | {"year": dict.fromkeys(["10", "13", "17"], careers.TASTE)}

    def tastes(self, p: Any, s: Any) -> dict[str, Any]:
        stages = ["10"] * 3 + ["13"] * 4 + ["17"] * 2
        years = {name: p.year[stage] for name, stage in zip(careers.YEARS, stages, strict=True)}
        return super().tastes(SimpleNamespace(**vars(p) | {"year": years}), s)


class _Fine(careers.Careers):
    nodes = 64


def schooling_variants() -> None:
    """Other specifications at their modes, and the quadrature's error at the tutorial's."""
    men = careers.panel()

    def show(model: be.DiscreteChoice, params: dict) -> None:
        gain = model.outcomes(params, "subsidy") - model.outcomes(params)
        print(
            f"{type(model).__name__}, {model.options.n_types} types: log-likelihood "
            f"{model.log_likelihood(params).sum():.3f}, effect {gain['schooling']:.6f}",
            flush=True,
        )

    for kind, n_types in [(_Stages, 2), *((careers.Careers, n) for n in (4, 3, 2))]:
        model = kind(men, columns={"period": "age"}, n_types=n_types)
        space = Density(model.pymc_model)
        mode = find_modes(space.evaluate, space.start, 4, np.random.default_rng(1))[0]
        show(model, params := space.constrain(mode.point))
    show(_Fine(men, columns={"period": "age"}), params)


def schooling_regressions() -> None:
    """The same choices and wages by plain regressions: their log score on men held out."""
    # Only this part needs the `bench` extra.
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.model_selection import GroupKFold

    men = careers.panel().reset_index(drop=True)
    wage, paid = men["log_wage"], men["log_wage"].notna()
    before = pd.DataFrame({"total": wage.fillna(0), "count": paid.astype(int)})
    before = before.groupby(men["student"]).cumsum() - before
    state = pd.get_dummies(
        men[["age", "schooling", "experience", "previous", "behind"]].astype(str)
    )
    past = (before["total"] / before["count"] - 9.5).fillna(0)
    with_wages = state.assign(has_past=before["count"] > 0, past=past)
    for title, x in {"On the state": state, "With the mean of earlier wages": with_wages}.items():
        choices = wages = 0.0
        for fitted, held in GroupKFold(10).split(x, groups=men["student"]):
            logit = LogisticRegression(max_iter=2000).fit(x.loc[fitted], men["choice"][fitted])
            taken = np.searchsorted(logit.classes_, men["choice"][held])
            choices += logit.predict_log_proba(x.loc[held])[np.arange(len(held)), taken].sum()
            fitted, held = fitted[paid[fitted]], held[paid[held]]
            line = Ridge().fit(x.loc[fitted], wage[fitted])
            sd = np.std(wage[fitted] - line.predict(x.loc[fitted]))
            wages += norm.logpdf(wage[held], line.predict(x.loc[held]), sd).sum()
        print(f"{title}: {choices + wages:.0f}, of which choices {choices:.0f}")


if __name__ == "__main__":
    harness.run_parts(
        keane_wolpin,
        keane_wolpin_accuracy,
        priors,
        schooling,
        schooling_four_types,
        schooling_variants,
        schooling_regressions,
    )
