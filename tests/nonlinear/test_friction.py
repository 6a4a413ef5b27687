"""Dry friction sticks and slips as the piecewise exact solution does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq, lsq_linear

import sqjax
from sqjax._loop.dynamics import make_dynamics
from sqjax._nonlinear.filippov import Contacts, sliding_rate
from sqjax._nonlinear.signs import count_signs

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

IDLE = {"learner": {"kind": "fixed", "gain": [[0, 0]]}}


def spring(x0=(1.0, 0.0), c=0.12, w=1.0, duration=16.0):
    """A mass on a spring. Each half period takes 2c / w² from its swing, until the spring cannot move it."""
    plant = {"equations": ["x2", "u1 - w^2*x1 - c*sign(x2)"], "parameters": {"c": c, "w": w}, "x0": list(x0)}
    return sqjax.load_scenario(IDLE | {"plant": plant, "simulation": {"duration": duration}})


def swing(t, q, c):
    """The exact (q, v) of that spring, from rest."""
    while abs(q) > c:
        centre = c * np.sign(q)
        if t < np.pi:
            return centre + (q - centre) * np.cos(t), -(q - centre) * np.sin(t)
        t, q = t - np.pi, 2 * centre - q
    return q, 0.0


@pytest.mark.parametrize(("length", "time"), [(1, 1), (1e-6, 3600), (1e4, 1e-3)])
def test_a_spring_swings_and_sticks_in_any_units(length, time):
    run = sqjax.run(spring((length, 0), 0.12 * length / time**2, 1 / time, 16 * time), samples=33)
    exact = [swing(t, 1.0, 0.12) for t in run.series.t / time]
    assert run.summary.status == "ok" and run.summary.steps < 300
    np.testing.assert_allclose(run.series.x / [length, length / time], exact, atol=1e-5)
    assert abs(run.summary.x[1]) < 1e-14 * length / time


def test_a_sweep_sticks_wherever_each_run_does():
    frictions = np.linspace(0.11, 1.2, 24)
    results = sqjax.sweep(spring(), axes={"plant.parameters.c": frictions}, progress=False)
    assert (results.status == "ok").all()
    np.testing.assert_allclose(results.x, [swing(16, 1.0, c) for c in frictions], atol=1e-5)


def slide(x, force, span, c=0.2):
    """The exact motion of dv/dt = force - 2v - c sign(v), for a constant force."""
    way = np.sign(x[1]) or (np.sign(force) if abs(force) > c else 0)
    if not way:
        return x

    def after(t):
        return (expm(np.array([[0, 1, 0], [0, -2, force - c * way], [0, 0, 0]]) * t) @ [*x, 1])[:2]

    if way * after(span)[1] > 0:
        return after(span)
    stop = brentq(lambda t: after(t)[1], 0, span, xtol=1e-15)
    return slide(np.array([after(stop)[0], 0]), force, span - stop)


SLIDE = {
    "plant": {"equations": ["x2", "u1 - 2*x2 - c*sign(x2)"], "parameters": {"c": 0.2}, "x0": [0.4, 0.1]},
    "learner": {"kind": "fixed", "gain": [[20, 0.5]]},
    "simulation": {"duration": 5, "sample_time": 0.05},
}


def held_slide(x):
    for _ in range(100):
        x = slide(x, -np.dot([20, 0.5], x), 0.05)
    return x


def test_under_a_held_input():
    run, exact = sqjax.run(SLIDE), held_slide(np.array([0.4, 0.1]))
    assert run.summary.status == "ok" and exact[1] == 0 and abs(run.summary.x[1]) < 1e-14
    assert run.summary.x[0] == pytest.approx(exact[0], abs=1e-6)


def test_a_set_point_at_rest_needs_no_force_against_friction():
    changes = {"plant.equations": ["x2", "u1 - 2*x2 - 0.7*x1 - c*(1 + exp(-abs(x2)/0.01))*sign(x2)"]}
    scenario = sqjax.load_scenario(SLIDE).replace(
        changes | {"learner": {"kind": "lqr"}, "reference": {"output": [[1, 0]], "values": [1]}}
    )
    assert not sqjax.check(scenario).warnings
    with jax.enable_x64(True):
        goals = jax.jit(lambda loop: make_dynamics(loop).goals.first)(sqjax.closed_loop(scenario))
    np.testing.assert_allclose(goals[1], [1, 0, 0.7], atol=1e-8)


@pytest.mark.slow
def test_a_log_that_often_sticks_is_fitted(tmp_path):
    random, x, rows = np.random.default_rng(1), np.zeros(2), []
    for k, force in enumerate(np.repeat(random.uniform(-0.35, 0.35, 20), 25)):
        rows.append((0.05 * k, *(x + random.normal(0, [1e-4, 1e-3])), force))
        x = slide(x, force, 0.05)
    np.savetxt(log := tmp_path / "log.csv", rows, delimiter=",", header="t,q,v,f", comments="")
    plant = {"state_names": ["q", "v"], "input_names": ["f"], "equations": ["v", "g*f - b*v - c*sign(v)"]}
    ranges = {"g": [0.3, 3], "b": [0.5, 5], "c": [0.02, 1]}
    fitted = sqjax.fit({"plant": plant, "prior": {"parameters": ranges}}, log).scenario
    for name, true in {"g": 1, "b": 2, "c": 0.2}.items():
        low, high = fitted.prior.parameters[name]
        assert 0.9 * true < low < true < high < 1.1 * true


def blocks(t, x, u, p):
    """A block of mass 1 on one of mass 2, which lies on the ground and is pulled ever harder."""
    between, ground = 0.5 * jnp.sign(x[0] - x[1]), p["mu"] * (1 + 2) * jnp.sign(x[1])
    return jnp.array([u[0] - between, (t + u[1] - 0.5 * jnp.sign(x[1] - x[0]) - ground) / 2])


def test_two_blocks_rest_then_move_as_one_and_then_part():
    plant = sqjax.NonlinearPlant(blocks, [0, 0], parameters={"mu": 1 / 3}, input_names=["a", "b"])
    loop = sqjax.ClosedLoop(plant, sqjax.Cost(1, 1), sqjax.FixedGain(np.zeros((2, 2))), sqjax.Simulation(4))
    with jax.enable_x64(True):
        result = jax.device_get(sqjax.simulate(loop, samples=17))
    # They start at t = 1, and part at t = 2.5, when their acceleration (t - 1) / 3 reaches 0.5.
    t = result.series.t
    together, late = np.clip(t - 1, 0, 1.5) ** 2 / 6, np.maximum(t - 2.5, 0)
    exact = np.column_stack([together + late / 2, together + late / 2 + late**2 / 4])
    assert sqjax.STATUS_NAMES[result.summary.status] == "ok"
    np.testing.assert_allclose(result.series.x, exact, atol=1e-5)
    assert np.abs(result.series.x[t <= 1]).max() < 1e-12


def test_many_contacts_at_rest_obey_the_principle_of_least_constraint():
    """Three masses with six contacts, which are not independent. Their σ make |M^-½(F - Gᵀcσ)| least."""
    G = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [0, 1, -1], [1, 0, -1]], float)

    @jax.jit
    def at_rest(F, c, masses):
        def rate(t, v, signs):
            return (F - G.T @ (c * signs)) / masses, G @ v

        return sliding_rate(rate, jnp.zeros(()), jnp.zeros(3), Contacts(jnp.zeros(6), jnp.ones(6)))

    random = np.random.default_rng(0)
    for _ in range(200):
        F, c, masses = random.normal(0, 1.5, 3), random.uniform(0.1, 1, 6), 10 ** random.uniform(-1, 1, 3)
        sigma = lsq_linear(G.T * c / masses[:, None] ** 0.5, F / masses**0.5, (-1, 1), "bvls", 1e-14).x
        with jax.enable_x64(True):
            np.testing.assert_allclose(at_rest(F, c, masses), (F - G.T @ (c * sigma)) / masses, atol=1e-7)


def test_a_belt_carries_a_block_until_its_load_lets_go():
    # The normal force falls as 2 - x1, so the block, which a spring holds back by x1, slips at x1 = 1.
    plant = {"equations": ["x2", "u1 - x1 - (2 - x1)*sign(x2 - 0.5)"], "x0": [0, 0.5]}
    run = sqjax.run(IDLE | {"plant": plant, "simulation": {"duration": 3}}, samples=13)
    t = run.series.t
    exact = np.where(t < 2, t / 2, 1 + np.sin(2**0.5 * (t - 2)) / 8**0.5)
    np.testing.assert_allclose(run.series.x[:, 0], exact, atol=1e-5)


@pytest.mark.parametrize("route", [jax.jacfwd, pytest.param("reverse", marks=pytest.mark.slow)])
def test_slopes_pass_through_reversals_and_sticking(route, monkeypatch):
    if route == "reverse":
        monkeypatch.setattr("sqjax._engine.adjoint.few_numbers.FEW_NUMBERS", 0)
        route = jax.jacrev

    def resting_place(numbers):
        plant = sqjax.NonlinearPlant(
            equations=["x2", "u1 - x1 - c*sign(x2)"], x0=numbers[:2], parameters={"c": numbers[2]}
        )
        loop = sqjax.ClosedLoop(plant, sqjax.Cost(1, 1), sqjax.FixedGain([[0, 0]]), sqjax.Simulation(16))
        return sqjax.simulate(loop, samples=33).series.x[np.array([15, -1])]

    def exact(numbers):
        q, v, c = numbers
        return np.array([swing(t - np.arctan2(v, q + c), np.hypot(q + c, v) - c, c) for t in (7.5, 16)])

    at = np.array([1.0, 0.3, 0.12])
    differences = np.stack([(exact(at + h) - exact(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)], axis=-1)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(route(resting_place))(at), differences, atol=2e-4)


@pytest.mark.parametrize(
    ("equation", "count"),
    [
        ("u1 - abs(x1)*x1 + abs(x1 - 1)", 0),
        ("sign(u1) + sign(sin(t)) + sign(u1 - x1) - x1", 0),
        ("u1 - (1 + exp(-abs(x1)))*sign(x1) + sign(x1 - t)", 2),
    ],
)
def test_only_jumps_in_the_state_are_surfaces(equation, count):
    plant = sqjax.NonlinearPlant(equations=[equation])
    assert count_signs(lambda t, x, u: plant.rate(t, x, u, False), 1, 1) == count
