"""Follows a student's belief through the terms on record, and scores each grade and load."""

from typing import NamedTuple

from bayesedu.ops.formula import scan
from bayesedu.ops.symbols import Real, exp, log_normal_cdf, where
from bayesedu.ops.vecmath import LOG_SQRT_2PI
from bayesedu.persistence import economy
from bayesedu.persistence.grid import position_of
from bayesedu.persistence.state import Belief, Economy, Standing, Term, after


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
    news, of_grade = economy.surprise(p, belief, term.grade)
    belief = economy.learn(p, belief, news, term.graded, after(before, term))
    log_sd = economy.log_load_sd(p, before, term.year_end)
    gap = (term.load - economy.expected_load(p, before, term.grade, term.year_end)) * exp(-log_sd)
    some_credits = -0.5 * gap**2 - log_sd - LOG_SQRT_2PI
    of_load = where(term.load > 0, some_credits, log_normal_cdf(gap))
    log_density = term.graded * of_grade + term.counted * of_load
    return Learned(belief, position_of(p, belief.mean), log_density)
