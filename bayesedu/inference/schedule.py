"""Decides how long chains run, and when they start again with smaller steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.inference.mixing import MAX_R_HAT, MIN_ESS, mixing
from bayesedu.inference.nuts import Chain, Plan

ROUNDS = 500, 750, 1250, 2000
"""The draws per chain at which a default fit looks at its diagnostics."""
TARGETS = 0.8, 0.95, 0.99
"""The acceptance rates that it aims for in turn, while draws diverge."""
HOPELESS_R_HAT = 1.1
"""Chains this far apart are in different places, and a few more rounds would not unite them."""
_HMC_TARGET = 0.9
# With fewer effective draws than this for each draw, NUTS would be the quicker.
_LEAST_HMC_EFFICIENCY = 0.12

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
        cls, draws: int | None, tune: int, target: float | None, *, mixture: bool, hmc: bool = False
    ) -> "Schedule":
        """Settings that are given stand, and a fixed number of `draws` means one run."""
        targets = (target,) if target else TARGETS[mixture:]
        rounds, targets = ((draws,), targets[:1]) if draws else (ROUNDS, targets)
        return cls(rounds, (target or _HMC_TARGET,) * hmc + targets, tune, hmc)

    def method(self, restarts: int) -> str:
        """The sampler of chains that have started again so many times."""
        return "hmc" if self.hmc and not restarts else "nuts"

    def follow(
        self,
        chains: list[Chain],
        extend: Callable[[list[Chain], Plan], list[Chain]],
        watched: Watched,
    ) -> list[Chain]:
        """Extend new or interrupted chains until they converge, or the schedule runs out."""
        restarts, least = max(chain.restarts for chain in chains), 0
        while True:
            chains = [chain.restarted(restarts) for chain in chains]
            draws = min(n for n in self.rounds if n >= max(least, *map(len, chains)))
            plan = Plan(draws, self.tune, self.targets[restarts], self.method(restarts))
            chains = extend(chains, plan)
            failed = any(chain.draws["diverging"].any() for chain in chains)
            if plan.method == "hmc" and not failed:
                ess = _worst(watched(chains)[0])[1]
                failed = not _LEAST_HMC_EFFICIENCY <= ess / (draws * len(chains)) < np.inf
            if failed and restarts + 1 < len(self.targets):
                # All start again: a chain that did not diverge may just have missed the place.
                restarts, least = restarts + 1, 0
            elif draws < self.rounds[-1] and _worth_extending(*watched(chains)):
                least = draws + 1
            else:
                return chains


def _worth_extending(parameters: Array, likelihood: Array | None) -> bool:
    r_hat, ess = _worst(parameters)
    if likelihood is not None:
        # The likelihood converges before the effects do, so the parameters' ESS still counts.
        reachable_ess = ess if r_hat < HOPELESS_R_HAT else np.inf
        r_hat, ess = _worst(likelihood)
        ess = min(ess, reachable_ess)
    return r_hat < HOPELESS_R_HAT and (r_hat > MAX_R_HAT or ess < MIN_ESS)


def _worst(values: Array) -> tuple[float, float]:
    figures = mixing(values)
    r_hat = np.nan_to_num(figures["r_hat"], nan=1.0).max()
    return float(r_hat), float(np.nan_to_num(figures["ess_bulk"], nan=np.inf).min())
