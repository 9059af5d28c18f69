"""The names that the economics is written in: parameters, rules, and where a student stands.

Inside the model grades run from 0, the worst, to 4, the best, whatever the college's scale; and
credits are counted in loads, a load being what a student usually earns in a term.
"""

from typing import NamedTuple

from bayesedu.ops.symbols import Real, minimum

TOP = 4.0
PIVOT = 3.0
"""The grade at which the scale of ability agrees with the scale of grades."""


class Skew(NamedTuple):
    """How fast the noise in a grade shrinks as grades rise, below the pivot and above it.

    `overdue` is added to `low`.
    """

    low: Real
    high: Real
    overdue: Real


class Noise(NamedTuple):
    """What is added to the log of `grade_sd`."""

    gpa: Real
    first_term: Real


class Trend(NamedTuple):
    """How ability changes after a term.

    It rises by `each_term`, plus `early` over the terms so far, and loses the share `reversion` of
    its distance from the pivot.
    """

    each_term: Real
    early: Real
    first_term: Real
    year_end: Real
    reversion: Real


class Utility(NamedTuple):
    """The utility of one more term, in units of the shock, for one unit of each."""

    expected_ability: Real
    gpa: Real
    late_gpa: Real
    year_end_gpa: Real
    last_grade: Real
    last_load: Real
    first_term: Real
    early: Real
    year_end: Real
    back_from_pause: Real
    halfway: Real
    overdue: Real
    surplus: Real


class DismissalRisk(NamedTuple):
    """The log of the rate of dismissal, for each grade point of GPA below the threshold."""

    base: Real
    shortfall: Real
    last_grade: Real
    first_term: Real
    early: Real
    year_end: Real


class TransferOdds(NamedTuple):
    """The log odds of leaving for reasons that owe nothing to grades, such as another college."""

    usual: Real
    nearly_done: Real


class GraduationOdds(NamedTuple):
    """The log odds of graduating after a term, with each share of a degree's usual credits."""

    at_0: Real
    at_50: Real
    at_75: Real
    at_90: Real
    at_100: Real
    at_115: Real
    gpa: Real
    low_gpa: Real
    last_load: Real
    light_load: Real
    year_end: Real
    pace: Real
    early: Real
    has_paused: Real
    too_soon: Real
    due: Real
    overdue: Real
    long_overdue: Real


class PauseOdds(NamedTuple):
    """The log odds that a student who will come back skips the next term."""

    base: Real
    gpa: Real
    low_gpa: Real
    suspension: Real
    last_load: Real
    first_term: Real
    early: Real
    year_end: Real
    back_from_pause: Real
    halfway: Real
    overdue: Real


class PauseLength(NamedTuple):
    """A pause outlasts k terms with the chance exp(-rate * k^shape). Both logs are linear."""

    log_rate: Real
    gpa: Real
    halfway: Real
    log_shape: Real
    halfway_shape: Real


class Earning(NamedTuple):
    """The usual credits earned in a term, in loads. `failing` is the share lost at a grade of 0."""

    base: Real
    grade: Real
    failing: Real
    last_load: Real
    pace: Real
    first_term: Real
    year_end: Real
    progress: Real
    nearly_done: Real
    due: Real
    overdue: Real


class Spread(NamedTuple):
    """The log of the scale of the noise in a term's load, and the log of its skew."""

    base: Real
    year_end: Real
    progress: Real
    nearly_done: Real
    grade: Real
    uneven: Real
    brought: Real
    skew: Real
    year_end_skew: Real


class College(NamedTuple):
    """What the options and the calendar fix.

    Attributes
    ----------
    degree
        The usual credits of a graduate, in loads.
    usual_terms
        The terms in the whole years that a degree is meant to take.
    rung
        The loads that students foresee from a term that goes well.
    """

    degree: Real
    usual_terms: Real
    rung: Real


class Rules(NamedTuple):
    """What a policy can change. The defaults are the status quo, for an estimated dismissal rule.

    Attributes
    ----------
    threshold
        The GPA below which students can be dismissed.
    enforcement
        Multiplies the estimated rate of dismissal.
    certainty
        The chance of dismissal below the threshold by a given rule, from the second term.
    grant, merit_grant, merit_gpa
        Dollars a term for everyone; and for those whose GPA is at least `merit_gpa`.
    tutoring, tutoring_gpa, tutoring_cost
        The grade points added for those whose GPA is below `tutoring_gpa`, and its dollars a term.
    extra_load, load_grade, load_cost
        The share by which credits rise, what that does to each grade, and its dollars a term.
    learning
        Zero if beliefs at entry are right, so that grades teach nothing.
    told
        One if students are told their ability at entry.
    """

    threshold: Real = 2.0
    enforcement: Real = 1.0
    certainty: Real = 0.0
    grant: Real = 0.0
    merit_grant: Real = 0.0
    merit_gpa: Real = 0.0
    tutoring: Real = 0.0
    tutoring_gpa: Real = 0.0
    tutoring_cost: Real = 0.0
    extra_load: Real = 0.0
    load_grade: Real = 0.0
    load_cost: Real = 0.0
    learning: Real = 1.0
    told: Real = 0.0


class Economy(NamedTuple):
    """All that students share. Before `college`, each field is the parameter of that name."""

    ability_sd: Real
    drift_sd: Real
    grade_sd: Real
    degree_value: Real
    money_value: Real
    grade_skew: Skew
    grade_noise: Noise
    ability_trend: Trend
    utility_effect: Utility
    dismissal_risk: DismissalRisk
    transfer_odds: TransferOdds
    graduation_odds: GraduationOdds
    pause_odds: PauseOdds
    pause_length: PauseLength
    credits_mean: Earning
    credits_spread: Spread
    college: College
    rules: Rules


class Belief(NamedTuple):
    """What a student believes of next term's ability."""

    mean: Real
    variance: Real


class Standing(NamedTuple):
    """What the records say of a student at the end of a term. The defaults are an entrant's.

    Attributes
    ----------
    terms, graded
        The terms enrolled so far, and those of them with a grade.
    gpa
        The mean of the terms' grades.
    credits, brought
        All loads earned, and those of them that were brought along at entry.
    paused
        The terms skipped so far.
    pace
        The mean load of the terms so far.
    year_end, back_from_pause
        Whether this term ended an academic year, and whether it followed a pause.
    blur
        The width of the band of GPAs that this standing represents: none, for a real student.
    """

    terms: Real = 0.0
    graded: Real = 0.0
    gpa: Real = PIVOT
    last_grade: Real = PIVOT
    credits: Real = 0.0
    brought: Real = 0.0
    paused: Real = 0.0
    last_load: Real = 1.0
    pace: Real = 1.0
    year_end: Real = 0.0
    back_from_pause: Real = 0.0
    blur: Real = 1e-12


class Term(NamedTuple):
    """One term's record. Where `graded` or `counted` is 0, the grade or the load is unknown.

    `paused` counts the terms skipped just before it.
    """

    grade: Real
    graded: Real
    load: Real
    counted: Real
    year_end: Real
    paused: Real


def after(standing: Standing, term: Term) -> Standing:
    """Add a term to a student's record."""
    gpa = standing.gpa + term.graded * (term.grade - standing.gpa) / (standing.graded + 1)
    return Standing(
        terms=standing.terms + 1,
        graded=standing.graded + term.graded,
        gpa=gpa,
        last_grade=gpa + term.graded * (term.grade - gpa),
        credits=standing.credits + term.load,
        brought=standing.brought,
        paused=standing.paused + term.paused,
        last_load=term.load,
        pace=standing.pace + (term.load - standing.pace) / (standing.terms + 1),
        year_end=term.year_end,
        back_from_pause=minimum(term.paused, 1.0),
        blur=standing.blur,
    )
