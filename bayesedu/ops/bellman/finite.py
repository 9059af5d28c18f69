"""Backward induction over a finite horizon."""

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.bellman import checks
from bayesedu.ops.bellman.memory import prefer_huge_pages
from bayesedu.ops.bellman.problem import (
    Layout,
    Primitives,
    add_transition_gradient,
    choose,
    choose_adjoint,
    compress,
    count_types,
    dot,
    look_ahead,
    multiply_transposed,
    restore_order,
)
from bayesedu.ops.jit import kernel


@kernel
def solve(given: Primitives, layout: Layout) -> tuple[Array, Array, Array, Array]:
    """v[t] = u[t] + discount * P @ V[t + 1], where V[t] = log sum exp v[t] and V[horizon] = 0.

    Returns the (types, horizon, states, actions) choice values v, the (types, horizon, pairs)
    logit shares, the (types, horizon + 1, states) values V, and the report of faults.
    """
    checks.check_shapes(given, layout)
    types, horizon = count_types(given), layout.horizon
    _, periods, states, actions = given.utility.shape
    choice_value = np.empty((types, horizon, states, actions))
    share = np.empty((types, horizon, states * actions))
    prefer_huge_pages(choice_value.ravel())
    prefer_huge_pages(share.ravel())
    value = np.zeros((types, horizon + 1, states))
    report = checks.new_report()
    checks.check_utility(given.utility, report)
    checks.check_discount(given.discount, np.bool_(False), report)

    transition = compress(given.probability[0], layout)
    for k in range(types):
        if 0 < k < len(given.probability):
            transition = compress(given.probability[k], layout)
        utility, discount = given.utility[k % len(given.utility)], given.discount
        checks.check_transition(transition, utility, layout.may_end, checks.label(k, types), report)
        if not report[0]:
            break
        for t in range(horizon - 1, -1, -1):
            now = choice_value[k, t].ravel()
            flow_utility = utility[t % periods].ravel()
            look_ahead(flow_utility, transition, discount[k % len(discount)], value[k, t + 1], now)
            choose(now, share[k, t], value[k, t])
            for state in range(states):
                if not abs(value[k, t, state]) < np.inf:
                    fault = checks.UNSOLVED, checks.label(k, types), t, state, -1
                    checks.note(report, fault, np.nan)
    if not report[0]:
        checks.spoil(choice_value.ravel())
    return choice_value, share, value, report


@kernel
def solve_adjoint(
    given: Primitives, layout: Layout, results: tuple[Array, ...], cotangents: tuple[Array]
) -> tuple[Array, Array, Array]:
    """Carry the cotangents forward in time, as the shares and the transition carry people."""
    _, share, value, report = results
    types, horizon, pairs = share.shape
    periods, states = given.utility.shape[1], given.utility.shape[2]
    utility_bar, probability_bar, discount_bar = checks.new_gradients(given, report)
    if not report[0]:
        return utility_bar, probability_bar, discount_bar

    flow = np.empty(pairs)
    transition = compress(given.probability[0], layout)
    for k in range(types):
        if 0 < k < len(given.probability):
            transition = compress(given.probability[k], layout)
        own, discount = k % len(given.utility), given.discount[k % len(given.discount)]
        value_bar, moves_bar = np.zeros(states), probability_bar[k % len(probability_bar)]
        for t in range(horizon):
            utility, cotangent = given.utility[own, t % periods], cotangents[0][k, t]
            choose_adjoint(utility.ravel(), cotangent.ravel(), share[k, t], value_bar, flow)
            total = utility_bar[own, t % periods].ravel()
            for pair in range(pairs):
                total[pair] += flow[pair]
            add_transition_gradient(layout, transition, flow, discount, value[k, t + 1], moves_bar)
            multiply_transposed(transition, flow, value_bar)
            discount_bar[k % len(discount_bar)] += dot(value_bar, value[k, t + 1])
            for state in range(states):
                value_bar[state] *= discount
    return utility_bar, restore_order(layout, transition, probability_bar), discount_bar
