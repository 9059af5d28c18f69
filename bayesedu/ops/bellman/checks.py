"""Kernels that find what is wrong with a problem, and where.

They fill in a report of seven numbers: zero, the cause, the type, period, state and action (-1
where one does not apply), and the offending number. A report of all ones means that all is well.
"""

import numpy as np

from bayesedu._types import Array
from bayesedu.errors import DataError
from bayesedu.ops.bellman.problem import Layout, Primitives, Rows, count_types
from bayesedu.ops.jit import inline, kernel

REPORT_LENGTH = 7
UTILITY, NO_ACTION, PROBABILITY, ROW_SUM, DISCOUNT, STATIONARY_DISCOUNT, UNSOLVED = range(7)
# Loose enough for probabilities that were stored in single precision.
ROW_SUM_TOLERANCE = 1e-6


@inline
def label(index: int, length: int) -> int:
    """An index as it is reported: not at all, along an axis of length one."""
    return index if length > 1 else -1


@kernel
def new_report() -> Array:
    """A report that all is well."""
    report = np.empty(REPORT_LENGTH)
    for k in range(REPORT_LENGTH):
        report[k] = 1.0
    return report


@inline
def note(report: Array, fault: tuple[int, int, int, int, int], number: float) -> None:
    """Report a (cause, type, period, state, action), unless a fault is reported already."""
    if report[0]:
        report[0], report[6] = 0.0, number
        for k in range(5):
            report[k + 1] = fault[k]


@kernel
def check_shapes(given: Primitives, layout: Layout) -> None:
    """Raise unless the shapes agree. No parameter value could mend them, so nothing is rejected."""
    types, (_, periods, states, actions) = count_types(given), given.utility.shape
    if states == 0 or actions == 0:
        raise DataError("utility must have at least one state and one action.")
    if layout.shape[0] != actions:
        raise DataError("utility and transition disagree on the number of actions.")
    if layout.shape[1] != states or layout.shape[2] != states:
        raise DataError("utility and transition disagree on the number of states.")
    if periods != 1 and periods != layout.horizon:
        raise DataError("utility's number of periods is not the horizon.")
    for length in len(given.utility), len(given.probability), len(given.discount):
        if length == 0 or (length != 1 and length != types):
            raise DataError("utility, transition and discount disagree on the number of types.")
    if not layout.dense:
        if given.probability.shape[1] != layout.entries.shape[1]:
            raise DataError("transition must have one probability for each listed entry.")
        outside = False
        for axis in range(3):
            index, length = layout.entries[axis], layout.shape[axis]
            for j in range(len(index)):
                outside |= (index[j] < 0) | (index[j] >= length)
        if outside:
            raise DataError("transition lists an action or a state that utility does not have.")


@kernel
def check_utility(utility: Array, report: Array) -> None:
    """Every (types, periods, states, actions) utility is below infinity, and some action open."""
    types, periods, states, actions = utility.shape
    for k in range(types):
        for t in range(periods):
            for state in range(states):
                best = -np.inf
                for action in range(actions):
                    amount = utility[k, t, state, action]
                    best = max(best, amount)
                    if not amount < np.inf:
                        fault = UTILITY, label(k, types), label(t, periods), state, action
                        note(report, fault, amount)
                if best == -np.inf:
                    note(report, (NO_ACTION, label(k, types), label(t, periods), state, -1), best)


@kernel
def check_discount(discount: Array, stationary: bool | np.bool_, report: Array) -> None:
    """Every discount factor is from zero to one, and below one in a stationary problem."""
    for k in range(len(discount)):
        if not 0.0 <= discount[k] <= 1.0 or (stationary and discount[k] == 1.0):
            cause = STATIONARY_DISCOUNT if stationary else DISCOUNT
            note(report, (cause, label(k, len(discount)), -1, -1, -1), discount[k])


@kernel
def check_transition(
    transition: Rows, utility: Array, may_end: bool, type_label: int, report: Array
) -> None:
    """Each row of one type is a distribution, or all zeros where its action is never available.

    `utility` is (periods, states, actions).
    """
    periods, states, actions = utility.shape
    for state in range(states):
        for action in range(actions):
            pair, total = state * actions + action, 0.0
            for j in range(transition.start[pair], transition.start[pair + 1]):
                weight = transition.weight[j]
                total += weight
                if not weight >= 0.0:
                    note(report, (PROBABILITY, type_label, -1, state, action), weight)
            if total == 0.0:
                wrong = False
                for t in range(periods):
                    wrong |= utility[t, state, action] > -np.inf
                wrong &= not (may_end and transition.start[pair] == transition.start[pair + 1])
            else:
                wrong = not abs(total - 1.0) <= ROW_SUM_TOLERANCE
            if wrong:
                note(report, (ROW_SUM, type_label, -1, state, action), total)


@kernel
def spoil(values: Array) -> None:
    """Fill a flat array with NaN, which any density built on it passes on."""
    for k in range(len(values)):
        values[k] = np.nan


@kernel
def new_gradients(given: Primitives, report: Array) -> tuple[Array, Array, Array]:
    """A gradient for each of `given`: zero to be added to, or spoilt if the solve failed."""
    utility, probability = np.zeros(given.utility.shape), np.zeros(given.probability.shape)
    discount = np.zeros(len(given.discount))
    if not report[0]:
        spoil(utility.ravel())
        spoil(probability.ravel())
        spoil(discount)
    return utility, probability, discount
