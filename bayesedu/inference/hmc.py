"""One chain of Hamiltonian Monte Carlo that follows the normal approximation exactly.

In whitened coordinates that approximation only rotates position and momentum. Gradients are needed
just to correct for the rest, so a posterior that is nearly normal, as with many students, takes two
or three a draw (Shahbaba et al. 2014; Casas, Sanz-Serna and Shaw 2022). Each draw is accepted or
rejected on the exact density, so the approximation adds no error.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.inference.density import LogDensity
from bayesedu.inference.nuts import SECONDS_BETWEEN_REPORTS, Chain, Plan
from bayesedu.progress import Advance

# After a quarter turn a normal draw owes nothing to the last. A little more makes up for the draws
# that are rejected, and the jitter breaks resonances.
_TURN, _JITTER = 1.08 * math.pi / 2, 0.15
_FIRST_STEP, _LEAST_STEP = _TURN / 4, _TURN / 10
_DIVERGENT_ENERGY = 1000.0


class _Point(NamedTuple):
    """A whitened position, its log density, and the force that the approximation leaves out."""

    z: Array
    log_density: float
    force: Array


def extend(
    density: LogDensity,
    chain: Chain,
    plan: Plan,
    advance: Advance,
    report: Callable[[Chain], None],
    stop: Event,
) -> Chain:
    """As `nuts.extend`. A chain that has draws goes on with its step size, and needs no warm-up."""
    if not plan.iterations_for(chain):
        return chain
    mode, finite, rows = chain.mode, list[bool](), list[dict[str, Any]]()

    def at(z: Array) -> _Point:
        value, gradient = density(mode.point + mode.basis @ z)
        finite.append(math.isfinite(value))
        return _Point(z, value, gradient @ mode.basis + z)

    def so_far() -> Chain:
        new = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        state = replace(
            chain,
            position=here.z,
            warmed=chain.warmed + warmed,
            gradients=chain.gradients + len(finite),
            rejected=chain.rejected + finite.count(False),
            draws={k: np.concatenate([v, new.get(k, v[:0])]) for k, v in chain.draws.items()}
            or new,
        )
        report(state)
        return state

    here, warmed, warm_up = at(chain.position), 0, plan.warm_up_for(chain)
    step = float(chain.draws["step_size"][-1]) if len(chain) else _FIRST_STEP
    reported = time.monotonic()
    for iteration in range(plan.iterations_for(chain)):
        if stop.is_set():
            break
        rng = np.random.default_rng([chain.seed, chain.iterations + iteration])
        here, row = _move(at, here, step, rng)
        if warmed < warm_up:
            warmed += 1
            miss = row["acceptance_rate"] - plan.target_accept
            step = min(max(step * math.exp(miss / math.sqrt(warmed + 1)), _LEAST_STEP), _TURN)
        else:
            rows.append(row | {"point": mode.point + mode.basis @ here.z})
        advance(1)
        if time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
            so_far()
            reported = time.monotonic()
    return so_far()


def _move(
    at: Callable[[Array], _Point], start: _Point, step: float, rng: np.random.Generator
) -> tuple[_Point, dict[str, Any]]:
    """One trajectory: half a kick, a rotation and half a kick, several times."""
    momentum = rng.standard_normal(start.z.size)
    turn = _TURN * rng.uniform(1 - _JITTER, 1 + _JITTER)
    steps = max(int(turn / step + rng.random()), 1)
    angle, here = turn / steps, start
    cos, sin = math.cos(angle), math.sin(angle)
    before = energy = momentum @ momentum / 2 - start.log_density
    for _ in range(steps):
        momentum = momentum + angle / 2 * here.force
        here, momentum = at(cos * here.z + sin * momentum), cos * momentum - sin * here.z
        with np.errstate(over="ignore"):
            momentum = momentum + angle / 2 * here.force
            energy = momentum @ momentum / 2 - here.log_density
        if not energy - before < _DIVERGENT_ENERGY:
            break
    chance = math.exp(min(float(before - energy), 0.0)) if math.isfinite(energy) else 0.0
    end, end_energy = (here, energy) if rng.random() < chance else (start, before)
    hit_wall = not math.isfinite(here.log_density)
    return end, {
        "lp": end.log_density,
        "diverging": not (hit_wall or energy - before < _DIVERGENT_ENERGY),
        "hit_wall": hit_wall,
        "energy": end_energy,
        "n_steps": steps,
        "step_size": step,
        "acceptance_rate": chance,
    }
