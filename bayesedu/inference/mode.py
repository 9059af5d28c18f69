"""Finds the posterior's modes, and at each the linear map that makes it look standard normal."""

import math
import warnings
from collections.abc import Callable
from threading import Event
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesedu._types import Array
from bayesedu.errors import BayesEduError
from bayesedu.inference.density import LogDensity
from bayesedu.tools.progress import Advance, ignore
from bayesedu.tools.threads import thread_map

_MOST_ROUNDS = 12
# Priors have a curvature near one in these coordinates, so anything much flatter is an accident of
# the point, and trusting it would throw steps far outside the prior.
_LEAST_CURVATURE = 0.1
# A mode with less than exp(-5) of the best one's mass is not worth a chain.
_RIVAL_LOG_MASS = 5.0
_SAME_MODE_SDS = 0.25


class Mode(NamedTuple):
    """A local maximum. Near it the posterior is `point + basis @ z`, for standard normal z."""

    point: Array
    basis: Array
    log_density: float
    converged: bool

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the mass around the mode, up to a constant."""
        return self.log_density + float(np.linalg.slogdet(self.basis)[1])


def find_modes(
    density: LogDensity,
    centre: Array,
    starts: int,
    rng: np.random.Generator,
    advance: Advance = ignore,
) -> list[Mode]:
    """Climb from `starts` points around `centre`; return the modes that matter, best first."""
    spreads = [0.05] + [0.4] * (starts - 1)
    points = [_feasible(density, centre, spread, rng) for spread in spreads]
    stop = Event()

    def watched(point: Array) -> tuple[float, Array]:
        if stop.is_set():
            raise InterruptedError
        return density(point)

    def climb_from(point: Array) -> Mode:
        mode = climb(watched, point)
        advance(1)
        return mode

    # SciPy hides a failed line search by swapping the warning filters, which threads undo.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*line search", RuntimeWarning)
        found = thread_map(climb_from, points, stop)
    highest = max(mode.log_density for mode in found)
    # Away from a maximum the curvature says nothing of mass, so a stalled climb counts only when
    # it stands highest.
    found = [mode for mode in found if mode.converged or mode.log_density == highest]
    found.sort(key=lambda mode: -mode.log_mass)
    modes: list[Mode] = []
    for mode in found:
        distances = [np.linalg.norm(np.linalg.solve(m.basis, mode.point - m.point)) for m in modes]
        if min(distances, default=2) > 1 and mode.log_mass > found[0].log_mass - _RIVAL_LOG_MASS:
            modes.append(mode)
    return modes


def distinct(modes: list[Mode], values: Callable[[Array], Array]) -> list[Mode]:
    """Drop each mode that is an earlier one in other coordinates, as when types swap places.

    `values` maps (points, size) to the (points, cells) quantities that tell modes apart.
    """
    kept = modes[:1]
    for mode in modes[1:]:
        centre, *others = values(np.stack([m.point for m in (mode, *kept)]))
        sd = np.linalg.norm(values(mode.point + mode.basis.T) - centre, axis=0)
        if all((np.abs(other - centre) > _SAME_MODE_SDS * sd).any() for other in others):
            kept.append(mode)
    return kept


def climb(density: LogDensity, point: Array) -> Mode:
    """Alternate BFGS with rescaling by the Hessian, until a Newton step is under 0.1 sd."""
    basis = 0.01 * np.eye(point.size)
    gain = math.inf
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        value, gradient = density(point)
        basis, concave = _whiten(density, point, gradient, basis)
        converged = concave and bool(np.linalg.norm(basis.T @ gradient) < 0.1)
        if converged or gain < 1e-4 or not rounds_left:
            break
        point, gain = _ascend(density, point, value, basis)
    return Mode(point, basis, value, converged)


def _feasible(density: LogDensity, centre: Array, spread: float, rng: np.random.Generator) -> Array:
    for attempt in range(40):
        point = centre + spread * 0.9**attempt * rng.standard_normal(centre.size)
        if math.isfinite(density(point)[0]):
            return point
    raise BayesEduError(
        "The data are impossible at every starting value that was tried near the centre of the "
        "priors. Check that the priors and options are in the units of the data."
    )


def _whiten(density: LogDensity, point: Array, gradient: Array, basis: Array) -> tuple[Array, bool]:
    """The inverse square root of minus the Hessian, and whether that is positive definite.

    The Hessian comes from differences of the exact gradient. It only preconditions: NUTS, and the
    importance weights of Laplace, correct any error in it.
    """
    step = 1e-3
    changes = np.zeros_like(basis)
    for k, direction in enumerate(basis.T):
        for signed in step, -step:
            value, moved = density(point + signed * direction)
            if math.isfinite(value):
                changes[:, k] = basis.T @ (gradient - moved) / signed
                break
    inverse = np.linalg.inv(basis)
    curvatures, axes = np.linalg.eigh(inverse.T @ (changes + changes.T) @ inverse / 2)
    scales = np.maximum(np.abs(curvatures), _LEAST_CURVATURE) ** -0.5
    return axes * scales, bool(curvatures[0] > 0)


def _ascend(density: LogDensity, point: Array, value: float, basis: Array) -> tuple[Array, float]:
    def loss(z: Array) -> tuple[float, Array]:
        moved, gradient = density(point + basis @ z)
        # A line search backs away from a finite wall, but is derailed by an infinite one.
        return (value - moved if math.isfinite(moved) else 1e3), -basis.T @ gradient

    options = {"maxiter": 60 + point.size, "gtol": 0.02, "norm": 2}
    result = optimize.minimize(loss, np.zeros(point.size), jac=True, method="BFGS", options=options)
    return (point + basis @ result.x, -result.fun) if result.fun < 0 else (point, 0.0)
