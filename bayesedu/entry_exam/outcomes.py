"""What is reported under each admission system."""

import numpy as np

from bayesedu._types import Array
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.entry_exam.equilibrium import Equilibrium
from bayesedu.entry_exam.rules import ADMITTED, APPLIED, EFFORT, PASSED, STRATEGIC, VALUE

# Without a floor, the shares who gain and lose would be led by applicants who have no real chance
# under either rule, and whose values differ in the twentieth decimal.
MATERIAL = 1e-4

_MAJOR = ("major",)
_PER_APPLICANT = {
    "mean_welfare": Outcome("mean expected utility, net of effort", "taste sd", better="higher"),
    "effort": Outcome("mean effort", "stage-1 points"),
    "working": Outcome("share who make an effort", "share"),
    "gain": Outcome("share who gain on the status quo", "share", better="higher"),
    "lose": Outcome("share who lose on the status quo", "share", better="lower"),
    "strategic": Outcome("share who do not apply to their favourite", "share", better="lower"),
}
_COUNTS = {
    "applicants": Outcome("applicants, by the major named first", "students", _MAJOR),
    "passed": Outcome("applicants who pass stage 1", "students", _MAJOR),
    "admitted": Outcome("applicants admitted", "students", _MAJOR),
}
_OUTCOMES = {
    "welfare": Outcome("total expected utility, net of effort", "taste sd", better="higher"),
    **{name: _PER_APPLICANT[name] for name in ("effort", "strategic")},
    **_COUNTS,
    **_PER_APPLICANT,
    "stage_1_threshold": Outcome("stage-1 threshold", "points", _MAJOR, by_group=False),
    "final_threshold": Outcome("final threshold", "points", _MAJOR, by_group=False),
    **{
        f"{name}_by_favourite": outcome._replace(
            about=f"{outcome.about}, by favourite major", dims=_MAJOR
        )
        for name, outcome in _PER_APPLICANT.items()
    },
}


def declare(stages: int) -> dict[str, Outcome]:
    """The outcomes. In a single exam, to pass stage 1 is to be admitted."""
    absent = ["passed", "final_threshold"] * (stages == 1)
    return {name: outcome for name, outcome in _OUTCOMES.items() if name not in absent}


def measure(solution: Equilibrium, groups: Groups) -> dict[str, Array]:
    """Each outcome that `declare` can name, for each group."""
    draws, chances = solution.responses
    change = draws[..., VALUE] - solution.baseline_draws[..., VALUE]
    per_draw = {
        "mean_welfare": draws[..., VALUE],
        "effort": draws[..., EFFORT] * solution.returns[0],
        "working": draws[..., EFFORT] > 0,
        "gain": change > MATERIAL,
        "lose": change < -MATERIAL,
        "strategic": draws[..., STRATEGIC],
    }
    shape, applicants = (len(groups.labels), chances.shape[-1]), solution.applicants
    group = groups.of_student[applicants.row]
    cell = (group[:, None] * shape[1] + solution.tastes.argmax(axis=-1)).ravel()
    weight = np.broadcast_to(applicants.weight[:, None] / draws.shape[1], change.shape)

    def total(values: Array | float) -> Array:
        return np.bincount(cell, (weight * values).ravel(), shape[0] * shape[1]).reshape(shape)

    sizes, values = total(1.0), {}
    with np.errstate(invalid="ignore"):
        for name, array in per_draw.items():
            sums = total(array)
            values[name] = sums.sum(axis=1) / sizes.sum(axis=1)
            values[f"{name}_by_favourite"] = sums / sizes
    values["welfare"] = total(draws[..., VALUE]).sum(axis=1)
    copies = groups._replace(of_student=group, weights=applicants.weight)
    for name, stage in zip(_COUNTS, (APPLIED, PASSED, ADMITTED), strict=True):
        values[name] = copies.total(chances[:, stage])
    binding = np.where(np.isfinite(solution.thresholds), solution.thresholds, np.nan)
    values["stage_1_threshold"], values["final_threshold"] = binding.T
    return values
