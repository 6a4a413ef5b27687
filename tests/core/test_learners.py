"""One contract for every learner, and what the two converging ones promise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._control.learners.paper import _floored_inverse
from sqjax._control.learners.published import published_scenario
from sqjax._control.learners.q_function import to_critic
from sqjax._loop.knowledge import policy_of
from sqjax._loop.result import advice
from sqjax._runtime.batches import run_batch, run_one

A, B = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]])
CONVERGING = ["identify", "value-iteration"]


def optimum(A, B, M, R):
    P = scipy.linalg.solve_continuous_are(A, B, M, R)
    return P, np.linalg.solve(R, B.T @ P)


def general(kind, changes=()):
    """One structure for most tests: kkt on an ellipsoid, with a change of plant that need not come."""
    tables = {
        "plant": {"A": A, "B": B, "x0": [1, 1], "change": {"time": 1e3, "A": A}},
        "cost": {"M": np.eye(2), "R": 0.1},
        "safe_set": {"kind": "ellipsoid", "S": np.eye(2) / 2.25},
        "safety": {"kind": "kkt"},
        "learner": {"kind": kind, "forgetting": 0.0},
    }
    return sqjax.load_scenario(tables, set=dict(changes))


def simulate(scenario, **options):
    return run_one(make_blueprint(scenario), **options)


SCENARIOS = {
    "paper": sqjax.example("paper"),
    "published": sqjax.load_scenario(published_scenario()),
    "lqr": sqjax.example("paper").replace({"learner.kind": "lqr", "safety.kind": "kkt"}),
    "fixed": sqjax.example("paper").replace({"learner.kind": "fixed", "learner.gain": [[5.0, 8.0]]}),
    **{kind: general(kind) for kind in CONVERGING},
}


@pytest.mark.parametrize("kind", SCENARIOS)
def test_contract_a_guarded_run_is_safe_and_settles(kind):
    summary = simulate(SCENARIOS[kind]).summary
    _, best = optimum(A, B, np.eye(2), np.array([[0.1]]))
    assert sqjax.STATUS_NAMES[summary.status] == "ok"
    assert summary.min_margin > 0
    assert np.linalg.norm(summary.x) < 1e-3
    assert summary.cost > summary.optimal_cost == pytest.approx(1.635378, rel=1e-6)
    assert summary.gain_error == pytest.approx(
        np.linalg.norm(summary.gain - best) / np.linalg.norm(best), abs=1e-9
    )


@pytest.mark.parametrize("kind", sorted(set(SCENARIOS) - {"lqr"}))
def test_contract_nothing_that_a_learner_is_given_depends_on_a(kind, float64):
    blueprint = make_blueprint(SCENARIOS[kind])

    @jax.jit
    def told(A):
        return policy_of(blueprint.with_values({"plant.A": A}).build())

    assert eqx.tree_equal(told(A), told(np.nan * A))


@pytest.mark.parametrize("kind", CONVERGING)
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.floats(-5, 5)] * 3))
def test_the_optimal_gain_is_learnt_in_any_units(kind, exponents):
    D, e = np.diag(10.0 ** np.array(exponents[:2])), 10.0 ** exponents[2]
    inverse = np.linalg.inv(D)
    changes = {
        "plant.A": D @ A @ inverse,
        "plant.change.A": D @ A @ inverse,
        "plant.B": D @ B / e,
        "plant.x0": D @ [1, 1],
        "cost.M": inverse**2,
        "cost.R": 0.1 / e**2,
        "safe_set.S": inverse**2 / 2.25,
    }
    result, plain = simulate(general(kind, changes)), simulate(general(kind))
    np.testing.assert_allclose(result.summary.gain @ D / e, optimum(A, B, np.eye(2), [[0.1]])[1], rtol=1e-6)
    assert result.summary.cost == pytest.approx(plain.summary.cost, rel=1e-3)
    assert advice(result) == []


def test_value_iteration_exposes_the_q_matrix():
    P, _ = optimum(A, B, np.eye(2), [[0.1]])
    expected = np.block([[P + A.T @ P + P @ A + np.eye(2), P @ B], [B.T @ P, np.array([[0.1]])]])
    np.testing.assert_allclose(
        simulate(general("value-iteration")).diagnostics["q_matrix"], expected, rtol=1e-6
    )


@pytest.mark.parametrize("kind", CONVERGING)
def test_a_change_is_followed_with_or_without_forgetting(kind):
    changes = {"plant.change.time": 8.0, "plant.change.A": [[0, 1], [-2.0, 4.5]]}
    assert simulate(general(kind, {**changes, "learner.forgetting": 1.0})).summary.gain_error < 1e-4
    assert simulate(general(kind, changes)).summary.gain_error < 1e-4


@pytest.mark.parametrize("kind", CONVERGING)
def test_forgetting_loses_nothing_once_the_plant_is_quiet(kind):
    changes = {"learner.forgetting": 2.0, "exploration.until": 5.0, "simulation.duration": 200.0}
    assert simulate(general(kind, changes)).summary.gain_error < 1e-3


@pytest.mark.parametrize("kind", CONVERGING)
def test_with_no_excitation_it_says_so_and_stays_bounded(kind):
    result = simulate(general(kind, {"plant.x0": [0, 0], "exploration.amplitude": 0.0}))
    assert result.summary.excitation < 1e-12
    assert np.linalg.norm(result.summary.gain) < 100
    assert "exploration.amplitude" in " ".join(advice(result))


def test_kkt_with_the_optimal_gain_is_nearly_free():
    summary = simulate(
        SCENARIOS["lqr"].replace({"exploration.amplitude": 0.0, "simulation.time_scale": 1.0})
    ).summary
    assert summary.cost == pytest.approx(1.644, abs=1e-3)
    assert summary.peak_input == pytest.approx(13.2, abs=0.1)


@pytest.mark.parametrize("kind", CONVERGING)
def test_kkt_is_safe_from_a_zero_gain_under_violent_exploration(kind):
    angles = np.linspace(0, 2 * np.pi, 11)
    starts = 1.5 * np.c_[np.cos(angles), np.sin(angles)] * (1 - np.geomspace(1e-5, 0.5, 11))[:, None]
    scenario = general(kind, {"exploration.amplitude": 15.0, "simulation.duration": 10.0})
    summary = run_batch(make_blueprint(scenario), {"plant.x0": starts}).summary
    assert np.all(summary.status == 0)
    # The barrier pins a start beside (1.5, 0), where nothing excites the plant. The estimate must show that.
    assert np.all(summary.gain_error[1:] < 1e-3)
    assert summary.gain_error[0] < max(10 * summary.gain_error_estimate[0], 1e-3)


def test_the_bundled_scenario_learns_from_nothing_at_nearly_the_optimal_cost():
    summary = simulate(sqjax.example("paper-from-nothing")).summary
    assert summary.status == 0
    assert summary.cost <= 1.75
    assert summary.gain_error < 1e-3


@pytest.mark.parametrize("kind", CONVERGING)
def test_defaults_learn_the_diesel_engine(kind):
    scenario = sqjax.example("diesel-engine").replace({"learner.kind": kind})
    summary = simulate(scenario).summary
    _, best = optimum(scenario.plant.A, scenario.plant.B, *scenario.cost_matrices())
    assert summary.status == 0
    assert np.linalg.norm(summary.gain - best) < 1e-3 * np.linalg.norm(best)


def test_an_estimated_quu_is_floored_by_its_eigenvalues(float64):
    R, Quu = np.array([[2.0, 0.3], [0.3, 0.5]]), np.array([[1.0, 2.0], [2.0, -1.0]])
    values, vectors = scipy.linalg.eigh(Quu, R)
    critic = to_critic(scipy.linalg.block_diag([[1.0]], Quu))
    found = jax.jit(_floored_inverse)(jnp.asarray(critic), np.linalg.inv(R))
    np.testing.assert_allclose(found, vectors / np.maximum(values, 0.01) @ vectors.T, rtol=1e-8)
