"""Gradients through continuous `value-iteration`, against central differences and the Riccati equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from gradient_probe import numbers, quick_jit, with_numbers

import sqjax

SCENARIO = {
    "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
    "cost": {"M": [[1, 0.2], [0.2, 1.5]], "R": 0.1},
    "safe_set": {"kind": "ball", "radius": 1.5},
    "safety": {"kind": "safeguard", "barrier": "log", "gain": 0.2},
    "learner": {
        "kind": "value-iteration",
        "window": 0.047,
        "first_window": 0.0113,  # so that the first 40 end while the gain still moves
        "actor_gain": 10.0,
        "forgetting": 0.0,
        "actor0": [-3.0, -5.0],
        "actor_bound": 1e3,
    },
    # No two events coincide, for a finite difference would straddle their change of order.
    "exploration": {"amplitude": 3.0, "frequencies": [3.1, 7.7, 17.3], "until": 1.213},
    "simulation": {"duration": 2.917, "rtol": 1e-11},
}
RICCATI = ("plant.A", "plant.B", "cost.M", "cost.R")
OTHERS = ("plant.x0", "safety.gain", "learner.window", "learner.first_window", "learner.actor_gain")
OTHERS += ("learner.actor0", "exploration.amplitude", "exploration.frequencies", "exploration.until")
WEIGHTS, STEP = np.array([1.0, 0.7, -0.4]), 1e-5


@quick_jit
def differentiate(loop, values, direction):
    """The cost and the last gain, their derivative along `direction`, and the gradient of a sum of them."""

    def figures(values):
        summary = sqjax.simulate(with_numbers(loop, values)).summary
        return jnp.append(summary.cost, summary.gain)

    found, push = jax.linearize(figures, values)
    return found, push(direction), jax.linear_transpose(push, values)(WEIGHTS)[0]


def optimal_gain(values):
    A, B, M, R = (values[key] for key in RICCATI)
    return np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, M, R)).ravel()


@pytest.mark.parametrize("key", RICCATI + OTHERS)
def test_both_modes_give_the_true_derivative(key):
    loop = sqjax.closed_loop(SCENARIO)
    values = {name: value for name, value in numbers(loop).items() if name in RICCATI + OTHERS}
    move = np.random.default_rng(0).uniform(0.5, 1, values[key].shape) * np.abs(values[key]).max()
    move = np.asarray((move + move.T) / 2 if key == "cost.M" else move)
    still = jax.tree.map(np.zeros_like, values)
    up, down = (values | {key: np.asarray(values[key] + h * move)} for h in (STEP, -STEP))

    found, forward, gradient = jax.device_get(differentiate(loop, values, still | {key: move}))
    central = (differentiate(loop, up, still)[0] - differentiate(loop, down, still)[0]) / (2 * STEP)
    assert abs(forward[0]) > 1e-4, "the key has no effect on the cost, so this checks nothing"
    assert forward[0] == pytest.approx(float(central[0]), rel=2e-4)
    assert np.sum(gradient[key] * move) == pytest.approx(WEIGHTS @ forward, rel=1e-6)
    # The learner has converged, so its gain moves as the optimal one does, and with no other setting.
    np.testing.assert_allclose(found[1:], optimal_gain(values), rtol=1e-7)
    riccati = (optimal_gain(up) - optimal_gain(down)) / (2 * STEP)
    np.testing.assert_allclose(forward[1:], riccati, rtol=1e-5, atol=1e-5)
