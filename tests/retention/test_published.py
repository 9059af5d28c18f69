"""The paper's figures, at its estimates, on a synthetic population of its size."""

import pytest

from bayesedu.retention import NoRetention, Retention, effects_by_probability, optimal_retention
from tests.retention.schools import fit_at


@pytest.fixture(scope="module")
def model():
    return Retention.example()


@pytest.fixture(scope="module")
def worlds(model):
    return [model.outcomes(Retention.published(), policy) for policy in (None, "no_retention")]


def test_careers_of_tables_c1_and_c2(model):
    career = model.outcomes(Retention.published(), by="exempt_math")["careers"]
    stem, others = (career.sel(exempt_math=flag) for flag in (0, 1))
    assert stem.sel(career="10-11-12") == pytest.approx(0.543, abs=0.03)
    assert stem.sel(career="10-10d") == pytest.approx(0.112, abs=0.03)
    assert others.sel(career="10-11-12") == pytest.approx(0.826, abs=0.03)


def test_score_effects_of_table_8_and_shares_harmed_of_table_14(worlds):
    without = worlds[1].sel(repeaters="earlier grade", tested_grade=12)
    assert -without["repeaters_score_change"].values == pytest.approx([3.93, 8.20], abs=1.5)
    assert without["repeaters_scoring_higher"].values == pytest.approx([0.41, 0.30], abs=0.04)


def test_dropout_effects_of_table_9(worlds):
    effect = worlds[0] - worlds[1]
    assert effect["dropout"] == pytest.approx(0.18, abs=0.04)
    assert effect["repeaters_dropout"] == pytest.approx(0.53, abs=0.04)


def test_completion_of_table_13(worlds):
    assert [float(w["completion"]) for w in worlds] == pytest.approx([0.74, 0.94], abs=0.04)


def test_those_likelier_to_be_retained_gain_more_and_drop_out_more_as_in_figures_5_and_6(model):
    curves = effects_by_probability(fit_at(model, Retention.published()), progress=False)
    curves = curves.squeeze().sel(decision="10", probability=[0.1, 0.3, 0.5, 0.7])
    assert (curves["score"].diff("probability") > 0).all()
    assert (curves["dropout"].diff("probability") > 0).all()
    assert (curves["dropout"].diff("probability", 2) < 0).all()


@pytest.fixture(scope="module")
def optimum(model):
    return optimal_retention(fit_at(model, Retention.published()), progress=False)


def missed(*values, ours):
    mark = pytest.mark.xfail(strict=True, raises=AssertionError, reason=f"we have {ours}")
    return pytest.param(*values, marks=mark)


@pytest.mark.parametrize(
    ("skill_return", "paper"),
    [(0.05, 0.0), missed(0.12, 0.248, ours=0.38), missed(0.14, 0.44, ours=0.61)],
)
def test_best_retention_rates_of_figure_7(optimum, skill_return, paper):
    rate = optimum.at_best["retained"].squeeze().sel(skill_return=skill_return)
    assert rate == pytest.approx(paper, abs=0.04)


def test_figure_7_starts_at_no_retention_and_passes_the_papers_rate_within_a_point_of_12(optimum):
    rate = optimum.at_best["retained"].squeeze()
    assert rate.sel(skill_return=0.05) < 0.001
    assert (rate.diff("skill_return") > -1e-3).all()
    assert rate.sel(skill_return=0.11) < 0.248 < rate.sel(skill_return=0.12)


@pytest.fixture(scope="module")
def gains(model):
    """Retention's effect on earnings at a return of 5%, by how schooling is counted."""
    found = {}
    for count in "grade_passed", "grade_attended", "years_with_repeats":
        wages = {"wages": {"schooling": count}, "skill_returns": [0.05]}
        counted = Retention(model.data, **model.options.to_dict() | wages)
        now, without = (
            counted.outcomes(Retention.published(), policy)["earnings"].item()
            for policy in ("compulsory_schooling", NoRetention(leaving_age=18))
        )
        found[count] = now - without
    return found


def test_the_effect_on_earnings_changes_sign_with_the_count_of_schooling(gains):
    # Our own values, averaged over eight seeds. The tolerance is for one seed's simulation error.
    assert list(gains.values()) == pytest.approx([-10_357, -4_614, 10_251], abs=250)


@pytest.mark.parametrize(
    "count",
    [
        missed("grade_passed", ours=-10_357),
        "grade_attended",
        missed("years_with_repeats", ours=10_251),
    ],
)
def test_the_effect_on_earnings_of_section_8(gains, count):
    assert gains[count] == pytest.approx(-4_781, rel=0.1)
