"""Simulates entrants one by one: for a synthetic table, and for outcomes after the fact."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.definition import mixtures
from bayesedu.ops.jit import kernel
from bayesedu.retaking.economy import Economy
from bayesedu.retaking.grid import blend, stencil
from bayesedu.retaking.panel import Panel
from bayesedu.retaking.solve import Incentives, Setting
from bayesedu.retaking.takers import Takers


class Luck(NamedTuple):
    """Everything random about some entrants, which is held fixed across policies.

    Attributes
    ----------
    student
        The row of the data whose background each entrant has.
    talent
        (entrants, measures): GPA and the noise-free subjects, less their means.
    taste
        (entrants, choices): the utility that each schooling choice brings of itself.
    noise, learning
        Standard normal shocks, (entrants, horizon) and (entrants, learning stages).
    whim
        Standard logistic, (entrants, horizon). No columns if there are no whims.
    """

    student: Array
    type: Array
    talent: Array
    taste: Array
    noise: Array
    learning: Array
    whim: Array


class Lives(NamedTuple):
    """What became of each entrant. `prospect` is the payoff expected before a first attempt."""

    choice: Array
    ability: Array
    attempts: Array
    score: Array
    prospect: Array
    payoff: Array


def draw_luck(economy: Economy, student: Array, rng: np.random.Generator) -> Luck:
    """Draw an entrant with the background of each of `student`."""
    takers, exam, n = economy.takers, economy.exam, len(student)
    variances, axes = np.linalg.eigh(economy.ability.covariance)
    root = axes * np.sqrt(variances.clip(0))[:, None, :]
    normals = rng.standard_normal((n, len(takers.names)))
    shares = mixtures.share_values(economy.params)
    taste = np.zeros((n, 1))
    if takers.schooling:
        taste = takers.schooling.draw_shocks(economy.params, takers.background[student], rng)
    return Luck(
        student,
        np.searchsorted(shares.cumsum()[:-1], rng.random(n)),
        np.einsum("iab,ib->ia", root[takers.group[student]], normals),
        taste,
        rng.standard_normal((n, exam.horizon)),
        rng.standard_normal((n, exam.learning_mean.shape[1])),
        rng.logistic(size=(n, exam.horizon * takers.options.has_whims)),
    )


def live(economy: Economy, luck: Luck) -> Lives:
    """Let entrants choose their schooling, and sit the exam until they take a seat."""
    takers, exam, plans, grid = economy.takers, economy.exam, economy.plans, economy.exam.grid
    group, background = takers.group[luck.student], takers.background[luck.student]
    value = plans.value[:, :, 0]
    choice, schooling = np.zeros_like(group), np.zeros(len(group))
    if economy.schooling_cost is not None:
        net = luck.taste - economy.schooling_cost[background]
        choice = (economy.by_pattern(value)[luck.type, background] + net).argmax(axis=1)
        schooling = net[np.arange(len(group)), choice]
    ability = economy.ability.mean[background * takers.n_choices + choice]
    ability += luck.talent @ economy.ability.weights
    problem = *exam.problem(plans.utility), plans.value_of_retaking
    attempts, score, payoff = careers(*problem, luck, group, ability)
    # One interpolation serves every type and group, with their rows laid end to end.
    position = ((ability - grid.low) / grid.step).clip(0, grid.size - 1)
    position += (luck.type * value.shape[1] + group) * grid.size
    prospect = np.interp(position, np.arange(value.size), value.ravel())
    return Lives(choice, ability, attempts, score, prospect + schooling, payoff + schooling)


def cross_section(economy: Economy, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Replace each student by someone of the same background who sits this year's exam.

    Candidates are drawn from the cohorts of the last `horizon` years until one is still unplaced.
    """
    takers, exam = economy.takers, economy.exam
    measures = np.empty_like(takers.measures)
    attempt, choice = np.empty_like(takers.attempt), np.empty_like(takers.choice)
    waiting = np.arange(len(data))
    while len(waiting):
        student = np.repeat(waiting, max(1, 4096 // len(waiting) // 4))
        luck = draw_luck(economy, student, rng)
        lives = live(economy, luck)
        year = rng.integers(1, exam.horizon + 1, len(student))
        present = np.flatnonzero(lives.attempts >= year)
        found, first = np.unique(student[present], return_index=True)
        picked = present[first]
        attempt[found], choice[found] = year[picked], lives.choice[picked]
        measures[found] = _true_measures(economy, luck, lives, picked, year[picked])
        waiting = np.setdiff1d(waiting, found, assume_unique=True)
    # This year's noise had no part in who is here.
    measures[:, 1:] += rng.normal(0, economy.noise_sd[takers.group, 1:])
    table = data.assign(attempt=np.minimum(attempt, takers.options.top_attempt))
    return _filled(table, takers, measures, choice)


def followed(
    economy: Economy, panel: Panel, data: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Replace each student by an entrant of the same background, who retakes year after year."""
    takers = economy.takers
    luck = draw_luck(economy, np.arange(len(takers.group)), rng)
    lives = live(economy, luck)
    seen = np.minimum(lives.attempts, panel.window)
    student, earlier = np.nonzero(np.arange(economy.exam.horizon) < seen[:, None])
    measures = _true_measures(economy, luck, lives, student, earlier + 1)
    # The subjects' noise must add up to that on which the student acted.
    group, weights = takers.group[student], takers.weights[1:]
    sd, variance = economy.noise_sd[group, 1:], economy.exam.noise_var[group]
    noise = rng.normal(0, sd)
    lacking = np.sqrt(variance) * luck.noise[student, earlier] - noise @ weights
    measures[:, 1:] += noise + sd**2 * weights * (lacking / variance)[:, None]
    table = data[~data["student"].duplicated()].iloc[student].reset_index(drop=True)
    table["attempt"] = earlier + 1
    if "year" in table:
        table["year"] += earlier
    return _filled(table, takers, measures, lives.choice[student])


def _true_measures(economy: Economy, luck: Luck, lives: Lives, who: Array, attempt: Array) -> Array:
    """GPA and the noise-free subjects at an attempt. Learning is spread evenly over subjects."""
    takers, exam, student = economy.takers, economy.exam, luck.student[who]
    group = takers.group[student]
    shocks = exam.learning_mean[group] + np.sqrt(exam.learning_var)[group] * luck.learning[who]
    learnt = (shocks * (np.arange(shocks.shape[1]) < attempt[:, None] - 1)).sum(axis=1)
    pattern = takers.background[student] * takers.n_choices + lives.choice[who]
    measures = economy.ability.means[pattern] + luck.talent[who]
    measures[:, 1:] += learnt[:, None] / takers.weights[1:].sum()
    return measures


def _filled(table: pd.DataFrame, takers: Takers, measures: Array, choice: Array) -> pd.DataFrame:
    columns = dict(zip(takers.names[takers.seen], measures.T[takers.seen], strict=True))
    if takers.schooling:
        columns |= zip(takers.schooling.columns, takers.schooling.flags[choice].T, strict=True)
    for name, values in columns.items():
        table[name] = values
    return table


@kernel
def careers(
    rules: Incentives, setting: Setting, of_retaking: Array, luck: Luck, group: Array, first: Array
) -> tuple[Array, Array, Array]:
    """Each entrant's number of attempts, last score and realised payoff, from a `first` ability.

    Whoever is stopped by the horizon is credited with the value of carrying on, so that realised
    payoffs average to the value function.
    """
    (n, horizon), (discount, grid, marks) = luck.noise.shape, setting
    (_, n_groups, n_stages, size), (_, n_rows, n_scores) = of_retaking.shape, rules.utility.shape
    utility, fallbacks = rules.utility.ravel(), of_retaking.ravel()
    attempts, scores, payoffs = np.empty(n, np.int64), np.empty(n), np.empty(n)
    for i in range(n):
        k, g, ability, paid, weight = luck.type[i], group[i], first[i], 0.0, 1.0
        for attempt in range(horizon):
            t = min(attempt, n_stages - 1)
            score = ability + math.sqrt(rules.noise_var[g]) * luck.noise[i, attempt]
            node, near, _ = stencil((score - grid.low) * grid.splits / grid.step, n_scores)
            seat = blend(near, utility, (g * n_rows + min(t, n_rows - 1)) * n_scores + node)
            node, near, _ = stencil((ability - grid.low) / grid.step, size)
            fallback = blend(near, fallbacks, ((k * n_groups + g) * n_stages + t) * size + node)
            whim = rules.whim_scale[g] * luck.whim[i, attempt] if luck.whim.size else 0.0
            fallback += whim
            if len(marks) and score >= marks[min(attempt, 1)]:
                seat, fallback = 1.0, 0.0
            attempts[i], scores[i] = attempt + 1, score
            payoffs[i] = weight * max(seat, fallback) - paid
            if seat >= fallback:
                break
            paid += weight * (rules.cost[k, g, t] - whim)
            weight *= discount
            if attempt < min(n_stages - 1, luck.learning.shape[1]):
                shock = math.sqrt(rules.learning_var[g, t]) * luck.learning[i, t]
                ability += rules.learning_mean[g, t] + shock
    return attempts, scores, payoffs
