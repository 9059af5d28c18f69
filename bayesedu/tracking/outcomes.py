"""What a policy is judged by: attainment, certificates, college, and welfare in its four parts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayesedu._types import Array
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.tracking.counterfactual import Batch, type_shares
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.respond import TOTALS
from bayesedu.tracking.solve import COLLEGES, Tables
from bayesedu.tracking.status import gap

WELFARE = "welfare", "fixed_costs", "variable_costs", "exit_payoff", "taste_shocks"
SAVINGS = "total", "school places", "taxes on earnings"
_PER_YEAR = "nonpositive_cost", "no_effort"


class CollegeOdds(NamedTuple):
    """Odds against no college and no degree, as factors whose last axis is the option.

    Attributes
    ----------
    pupil
        (2, blocks, LANES, colleges), for entry and for the degree.
    schooling
        (2, exits, colleges); zero for an exit without a diploma.
    match
        (colleges entered, colleges).
    """

    pupil: Array
    schooling: Array
    match: Array

    @classmethod
    def of(cls, layout: Layout, tables: Tables, blocks: Array) -> Self:
        count, first = len(layout.system.colleges), layout.first_college
        loading, source = tables.loading[first:], layout.links.source[first:]
        index = loading[:, :-1] @ blocks[:, : loading.shape[1] - 1]
        index += loading[:, -1:] * blocks[:, source]
        pupil = np.exp(index).reshape(len(blocks), 2, count, blocks.shape[2]).transpose(1, 0, 3, 2)
        opens = np.array([way.award == "diploma" for way in layout.lattice.exits])
        schooling = (
            np.exp(tables.leaving[:, COLLEGES:]).reshape(len(opens), 2, count).swapaxes(0, 1)
        )
        return cls(pupil, schooling * opens[:, None], np.exp(tables.match[:count]))

    def chances(self) -> tuple[Array, Array]:
        """The (blocks, exits, LANES) chances of enrolling and of graduating, after each exit."""
        (entry, degree), (by_exit, degree_by_exit) = self.pupil, self.schooling
        # Options that lead to the same odds of each degree, such as campuses, are taken together.
        match, kind = np.unique(self.match, axis=0, return_inverse=True)
        against = 1 / (1 + entry @ by_exit.T)
        graduating = np.zeros_like(against)
        for k, row in enumerate(match):
            odds = degree @ (degree_by_exit * row).T
            graduating += (entry @ (by_exit * (kind == k)).T) * (odds / (1 + odds))
        return (1 - against).swapaxes(1, 2), (graduating * against).swapaxes(1, 2)


def declare(unit: str, college: bool, status: bool, fiscal: bool) -> dict[str, Outcome]:
    """The outcomes, with welfare in `unit`."""
    result = {
        "dropout": Outcome("share leaving without a qualification", "share", better="lower"),
        "delay": Outcome("share repeating at least one grade", "share", better="lower"),
    }
    if college:
        result["graduation"] = Outcome("share with a college degree", "share", better="higher")
    result["welfare"] = Outcome("expected lifetime utility at entry", unit, better="higher")
    if college:
        result["enrolment"] = Outcome("share entering college", "share", better="higher")
    if college and status:
        about = "gap in college degrees between high and low status"
        result["ses_gap"] = Outcome(about, "share", better="lower", by_group=False)
    if fiscal:
        about = "public money saved on repeated years, for each pupil"
        result["fiscal_saving"] = Outcome(about, "dollars", ("saving",), "higher")
    return result | {
        "final_track": Outcome("share qualifying in each track", "share", ("track",)),
        "any_b": Outcome("share with at least one B certificate", "share", better="lower"),
        "any_c": Outcome("share with at least one C certificate", "share", better="lower"),
        "fixed_costs": Outcome("fixed costs of school, subtracted in welfare", unit),
        "variable_costs": Outcome("costs of effort, subtracted in welfare", unit),
        "exit_payoff": Outcome("payoff after school, added in welfare", unit),
        "taste_shocks": Outcome("taste shocks at school, added in welfare", unit),
        "no_effort": Outcome("share of pupil-years at zero effort", "share"),
        "nonpositive_cost": Outcome("share of pupil-years with no positive marginal cost", "share"),
    }


@dataclass
class Solution:
    """Each pupil's expected outcomes; and the status quo's cost regression, once a policy asks."""

    by_pupil: Mapping[str, Array]
    regression: Array | None = None


def collect(layout: Layout, batches: Iterable[Batch], per_util: float) -> Solution:
    """Average each pupil's outcomes over types. `per_util` converts welfare."""
    exits, tracks = layout.lattice.exits, len(layout.system.tracks)
    # Rows for each track and then dropout, whose track is -1.
    finishes = np.eye(tracks + 1)[[way.program.track for way in exits]].T
    parts = []
    for batch in batches:
        leaving = batch.response.mass[:, len(layout.lattice.moves) :]
        chances = CollegeOdds.of(layout, batch.tables, batch.blocks).chances()
        college = [(leaving * chance).sum(axis=1, keepdims=True) for chance in chances]
        parts.append(np.concatenate([finishes @ leaving, *college, batch.response.totals], axis=1))
    by_type = layout.pupils.from_lanes(np.concatenate(parts))
    means = np.einsum("pm,pmk->pk", type_shares(layout, batch.tables), by_type)
    names = "dropout", "enrolment", "graduation", *TOTALS
    by_pupil = dict(zip(names, means[:, tracks:].T, strict=True))
    by_pupil |= {name: by_pupil[name] * per_util for name in WELFARE}
    return Solution(by_pupil | {"final_track": means[:, :tracks]})


def fiscal_saving(
    solution: Solution, baseline: Solution, groups: Groups, costs: tuple[float, float]
) -> Array:
    """The (groups, `SAVINGS`) saving of Appendix E.4: a year's costs for each pupil not delayed."""
    fewer = groups.mean(baseline.by_pupil["delay"] - solution.by_pupil["delay"])
    return np.outer(fewer, [sum(costs), *costs])


def measure(solution: Solution, groups: Groups, high_status: Array | None) -> dict[str, Array]:
    """Every outcome that `declare` can name, by group."""
    result = {name: groups.mean(values) for name, values in solution.by_pupil.items()}
    result |= {name: result[name] / result["years_with_effort"] for name in _PER_YEAR}
    if high_status is not None:
        degrees = solution.by_pupil["graduation"]
        result["ses_gap"] = np.array(gap(degrees, high_status, groups.weights))
    return result
