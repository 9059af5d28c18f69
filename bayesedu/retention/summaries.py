"""What a fit says of retention: who gains from being held back, and how many should be.

Effects compare a world in which a life repeats a grade with one in which nobody repeats any.
"""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from bayesedu._types import Array, Params
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.optimum import Optimum
from bayesedu.analysis.per_draw import DRAWS, model_of, over_draws
from bayesedu.errors import DataError, unknown
from bayesedu.retention.economy import decisions
from bayesedu.retention.lives import Lives
from bayesedu.retention.model import Retention
from bayesedu.retention.policies import NoRetention, RetainAll, RetentionShift, SchoolPolicy
from bayesedu.retention.records import DROPPED_OUT
from bayesedu.retention.tally import REPEATERS

_POINTS = np.linspace(0.02, 0.98, 25).round(2)
_BINS = 500
# A curve is drawn only where this share of the students lies within half a bandwidth.
_LEAST_SUPPORT = 0.005
_GROUPS = REPEATERS[1:]
# In sds of the subject's scores within a grade.
_EDGES = np.linspace(-5, 5, 51)
# At the ends next to nobody, and nearly everybody, is retained.
_SHIFTS = (-6, -4, -3, -2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3)


class Selection(NamedTuple):
    """One retention decision, as the students who face it for the first time meet it.

    Attributes
    ----------
    observed, unobserved
        (lives,) The index without its type effect and shock; and those two.
    weight
        (lives,)
    type_effects, shares
        (types,)
    """

    observed: Array
    unobserved: Array
    weight: Array
    type_effects: Array
    shares: Array

    def probability(self) -> Array:
        """The probability of retention, given knowledge and covariates."""
        return ndtr(self.observed[:, None] + self.type_effects) @ self.shares

    def quantile(self) -> Array:
        """The rank of the unobservable in the population, from zero to one."""
        return ndtr(self.unobserved[:, None] - self.type_effects) @ self.shares


def effects_by_probability(
    fit: Fit,
    *,
    tested_grade: int | None = None,
    bandwidth: float = 0.1,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """The effect of repeating a grade, by the student's probability of having to (Figures 5-6).

    Parameters
    ----------
    tested_grade
        The grade whose score is compared; by default the last that is tested.
    bandwidth
        The half-width of the Epanechnikov kernel.
    draws, seed, progress
        As in `Fit.compare`.

    Returns
    -------
    `score` (by `subject`) and `dropout`, retained minus promoted, with dims `chain`, `draw`,
    `decision` and `probability`. They are NaN where hardly any student has that probability.
    """
    settings = tested_grade, bandwidth, draws, seed, progress
    return _curves(fit, "probability", Selection.probability, *settings)


def marginal_effects(
    fit: Fit,
    *,
    tested_grade: int | None = None,
    bandwidth: float = 0.2,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Marginal treatment effects (Appendix E), laid out like `effects_by_probability`.

    The last dim is the `quantile` of the retention probit's type effect plus shock, and those at
    high quantiles are the most prone to be retained. Only types, or the `selection` that
    comes with instruments and cut-offs, can give these curves a slope.
    """
    settings = tested_grade, bandwidth, draws, seed, progress
    return _curves(fit, "quantile", Selection.quantile, *settings)


def _curves(
    fit: Fit,
    axis: str,
    position: Callable[[Selection], Array],
    tested_grade: int | None,
    bandwidth: float,
    draws: int,
    seed: int | None,
    progress: bool,
) -> xr.Dataset:
    model = model_of(fit, Retention)
    options, tested_grade = model.options, compared_grade(model, tested_grade)
    if isinstance(bandwidth, bool) or not isinstance(bandwidth, Real) or not 0.01 <= bandwidth <= 1:
        raise DataError(f"'bandwidth' cannot be {bandwidth!r}: it must be from 0.01 to 1.")

    def measure(params: Params, seed: int) -> Array:
        pairs = _paired_lives(model, params, seed, options.grades.index(tested_grade))
        return np.array(
            [[smooth(position(at), y, at.weight, bandwidth) for y in ys.T] for at, ys in pairs]
        )

    results, coords = over_draws(fit, measure, draws, seed, progress)
    dims = [*SAMPLE_DIMS, "decision"]
    curves = xr.Dataset(
        {
            "score": ([*dims, "subject", axis], results[..., :-1, :], {"grade": tested_grade}),
            "dropout": ([*dims, axis], results[..., -1, :]),
        },
        coords
        | {"decision": model._coords["decision"], "subject": list(options.subjects), axis: _POINTS},
        {"note": model._note},
    )
    return curves if options.dropout else curves.drop_vars("dropout")


def _paired_lives(
    model: Retention, params: Params, seed: int, tested_grade: int
) -> list[tuple[Selection, Array]]:
    """For each decision, its (lives, subjects + 1) effects on scores and on dropout."""
    simulator, options = model._simulator, model.options
    world, cohort = simulator.world(params, seed), simulator.cohort
    _, student, weight = simulator.roster
    promoted = simulator.solve(world, NoRetention()).lives
    pairs = []
    for decision in decisions(options):
        retained = simulator.solve(world, RetainAll(options.grades[decision.grade])).lives
        # The two lives are the same until the decision, which only these get to face.
        year = decision.grade - cohort.grade[student]
        takes = cohort.takes[student] & sum(1 << subject for subject in decision.subjects)
        life = np.flatnonzero((year >= 0) & (year < promoted.years) & (takes > 0))
        year, subject = year[life], decision.subjects[0]

        equation = simulator.equations.numbering.retention[decision.grade, subject]
        intercepts = world.table.intercept[equation]
        type_effects = intercepts - intercepts[0]
        observed = intercepts[0] + world.offset[cohort.row[student[life], year], equation]
        weighed, cutoff = list(decision.subjects), simulator.rules(world, SchoolPolicy()).cutoff
        observed += (
            promoted.knowledge[life, year][:, weighed] @ world.table.slope[equation, weighed]
        )
        below = promoted.score[life, year] < cutoff[decision.grade]
        below &= cohort.takes[student[life], None] >> np.arange(below.shape[1]) & 1 == 1
        observed += below[:, weighed] @ world.jump[decision.grade, weighed]
        unobserved = type_effects[world.luck.type[life]] + world.luck.retention[life, year, subject]

        on_time = tested_grade - cohort.grade[student[life]]
        effects = _results(retained, life, tested_grade, on_time + 1)
        effects -= _results(promoted, life, tested_grade, on_time)
        effects[:, [s for s in range(len(options.subjects)) if s not in decision.subjects]] = np.nan
        selection = Selection(observed, unobserved, weight[life], type_effects, world.shares)
        pairs.append((selection, effects))
    return pairs


def _results(lives: Lives, life: Array, grade: int, year: Array) -> Array:
    """Scores, for whoever sits them in this grade and year, and then a dropout flag."""
    scores = scores_in(lives, life, grade, year)
    return np.column_stack([scores, lives.ending[life] == DROPPED_OUT])


def smooth(x: Array, y: Array, weights: Array, bandwidth: float) -> Array:
    """Weighted local linear regression of `y`, where it is not NaN, on `x` from zero to one."""
    x, y, weights = (values[~np.isnan(y)] for values in (x, y, weights))
    place = np.minimum((x * _BINS).astype(np.int64), _BINS - 1)
    count, total = np.bincount(place, weights, _BINS), np.bincount(place, weights * y, _BINS)
    distance = (np.arange(_BINS) + 0.5) / _BINS - _POINTS[:, None]
    weight = np.maximum(1 - (distance / bandwidth) ** 2, 0)
    mass, first, second = ((weight * distance**power) @ count for power in range(3))
    near = np.abs(distance) < bandwidth / 2
    # Students on both sides keep the line from being an extrapolation.
    sides = np.minimum((near & (distance < 0)) @ count, (near & (distance > 0)) @ count)
    supported = (sides > 0) & (near @ count >= _LEAST_SUPPORT * weights.sum())
    level = second * (weight @ total) - first * ((weight * distance) @ total)
    return np.divide(
        level, mass * second - first**2, out=np.full(len(_POINTS), np.nan), where=supported
    )


def compared_grade(model: Retention, given: int | None) -> int:
    """The grade whose scores are compared: by default, the last that is tested."""
    tested = model._coords["tested_grade"]
    grade = tested[-1] if given is None else given
    if not isinstance(grade, Real) or grade not in tested:
        raise unknown("tested grade", grade, tested)
    return int(tested[tested.index(grade)])


def scores_in(lives: Lives, life: Array, grade: int, year: Array) -> Array:
    """The (lives, subjects) knowledge of whoever sits this grade in this year; else NaN."""
    year = np.maximum(year, 0)
    sat = lives.sat[life, year][:, None] >> np.arange(lives.knowledge.shape[2]) & 1 == 1
    sat &= (lives.grade[life, year] == grade)[:, None]
    return np.where(sat, lives.knowledge[life, year], np.nan)


def individual_effects(
    fit: Fit,
    *,
    tested_grade: int | None = None,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """The distribution of retention's effect on a score, among the retained (Figures 3 and 4).

    An effect is a student's knowledge in `tested_grade`, a year late, less what it would have been
    there with no retention. Its spread rests on the shocks of a repeated and of a first-time year
    being independent, which no data can test.

    Parameters
    ----------
    tested_grade, draws, seed, progress
        As in `effects_by_probability`.

    Returns
    -------
    The `mean` effect and the share `harmed`, by `chain`, `draw`, `repeaters` and `subject`; and the
    `density` in each `bin`, whose middle is the coordinate `effect`. NaN for an empty group.
    """
    model = model_of(fit, Retention)
    options, tested_grade = model.options, compared_grade(model, tested_grade)
    grade = options.grades.index(tested_grade)
    within = model._scale.sd_by_grade[grade]
    edges = np.where(within > 0, within, model._scale.sd)[:, None] * _EDGES

    def measure(params: Params, seed: int) -> Array:
        return np.array(
            [
                [_describe(*pair, weight) for pair in zip(effects.T, edges, strict=True)]
                for effects, weight in _effects_by_group(model, params, seed, grade)
            ]
        )

    results, coords = over_draws(fit, measure, draws, seed, progress)
    dims = [*SAMPLE_DIMS, "repeaters", "subject"]
    coords |= {"repeaters": list(_GROUPS), "subject": list(options.subjects)}
    coords["effect"] = ("subject", "bin"), (edges[:, 1:] + edges[:, :-1]) / 2
    return xr.Dataset(
        {
            "mean": (dims, results[..., 0]),
            "harmed": (dims, results[..., 1]),
            "density": ([*dims, "bin"], results[..., 2:]),
        },
        coords,
        {"note": model._note, "grade": tested_grade},
    )


def _effects_by_group(
    model: Retention, params: Params, seed: int, grade: int
) -> list[tuple[Array, Array]]:
    """For each group, the (lives, subjects) effects and the lives' weights."""
    simulator = model._simulator
    world = simulator.world(params, seed)
    lives, promoted = (simulator.solve(world, policy).lives for policy in (None, NoRetention()))
    late = grade - lives.grade[:, 0].astype(np.int64) + 1
    life = np.flatnonzero((late > 0) & (late < lives.years))
    late = late[life]
    effects = scores_in(lives, life, grade, late)
    effects -= scores_in(promoted, life, grade, late - 1)
    repeats = lives.grade[life, late - 1] == grade
    groups = ~repeats, repeats, lives.failed[life, late] == 0
    return [(effects[members], simulator.roster.weight[life[members]]) for members in groups]


def _describe(effects: Array, edges: Array, weights: Array) -> Array:
    """The mean, the share below zero, and the density in each bin."""
    effects, weights = (values[~np.isnan(effects)] for values in (effects, weights))
    if not weights.sum():
        return np.full(len(edges) + 1, np.nan)
    shares = weights / weights.sum()
    density = np.histogram(effects, edges, weights=shares)[0] / np.diff(edges)
    return np.r_[shares @ effects, shares @ (effects < 0), density]


def optimal_retention(
    fit: Fit,
    *,
    leaving_age: int = 18,
    shifts: ArrayLike = _SHIFTS,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Optimum:
    """Search the values of `RetentionShift` for the highest mean earnings, at each return to skill.

    The posterior of the best retention rate is the result's `at_best["retained"]`.

    Parameters
    ----------
    leaving_age
        Schooling is compulsory to this age under every shift, as in the paper.
    shifts
        The grid that is searched.
    draws, seed, progress
        As in `Fit.optimise`.
    """
    if not model_of(fit, Retention).options.skill_returns:
        raise DataError("The model has no earnings to maximise: its 'skill_returns' are empty.")
    family = partial(RetentionShift, leaving_age=leaving_age)
    return fit.optimise(family, shifts, "earnings", draws=draws, seed=seed, progress=progress)
