"""The bounds on the state, the plant and the noise, against the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.stats import chi2

from sqjax._control.filters.predictive.assumptions import RISK
from sqjax._control.filters.predictive.enclosure import enclose, enclosed, gaussian_radius, start_enclosure
from sqjax._control.filters.predictive.hold import hold_bounds
from sqjax._control.filters.predictive.problem import HOLDS, Limits, Measured, PlantSet
from sqjax._control.filters.predictive.tube import Feedback, envelope
from sqjax._control.unknowns import ScaledSensors

pytestmark = pytest.mark.usefixtures("float64")

H, SAMPLES = 0.05, 200
CENTRE = np.array([[-0.5, 1, 0, 0], [-1, -1, 2, 0]])


def integral(A):
    return expm(H * np.block([[A, np.eye(2)], [np.zeros((2, 4))]]))[:2, 2:]


@pytest.mark.parametrize("size", [1, 2, 6, 41])
@pytest.mark.parametrize("events", [1.0, 1e9])
def test_the_radius_leaves_a_third_of_the_risk(size, events):
    radius = float(gaussian_radius(size, jnp.array(events)))
    exact = np.sqrt(chi2.isf(RISK / 3 / events, size))
    assert exact * (1 - 1e-12) <= radius < 1.1 * exact


@jax.jit
def advance(prior, state, sensors, u, y, time):
    radius, hold = gaussian_radius(2, jnp.array(1.0 * SAMPLES)), hold_bounds(prior.centre[:, :2], time)
    state = enclose(
        prior, state, hold, sensors, u, y, is_valid=jnp.array(True), radius=radius, sample_time=jnp.array(H)
    )
    return state, enclosed(prior, state, radius).x_error


@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize(("noise", "load"), [(1e-7, 0.01), (1e-3, 0.3), (0.02, 0.3)])
def test_no_disturbance_of_the_stated_size_pushes_the_truth_out(sensors, noise, load):
    random, C, directions = np.random.default_rng(0), np.eye(sensors, 2), np.zeros((2, 2, 4))
    directions[0, 0, 0], directions[1, 1, 2] = 0.3, 0.4
    zeros, eye = np.zeros(2), np.eye(2)
    prior = PlantSet(CENTRE, directions, np.ones(2, bool), np.full(2, load), zeros, 0 * eye, zeros)
    prior, scaled = jax.tree.map(
        jnp.asarray, (prior, ScaledSensors(C, np.ones(sensors), np.full(sensors, noise**2)))
    )
    # The disturbance is a late step, one that passes for an error in the model, and one at the Nyquist rate.
    for shape in (
        lambda k, z: np.full(2, k > 100),
        lambda k, z: -np.sign(z),
        lambda k, z: np.full(2, (-1) ** k),
    ):
        weights, used = random.choice([-0.99, 0.99], 2), []
        T = CENTRE + np.tensordot(weights, directions, 1)
        x, u, state = (
            np.array([0.5, -0.9]),
            np.zeros(1),
            start_enclosure(Limits(jnp.eye(2), jnp.ones((2, 3))), 2),
        )
        for k in range(SAMPLES):
            y = C @ x + noise * random.normal(size=sensors)
            state, error = advance(prior, state, scaled, jnp.array(u), jnp.array(y), jnp.array(H * (k > 0)))
            used.append(np.linalg.norm(np.linalg.solve(error, x - state.x)))
            assert (np.abs(weights - state.middle) <= state.width).all() and not state.misfit.any()
            u = np.sin([0.1 * k])
            x = x + integral(T[:, :2]) @ (T @ np.r_[x, u, 1] + load * shape(k, np.r_[x[0], u]))
        assert 0.25 < max(used) <= 1
        if (sensors, load) == (2, 0.01):  # with exact sensors and a small disturbance, the plant is learnt
            assert (state.width < 0.2).all()


def test_white_noise_in_the_feedback_adds_up_as_its_variance_does():
    K, noise, zeros, step = (
        np.array([[2.0, 1]]),
        np.diag([0.1, 0.05]),
        np.zeros(2),
        integral(CENTRE[:, :2]) @ CENTRE,
    )
    measured = Measured(zeros, noise, np.array(True))
    plants = PlantSet(CENTRE, np.zeros((1, 2, 4)), np.ones(1, bool), zeros, zeros, 0 * noise, zeros, measured)
    plants, plan = jax.tree.map(
        jnp.asarray, (plants, Feedback(zeros[:1], np.zeros((HOLDS + 1, 1)), K, zeros))
    )
    holds = jax.vmap(hold_bounds, (None, 0))(plants.centre[:, :2], jnp.full(2, H))
    found = jax.jit(envelope)(plants, holds, jnp.eye(2), plan)
    pushed = step[:, 2:3] @ K @ noise
    P = solve_discrete_lyapunov(np.eye(2) + step[:, :2] - step[:, 2:3] @ K, pushed @ pushed.T)
    exact = np.sqrt(np.r_[np.diag(P), np.diag(K @ (P + noise**2) @ K.T)])
    assert (exact <= found.after[0]).all()
    assert np.r_[found.faces[0, -1, 0], found.inputs[0, -1]] == pytest.approx(exact, rel=0.02)
