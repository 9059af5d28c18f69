"""Priors as plain values: users write them with PreliZ, files hold them as JSON, PyMC gets them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesedu._types import Array
from bayesedu.errors import DataError, unknown

FIXED = "Fixed"

# Each family's arguments, under the names that PreliZ and PyMC share.
_ARGUMENTS = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Dirichlet": ("alpha",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Weibull": ("alpha", "beta"),
}
_UNBOUNDED = {"Cauchy", "Laplace", "Logistic", "Normal", "StudentT"}


class Prior(NamedTuple):
    """A distribution's family and arguments, or a `FIXED` value."""

    family: str
    arguments: Mapping[str, Array]

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest values that it allows."""
        if self.family == FIXED:
            return float(self.arguments["value"].min()), float(self.arguments["value"].max())
        if "lower" in self.arguments:
            return float(self.arguments["lower"].min()), float(self.arguments["upper"].max())
        if self.family in ("Beta", "Dirichlet"):
            return 0.0, 1.0
        return (-np.inf if self.family in _UNBOUNDED else 0.0), np.inf

    @property
    def location_and_scale(self) -> tuple[str, ...]:
        """The names of the two arguments that standardise it, if it spans the whole line."""
        return _ARGUMENTS[self.family][-2:] if self.family in _UNBOUNDED else ()

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which `as_prior` takes back."""
        return {"dist": self.family} | {k: v.tolist() for k, v in self.arguments.items()}

    def __str__(self) -> str:
        def brief(values: Array) -> str:
            if np.all(values == values.flat[0]):
                return f"{values.flat[0]:.3g}"
            return "[" + ", ".join(f"{value:.3g}" for value in values.flat) + "]"

        return f"{self.family}({', '.join(f'{k}={brief(v)}' for k, v in self.arguments.items())})"


def prior(family: str, **arguments: ArrayLike) -> Prior:
    """Write a default prior, as in `prior("Gamma", alpha=2, beta=1)`."""
    return Prior(family, {k: np.asarray(v, dtype=np.float64) for k, v in arguments.items()})


def normal(mu: ArrayLike, sigma: ArrayLike) -> Prior:
    """A normal prior."""
    return prior("Normal", mu=mu, sigma=sigma)


def log_normal(median: ArrayLike, log_sd: ArrayLike) -> Prior:
    """A log-normal prior, given by its median and the standard deviation of its logarithm."""
    return prior("LogNormal", mu=np.log(median), sigma=log_sd)


def as_prior(name: str, given: object) -> Prior:
    """Read a user's prior for `name`: a PreliZ distribution, its JSON form, or a fixed value."""
    try:
        result = _read(given)
        _check_arguments(result)
    except (TypeError, ValueError) as error:
        raise DataError(f"Cannot use the prior for {name!r}: {error}") from None
    return result


def _read(given: Any) -> Prior:
    if isinstance(given, Prior):
        return given
    if isinstance(given, Real | list | tuple | np.ndarray):
        return prior(FIXED, value=np.asarray(given))
    if isinstance(given, Mapping):
        arguments = dict(given)
        family = arguments.pop("dist", None)
        if family == FIXED and set(arguments) == {"value"}:
            return prior(FIXED, **arguments)
        if family not in _ARGUMENTS:
            raise unknown("distribution (the key 'dist')", family, _ARGUMENTS)
        if set(arguments) == set(_ARGUMENTS[family]):
            return prior(family, **arguments)
        import preliz  # Slow to import, and needed only to convert other parametrisations.

        given = getattr(preliz, family)(**{k: np.asarray(v, float) for k, v in arguments.items()})
    if not type(given).__module__.startswith("preliz"):
        raise TypeError("give a PreliZ distribution, or a number to fix the parameter.")
    family = type(given).__name__
    if family not in _ARGUMENTS:
        raise unknown("distribution", family, _ARGUMENTS)
    if not given.is_frozen:
        raise ValueError(f"{family} needs {', '.join(_ARGUMENTS[family])}.")
    return prior(family, **{key: getattr(given, key) for key in _ARGUMENTS[family]})


def _check_arguments(candidate: Prior) -> None:
    for key, values in candidate.arguments.items():
        may_be_infinite = candidate.family == "TruncatedNormal" and key in ("lower", "upper")
        if (
            not values.size
            or np.isnan(values).any()
            or (np.isinf(values).any() and not may_be_infinite)
        ):
            raise ValueError(f"{key} must be finite.")
        is_location = key in ("mu", "lower", "upper", "value") or (candidate.family, key) == (
            "Cauchy",
            "alpha",
        )
        if not is_location and (values <= 0).any():
            raise ValueError(f"{key} must be positive.")
    if "lower" in candidate.arguments and np.any(
        candidate.arguments["lower"] >= candidate.arguments["upper"]
    ):
        raise ValueError("lower must be below upper.")
