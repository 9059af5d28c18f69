"""The fixed point of a problem without a horizon, by Newton's method."""

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.bellman import checks, linear
from bayesedu.ops.bellman.problem import (
    Layout,
    Primitives,
    Rows,
    add_transition_gradient,
    choose,
    choose_adjoint,
    compress,
    count_types,
    dot,
    look_ahead,
    multiply,
    multiply_transposed,
    restore_order,
)
from bayesedu.ops.jit import kernel

# Relative to the terms of each state's own equation. One more Newton step follows.
_TOLERANCE = 1e-13
# News of a distant reward can travel as slowly as one state a step, so each state adds one.
_MOST_STEPS = 100


@kernel
def solve(given: Primitives, layout: Layout) -> tuple[Array, Array, Array, Array]:
    """v = u + discount * P @ V, where V = log sum exp v.

    A Newton step is the value of keeping today's shares for ever, so it converges from any start.
    Returns the (types, 1, states, actions) choice values v, the (types, 1, pairs) logit shares,
    the (types, 1, states) values V, and the report of faults.
    """
    checks.check_shapes(given, layout)
    types, (_, _, states, actions) = count_types(given), given.utility.shape
    choice_value = np.empty((types, 1, states, actions))
    shares = np.empty((types, 1, states * actions))
    values = np.zeros((types, 1, states))
    report = checks.new_report()
    checks.check_utility(given.utility, report)
    checks.check_discount(given.discount, np.bool_(True), report)

    gap = np.empty(states)
    for k in range(types):
        transition = compress(given.probability[k % len(given.probability)], layout)
        table = given.utility[k % len(given.utility)]
        checks.check_transition(transition, table, layout.may_end, checks.label(k, types), report)
        if not report[0]:
            break
        utility, discount = table.ravel(), given.discount[k % len(given.discount)]
        now, share, value = choice_value[k].ravel(), shares[k, 0], values[k, 0]
        plan = linear.plan_elimination(transition, states)
        settled = solved = False
        for _ in range(_MOST_STEPS + states):
            look_ahead(utility, transition, discount, value, now)
            choose(now, share, gap)
            for state in range(states):
                gap[state] -= value[state]
            if settled or not dot(gap, gap) < np.inf:
                solved = dot(gap, gap) < np.inf
                break
            settled = _is_rounding(gap, value, utility, share, transition)
            step = linear.solve(plan, transition, share, discount, gap, np.bool_(False))
            for state in range(states):
                value[state] += step[state]
        if not solved:
            checks.note(report, (checks.UNSOLVED, checks.label(k, types), -1, -1, -1), np.nan)
    if not report[0]:
        checks.spoil(choice_value.ravel())
    return choice_value, shares, values, report


@kernel
def solve_adjoint(
    given: Primitives, layout: Layout, results: tuple[Array, ...], cotangents: tuple[Array]
) -> tuple[Array, Array, Array]:
    """By the implicit function theorem, V_bar = discount * P.T @ (v_bar + shares * V_bar)."""
    _, shares, values, report = results
    types, _, pairs = shares.shape
    states = values.shape[2]
    utility_bar, probability_bar, discount_bar = checks.new_gradients(given, report)
    if not report[0]:
        return utility_bar, probability_bar, discount_bar

    flow, arrivals = np.empty(pairs), np.empty(states)
    transition = compress(given.probability[0], layout)
    for k in range(types):
        if 0 < k < len(given.probability):
            transition = compress(given.probability[k], layout)
        own, discount = k % len(given.utility), given.discount[k % len(given.discount)]
        utility, cotangent = given.utility[own].ravel(), cotangents[0][k].ravel()
        share, value = shares[k, 0], values[k, 0]
        choose_adjoint(utility, cotangent, share, np.zeros(states), flow)
        multiply_transposed(transition, flow, arrivals)
        for state in range(states):
            arrivals[state] *= discount
        plan = linear.plan_elimination(transition, states)
        value_bar = linear.solve(plan, transition, share, discount, arrivals, np.bool_(True))
        choose_adjoint(utility, cotangent, share, value_bar, flow)
        total = utility_bar[own].ravel()
        for pair in range(pairs):
            total[pair] += flow[pair]
        add_transition_gradient(
            layout, transition, flow, discount, value, probability_bar[k % len(probability_bar)]
        )
        multiply_transposed(transition, flow, arrivals)
        discount_bar[k % len(discount_bar)] += dot(arrivals, value)
    return utility_bar, restore_order(layout, transition, probability_bar), discount_bar


@kernel
def _is_rounding(gap: Array, value: Array, utility: Array, share: Array, transition: Rows) -> bool:
    """Whether each state's residual is negligible beside the terms of its own equation.

    A single norm would let one state of enormous value hide the errors of all the others.
    """
    size, ahead = np.empty(len(value)), np.empty(len(share))
    for state in range(len(value)):
        size[state] = abs(value[state])
    multiply(transition, size, ahead)
    actions = len(share) // len(value)
    for state in range(len(value)):
        terms = 1.0 + size[state]
        for pair in range(state * actions, (state + 1) * actions):
            if share[pair] > 0.0:
                terms += share[pair] * (abs(utility[pair]) + ahead[pair])
        if abs(gap[state]) > _TOLERANCE * terms:
            return False
    return True
