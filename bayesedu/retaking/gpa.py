"""Makes grades comparable across schools, as in the paper's Appendix A.1.2."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real

import pandas as pd

from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.errors import DataError, DataWarning
from bayesedu.retaking.options import SUBJECTS, Options


def normalise_gpa(
    data: Source,
    *,
    columns: Mapping[str, str] | None = None,
    subjects: Sequence[str] = SUBJECTS,
    weights: Sequence[float] | Mapping[str, float] | None = None,
    min_students: int = 5,
) -> pd.Series:
    """Deflate each GPA by its school's ratio of mean GPA to mean exam score, with 100 at the top.

    Parameters
    ----------
    data
        A row for each student, with `raw_gpa`, `school`, the subjects and perhaps `school_type`.
    columns, subjects
        As for `Retaking`.
    weights
        Of each subject in the exam score, in order or by name.
    min_students
        A school with fewer students takes the ratio of its `school_type`. Without that column it
        takes the ratio of the whole table, with a warning.

    Returns
    -------
    pandas.Series
        The normalised GPA, with the index of `data`.
    """
    if isinstance(weights, str):
        raise DataError(f"'weights' cannot be {weights!r}: give a number for each subject.")
    exam = Options.from_dict({"subjects": subjects, "weights": weights})
    if not isinstance(min_students, Real) or not min_students >= 0:
        raise DataError(f"'min_students' cannot be {min_students!r}: it must be a number from 0.")
    if taken := [name for name in exam.subjects if name in ("raw_gpa", "school", "school_type")]:
        raise DataError(f"The column name {taken[0]!r} has another meaning here.")
    table = Table(data, columns)
    table.expect(["raw_gpa", "school", *exam.subjects], ["student", "school_type"])
    table.numbers("raw_gpa", 0)
    for name in exam.subjects:
        table.numbers(name)
    for name in ["school", *["school_type"] * ("school_type" in table)]:
        table.labels(name)
    table.raise_problems()

    frame = table.frame
    score = frame[list(exam.subjects)] @ list(exam.score_weights)
    both = pd.DataFrame({"gpa": frame["raw_gpa"], "score": score})
    small = frame.groupby("school")["school"].transform("size") < min_students
    if small.any() and "school_type" not in table:
        message = (
            f"{small.sum():,} students are in schools of fewer than {min_students}. Without a "
            "column 'school_type', their grades are deflated by the ratio of the whole table."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    kind = frame.get("school_type", pd.Series(0, frame.index))
    means = both.groupby(frame["school"]).transform("mean")
    means = means.mask(small, both.groupby(kind).transform("mean"), axis=0)
    table.refuse(
        (means <= 0).any(axis=1), "school", "the school's mean GPA and score must be above zero"
    )
    table.raise_problems()
    # The paper's second ratio, over all schools, is a constant that the rescaling cancels.
    deflated = frame["raw_gpa"] * means["score"] / means["gpa"]
    index = data.index if isinstance(data, pd.DataFrame) else frame.index
    return pd.Series((100 * deflated / deflated.max()).to_numpy(), index, name="gpa")
