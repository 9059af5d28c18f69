"""When chains go on, start again and stop. The draws here are made up, not sampled."""

from dataclasses import replace

import numpy as np
import pytest

from bayesedu.inference.chain import Chain
from bayesedu.inference.checkpoint import pack_chain, unpack_chain
from bayesedu.inference.mode import Mode
from bayesedu.inference.schedule import ROUNDS, Schedule

NEW = [Chain(Mode(np.zeros(1), np.eye(1), 0.0, True), k, np.zeros(1)) for k in range(4)]
DEFAULT = Schedule.of(None, 200, None)


def follow(schedule, chains=NEW, diverges=lambda plan: False, apart=0.0, types=None, steps=3):
    """The chains; and each plan's draws and target, with the draws that the chains held."""
    plans, rng = [], np.random.default_rng(0)

    def extend(chains, plan):
        plans.append((plan.draws, plan.target_accept, [len(chain) for chain in chains]))
        z = rng.normal(size=(4, plan.draws, 1))
        return [
            replace(
                chain,
                draws={
                    "point": z[k] + k * apart * (not chain.restarts),
                    "z": z[k],
                    "gradient": -z[k],
                    "n_steps": np.full(plan.draws, steps),
                    "tree_depth": np.full(plan.draws, 2),
                    "diverging": np.full(plan.draws, k == 2 and diverges(plan)),
                },
            )
            for k, chain in enumerate(chains)
        ]

    def watched(chains):
        points = np.stack([chain.draws["point"] for chain in chains])
        return (types(points), points) if types else (points, None)

    return schedule.follow(chains, extend, watched), plans


@pytest.mark.parametrize(("steps", "parts"), [(3, [24, 36]), (30, [24, 50, 90, 36])])
def test_warm_up_is_cut_short_where_draws_are_cheap(steps, parts):
    chains, plans = follow(DEFAULT, steps=steps)
    assert [draws for draws, target, _ in plans if target] == parts
    assert chains[0].warmed == sum(parts)


@pytest.mark.parametrize(("gap", "lengths"), [(0, [250]), (0.2, ROUNDS), (3, [250, 375, 500])])
def test_chains_go_on_only_while_more_draws_could_unite_them(gap, lengths):
    _, plans = follow(DEFAULT, apart=gap)
    assert [draws for draws, target, _ in plans if not target] == list(lengths)


def in_different_modes(points):
    return points + 10 * np.arange(4)[:, None, None]


def of_unlike_spread(points):
    return points * np.array([1, 1, 1, 1.5])[:, None, None]


def slow(points):
    return points[:, np.arange(points.shape[1]) // 10]


@pytest.mark.parametrize(
    ("types", "gap", "length"),
    [
        (in_different_modes, 0, 500),
        (in_different_modes, 0.2, 2000),
        (in_different_modes, 3, 500),
        (of_unlike_spread, 0, 250),
        (slow, 0, 1400),
    ],
)
def test_unseparated_types_prolong_a_fit_for_their_ess_but_not_their_r_hat(types, gap, length):
    _, plans = follow(DEFAULT, apart=gap, types=types)
    assert plans[-1][0] == length


@pytest.mark.parametrize(("types", "depth"), [(slow, 3), (of_unlike_spread, 0)])
def test_slow_chains_get_trajectories_of_twice_the_length(types, depth):
    chains, _ = follow(DEFAULT, types=types)
    assert [unpack_chain(pack_chain(chain)).least_depth for chain in chains] == [depth] * 4


def test_one_divergence_makes_every_chain_start_again_with_smaller_steps():
    chains, plans = follow(DEFAULT, diverges=lambda plan: plan.draws > 250, apart=0.2)
    assert plans[3:] == [(375, None, [250] * 4), (36, 0.95, [0] * 4), (250, None, [0] * 4)]
    assert [(chain.restarts, chain.warmed) for chain in chains] == [(1, 60 + 375 + 36)] * 4


@pytest.mark.parametrize(
    ("draws", "target", "tried"),
    [(None, None, [0.8, 0.95, 0.99]), (None, 0.7, [0.7]), (100, None, [0.8])],
)
def test_divergences_that_remain_are_kept(draws, target, tried):
    chains, plans = follow(Schedule.of(draws, 200, target), diverges=lambda plan: True)
    assert [target for _, target, _ in plans[1:] if target] == tried
    assert chains[2].draws["diverging"].all()


def test_a_fit_interrupted_in_mid_restart_goes_on_with_its_smaller_steps():
    old, _ = follow(DEFAULT)
    again = [chain.set_aside(restarts=1, stage=3) for chain in old]
    again[0] = replace(again[0], draws={k: v[:30] for k, v in old[0].draws.items()})
    kept = [unpack_chain(pack_chain(chain)) for chain in again]
    assert follow(DEFAULT, kept)[1] == [(36, 0.95, [30, 0, 0, 0]), (250, None, [0] * 4)]
