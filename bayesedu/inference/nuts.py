"""One chain of nutpie's NUTS, in coordinates whitened at a mode, that can be continued."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any, NamedTuple

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayesedu._types import Array
from bayesedu.inference.density import LogDensity
from bayesedu.inference.mode import Mode
from bayesedu.progress import Advance

# nutpie's names for the statistics that we keep, and ArviZ's.
_STATISTICS = {
    "logp": "lp",
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_SECONDS_BETWEEN_LOOKS = 0.2
SECONDS_BETWEEN_REPORTS = 15.0


@dataclass(frozen=True)
class Chain:
    """A chain so far.

    Attributes
    ----------
    position
        Where it stands, in whitened coordinates.
    warmed
        The number of warm-up iterations that it has had.
    gradients, rejected
        Evaluations of the density, warm-up included, and those of them that were not finite.
    restarts
        How often it has set its draws aside, to start again with smaller steps.
    draws
        The kept draws, under "point", and their sampler statistics.
    """

    mode: Mode
    seed: int
    position: Array
    warmed: int = 0
    gradients: int = 0
    rejected: int = 0
    restarts: int = 0
    draws: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.draws.get("point", ()))

    @property
    def iterations(self) -> int:
        return self.warmed + len(self)

    def restarted(self, restarts: int) -> "Chain":
        """The chain after that many restarts, at which its draws become warm-up."""
        if restarts == self.restarts:
            return self
        return replace(self, warmed=self.iterations, restarts=restarts, draws={})


class Plan(NamedTuple):
    """The draws that a chain should end with, how it adapts, and which sampler moves it."""

    draws: int
    tune: int
    target_accept: float
    method: str = "nuts"

    def warm_up_for(self, chain: Chain) -> int:
        """nutpie cannot take over an adaptation, so a continued chain adapts again, briefly."""
        if self.method == "hmc":  # It has only a step size to learn, and keeps that.
            return 0 if len(chain) else max(self.tune // 4, 20)
        return max(self.tune - chain.warmed, (self.tune + 1) // 2)

    def iterations_for(self, chain: Chain) -> int:
        """What `extend` will add to the chain."""
        return self.warm_up_for(chain) + self.draws - len(chain) if len(chain) < self.draws else 0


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
) -> Chain:
    """Run `chain` until it holds the plan's draws, or until `stop` is set.

    `report` is given the chain so far at short intervals, and at the end.
    """
    if not plan.iterations_for(chain):
        return chain
    target = _Target(density, chain, advance)
    sampler = nutpie.sample(
        target.for_nutpie(),
        draws=plan.draws - len(chain),
        tune=plan.warm_up_for(chain),
        chains=1,
        seed=chain.seed + chain.warmed,
        target_accept=plan.target_accept,
        # The axes are the Hessian's eigenvectors, so rescaling them is all that is left to learn.
        adaptation="diag",
        progress_bar=False,
        blocking=False,
    )

    def so_far(trace: Any) -> Chain:
        if target.error:  # Nothing drawn since is from the posterior.
            raise target.error
        state = replace(
            _append(chain, trace),
            gradients=chain.gradients + target.gradients,
            rejected=chain.rejected + target.rejected,
        )
        report(state)
        return state

    reported = time.monotonic()
    try:
        while not stop.is_set() and not target.error:
            with suppress(TimeoutError):
                return so_far(sampler.wait(timeout=_SECONDS_BETWEEN_LOOKS))
            if target.iterations and time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
                so_far(sampler.inspect())
                reported = time.monotonic()
        if target.error:
            raise target.error
        return so_far(sampler.abort()) if target.iterations else chain
    finally:
        with suppress(ValueError, RuntimeError):  # It may have ended already.
            sampler.cancel()


class _Target:
    """The whitened density, with what nutpie does not keep of its evaluations.

    Attributes
    ----------
    error
        The first exception, which nutpie would turn into a panic. It is the caller's to raise.
    """

    def __init__(self, density: LogDensity, chain: Chain, advance: Advance) -> None:
        self._density, self._mode, self._advance = density, chain.mode, advance
        self._position = chain.position
        # Two draws lie about sqrt(2 n) apart. A trajectory that is rejected within a few times that
        # has met a wall; one that is rejected further out has diverged until it overflowed.
        self._reach = 10 + 3 * math.sqrt(2 * chain.position.size)
        self._hit_wall = False
        self.gradients = self.rejected = self.iterations = 0
        self.error: BaseException | None = None

    def for_nutpie(self) -> Any:
        start = self._position
        return from_pyfunc(
            start.size,
            lambda: self._evaluate,
            lambda *seeds: self._record,
            [np.dtype("float64")] * 2,
            [start.shape, (1,)],
            ["z", "hit_wall"],
            make_initial_point_fn=lambda seed: start.copy(),
        )

    def _evaluate(self, z: Array) -> tuple[float, Array]:
        if not self.error:
            try:
                value, gradient = self._density(self._mode.point + self._mode.basis @ z)
            except BaseException as error:
                self.error = error
        if self.error:  # A harmless density keeps nutpie going until it is stopped.
            return -0.5 * float(z @ z), -z
        self.gradients += 1
        if not math.isfinite(value):
            self.rejected += 1
            self._hit_wall = math.dist(z, self._position) < self._reach
        return value, gradient @ self._mode.basis

    def _record(self, z: Array) -> dict[str, Array]:
        hit_wall, self._hit_wall = self._hit_wall, False
        self._position = z.copy()
        self.iterations += 1
        try:
            self._advance(1)
        except BaseException as error:
            self.error = self.error or error
        return {"z": z, "hit_wall": np.array([float(hit_wall)])}


def _append(chain: Chain, trace: Any) -> Chain:
    warm_up, kept = (trace[group]["z"].values[0] for group in ("warmup_posterior", "posterior"))
    draws = chain.draws
    if len(kept):
        new = {ours: trace["sample_stats"][name].values[0] for name, ours in _STATISTICS.items()}
        # nutpie calls it a divergence when a trajectory ends at a rejected point. That is how NUTS
        # should treat a wall, and smaller steps would not help.
        new["hit_wall"] = new["diverging"] & (trace["posterior"]["hit_wall"].values[0, :, 0] > 0)
        new["diverging"] = new["diverging"] & ~new["hit_wall"]
        new["point"] = chain.mode.point + kept @ chain.mode.basis.T
        draws = {k: np.concatenate([draws[k], v]) if draws else v for k, v in new.items()}
    position = np.vstack([chain.position, warm_up, kept])[-1]
    return replace(chain, position=position, warmed=chain.warmed + len(warm_up), draws=draws)
