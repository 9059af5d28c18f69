"""Expected lifetime earnings: equations (13) to (15) of the paper."""

import numpy as np

from bayesedu._types import Array
from bayesedu.retention.lives import Lives
from bayesedu.retention.options import Wages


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
