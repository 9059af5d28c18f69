"""Speed with many majors, and the paper's figures for the entry exam. All data are synthetic.

Run `python -m benchmarks.entry_exam <part> ...`. The part `gains` reads the fit that
`bayesedu fit models/entry_exam.toml` writes.
"""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayesedu as be
from bayesedu.entry_exam import Admission, EntryExam, economy, equilibrium, plot_gains, published
from bayesedu.entry_exam.data import Sample
from bayesedu.entry_exam.rules import ADMITTED, APPLIED, RULES, VALUE
from bayesedu.inference.density import Density
from benchmarks import harness
from tests.entry_exam import tables

SAVED = "posteriors/entry_exam.nc"


def university(n_majors: int, n: int, band: int = 1) -> tuple[EntryExam, dict[str, Any]]:
    """An invented university: the tuned grades and effort, and majors of mixed size and appeal.

    National grades are multiples of `band` below the top one.
    """
    rng = np.random.default_rng(0)
    names = [f"major {k + 1}" for k in range(n_majors)]
    sizes = np.r_[2.0, rng.uniform(0.6, 1.4, n_majors - 1)]
    seats = np.round(sizes / sizes.sum() * n * 230 / 3606).astype(int).tolist()
    sd = rng.uniform(0.9, 1.4, n_majors - 1)
    params = EntryExam.published() | {
        "taste_intercept": sd * norm.ppf(rng.uniform(0.7, 1.5, n_majors - 1) / n_majors),
        "taste_coef": rng.normal(0, 0.15, (n_majors - 1, 1)),
        "taste_sd": sd,
    }
    strictness = np.r_[1.0, rng.uniform(-1, 0.5, n_majors - 1)]
    options = {
        "seats": dict(zip(names, seats, strict=True)),
        "thresholds": {
            name: (186 + 6 * k, 238 + 3 * k) for name, k in zip(names, strictness, strict=True)
        },
    }
    table = published.population(n, rng).assign(major=names[0])
    draft = EntryExam(
        table.assign(national=63 - (63 - table["national"]) // band * band), **options
    )
    return EntryExam(draft.simulate(params, seed=1), **options), params


def _gradient(model: EntryExam) -> dict[str, float]:
    space = Density(model.pymc_model)
    return {
        "patterns": len(model._sample.first),
        "value_and_gradient_ms": harness.milliseconds(lambda: space.evaluate(space.start), 1),
        "gradient_megabytes": harness.peak_megabytes(lambda: space.evaluate(space.start)),
    }


def patterns() -> None:
    """The worst case: no two applicants share a national grade."""
    model = EntryExam.example()
    jitter = np.random.default_rng(0).uniform(0, 0.5, len(model.data))
    table = model.data.assign(national=model.data["national"] + jitter)
    model = EntryExam(table, **model.options.to_dict())
    figures, start = _gradient(model), time.thread_time()
    model.outcomes(model.published())
    harness.show("Continuous grades", figures | {"equilibrium_s": time.thread_time() - start})


def majors() -> None:
    """The gradient with 10 majors, and with the 58 majors and 41,377 applicants of the paper."""
    for n_majors, n in (10, 3606), (58, 3606), (58, 41377):
        figures = _gradient(university(n_majors, n)[0])
        figures["process_gigabytes"] = harness.process_gigabytes()
        harness.show(f"{n_majors} majors, {n:,} applicants", figures)


def ten_majors() -> None:
    """A default fit with 10 majors, and national grades in bands of five points."""
    harness.timed_fit("10 majors", *university(10, 3606, band=5))


def reduced() -> None:
    """A default fit with reduced effort."""
    harness.timed_fit(
        "Reduced effort", EntryExam.example(effort="reduced"), EntryExam.published("reduced")
    )


def gains() -> None:
    """Draw the picture of who gains for the docs."""
    result = be.load(SAVED).compare(by="talent_quintile", draws=48)
    plot_gains(result).savefig("docs/images/entry_exam_gains.png", dpi=90)


def paper() -> None:
    """Our counterparts of the paper's figures."""
    for effort in "optimal", "reduced":
        model = EntryExam.example(effort=effort)
        params = model.published(effort)
        print(f"\n{effort} effort, at cleared seats")
        for rule in RULES:
            result = model.outcomes(params, Admission(rule))
            names = "welfare", "working", "applicants", "stage_1_threshold", "final_threshold"
            print(rule, *(f"{name} {result[name].values.round(3)}" for name in names))
        table = model.data
        score = table["stage_1"] + model.options.national_weight * table["national"]
        print("stage-1 score: mean", score.mean().round(1), "sd", score.std().round(1))

    sample = model._sample
    now = model._economy(model._read_params(params))
    tastes = equilibrium._quasi_random_tastes(now, sample, 64, 0)
    print("\nTables 7a and 8, at the thresholds of Table 9")
    for rule, given in enumerate([published.THRESHOLDS, tables.TWO_CHOICE_THRESHOLDS]):
        thresholds = pd.DataFrame(given).to_numpy().T
        draws, chances = economy.responses(now, sample, tastes, rule, thresholds, 1.0)
        counts = chances.sum(axis=0).round()
        print(RULES[rule], "applicants", counts[APPLIED], "admitted", counts[ADMITTED], end=" ")
        print("welfare", draws[..., VALUE].mean(axis=1).sum().round(1))

    print("\nThe most that the seats could yield, each given to whoever values it most")
    best_first = -np.sort(-_independent_tastes(now, sample), axis=0)
    for seats in (40, 40, 150), (40, 40, 160):
        parts = np.array([best_first[:k, :, d].sum(axis=0).mean() for d, k in enumerate(seats)])
        print("seats", seats, "by major", parts.round(), "in all", parts.sum().round())


def _independent_tastes(now: economy.Economy, sample: Sample) -> np.ndarray:
    """The (applicants, draws, majors) tastes of 500 populations."""
    shape = len(sample.pattern), 500, len(now.taste_sd)
    return economy.draw_tastes(now, sample, np.random.default_rng(0).random(shape))


def accuracy() -> None:
    """What a finer resolution changes."""
    model, params = EntryExam.example(), EntryExam.published()
    finer = EntryExam(model.data, **model.options.to_dict() | {"resolution": 4})
    error = (model.log_likelihood(params) - finer.log_likelihood(params)).values
    figures = {"largest_log_likelihood_error": abs(error).max(), "total_error": error.sum()}
    for rule in RULES:
        coarse, fine = (m.outcomes(params, Admission(rule))["welfare"] for m in (model, finer))
        figures[f"{rule}_percent"] = 100 * (coarse / fine - 1).item()
    harness.show("Against resolution=4", figures)


if __name__ == "__main__":
    harness.run_parts(patterns, majors, ten_majors, reduced, gains, paper, accuracy)
