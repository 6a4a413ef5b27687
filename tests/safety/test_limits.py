"""Runs with boxes, saturation, disturbances, noise and a held input, against closed forms."""

import numpy as np
import pytest
from safety_cases import CART_LIMITS, cart_pendulum, impossible_ball, weak_actuator
from scipy.linalg import expm
from scipy.optimize import brentq

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

# These keys make the runs with and without saturation share their compiled code.
UNLIMITED = {"plant.input_limit": np.inf, "exploration.amplitude": 0.1}


def lag(changes):
    """ẋ = -x + u + d with no feedback, sampled. One structure serves all these tests."""
    tables = {
        "plant": {"A": [[-1]], "B": [[1]], "x0": [0], "input_limit": np.inf},
        "safe_set": {"kind": "box", "lower": -100, "upper": 100},
        "safety": {"kind": "none"},
        "learner": {"kind": "fixed", "gain": [[0]]},
        "exploration": {"amplitude": 0, "frequencies": [1], "until": 4},
        "disturbance": {"kind": "random", "amplitude": 0},
        "noise": {"std": 0},
        "simulation": {"duration": 4, "sample_time": 1},
    }
    return sqjax.run(sqjax.load_scenario(tables, set=changes), samples=401)


def test_the_cart_learns_inside_its_box():
    summary = sqjax.run(cart_pendulum(UNLIMITED), samples=0).summary
    assert summary.status == "ok"
    assert summary.gain_error < 1e-3


def test_the_margin_is_that_of_the_users_box_and_not_of_the_ellipsoid():
    start = np.array([0.3, 0, 0.1, 0])
    summary = sqjax.run(
        cart_pendulum(UNLIMITED | {"plant.x0": start, "simulation.duration": 1e-6}), samples=0
    ).summary
    assert summary.min_margin == pytest.approx(1 - np.abs(start / CART_LIMITS).max(), abs=1e-5)


def test_the_cart_learns_safely_from_noisy_samples():
    noisy = {"simulation.sample_time": 1e-3, "noise.std": 1e-3 * CART_LIMITS}
    runs = [sqjax.run(cart_pendulum(noisy | {"simulation.seed": seed}), samples=0) for seed in range(3)]
    errors = [run.summary.gain_error for run in runs]
    assert all(run.summary.status == "ok" and not run.warnings for run in runs)
    assert np.median(errors) <= 0.05
    assert len(set(errors)) == len(errors)


def test_the_impossible_ball_warns_then_ends_unsafe():
    with pytest.warns(sqjax.SqjaxWarning, match="not certified"):
        summary = sqjax.run(impossible_ball(), samples=0).summary
    assert summary.status == "unsafe"
    assert summary.violation_time == pytest.approx(0.233, abs=5e-4)


def test_the_weak_actuator_is_saturated_until_the_state_escapes():
    summary = sqjax.run(weak_actuator(), samples=0).summary
    assert (summary.status, summary.peak_input) == ("unsafe", 0.5)
    assert summary.violation_time == pytest.approx(np.log(1.25), rel=1e-6)
    assert summary.saturated_time == pytest.approx(np.log(1.25), rel=1e-6)


def test_saturation_ends_when_the_gain_asks_for_less_than_the_limit():
    # x = 0.5 - 0.1 exp(t) while saturated, and the optimal gain is 1 + √2.
    changes = {"plant.x0": [0.4], "safety.gain": 1e-12, "simulation.duration": 3}
    summary = sqjax.run(weak_actuator(changes), samples=0).summary
    assert summary.saturated_time == pytest.approx(np.log(5 - 5 / (1 + np.sqrt(2))), rel=1e-4)


def test_a_brief_crossing_is_caught_between_steps():
    tables = {
        "plant": {"A": [[0, 10], [-10, 0]], "B": [0, 1], "x0": [0, 1.001]},
        "safe_set": {"kind": "box", "lower": [-1, -2], "upper": [1, 2]},
        "safety": {"kind": "none"},
        "learner": {"kind": "fixed", "gain": [[0, 0]]},
        "simulation": {"duration": 0.3},
    }
    summary = sqjax.run(tables, samples=0).summary
    assert summary.status == "unsafe"
    assert summary.min_margin == pytest.approx(-0.001, abs=1e-6)
    assert summary.violation_time == pytest.approx(np.arcsin(1 / 1.001) / 10, abs=1e-5)


@pytest.mark.parametrize("gain", [0.0, 1000.0])
def test_a_held_input_does_not_feel_the_next_one(gain):
    # sin(πt/2) is 0, 1, 0 at the samples, so u = 1 is held from t = 1, and the next input is -gain x.
    changes = {
        "exploration": {"amplitude": 1, "frequencies": [np.pi / 2], "until": 4},
        "learner.gain": [[gain]],
    }
    series = lag(changes).series
    assert series.x[100, 0] == 0
    assert series.x[200, 0] == pytest.approx(0.6321206, abs=1e-7)
    np.testing.assert_allclose(series.u[101:200], 1)
    np.testing.assert_allclose(series.u[201:300], -gain * 0.6321206, rtol=1e-6, atol=1e-12)


def test_a_sampled_input_is_saturated_for_whole_samples():
    # u = -x asks for -3, then -0.47, which is within the limit.
    run = lag({"plant.x0": [3], "plant.input_limit": 1, "learner.gain": [[1]]})
    assert run.series.x[100, 0] == pytest.approx(4 / np.e - 1, rel=1e-6)
    assert (run.summary.peak_input, run.summary.saturated_time) == pytest.approx((1, 1))


def test_noise_is_gaussian_seeded_and_drawn_once_a_sample():
    def measured_less_true(seed):
        changes = {"noise.std": 0.1, "learner.gain": [[-1e-9]], "simulation.sample_time": 0.02}
        return lag(changes | {"simulation.seed": seed}).series.u[1:400:2, 0] * 1e9

    draws = np.array([measured_less_true(seed) for seed in range(10)])
    assert np.array_equal(draws[3], measured_less_true(3))
    assert draws.std() == pytest.approx(0.1, rel=0.06)
    assert abs(draws.mean()) < 0.01
    assert (np.abs(draws) < 0.1).mean() == pytest.approx(0.683, abs=0.04)
    assert abs(np.corrcoef(draws[:, 1:].ravel(), draws[:, :-1].ravel())[0, 1]) < 0.08


def test_a_random_disturbance_is_bounded_seeded_and_held():
    def pushes(seed):
        changes = {"disturbance.amplitude": 2, "disturbance.hold": 0.02, "simulation.seed": seed}
        x = lag(changes).series.x[:, 0]
        return ((x[1:] - np.exp(-0.01) * x[:-1]) / -np.expm1(-0.01)).reshape(200, 2)

    first = pushes(0)
    np.testing.assert_allclose(first[:, 0], first[:, 1], atol=1e-6)
    assert 1.9 < np.abs(first).max() <= 2
    assert first.std() == pytest.approx(2 / np.sqrt(3), rel=0.1)
    assert np.array_equal(first, pushes(0))
    assert np.abs(first - pushes(1)).max() > 1


def test_a_step_disturbance_crosses_the_limit_when_the_closed_form_does():
    run = lag({"disturbance": {"kind": "step", "amplitude": 200, "start": 0.37}})
    assert run.summary.x[0] == pytest.approx(-200 * np.expm1(0.37 - 4), rel=1e-6)
    assert run.summary.violation_time == pytest.approx(0.37 + np.log(2), rel=1e-6)


def test_a_sine_disturbance_matches_the_matrix_exponential():
    run = lag({"disturbance": {"kind": "sine", "amplitude": 500, "frequency": 3, "start": 0.37}})

    def x(t):
        return expm(np.array([[-1, 500, 0], [0, 0, 3], [0, -3, 0]]) * (t - 0.37))[0, 2]

    assert run.summary.x[0] == pytest.approx(x(4), rel=1e-5)
    # The state leaves the box between two samples.
    assert run.summary.violation_time == pytest.approx(brentq(lambda t: x(t) - 100, 0.37, 1), rel=1e-5)


@pytest.mark.parametrize("gain", [0.2, 1e3, 1e9])
def test_no_barrier_gain_is_unstable_when_held(gain):
    # Taken at the sample, the first input would be 11,520 gain, and move the state by 23 in 10 ms at 0.2.
    changes = {
        "learner.kind": "lqr",
        "exploration": None,
        "safety.gain": gain,
        "simulation.sample_time": 0.01,
    }
    summary = sqjax.run(sqjax.example("paper").replace(changes), samples=0).summary
    assert summary.status == "ok"
    assert summary.peak_input <= 1.5 / 0.01


def test_the_learner_learns_from_the_saturated_input():
    changes = {"plant.input_limit": 1.0, "exploration.amplitude": 2.0, "exploration.until": 10}
    summary = sqjax.run(cart_pendulum(changes), samples=0).summary
    assert (summary.status, summary.peak_input) == ("ok", 1.0)
    assert summary.saturated_time > 0.5
    assert summary.gain_error < 1e-3
