"""The paper's plant under the printed laws and under the published experiment, in scalar arithmetic.

The same lines serve Python floats, SymEngine symbols and JAX tracers. The actor's projection is left out: it
stays inactive in these runs, and that spares the peers its cost.
"""

import numpy as np

A = ((0.0, 1.0), (1.6, 2.8))
R = 0.1
RADIUS = 1.5
X0 = (1.0, 1.0)
WINDOW = 0.01
AMPLITUDE = 2.0
UNTIL = 10.0
EXPLORING_WINDOWS = round(UNTIL / WINDOW)

PRINTED_FREQUENCIES = (1.0, 2.3, 3.7, 5.9, 8.3, 12.1)
PRINTED_CRITIC_GAIN, PRINTED_ACTOR_GAIN = 20.0, 0.05
PRINTED_CRITIC0, PRINTED_ACTOR0 = (1.0,) * 6, (-3.0, -5.0)
PRINTED_START = (*X0, *PRINTED_CRITIC0, *PRINTED_ACTOR0, 0.0)

PUBLISHED_FREQUENCIES = (10 * np.random.RandomState(786).randn(24)) ** 2
PUBLISHED_CRITIC_GAIN, PUBLISHED_ACTOR_GAIN = 150.0, 1.0
PUBLISHED_CRITIC0 = (5.5776783427, 11.3657850958, 3.0288018059, 8.8771681676, 3.6207170793, 2.05)
PUBLISHED_ACTOR0 = (-1.0, 1.0)


def _flow(x1, x2, u):
    return A[0][0] * x1 + A[0][1] * x2, A[1][0] * x1 + A[1][1] * x2 + u


def _basis(x1, x2, u):
    return x1 * x1, x1 * x2, x1 * u, x2 * x2, x2 * u, u * u


def _critic_rate(critic, now, before, window_cost, critic_gain):
    psi = [new - old for new, old in zip(_basis(*now), _basis(*before), strict=True)]
    error = sum(weight * entry for weight, entry in zip(critic, psi, strict=True)) + window_cost
    factor = -critic_gain * error / (1 + sum(entry * entry for entry in psi)) ** 2
    return [factor * entry for entry in psi]


def printed_input(z, gain, exploration):
    """`z` is x, the six critic weights, the two actor weights and the cost so far."""
    s = (z[0] * z[0] + z[1] * z[1]) / RADIUS**2
    return z[8] * z[0] + z[9] * z[1] - gain / R * 4 * s / (1 - s) ** 3 * z[1] / RADIUS**2 + exploration


def printed_field(z, u, past, past_u, learning):
    """`past` is `z` one window ago, and `learning` is 0 during the first window."""
    critic = _critic_rate(
        z[2:8], (z[0], z[1], u), (past[0], past[1], past_u), z[10] - past[10], learning * PRINTED_CRITIC_GAIN
    )
    actor = [-PRINTED_ACTOR_GAIN * (z[4] / R + z[8]), -PRINTED_ACTOR_GAIN * (z[6] / R + z[9])]
    return [*_flow(z[0], z[1], u), *critic, *actor, (z[0] * z[0] + z[1] * z[1] + R * u * u) / 2]


def published_input(x, actor, gain, exploration):
    room = RADIUS**2 - x[0] * x[0] - x[1] * x[1]
    return actor[0] * x[0] + actor[1] * x[1] - gain / R * 2 * x[1] / room + exploration


def published_field(y, u):
    """`y` is x, then this window's ½∫xᵀMx and ½∫uᵀRu."""
    return [*_flow(y[0], y[1], u), (y[0] * y[0] + y[1] * y[1]) / 2, R * u * u / 2]


def published_update(critic, actor, start, start_u, end, end_u):
    """One Euler step of both sets of weights, at a window's end."""
    now, before = (end[0], end[1], end_u), (start[0], start[1], start_u)
    rate = _critic_rate(critic, now, before, end[2] + 2 * end[3], PUBLISHED_CRITIC_GAIN)
    miss = start[0] * (actor[0] + critic[2] / (2 * R)) + start[1] * (actor[1] + critic[4] / (2 * R))
    return (
        [weight + WINDOW * change for weight, change in zip(critic, rate, strict=True)],
        [actor[i] - WINDOW * PUBLISHED_ACTOR_GAIN * start[i] * miss for i in range(2)],
    )
