"""Learns from warm-up what the Hessian at the mode missed."""

from collections.abc import Sequence

import numpy as np

from bayesedu._types import Array
from bayesedu.inference.chain import Chain

_KEPT = "z", "gradient"


def whiten_again(chains: Sequence[Chain]) -> list[Chain]:
    """Move chains to coordinates in which their draws look more nearly standard normal.

    Those that share coordinates pool their draws. They come back in their order, without draws.
    """
    moved = {}
    for mode in {chain.mode.point.tobytes(): chain.mode for chain in chains}.values():
        together = {k: c for k, c in enumerate(chains) if np.array_equal(c.mode.point, mode.point)}
        centre, scale = _fit(
            *(np.concatenate([c.draws[name] for c in together.values()]) for name in _KEPT)
        )
        better = mode._replace(point=mode.point + mode.basis @ centre, basis=mode.basis @ scale)
        for k, chain in together.items():
            position = np.linalg.solve(scale, chain.position - centre)
            moved[k] = chain.set_aside(mode=better, position=position)
    return [moved[k] for k in range(len(chains))]


def _fit(z: Array, gradient: Array) -> tuple[Array, Array]:
    """The mean, and the root of the covariance, that minimise the Fisher divergence.

    This sets the draws' spread against their gradients'. So if the posterior is what the Hessian
    said, nothing changes, however few the draws.
    """
    root = _power(_spread(gradient), 0.5)
    inverse = np.linalg.inv(root)
    covariance = inverse @ _power(root @ _spread(z) @ root, 0.5) @ inverse
    return z.mean(axis=0) + covariance @ gradient.mean(axis=0), _power(covariance, 0.5)


def _spread(values: Array) -> Array:
    """The present coordinates count as one draw for each parameter."""
    centred, size = values - values.mean(axis=0), values.shape[1]
    return centred.T @ centred + size * np.eye(size)


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T
