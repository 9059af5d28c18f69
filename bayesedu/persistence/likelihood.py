"""The likelihood of careers: each term's grade and credits, and what followed it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor
from bayesedu.ops.formula import formula
from bayesedu.ops.runtime import runtime
from bayesedu.ops.surface import READ, Cells, Surface
from bayesedu.ops.symbols import Real, log
from bayesedu.ops.traced import traced
from bayesedu.persistence import economy
from bayesedu.persistence.beliefs import Entrant, Lesson, Told, enter, take_term
from bayesedu.persistence.data import Histories, take
from bayesedu.persistence.grid import Grid, locate
from bayesedu.persistence.solve import Nothing
from bayesedu.persistence.state import Belief, Economy, Rules, Standing
from bayesedu.persistence.world import World


class Absence(NamedTuple):
    """Some terms missed: `ended` is one if the student came back after them."""

    standing: Standing
    terms: Real
    ended: Real


class Chance(NamedTuple):
    value: Real


@formula
def stay_away(p: Economy, inputs: Nothing, absence: Absence) -> Chance:
    """The chance that a pause would look like this absence."""
    standing, terms, ended = absence
    as_long, longer = (economy.pause_outlasts(p, standing, k) for k in (terms - 1, terms))
    return Chance(as_long - ended * longer)


class Outlook(NamedTuple):
    """What the end of a term depends on, besides the record.

    Attributes
    ----------
    later
        The value of going on, less the next term's utility.
    away
        The chance that a pause would look like the absence that followed.
    """

    expected_ability: Real
    later: Real
    away: Real
    log_density: Real


class Ending(NamedTuple):
    """What may have followed a term, as far as the records tell: one for each that is possible.

    Near the end of the records several are, so no student needs to be dropped.
    """

    standing: Standing
    degree: Real
    no_degree: Real
    left: Real
    next_term: Real


@formula
def end_term(p: Economy, outlook: Outlook, ending: Ending) -> Chance:
    """The log-likelihood of a term, with what followed it."""
    # The records were made under no policy. Saying so here lets its terms drop out of the kernel.
    p = p._replace(rules=Rules(p.rules.threshold, p.rules.enforcement, p.rules.certainty))
    graduates = economy.risks(p, ending.standing).graduates
    goes_on = economy.goes_on(p, ending.standing, outlook.expected_ability, outlook.later)
    pauses = economy.pause_chance(p, ending.standing)
    if_going_on = ending.next_term * (1 - pauses) + pauses * outlook.away
    if_no_degree = ending.left * (1 - goes_on) + goes_on * if_going_on
    chance = ending.degree * graduates + ending.no_degree * (1 - graduates) * if_no_degree
    return Chance(outlook.log_density + log(chance))


class Followed(NamedTuple):
    """For each (type, student): the log-likelihood, and the belief after the last term."""

    log_likelihood: Tensor
    belief: Belief


def follow(world: World, seen: Histories, grid: Grid, *, to_last_term: bool = False) -> Followed:
    """Run every student's career, as each type, through the model.

    With `to_last_term`, nothing is made of what followed a student's last term, except that it did
    not end with a degree where the records would show one.
    """
    row, kind, cells = _in_order(seen, grid)
    types, students = grid.setting.options.n_types, seen.student[-1] + 1
    who = kind * students + seen.student[row]
    place = np.empty_like(row)
    place[kind * len(seen.student) + row] = np.arange(len(row))
    previous = np.where(seen.is_first[row], who, place[kind * len(seen.student) + row - 1])
    bounds = np.cumsum(np.bincount(seen.standing.terms[row].astype(np.int64)))

    entry = world.ability.ravel()
    lessons = take_term.rows(take(Lesson(seen.before, seen.term), row), bounds, previous)
    first = enter(world.shared, Entrant(entry), Told(np.zeros(types * students)))
    learned = take_term(world.shared, first, lessons)
    taste = world.taste[runtime(seen.student[row])]
    (later,) = READ(Surface(world.values, learned.position, taste), cells)
    ending, absences, absence = _endings(seen, grid, to_last_term)
    away = stay_away(world.shared, Nothing(), absences).value[runtime(absence[row])]
    outlook = Outlook(learned.belief.mean, later, away, learned.log_density)
    by_row = end_term(world.shared, outlook, take(ending, row)).value

    total = pt.inc_subtensor(pt.zeros_like(entry)[runtime(who)], by_row)
    last = runtime(place.reshape(types, -1)[:, seen.is_last])
    return Followed(total.reshape((types, -1)), take(learned.belief, last))


def so_far(seen: Histories, grid: Grid) -> Callable[[World], Followed]:
    """`follow` to each student's last term, as a function of a world of arrays."""
    return traced(lambda world: follow(world, seen, grid, to_last_term=True))


def _in_order(seen: Histories, grid: Grid) -> tuple[Array, Array, Cells]:
    """Each row once for each type: by term for the filter, and within a term by cell for speed."""
    kind, row = np.divmod(
        np.arange(grid.setting.options.n_types * len(seen.student)), len(seen.student)
    )
    standing = take(seen.standing, row)
    cell, across, down, stride = locate(
        grid.nodes, standing.terms, standing.credits, standing.gpa, 1.0 * kind
    )
    order = np.lexsort((cell, standing.terms))
    return row[order], kind[order], Cells(cell[order], across[order], down[order], stride)


def _endings(seen: Histories, grid: Grid, to_last_term: bool) -> tuple[Ending, Absence, Array]:
    """Each row's ending, the distinct absences, and which of them followed each row."""
    last = seen.is_last
    skipped = np.where(last & to_last_term, 0, seen.skipped)
    on_record = grid.setting.clock[seen.tick] <= grid.setting.last_degree_period
    graduated = seen.graduated & on_record
    ending = Ending(seen.standing, graduated | (last & ~on_record), ~graduated, last, skipped == 0)
    # Where no term was skipped, all that matters is whether another followed.
    key = np.where(skipped > 0, np.arange(len(last)), -1 - last)
    _, distinct, absence = np.unique(key, return_index=True, return_inverse=True)
    return ending, take(Absence(seen.standing, skipped, ~last), distinct), absence
