"""Models written with `DiscreteChoice`, at full size: `python -m benchmarks.own_models PART`."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold

import bayesedu as be
from bayesedu.inference.density import Density
from benchmarks import harness
from examples import careers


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


def schooling() -> None:
    """The NLSY79 men with normal and with logit shocks: time, choices by age, the subsidy, LOO."""
    fits = {}
    for kind in careers.Careers, careers.LogitCareers:
        begun = time.perf_counter()
        model = kind(careers.panel(), columns={"period": "age"})
        fit = fits[kind.__name__] = model.fit(seed=1, target_accept=0.95)
        used = {"seconds": time.perf_counter() - begun, "gigabytes": harness.process_gigabytes()}
        check = fit.check()
        predicted = check["posterior_predictive"]["choices_by_period"].mean(("chain", "draw"))
        gaps = 100 * (predicted - check["observed_data"]["choices_by_period"])
        used["largest_gap_in_points"] = float(abs(gaps).max())
        harness.show(kind.__name__, used | harness.fit_figures(fit))
        print(fit.diagnose(), fit.summary().round(3).to_string(), sep="\n")
        print(gaps.round(1).to_pandas())
        print(fit.compare(draws=200).summary().to_string(), flush=True)
    print(be.stack(fits).scores)


def schooling_regressions() -> None:
    """The same choices and wages by plain regressions: their log score on men held out."""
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
    harness.run_parts(keane_wolpin, schooling, schooling_regressions)
