"""What a policy is judged by: attainment, certificates, college, and welfare in its four parts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayesedu._types import Array
from bayesedu.core.outcomes import Groups, Outcome
from bayesedu.tracking.college import CollegeOdds
from bayesedu.tracking.counterfactual import Batch, type_shares
from bayesedu.tracking.respond import TOTALS
from bayesedu.tracking.status import gap
from bayesedu.tracking.terms import Layout

WELFARE = "welfare", "fixed_costs", "variable_costs", "exit_payoff", "taste_shocks"
SAVINGS = "total", "school places", "taxes on earnings"
_PER_YEAR = "nonpositive_cost", "no_effort"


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
