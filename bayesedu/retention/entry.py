"""What is known of a student's knowledge at entry, when the first score is noisy or missing.

The likelihood takes first scores as given. A regression of them on grade and covariates says what
to expect of a student, and knowledge lies between that and the score, by Kelley's formula.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.retention.options import Options
from bayesedu.retention.records import Records

# Below this share of unexplained variance, the covariates hold the first score itself.
_LEAST_UNEXPLAINED = 0.05
# A reliability too low for the data would make a variance negative.
_FLOOR = 1e-3
_SPARE_SCORES = 5


class Entry(NamedTuple):
    """The regression of first scores.

    Attributes
    ----------
    by_grade, coef
        (subjects, grades) and (subjects, covariates)
    on_others
        (subjects, subjects) The slopes of one subject's residual on the others'.
    in_grade, given_covariates, given_others
        (subjects,) The variance that is left, as each of these is also known.
    """

    by_grade: Array
    coef: Array
    on_others: Array
    in_grade: Array
    given_covariates: Array
    given_others: Array

    @classmethod
    def of(
        cls, records: Records, covariates: Array, weights: Array, options: Options, sd: Array
    ) -> Self:
        """Fit it. `covariates` has a row for each row of the table.

        Where a subject has too few first scores, they have one mean, and its overall `sd`.
        """
        traits, grades = covariates[records.row[:, 0]], np.arange(len(options.grades))
        subjects = range(len(options.subjects))
        by_grade, coef = np.zeros((len(subjects), len(grades))), []
        residuals, variances = np.zeros(records.entry.shape), np.zeros((3, len(subjects)))
        for s in subjects:
            who, score, grade = _first_scores(records, s, weights > 0)
            if len(score) < len(set(grade)) + traits.shape[1] + len(subjects) + _SPARE_SCORES:
                by_grade[s], variances[:, s] = score.mean(), sd[s] ** 2
                coef.append(np.zeros(traits.shape[1]))
                continue
            seen, place = np.unique(grade, return_inverse=True)
            dummies = np.eye(len(seen))[place]
            variances[0, s] = _regress(score, dummies, weights[who])[2]
            centre = np.average(traits[who], 0, weights[who])
            design = np.hstack([dummies, traits[who] - centre])
            slopes, residuals[who, s], variances[1, s] = _regress(score, design, weights[who])
            coef.append(slopes[len(seen) :])
            nearest = np.abs(grades[:, None] - seen).argmin(axis=1)
            by_grade[s] = slopes[nearest] - centre @ coef[-1]
        residuals *= records.entry_known
        on_others, variances[2] = np.zeros((len(subjects),) * 2), variances[1]
        for s in subjects:
            who = records.entry_known[:, s] & (weights > 0)
            if (others := [k for k in subjects if k != s]) and residuals[who, s].any():
                columns = residuals[who, s], residuals[who][:, others], weights[who]
                on_others[s, others], _, variances[2, s] = _regress(*columns)
        _check_variation(variances[0], variances[2], options)
        return cls(by_grade, np.array(coef), on_others, *variances)

    def expected(self, records: Records, covariates: Array) -> Array:
        """The (students, subjects) first scores to expect, from all but that score itself."""
        mean = self.by_grade.T[records.grade[:, 0]] + covariates[records.row[:, 0]] @ self.coef.T
        residuals = (records.entry - mean) * records.entry_known
        return mean + records.entry_known * (residuals @ self.on_others.T)

    def terms(self, reliability: Any) -> dict[str, Any]:
        """The coefficients that follow from each subject's reliability, as arrays or tensors."""
        error = (1 - reliability) * self.in_grade
        trust = _at_least(1 - error / self.given_others, _FLOOR)
        spread = _at_least(1 - error / self.given_covariates, _FLOOR) * self.given_covariates
        return {
            "error_sd": error**0.5,
            "on_score": trust,
            "on_expected": 1 - trust,
            "scored_sd": (trust * error) ** 0.5,
            "unscored_sd": spread**0.5,
        }


def _first_scores(records: Records, subject: int, counted: Array) -> tuple[Array, Array, Array]:
    """Who has a first score, and its value and grade. If nobody has, their earliest stands in."""
    if (who := records.entry_known[:, subject] & counted).any():
        return who, records.entry[who, subject], records.grade[who, 0]
    scored = ~np.isnan(records.score[..., subject])
    who = scored.any(axis=1) & counted
    year = scored[who].argmax(axis=1)
    return who, records.score[who, year, subject], records.grade[who, year]


def _regress(y: Array, x: Array, weights: Array) -> tuple[Array, Array, float]:
    """Weighted least squares: the slopes, the residuals, and their variance."""
    root = np.sqrt(weights)
    slopes, _, rank, _ = np.linalg.lstsq(x * root[:, None], y * root)
    residuals = y - x @ slopes
    variance = np.average(residuals**2, weights=weights) * len(y) / max(len(y) - rank, 1)
    return slopes, residuals, float(variance)


def _check_variation(in_grade: Array, left: Array, options: Options) -> None:
    for subject, whole, part in zip(options.subjects, in_grade, left, strict=True):
        if not part > _LEAST_UNEXPLAINED * whole > 1e-20:
            raise DataError(
                f"Column {subject!r}: grade and `knowledge_covariates` all but determine the first "
                "scores, so knowledge at entry cannot be told from them. With `reliability`, or "
                "where first scores are missing, the first score cannot be a covariate."
            )


def _at_least(values: Any, floor: float) -> Any:
    return floor + (values - floor + abs(values - floor)) / 2
