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
    """The draws that a chain should end with, and how it adapts."""

    draws: int
    tune: int
    target_accept: float

    def warm_up_for(self, chain: Chain) -> int:
        """nutpie cannot take over an adaptation, so a continued chain adapts again, briefly."""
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
    centre, basis = chain.mode.point, chain.mode.basis
    gradients = rejected = iterations = 0

    def whitened(z: Array) -> tuple[float, Array]:
        nonlocal gradients, rejected
        value, gradient = density(centre + basis @ z)
        gradients += 1
        rejected += not math.isfinite(value)
        return value, gradient @ basis

    def record(z: Array) -> dict[str, Array]:
        nonlocal iterations
        iterations += 1
        advance(1)
        return {"z": z}

    sampler = nutpie.sample(
        _nutpie_model(whitened, record, chain.position),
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
        state = replace(
            _append(chain, trace),
            gradients=chain.gradients + gradients,
            rejected=chain.rejected + rejected,
        )
        report(state)
        return state

    reported = time.monotonic()
    while not stop.is_set():
        with suppress(TimeoutError):
            return so_far(sampler.wait(timeout=_SECONDS_BETWEEN_LOOKS))
        if iterations and time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
            so_far(sampler.inspect())
            reported = time.monotonic()
    if not iterations:
        sampler.cancel()
        return chain
    return so_far(sampler.abort())


def _nutpie_model(
    log_density: LogDensity, record: Callable[[Array], dict[str, Array]], start: Array
) -> Any:
    return from_pyfunc(
        start.size,
        lambda: log_density,
        lambda *seeds: record,
        [np.dtype("float64")],
        [start.shape],
        ["z"],
        make_initial_point_fn=lambda seed: start.copy(),
    )


def _append(chain: Chain, trace: Any) -> Chain:
    warm_up, kept = (trace[group]["z"].values[0] for group in ("warmup_posterior", "posterior"))
    draws = chain.draws
    if len(kept):
        new = {ours: trace["sample_stats"][name].values[0] for name, ours in _STATISTICS.items()}
        new["point"] = chain.mode.point + kept @ chain.mode.basis.T
        draws = {k: np.concatenate([draws[k], v]) if draws else v for k, v in new.items()}
    position = np.vstack([chain.position, warm_up, kept])[-1]
    return replace(chain, position=position, warmed=chain.warmed + len(warm_up), draws=draws)
