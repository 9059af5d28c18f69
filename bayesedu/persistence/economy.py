"""The economics, written once. The likelihood, the dynamic program and the simulator all call it.

After each term a student graduates, is dismissed, transfers out, or chooses whether to go on,
perhaps after a pause. The next term brings a grade, which earns credits and moves the student's
belief about their ability. No derivative is written here: see `ops/formula.py`.
"""

from itertools import pairwise
from typing import NamedTuple

from bayesedu.ops.symbols import (
    Real,
    clip,
    exp,
    log,
    log_normal_cdf,
    maximum,
    mills,
    minimum,
    sigmoid,
    softplus,
    sqrt,
    where,
)
from bayesedu.ops.vecmath import LOG_SQRT_2PI
from bayesedu.persistence.state import PIVOT, TOP, Belief, Economy, Rules, Standing, Term

GRADUATION_KNOTS = (0.0, 0.5, 0.75, 0.9, 1.0, 1.15)
"""The shares of a degree's credits at which `GraduationOdds` gives the odds."""

# Below this grade some courses are failed, and their credits lost.
_FAILING_FROM = 2.5
_NEARLY_DONE_FROM = 0.75


# Grades, and what they teach.


def warp(p: Economy, before: Standing, grade: Real) -> Real:
    """The next term's grade on the scale of ability, where its noise is normal."""
    return PIVOT + (exp(log_warp_slope(p, before, grade)) - 1) / _skew(p, before, grade)


def log_warp_slope(p: Economy, before: Standing, grade: Real) -> Real:
    """The log of the derivative of `warp`."""
    return _skew(p, before, grade) * (grade - PIVOT)


def unwarp(p: Economy, before: Standing, performance: Real) -> Real:
    """The grade that a performance earns, which stops at the ends of the scale."""
    low, high = warp(p, before, 0.0), warp(p, before, TOP)
    skew = _skew(p, before, performance)
    grade = PIVOT + log(1 + skew * (clip(performance, low, high) - PIVOT)) / skew
    return where(performance > low, where(performance < high, grade, TOP), 0.0)


def _skew(p: Economy, before: Standing, level: Real) -> Real:
    b = p.grade_skew
    low = b.low + b.overdue * _after_usual_time(p, before, 0)
    return _not_zero(where(level < PIVOT, low, b.high))


def _not_zero(skew: Real) -> Real:
    return where(skew**2 < 1e-12, 1e-6, skew)


def first_belief(p: Economy, promise: Real, luck: Real) -> Belief:
    """An entrant's, from the grade that their traits `promise`. `luck` counts if they are told.

    The scale of ability stretches as grades rise, and so does the doubt about it.
    """
    skew = _not_zero(p.grade_skew.high)
    stretch = exp(skew * (promise - PIVOT))
    sd, told = p.ability_sd * stretch, p.rules.told
    return Belief(PIVOT + (stretch - 1) / skew + told * sd * luck, (1 - told) * sd**2)


def surprise(p: Economy, before: Standing, belief: Belief, grade: Real) -> tuple[Real, Real]:
    """How far a performance was from what was expected, and the log density of its grade.

    A grade at an end of the scale says only that the performance was beyond it.
    """
    sd = surprise_sd(p, before, belief)
    gap = (warp(p, before, grade) - belief.mean) / sd
    side = where(grade > 0, where(grade < TOP, 0.0, -1.0), 1.0)
    at_end = side**2 > 0
    inside = log_warp_slope(p, before, grade) - 0.5 * gap**2 - log(sd) - LOG_SQRT_2PI
    return (
        sd * where(at_end, -side * mills(side * gap), gap),
        where(at_end, log_normal_cdf(side * gap), inside),
    )


def surprise_sd(p: Economy, before: Standing, belief: Belief) -> Real:
    """How far next term's performance may be from what the student expects."""
    return sqrt(belief.variance + _noise_variance(p, before))


def _noise_variance(p: Economy, before: Standing) -> Real:
    b = p.grade_noise
    log_factor = b.gpa * (before.gpa - PIVOT) + b.first_term * _is_first(before.terms + 1)
    return p.grade_sd**2 * exp(2 * log_factor)


def learn(p: Economy, before: Standing, belief: Belief, news: Real, term: Term) -> Belief:
    """The Kalman rule, for an ability that drifts."""
    gain = p.rules.learning * term.graded * belief.variance / surprise_sd(p, before, belief) ** 2
    rise, terms = p.ability_trend, before.terms + 1
    trend = rise.each_term + rise.early / terms + rise.first_term * _is_first(terms)
    trend = trend + rise.year_end * term.year_end
    variance = belief.variance * (1 - gain) * (1 - rise.reversion) ** 2 + p.drift_sd**2
    return Belief(
        PIVOT + (belief.mean + gain * news - PIVOT) * (1 - rise.reversion) + trend,
        belief.variance + p.rules.learning * (variance - belief.variance),
    )


def usual_load(p: Economy, standing: Standing, grade: Real, year_end: Real) -> Real:
    """The most likely credits of the next term, given its grade."""
    b = p.credits_mean
    taken = (
        b.base
        + b.grade * (grade - PIVOT)
        + b.last_load * (standing.last_load - 1)
        + b.pace * (standing.pace - 1)
        + b.first_term * _is_first(standing.terms + 1)
        + b.year_end * year_end
        + b.progress * _on_the_way(p, standing)
        + b.nearly_done * _nearly_done(p, standing)
        + b.due * (_after_usual_time(p, standing, -1) - _after_usual_time(p, standing, 0))
        + b.overdue * _after_usual_time(p, standing, 0)
    )
    return taken * (1 - b.failing * (maximum(_FAILING_FROM - grade, 0.0) / _FAILING_FROM) ** 2)


def log_load_density(p: Economy, before: Standing, term: Term) -> Real:
    """The log density of a term's credits, or the log chance of none.

    Most terms are close to the usual load and a few far from it, so the noise is logistic. Its
    distribution function is raised to a power, which skews it: summers add a long upper tail.
    """
    log_scale, log_power, power = _load_noise(p, before, term.grade, term.year_end)
    gap = (term.load - usual_load(p, before, term.grade, term.year_end)) * exp(-log_scale)
    log_cdf = -softplus(-gap - log_power)
    return power * log_cdf + where(term.load > 0, log_cdf - gap - log_scale, 0.0)


def load_at(p: Economy, before: Standing, grade: Real, year_end: Real, share: Real) -> Real:
    """The load that this share of such terms do not exceed."""
    log_scale, log_power, power = _load_noise(p, before, grade, year_end)
    gap = -log(exp(-log(share) / power) - 1) - log_power
    return maximum(usual_load(p, before, grade, year_end) + exp(log_scale) * gap, 0.0)


def _load_noise(p: Economy, before: Standing, grade: Real, year_end: Real) -> tuple[Real, ...]:
    b = p.credits_spread
    log_scale = (
        b.base
        + b.year_end * year_end
        + b.progress * _on_the_way(p, before)
        + b.nearly_done * _nearly_done(p, before)
        + b.grade * (maximum(grade, 1.5) - PIVOT)
        + b.uneven * minimum(maximum(before.last_load - 1, 1 - before.last_load), 0.5)
        + b.brought * minimum(before.brought, 1.0)
    )
    power = where(year_end > 0, exp(b.year_end_skew), exp(b.skew))
    return log_scale, where(year_end > 0, b.year_end_skew, b.skew), power


# What ends a career, or interrupts it.


class Risks(NamedTuple):
    """The chances of what is not chosen, each given that those before it did not happen."""

    graduates: Real
    dismissed: Real
    transfers: Real

    @property
    def may_choose(self) -> Real:
        """The chance that a student who did not graduate is free to go on."""
        return (1 - self.dismissed) * (1 - self.transfers)


def risks(p: Economy, standing: Standing) -> Risks:
    """What may happen at the end of a term."""
    return Risks(_graduation(p, standing), _dismissal(p, standing), _transfer(p, standing))


def _graduation(p: Economy, standing: Standing) -> Real:
    b, progress = p.graduation_odds, _progress(p, standing)
    odds = b.at_0
    for (start, low), (end, high) in pairwise(zip(GRADUATION_KNOTS, b, strict=False)):
        odds = odds + (high - low) / (end - start) * clip(progress - start, 0.0, end - start)
    return sigmoid(
        odds
        + b.gpa * (standing.gpa - PIVOT)
        + b.low_gpa * maximum(_FAILING_FROM - standing.last_grade, 0.0)
        + b.last_load * (standing.last_load - 1)
        + b.light_load * maximum(1 - standing.last_load, 0.0)
        + b.year_end * standing.year_end
        + b.pace * (standing.pace - 1)
        + b.early / standing.terms
        + b.has_paused * minimum(standing.paused, 1.0) * clip((1.05 - progress) / 0.25, 0.0, 1.0)
        + b.too_soon * where(standing.brought > 0, 0.0, 1 - _after_usual_time(p, standing, 0))
        + b.due * (_after_usual_time(p, standing, 0) - _after_usual_time(p, standing, 1))
        + b.overdue * _after_usual_time(p, standing, 1)
        + b.long_overdue * where(_time(standing) > 1.25 * p.college.usual_terms + 0.25, 1.0, 0.0)
    )


def _dismissal(p: Economy, standing: Standing) -> Real:
    b, rules = p.dismissal_risk, p.rules
    shortfall = _shortfall(rules.threshold, standing)
    rate = shortfall * exp(
        b.base
        + b.shortfall * shortfall
        + b.last_grade * (standing.last_grade - rules.threshold)
        + b.first_term * _is_first(standing.terms)
        + b.early / standing.terms
        + b.year_end * standing.year_end
    )
    below = _below(rules.threshold, standing) * (1 - _is_first(standing.terms))
    return 1 - exp(-rules.enforcement * rate) * (1 - rules.certainty * below)


def _transfer(p: Economy, standing: Standing) -> Real:
    usual, late = map(sigmoid, p.transfer_odds)
    return usual + (late - usual) * _nearly_done(p, standing)


def pause_chance(p: Economy, standing: Standing) -> Real:
    """The chance that a student who goes on skips a term or more first."""
    b = p.pause_odds
    return sigmoid(
        b.base
        + b.gpa * (standing.gpa - PIVOT)
        + b.low_gpa * maximum(_FAILING_FROM - standing.last_grade, 0.0)
        + b.suspension * _below(p.rules.threshold, standing) * (1 - _is_first(standing.terms))
        + b.last_load * (standing.last_load - 1)
        + b.first_term * _is_first(standing.terms)
        + b.early / standing.terms
        + b.year_end * standing.year_end
        + b.back_from_pause * standing.back_from_pause
        + b.halfway * _halfway(p, standing)
        + b.overdue * _after_usual_time(p, standing, 0)
    )


def pause_outlasts(p: Economy, standing: Standing, terms: Real) -> Real:
    """The chance that a pause lasts more than `terms`."""
    log_rate, shape = _weibull(p, standing)
    return where(terms > 0, exp(-exp(log_rate + shape * log(maximum(terms, 1.0)))), 1.0)


def pause_outlasting(p: Economy, standing: Standing, chance: Real) -> Real:
    """The inverse of `pause_outlasts`, in fractions of a term."""
    log_rate, shape = _weibull(p, standing)
    return exp((log(-log(chance)) - log_rate) / shape)


def _weibull(p: Economy, standing: Standing) -> tuple[Real, Real]:
    b, halfway = p.pause_length, _halfway(p, standing)
    return (
        b.log_rate + b.gpa * (standing.gpa - PIVOT) + b.halfway * halfway,
        exp(b.log_shape + b.halfway_shape * halfway),
    )


# The choice.


def utility(p: Economy, standing: Standing, expected_ability: Real) -> Real:
    """What the next term is worth in itself, over leaving, before the student's own taste."""
    b = p.utility_effect
    lift = grade_boost(p.rules, standing) * exp(log_warp_slope(p, standing, standing.gpa))
    return (
        b.expected_ability * (expected_ability + lift - PIVOT)
        + (b.gpa + b.late_gpa * minimum(_progress(p, standing), 1.0)) * (standing.gpa - PIVOT)
        + b.year_end_gpa * standing.year_end * (standing.gpa - PIVOT)
        + b.last_grade * (standing.last_grade - standing.gpa)
        + b.last_load * (standing.last_load - 1)
        + b.first_term * _is_first(standing.terms)
        + b.early / standing.terms
        + b.year_end * standing.year_end
        + b.back_from_pause * standing.back_from_pause
        + b.halfway * _halfway(p, standing)
        + b.overdue * _after_usual_time(p, standing, 0)
        + b.surplus * clip(_progress(p, standing) - 1, 0.0, 0.5)
        + p.money_value * grant(p.rules, standing) / 1000
    )


def goes_on(p: Economy, standing: Standing, expected_ability: Real, later: Real) -> Real:
    """The chance that a student without a degree enrols again, given what `later` is worth."""
    return risks(p, standing).may_choose * sigmoid(utility(p, standing, expected_ability) + later)


# What policies give, for the next term.


def grant(rules: Rules, standing: Standing) -> Real:
    """The dollars paid to the student."""
    merit = _has_gpa(standing) - _below(rules.merit_gpa, standing)
    return rules.grant + rules.merit_grant * merit


def grade_boost(rules: Rules, standing: Standing) -> Real:
    """The points added to the grade. Students know of them, and learn nothing from them."""
    return rules.tutoring * _below(rules.tutoring_gpa, standing) + rules.load_grade


def spending(rules: Rules, standing: Standing) -> Real:
    """The dollars that the policy costs."""
    tutoring = rules.tutoring_cost * _below(rules.tutoring_gpa, standing)
    return grant(rules, standing) + tutoring + rules.load_cost


def _below(gpa: Real, standing: Standing) -> Real:
    """The share of a standing whose GPA is below `gpa`, by more than rounding."""
    share = clip((gpa - 1e-9 - standing.gpa) / standing.blur + 0.5, 0.0, 1.0)
    return share * _has_gpa(standing)


def _shortfall(gpa: Real, standing: Standing) -> Real:
    return maximum(gpa - standing.gpa, 0.0) * _has_gpa(standing)


def _has_gpa(standing: Standing) -> Real:
    return minimum(standing.graded, 1.0)


def _is_first(terms: Real) -> Real:
    return where(terms < 1.5, 1.0, 0.0)


def _time(standing: Standing) -> Real:
    return standing.terms + standing.paused


def _halfway(p: Economy, standing: Standing) -> Real:
    """A hump just past the middle of the usual time, when students go abroad or on placements."""
    share = (_time(standing) + standing.brought) / p.college.usual_terms
    return maximum(1 - ((share - 0.6) / 0.18) ** 2, 0.0)


def _after_usual_time(p: Economy, standing: Standing, more: int) -> Real:
    """One if a degree's usual time has passed since entry, and `more` terms besides."""
    return where(_time(standing) > p.college.usual_terms + (more - 0.5), 1.0, 0.0)


def _on_the_way(p: Economy, standing: Standing) -> Real:
    return minimum(_progress(p, standing), _NEARLY_DONE_FROM)


def _nearly_done(p: Economy, standing: Standing) -> Real:
    return clip((_progress(p, standing) - _NEARLY_DONE_FROM) / (1 - _NEARLY_DONE_FROM), 0.0, 1.0)


def _progress(p: Economy, standing: Standing) -> Real:
    return standing.credits / p.college.degree
