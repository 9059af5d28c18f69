"""Careers simulated from a fit to MIDFIELD's institution B, against the real ones."""

import pytest

from bayesedu.study.spec import Study
from tests.public_data import needs

pytestmark = [
    needs("midfield", "student.rda", "degree.rda", "term.rda"),
    pytest.mark.filterwarnings("ignore::bayesedu.FitWarning", "ignore::bayesedu.DataWarning"),
]


def missed(*values, by):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=f"off by {by}", strict=True))


@pytest.fixture(scope="module")
def miss(request):
    model = Study.read(request.config.rootpath / "models/persistence.toml").build()
    fit = model.fit(method="laplace", draws=100, seed=1, progress=False)
    check = fit.check(draws=60, progress=False)
    simulated = check["posterior_predictive"].to_dataset().mean(["chain", "draw"])
    return abs(simulated - check["observed_data"].to_dataset())


@pytest.mark.parametrize("years", [missed(4, by="2.4 points"), 6])
def test_graduation_is_within_two_points(miss, years):
    assert miss["graduation_within"].sel(years=years) <= 0.02


def test_mean_grades_are_within_three_hundredths(miss):
    assert miss["mean_grade"].max() <= 0.03


@pytest.mark.parametrize(
    ("bands", "terms"),
    [
        missed(["0 to 1.5"], [1], by="4.5 points"),
        missed(["1.5 to 2"], [2, 4], by="2.4 and 3.0 points"),
        (["1.5 to 2"], [1, 3, 5, 6]),
        (["2 to 2.5", "2.5 to 3", "3 to 4"], range(1, 8)),
    ],
)
def test_exits_are_within_two_points(miss, bands, terms):
    assert miss["exits_by_gpa"].sel(gpa_band=bands, term=list(terms)).max() <= 0.02
