"""The shocks to utility in a model of your own. `utility` returns one around its values."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesedu._types import Array, Tensor
from bayesedu.definition.mixtures import sum_out
from bayesedu.errors import DataError, unknown
from bayesedu.ops.rowwise import at_places, gradient
from bayesedu.ops.symbols import Real, exp, log, maximum


class Choices(NamedTuple):
    """Choices whose probability is wanted.

    Attributes
    ----------
    numbers
        One vector, into which the next two point.
    value, log_wage
        (actions, choices) Each action's value before its shock; and its mean log wage, or zero.
    action, wage
        (choices,) The action taken, and the log wage that was seen, or NaN.
    """

    numbers: Tensor
    value: Array
    log_wage: Array
    action: Array
    wage: Array


class Shocks:
    """The base of every kind. To add one, subclass it and write `emax`.

    Choice probabilities, their draws and all derivatives are then generated from that.

    Parameters
    ----------
    utility
        Each action's utility, before its shock.
    parameters
        Numbers or scalar tensors, which reach `emax` in this order.
    """

    def __init__(self, utility: Mapping[str, Any], *parameters: Any) -> None:
        self.utility = utility
        self._parameters = parameters
        self._log_wage: Mapping[str, Any] = {}

    def emax(self, values: Mapping[str, Real], parameters: Sequence[Real]) -> Real:
        """The expected best of value plus shock.

        Write it with arithmetic and this module's `exp`, `log` and `maximum`. An action that is not
        available has a value of -1e15.
        """
        raise NotImplementedError

    def _check(self, actions: Sequence[str]) -> None:
        """Refuse what does not suit these actions."""
        if type(self).emax is Shocks.emax and type(self)._emax is Shocks._emax:
            raise DataError(f"{type(self).__name__} needs a method `emax`.")

    def _fault(self, components: Array) -> str:
        """What is wrong with the parameters' values, if anything."""
        return "" if np.isfinite(components).all() else "their parameters must be finite"

    def _components(self, actions: Sequence[str]) -> tuple[Tensor, Array]:
        """The shocks as a mixture: the (components, parameters) values, and their weights."""
        return scalars("The shocks' parameters", self._parameters or [0.0])[None], np.ones(1)

    def _count(self, actions: Sequence[str]) -> int:
        """The number of parameters in a component."""
        return max(len(self._parameters), 1)

    def _emax(self, actions: Sequence[str], inputs: list[Real]) -> Real:
        """`inputs` are the values, the log wages and one component's parameters."""
        values = dict(zip(actions, inputs, strict=False))
        return self.emax(values, inputs[len(actions) :][: len(self._parameters)])

    def _log_choice(self, actions: Sequence[str], choices: Choices) -> Tensor:
        """A choice's probability is the derivative of Emax in its value."""
        parameters, count = self._components(actions)[0][0], self._count(actions)
        own = np.arange(count)[:, None].repeat(len(choices.action), axis=1)
        places = np.vstack([count + choices.value, own])
        chosen = np.eye(len(actions))[:, choices.action]
        numbers = pt.concatenate([parameters, choices.numbers])
        return at_places(partial(self._log_share, actions), numbers, places, chosen)

    def _log_share(self, actions: Sequence[str], inputs: list[Real]) -> Real:
        shares = gradient(self._emax(actions, inputs), inputs[: len(actions)])
        return log(sum(x * y for x, y in zip(shares, inputs[-len(actions) :], strict=True)))


class Logit(Shocks):
    """Independent extreme-value shocks with mean zero. A plain mapping has these, of scale one."""

    def __init__(self, utility: Mapping[str, Any], scale: Any = 1.0) -> None:
        super().__init__(utility, scale)

    def emax(self, values: Mapping[str, Real], parameters: Sequence[Real]) -> Real:
        """The log of the sum of exponentials."""
        return _soft_maximum(list(values.values()), parameters[0])

    def _fault(self, components: Array) -> str:
        return "" if (components > 0).all() else "their scale must be above zero"


class NestedLogit(Shocks):
    """Extreme-value shocks that are correlated within nests.

    Parameters
    ----------
    nests
        Pairs of a list of actions and its dissimilarity, from 0 to 1. At one, their shocks are
        independent. Any other action stands alone.
    """

    def __init__(
        self,
        utility: Mapping[str, Any],
        nests: Sequence[tuple[Sequence[str], Any]],
        scale: Any = 1.0,
    ) -> None:
        if not all(isinstance(nest, tuple | list) and len(nest) == 2 for nest in nests):
            raise DataError("`nests` must list pairs, such as (['bus', 'train'], p.dissimilarity).")
        super().__init__(utility, scale, *(dissimilarity for _, dissimilarity in nests))
        self._nests = [list(members) for members, _ in nests]

    def emax(self, values: Mapping[str, Real], parameters: Sequence[Real]) -> Real:
        """The best of the nests, each worth the best of its members."""
        scale, *dissimilarities = parameters
        worth = [x for name, x in values.items() if not any(name in nest for nest in self._nests)]
        for nest, dissimilarity in zip(self._nests, dissimilarities, strict=True):
            worth.append(_soft_maximum([values[name] for name in nest], scale * dissimilarity))
        return _soft_maximum(worth, scale)

    def _check(self, actions: Sequence[str]) -> None:
        nested = [name for nest in self._nests for name in nest]
        check_actions("nests", nested, actions)
        if len(set(nested)) < len(nested) or not all(self._nests):
            raise DataError("In `nests`, each nest needs actions, and none may be in two.")

    def _fault(self, components: Array) -> str:
        valid = (components > 0).all() and (components[:, 1:] <= 1).all()
        return "" if valid else "the scale must be above 0, and each dissimilarity from 0 to 1"


def _soft_maximum(values: list[Real], scale: Real) -> Real:
    best = reduce(maximum, values)
    return best + scale * log(sum(exp((value - best) / scale) for value in values))


def check_actions(what: str, names: Any, actions: Sequence[str]) -> None:
    """Refuse a name that is no action."""
    for name in names:
        if name not in actions:
            raise unknown(f"action in `{what}`", name, actions)


def scalars(what: str, given: Sequence[Any]) -> Tensor:
    """Single numbers as one vector."""
    tensors = [pt.as_tensor(np.float64(x) if isinstance(x, int | float) else x) for x in given]
    if any(math.prod(n or 2 for n in x.type.shape) != 1 for x in tensors):
        raise DataError(f"{what} must be single numbers, the same in all states and types.")
    return pt.stack([x.reshape(()).astype("float64") for x in tensors])


def mixed(terms: Tensor, weights: Array) -> Tensor:
    """The log of a weighted sum of exponentials, over the blocks of a vector."""
    return sum_out(terms.reshape((len(weights), -1)) + np.log(weights)[:, None], len(weights))
