"""Records that end early, start late or have holes; and what a fit then says of itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayesedu as be
from bayesedu.tracking import FLANDERS, College, SchoolSystem, Track, published, two_tracks
from bayesedu.tracking.lattice import Exit, Lattice
from bayesedu.tracking.simulate import describe_states
from tests import contract
from tests.public_data import needs
from tests.tracking import reference

TINY = replace(two_tracks.SYSTEM, first_grade=10, max_years=4, entry_ages=(15,))
OPTIONS = {"system": TINY, "n_types": 2}


@pytest.fixture(scope="module")
def everyone():
    """Every complete history of a tiny system, with its log probability at some values."""
    lattice = Lattice(TINY)
    draft = be.Tracking(
        be.tracking.data.straight_through(
            two_tracks.population(2, np.random.default_rng(0)).assign(entry_age=15), TINY
        ),
        **OPTIONS,
    )
    described = dict(
        zip(lattice.choices_in, describe_states(draft._layout).to_dict("records"), strict=True)
    )

    def histories(state):
        for choice in lattice.choices_in[state]:
            if not isinstance(choice, Exit):
                for certificate in lattice.rules.certificates(choice.node.stage):
                    for rest, end in histories((choice.node, certificate)):
                        yield [described[choice.node, certificate], *rest], end
            elif choice.youngest <= 15:
                ends = [("none", "none"), ("college", "none"), ("college", "college")]
                yield from (([], end) for end in ends[: 1 + 2 * (choice.award == "diploma")])

    table = pd.DataFrame(
        {"student": k, "year": t, **row, "college": college, "degree": degree, "entry_age": 15}
        for k, (rows, (college, degree)) in enumerate(histories(lattice.start))
        for t, row in enumerate(rows, 1)
    )
    model = be.Tracking(table, **OPTIONS)
    (params,) = contract.prior_draws(model, 1)
    log_chance = model.log_likelihood(params).to_series()
    assert logsumexp(log_chance) == pytest.approx(0, abs=1e-12)
    return table, params, log_chance


HIDDEN = {
    "censored": lambda t: t[t["year"] <= 2].assign(last_year=2, college=None, degree=None),
    "late": lambda t: t[t["year"] >= 3],
    "gap": lambda t: t[(t["year"] != 2) | ~t["student"].duplicated(keep="last")],
    "no certificates": lambda t: t.assign(certificate=None),
    "no grades or degrees": lambda t: t.assign(certificate=None, grade=np.nan, degree=None),
    "degrees alone": lambda t: t.assign(college=None),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_the_likelihood_is_the_sum_over_the_histories_that_look_alike(everyone, kind):
    table, params, log_chance = everyone
    seen = HIDDEN[kind](table.assign(entry_year=1, last_year=9))
    looks = seen.set_index("student").groupby("student").apply(lambda t: str(t.values.tolist()))
    expected = log_chance[looks.index].groupby(looks).transform(logsumexp)
    # Late entrants are in the data only if they stayed, and the others' total is one.
    expected -= logsumexp(log_chance[looks.index])
    model = be.Tracking(seen, **OPTIONS, incomplete=True)
    assert looks.duplicated().any()
    np.testing.assert_allclose(model.log_likelihood(params), expected, atol=1e-10)
    contract.assert_gradient_matches_differences(model, [params])


def test_missing_electives_are_summed_over_in_flanders(few, truth):
    rows = few.data[
        few.data["student"] == few.data.query("classics_allowed == 'academic'")["student"].iloc[0]
    ]
    last = rows.index[rows["classics_allowed"] == "academic"][-1]
    each = []
    for allowed in "none", "academic":
        rows.loc[last, "classics_allowed"] = allowed
        try:
            each.append(reference.log_likelihood(truth, rows))
        except (ValueError, AssertionError):  # The next year's program rules it out.
            continue
    table = few.data.assign(last_year=99)
    table.loc[last, "classics_allowed"] = None
    model = be.Tracking(table, **published.OPTIONS, incomplete=True)
    found = model.log_likelihood(truth).sel(student=rows["student"].iloc[0])
    assert found == pytest.approx(logsumexp(each), abs=1e-10)
    holed = table.assign(certificate=table["certificate"].where(table["year"] % 2 == 0))
    holed = be.Tracking(holed[holed["year"] != 3], **published.OPTIONS, incomplete=True)
    contract.assert_gradient_matches_differences(holed, [truth])


def thinned(table):
    """Cohorts enter and leave the records in different years, and cells are lost at random."""
    rng = np.random.default_rng(0)
    first, last = (
        rng.choice(x, table["student"].max() + 1)[table["student"]] for x in ([1, 1, 3], [3, 9])
    )
    table = table.assign(entry_year=1, last_year=last)
    table["certificate"] = table["certificate"].mask(rng.random(len(table)) < 0.3)
    cut = table.groupby("student")["year"].transform("max") > last
    table[["college", "degree"]] = table[["college", "degree"]].mask(cut)
    return table[(table["year"] >= first) & (table["year"] <= last)]


def test_a_thinned_table_gives_the_same_estimates_with_wider_intervals():
    model = be.Tracking.example(2500, system="two_tracks")
    partial = be.Tracking(thinned(model.data), **two_tracks.OPTIONS, incomplete=True)
    fit = contract.rough_fit(partial)
    contract.assert_recovers(fit, two_tracks.PARAMS, "diploma_value")
    contract.assert_agrees_but_wider(fit, contract.rough_fit(model), *two_tracks.PARAMS)
    assert not partial._doubts(partial._read_params(two_tracks.PARAMS))

    again = be.Tracking(
        partial.simulate(two_tracks.PARAMS, 1), **two_tracks.OPTIONS, incomplete=True
    )
    assert (again._students == partial._students).all()
    contract.assert_score_has_mean_zero(again, two_tracks.PARAMS)
    check = fit.check(draws=20, progress=False)
    for name in "enrolled", "setbacks", "college", "final_program":
        replicates = check["posterior_predictive"][name].stack(sample=["chain", "draw"])
        gap = abs(check["observed_data"][name] - replicates.mean("sample"))
        assert (gap < 4 * replicates.std("sample") + 1e-3).all(), name


def test_errors_point_to_what_would_accept_the_records(small):
    late = small.data[small.data["year"] > 1]
    with pytest.raises(be.DataError, match="incomplete=True"):
        be.Tracking(late, **two_tracks.OPTIONS)
    with pytest.raises(be.DataError, match="needs an 'entry_year'"):
        be.Tracking(late, **two_tracks.OPTIONS, incomplete=True)
    with pytest.raises(be.DataError, match=r"'year', row \d+ .*after 'last_year'"):
        be.Tracking(small.data.assign(last_year=2), **two_tracks.OPTIONS, incomplete=True)


def test_a_fit_fails_where_certificates_and_diplomas_are_worth_nothing(small):
    params = two_tracks.PARAMS | {"diploma_value": [-2.0, 0.0]}
    table = small.simulate(params, 0)
    model = be.Tracking(table, **two_tracks.OPTIONS, priors={"diploma_value": [-2.0, 0.0]})
    problems = " ".join(contract.rough_fit(model).diagnose().problems)
    assert "marginal cost of effort is not positive in" in problems
    assert "diploma is estimated to be worth less than none" in problems


def test_the_fiscal_saving_is_that_of_appendix_e4(flanders, truth, small):
    today, after = flanders.outcomes(truth), flanders.outcomes(truth, "downgrade")
    fewer = float(today["delay"] - after["delay"])
    np.testing.assert_allclose(after["fiscal_saving"] * 0.0982 / fewer, [2910, 950, 1960], atol=5)
    assert fewer > 0.08 and (today["fiscal_saving"] == 0).all()
    assert flanders.system == FLANDERS and "fiscal_saving" not in small._declare_outcomes()
    priced = be.Tracking(small.data, **two_tracks.OPTIONS, repeat_costs=(100, 0))
    assert priced.outcomes(two_tracks.PARAMS, "repeat")["fiscal_saving"][0] < -1


@needs("mvad", "mvad.RData")
def test_records_without_certificates_say_which_policies_they_cannot_inform():
    system = SchoolSystem(
        tracks=(Track("training"), Track("further_education"), Track("school")),
        first_grade=1,
        last_grade=2,
        max_years=6,
        entry_ages=(16,),
        compulsory_age=16,
        last_upgrade_grade=2,
        colleges=(College("higher_education"),),
    )
    with pytest.warns(be.DataWarning, match="rules forbid"):
        model = be.Tracking(be.datasets.mvad(), system=system, incomplete=True, irregular="drop")
    assert len(model._students) > 650 and model.data["certificate"].isna().all()
    assert "cannot inform the policies repeat, downgrade," in model._cautions[0]
    assert not model._support(model.policies["downgrade"], "enrolment").known
    assert model._support(be.tracking.Reform(compulsory_age=18), "enrolment").known
    table = model.simulate(contract.prior_draws(model, 1)[0], 0)
    assert table[["grade", "certificate", "degree"]].isna().all(axis=None)
    assert model._statistics(table).sizes == model._statistics(model.data).sizes
