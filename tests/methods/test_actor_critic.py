"""The actor-critic, on plants whose optimal value is known."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from method_cases import KNOWN_VALUE, summary
from scipy.linalg import solve_continuous_are

import sqjax
from benchmarks.campaigns import methods

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

WEIGHTS = [0.25, 0, 0.5]
SAMPLED = {"simulation.sample_time": 0.01}


@pytest.mark.parametrize("changes", [{}, SAMPLED, {"prior": None}], ids=["ranges", "sampled", "no prior"])
def test_it_finds_the_known_value(changes):
    run = sqjax.run(KNOWN_VALUE.replace(changes), samples=0)
    assert run.warnings == () and run.summary.cost == pytest.approx(0.75, rel=0.1)
    np.testing.assert_allclose([run.summary.critic, run.diagnostics.actor], [WEIGHTS] * 2, atol=1e-3)
    assert run.summary.gain_error < 1e-3 and "ideal_critic" not in run.diagnostics


@pytest.mark.slow
def test_it_solves_drawn_converse_problems():
    cost, rates = methods.on_converse_problems(noise=0.001, runs=8, seed=0)
    assert 1 <= cost < 1.2 and rates["within 10%"] == (8, 8)


def test_on_an_unstable_linear_plant_it_finds_riccati_s_solution_about_any_point():
    changes = {"learner": {"kind": "actor-critic", "basis": ["x1^2", "x1*x2", "x2^2"]}, "exploration": None}
    scenario = sqjax.example("paper").replace(changes | {"operating_point.x": [3, 0], "plant.x0": [4, 1]})
    P = solve_continuous_are(scenario.plant.A, scenario.plant.B, *scenario.cost_matrices())
    found = summary(scenario)
    assert found.status == "ok"
    np.testing.assert_allclose(found.critic, [P[0, 0] / 2, P[0, 1], P[1, 1] / 2], rtol=1e-6)


def test_the_safeguard_steers_by_the_model_s_own_input_matrix():
    """Past x1 = 1 the input acts the other way, so a push along B would drive the state out."""
    plant = {"equations": ["-x1", "x1 - 0.2*x2 + (1 - x1)*b*u1"], "parameters": {"b": 1}, "x0": [2, 0]}
    tables = {"plant": plant, "prior": {"parameters": {"b": [0.8, 1.3]}}, "simulation": {"duration": 0.4}}
    tables |= {"safe_set": {"kind": "constraints", "h": "0.3 - x2"}, "safety": {"gain": 0.01}}
    idle = {"kind": "actor-critic", "weights0": [0, 0, 0], "actor_gain": 0}
    assert summary(sqjax.load_scenario(tables | {"learner": idle})).status == "ok"
    assert (
        summary(sqjax.load_scenario(tables | {"learner": {"kind": "fixed", "gain": [0, 0]}})).status != "ok"
    )


def test_a_controller_holds_no_true_value_and_resumes_from_its_file(tmp_path):
    files = tmp_path / "one.json", tmp_path / "other.json"
    for file, a in zip(files, (-1.0, -0.3), strict=True):
        controller = sqjax.Controller(KNOWN_VALUE.replace(SAMPLED | {"plant.parameters.a": a}))
        state = controller.init()
        for k in range(9):
            state = controller.step(state, [-1 + 0.01 * k, -1 + 0.03 * k])[1]
        controller.save(file, state)
    assert json.loads(files[0].read_text()) == json.loads(files[1].read_text())
    loaded, again = sqjax.Controller.load(files[0])
    np.testing.assert_array_equal(
        loaded.step(again, [-0.9, -0.7])[0], controller.step(state, [-0.9, -0.7])[0]
    )


def of_functions(rate, **learner):
    plant = sqjax.NonlinearPlant(rate, [-1, -1], parameters={"a": -1.0}, input_names=["u"])
    learner = sqjax.ActorCritic(lambda x: jnp.array([x[0] ** 2, x[0] * x[1], x[1] ** 2]), **learner)
    prior = sqjax.Prior(parameters={"a": [-1.5, 0]})
    return sqjax.ClosedLoop(plant, sqjax.Cost(), learner, sqjax.Simulation(10.0), prior=prior)


def known_rate(t, x, u, parameters):
    g = jnp.cos(2 * x[0]) + 2
    return jnp.array([parameters["a"] * x[0] + x[1], -(x[0] + x[1] * (1 - g**2)) / 2 + g * u[0]])


def test_functions_serve_for_the_plant_and_the_basis_and_it_needs_no_exploration(float64):
    found = jax.jit(sqjax.simulate)(of_functions(known_rate))
    np.testing.assert_allclose(found.summary.critic, WEIGHTS, atol=1e-6)
    assert found.diagnostics["parameters"] == pytest.approx([-1])


@pytest.mark.parametrize("term", ["sin(u1)", "u1 + u1^3", "max(min(u1, 300), -300)", "u1 + x1*u1^2"])
def test_a_plant_that_is_not_affine_in_its_input_is_refused(term):
    with pytest.raises(sqjax.InputError, match=r"learner\.kind: .* affine"):
        KNOWN_VALUE.replace({"plant.equations": ["a*x1 + x2", f"b*x1 - x2 + {term}"]})


def test_bad_parts_are_refused_under_a_trace_too(float64):
    with pytest.raises(sqjax.InputError, match="ActorCritic needs a plant that is affine"):
        jax.jit(sqjax.simulate)(of_functions(lambda t, x, u, p: known_rate(t, x, jnp.tanh(u), p)))
    with pytest.raises(sqjax.InputError, match=r"learner\.weights0: expected 3"):
        jax.jit(sqjax.simulate)(of_functions(known_rate, weights0=[1, 1]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learner.basis": ["x1^2", "t*x2^2"]}, r"learner.basis\[1\]: t is the time"),
        ({"learner.basis": ["a*x1^2"]}, r"learner.basis\[0\]: a has a range"),
        ({"learner.basis": ["x1**2"]}, r"learner.basis\[0\]: .*write a power as \^"),
        ({"learner.weights0": [1, 1]}, "learner.weights0: wrong shape"),
    ],
)
def test_a_bad_basis_is_refused_by_its_key(changes, message):
    with pytest.raises(sqjax.InputError, match=message):
        KNOWN_VALUE.replace(changes)


def test_a_basis_that_cannot_hold_the_value_is_warned_of():
    with pytest.warns(sqjax.SqjaxWarning, match=r"learner\.basis: the Bellman error"):
        sqjax.run(KNOWN_VALUE.replace({"learner.basis": ["x1^2", "x1*x2"]}), samples=0)
