"""A matrix of covariates, and the checks that it can be estimated."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import DataError


class Moments(NamedTuple):
    """Each covariate's mean and standard deviation."""

    mean: Array
    sd: Array


class Design(NamedTuple):
    """Covariates without an intercept: their names and (rows, covariates) values.

    For other students than the fitted ones, `fitted` has the moments of the fitted data, on which
    the meaning of the parameters rests.
    """

    names: tuple[str, ...]
    matrix: Array
    fitted: Moments | None = None

    @property
    def mean(self) -> Array:
        return self.matrix.mean(axis=0) if self.fitted is None else self.fitted.mean

    @property
    def sd(self) -> Array:
        return self.matrix.std(axis=0) if self.fitted is None else self.fitted.sd

    @classmethod
    def checked(cls, names: Sequence[str], matrix: Array) -> Self:
        """Refuse a covariate that is constant, or a combination of the ones before it."""
        design = cls(tuple(names), np.ascontiguousarray(matrix, dtype=np.float64))
        for k, (name, values) in enumerate(zip(names, design.matrix.T, strict=True)):
            if name in design.names[:k]:
                raise DataError(f"Two covariates would be called {name!r}. Rename a column.")
            if np.ptp(values) == 0:
                raise DataError(
                    f"Covariate {name!r} is constant: it is {values[0]:g} in every row."
                )
        if len(names) >= len(matrix):
            raise DataError(f"There are {len(names)} covariates for only {len(matrix)} rows.")
        scaled = (design.matrix - design.mean) / (design.sd * math.sqrt(len(matrix)))
        triangle = np.linalg.qr(scaled, mode="r")
        for k in np.flatnonzero(np.abs(triangle.diagonal()) < 1e-8).tolist():
            weights = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
            partners = ", ".join(repr(names[j]) for j in range(k) if abs(weights[j]) > 1e-6)
            raise DataError(f"Covariate {names[k]!r} is collinear with {partners}. Drop one.")
        return design
