"""When chains go on, start again and stop. The draws here are made up, not sampled."""

from dataclasses import replace

import numpy as np
import pytest

from bayesedu.inference.checkpoint import pack_chain, unpack_chain
from bayesedu.inference.mode import Mode
from bayesedu.inference.nuts import Chain
from bayesedu.inference.schedule import Schedule

NEW = [Chain(Mode(np.zeros(1), np.eye(1), 0.0, True), k, np.zeros(1)) for k in range(4)]
DEFAULT = Schedule.of(None, 200, None, mixture=False)


def follow(schedule, chains=NEW, diverges=lambda plan: False, apart=lambda plan: 0.0, types=None):
    plans, rng = [], np.random.default_rng(0)

    def extend(chains, plan):
        plans.append((plan.draws, plan.target_accept, [len(chain) for chain in chains]))
        return [
            replace(
                chain,
                draws={
                    "point": rng.normal(k * apart(plan), 1, (plan.draws, 1)),
                    "diverging": np.full(plan.draws, k == 2 and diverges(plan)),
                },
            )
            for k, chain in enumerate(chains)
        ]

    def watched(chains):
        points = np.stack([chain.draws["point"] for chain in chains])
        return (types(points), points) if types else (points, None)

    return schedule.follow(chains, extend, watched), plans


@pytest.mark.parametrize(
    ("gap", "lengths"), [(0, [500]), (0.2, [500, 750, 1250, 2000]), (3, [500])]
)
def test_chains_go_on_only_while_more_draws_could_unite_them(gap, lengths):
    _, plans = follow(DEFAULT, apart=lambda plan: gap)
    assert [plan[:2] for plan in plans] == [(draws, 0.8) for draws in lengths]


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
        (of_unlike_spread, 0, 500),
        (slow, 0, 1250),
    ],
)
def test_unseparated_types_prolong_a_fit_for_their_ess_but_not_their_r_hat(types, gap, length):
    _, plans = follow(DEFAULT, apart=lambda plan: gap, types=types)
    assert plans[-1][0] == length


def test_one_divergence_makes_every_chain_start_again_with_smaller_steps():
    chains, plans = follow(
        DEFAULT,
        diverges=lambda plan: plan.draws > 500,
        apart=lambda plan: 0.2 * (plan.target_accept < 0.9),
    )
    assert plans == [(500, 0.8, [0] * 4), (750, 0.8, [500] * 4), (500, 0.95, [0] * 4)]
    assert [(chain.restarts, chain.warmed) for chain in chains] == [(1, 750)] * 4


@pytest.mark.parametrize(
    ("draws", "target", "mixture", "tried"),
    [
        (None, None, False, [0.8, 0.95, 0.99]),
        (None, None, True, [0.95, 0.99]),
        (None, 0.7, True, [0.7]),
        (100, None, False, [0.8]),
    ],
)
def test_divergences_that_remain_are_kept(draws, target, mixture, tried):
    schedule = Schedule.of(draws, 200, target, mixture=mixture)
    chains, plans = follow(schedule, diverges=lambda plan: True)
    assert [plan[1] for plan in plans] == tried
    assert chains[2].draws["diverging"].all()


def test_a_fit_interrupted_in_mid_restart_mixes_no_old_draws_with_new():
    old, _ = follow(DEFAULT)
    begun = replace(old[0].restarted(1), draws={k: v[:30] for k, v in old[0].draws.items()})
    kept = [unpack_chain(pack_chain(chain)) for chain in [begun, *old[1:]]]
    assert follow(DEFAULT, kept)[1] == [(500, 0.95, [30, 0, 0, 0])]
