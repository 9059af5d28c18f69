"""Follows a student's belief through the terms on record, and scores each grade and load."""

from typing import NamedTuple

from bayesedu.ops.formula import formula, scan
from bayesedu.ops.symbols import Real
from bayesedu.persistence import economy
from bayesedu.persistence.grid import position_of
from bayesedu.persistence.state import Belief, Economy, Standing, Term


class Entrant(NamedTuple):
    """The grade that a student's covariates and type promise."""

    promise: Real


class Told(NamedTuple):
    """The standard normal of an entrant's ability, for a policy that tells it."""

    luck: Real


@formula
def enter(p: Economy, entrant: Entrant, told: Told) -> Belief:
    """The belief before the first term."""
    return economy.first_belief(p, entrant.promise, told.luck)


class Lesson(NamedTuple):
    """A term, and the record that it adds to."""

    before: Standing
    term: Term


class Learned(NamedTuple):
    """The belief after a term, its position on the grid, and the term's log density."""

    belief: Belief
    position: Real
    log_density: Real


@scan
def take_term(p: Economy, belief: Belief, lesson: Lesson) -> Learned:
    """One step of the filter."""
    before, term = lesson
    news, of_grade = economy.surprise(p, before, belief, term.grade)
    belief = economy.learn(p, before, belief, news, term)
    log_density = term.graded * of_grade + term.counted * economy.log_load_density(p, before, term)
    return Learned(belief, position_of(p, belief.mean), log_density)
