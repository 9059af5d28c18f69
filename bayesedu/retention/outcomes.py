"""What is measured on simulated lives, alone and paired with the status quo's."""

from itertools import starmap

import numpy as np

from bayesedu._types import Array
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords
from bayesedu.retention import tally
from bayesedu.retention.lives import Lives
from bayesedu.retention.options import Options, Wages
from bayesedu.retention.priors import Scale
from bayesedu.retention.records import COMPLETED, DROPPED_OUT, ENDINGS, Records
from bayesedu.retention.roster import Pools
from bayesedu.retention.simulate import Simulator


def tested_places(records: Records, options: Options) -> Array:
    """Each grade's place among the tested grades, or -1."""
    scored = records.grade[~np.isnan(records.score).all(axis=2)]
    seen = [options.grades[grade] for grade in np.unique(scored)]
    tested = np.isin(options.grades, options.tested_grades or seen or options.grades[-1:])
    return np.where(tested, np.cumsum(tested) - 1, -1)


def coords(options: Options, tested: Array) -> Coords:
    """The labels of the outcomes' dims."""
    return {
        "tested_grade": np.array(options.grades)[tested >= 0].tolist(),
        "career": tally.career_names(options),
        "skill_return": options.skill_returns,
        "repeaters": tally.REPEATERS,
        "school_year": range(2, len(options.grades) + 1),
    }


def declare(options: Options) -> dict[str, Outcome]:
    """The outcomes that these options allow."""
    scores, retained = ("tested_grade", "subject"), "those retained under the status quo"
    outcomes = {
        "dropout": Outcome("share who drop out", "share", better="lower"),
        "score": Outcome("last score of those who sit the grade", "points", scores, "higher"),
        "completion": Outcome("share who pass the final grade", "share", better="higher"),
        "retained": Outcome("share ever retained", "share"),
        "retained_in": Outcome("share retained, of those who reach the grade", "share", ("grade",)),
        "careers": Outcome("share with each career", "share", ("career",)),
        "earnings": Outcome(
            "discounted lifetime earnings", options.wages.currency, ("skill_return",), "higher"
        ),
        "repeaters_dropout": Outcome(f"dropout of {retained}", "share", better="lower"),
        "repeaters_score_change": Outcome(
            f"change in the same grade's score of {retained}",
            "points",
            ("repeaters", *scores),
            "higher",
        ),
        "repeaters_scoring_higher": Outcome(
            f"share of {retained} who would score higher", "share", ("repeaters", *scores)
        ),
        "repeaters_same_age_change": Outcome(
            f"change in the same year's knowledge of {retained}",
            "points",
            ("school_year", "subject"),
            "higher",
        ),
    }
    absent = ["dropout", "repeaters_dropout"] * (not options.dropout)
    absent += ["repeaters_same_age_change"] * (len(options.grades) == 1)
    absent += ["earnings"] * (not options.skill_returns)
    return {name: outcome for name, outcome in outcomes.items() if name not in absent}


class Yardstick:
    """Measures the outcomes of one table's students. `tested` is from `tested_places`."""

    def __init__(self, simulator: Simulator, records: Records, scale: Scale, tested: Array) -> None:
        self._simulator, self._options, self._tested = simulator, simulator.options, tested
        # Skill is in sds of the last tested grade's scores, and is zero in a subject not taken.
        last = tested.argmax()
        varies = scale.sd_by_grade[last] > 0
        self._skill_mean = np.where(varies, scale.by_grade[last], scale.mean)
        sd = np.where(varies, scale.sd_by_grade[last], scale.sd)
        self._skill_weight = records.takes / sd
        self._latest: tuple[Groups, Pools] | None = None

    def _pools(self, groups: Groups) -> Pools:
        """A comparison asks for the same groups in every draw."""
        latest = self._latest
        if latest is None or latest[0] is not groups:
            latest = self._latest = groups, self._simulator.roster.pools(groups)
        return latest[1]

    def measure(self, lives: Lives, baseline: Lives, groups: Groups) -> dict[str, Array]:
        """Every outcome, of shape (groups, *dims)."""
        pools = self._pools(groups)
        pooling, shares = (pools.of_life, pools.weight, pools.size), pools.distribution
        grades, tested = len(self._options.grades), np.flatnonzero(self._tested >= 0)
        ending = shares(lives.ending, len(ENDINGS))
        kinds = len(tally.career_names(self._options))
        paths = lives.grade, lives.failed, lives.years, lives.ending
        career = tally.classify(*paths, grades, kinds - 1)
        retained_in, score = starmap(pools.mean, tally.by_grade(lives, *pooling, grades))
        dropout, change, higher, same_age = starmap(
            pools.mean, tally.repeaters(lives, baseline, *pooling, tested, grades)
        )
        found = {
            "retained": shares(lives.retentions > 0, 2)[:, 1],
            "dropout": ending[:, DROPPED_OUT],
            "completion": ending[:, COMPLETED],
            "score": score[:, tested],
            "retained_in": retained_in,
            "careers": shares(career, kinds),
            "earnings": self._earnings(lives, pools),
            "repeaters_dropout": dropout,
            "repeaters_score_change": change,
            "repeaters_scoring_higher": higher,
            "repeaters_same_age_change": same_age,
        }
        return {name: found[name] for name in declare(self._options)}

    def _earnings(self, lives: Lives, pools: Pools) -> Array:
        """(groups, skill returns) earnings. Whoever leaves early keeps the knowledge they had."""
        options, student = self._options, self._simulator.roster.student
        last = np.arange(len(student)) * self._simulator.horizon + lives.years - 1
        schooling = options.grades[0] + count_schooling(options.wages, lives, last)
        leaving_age = self._simulator.cohort.age[student] + lives.years
        base = lifetime_earnings(options.wages, schooling, leaving_age)
        knowledge = lives.knowledge.reshape(-1, len(options.subjects)).take(last, axis=0)
        weights = self._skill_weight.take(student, axis=0)
        skill = np.einsum("ls,ls->l", knowledge - self._skill_mean, weights)
        returns, pooling = (
            np.array(options.skill_returns),
            (pools.of_life, pools.weight, pools.size),
        )
        return pools.mean(*tally.earnings(base, skill, returns, *pooling))


def count_schooling(wages: Wages, lives: Lives, last: Array) -> Array:
    """Each life's schooling, less the first grade's number. `last` is its last year, flattened."""
    if wages.schooling == "years_with_repeats":
        return lives.grade[:, 0].astype(np.int64) + lives.years - 1
    attended = lives.grade.take(last).astype(np.int64)
    if wages.schooling == "grade_attended":
        return attended
    return attended - (lives.failed.take(last) > 0)


def lifetime_earnings(wages: Wages, schooling: Array, leaving_age: Array) -> Array:
    """Discounted earnings, at average skill, of those who start work at whole-number ages."""
    ages = np.arange(wages.last_working_age + 1)
    experience = ages - np.arange(leaving_age.max() + 1)[:, None]
    growth = wages.per_experience * experience + wages.per_experience_squared * experience**2
    discount = (1 + wages.interest) ** (wages.valued_at_age - ages)
    career = np.where(experience >= 0, np.exp(growth) * discount, 0).sum(axis=1)
    log_wage = wages.intercept + wages.per_grade * schooling + wages.residual_sd**2 / 2
    return wages.hours * np.exp(log_wage) * career[leaving_age]
