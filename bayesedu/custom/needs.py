"""The columns that a user's model reads, found without any data."""

from typing import Any

import numpy as np

from bayesedu.custom import problem
from bayesedu.custom.space import KEYS
from bayesedu.ops.precision import double_precision


@double_precision()
def columns(blank: Any) -> list[str]:
    """`blank` is a `DiscreteChoice` that has its options, and nothing else."""
    blank._define([])
    grid = blank._grid.at({name: np.ones(1) for name in blank._grid.covariates})
    space = grid.holding(None if grid.can_be_whole else np.zeros(1, np.int64))
    p = blank._unknowns.tensors(blank._symbols, space.lanes)
    wages = [problem.WAGE] * bool(problem.shocks_of(blank, space, p)._log_wage)
    return [*KEYS, *blank.states, *blank.measurements(p, space.view()), *wages]
