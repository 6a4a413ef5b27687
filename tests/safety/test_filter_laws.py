"""The filters on each kind of set, against SciPy's solution of the laws as the manual states them.

The barrier is b(x) = −Σ ln(1 − sᵢ), with s = xᵀSx, or sᵢ = max(Fᵢx/gᵢ, 0)² for each face. The input is
u = u₀ − νR⁻¹Bᵀ∇b. The safeguard has ν = gain, and `kkt` the least ν ≥ 0 for which db/dt ≤ rate γ(1/b).
"""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

A, DURATION, SAMPLES, GAIN, RATE = np.array([[0, 1], [1.6, 2.8]]), 2.0, 201, 0.2, 0.3
CLASS_K = {"linear": lambda z: z, "cubic": lambda z: z**3, "sqrt": np.sqrt}
# The exploration is strong enough to carry the state out of each set, were it not guarded.
ONE_INPUT = {"B": [[0], [1]], "R": [[0.5]], "amplitude": [12.0], "frequencies": [[3.0]]}
TWO_INPUTS = {
    "B": [[1, 0.2], [-0.3, 1]],
    "R": [[0.5, 0.1], [0.1, 0.8]],
    "amplitude": [6.0, 9.0],
    "frequencies": [[2.0], [3.0]],
}
BALL = {"kind": "ball", "radius": 1.5}
ELLIPSOID = {"kind": "ellipsoid", "S": [[1.0, 0.3], [0.3, 0.8]]}
BOX = {"kind": "box", "lower": [-0.8, -1.2], "upper": [1.0, 0.9]}
SLAB = {"kind": "box", "lower": [-np.inf, -1.2], "upper": [np.inf, 0.9]}
TRIANGLE = {"kind": "polytope", "F": [[1, 1], [-2, 1], [0.3, -1]], "g": [1.2, 1.5, 0.8]}


def scenario(inputs, safe_set, class_k=None):
    law = {"kind": "safeguard"} if class_k is None else {"kind": "kkt", "class_k": class_k, "rate": RATE}
    tables = {
        "plant": {"A": A, "B": inputs["B"], "x0": [0.3, 0.2]},
        "cost": {"M": 1.0, "R": inputs["R"]},
        "safe_set": safe_set,
        "safety": {"barrier": "log", "gain": GAIN, **law},
        "learner": {"kind": "lqr"},
        "exploration": {"amplitude": inputs["amplitude"], "frequencies": inputs["frequencies"], "until": 9.0},
        "simulation": {"duration": DURATION, "rtol": 1e-9},
    }
    return sqjax.load_scenario(tables)


def geometry(safe_set, x):
    """The margin, each s, and each s's gradient."""
    if safe_set["kind"] in ("ball", "ellipsoid"):
        S = np.array(safe_set["S"]) if "S" in safe_set else np.eye(2) / safe_set["radius"] ** 2
        return 1 - x @ S @ x, np.array([x @ S @ x]), 2 * (S @ x)[None]
    if safe_set["kind"] == "box":
        faces = np.vstack([np.diag(1 / np.array(safe_set[side])) for side in ("lower", "upper")])
    else:
        faces = np.array(safe_set["F"]) / np.array(safe_set["g"])[:, None]
    reach = np.maximum(faces @ x, 0)
    return 1 - reach.max(), reach**2, 2 * reach[:, None] * faces


def by_scipy(inputs, safe_set, class_k=None, *, gain=GAIN, guarded=None):
    """The solution for (x, cost), with the times at which it crosses the boundary as events."""
    B, R = np.array(inputs["B"]), np.array(inputs["R"])
    steer = np.linalg.solve(R, B.T)
    K = steer @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), R)

    def field(t, y):
        x = y[:2]
        u = -K @ x + inputs["amplitude"] * np.sin(np.array(inputs["frequencies"]) * t).sum(axis=1)
        _, s, slopes = geometry(guarded or safe_set, x)
        normal, multiplier = (1 / (1 - s)) @ slopes, gain
        if class_k is not None:
            allowed = RATE * CLASS_K[class_k](1 / max(-np.log1p(-s).sum(), 1e-30))
            excess = normal @ (A @ x + B @ u) - allowed
            multiplier = excess / (normal @ B @ steer @ normal) if excess > 0 else 0
        u = u - multiplier * steer @ normal
        return [*(A @ x + B @ u), (x @ x + u @ R @ u) / 2]

    return scipy.integrate.solve_ivp(
        field,
        (0, DURATION),
        [0.3, 0.2, 0],
        "DOP853",
        rtol=1e-10,
        atol=1e-12,
        max_step=0.005,
        dense_output=True,
        events=lambda t, y: geometry(safe_set, y[:2])[0],
    )


def assert_follows(run, truth, safe_set):
    assert run.summary.status == "ok"
    np.testing.assert_allclose(run.series.x, truth.sol(run.series.t)[:2].T, atol=2e-6)
    assert run.summary.cost == pytest.approx(truth.y[2, -1], rel=1e-5)
    margins = [geometry(safe_set, x)[0] for x in truth.sol(np.linspace(0, DURATION, 8001))[:2].T]
    assert run.summary.min_margin == pytest.approx(min(margins), abs=1e-4)


@pytest.mark.parametrize(
    ("inputs", "safe_set", "class_k"),
    [(ONE_INPUT, SLAB, "linear"), (TWO_INPUTS, ELLIPSOID, "cubic"), (TWO_INPUTS, BOX, "sqrt")],
    ids=["box, linear", "two inputs, cubic", "box and two inputs, sqrt"],
)
def test_kkt_applies_the_exact_multiplier(inputs, safe_set, class_k):
    run = sqjax.run(scenario(inputs, safe_set, class_k), samples=SAMPLES)
    assert_follows(run, by_scipy(inputs, safe_set, class_k), safe_set)
    acting = np.any(run.series.u_safety != 0, axis=1)
    assert acting.any() and not acting.all()
    assert by_scipy(inputs, safe_set, gain=0).t_events[0].size, "the set needs no guard"
    for other in CLASS_K.keys() - {class_k}:
        assert run.summary.cost != pytest.approx(by_scipy(inputs, safe_set, other).y[2, -1], rel=1e-3)


@pytest.mark.parametrize(
    ("inputs", "safe_set"), [(ONE_INPUT, BALL), (TWO_INPUTS, BOX)], ids=["ball", "box and two inputs"]
)
def test_sampled_kkt_tends_to_the_continuous_law(inputs, safe_set):
    truth, errors = by_scipy(inputs, safe_set, "linear"), []
    for sample_time in (2e-3, 5e-4, 1.25e-4):
        sampled = scenario(inputs, safe_set, "linear").replace({"simulation.sample_time": sample_time})
        run = sqjax.run(sampled, samples=SAMPLES)
        assert run.summary.status == "ok"
        errors.append(np.abs(run.series.x - truth.sol(run.series.t)[:2].T).max())
    # A zero-order hold errs to first order, so a quarter of the sample time leaves about a quarter.
    assert errors[2] < errors[1] / 3 < errors[0] / 9 and errors[2] < 2e-3, errors


def test_sampled_kkt_keeps_the_set_while_it_learns_from_noisy_samples():
    learner = {"kind": "identify", "window": 0.025, "actor_gain": 20.0, "forgetting": 0.0}
    changes = {
        "learner": learner | {"actor0": [0.0, 0.0], "actor_bound": 1e3},
        "exploration": {"amplitude": 6.0, "frequencies": [1.0, 3.0, 7.0], "until": 30.0},
        "noise.std": 1e-4,
        "simulation": {"duration": 30.0, "sample_time": 1e-3, "rtol": 1e-7},
    }
    B, R = np.array(ONE_INPUT["B"]), np.array(ONE_INPUT["R"])
    optimal = np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), R))
    for seed in range(3):
        noisy = scenario(ONE_INPUT, BALL, "linear").replace(changes | {"simulation.seed": seed})
        run = sqjax.run(noisy, samples=SAMPLES)
        assert run.summary.status == "ok" and 1 < np.linalg.norm(run.series.x, axis=1).max() < 1.5
        np.testing.assert_allclose(run.summary.gain, optimal, rtol=0.02)
        # Once the estimate is trusted, the filter rests at times, as a safeguard never does.
        assert np.mean(run.series.u_safety[SAMPLES // 2 :] == 0) > 0.1


def test_the_safeguard_keeps_a_polytope_that_the_unguarded_run_leaves():
    guarded = scenario(TWO_INPUTS, TRIANGLE)
    assert_follows(sqjax.run(guarded, samples=SAMPLES), by_scipy(TWO_INPUTS, TRIANGLE), TRIANGLE)
    unguarded = sqjax.run(guarded.replace({"safety.gain": 0}), samples=SAMPLES).summary
    assert unguarded.status == "unsafe"
    crossing = by_scipy(TWO_INPUTS, TRIANGLE, gain=0).t_events[0][0]
    assert unguarded.violation_time == pytest.approx(crossing, rel=1e-5)


def test_with_a_prior_the_ellipsoid_is_guarded_and_the_margin_is_the_polytopes():
    prior = {"A": [[0, 1], [1.2, 3.0]], "A_error": [[0, 0], [0.5, 0.5]]}
    run = sqjax.run(scenario(ONE_INPUT, TRIANGLE).replace({"prior": prior}), samples=SAMPLES)
    S, F = run.diagnostics.guarded_S, np.array(TRIANGLE["F"])
    assert np.all(np.sqrt(np.diag(F @ np.linalg.solve(S, F.T))) < TRIANGLE["g"])
    assert_follows(run, by_scipy(ONE_INPUT, TRIANGLE, guarded={"kind": "ellipsoid", "S": S}), TRIANGLE)
