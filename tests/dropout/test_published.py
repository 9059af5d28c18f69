"""Table 3A of Stinebrickner and Stinebrickner (2013), on the synthetic and partly tuned example."""

import pytest

import bayesedu as be

# Percent, by outcome, policy and semester: the paper's, and ours as last measured.
FIGURES = {
    ("dropout", None, 3): (19.3, 11.9),
    ("dropout", None, 5): (35.5, 27.3),
    ("dropout", None, 7): (48.3, 43.0),
    ("dropout", "no_learning", 3): (10.6, 7.7),
    ("dropout", "no_learning", 5): (19.4, 17.6),
    ("dropout", "no_learning", 7): (30.9, 32.4),
    ("dropout", "no_fail", 7): (46.3, 39.4),
    ("dropout", "no_earnings_channel", 7): (38.6, 36.8),
    ("dropout", "no_enjoyment_channel", 7): (34.4, 33.6),
    ("dropout_averted", "no_learning", 3): (45, 35.1),
    ("dropout_averted", "no_learning", 5): (45, 35.4),
    ("dropout_averted", "no_learning", 7): (36, 24.6),
}
# The smallest effect in the paper's table, in points.
NEAR = 2.0


@pytest.fixture(scope="module")
def percent():
    model = be.Dropout.example()
    found = {p: model.outcomes(model.published(), p) for p in [None, *model.policies]}
    return lambda outcome, policy, t: 100 * float(found[policy][outcome].sel(semester=t))


def test_our_figures_are_those_of_the_manual(percent):
    ours = {cell: pair[1] for cell, pair in FIGURES.items()}
    assert {cell: percent(*cell) for cell in FIGURES} == pytest.approx(ours, abs=0.1)


def test_the_policies_lower_dropout_in_the_papers_order(percent):
    cells = [cell for cell in FIGURES if cell[0] == "dropout" and cell[2] == 7]
    rates = [percent(*cell) for cell in sorted(cells, key=lambda cell: FIGURES[cell][0])]
    assert rates == sorted(set(rates))


def against_the_paper():
    for cell, (theirs, ours) in FIGURES.items():
        miss = pytest.mark.xfail(strict=True, reason=f"we get {ours}, and the paper {theirs}")
        marks = [miss] * (abs(ours - theirs) > NEAR)
        yield pytest.param(cell, theirs, marks=marks, id="-".join(map(str, cell)))


@pytest.mark.parametrize(("cell", "theirs"), list(against_the_paper()))
def test_a_figure_is_near_the_papers(percent, cell, theirs):
    assert percent(*cell) == pytest.approx(theirs, abs=NEAR)
