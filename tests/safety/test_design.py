"""The designed ellipsoid, held against every corner of the prior."""

import itertools

import numpy as np
import pytest
from safety_cases import CART_LIMITS, cart_pendulum
from scipy.linalg import eigh, null_space

from sqjax._check.certify import check
from sqjax._invariance import design, lmi
from sqjax._invariance.hazards import make_hazards
from sqjax._scenario import load_scenario
from sqjax._scenario.geometry import own_faces
from sqjax._scenario.guard import choose_guard, guard_keys


def reach(S):
    unit = np.sqrt(np.diag(S))
    return np.sqrt(np.diag(np.linalg.inv(S / np.outer(unit, unit)))) / unit


def assert_inside_and_invariant(scenario, S):
    """Nᵀ(AᵀS + SA)N ≺ 0 at each corner, in units of the ellipsoid's own reach."""
    D = reach(S)
    S, F = S * np.outer(D, D), own_faces(scenario)[0] * D
    assert np.diag(F @ np.linalg.solve(S, F.T)).max() <= 1
    N = null_space((scenario.plant.B / D[:, None]).T @ S)
    error = np.broadcast_to(scenario.prior.A_error, S.shape)
    entries = np.nonzero(error)
    for signs in itertools.product((-1, 1), repeat=len(entries[0])):
        A = scenario.prior.A.copy()
        A[entries] += signs * error[entries]
        A = A * D / D[:, None]
        assert eigh(N.T @ (A.T @ S + S @ A) @ N, N.T @ S @ N, eigvals_only=True).max() < 0


def test_the_cart_gets_a_large_ellipsoid():
    scenario = cart_pendulum()
    guard = choose_guard(scenario)
    assert_inside_and_invariant(scenario, guard.S)
    assert (reach(guard.S) > 0.5 * CART_LIMITS).all()
    assert guard.notes == ()


def test_the_double_integrator_gets_the_tilted_disc_that_theory_gives():
    # X = c²[[1, -ρ], [-ρ, 1]] decays at the rate ρ, and X ⪰ 0.8c²I allows ρ = 0.2.
    A, box = [[0, 1], [0, 0]], {"kind": "box", "lower": -1, "upper": 1}
    scenario = load_scenario({"plant": {"A": A, "B": [0, 1]}, "prior": {"A": A}, "safe_set": box})
    X = np.linalg.inv(choose_guard(scenario).S)
    np.testing.assert_allclose(X, 0.98**2 * np.array([[1, -0.2], [-0.2, 1]]), atol=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"safe_set.lower": [-0.3, -np.inf, -0.2, -5], "safe_set.upper": [2, 1, np.inf, 1]},
        {"safe_set.lower": [-np.inf, -np.inf, -0.2, -np.inf], "safe_set.upper": np.inf},
        {"safe_set.lower": [-0.5, -1e6, -0.2, -1e6], "safe_set.upper": [0.5, 1e6, 0.2, 1e6]},
        {"safe_set.lower": [-1e3, -2, -1e-3, -2], "safe_set.upper": [1e3, 2, 1e-3, 2], "plant.x0[2]": 0},
        {"safe_set": {"kind": "polytope", "F": [[1, 0, 1, 0], [0, 1, -3, 0]], "g": [0.5, 2]}},
        {"prior.A_error": [[0, 0, 0, 0], [0.05, 0.05, 0.5, 0.05], [0, 0, 0, 0], [0.1, 0.1, 5, 0.1]]},
    ],
    ids=["asymmetric", "one face", "loose", "uneven", "unbounded polytope", "eight entries"],
)
def test_awkward_sets_and_priors(changes):
    scenario = cart_pendulum(changes)
    S = choose_guard(scenario).S
    assert_inside_and_invariant(scenario, S)
    assert scenario.plant.x0 @ S @ scenario.plant.x0 < 1
    assert check(scenario).certified


def test_the_design_follows_a_change_of_units():
    base, D, speed = cart_pendulum({"plant.input_limit": 1.0}), np.array([1e-6, 1e3, 1e5, 1e-2]), 50.0
    changes = {
        key: speed * D[:, None] * base.numbers()[key] / D for key in ("plant.A", "prior.A", "prior.A_error")
    }
    changes |= {key: D * base.numbers()[key] for key in ("plant.x0", "safe_set.lower", "safe_set.upper")}
    changes |= {"plant.B": speed * 1e7 * D[:, None] * base.plant.B, "plant.input_limit": 1e-7}
    S = choose_guard(base.replace(changes)).S
    np.testing.assert_allclose(S * np.outer(D, D), choose_guard(base).S, rtol=5e-3)


def test_the_ellipsoid_respects_an_input_limit_and_a_disturbance():
    amplitude, limit = np.array([0, 0.02, 0, 0.05]), 1.0
    scenario = cart_pendulum(
        {"plant.input_limit": limit, "disturbance": {"kind": "random", "amplitude": amplitude}}
    )
    S, prior = choose_guard(scenario).S, scenario.prior
    z = np.random.default_rng(0).normal(size=(200_000, 4))
    x = z / np.linalg.norm(z, axis=1, keepdims=True) @ np.linalg.inv(np.linalg.cholesky(S))
    normal = x @ S
    worst = np.sum(normal * (x @ prior.A.T) + np.abs(normal) * (np.abs(x) @ prior.A_error.T + amplitude), 1)
    assert (worst < limit * np.abs(normal @ scenario.plant.B)[:, 0]).all()
    assert np.linalg.det(S) > np.linalg.det(choose_guard(cart_pendulum()).S)
    assert check(scenario).certified


def test_the_work_does_not_double_with_each_uncertain_entry(monkeypatch):
    sizes, solve = [], lmi.solve

    def counting(objective, constraints):
        sizes.append(sum(constraint.size for constraint in constraints))
        return solve(objective, constraints)

    monkeypatch.setenv("SQJAX_CACHE_DIR", "")
    monkeypatch.setattr(design, "_designs_by_growth", lambda problem: {})
    monkeypatch.setattr(lmi, "solve", counting)
    rng = np.random.default_rng(0)
    A, B, F = rng.normal(size=(8, 8)), rng.normal(size=(8, 3)), np.vstack([np.eye(8), -np.eye(8)])
    S = design.design_ellipsoid(F, make_hazards(A, B, error=0.03)).S
    assert sum(sizes) < 3000  # against 2⁶⁴ corners
    N = null_space(B.T @ S)
    corners = A + 0.03 * rng.choice([-1, 1], size=(2000, 8, 8))
    assert np.linalg.eigvalsh(N.T @ (S @ corners + corners.swapaxes(1, 2) @ S) @ N).max() < 0


def test_a_wrong_answer_from_the_solver_is_not_believed(monkeypatch):
    monkeypatch.setenv("SQJAX_CACHE_DIR", "")
    monkeypatch.setattr(design, "_designs_by_growth", lambda problem: {})
    monkeypatch.setattr(lmi.EllipsoidLMI, "steadiest", lambda *_: np.diag(CART_LIMITS))
    scenario = cart_pendulum()
    assert (
        design.design_ellipsoid(own_faces(scenario)[0], make_hazards(scenario.prior.A, scenario.plant.B))
        is None
    )


def test_the_start_changes_the_ellipsoid_only_when_it_must():
    usual = choose_guard(cart_pendulum()).S
    assert np.array_equal(choose_guard(cart_pendulum({"plant.x0": [0.3, 0, 0.1, 0]})).S, usual)
    far = cart_pendulum({"plant.x0": [0.47, 0, 0, 0]})
    S, x0 = choose_guard(far).S, far.plant.x0
    assert x0 @ S @ x0 < 1 < x0 @ usual @ x0
    assert_inside_and_invariant(far, S)


def test_a_start_far_out_along_a_free_state_is_covered():
    A, box = [[0, 1], [0, 0]], {"kind": "box", "lower": [-1, -np.inf], "upper": [1, np.inf]}
    plant = {"A": A, "B": [0, 1], "x0": [0, 100]}
    scenario = load_scenario({"plant": plant, "prior": {"A": A, "A_error": 0}, "safe_set": box})
    S = choose_guard(scenario).S
    assert S[1, 1] * 100**2 < 1
    assert_inside_and_invariant(scenario, S)


@pytest.mark.parametrize(
    "changes", [{"plant.x0": [0, 0, 0.19, 1.9]}, {"safe_set.upper[0]": 2, "plant.x0": [1, 0, 0, 0]}]
)
def test_a_start_that_cannot_be_covered_is_named(changes):
    scenario = cart_pendulum(changes)
    guard, report = choose_guard(scenario), check(scenario)
    assert guard.S is None
    assert "plant.x0 is inside the limits, but" in report.problems[0]
    assert (report.certified, report.guard) == (False, "faces")


@pytest.mark.parametrize("learner", ["identify", "lqr"])
def test_the_guard_never_reads_the_true_plant(learner):
    scenario = cart_pendulum({"learner.kind": learner})
    assert "plant.A" not in guard_keys(scenario)
    # Another sample time that does not bind makes a fresh design, not one from the cache.
    other = scenario.replace({"plant.A[3,2]": 5.0, "simulation.sample_time": 1.234e-4})
    assert np.array_equal(choose_guard(other).S, choose_guard(scenario).S)
    assert choose_guard(scenario.replace({"prior": None})).S is None
