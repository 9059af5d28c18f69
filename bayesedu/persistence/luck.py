"""The random numbers of simulated careers."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bayesedu._types import Array

# The rare career that is longer meets its luck again from the start.
_TERMS = 32
_AT_ENTRY, _BITS, _NORMAL_BITS = 3, 30, 14


class Luck(NamedTuple):
    """(terms, points): standard normals for grades, and uniforms for loads and pauses."""

    grade: Array
    load: Array
    pause: Array


def random(points: int, rng: np.random.Generator) -> Luck:
    """Independent luck."""
    return Luck(rng.standard_normal((_TERMS, points)), *rng.random((2, _TERMS, points)))


def even(first: int, last: int, seed: int) -> tuple[Luck, Array]:
    """Quasi-random luck, which covers the possible careers far more evenly; and three uniforms.

    These are points of a Sobol sequence, which `seed` shifts at random.
    """
    base = _sobol((last - 1).bit_length())[:, first:last]
    bits = base ^ np.random.default_rng(seed).integers(2**_BITS, size=(len(base), 1))
    grade, load, pause = (bits[_AT_ENTRY + k :: 3] for k in range(3))
    normals = _normals()[grade >> (_BITS - _NORMAL_BITS)]
    *uniforms, at_entry = ((one + 0.5) / 2**_BITS for one in (load, pause, bits[:_AT_ENTRY]))
    return Luck(*map(np.ascontiguousarray, (normals, *uniforms))), at_entry


@cache
def _normals() -> Array:
    return ndtri((np.arange(2**_NORMAL_BITS) + 0.5) / 2**_NORMAL_BITS)


@cache
def _sobol(log_points: int) -> Array:
    sequence = qmc.Sobol(_AT_ENTRY + 3 * _TERMS, bits=_BITS, rng=0)
    return np.ascontiguousarray(sequence.random_base2(log_points).T * 2**_BITS, dtype=np.int64)
