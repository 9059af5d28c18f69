"""Solves a user's model at given values, through the same graph as the likelihood."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array, Params, Tensor
from bayesedu.custom.problem import Problem
from bayesedu.custom.space import Space
from bayesedu.errors import DataError
from bayesedu.ops.bellman.faults import ProblemError
from bayesedu.ops.tape import taped


class Solution(NamedTuple):
    """A solved model. The first four have a leading axis of types, and then one of periods.

    Attributes
    ----------
    choice_value, share
        (types, periods, states, actions); without a horizon there is one period.
    value
        (types, periods, states).
    probability
        (types, moves).
    means, sds
        Of the measurements, where `Problem.measured` says.
    """

    choice_value: Array
    share: Array
    value: Array
    probability: Array
    means: Array
    sds: Array


@contextmanager
def labelled_faults(space: Space) -> Iterator[None]:
    """Name a fault's place in the user's own labels."""
    try:
        yield
    except ProblemError as error:
        raise DataError(error.explain(space.describe)) from None


class Solve:
    """A function from the values of `symbols` to the solution. Threads may share it."""

    def __init__(self, problem: Problem, symbols: Mapping[str, Tensor], n_types: int) -> None:
        outputs = [*problem.solve(), problem.primitives.probability, problem.means, problem.sds]
        self._run = taped(list(symbols.values()), outputs)
        self._names, self._problem, self._n_types = list(symbols), problem, n_types

    def __call__(self, values: Params) -> Solution:
        with labelled_faults(self._problem.space), np.errstate(all="ignore"):
            results = self._run(*(np.asarray(values[name]) for name in self._names))
        choice_value, share, value, probability, means, sds = results
        self._check_measurements(means, sds)
        by_type = choice_value, share.reshape(choice_value.shape), value, probability
        spread = (np.broadcast_to(x, (self._n_types, *x.shape[1:])) for x in by_type)
        return Solution._make([*spread, means, sds])

    def _check_measurements(self, means: Array, sds: Array) -> None:
        if np.isfinite(means).all() and (np.isfinite(sds) & (sds > 0)).all():
            return
        for name, (mean, sd) in self._problem.measured.items():
            valid = np.isfinite(means[mean]) & np.isfinite(sds[sd]) & (sds[sd] > 0)
            for cell in map(tuple, np.argwhere((mean >= 0) & self._problem.available & ~valid)[:1]):
                raise DataError(
                    f"The measurement {name!r} has mean {means[mean[cell]]:g} and sd "
                    f"{sds[sd[cell]]:g} in state {self._problem.space.describe('state', cell[2])}: "
                    "both must be finite, and the sd positive."
                )
