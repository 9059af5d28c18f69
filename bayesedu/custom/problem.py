"""Calls a user's functions, checks what they return, and lays it out for the Bellman Op."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from bayesedu._types import Array, Tensor
from bayesedu.custom import grids, induction
from bayesedu.custom.shocks import Logit, Shocks, scalars
from bayesedu.custom.space import KEYS, Names, Space
from bayesedu.errors import DataError, unknown
from bayesedu.ops.bellman import solvers
from bayesedu.ops.bellman.problem import Layout, Primitives
from bayesedu.ops.bellman.transitions import numbers, static_shape
from bayesedu.ops.rowwise import Rowwise
from bayesedu.ops.runtime import runtime
from bayesedu.report.names import label_text

WAGE = "log_wage"
"""The column of the wages that shocks move."""


class Moves(NamedTuple):
    """The possible transitions, sorted by `pair` (state * actions + action), then by `target`."""

    pair: Array
    target: Array


class Measured(NamedTuple):
    """Where a measurement's mean and sd are, by (type, period, state, action); -1 if nowhere."""

    mean: Array
    sd: Array


class Problem(NamedTuple):
    """A user's model at one symbolic `p`.

    Attributes
    ----------
    available
        A (periods or 1, states, actions) mask.
    means, sds
        The flat tensors that `measured` points into.
    shocks, scale
        None and their scale, for logit shocks; utility is then in units of that.
    log_wage
        (lanes or 1, periods or 1, states, wages), for the actions in `paid`.
    """

    space: Space
    available: Array
    moves: Moves
    primitives: Primitives
    known_transition: bool
    measured: Mapping[str, Measured]
    means: Tensor
    sds: Tensor
    shocks: Shocks | None
    scale: Tensor
    log_wage: Tensor

    @property
    def paid(self) -> list[str]:
        """The actions with a wage that their shock moves."""
        return [a for a in self.space.actions if self.shocks and a in self.shocks._log_wage]

    @property
    def first_move(self) -> Array:
        """Where the moves of each state and action start, and then the number of moves."""
        pairs = self.space.size * len(self.space.actions)
        return np.searchsorted(self.moves.pair, np.arange(pairs + 1))

    @property
    def columns(self) -> list[str]:
        """What the data hold beside states and choices."""
        return [*self.measured, *[WAGE] * bool(self.paid)]

    def induce(self) -> list[Tensor]:
        """Put the Bellman equation of shocks other than logit into the graph: see `induction`."""
        assert self.shocks is not None
        space, actions = self.space, self.space.actions
        components, weights = self.shocks._components(actions)
        inputs = len(actions) + len(self.paid) + self.shocks._count(actions)
        emax = Rowwise(partial(self.shocks._emax, actions), inputs)
        utility, probability, discount = self.primitives
        flows = induction.Flows(utility, self.log_wage, probability, discount, components)
        nodes = induction.nodes_of(space, self.first_move, self.moves.target, weights, emax())
        return induction.INDUCTION.with_kept(flows, nodes)

    def solve(self) -> solvers.Solution:
        """Put the Bellman equation of logit shocks into the graph."""
        actions, states = len(self.space.actions), self.space.size
        state, action = np.divmod(self.moves.pair, actions)
        layout = Layout(
            shape=np.array([actions, states, states]),
            entries=np.array([action, state, self.moves.target]),
            dense=False,
            may_end=True,
            known_transition=self.known_transition,
            horizon=self.space.horizon,
        )
        return solvers.solve(self.primitives, layout, stationary=self.space.periods is None)


class _Pieces:
    """Collects values that broadcast to (types, periods, states) into one flat tensor.

    One look-up then spreads them all out, in far fewer nodes than broadcasting each would take.
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        self.symbolic = False
        self._pieces: list[Tensor] = []
        self._size = 0

    def add(self, what: str, given: Any) -> Array:
        """Return where each element of `given` is, as an array of three axes."""
        value = numbers(what, given)
        shape = (1,) * (3 - value.ndim) + static_shape(value)
        if len(shape) > 3 or any(
            n not in (None, 1, m) for n, m in zip(shape, self.shape, strict=False)
        ):
            raise DataError(
                f"{what} has shape {static_shape(value)}, which does not broadcast to "
                f"(types, periods, states) = {self.shape}."
            )
        full = [n or m for n, m in zip(shape, self.shape, strict=True)]
        if None in shape:
            value = pt.specify_shape(value, full[3 - value.ndim :])
        self.symbolic |= isinstance(value, Variable)
        self._pieces.append(pt.as_tensor(value.ravel()).astype("float64"))
        index = self._size + np.arange(np.prod(full)).reshape(full)
        self._size += index.size
        return index

    def flat(self) -> Tensor:
        return pt.concatenate(self._pieces) if self._pieces else pt.zeros(0)

    def take(self, index: Array) -> Tensor:
        # NumPy and Numba both have a fast path for an index of one axis.
        return self.flat()[runtime(index.ravel(), keep_shape=True)].reshape(index.shape)


def shocks_of(model: Any, space: Space, p: Names) -> Shocks:
    """The model's utilities, with their shocks."""
    given = model.utility(p, space.view())
    shocks = given if isinstance(given, Shocks) else Logit(given)
    for action in [
        a for a in space.actions if a not in _by_action("utility", shocks.utility, space)
    ]:
        raise DataError(f"utility gives nothing for the action {action!r}.")
    shocks._check(space.actions)
    if type(shocks) is not Logit and not space.periods:
        raise DataError(f"{type(shocks).__name__} shocks need a finite horizon: set `periods`.")
    return shocks


def build(model: Any, space: Space, p: Names, n_types: int) -> Problem:
    """Evaluate the model's utility, transition and measurements."""
    shape = space.lanes, space.horizon, space.size
    available = availability(model, space)
    utilities, shocks = _Pieces(shape), shocks_of(model, space, p)
    given, scale = shocks.utility, pt.constant(np.float64(1))
    is_logit = type(shocks) is Logit
    if not is_logit:
        of_shocks = len(shocks._components(space.actions)[1]) * shocks._count(space.actions)
        space.check_slopes(len(space.actions) + len(shocks._log_wage) + of_shocks)
    if is_logit and not (isinstance(shocks._parameters[0], float) and shocks._parameters[0] == 1):
        scale = scalars("The shocks' scale", shocks._parameters)[0]
        given = {name: numbers(f"utility[{name!r}]", x) / scale for name, x in given.items()}
    index = _stack([utilities.add(f"utility[{name!r}]", given[name]) for name in space.actions])
    if not available.all():
        index = np.where(available, index, utilities.add("utility", -np.inf)[..., None])
    index = np.broadcast_to(index, (*index.shape[:2], *available.shape[1:]))

    probabilities = _Pieces((space.lanes, 1, space.size))
    moves, source = _transition(model, space, p, available, probabilities)
    discount = pt.atleast_1d(p.discount)
    if discount.type.shape not in ((1,), (None,), (n_types,)):
        raise DataError("The prior of discount must be for one number, or for one a type.")
    if space.traits and n_types > 1 and discount.type.shape == (n_types,):
        discount = discount.repeat(space.lanes // n_types)
    primitives = Primitives(utilities.take(index), probabilities.take(source), discount)
    means, sds = _Pieces(shape), _Pieces(shape)
    measured = _measurements(model.measurements(p, space.view()), space, means, sds)
    if shocks._log_wage and WAGE in (*measured, *space.grids):
        raise DataError(f"The column {WAGE!r} is taken: it holds the wages that shocks move.")
    return Problem(
        space,
        available,
        moves,
        primitives,
        not probabilities.symbolic,
        measured,
        means.flat(),
        sds.flat(),
        None if is_logit else shocks,
        scale,
        _log_wages(shocks, space),
    )


def _log_wages(shocks: Shocks, space: Space) -> Tensor:
    pieces, given = _Pieces((space.lanes, space.horizon, space.size)), shocks._log_wage
    if not given:
        return pt.zeros((1, 1, space.size, 0), dtype="float64")
    index = _stack([pieces.add(f"log_wage[{a!r}]", given[a]) for a in space.actions if a in given])
    return pieces.take(np.broadcast_to(index, (*index.shape[:2], space.size, len(given))))


def _stack(indices: Sequence[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*indices), axis=-1)


def _by_action(what: str, given: Any, space: Space) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise DataError(f"{what} must return a mapping from action to value.")
    for name in given:
        if name not in space.actions:
            raise unknown(f"action in {what}", name, space.actions)
    return given


def _known(what: str, given: Any, shape: tuple[int, ...]) -> Array:
    """Broadcast something that may depend on the state, but not on the parameters."""
    if isinstance(given, Variable):
        raise DataError(f"{what} must be a NumPy array: it cannot depend on parameters or rules.")
    try:
        return np.broadcast_to(given, shape)
    except ValueError:
        raise DataError(f"{what} has shape {np.shape(given)}, not {shape}.") from None


def availability(model: Any, space: Space) -> Array:
    """The (periods or 1, states, actions) mask of what can be chosen."""
    given = _by_action("available", model.available(space.view()), space)
    shape = space.horizon, space.size
    masks = [_known(f"available[{name!r}]", given.get(name, True), shape) for name in space.actions]
    available = np.stack(masks, axis=-1).astype(bool)
    stuck = ~available.any(axis=-1)
    for t, state in np.argwhere(stuck & space.alive)[:1]:
        when = f" in period {space.describe('period', t)}" if space.periods else ""
        raise DataError(f"No action is available in state {space.describe('state', state)}{when}.")
    available[stuck] = True  # Nobody is there, but the solver must have something to choose.
    return available[:1] if (available == available[0]).all() else available


class Branch(NamedTuple):
    """One outcome of an action: its probability, the mask of states it leaves, and their keys."""

    action: int
    probability: Any
    possible: Array
    targets: Array


def branches(model: Any, space: Space, p: Names, available: Array) -> list[Branch]:
    """Where every action leads. Unless the space is whole, nothing follows the last period."""
    taken = available & space.alive[..., None]
    ever = (taken if space.is_whole or not space.periods else taken[:-1]).any(axis=0)
    found = []
    for action, name in enumerate(space.actions):
        what = f"transition for {name!r}"
        for probability, changes in _branches(what, model.transition, p, space, name):
            possible = ever[:, action].copy()
            if not isinstance(probability, Variable):
                places = _Pieces((space.lanes, 1, space.size)).add(
                    f"A probability of the {what}", probability
                )
                possible &= (np.reshape(probability, places[:, 0].shape) != 0).any(axis=0)
            found.append(
                Branch(action, probability, possible, _targets(what, changes, space, possible))
            )
    if not found:
        raise DataError("Every action ends the problem: at least one must have a transition.")
    return found


def _transition(
    model: Any, space: Space, p: Names, available: Array, pieces: _Pieces
) -> tuple[Moves, Array]:
    """The moves, and the (lanes or 1, moves) places of their probabilities among `pieces`."""
    pairs, targets, sources = [], [], []
    for action, probability, possible, keys in branches(model, space, p, available):
        what = f"A probability of the transition for {space.actions[action]!r}"
        source = pieces.add(what, probability)[:, 0]
        pairs.append(np.flatnonzero(possible) * len(space.actions) + action)
        targets.append(np.searchsorted(space.keys, keys))
        sources.append(np.broadcast_to(source, (space.lanes, space.size))[:, possible])
    pair, target = np.concatenate(pairs), np.concatenate(targets)
    order = np.lexsort((target, pair))
    source = np.concatenate(sources, axis=1)[:, order]
    return Moves(pair[order], target[order]), source[:1] if (source == source[0]).all() else source


def _branches(what: str, transition: Any, p: Names, space: Space, action: str) -> list[Any]:
    given = transition(p, space.view(with_period=False), action)
    if isinstance(given, Mapping):
        return [(1.0, given)]
    if isinstance(given, list | tuple) and all(
        isinstance(branch, list | tuple) and len(branch) == 2 and isinstance(branch[1], Mapping)
        for branch in given
    ):
        return list(given)
    raise DataError(
        f"The {what} must be a mapping from state variable to next value, a list of "
        "(probability, mapping) pairs, or [] if the action ends the problem."
    )


def _targets(what: str, changes: Mapping[str, Any], space: Space, possible: Array) -> Array:
    """The key of the next state of each state in the mask `possible`."""
    positions = {name: position[possible] for name, position in space.positions.items()}
    for name, given in changes.items():
        if name not in space.grids:
            raise unknown(f"state variable in the {what}", name, space.grids)
        values = _known(f"The next {name!r} in the {what}", given, (space.size,))[possible]
        positions[name] = grids.places(space.grids[name], values)
        for k in np.flatnonzero(positions[name] < 0)[:1]:
            origin = space.describe("state", np.flatnonzero(possible)[k])
            raise DataError(
                f"The {what} leads from state {origin} to {name}={label_text(values[k])}, which is "
                "not among its values. Cap it, or make the action unavailable there."
            )
    return np.ravel_multi_index(list(positions.values()), space.shape)


def _measurements(given: Any, space: Space, means: _Pieces, sds: _Pieces) -> dict[str, Measured]:
    if not isinstance(given, Mapping):
        raise DataError("measurements must return a mapping from column name to (mean, sd).")
    measured = {}
    for name, normal in given.items():
        if name in (*KEYS, *space.grids):
            raise DataError(f"A measurement cannot be called {name!r}: that column is taken.")
        what = f"measurements[{name!r}]"
        by_action = normal if isinstance(normal, Mapping) else dict.fromkeys(space.actions, normal)
        places = [[np.full((1, 1, space.size), -1)] * len(space.actions) for _ in range(2)]
        for action, pair in _by_action(what, by_action, space).items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise DataError(f"{what} must be (mean, sd), or a mapping from action to that.")
            for place, pieces, value in zip(places, (means, sds), pair, strict=True):
                place[space.action_index(action)] = pieces.add(what, value)
        full = (*means.shape, len(space.actions))
        measured[name] = Measured(*(np.broadcast_to(_stack(place), full) for place in places))
    return measured
