"""Sets the kernels up for a policy, and runs them over the pupils a batch at a time."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.ops.lanes import LANES
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.effort import recover
from bayesedu.tracking.lattice import Lattice, Move
from bayesedu.tracking.policies import Equalise, Reform, Upgrading
from bayesedu.tracking.pupils import Pupils
from bayesedu.tracking.respond import Response, respond
from bayesedu.tracking.solve import COST, Tables
from bayesedu.tracking.status import warn_of_relatives, with_equal_ability

# Arrays by move are kept to about this many numbers, whatever the size of the sample.
_BATCH = 200_000

COST_BLOCKS = "fixed_cost", "travel_cost"


class Setting(NamedTuple):
    """A policy, as the kernels see it.

    Attributes
    ----------
    before, after
        The status quo, which gives marginal costs, and the policy. The first is extended to any
        move that only the policy reaches.
    origin
        For each move after, the move before whose marginal cost it has; None if they are the same.
    unpriced
        The moves after that take effort, where the status quo has none to read a cost from.
    equalised
        The channels in which trait number `status` is one for everybody.
    """

    before: Layout
    after: Layout
    optimise: bool = False
    origin: Array | None = None
    unpriced: tuple[int, ...] = ()
    equalised: tuple[str, ...] = ()
    status: int = 0

    @property
    def needs_regression(self) -> bool:
        return bool(self.unpriced) or "marginal_cost" in self.equalised


class Batch(NamedTuple):
    """Some blocks of pupils, their share of the population in each lane, and how they respond."""

    blocks: Array
    shares: Array
    tables: Tables
    marginal_cost: Array
    response: Response


def settings_for(
    layout: Layout, fitted: Pupils, ses: str | None, abilities: tuple[str, ...]
) -> Callable[[Reform | Upgrading | Equalise | None], Setting | None]:
    """A cached function from a policy to its setting, or to None if it changes nothing.

    Ability is ranked among the `fitted` pupils.
    """

    @lru_cache(maxsize=32)
    def setting(policy: Reform | Upgrading | Equalise | None) -> Setting | None:
        if isinstance(policy, Equalise):
            return _equalised(layout, fitted, policy, ses, abilities) if policy.channels else None
        if policy is None or (
            isinstance(policy, Reform) and policy._edit(layout.system) == layout.system
        ):
            return None
        return _reformed(layout, policy)

    return setting


def _reformed(layout: Layout, policy: Reform | Upgrading) -> Setting:
    system = policy._edit(layout.system)
    if system.part_time_age is not None and layout.system.part_time_age is None:
        raise DataError("A reform cannot add a part-time program, whose cost the data do not give.")
    lattice, upgrading = Lattice(system), isinstance(policy, Upgrading)

    def priced_as(move: Move) -> Move:
        return move._replace(step=-abs(move.step)) if upgrading else move

    origins = [move._replace(step=0) if upgrading else move for move in lattice.moves]
    before = Layout(Lattice(layout.system, origins), layout.pupils, layout.terms)
    return Setting(
        before,
        Layout(lattice, layout.pupils, layout.terms, priced_as),
        optimise=not (isinstance(policy, Reform) and policy.frozen_effort),
        origin=np.array([before.lattice.choice_number[move] for move in origins]),
        unpriced=tuple(
            k
            for k, move in enumerate(lattice.moves)
            if lattice.has_effort(move.node.stage)
            and not layout.lattice.has_effort(move.node.stage)
        ),
    )


def _equalised(
    layout: Layout, fitted: Pupils, policy: Equalise, ses: str | None, abilities: tuple[str, ...]
) -> Setting:
    if ses is None or ("ability" in policy.channels and not abilities):
        option = "abilities" if ses else "ses"
        raise DataError(f"{policy!r} needs the model's option {option!r}.")
    channels = tuple(channel for channel in policy.channels if channel != "ability")
    changed = [ses] * bool(channels)
    if "ability" in policy.channels:
        pupils = with_equal_ability(layout.pupils, fitted, ses, abilities)
        layout, changed = Layout(layout.lattice, pupils, layout.terms), [*changed, *abilities]
    warn_of_relatives(changed, layout.pupils.design.names)
    status = 1 + layout.pupils.design.names.index(ses)
    return Setting(layout, layout, optimise=bool(channels), equalised=channels, status=status)


def type_shares(layout: Layout, tables: Tables) -> Array:
    """Each pupil's (pupils, types) shares, given only their age at entry."""
    return np.exp(tables.log_share)[layout.pupils.age_group]


def batches(layout: Layout, tables: Tables) -> Iterator[tuple[Array, Array]]:
    """The blocks a few at a time, with each lane's share of the population."""
    pupils = layout.pupils
    share = pupils.weights[:, None] / pupils.weights.sum()
    shares = pupils.to_lanes(type_shares(layout, tables) * share)
    size = max(_BATCH // (LANES * len(layout.lattice.moves)), 1)
    for first in range(0, len(shares), size):
        yield pupils.blocks[first : first + size], shares[first : first + size]


def run(
    setting: Setting,
    values: Array,
    discount: float,
    regression: Array | None = None,
    flows: Array | None = None,
) -> Iterator[Batch]:
    """Solve a setting. `regression` is of log marginal costs on the terms of `COST_BLOCKS`."""
    before, after = setting.before, setting.after
    old, new = before.tables(values), after.tables(values)
    stage_rows = np.arange(COST, after.first_college, after.width)
    if "fixed_cost" in setting.equalised:
        _raise_status(new.loading, stage_rows, setting.status)
    if "college" in setting.equalised:
        _raise_status(new.loading, np.arange(after.first_college, len(new.loading)), setting.status)
    for blocks, shares in batches(after, new):
        log_effort, cost = recover(old, before.links, blocks, discount)
        if setting.origin is not None:
            log_effort, cost = (x.take(setting.origin, axis=1) for x in (log_effort, cost))
        if regression is not None:
            _adjust_costs(setting, regression, blocks, cost)
        edges = np.zeros(0) if flows is None else flows
        response = respond(
            new, after.links, blocks, discount, log_effort, cost, setting.optimise, shares, edges
        )
        yield Batch(blocks, shares, new, cost, response)


def _raise_status(loading: Array, rows: Array, status: int) -> None:
    loading[rows, 0] += loading[rows, status]
    loading[rows, status] = 0.0


def _adjust_costs(setting: Setting, regression: Array, blocks: Array, cost: Array) -> None:
    if setting.unpriced:
        moves = list(setting.unpriced)
        cost[:, moves] = np.exp(cost_index(setting.after, regression, blocks, moves))
    if "marginal_cost" in setting.equalised:
        raised = blocks.copy()
        raised[:, setting.status] = 1.0
        low, high = (cost_index(setting.after, regression, b) for b in (blocks, raised))
        cost *= np.exp(high - low)


def move_rows(layout: Layout) -> Array:
    """The row of the first index of each move's stage."""
    number = {node: k for k, node in enumerate(layout.lattice.nodes)}
    return layout.links.nodes["row"][[number[move.node] for move in layout.lattice.moves]]


def cost_index(
    layout: Layout, coefficients: Array, blocks: Array, moves: list[int] | slice = slice(None)
) -> Array:
    """The (blocks, moves, LANES) index in the terms of the fixed cost, at other coefficients."""
    values = np.zeros(len(layout.terms))
    values[layout.columns(*COST_BLOCKS)] = np.nan_to_num(coefficients)
    tables, rows = layout.tables(values), move_rows(layout)[moves] + COST
    loading = tables.loading[rows]
    index = loading[:, :-1] @ blocks[:, : loading.shape[1] - 1] + tables.shift[moves, COST, None]
    return np.ascontiguousarray(index + loading[:, -1:] * blocks[:, layout.links.source[rows]])
