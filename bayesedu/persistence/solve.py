"""The dynamic program, as a graph: from the parameters to the value of going on in every state."""

from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Tensor
from bayesedu.ops.formula import formula
from bayesedu.ops.runtime import runtime
from bayesedu.ops.symbols import Real, clip, normal_cdf, normal_pdf, where
from bayesedu.persistence import economy
from bayesedu.persistence.beliefs import Entrant, Lesson, Told, enter, take_term
from bayesedu.persistence.bellman import INDUCT, Flows
from bayesedu.persistence.data import each
from bayesedu.persistence.grid import TASTES, Grid, belief_at, position_of
from bayesedu.persistence.state import PIVOT, TOP, Belief, Economy, Standing, Term

# Stands for infinity, in standard deviations.
_FAR = 30.0


class Nothing(NamedTuple):
    """The inputs of a formula that has none."""


class Node(NamedTuple):
    """A state of the dynamic program."""

    standing: Standing
    position: Real


class Faced(NamedTuple):
    """The fields of `Flows` that belong to one node."""

    prize: Real
    free: Real
    utility: Real
    climb: Real


@formula
def face(p: Economy, inputs: Nothing, node: Node) -> Faced:
    """What a student foresees at a node, where the last term was the one that they expect."""
    ability = belief_at(p, node.position)
    own = economy.unwarp(p, node.standing, ability)
    grade = clip(own + economy.grade_boost(p.rules, node.standing), 0.0, TOP)
    load = economy.usual_load(p, node.standing, grade, node.standing.year_end)
    standing = node.standing._replace(last_grade=grade, last_load=load)
    risks = economy.risks(p, standing)
    return Faced(
        prize=risks.graduates * p.degree_value,
        free=(1 - risks.graduates) * risks.may_choose,
        utility=economy.utility(p, standing, ability),
        climb=clip(load * (1 + p.rules.extra_load) / p.college.rung, 0.0, 1.0),
    )


class Doubt(NamedTuple):
    """The variance of the belief. It is foreseen by stage, as that of a student at the pivot."""

    variance: Real


class Band(NamedTuple):
    """A band of next term's grades, for a belief at `position`."""

    before: Standing
    position: Real
    low: Real
    high: Real


class Move(NamedTuple):
    """The chance of a band of grades, and the belief that it leads to."""

    chance: Real
    position: Real


@formula
def foresee(p: Economy, doubt: Doubt, band: Band) -> Move:
    """Each band moves the belief by its mean surprise, so that beliefs do not drift on average."""
    belief = Belief(belief_at(p, band.position), doubt.variance)
    before = band.before._replace(gpa=economy.unwarp(p, band.before, belief.mean))
    sd = economy.surprise_sd(p, before, belief)
    low = where(band.low > 0, (economy.warp(p, before, band.low) - belief.mean) / sd, -_FAR)
    high = where(band.high < TOP, (economy.warp(p, before, band.high) - belief.mean) / sd, _FAR)
    chance = normal_cdf(high) - normal_cdf(low)
    news = sd * (normal_pdf(low) - normal_pdf(high)) / (chance + 1e-9)
    term = Term(PIVOT, 1.0, 1.0, 0.0, before.year_end, 0.0)
    return Move(chance, position_of(p, economy.learn(p, before, belief, news, term).mean))


def values(grid: Grid, shared: Tensor, tastes: Tensor, gpas: Tensor) -> Tensor:
    """The value of going on, less the next term's `utility`, as the coefficients of a `Surface`.

    Parameters
    ----------
    shared
        The `Economy`, as a vector.
    tastes
        Each type's `TASTES`, one type after another.
    gpas
        The grid's `gpa_moves`.
    """
    nodes = Node(each(grid.standings, lambda x: np.expand_dims(x, -1)), grid.positions)
    moves = _moves(grid, shared, gpas)
    faced = face(shared, Nothing(), nodes)._asdict()
    (later,) = INDUCT(Flows(**faced, taste=tastes, moves=moves), grid.horizon)
    beliefs = len(grid.positions)
    by_node = later.reshape((-1, len(TASTES), len(grid.gpas) * beliefs)).transpose(0, 2, 1)
    coefficients = by_node.reshape((-1, beliefs * len(TASTES))) @ runtime(grid.to_surface)
    return coefficients.reshape((-1, beliefs, len(TASTES)))


def _moves(grid: Grid, shared: Tensor, gpas: Tensor) -> Tensor:
    """(stage, node, next node): the belief and the GPA both move with the grade."""
    stages, beliefs, n_gpas, n_grades = (
        np.arange(grid.stages),
        *map(len, (grid.positions, grid.gpas, grid.grades)),
    )
    a_career = Lesson(Standing(terms=stages), Term(PIVOT, 1.0, 1.0, 0.0, 0.0, 0.0))
    steps = take_term.rows(a_career, np.arange(grid.stages + 1), np.maximum(stages - 1, 0))
    first = enter(shared, Entrant(runtime([PIVOT])), Told(np.zeros(1)))
    doubt = take_term(shared, first, steps).belief.variance

    half = grid.grades[1] / 2
    before = Standing(terms=1.0 + stages[:, None, None], year_end=grid.standings.year_end)
    bands = Band(before, grid.positions[:, None], grid.grades - half, grid.grades + half)
    move = foresee(shared, Doubt(doubt[runtime(stages.repeat(beliefs * n_grades))]), bands)
    powers = accumulate([move.position] * (beliefs - 1), mul, initial=move.chance)
    of_belief = (pt.stack(list(powers), axis=1) @ runtime(grid.to_powers)).reshape(
        (-1, beliefs, n_grades, beliefs)
    )
    by_grade = of_belief.transpose(0, 1, 3, 2).reshape((-1, beliefs**2, n_grades))
    both = pt.matmul(by_grade, gpas).reshape((-1, beliefs, beliefs, n_gpas, n_gpas))
    return both.transpose(0, 3, 1, 4, 2).reshape((-1, n_gpas * beliefs, n_gpas * beliefs))
