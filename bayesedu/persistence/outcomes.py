"""The outcomes of a policy for an entering cohort, from careers simulated to their end."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesedu._types import Array
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords
from bayesedu.persistence import economy, luck
from bayesedu.persistence.careers import Simulator
from bayesedu.persistence.data import Entrants
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import Standing

YEARS = (4, 5, 6, 8)

OUTCOMES = {
    "graduation": Outcome("share who graduate", "share", better="higher"),
    "graduation_within": Outcome("share who graduate in time", "share", ("years",), "higher"),
    "retention": Outcome("share enrolled a year after entry", "share", better="higher"),
    "dropout": Outcome("share gone for good by the end of the term", "share", ("term",), "lower"),
    "dropout_averted": Outcome("share of the status quo's dropout averted", "share", (), "higher"),
    "dismissed": Outcome("share dismissed", "share", better="lower"),
    "terms_to_degree": Outcome("terms that a graduate was enrolled", "terms", better="lower"),
    "spending": Outcome("spending per entrant", "dollars"),
    "helped": Outcome("share who graduate only under the policy", "share", better="higher"),
    "harmed": Outcome("share who graduate only without the policy", "share", better="lower"),
}

_PATHS, _FEWEST_PATHS_IN_GROUP = 1024, 256


def coords(setting: Setting) -> Coords:
    """The labels of the outcomes' dims."""
    return {"years": YEARS, "term": range(1, YEARS[0] * setting.per_year + 1)}


class Sample(NamedTuple):
    """The students and the luck of the paths, which are the same under every policy."""

    student: Array
    kind: Array
    told: Array
    point: Array
    fortune: luck.Luck


@dataclass
class Solution:
    """A solved world. Careers are simulated once the groups are known, so that each gets enough.

    Attributes
    ----------
    order
        The students, with those who are alike next to each other.
    """

    simulator: Simulator
    entrants: Entrants
    order: Array
    shares: Array
    seed: int
    _followed: tuple[Groups, Sample, dict[str, Array]] | None = field(default=None, init=False)

    def follow(
        self, groups: Groups, sample: Sample | None = None
    ) -> tuple[Sample, dict[str, Array]]:
        """The sample, and each path's outcomes."""
        if self._followed is None or self._followed[0] is not groups:
            sample = sample or self._sample(groups)
            self._followed = groups, sample, _tally(self.simulator, self.entrants, sample)
        return self._followed[1:]

    def _sample(self, groups: Groups) -> Sample:
        """Draw as many paths for each group, its students in proportion to their weights."""
        count = len(groups.labels)
        wanted = _PATHS * self.simulator.grid.setting.options.resolution**2 * min(1, 2 / count)
        each = max(2 ** round(np.log2(wanted)), _FEWEST_PATHS_IN_GROUP)
        point, (fortune, at_entry) = np.tile(np.arange(each), count), luck.even(0, each, self.seed)
        of_student, of_type, of_ability = at_entry[:, point]
        order = self.order[np.argsort(groups.of_student[self.order], kind="stable")]
        totals = np.bincount(groups.of_student, groups.weights, count)
        targets = (totals.cumsum() - totals).repeat(each) + of_student * totals.repeat(each)
        student = order.take(np.searchsorted(groups.weights[order].cumsum(), targets), mode="clip")
        kind = np.searchsorted(self.shares.cumsum()[:-1], of_type)
        return Sample(student, kind, ndtri(of_ability), point, fortune)


def measure(solution: Solution, baseline: Solution, groups: Groups) -> dict[str, Array]:
    """Each of `OUTCOMES`, by group."""
    sample, before = baseline.follow(groups)
    _, paths = solution.follow(groups, sample)
    count = len(groups.labels)
    any_weight = np.where(np.bincount(groups.of_student, groups.weights, count) > 0, 1.0, np.nan)

    def mean(values: Array) -> Array:
        return (values.reshape(*values.shape[:-1], count, -1).mean(axis=-1) * any_weight).T

    found = {name: mean(values) for name, values in paths.items()}
    gain = paths["graduation"] - before["graduation"]
    return found | {
        "dropout_averted": mean(gain) / np.maximum(1 - mean(before["graduation"]), 1e-12),
        "terms_to_degree": found["terms_to_degree"] / np.maximum(found["graduation"], 1e-300),
        "helped": mean(np.maximum(gain, 0)),
        "harmed": mean(np.maximum(-gain, 0)),
    }


def _tally(simulator: Simulator, entrants: Entrants, sample: Sample) -> dict[str, Array]:
    """Each path's chance of each outcome, on the last axis."""
    setting, size = simulator.grid.setting, len(sample.student)
    first = simulator.entering(entrants, sample.student, sample.kind, sample.told)
    steps = simulator.unfold(first._replace(point=sample.point), sample.fortune)
    lane, tick, number, _, _, alive, graduates, dismissed, goes_on, spending, _ = steps

    def total(values: Array) -> Array:
        return np.bincount(lane, values, size)

    period = simulator.period(tick)
    elapsed = period - simulator.period(first.tick + 1)[lane]
    years = (elapsed + setting.degree_lag[period % setting.per_year]) / setting.per_year
    degree, no_degree = alive * graduates, alive * (1 - graduates)
    last = coords(setting)["term"][-1]
    leaves = np.zeros((last + 1, size))
    leaves[np.minimum(number - 1, last), lane] = no_degree * (1 - goes_on)
    at_entry = economy.spending(simulator.economy.rules, Standing())
    return {
        "graduation": total(degree),
        "graduation_within": np.array([total(degree * (years < limit)) for limit in YEARS]),
        "retention": total(alive * (elapsed == setting.per_year)),
        "dropout": leaves[:-1].cumsum(axis=0),
        "dismissed": total(no_degree * dismissed),
        "terms_to_degree": total(degree * number),
        "spending": at_entry + total(no_degree * goes_on * spending),
    }
