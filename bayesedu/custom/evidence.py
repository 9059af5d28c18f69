"""Points the likelihood's kernels at the rows of the data."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor
from bayesedu.custom import likelihood
from bayesedu.custom.panel import Panel, entries_of
from bayesedu.custom.problem import WAGE, Problem
from bayesedu.custom.shocks import Choices
from bayesedu.ops.runtime import runtime


def log_likelihood(problem: Problem, panel: Panel, data: pd.DataFrame) -> Tensor:
    """The (lanes, students) log-likelihood, given each student's first state."""
    space, probability, bridges = (
        problem.space,
        problem.primitives.probability,
        panel.bridges(problem),
    )
    pair, target = panel.state * len(space.actions) + panel.action, panel.next_state
    moves = np.where(target >= 0, entries_of(problem, pair, target), 0)
    choices, hidden = np.array([panel.stage(space), panel.state, panel.action]), bridges.hidden

    def steps(values: Tensor, rows: Array, first_row: Array) -> Tensor:
        distinct, of_row = np.unique(rows.T, axis=0, return_inverse=True)
        places = of_row.astype(np.uint32), first_row.astype(np.uint32)
        taken = likelihood.Steps._make((*np.ascontiguousarray(distinct.T), *places, space.lanes))
        return likelihood.STEP_LIKELIHOOD(likelihood.StepParams(values, probability), taken)[0]

    if problem.shocks is None:
        values = problem.solve().choice_value
        total = steps(values, np.vstack([choices, moves]), panel.first_row)
        unseen = steps(values, np.pad(hidden, ((0, 2), (0, 0))), np.arange(hidden.shape[1] + 1))
    else:
        wage = data[WAGE].to_numpy(dtype=np.float64) if problem.paid else np.full(len(data), np.nan)
        wage = np.pad(wage, (0, hidden.shape[1]), constant_values=np.nan)
        terms = _log_choices(problem, np.hstack([choices, hidden]), wage)
        total, unseen = (
            _by_student(terms[:, : len(data)], panel.student, panel, space.lanes),
            terms[:, len(data) :],
        )
        # With one action to choose from, the kernel scores the moves alone.
        total += steps(
            runtime(np.zeros((1, 1, 1, 1))), np.vstack([0 * choices, moves]), panel.first_row
        )
    if len(rows := panel.before_gaps):
        crossing = bridges.log_chance(unseen, probability, space.lanes)
        total += _by_student(crossing, panel.student[rows], panel, space.lanes)
    if not problem.measured:
        return total
    normals = likelihood.NormalParams(problem.means, problem.sds)
    return total + likelihood.NORMAL_LIKELIHOOD(normals, _readings(problem, panel, data))[0]


def _by_student(terms: Tensor, student: Array, panel: Panel, lanes: int) -> Tensor:
    count = len(panel.entry_rows)
    places = (count * np.arange(lanes)[:, None] + student).ravel()
    return (
        pt.zeros(lanes * count, "float64")[runtime(places)].inc(terms.ravel()).reshape((lanes, -1))
    )


def _log_choices(problem: Problem, choices: Array, wage: Array) -> Tensor:
    """The (lanes, choices) log probability of (period, state, action)s, and of their wages."""
    assert problem.shocks is not None
    space, lanes = problem.space, problem.space.lanes
    keys = np.vstack([choices, np.nan_to_num(wage, nan=np.inf)])
    _, first, of_choice = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    lane, first = np.arange(lanes).repeat(len(first)), np.tile(first, lanes)
    (period, state, action), actions = choices[:, first], len(space.actions)
    node = (space.alive.cumsum().reshape(space.alive.shape) - 1)[period, state] * lanes + lane
    value = node * actions + np.arange(actions)[:, None]
    # Only what these choices read is gathered, after a zero for the actions that pay no wage.
    used, value = np.unique(value, return_inverse=True)
    parts, log_wage = (
        [np.zeros(1), problem.induce()[0].ravel()[runtime(used)]],
        np.zeros_like(value),
    )
    if problem.paid:
        shape = problem.log_wage.type.shape
        cell = np.ravel_multi_index((lane % shape[0], period % shape[1], state), shape[:3])
        offers = cell * shape[3] + np.arange(shape[3])[:, None]
        log_wage[np.isin(space.actions, problem.paid)] = 1 + len(used) + offers
        parts.append(problem.log_wage.ravel())
    asked = Choices(pt.concatenate(parts), 1 + value, log_wage, action, wage[first])
    places = (len(first) // lanes * np.arange(lanes)[:, None] + of_choice).ravel()
    return problem.shocks._log_choice(space.actions, asked)[runtime(places)].reshape((lanes, -1))


def _readings(problem: Problem, panel: Panel, data: pd.DataFrame) -> likelihood.Readings:
    columns = []
    for name, measured in problem.measured.items():
        seen = data[name].notna().to_numpy()
        cell = slice(None), panel.stage(problem.space)[seen], panel.state[seen], panel.action[seen]
        values = data[name].to_numpy(dtype=np.float64)[seen]
        columns.append((values, panel.student[seen], measured.mean[cell], measured.sd[cell]))
    value, student, mean, sd = (np.concatenate(x, axis=-1) for x in zip(*columns, strict=True))
    return likelihood.Readings(
        value,
        student.astype(np.uint32),
        mean.astype(np.uint32),
        sd.astype(np.uint32),
        len(panel.entry_rows),
    )
