"""Spares the likelihood a solve for each applicant, when few have the same national grade."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesedu._types import Array
from bayesedu.core.regression import LinearIndex
from bayesedu.entry_exam.data import Sample, by_cell
from bayesedu.entry_exam.options import Options
from bayesedu.ops.quadrature import local_weights

_STEP_IN_SDS, _NEIGHBOURS = 0.06, 4
# The lattice must save this factor in solves, to be worth its error.
_LEAST_SAVING = 2


class Lattice(NamedTuple):
    """Each applicant again, at the nodes around their talent.

    Attributes
    ----------
    sample
        The copies. Only the fields that the probability of a choice reads are theirs.
    weights
        (applicants, copies): from the copies' log-likelihoods to each applicant's.
    """

    sample: Sample
    weights: Array


def lattice(sample: Sample, options: Options) -> Lattice | None:
    """None if the applicants have so few patterns that each may as well be solved."""
    step, lowest = _STEP_IN_SDS / max(options.resolution, 1), sample.talent.min()
    place = (sample.talent - lowest) / step
    first, weights = local_weights(place, int(place.max()) + _NEIGHBOURS, _NEIGHBOURS)
    talent = lowest + step * (first[:, None] + np.arange(_NEIGHBOURS)).ravel()

    def moved(index: LinearIndex) -> LinearIndex:
        matrix = index.design.matrix.repeat(_NEIGHBOURS, axis=0)
        matrix[:, 0] = talent
        return index._replace(design=index.design._replace(matrix=matrix))

    grade, taste = moved(sample.grade), moved(sample.taste)
    rows = np.hstack([grade.design.matrix, taste.design.matrix])
    _, first, pattern = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    majors = len(options.seats)
    order, starts = by_cell(
        pattern * majors + sample.major.repeat(_NEIGHBOURS), len(first) * majors
    )
    solves, exact = (np.count_nonzero(np.diff(x)) for x in (starts, sample.starts))
    if _LEAST_SAVING * solves > exact:
        return None
    national = sample.scale.mean + sample.scale.sd * talent
    if options.national_bounds:
        low, high = options.national_bounds
        national = low + (high - low) * expit(national)
    copies = sample._replace(national=national, grade=grade, taste=taste, pattern=pattern)
    return Lattice(copies._replace(first=first, order=order, starts=starts), weights)
