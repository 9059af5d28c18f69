"""The choice of school and tutoring before the first attempt (the paper's Appendix A.3).

A cell is a group and a middle-school GPA. The methods that take `lift` serve both arrays and the
graph, for which it is `runtime`.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.core.parameters import Coords, Link, Parameter
from bayesedu.core.priors import log_normal, normal
from bayesedu.ops.quadrature import gauss_hermite
from bayesedu.ops.runtime import runtime
from bayesedu.report.names import free
from bayesedu.retaking.logit import CHOOSE, Logit, LogitData

type Lift = Callable[[Array], Any]

_INVERSION_STEPS = 3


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
        taste = pt.exp(self.tastes(earlier, runtime) @ runtime(self._nodes))
        data = self.logit_data._replace(group=self._cell_group)
        for _ in range(_INVERSION_STEPS):
            shares = pt.specify_shape(CHOOSE(Logit(index, taste), data)[0], shape)
            index = index + target - pt.log(shares)
        against_first = runtime((identity - identity[:, :1])[:, 1:], keep_shape=True)
        return (index @ against_first).reshape(self._shape)

    def costs(self, params: Any, value: Any, lift: Lift = np.asarray) -> Any:
        """The (backgrounds, choices) costs, in utility, that `choice_appeal` stands for.

        `value` is the (types, backgrounds, choices) value of a first attempt under the status quo.
        """
        n = len(self.flags)
        against_first = np.eye(n) - np.eye(n)[:, :1]
        gain = lift(self._averaging) @ value[0] @ lift(against_first)
        appeal = params["choice_appeal"] * params["choice_scale"][:, None, None]
        return (gain - appeal.reshape((-1, n - 1)) @ lift(np.eye(n)[1:]))[lift(self._cell)]

    def tastes(self, params: Any, lift: Lift = np.asarray) -> Any:
        """(groups, choices, tastes): what each standard normal adds to each choice's log-odds."""
        flat = params["taste_sd"] @ lift(self._own)
        if len(self._shared):
            flat = flat + params["taste_loading"] @ lift(self._shared)
        return flat.reshape((-1, *self.flags.shape))

    def logit(self, params: Any, value: Any, costs: Any, lift: Lift = np.asarray) -> Logit:
        """The arguments of `choose`."""
        scale = params["choice_scale"][lift(self.group)][:, None]
        return Logit((value - costs) / scale, np.exp(self.tastes(params, lift) @ lift(self._nodes)))

    def draw_shocks(self, params: Params, background: Array, rng: np.random.Generator) -> Array:
        """The (students, choices) utility that tastes and whims add. Its mean is zero."""
        group = self.group[background]
        normals = rng.standard_normal((len(group), len(self.columns)))
        whims = rng.gumbel(-np.euler_gamma, size=(len(group), len(self.flags)))
        tastes = np.einsum("icd,id->ic", self.tastes(params)[group], normals)
        return params["choice_scale"][group, None] * (tastes + whims)
