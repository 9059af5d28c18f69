"""One Markov chain, which can be stopped, saved and continued as if it never had been."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.inference import hmc, nuts
from bayesedu.inference.density import LogDensity
from bayesedu.inference.dynamics import Dynamics
from bayesedu.inference.mode import Mode
from bayesedu.tools.progress import Advance

SECONDS_BETWEEN_REPORTS = 15.0


@dataclass(frozen=True)
class Chain:
    """A chain so far.

    Attributes
    ----------
    mode, position
        The coordinates in which it moves, and where it stands in them.
    warmed
        The iterations that it has set aside, as warm-up.
    stage
        How many parts of its warm-up are over, since it last started.
    gradients, rejected
        Evaluations of the density, warm-up included, and those of them that were not finite.
    restarts
        How often it has started again, with smaller steps.
    least_depth
        The doublings that NUTS makes before it heeds a U-turn.
    draws
        Those since it last set any aside, under "point", and their sampler statistics.
    """

    mode: Mode
    seed: int
    position: Array
    step: float = 0.45
    warmed: int = 0
    stage: int = 0
    gradients: int = 0
    rejected: int = 0
    restarts: int = 0
    least_depth: int = 0
    draws: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.draws.get("point", ()))

    @property
    def iterations(self) -> int:
        return self.warmed + len(self)

    def set_aside(self, **changes: Any) -> "Chain":
        """The chain once its draws have become warm-up."""
        return replace(self, warmed=self.iterations, draws={}, **changes)


class Plan(NamedTuple):
    """The draws that a chain should end with, and which sampler makes them.

    Given `target_accept`, they are warm-up: the step adapts, and each draw's gradient is kept.
    """

    draws: int
    method: str = "nuts"
    target_accept: float | None = None


def start_chain(density: LogDensity, mode: Mode, rng: np.random.Generator) -> Chain:
    """Start at a draw from the normal approximation, pulled in where that overshoots badly."""
    position = rng.standard_normal(mode.point.size)
    floor = mode.log_density - 2 * position.size - 20
    while density(mode.point + mode.basis @ position)[0] < floor:
        position /= 2
    return Chain(mode, int(rng.integers(2**62)), position)


def extend(
    density: LogDensity,
    chain: Chain,
    plan: Plan,
    advance: Advance,
    report: Callable[[Chain], None],
    stop: Event,
    spare: Executor | None = None,
) -> Chain:
    """Run `chain` until it holds the plan's draws, or until `stop` is set.

    `report` is given the chain so far at short intervals, and at the end.
    """
    if len(chain) >= plan.draws:
        return chain
    dynamics = Dynamics(density, chain.mode, spare)
    limits = hmc.STEPS if plan.method == "hmc" else nuts.STEPS
    here, step, rows = dynamics.at(chain.position), chain.step, list[dict[str, Any]]()

    def so_far() -> Chain:
        new = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        state = replace(
            chain,
            position=here.z,
            step=step,
            gradients=chain.gradients + dynamics.gradients,
            rejected=chain.rejected + dynamics.rejected,
            draws={k: np.concatenate([v, new.get(k, v[:0])]) for k, v in chain.draws.items()}
            or new,
        )
        report(state)
        return state

    reported = time.monotonic()
    for number in range(len(chain), plan.draws):
        if stop.is_set():
            break
        rng, before = np.random.default_rng([chain.seed, chain.warmed + number]), dynamics.gradients
        moving, used = here.moving(rng.standard_normal(here.z.size)), step
        with np.errstate(all="ignore"):
            if plan.method == "hmc":
                move = hmc.move(dynamics, moving, step, rng)
            else:
                used = step if plan.target_accept else nuts.settled(step)
                move = nuts.move(dynamics, moving, used, rng, chain.least_depth)
        row = move._asdict()
        here = row.pop("state")
        row |= {"lp": here.log_density, "energy": here.energy, "step_size": used}
        row |= {"n_steps": dynamics.gradients - before}
        row["point"] = chain.mode.point + chain.mode.basis @ here.z
        if plan.target_accept:
            row |= {"z": here.z, "gradient": here.force - here.z}
            miss = (move.acceptance_rate - plan.target_accept) / math.sqrt(1 - plan.target_accept)
            step = float(np.clip(step * math.exp(miss / (number + 3) ** 0.6), *limits))
        rows.append(row)
        advance(1)
        if time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
            so_far()
            reported = time.monotonic()
    return so_far()
