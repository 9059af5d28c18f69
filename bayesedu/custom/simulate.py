"""Draws new histories for the students of the data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.custom.normal import Normal
from bayesedu.custom.panel import Panel
from bayesedu.custom.problem import WAGE, Problem
from bayesedu.custom.solve import Solution


def simulate(
    problem: Problem,
    panel: Panel,
    solution: Solution,
    shares: Array,
    nodes: Array,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Histories from each student's first state, with the student's position as `student`.

    A student is followed for as long as in the data. One whose choice ended their history there
    could have been seen for longer, and is followed to the data's last period. Gaps stay gaps.
    `nodes` are the weights of `covariates.Nodes`.
    """
    space, moves = problem.space, problem.moves
    actions = len(space.actions)
    first_move = problem.first_move
    branches = np.diff(first_move)
    branch = np.arange(max(branches.max(), 1))
    exits = panel.first_row[1:] - 1
    ended = branches[panel.state[exits] * actions + panel.action[exits]] == 0
    first = panel.period[panel.entry_rows]
    last = np.where(ended, panel.period.max(), panel.period[exits])
    kind, state = _draw(shares.T, rng), panel.state[panel.entry_rows]

    def own(who: Array, read: Callable[[Array], Array]) -> Array:
        """What `read` gives for each of these students' lanes, at their own covariates."""
        lanes = kind[who] * len(nodes) + np.arange(len(nodes))[:, None]
        return np.einsum("kn...,kn->n...", read(lanes), nodes[:, who])

    def choose(who: Array, t: int) -> tuple[Array, Array]:
        shocks, wages, here = problem.shocks, solution.wages, state[who]
        if not (wages and isinstance(shocks, Normal)):
            chances = own(who, lambda lane: solution.share[lane, t, here]).clip(0)
            return _draw(chances, rng), np.full(len(who), np.nan)
        values = own(who, lambda lane: solution.choice_value[lane, t, here])
        offers = np.zeros_like(values)
        paid = np.isin(space.actions, problem.paid)
        offers[:, paid] = own(who, lambda lane: wages.log_wage[lane, t, here])
        return shocks._draw(space.actions, values, offers, wages.shocks, rng)

    def chances_of(who: Array, move: Array) -> Array:
        return own(who, lambda lane: solution.probability[lane[..., None], move]).clip(0)

    rows, recorded = [], []
    for t in range(first.min(), last.max() + 1):
        who = np.flatnonzero((first <= t) & (t <= last))
        action, wage = choose(who, t % space.horizon)
        recorded.append(wage)
        rows.append([who, np.full(len(who), t), state[who], action])
        pair = state[who] * actions + action
        last[who[branches[pair] == 0]] = t
        who, pair = who[branches[pair] > 0], pair[branches[pair] > 0]
        real = branch < branches[pair, None]
        move = first_move[pair, None] + branch * real
        taken = _draw(chances_of(who, move) * real, rng)
        state[who] = moves.target[first_move[pair] + taken]

    columns = np.concatenate(rows, axis=1)
    order, span = np.argsort(columns[0], kind="stable"), len(panel.periods)
    who, when = columns[:2, order]
    seen = np.isin(who * span + when, panel.student * span + panel.period)
    order = order[seen | (when > panel.period[exits][who])]
    student, period, state, action = columns[:, order]
    table = {"student": student, "period": panel.periods.start + period}
    table |= {name: values[state] for name, values in space.columns.items()}
    table["choice"] = space.codes[action]
    cell = period % space.horizon, state, action

    def moment(values: Array, places: Array) -> Array:
        return own(student, lambda lane: values[places[lane, *cell]])

    for name, (mean, sd) in problem.measured.items():
        noise = moment(solution.sds, sd) * rng.standard_normal(len(student))
        table[name] = np.where(mean[0, *cell] >= 0, moment(solution.means, mean) + noise, np.nan)
    if problem.paid:
        table[WAGE] = np.concatenate(recorded)[order]
    return pd.DataFrame(table)


def _draw(probabilities: Array, rng: np.random.Generator) -> Array:
    """One category for each row; never one of probability zero."""
    cumulative = probabilities.cumsum(axis=1)
    return (cumulative <= rng.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)
