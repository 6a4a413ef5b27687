"""Derivatives and `vmap` in either order, in a batch of which some members fail."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_probe import quick_jit
from scipy.linalg import expm, solve_continuous_lyapunov

import sqjax
from sqjax._engine.adjoint import few_numbers

A, B, X0, R, DURATION = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]]), np.array([0.6, 0.5]), 0.1, 2.0
SCENARIO = {
    "plant": {"A": A, "B": B, "x0": X0},
    "cost": {"R": R},
    "learner": {"kind": "fixed", "gain": [[5.0, 8.0]]},
    "simulation": {"duration": DURATION, "rtol": 1e-9},
}
# The second diverges, and the last is no number.
GAINS = np.array([[[5.0, 8.0]], [[-3.0, -40.0]], [[3.0, 5.0]], [[np.nan, 1.0]]])
FINISHED = [0, 2]


def exact_cost(K):
    closed = A - B @ K
    P, end = solve_continuous_lyapunov(closed.T, -np.eye(2) - R * K.T @ K), expm(closed * DURATION) @ X0
    return (X0 @ P @ X0 - end @ P @ end) / 2


def exact_gradient(K):
    return [[(exact_cost(K + h) - exact_cost(K - h)) / 2e-5 for h in 1e-5 * np.eye(2)]]


def total(cost):
    return lambda gains: jax.vmap(cost)(gains)[np.array(FINISHED)].sum()


COMPOSITIONS = {
    "vmap(grad)": lambda cost: jax.vmap(jax.grad(cost)),
    "grad(vmap)": lambda cost: jax.grad(total(cost)),
    "vmap(jacfwd)": lambda cost: jax.vmap(jax.jacfwd(cost)),
    "jacfwd(vmap)": lambda cost: jax.jacfwd(total(cost)),
}


@pytest.fixture(params=["as for a few numbers", "as for many"])
def either_rule(request, monkeypatch):
    if request.param == "as for many":
        monkeypatch.setattr(few_numbers, "FEW_NUMBERS", 0)


def test_failed_members_leave_the_gradient_in_a_shared_number_exact(either_rule):
    loop = sqjax.closed_loop(SCENARIO)

    def cost(scale, gain):
        changed = eqx.tree_at(lambda loop: (loop.plant.x0, loop.learner.K), loop, (scale * X0, gain))
        return sqjax.simulate(changed).summary.cost

    slope = quick_jit(jax.grad(lambda scale: total(lambda gain: cost(scale, gain))(jnp.asarray(GAINS))))(1.0)
    assert slope == pytest.approx(2 * sum(exact_cost(GAINS[member]) for member in FINISHED), rel=1e-6)


@pytest.mark.parametrize("composition", COMPOSITIONS)
def test_failed_members_leave_the_gradients_of_the_others_exact(composition, either_rule):
    loop = sqjax.closed_loop(SCENARIO)

    def cost(gain):
        return sqjax.simulate(eqx.tree_at(lambda loop: loop.learner.K, loop, gain)).summary.cost

    gradients = quick_jit(COMPOSITIONS[composition](cost))(jnp.asarray(GAINS))
    for member in FINISHED:
        np.testing.assert_allclose(gradients[member], exact_gradient(GAINS[member]), rtol=1e-5)


def test_a_window_of_whole_samples_refuses_a_gradient():
    sampled = {"learner": {"kind": "identify"}, "simulation.sample_time": 0.01}
    loop = sqjax.closed_loop(sqjax.load_scenario(SCENARIO, set=sampled))

    def cost(window):
        return sqjax.simulate(eqx.tree_at(lambda loop: loop.learner.window, loop, window)).summary.cost

    with pytest.raises(Exception, match="window has no gradient"):
        jax.eval_shape(jax.grad(cost), 0.05)
