"""The kernels that name simulated lives, such as "10-10-11-12", and sum them by pool."""

import numpy as np

from bayesedu._types import Array
from bayesedu.ops import vecmath
from bayesedu.ops.jit import kernel
from bayesedu.retention.lives import Lives
from bayesedu.retention.options import Options
from bayesedu.retention.records import COMPLETED, DROPPED_OUT

# The status quo's retained students, by what had happened when they sat a tested grade.
REPEATERS = ("any", "earlier grade", "this grade", "passed a year late")

_ANY, _EARLIER_GRADE, _THIS_GRADE, _PASSED_LATE = range(len(REPEATERS))
_NO_LIMIT = 1000

type Sums = tuple[Array, Array]
"""The numerator and the denominator of a mean, for `Pools.mean`."""


def career_names(options: Options) -> list[str]:
    """Careers with at most one retention, and "other". A "d" marks a grade never entered.

    They are: completing on time; completing after repeating one grade; dropping out before any
    retention; and dropping out instead of repeating a first failed grade.
    """

    def joined(path: tuple[int, ...]) -> str:
        return "-".join(map(str, path))

    grades = options.grades
    ends = range(1, len(grades) + 1)
    completing = [grades, *(grades[:end] + grades[end - 1 :] for end in ends)]
    leaving = [grades[:end] for end in ends[1:]] + [
        (*grades[:end], grades[end - 1]) for end in ends
    ]
    return [
        *map(joined, completing),
        *(joined(path) + "d" for path in leaving if options.dropout),
        "other",
    ]


@kernel
def classify(
    grade: Array, failed: Array, years: Array, ending: Array, grades: int, other: int
) -> Array:
    """Each career's place in `career_names`. `grade` and `failed` are (careers, years)."""
    places = np.full(len(years), other)
    for k in range(len(years)):
        retentions, failed_grade, last = 0, 0, years[k] - 1
        for year in range(years[k]):
            if failed[k, year]:
                retentions, failed_grade = retentions + 1, grade[k, year]
        if ending[k] == COMPLETED and retentions <= 1:
            places[k] = 1 + failed_grade if retentions else 0
        elif ending[k] == DROPPED_OUT and retentions == 0:
            places[k] = 1 + grades + grade[k, last]
        elif ending[k] == DROPPED_OUT and retentions == 1 and failed[k, last]:
            places[k] = 2 * grades + failed_grade
    return places


@kernel
def by_grade(
    lives: Lives, pool: Array, weight: Array, pools: int, grades: int
) -> tuple[Sums, Sums]:
    """The (pools, grades) failures at the first try, and (pools, grades, subjects) last scores."""
    subjects = lives.knowledge.shape[2]
    failed, reached = np.zeros((pools, grades)), np.zeros((pools, grades))
    scores, sat = np.zeros((pools, grades, subjects)), np.zeros((pools, grades, subjects))
    for life in range(len(pool)):
        g, w, years = pool[life], weight[life], lives.years[life]
        for year in range(years):
            grade = lives.grade[life, year]
            if year == 0 or lives.failed[life, year - 1] == 0:
                reached[g, grade] += w
                failed[g, grade] += w * (lives.failed[life, year] > 0)
            sits_again = lives.failed[life, year] if year + 1 < years else 0
            for s in range(subjects):
                if (lives.sat[life, year] & ~sits_again) >> s & 1:
                    scores[g, grade, s] += w * lives.knowledge[life, year, s]
                    sat[g, grade, s] += w
    return (failed, reached), (scores, sat)


@kernel
def earnings(
    base: Array, skill: Array, returns: Array, pool: Array, weight: Array, pools: int
) -> Sums:
    """The (pools, returns) sums of `base * exp(return * skill)`, and the (pools,) weights."""
    totals, counts = np.zeros((pools, len(returns))), np.zeros(pools)
    earned = np.empty(len(base))
    for life in range(len(base)):
        counts[pool[life]] += weight[life]
    for r in range(len(returns)):
        for life in range(len(base)):
            earned[life] = weight[life] * base[life] * vecmath.exp(returns[r] * skill[life])
        for life in range(len(base)):
            totals[pool[life], r] += earned[life]
    return totals, counts


@kernel
def repeaters(
    lives: Lives,
    baseline: Lives,
    pool: Array,
    weight: Array,
    pools: int,
    tested: Array,
    grades: int,
) -> tuple[Sums, Sums, Sums, Sums]:
    """What becomes of those retained in `baseline` when they live `lives` instead.

    `tested` lists the tested grades. A score is compared where it exists in both lives.

    Returns
    -------
    dropout
        (pools,)
    change, higher
        (pools, repeaters, tested grades, subjects) The change in score, and whether it is positive.
    same_age
        (pools, years from the second, subjects) The change in knowledge, after a retention.
    """
    subjects = lives.knowledge.shape[2]
    shape = pools, len(REPEATERS), len(tested), subjects
    change, higher, compared = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    ages = pools, grades - 1, subjects
    same_age, behind = np.zeros(ages), np.zeros(ages)
    dropout, retained = np.zeros(pools), np.zeros(pools)

    def last_score(of: Lives, life: int, grade: int, s: int, last_year: int) -> float:
        score = np.nan
        for year in range(min(of.years[life], last_year + 1)):
            if of.grade[life, year] == grade and of.sat[life, year] >> s & 1:
                score = of.knowledge[life, year, s]
        return score

    def count(life: int, sample: int, k: int, s: int, difference: float) -> None:
        if not np.isnan(difference):
            g, w = pool[life], weight[life]
            change[g, sample, k, s] += w * difference
            higher[g, sample, k, s] += w * (difference > 0)
            compared[g, sample, k, s] += w

    for life in range(len(pool)):
        if baseline.retentions[life] == 0:
            continue
        g, w, first_failure = pool[life], weight[life], 0
        retained[g] += w
        dropout[g] += w * (lives.ending[life] == DROPPED_OUT)
        while baseline.failed[life, first_failure] == 0:
            first_failure += 1
        for year in range(first_failure + 1, min(lives.years[life], baseline.years[life], grades)):
            for s in range(subjects):
                if baseline.sat[life, 0] >> s & 1:
                    gap = lives.knowledge[life, year, s] - baseline.knowledge[life, year, s]
                    same_age[g, year - 1, s] += w * gap
                    behind[g, year - 1, s] += w
        for k in range(len(tested)):
            # `late` is the year in which a student who has lost one year is in this grade.
            grade, late = tested[k], tested[k] - baseline.grade[life, 0] + 1
            if not first_failure < late < baseline.years[life]:
                continue
            repeats = first_failure == late - 1
            for s in range(subjects):
                sits = (
                    baseline.grade[life, late] == grade and baseline.sat[life, late] >> s & 1 == 1
                )
                for last_year in _NO_LIMIT, late:
                    difference = last_score(lives, life, grade, s, last_year)
                    difference -= last_score(baseline, life, grade, s, last_year)
                    if last_year == _NO_LIMIT:
                        if sits or not repeats:
                            count(life, _ANY, k, s, difference)
                    elif sits:
                        count(life, _THIS_GRADE if repeats else _EARLIER_GRADE, k, s, difference)
                        if baseline.failed[life, late] == 0:
                            count(life, _PASSED_LATE, k, s, difference)
    return (dropout, retained), (change, compared), (higher, compared), (same_age, behind)
