"""Normal shocks, additive or in a log wage. Given the common factors they are independent.

Emax and a choice's probability are then integrals in one dimension. Each runs between limits
outside which it has a closed form, by Gauss-Legendre quadrature.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor
from bayesedu.custom.shocks import Choices, Shocks, check_actions, mixed, scalars
from bayesedu.errors import DataError
from bayesedu.ops.quadrature import gauss_hermite, gauss_legendre
from bayesedu.ops.rowwise import at_places
from bayesedu.ops.runtime import runtime
from bayesedu.ops.symbols import (
    Real,
    exp,
    log,
    log_normal_cdf,
    maximum,
    minimum,
    normal_cdf,
    normal_pdf,
    quick_normal_cdf,
    sqrt,
)

# The sds to which a shock is followed: in Emax, and in the probability of a likely choice.
_EMAX_REACH, _CHOICE_REACH = 3.5, 5.0
# Below this share of its median, a wage's logarithm goes on as a line. No probability worth the
# name is there, and an impossible choice keeps a gradient that leads back.
_LEAST_WAGE = 0.01


class _Option(NamedTuple):
    """A value of `base` plus a normal variable or, if it is `paid`, plus its exponential."""

    base: Real
    mean: Real
    sd: Real
    paid: bool

    def at(self, z: Real) -> Real:
        shock = self.mean + self.sd * z
        return self.base + (exp(shock) if self.paid else shock)

    def z(self, value: Real) -> Real:
        """The inverse of `at`."""
        if not self.paid:
            return (value - self.base - self.mean) / self.sd
        share = (value - self.base) * exp(-self.mean)
        return (log(maximum(share, _LEAST_WAGE)) + minimum(share / _LEAST_WAGE - 1, 0.0)) / self.sd

    def excess(self, value: Real) -> Real:
        """The mean of the amount by which it exceeds `value`, or zero."""
        z = self.z(value)
        if not self.paid:
            return self.sd * (normal_pdf(z) - z * normal_cdf(-z))
        mean = exp(self.mean + self.sd**2 / 2)
        return mean * normal_cdf(self.sd - z) - (value - self.base) * normal_cdf(-z)


class Normal(Shocks):
    """Normal shocks, known when choosing. Each is added to utility, or to a log wage.

    Parameters
    ----------
    utility
        Each action's utility, apart from its shock and its wage.
    sd
        Each action's sd.
    log_wage
        For each action that pays a wage, its mean log. The wage is added to utility, so the two
        need one unit. The data then have a column `log_wage`, empty where it is not seen.
    wage_error
        The sd of the error in a recorded log wage, for all actions or by action. By default none.
    loadings
        An action's correlation with a common factor, or a list of them for several factors.
    nodes, factor_nodes
        Quadrature nodes: in each integral, and for each factor.
    """

    def __init__(
        self,
        utility: Mapping[str, Any],
        sd: Mapping[str, Any],
        *,
        log_wage: Mapping[str, Any] | None = None,
        wage_error: Any = None,
        loadings: Mapping[str, Any] | None = None,
        nodes: int = 14,
        factor_nodes: int = 5,
    ) -> None:
        super().__init__(utility)
        self._sd, self._log_wage, self._nodes = sd, log_wage or {}, (nodes, factor_nodes)
        by_action = wage_error is None or isinstance(wage_error, Mapping)
        self._error = (wage_error or {}) if by_action else dict.fromkeys(self._log_wage, wage_error)
        self._error = {k: x for k, x in self._error.items() if not (np.isscalar(x) and x == 0)}
        self._loadings = {
            name: list(x) if isinstance(x, list | tuple) else [x]
            for name, x in (loadings or {}).items()
        }

    def _check(self, actions: Sequence[str]) -> None:
        given = {"sd": self._sd, "log_wage": self._log_wage, "loadings": self._loadings}
        for what, names in given.items():
            if not isinstance(names, Mapping):
                raise DataError(f"`{what}` must be a mapping from action to value.")
            check_actions(what, names, actions)
        check_actions("wage_error", self._error, list(self._log_wage))
        if lacking := [name for name in actions if name not in self._sd]:
            raise DataError(f"`sd` gives nothing for the action {lacking[0]!r}.")
        if len({len(x) for x in self._loadings.values()}) > 1:
            raise DataError("In `loadings`, every action needs one number for each factor.")
        if not all(isinstance(n, int) and 2 <= n <= 64 for n in self._nodes):
            raise DataError("`nodes` and `factor_nodes` must be whole numbers from 2 to 64.")

    def _fault(self, components: Array) -> str:
        valid = np.isfinite(components).all() and (np.hsplit(components, 2)[1] > 0).all()
        return (
            "" if valid else "each sd must be above zero, and its squared loadings sum to below 1"
        )

    def _components(self, actions: Sequence[str]) -> tuple[Tensor, Array]:
        """Given each value of the factors: every action's mean, and then every sd."""
        sd = scalars("`sd`", [self._sd[name] for name in actions])
        factors = max(map(len, self._loadings.values()), default=0)
        if not factors:
            return pt.concatenate([np.zeros(len(actions)), sd])[None], np.ones(1)
        each = [x for name in actions for x in self._loadings.get(name, [0.0] * factors)]
        loadings = scalars("`loadings`", each).reshape((len(actions), factors))
        nodes, weights = (
            np.array(list(itertools.product(x, repeat=factors)))
            for x in gauss_hermite(self._nodes[1])
        )
        own = sd * pt.sqrt(1 - (loadings**2).sum(axis=1)) * np.ones((len(nodes), 1))
        return pt.concatenate([nodes @ loadings.T * sd, own], axis=1), weights.prod(axis=1)

    def _count(self, actions: Sequence[str]) -> int:
        return 2 * len(actions)

    def _errors(self, actions: Sequence[str]) -> Tensor:
        return scalars("`wage_error`", [self._error.get(name, 0.0) for name in actions])

    def _emax(self, actions: Sequence[str], inputs: list[Real]) -> Real:
        """Emax = high + sum of E(V - high)+ - the integral from low to high of P(all V < x)."""
        count, wages = len(actions), iter(inputs[len(actions) :])
        means, sds = inputs[-2 * count : -count], inputs[-count:]
        options = [
            _Option(inputs[j], means[j] + (next(wages) if paid else 0), sds[j], paid)
            for j, paid in enumerate(name in self._log_wage for name in actions)
        ]
        spans = [(option.at(-_EMAX_REACH), option.at(_EMAX_REACH)) for option in options]
        low = reduce(maximum, [start for start, _ in spans])
        # Above the second highest of the upper ends, one option at most is left.
        high, highest = low, low
        for _, end in spans:
            high, highest = maximum(high, minimum(highest, end)), maximum(highest, end)
        below = sum(
            weight * math.prod(quick_normal_cdf(option.z(value)) for option in options)
            for value, weight in _graded_nodes(self._nodes[0], low, high, spans)
        )
        return high + sum(option.excess(high) for option in options) - below

    def _log_choice(self, actions: Sequence[str], choices: Choices) -> Tensor:
        """With a wage, this includes its density."""
        components, weights = self._components(actions)
        numbers = pt.concatenate([self._errors(actions), components.ravel(), choices.numbers])
        count, seen = len(actions), ~np.isnan(choices.wage)
        paid = np.isin(actions, list(self._log_wage))
        # The action taken comes first, and then its rivals with a wage, so that few formulas serve.
        rank = np.where(np.arange(count)[:, None] == choices.action, -1, ~paid[:, None])
        order = np.argsort(rank, axis=0, kind="stable")
        start = count * (1 + 2 * len(weights))
        value, wage = (start + np.take_along_axis(x, order, 0) for x in choices[1:3])
        places = [
            np.vstack([value, wage, first + order, first + count + order, order[0]])
            for first in count * (1 + 2 * np.arange(len(weights)))
        ]
        data = np.vstack([seen, np.nan_to_num(choices.wage)])
        exact = seen & ~np.isin(actions, list(self._error))[choices.action]
        kind, parts = 2 * paid[choices.action] + exact, []
        for first in np.unique(kind, return_index=True)[1]:
            rows, nodes = kind == kind[first], 0 if exact[first] else self._nodes[0] + 6
            function = partial(_log_winning, paid[order[:, first]].tolist(), nodes)
            columns = np.hstack([x[:, rows] for x in places]), np.tile(data[:, rows], len(weights))
            parts.append(mixed(at_places(function, numbers, *columns), weights))
        return pt.concatenate(parts)[runtime(np.argsort(np.argsort(kind, kind="stable")))]

    def _draw(
        self,
        actions: Sequence[str],
        values: Array,
        log_wages: Array,
        parameters: tuple[Array, Array, Array],
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """The action taken in each row of (rows, actions) values, and its recorded log wage."""
        (components, weights, errors), paid = parameters, np.isin(actions, list(self._log_wage))
        mean, sd = np.hsplit(components[rng.choice(len(weights), len(values), p=weights)], 2)
        shock = log_wages + rng.normal(mean, sd)
        action = (values + np.where(paid, np.exp(shock * paid), shock)).argmax(axis=1)
        wage = rng.normal(shock[np.arange(len(action)), action], errors[action])
        return action, np.where(paid[action], wage, np.nan)


def _graded_nodes(
    count: int, low: Real, high: Real, spans: Sequence[tuple[Real, Real]]
) -> list[tuple[Real, Real]]:
    """Nodes and weights for an integrand that rises over `spans`, of which none starts above `low`.

    A narrow span is a steep step just above `low`, which plain nodes would miss. So a quartic
    crowds them there, the more the narrower it is. A span that ends below `low` is stretched to it.
    """
    narrowest = maximum(reduce(minimum, [maximum(end, low) - start for start, end in spans]), 1e-9)
    linear = (high - low) * sqrt(narrowest / maximum(narrowest, high - low))
    quartic = high - low - linear
    return [
        (low + linear * u + quartic * u**4, linear * weight + quartic * (4 * u**3 * weight))
        for u, weight in np.transpose(gauss_legendre(count)).tolist()
    ]


def _log_winning(paid: Sequence[bool], nodes: int, inputs: list[Real]) -> Real:
    """The log density of the first option's wage, if seen, and the chance that it is then best.

    With no `nodes` the wage has no error, and so shows the shock.
    """
    count = len(paid)
    bases, wages, means, sds = (inputs[k * count : (k + 1) * count] for k in range(4))
    error, seen, wage = inputs[4 * count :]
    own, *rivals = (_Option(bases[j], wages[j] + means[j], sds[j], paid[j]) for j in range(count))
    variance, surprise = own.sd**2 + error**2, seen * (wage - own.mean)
    density = -0.5 * seen * (log(2 * np.pi * variance) + surprise**2 / variance)
    own = own._replace(mean=own.mean + surprise * own.sd**2 / variance)

    def beating(z: float | Real) -> Real:
        return sum(log_normal_cdf(rival.z(own.at(z))) for rival in rivals)

    if not nodes or not rivals:
        return density + beating(0.0)
    own = own._replace(sd=own.sd * sqrt((error**2 + (1 - seen) * own.sd**2) / variance))

    def levels(z: Real) -> list[Real]:
        return [own.z(rival.at(z)) for rival in rivals]

    # An unlikely choice needs its own luck or its rivals' ill luck, and the limits widen by that.
    by_rivals = sum(minimum(rival.z(own.at(0.0)), 0.0) ** 2 for rival in rivals)
    reach = sqrt(_CHOICE_REACH**2 + minimum(reduce(maximum, levels(0.0), 0.0) ** 2, by_rivals))
    starts, ends = levels(-reach), levels(_CHOICE_REACH)
    low = minimum(reduce(maximum, starts, -_CHOICE_REACH), reach - 1e-3)
    sure = reduce(maximum, ends)
    high = maximum(minimum(sure, reach), low + 1e-6)
    terms = [(1.0, log_normal_cdf(-maximum(sure, high)))] + [
        (weight / (2 * np.pi) ** 0.5, beating(z) - z**2 / 2)
        for z, weight in _graded_nodes(nodes, low, high, list(zip(starts, ends, strict=True)))
    ]
    largest = reduce(maximum, [term for _, term in terms])
    return density + largest + log(sum(weight * exp(term - largest) for weight, term in terms))
