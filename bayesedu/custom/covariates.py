"""Continuous covariates: the model is solved at a few values of each, and read between them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pydantic import Field

from bayesedu._types import Array, Tensor
from bayesedu.data.table import Table
from bayesedu.ops.quadrature import chebyshev_nodes, chebyshev_weights
from bayesedu.ops.runtime import runtime
from bayesedu.tools.settings import Settings


@dataclass(frozen=True)
class Covariate(Settings):
    """Stands in `states` for a column of numbers that is fixed for each student.

    The model is solved at so many `nodes` over its range, and each student's results are a
    polynomial through those. That is exact if the column has no more values than nodes.
    """

    nodes: Annotated[int, Field(ge=2, le=10_000)] = 7


class Nodes(NamedTuple):
    """Each covariate's value at each node, and the (nodes, students) weights of interpolation."""

    values: Mapping[str, Array]
    weights: Array

    @classmethod
    def read(cls, table: Table, covariates: Mapping[str, Covariate]) -> Self:
        """Check the columns. The students are in the order in which they will be sorted."""
        for name in covariates:
            table.numbers(name, missing=True)
            table.raise_problems()
            table.per_student(name)
            table.design(f"`{name}`" if table.frame[name].nunique() > 1 else None)
            table.refuse(table.frame[name].isna(), name, "the covariate is missing")
        table.raise_problems()
        people = table.frame.drop_duplicates("student").sort_values("student", kind="stable")
        grids, weights = [], np.ones((1, len(people)))
        for name, covariate in covariates.items():
            given = people[name].to_numpy(dtype=np.float64)
            nodes = np.unique(given)
            if len(nodes) <= covariate.nodes:
                own = (nodes[:, None] == given).astype(np.float64)
            else:
                rule = covariate.nodes, nodes[0], nodes[-1]
                nodes, own = chebyshev_nodes(*rule), chebyshev_weights(given, *rule).T
            grids.append(nodes)
            weights = (weights[:, None] * own).reshape(-1, len(people))
        values = np.array(list(itertools.product(*grids))).T
        return cls(dict(zip(covariates, values, strict=True)), weights)

    def between(self, by_lane: Tensor) -> Tensor:
        """From (types * nodes, students) log-likelihoods to each student's, by type."""
        if not self.values:
            return by_lane
        terms = by_lane.reshape((-1, *self.weights.shape))
        return (pt.switch(runtime(self.weights != 0), terms, 0.0) * runtime(self.weights)).sum(
            axis=1
        )

    def spread(self, by_type: Array) -> Array:
        """From (types, students) masses to those of the lanes, of which some may be negative."""
        if not self.values:
            return by_type
        return (by_type[:, None] * self.weights).reshape(-1, by_type.shape[1])
