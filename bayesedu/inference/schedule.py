"""Decides how chains warm up, how long they run, and when they start again with smaller steps."""

from collections.abc import Callable
from dataclasses import replace
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.inference.chain import Chain, Plan
from bayesedu.inference.mixing import MAX_R_HAT, MIN_ESS, mixing
from bayesedu.inference.whitening import whiten_again

ROUNDS = 250, 375, 500, 750, 1000, 1400, 2000
"""The draws per chain at which a default fit looks at its diagnostics."""
TARGETS = 0.8, 0.95, 0.99
"""The acceptance rates that it aims for in turn, while draws diverge."""
HOPELESS_R_HAT = 1.1
"""Chains this far apart are in different places, and a few more rounds would not unite them."""

# The shares of `tune` after each of which the coordinates are learned again. The rest fits steps.
_WINDOWS = 0.12, 0.25, 0.45
# With fewer steps a draw than this, the coordinates are good enough.
_FEW_STEPS = 8
_HMC_TARGET = 0.9
# With fewer effective draws than this for each draw, NUTS would be the quicker.
_LEAST_HMC_EFFICIENCY = 0.12
# With fewer than this, NUTS needs longer trajectories.
_SLOW = 0.15

type Extend = Callable[[list[Chain], Plan], list[Chain]]
type Watched = Callable[[list[Chain]], tuple[Array, Array | None]]
"""Gives the (chain, draw, cells) parameters and, if types are not separated, the likelihood."""


class Schedule(NamedTuple):
    """The lengths and the acceptance rates that a fit may try, in order.

    With `hmc`, the first rate is that sampler's, and NUTS takes over if it does badly.
    """

    rounds: tuple[int, ...]
    targets: tuple[float, ...]
    tune: int
    hmc: bool = False

    @classmethod
    def of(
        cls, draws: int | None, tune: int, target: float | None, *, hmc: bool = False
    ) -> "Schedule":
        """Settings that are given stand, and a fixed number of `draws` means one run."""
        targets = (target,) if target else TARGETS
        rounds, targets = ((draws,), targets[:1]) if draws else (ROUNDS, targets)
        return cls(rounds, (target or _HMC_TARGET,) * hmc + targets, tune, hmc)

    def method(self, restarts: int) -> str:
        """The sampler of chains that have started again so many times."""
        return "hmc" if self.hmc and not restarts else "nuts"

    def follow(self, chains: list[Chain], extend: Extend, watched: Watched) -> list[Chain]:
        """Extend new or interrupted chains until they converge, or the schedule runs out."""
        least = 0
        while True:
            chains, restarts = self._warmed_up(chains, extend), chains[0].restarts
            draws = min(n for n in self.rounds if n >= max(least, *map(len, chains)))
            plan = Plan(draws, self.method(restarts))
            chains = extend(chains, plan)
            failed = any(chain.draws["diverging"].any() for chain in chains)
            if plan.method == "hmc" and not failed:
                ess = _worst(watched(chains)[0])[1]
                failed = not _LEAST_HMC_EFFICIENCY <= ess / (draws * len(chains)) < np.inf
            if failed and restarts + 1 < len(self.targets):
                # All start again: a chain that did not diverge may just have missed the place.
                stage = 0 if plan.method == "hmc" else len(_WINDOWS)
                again = {"restarts": restarts + 1, "stage": stage, "least_depth": 0}
                chains, least = [chain.set_aside(**again) for chain in chains], 0
            elif draws < self.rounds[-1] and self._goes_on(draws, *(seen := watched(chains))):
                least = draws + 1
                if plan.method == "nuts" and not chains[0].least_depth:
                    chains = _lengthened_if_slow(chains, seen[0])
            else:
                return chains

    def _warmed_up(self, chains: list[Chain], extend: Extend) -> list[Chain]:
        shares, restarts = (*_WINDOWS, 1 - sum(_WINDOWS)), chains[0].restarts
        while (stage := chains[0].stage) < len(shares):
            draws = max(round(shares[stage] * self.tune), 2)
            chains = extend(chains, Plan(draws, self.method(restarts), self.targets[restarts]))
            cheap = np.mean([chain.draws["n_steps"] for chain in chains]) < _FEW_STEPS
            if stage < len(_WINDOWS):
                chains = whiten_again(chains)
            stage = max(stage + 1, len(_WINDOWS) * bool(cheap))
            # One chain's few draws give a noisy step.
            step = geometric_mean(chain.step for chain in chains)
            chains = [chain.set_aside(stage=stage, step=step) for chain in chains]
        return chains

    def _goes_on(self, draws: int, parameters: Array, likelihood: Array | None) -> bool:
        # A short round cannot tell chains that are slow from chains that are apart.
        hopeless = HOPELESS_R_HAT if 4 * draws >= self.rounds[-1] else np.inf
        r_hat, ess = _worst(parameters)
        if likelihood is not None:
            # The likelihood converges before the effects do, so the parameters' ESS still counts.
            reachable_ess = ess if r_hat < hopeless else np.inf
            r_hat, ess = _worst(likelihood)
            ess = min(ess, reachable_ess)
        return r_hat < hopeless and (r_hat > MAX_R_HAT or ess < MIN_ESS)


def _lengthened_if_slow(chains: list[Chain], parameters: Array) -> list[Chain]:
    """A trajectory turns when most directions do, which leaves a long ridge to a random walk.

    One of twice the length explores the ridge up to four times as fast.
    """
    ess = np.nanmin(mixing(parameters)["ess_bulk"], initial=np.inf)
    if ess >= _SLOW * sum(map(len, chains)):
        return chains
    depth = round(np.mean([chain.draws["tree_depth"] for chain in chains])) + 1
    return [replace(chain, least_depth=depth) for chain in chains]


def _worst(values: Array) -> tuple[float, float]:
    """The largest R-hat, and the least effective sample size in the bulk or a tail."""
    figures = mixing(values)
    sizes = np.nan_to_num([figures["ess_bulk"], figures["ess_tail"]], nan=np.inf)
    return float(np.nan_to_num(figures["r_hat"], nan=1.0).max()), float(sizes.min())
