"""The parameters and their default priors, which are scaled to the covariates and the system."""

import math
from collections import Counter
from functools import partial

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Coords, Link, Parameter
from bayesedu.definition.priors import log_normal, normal, prior
from bayesedu.errors import DataError
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced
from bayesedu.tools import weighted
from bayesedu.tracking.economy import BLOCKS, Layout, Term
from bayesedu.tracking.system import PART_TIME

_ABOUT = {
    "fixed_cost": "fixed cost of a year, utils",
    "diploma_value": "value of leaving with a qualification, utils",
    "effort": "log odds of avoiding the worst certificate",
    "threshold_gap": "rise in the threshold that opens one more track, log odds",
    "elective": "log odds that a certificate allows an elective",
    "college_entry": "log odds of entering a college option, against none",
    "college_degree": "log odds of an option's degree, against none",
}
# The prior sd of the most that a term can add to its index: of a term of the system, of one
# standard deviation of a covariate, and of a type.
_SYSTEM_SD, _COVARIATE_SD, _TYPE_SD = 2.0, 0.75, 1.5
# Terms by grade and by year of delay are held tighter, since they pile up over a career.
_TREND_SD, _DELAY_SD = 1.5, 0.5
# With every mean at zero, taste shocks would keep most pupils repeating until school ends. These
# say that most pupils pass a year, dislike repeating, switching and part-time, and want a diploma.
_PASSING, _INERTIA, _DIPLOMA = 3.0, 2.0, 5.0


def coords(layout: Layout) -> Coords:
    """The terms of each index that has any."""
    labels = {b: [layout.label(layout.terms[k]) for k in layout.columns(b)] for b in _ABOUT}
    for block, names in labels.items():
        for name, count in Counter(names).items():
            if count > 1:
                raise DataError(
                    f"Two terms of {block} would be called {name!r}. Rename it in the system."
                )
    return {f"{block}_term": names for block, names in labels.items() if names}


def declare(layout: Layout) -> list[Parameter]:
    """The parameters, in the order of `BLOCKS`."""
    pupils = layout.pupils
    declared = [_index(layout, block) for block in _ABOUT if layout.columns(block)]
    if pupils.travel_of:
        typical = log_normal(0.25 / _distance_sd(layout, "travel"), 1.0)
        declared.append(Parameter("travel_cost", typical, "utils for a minute of daily travel"))
    about = "how far a type's log effort in the top track is below the first type's"
    declared += mixtures.ordered_effects("type_shortfall", pupils.n_types, 1.5, about)
    if pupils.n_types > 1:
        spread = prior("Dirichlet", alpha=np.full(pupils.n_types, 2.0))
        about = "share of each type, by age at entry"
        declared.append(Parameter("type_share", spread, about, ("entry_age", "type")))
    return sorted(declared, key=lambda parameter: BLOCKS.index(parameter.name))


def flatten(params: Tensors) -> Tensor:
    """The vector of coefficients that a `Layout` takes."""
    parts = [pt.log(params[b]) if b == "type_share" else params[b] for b in BLOCKS if b in params]
    return pt.concatenate([part.ravel() for part in parts])


flattened = traced(flatten)
"""The same for arrays."""


def _index(layout: Layout, block: str) -> Parameter:
    dims, columns = (f"{block}_term",), layout.columns(block)
    if block == "threshold_gap":
        return Parameter(block, log_normal(0.75, 0.75), _ABOUT[block], dims)
    terms = [layout.terms[k] for k in columns]
    reach = abs(layout.matrix[:, columns]).max(axis=0).toarray().ravel()
    sd = [_sd(layout, term, most) for term, most in zip(terms, reach, strict=True)]
    chosen = normal([_mean(layout, term) for term in terms], sd)
    if not any(0 < term.trait < layout.pupils.first_type for term in terms):
        return Parameter(block, chosen, _ABOUT[block], dims)
    link = Link("at_mean", dims, partial(_uncentre, _uncentring(layout, columns)), optional=True)
    return Parameter(block, chosen, _ABOUT[block], dims, link)


def _mean(layout: Layout, term: Term) -> float:
    if term.block == "diploma_value":
        return _DIPLOMA * (term.feature == "diploma")
    if term.block == "fixed_cost":
        # The more programs there are, the more the best of their taste shocks makes a year worth.
        programs = len(layout.lattice.rules.programs)
        usual = dict.fromkeys(("downgrade", "upgrade"), _INERTIA)
        usual |= dict.fromkeys(("repeat", PART_TIME), _INERTIA + math.log(programs))
        return usual.get(term.feature, 0.0)
    return _PASSING * (":grade " in term.feature)


def _sd(layout: Layout, term: Term, most: float) -> float:
    if term.trait >= layout.pupils.first_type:
        return _TYPE_SD / most
    if term.trait:
        return _COVARIATE_SD / (most * layout.pupils.design.sd[term.trait - 1])
    if term.feature in ("travel", "distance"):
        return _COVARIATE_SD / _distance_sd(layout, term.feature)
    if term.feature.endswith(":effort"):
        return _COVARIATE_SD
    if term.block == "elective":
        # Its intercept must also make up for the weight of effort times the usual log effort.
        return _SYSTEM_SD + _COVARIATE_SD * _PASSING
    if "delay" in term.feature.split(":"):
        # This is for each year of delay, of which the lattice reaches more than most pupils do.
        longest = max(node.delay for node in layout.lattice.nodes)
        return (_DELAY_SD if term.block in ("fixed_cost", "effort") else _COVARIATE_SD) / max(
            most / longest, 1
        )
    return (_TREND_SD if ":grade" in term.feature else _SYSTEM_SD) / most


def _distance_sd(layout: Layout, kind: str) -> float:
    pupils = layout.pupils
    numbers = pupils.travel_of if kind == "travel" else pupils.distance_of
    distances = pupils.distances[:, sorted(set(numbers.values()))]
    return weighted.sd(distances.ravel(), np.repeat(pupils.weights, distances.shape[1]))


def _uncentring(layout: Layout, columns: list[int]) -> Array:
    """The matrix from coefficients with covariates centred to those with covariates as given."""
    design = layout.design("loading", columns)
    at_mean = np.tensordot(
        layout.pupils.design.mean, design[:, 1 : layout.pupils.first_type], (0, 1)
    )
    return np.eye(len(columns)) - np.linalg.lstsq(design[:, 0], at_mean, rcond=None)[0]


def _uncentre(matrix: Array, at_mean: Tensor, earlier: Tensors) -> Tensor:
    return (runtime(matrix, keep_shape=True) * at_mean).sum(axis=-1)
