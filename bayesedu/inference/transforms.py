"""Coordinates for the sampler. They change how fast it moves, and never the posterior."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.stats import truncnorm

from bayesedu._types import Array, Tensor
from bayesedu.ops.runtime import runtime

# A bound this many of the prior's spreads away would only cost its coordinate precision.
_REMOTE_SPREADS = 1e6


class Standardise(Transform):
    """Samples a variable in units of its prior, so that a step of one is moderate for all."""

    name = "standardised"
    ndim_supp = 0

    def __init__(self, location: Tensor, scale: Tensor) -> None:
        self.location = location
        self.scale = scale

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.location) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.location + self.scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self.scale) + pt.zeros_like(value)


class Pooled(Transform):
    """Samples partially pooled effects in units of their posterior sd, given the sd among them.

    The effects as they are would form a funnel where data are few, and in units of the prior a
    curved ridge where data are many. These units pass from the one choice to the other.
    """

    name = "pooled"
    ndim_supp = 0

    def __init__(self, precision: Tensor) -> None:
        self.precision = precision

    def _unit(self, inputs: tuple[Tensor, ...]) -> Tensor:
        return (inputs[-1] ** -2 + self.precision) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self._unit(inputs)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self._unit(inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self._unit(inputs)) + pt.zeros_like(value)


class Bounded(Transform):
    """Samples a truncated normal in units of its prior, each element within its own bounds.

    PyMC's interval has no finite gradient where only some of the elements' bounds are infinite, and
    starts one unit from a bound whatever the scale. Here zero is the prior's median. An element is
    a logit between two bounds, the log of its distance from one, or linear.
    """

    name = "interval"
    ndim_supp = 0
    centred = True

    def __init__(self, mu: Array, sigma: Array, lower: Array, upper: Array) -> None:
        ends = (lower - mu) / sigma, (upper - mu) / sigma
        low, middle, high = (truncnorm.ppf(q, *ends, mu, sigma) for q in (0.16, 0.5, 0.84))
        below = middle - lower < _REMOTE_SPREADS * (high - low)
        above = upper - middle < _REMOTE_SPREADS * (high - low)

        def unbounded(x: Array) -> Array:
            ratio = np.where(below, x - lower, 1.0) / np.where(above, upper - x, 1.0)
            return np.where(below | above, np.log(ratio), x)

        def data(values: Array) -> Tensor:
            return runtime(values, keep_shape=True)

        self.below, self.above = data(below), data(above)
        # A branch that is not taken must still be finite, or it would spoil the gradient.
        self.lower = data(np.where(below, lower, 0.0))
        self.upper = data(np.where(above, upper, 0.0))
        self.width = data(np.where(below & above, upper - lower, 1.0))
        self.location = data(unbounded(middle))
        self.scale = data((unbounded(high) - unbounded(low)) / 2)

    def _by_bounds(self, both: Tensor, below: Tensor, above: Tensor, neither: Tensor) -> Tensor:
        return pt.switch(
            self.below, pt.switch(self.above, both, below), pt.switch(self.above, above, neither)
        )

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        up = pt.log(pt.switch(self.below, value - self.lower, 1.0))
        down = pt.log(pt.switch(self.above, self.upper - value, 1.0))
        return (self._by_bounds(up - down, up, -down, value) - self.location) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        z = self.location + self.scale * value
        distance = pt.exp(self._by_bounds(0.0, z, -z, 0.0))
        inside = self.lower + self.width * pt.sigmoid(z)
        return self._by_bounds(inside, self.lower + distance, self.upper - distance, z)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        z = self.location + self.scale * value
        inside = pt.log(self.width) - pt.softplus(z) - pt.softplus(-z)
        return pt.log(self.scale) + self._by_bounds(inside, z, -z, 0.0)


class Power(Transform):
    """Samples a positive scale through a power of it, in units of that power of `typical`.

    A logit index is linear in the reciprocal of its shock scale, and a covariance in the squares of
    its sds. Where the data say little about one such scale, its logarithm would leave a curved
    ridge, which costs NUTS many steps. Below `knee` the coordinate turns into the logarithm, to
    keep the power positive. Too sharp a turn needs small steps, so the knee should be as wide as
    the ridge is thick.
    """

    name = "power"
    ndim_supp = 0

    def __init__(self, power: int, typical: float | Array, knee: float) -> None:
        self.power = power
        self.typical = typical
        self.knee = knee

    def _unit(self) -> Tensor:
        return runtime(self.typical * self.knee ** (1 / self.power), keep_shape=True)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        bent = (value / self._unit()) ** float(self.power)
        return runtime(self.knee) * (bent + pt.log(-pt.expm1(-bent)))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._unit() * pt.softplus(value / runtime(self.knee)) ** (1 / self.power)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        z = value / runtime(self.knee)
        constant = pt.log(self._unit() / runtime(self.knee * abs(self.power)))
        return constant - pt.softplus(-z) + (1 / self.power - 1) * pt.log(pt.softplus(z))
