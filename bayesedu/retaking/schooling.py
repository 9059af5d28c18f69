"""The choice of school and tutoring before the first attempt (the paper's Appendix A.3).

It is a logit with normal tastes, which are integrated by quadrature. A cell is a group
and a middle-school GPA.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.definition.parameters import Coords, Link, Parameter
from bayesedu.definition.priors import log_normal, normal
from bayesedu.ops import vecmath
from bayesedu.ops.bridge import Solver
from bayesedu.ops.jit import kernel
from bayesedu.ops.quadrature import gauss_hermite
from bayesedu.ops.runtime import runtime
from bayesedu.ops.traced import traced
from bayesedu.report.names import free

_INVERSION_STEPS = 3


class Logit(NamedTuple):
    """The (types, backgrounds, choices) index, and exp(intercept) by (groups, choices, nodes)."""

    index: Any
    taste: Any


class LogitData(NamedTuple):
    """Each background's group, and each node's weight."""

    group: Array
    weights: Array


@kernel
def _odds(index: Array, taste: Array, odds: Array, total: Array) -> float:
    """Fill in each choice's odds and each node's total, both relative to the index returned."""
    largest = index[0]
    for a in range(len(index)):
        largest = max(largest, index[a])
    for q in range(len(total)):
        total[q] = 0.0
    for a in range(len(index)):
        odds[a] = vecmath.exp(index[a] - largest)
        for q in range(len(total)):
            total[q] += odds[a] * taste[a, q]
    return largest


@kernel
def choose(params: Logit, data: LogitData) -> tuple[Array, Array]:
    """The chance of each choice, and the (types, backgrounds) expected utility of the best."""
    n_types, n_backgrounds, n_choices = params.index.shape
    chance, best = np.empty(params.index.shape), np.empty((n_types, n_backgrounds))
    odds, total = np.empty(n_choices), np.empty(len(data.weights))
    for k in range(n_types):
        for b in range(n_backgrounds):
            taste = params.taste[data.group[b]]
            level = _odds(params.index[k, b], taste, odds, total)
            for q in range(len(total)):
                level += data.weights[q] * vecmath.log(total[q])
            best[k, b] = level
            for a in range(n_choices):
                share = 0.0
                for q in range(len(total)):
                    share += data.weights[q] * taste[a, q] / total[q]
                chance[k, b, a] = odds[a] * share
    return chance, best


@kernel
def choose_adjoint(
    params: Logit, data: LogitData, results: Any, cotangents: Any
) -> tuple[Array, Array]:
    n_types, n_backgrounds, n_choices = params.index.shape
    index_bar, taste_bar = np.empty(params.index.shape), np.zeros(params.taste.shape)
    odds, total = np.empty(n_choices), np.empty(len(data.weights))
    for k in range(n_types):
        for b in range(n_backgrounds):
            g, bar = data.group[b], cotangents[0][k, b]
            taste, mean_bar = params.taste[g], np.zeros(len(total))
            _odds(params.index[k, b], taste, odds, total)
            for a in range(n_choices):
                for q in range(len(total)):
                    mean_bar[q] += bar[a] * odds[a] * taste[a, q] / total[q]
            for a in range(n_choices):
                by_index = 0.0
                for q in range(len(total)):
                    by_taste = data.weights[q] * (bar[a] - mean_bar[q]) * odds[a] / total[q]
                    taste_bar[g, a, q] += by_taste
                    by_index += by_taste * taste[a, q]
                index_bar[k, b, a] = by_index
    return index_bar, taste_bar


def choose_shapes(params: Logit, data: LogitData) -> list[tuple[Any, ...]]:
    return [tuple(params.index.shape)]


CHOOSE = Solver(choose, choose_adjoint, choose_shapes, kept=(2,))


def choice_flags(n_schools: int) -> Array:
    """(choices, schools + 1) flags of school and tutoring. The first is public and untutored."""
    schools = np.eye(n_schools + 1, dtype=np.int64)[:, 1:]
    return np.array([[*school, tutored] for school in schools for tutored in (0, 1)])


class Schooling:
    """The choices, and who faces which costs. `group`, `grade` and `counts` are by background."""

    def __init__(
        self,
        options: Any,
        grades: tuple[str, ...],
        n_groups: int,
        group: Array,
        grade: Array,
        counts: Array,
    ) -> None:
        self.columns = [*options.schools, "tutoring"]
        self.flags = choice_flags(len(options.schools))
        self.grades, self.group, self.grade = grades, group, grade
        self._cell = group * len(grades) + grade
        self._cell_group = np.repeat(np.arange(n_groups), len(grades))
        self._shape = n_groups, len(grades), len(self.flags) - 1
        members = (self._cell == np.arange(n_groups * len(grades))[:, None]) * counts
        sizes = members.sum(axis=1, keepdims=True)
        self._averaging = members / np.where(sizes > 0, sizes, 1)
        self.occupied = sizes.reshape(n_groups, len(grades)) > 0

        # Tastes are a lower-triangular matrix times standard normals. Each element's basis says
        # what it adds to each choice for each of those normals.
        n = len(self.columns)
        pairs = [(a, b) for a in range(n) for b in range(a)]
        basis = np.einsum("ca,bd->abcd", self.flags, np.eye(n))
        self._own = np.array([basis[a, a].ravel() for a in range(n)])
        self._shared = np.array([basis[pair].ravel() for pair in pairs])
        rule = gauss_hermite(options.taste_nodes)
        self._nodes = np.array(list(itertools.product(rule.nodes, repeat=n))).T.copy()
        weights = np.prod(list(itertools.product(rule.weights, repeat=n)), axis=1)
        self.logit_data = LogitData(group, weights)
        self.costs_at, self.tastes_at = traced(self.costs), traced(self.tastes)
        self.logit_at = traced(self.logit)

        base = free("other", options.schools) if "public" in options.schools else "public"
        names = [s + t for s in (base, *options.schools) for t in ("", " + tutoring")]
        self.coords: Coords = {
            "choice": names,
            "paid_choice": names[1:],
            "middle_gpa": grades,
            "taste": self.columns,
            "taste_pair": [f"{self.columns[a]} on {self.columns[b]}" for a, b in pairs],
        }

    def parameters(self) -> list[Parameter]:
        """Costs are declared net of the mean gain, which the data pin down far better."""
        scale = Parameter("choice_scale", log_normal(0.05, 1), "utility of one log-odd", ("group",))
        about = "own sd of a taste, log-odds"
        own = Parameter("taste_sd", log_normal(0.7, 0.5), about, ("group", "taste"))
        about = "loading of a taste on an earlier one's shock, log-odds"
        shared = Parameter("taste_loading", normal(0, 0.5), about, ("group", "taste_pair"))
        about = "log-odds against public school alone, at the cell's mean gain and no taste"
        dims = "group", "middle_gpa", "paid_choice"
        link = Link("overall", dims, self._appeal_from_shares, optional=True)
        appeal = Parameter("choice_appeal", normal(0, 3), about, dims, link)
        return [scale, own, *[shared] * bool(len(self._shared)), appeal]

    def _appeal_from_shares(self, log_odds: Tensor, earlier: Tensors) -> Tensor:
        """Nearly the appeal at which shares, averaged over tastes, have these log-odds.

        The data fix the shares but say little of the tastes. A few steps towards inverting
        the shares keep the one from moving with the other, which would bend the posterior.
        """
        n = len(self.flags)
        shape, identity = (1, len(self._cell_group), n), np.eye(n)
        padded = log_odds.reshape((1, -1, n - 1)) @ runtime(identity[1:], keep_shape=True)
        index = target = pt.specify_shape(padded, shape)
        taste = pt.exp(self.tastes(earlier) @ runtime(self._nodes))
        data = self.logit_data._replace(group=self._cell_group)
        for _ in range(_INVERSION_STEPS):
            shares = pt.specify_shape(CHOOSE(Logit(index, taste), data)[0], shape)
            index = index + target - pt.log(shares)
        against_first = runtime((identity - identity[:, :1])[:, 1:], keep_shape=True)
        return (index @ against_first).reshape(self._shape)

    def costs(self, params: Tensors, value: Tensor) -> Tensor:
        """The (backgrounds, choices) costs, in utility, that `choice_appeal` stands for.

        `value` is the (types, backgrounds, choices) value of a first attempt under the status quo.
        """
        n = len(self.flags)
        against_first = np.eye(n) - np.eye(n)[:, :1]
        gain = runtime(self._averaging) @ value[0] @ runtime(against_first)
        appeal = params["choice_appeal"] * params["choice_scale"][:, None, None]
        return (gain - appeal.reshape((-1, n - 1)) @ runtime(np.eye(n)[1:]))[runtime(self._cell)]

    def tastes(self, params: Tensors) -> Tensor:
        """(groups, choices, tastes): what each standard normal adds to each choice's log-odds."""
        flat = params["taste_sd"] @ runtime(self._own)
        if len(self._shared):
            flat = flat + params["taste_loading"] @ runtime(self._shared)
        return flat.reshape((-1, *self.flags.shape))

    def logit(self, params: Tensors, value: Tensor, costs: Tensor) -> Logit:
        """The arguments of `choose`."""
        scale = params["choice_scale"][runtime(self.group)][:, None]
        return Logit((value - costs) / scale, pt.exp(self.tastes(params) @ runtime(self._nodes)))

    def draw_shocks(self, params: Params, background: Array, rng: np.random.Generator) -> Array:
        """The (students, choices) utility that tastes and whims add. Its mean is zero."""
        group = self.group[background]
        normals = rng.standard_normal((len(group), len(self.columns)))
        whims = rng.gumbel(-np.euler_gamma, size=(len(group), len(self.flags)))
        tastes = np.einsum("icd,id->ic", self.tastes_at(params)[group], normals)
        return params["choice_scale"][group, None] * (tastes + whims)
