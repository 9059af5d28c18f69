"""Each student's chances from here on, given their record so far."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from bayesedu._types import Array, Params
from bayesedu.analysis.draws import mean_draw
from bayesedu.definition import mixtures
from bayesedu.definition.forecasting import Forecasts
from bayesedu.errors import DataWarning
from bayesedu.ops.symbols import clip
from bayesedu.persistence import economy, likelihood, luck
from bayesedu.persistence.careers import Paths, Simulator
from bayesedu.persistence.data import Histories, each, take
from bayesedu.persistence.setting import Setting
from bayesedu.persistence.state import TOP, Belief, Rules
from bayesedu.persistence.world import Cohort

_PATHS_IN_ALL, _FEWEST_PATHS_A_DRAW = 512, 2
_PATHS_AT_ONCE = 10_000
_SURPRISES = np.linspace(-4, 4, 33)
_EXTREME = 1e-9


class Question(NamedTuple):
    """The mask of students to forecast, the rules ahead, and the last period that counts."""

    chosen: Array
    rules: Rules
    until: float


def whom(seen: Histories, setting: Setting, *, current_only: bool) -> Array:
    """The mask of students without a degree: all of them, or those enrolled in the last term."""
    chosen = ~seen.graduated[seen.is_last]
    current = setting.clock[seen.tick[seen.is_last]] == setting.last_period
    if not current_only and (earlier := int((chosen & ~current).sum())):
        warnings.warn(
            f"The records of {earlier:,} of these students end before "
            f"{setting.calendar.label(setting.last_period)}. Each is forecast as of their own last "
            "term, and nothing is made of their absence since.",
            DataWarning,
            stacklevel=5,
        )
    return chosen & current if current_only else chosen


def prepare(
    cohort: Cohort, seen: Histories, question: Question, draws: list[Params], seed: int
) -> Forecasts:
    """Forecast each student from the end of their last term.

    The chance of graduating is simulated, with a few careers of each student at each draw. Their
    mean over all draws is precise, but one draw's is not. So the same careers are also lived at the
    posterior mean, and the difference, from which the luck cancels, gives the interval.
    """
    chosen, rules, until = question
    if not chosen.any():
        return Forecasts(np.flatnonzero(chosen), lambda _: np.empty((4, 0)), _gather)
    students = _Students(cohort, seen, chosen, rules)
    middle = students.at(mean_draw(draws))
    wanted = _PATHS_IN_ALL * cohort.setting.options.resolution**2
    careers = max(-(-int(wanted) // len(draws)), _FEWEST_PATHS_A_DRAW)

    def at_draw(number: int) -> Array:
        start = students.at(draws[number])
        fortune = luck.even(number * careers, (number + 1) * careers, seed)[0]
        (leaves, graduates), (_, usual) = (one.chances(fortune, until) for one in (start, middle))
        return np.array([leaves, graduates, usual, start.expected_gpa()])

    return Forecasts(np.flatnonzero(chosen), at_draw, _gather)


def _gather(by_draw: Array) -> dict[str, Array]:
    leaves, graduates, at_middle, gpa = by_draw.transpose(1, 0, 2)
    moved = _log_odds(graduates) - _log_odds(at_middle)
    mean = graduates.mean(axis=0)
    spread = expit(_log_odds(mean) + moved - moved.mean(axis=0))
    spread = np.clip(spread + mean - spread.mean(axis=0), 0, 1 - leaves)
    return {"leaves": leaves, "graduates": spread, "expected_gpa": gpa}


def _log_odds(chance: Array) -> Array:
    return logit(np.clip(chance, _EXTREME, 1 - _EXTREME))


def _spread_over(shape: tuple[int, int], values: Any) -> Array:
    return np.broadcast_to(values, shape).ravel()


class _Students:
    """Some students at the end of their records. Their past is lived under the status quo."""

    def __init__(self, cohort: Cohort, seen: Histories, chosen: Array, rules: Rules) -> None:
        self.cohort, self.rules = cohort.of_students(chosen), rules
        own = seen.of_students(chosen)
        self._follow = likelihood.so_far(own, cohort.grid)
        self.tick, self.standing = own.tick[own.is_last], take(own.standing, own.is_last)

    def at(self, params: Params) -> "_Start":
        setting = self.cohort.setting
        world = self.cohort.solve(params, setting.rules)
        log_likelihood, belief = self._follow(world)
        if self.rules != setting.rules:
            world = self.cohort.solve(params, self.rules)
        # The floor leaves the shares as they are for a record that no type could have.
        log_joint = np.log(mixtures.share_values(params))[:, None] + np.fmax(log_likelihood, -1e9)
        kind, student = np.divmod(np.arange(log_joint.size), log_joint.shape[1])
        paths = Paths(
            lane=np.arange(len(kind)),
            point=0,
            kind=kind,
            taste=world.taste[student],
            tick=self.tick[student],
            belief=each(Belief(*belief), np.ravel),
            standing=take(self.standing, student),
            may_graduate=(setting.clock[self.tick] > setting.last_degree_period)[student],
        )
        return _Start(Simulator(world, self.cohort.grid), paths, softmax(log_joint, axis=0))


class _Start:
    """Each student as each type, at one draw. `weights` are the (types, students) chances."""

    def __init__(self, simulator: Simulator, paths: Paths, weights: Array) -> None:
        self.simulator, self.paths, self.weights = simulator, paths, weights
        self.setting = simulator.grid.setting

    def chances(self, fortune: luck.Luck, until: float) -> tuple[Array, Array]:
        """Of leaving now, and of graduating: a mean over careers, whose luck is everyone's."""
        lanes, careers = len(self.paths.lane), fortune.grade.shape[1]
        graduates, together = np.zeros(lanes), max(_PATHS_AT_ONCE // lanes, 1)
        for first in range(0, careers, together):
            points = np.arange(first, min(first + together, careers))[:, None]
            paths = each(
                self.paths._replace(point=points), partial(_spread_over, (len(points), lanes))
            )
            steps = self.simulator.unfold(paths, fortune)
            in_time = self.simulator.period(steps.tick) <= until
            graduates += np.bincount(steps.lane, steps.alive * steps.graduates * in_time, lanes)
        leaves = (1 - steps.graduates[:lanes]) * (1 - steps.goes_on[:lanes])
        return self._mean(leaves), self._mean(graduates / careers)

    def expected_gpa(self) -> Array:
        """Next term's grade, if the student goes on."""
        p, belief, standing = self.simulator.economy, self.paths.belief, self.paths.standing
        performances = belief.mean + economy.surprise_sd(p, standing, belief) * _SURPRISES[:, None]
        own = economy.unwarp(p, standing, performances)
        grades = clip(own + economy.grade_boost(p.rules, standing), 0.0, TOP)
        return self.setting.to_college(self._mean(softmax(-0.5 * _SURPRISES**2) @ grades))

    def _mean(self, values: Any) -> Array:
        return (self.weights * values.reshape(self.weights.shape)).sum(axis=0)
