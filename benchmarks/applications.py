"""The figures and pictures of docs/applications.md: `python -m benchmarks.applications PART ...`.

Each part reads the fit that `bayesedu fit` makes of its study in models/, and fits its rivals.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesedu as be
from bayesedu.analysis.draws import SAMPLE_DIMS
from benchmarks import harness

_TRAITS = "female + black + hispanic + school_low_income"
_PLAIN = {"reliability": None, "fade_out": False, "school_effects": False}


def _refit(fit: be.Fit, method: str = "nuts", **changes: Any) -> be.Fit:
    model: Any = fit.model
    with warnings.catch_warnings(action="ignore"):
        rival = type(model)(model.data, **model.options.to_dict() | changes)
        return rival.fit(seed=1, method=method, progress=False)


def _verdict(title: str, fit: be.Fit) -> None:
    print(f"\n{title}: elpd {fit.loo().elpd:.0f}", fit.diagnose(), sep="\n", flush=True)


def _retention(title: str, fit: be.Fit, subject: str) -> None:
    """Effects of retention, and the data's mean scores less the predicted ones."""
    _verdict(title, fit)
    result = fit.comparisons.get("study") or fit.compare("no_retention", draws=100, progress=False)
    levels = result.levels.sel(policy="no_retention", subject=subject)
    levels = levels.sel(repeaters=["earlier grade", "this grade"])
    for name, sign in ("score_change", -1), ("same_age_change", -1), ("scoring_higher", 1):
        print(name, harness.intervals(sign * levels[f"repeaters_{name}"]).dropna(), sep="\n")
    check = fit.check(draws=100, progress=False)
    for name in f"{subject}_mean", "retentions":
        gap = check["observed_data"][name] - check["posterior_predictive"][name]
        print(name, harness.intervals(gap.transpose(*SAMPLE_DIMS, ...)).dropna(), sep="\n")


def sustaining_effects() -> None:
    """The study, and the same without each of its additions."""
    fit = be.load("posteriors/retention_sustaining_effects.nc")
    _retention("The study", fit, "math")
    print(fit.summary().filter(regex=r"^(reli|fade|pers|school_\w+_sd)", axis=0).iloc[:, :4])
    first_score = {"knowledge_covariates": f"first_math + first_grade + {_TRAITS}"}
    rivals: dict[str, dict[str, Any]] = {
        "No measurement error": {"reliability": None},
        "No fade-out": {"fade_out": False},
        "Plain regressions": _PLAIN | first_score,
    }
    for title, changes in rivals.items():
        _retention(title, _refit(fit, **changes), "math")
    be.plot_check(fit.check()).savefig("docs/images/retention_checks.png", dpi=80)
    spread = be.retention.individual_effects(fit, tested_grade=2)
    be.retention.plot_individual_effects(spread).savefig("docs/images/retention_spread.png", dpi=80)


def sgp() -> None:
    """The study, and by Laplace the plain regressions that it extends."""
    fit = be.load("posteriors/retention_sgp.nc")
    _retention("The study", fit, "score")
    print(fit.summary().filter(regex=r"^(reli|fade|pers)", axis=0).iloc[:, :4])
    _retention("Plain regressions", _refit(fit, "laplace", **_PLAIN), "score")


def licensure() -> None:
    """The study at three pass marks, and regressions of the same columns."""
    study = be.load("posteriors/retaking_licensure.nc")
    for mark in 126.5, 118.5, 110.5:
        fit = study if mark == study.model.options.pass_mark else _refit(study, pass_mark=mark)
        _verdict(f"A pass mark of {mark}", fit)
        print(fit.summary().filter(regex="^(learning_m|noise|factor)", axis=0).iloc[:, :4])
        result = fit.compare(["ban", "two_attempts"], draws=100, progress=False)
        for name in "passed", "passed_by_luck":
            print(
                name,
                harness.intervals(result.levels[name]),
                harness.intervals(result.effects[name]),
                sep="\n",
            )
    check = study.check()
    for name in "takers", "mean_score", "sd_score", "passed":
        predicted = harness.intervals(check["posterior_predictive"][name])
        print(predicted.assign(**{name: check["observed_data"][name].to_series()}))
    be.plot_check(check).savefig("docs/images/retaking_licensure_checks.png", dpi=80)
    print("Regressions, by Akaike's criterion:", _regressions(study.model.data))


def _regressions(table: pd.DataFrame) -> float:
    """Shares of attempts by country; and normal scores, given both."""
    counts = table.groupby(["abroad", "attempt"]).size()
    total = counts @ np.log(counts / counts.groupby("abroad").transform("sum")) - (len(counts) - 2)
    for retakes, rows in table.groupby(table["attempt"] > 1):
        y = rows[["score"] if retakes else ["odd", "even"]].to_numpy()
        x = np.c_[pd.get_dummies(rows["attempt"]), rows["abroad"]].astype(float)
        residuals = y - x @ np.linalg.lstsq(x, y)[0]
        total += stats.multivariate_normal(cov=np.cov(residuals.T)).logpdf(residuals).sum()
        total -= y.shape[1] * (x.shape[1] + (y.shape[1] + 1) / 2)
    return float(total)


if __name__ == "__main__":
    harness.run_parts(sustaining_effects, sgp, licensure)
