"""The figures of De Groote (2023), from the published values on a synthetic population."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

from bayesedu.tracking import priors, published
from tests.tracking.projection import project_effort


def table(text):
    """Cells by policy and outcome, in percentage points and thousands of dollars."""
    return pd.read_csv(StringIO(text), sep=r"\s+", na_values=".").stack().dropna()


# Tables 5, 6, E2 and H1: the status quo, and then effects.
PAPER = table("""
                     academic dropout  any_b any_c delay enrolment graduation welfare ses_gap
status_quo              40.02   14.17  37.53 30.69 33.22     58.15      44.25       .   39.73
repeat                   0.17    3.94 -10.23 -0.23  9.48     -1.76      -1.70   -2.14       .
downgrade               -1.13   -1.61  -3.49 -2.15 -9.82     -1.40      -0.30   -1.02       .
repeat_frozen           -0.61    4.70  -6.32  0.22 11.61     -3.02      -2.69   -2.23       .
downgrade_frozen        -1.88   -1.46  -0.86 -1.69 -9.19     -2.27      -1.12   -0.99       .
leave_at_15             -0.25   12.38   0.25 -2.15 -4.91     -2.12      -0.79    0.88       .
upgrading                0.67    5.02  11.41 10.77  8.37     -0.17      -0.69    1.71       .
equal_college               .   -0.54      .     . -0.18         .       5.51    0.94   -7.53
equal_costs                 .   -7.08      .     . -0.98         .       3.65    9.06   -4.99
equal_fixed_costs           .   -1.36      .     .  2.32         .       1.80    6.39   -2.46
equal_marginal_costs        .   -5.70      .     . -3.27         .       1.88    2.48   -2.57
equal_ability               .   -8.49      .     . -3.34         .      13.65    4.69  -18.78
""")
# What this code gave for the 1,500 pupils of `flanders`. It is a record, not a second source.
PINNED = table("""
                     academic dropout   any_b  any_c  delay enrolment graduation welfare ses_gap
status_quo             41.119  13.129  36.798 29.233 32.517    58.555     44.149       .  33.920
repeat                  0.183   3.879 -10.479 -0.150  9.939    -2.288     -2.076  -2.404       .
downgrade              -1.469  -1.352  -2.982 -1.892 -9.075    -1.427     -0.373  -0.892       .
repeat_frozen          -0.901   5.521  -6.462  0.677 13.134    -3.892     -3.338  -2.664       .
downgrade_frozen       -2.613  -1.241  -0.585 -1.553 -8.788    -2.147     -1.042  -0.984       .
leave_at_15            -0.470  11.832   0.254 -1.504 -4.504    -2.276     -0.920   1.025       .
upgrading              10.656  -0.816  13.109  1.326 -0.816     7.506      4.646   4.225       .
equal_college               .  -0.595       .      . -0.219         .      5.864   0.942  -8.152
equal_costs                 .  -5.756       .      . -0.603         .      3.886   9.013  -5.402
equal_fixed_costs           .  -1.317       .      .  3.007         .      1.862   6.510  -2.589
equal_marginal_costs        .  -4.705       .      . -3.333         .      1.946   2.284  -2.705
equal_ability               .  -5.881       .      . -4.925         .     14.037  14.684 -19.514
""")
WRONG_SIGN = {"upgrading": ["dropout", "delay", "enrolment", "graduation"]}
WRONG_SIZE = {
    "status_quo": ["ses_gap"],
    "repeat_frozen": ["any_c", "delay", "graduation", "welfare"],
    "leave_at_15": ["academic"],
    "upgrading": PAPER["upgrading"].index,
    "equal_ability": ["dropout", "delay", "welfare"],
}


def cells(figures, misses):
    """A test for each figure. A known miss must go on failing, and says by how much."""
    for cell, paper in figures.items():
        reason = f"the paper has {paper}, and we have {PINNED[cell]}"
        miss = pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
        marks = [miss] if cell[1] in misses.get(cell[0], ()) else []
        yield pytest.param(cell, id="-".join(cell), marks=marks)


@pytest.fixture(scope="module")
def ours(flanders, truth):
    params, named = flanders._read_params(truth), flanders.policies
    rows = [
        {name: np.ravel(x)[-1] * (1e-3 if name == "welfare" else 100) for name, x in found.items()}
        for found, _ in flanders._evaluate(params, list(named.values()), flanders._groups(None), 0)
    ]
    found = pd.DataFrame(rows, ["status_quo", *named]).rename(columns={"final_track": "academic"})
    found.iloc[1:] -= found.iloc[0]
    return found.stack()


def test_our_own_values_have_not_moved(ours):
    pd.testing.assert_series_equal(ours[PINNED.index], PINNED, rtol=0, atol=0.002)


@pytest.mark.parametrize("cell", list(cells(PAPER.drop("status_quo"), WRONG_SIGN)))
def test_effects_have_the_papers_sign(ours, cell):
    assert np.sign(ours[cell]) == np.sign(PAPER[cell])


@pytest.mark.parametrize("cell", list(cells(PAPER, WRONG_SIZE)))
def test_figures_have_the_papers_size(ours, cell):
    # Never more than half of the figure, so that no effect at all cannot pass.
    tolerance = min(0.4 if cell[1] in ("graduation", "welfare") else 1.5, abs(PAPER[cell]) / 2)
    assert ours[cell] == pytest.approx(PAPER[cell], abs=tolerance)


def test_equal_ability_buys_welfare_with_graduation_at_the_rate_of_table_j20(ours):
    # Per standard deviation of maths, and of language.
    lowest, highest = 11.58 / 14.98, 16.27 / 15.38
    assert lowest < ours["equal_ability", "welfare"] / ours["equal_ability", "graduation"] < highest


def test_effects_of_tracks_are_within_two_standard_errors_of_table_4(flanders, truth):
    effects = 100 * flanders.track_effects(truth)["graduation"]
    table = {
        "academic+classics+math": (8.2, 1.9),
        "academic+classics": (5.4, 2.1),
        "academic+math": (9.6, 1.8),
        "middle_theoretical+math": (5.8, 3.9),
        "middle_theoretical": (-9.5, 2.8),
        "middle_practical": (-20.1, 3.2),
        "vocational": (-37.2, 3.4),
        "delay": (-12.3, 1.3),
    }
    for treatment, (paper, error) in table.items():
        tolerance = min(2 * error, abs(paper) / 2)
        assert effects.sel(treatment=treatment).item() == pytest.approx(paper, abs=tolerance)


def test_costs_give_back_the_papers_tables(flanders, truth):
    found = flanders.costs(truth).sel(unit="minutes")
    assert found["fixed_cost"].sel(term="repeat") == pytest.approx(274.7)
    assert found["fixed_cost"].sel(term="travel") == pytest.approx(1)
    dollars = flanders.costs(truth)["diploma_value"].sel(unit="dollars", award="diploma")
    assert dollars == pytest.approx(512.2 * 177 / 6)
    marginal = found["log_marginal_cost"].to_series()
    assert np.isnan(marginal["part_time"])
    gaps = (marginal - pd.Series(published.LOG_MARGINAL_COST_MINUTES)).dropna().abs()
    # The paper's standard errors are 0.05 to 0.84.
    assert gaps.median() < 0.05
    assert gaps.max() < 0.5


def test_the_effort_index_is_the_projection_of_optimal_effort(flanders, truth):
    params, layout = flanders._read_params(truth), flanders._layout
    programs = [layout.lattice.rules.name(program) for program in layout.lattice.rules.programs]
    log_costs = [
        published.LOG_MARGINAL_COST_MINUTES[term]
        + np.log(params["travel_cost"]) * (term in programs)
        for term in flanders._coords["fixed_cost_term"]
    ]
    projected = project_effort(layout, priors.flattened(params), 0.9, np.append(log_costs, 0))
    stored = np.append(params["effort"], params["type_shortfall"])
    # The stored index comes from the 5,158 pupils of the full example, and these are 1,500 others.
    np.testing.assert_allclose(projected, stored, atol=0.06)
