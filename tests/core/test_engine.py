"""The integrator alone, on equations with known solutions."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from sqjax._engine import polynomial
from sqjax._engine.integrate import integrate
from sqjax._engine.system import AbstractSystem, Accuracy, Failure, Flow, Schedule, Signals, SystemBatch
from sqjax._numerics.algebra import sine, solve
from sqjax._numerics.riccati import solve_riccati
from sqjax._xla.batch_last import vmap_last
from sqjax._xla.vectorised import cosine

pytestmark = pytest.mark.usefixtures("float64")


class Delayed(AbstractSystem):
    """dx/dt = -stiffness (x - cos t) - sin t + 2 (cos(t - 1) - x(t - 1)), whose solution is cos t."""

    step: jax.Array
    rtol: jax.Array
    stiffness: jax.Array
    max_steps: jax.Array

    @property
    def stops_at_exit(self):
        return jnp.array(False)

    @property
    def schedule(self):
        # With a loose tolerance, a clock that ticks makes the steps fixed.
        return Schedule(jnp.array(8.0), {"ready": jnp.array(1.0)}, {"step": self.step}, jnp.array(1.0))

    @property
    def accuracy(self):
        ones = Flow(jnp.ones(1), None)
        return Accuracy(self.rtol, 0 * self.rtol, ones, Flow(jnp.ones(()), None), self.max_steps)

    def start(self, passed):
        return Flow(jnp.ones(1), None), None

    def field(self, t, passed, flow, held, past):
        echo = jnp.where(passed["ready"], jnp.cos(t - 1) - past, 0)
        return Flow(-self.stiffness * (flow.x - jnp.cos(t)) - jnp.sin(t) + 2 * echo, None)

    def watch(self, t, passed, flow, held):
        return Signals(-flow.x - 0.999, jnp.sin(t) * flow.x, flow.x[0], flow.x)


@eqx.filter_jit
def _solve(system):
    return jax.tree.map(lambda leaf: leaf[..., 0], integrate(SystemBatch.single(system), history=256))


def solve_delayed(step=8.0, rtol=1e-8, stiffness=2.0, max_steps=10**5):
    return _solve(Delayed(*map(jnp.asarray, (step, rtol, stiffness, max_steps))))


def test_the_order_is_five_on_a_delay_equation():
    errors = [abs(solve_delayed(step, rtol=1.0).flow.x[0] - math.cos(8)) for step in (1 / 8, 1 / 16, 1 / 32)]
    assert np.all(np.log2(np.divide(errors[:-1], errors[1:])) > 4.7)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-10])
def test_the_error_follows_the_tolerance(rtol):
    assert abs(solve_delayed(rtol=rtol).flow.x[0] - math.cos(8)) < 10 * rtol


def test_a_stiff_equation_takes_few_steps():
    solution = solve_delayed(stiffness=1e7)
    assert solution.failure == Failure.NONE
    assert solution.steps < 2000
    assert solution.flow.x[0] == pytest.approx(math.cos(8), abs=1e-8)


def test_extremes_and_crossings_fall_between_steps():
    tally = solve_delayed().tally
    assert tally.peak == pytest.approx(0.5, abs=1e-6)
    assert tally.exit == pytest.approx(0.001, abs=1e-7)
    assert tally.exit_time == pytest.approx(math.acos(-0.999), abs=1e-5)
    assert tally.excess_time == pytest.approx(1.5 * math.pi, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "failure"),
    [
        ({"max_steps": 20}, Failure.TOO_MANY_STEPS),
        ({"step": 1e-3}, Failure.HISTORY_FULL),
        ({"rtol": 1e-17}, Failure.PRECISION),
        ({"stiffness": math.nan}, Failure.NOT_FINITE),
        ({"stiffness": -50.0}, Failure.ESCAPED),
    ],
)
def test_each_failure_is_named(settings, failure):
    assert solve_delayed(**settings).failure == failure


def test_the_bound_on_a_quartic_holds():
    values = np.random.default_rng(0).choice([-1.0, 1.0, 0.3], (5, 500))
    dense = np.polyval(np.polyfit(polynomial.NODES, values, 4), np.linspace(0, 1, 401)[:, None])
    assert np.all(dense.max(axis=0) <= polynomial.upper_bound(values, of_magnitude=False) + 1e-12)


def test_batch_last_agrees_with_vmap():
    def function(matrix, vector, shared):
        square = solve(matrix + shared, jnp.stack([vector, vector[::-1]], axis=1)) @ matrix[:2]
        chosen = jax.lax.cond(shared.sum() > 0, lambda: square.T.ravel(), lambda: -square.ravel())
        return jnp.concatenate([chosen, jnp.sort(vector), vector[jnp.argmax(vector)][None]]), shared[0]

    rng = np.random.default_rng(1)
    arguments = rng.normal(size=(3, 3, 5)), rng.normal(size=(3, 5)), rng.normal(size=(3, 3))
    found = jax.jit(lambda *given: vmap_last(function, given, [True, True, False], 5))(*arguments)
    expected = jax.jit(jax.vmap(function, (-1, -1, None), -1))(*arguments)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11)


def test_cosine_is_exact_to_the_round_off_in_its_angle_and_a_lost_angle_gives_no_large_value():
    angles = np.append(0, np.random.default_rng(0).normal(size=2000) * np.geomspace(1e-3, 1e6, 2000))
    assert np.all(np.abs(jax.jit(cosine)(angles) - np.cos(angles)) <= 5e-16 * np.abs(angles) + 2e-16)
    for function in (sine, cosine):
        assert np.all(np.abs(jax.jit(function)(np.geomspace(1e15, 1e300, 100))) <= 1 + 1e-15)
        assert np.isnan(function(np.array([np.inf, np.nan]))).all()


def test_sine_is_exact_to_the_round_off_in_its_angle():
    angles = np.concatenate([np.linspace(-7, 7, 1001), np.geomspace(1e-9, 1e6, 1000)])
    assert np.all(np.abs(jax.jit(sine)(angles) - np.sin(angles)) <= 5e-16 * np.abs(angles))


def test_solve_pivots():
    matrix = np.array([[0.0, 2, 1], [1, 0, 1], [-1, 1e-20, 3]])
    np.testing.assert_allclose(jax.jit(solve)(matrix, np.eye(3)), np.linalg.inv(matrix), atol=1e-15)


@pytest.mark.parametrize("seed", range(6))
def test_riccati_agrees_with_scipy_on_unstable_plants_of_any_speed(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(5, 5)) * 10.0 ** (seed - 3), rng.normal(size=(5, 2))
    expected = scipy.linalg.solve_continuous_are(A, B, np.eye(5), np.eye(2))
    found = jax.jit(solve_riccati)(A, B @ B.T, np.eye(5))
    assert np.linalg.norm(found - expected) < 1e-9 * np.linalg.norm(expected)
