"""What the analyses of paired lives share: the grade that is compared, and its scores."""

from numbers import Real

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import unknown
from bayesedu.retention.lives import Lives
from bayesedu.retention.model import Retention


def compared_grade(model: Retention, given: int | None) -> int:
    """The grade whose scores are compared: by default, the last that is tested."""
    tested = model._coords["tested_grade"]
    grade = tested[-1] if given is None else given
    if not isinstance(grade, Real) or grade not in tested:
        raise unknown("tested grade", grade, tested)
    return int(tested[tested.index(grade)])


def scores_in(lives: Lives, life: Array, grade: int, year: Array) -> Array:
    """The (lives, subjects) knowledge of whoever sits this grade in this year; else NaN."""
    year = np.maximum(year, 0)
    sat = lives.sat[life, year][:, None] >> np.arange(lives.knowledge.shape[2]) & 1 == 1
    sat &= (lives.grade[life, year] == grade)[:, None]
    return np.where(sat, lives.knowledge[life, year], np.nan)
