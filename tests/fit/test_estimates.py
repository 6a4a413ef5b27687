"""Fits of simulated logs, against the plants that made them. Few structures, as each must be compiled."""

import numpy as np
import pytest
from logged_rig import ANGLE_ONLY, BOTH_STATES, A, B, holds_truth, simulate
from scipy.integrate import solve_ivp
from scipy.signal import lsim

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")


def fit(scenario, logs, **options):
    return sqjax.fit(scenario, logs, progress=False, **options)


def says(fitting, words):
    return any(words in text for text in fitting.warnings)


def test_an_exact_log_gives_the_plant_its_offset_and_its_first_state():
    found = fit(BOTH_STATES, simulate(noise=0, push=0, offset=0.7, x0=(0.1, -0.3)))
    np.testing.assert_allclose(np.c_[found.A, found.B, found.offset], np.c_[A, B, [0, 0.7]], atol=1e-5)
    np.testing.assert_allclose(found.first_states, [[0.1, -0.3]], atol=1e-5)
    assert found.ok and holds_truth(found) and found.A_error.max() < 1e-3 and not found.warnings


KINDS = {
    "white": (BOTH_STATES, {}),
    "coloured sensors": (BOTH_STATES, {"colour": 0.9, "noise": 0.02}),
    "a slow disturbance": (BOTH_STATES, {"push_colour": 0.95}),
    "one encoder": (ANGLE_ONLY, {"quantum": 0.01, "noise": 0.002, "law": "angle"}),
}


def test_the_bounds_hold_the_truth_under_feedback_and_are_not_idle():
    held, seeds = {}, 10
    for name, (scenario, options) in KINDS.items():
        fits = [fit(scenario, simulate(seed, **options)) for seed in range(seeds)]
        held[name] = sum(map(holds_truth, fits))
        error, bound = np.median([(abs(one.B - B)[1, 0], one.B_error[1, 0]) for one in fits], axis=0)
        assert bound < min(0.1 * B[1, 0], 12 * error), name
    assert sum(held.values()) >= 0.95 * seeds * len(KINDS) and min(held.values()) >= 0.9 * seeds


def test_several_logs_have_a_first_state_each_and_one_noise():
    starts = [(0.2, 0.0), (-0.1, 1.0), (0.0, -1.0)]
    logs = [simulate(seed, rows=500, x0=x0, law="angle") for seed, x0 in enumerate(starts)]
    together, alone = fit(ANGLE_ONLY, logs), fit(ANGLE_ONLY, logs[0])
    assert holds_truth(together) and together.B_error[1, 0] < alone.B_error[1, 0]
    assert (abs(together.first_states - starts) < [0.01, 0.1]).all()
    assert together.noise[0] == pytest.approx(0.005, rel=0.1)
    assert together.process_noise[1] == pytest.approx(0.3, rel=0.3)
    assert (together.A[0] == [0, 1]).all() and not together.A_error[0].any()


def test_a_long_log_is_fitted_whole():
    found = fit(BOTH_STATES, simulate(rows=20_000))
    assert holds_truth(found) and found.B_error[1, 0] < 0.025


def test_gaps_and_empty_cells_do_not_bias_the_fit():
    log, generator = simulate(rows=3000), np.random.default_rng(1)
    for name in ("angle", "speed", "torque"):
        log[name][generator.random(3000) < 0.03] = np.nan
    kept = np.setdiff1d(np.flatnonzero(generator.random(3000) > 0.03), np.arange(1000, 1200))
    found = fit(BOTH_STATES, {name: column[kept] for name, column in log.items()})
    assert holds_truth(found) and found.B_error[1, 0] < 0.1
    assert found.counts["missing_rows"] == kept[-1] - kept[0] + 1 - len(kept)


@pytest.mark.parametrize("is_real", [True, False])
def test_jitter_may_be_in_the_sampling_or_only_in_the_stamps(is_real):
    log = simulate(rows=500, jitter=0.3 * is_real, noise=1e-4, push=0)
    if not is_real:
        log["t"] = log["t"] + np.random.default_rng(0).uniform(-0.004, 0.004, 500)
    np.testing.assert_allclose(fit(BOTH_STATES, log).A, A, atol=0.02)


def test_a_start_up_is_set_aside():
    log = simulate(rows=2000, law="angle")
    log["torque"][:15] -= 20  # asked for, but the drive was not yet on
    found = fit(ANGLE_ONLY, log)
    assert says(found, "set aside, from 0") and holds_truth(found) and found.B_error[1, 0] < 0.3


def test_a_delay_is_reported_and_widens_the_bounds():
    found = fit(ANGLE_ONLY, simulate(delay=1))
    assert says(found, "samples late") and holds_truth(found)


@pytest.mark.parametrize(
    "options", [{}, {"noise": 0, "push": 0}, {"law": "angle"}, {"law": "state", "push": 0, "noise": 1e-4}]
)
def test_pure_feedback_gives_no_bounds(options):
    found = fit(BOTH_STATES, simulate(excitation=0, **options))
    assert says(found, "torque was pure feedback") and says(found, "signal of your own")
    assert np.isinf(found.B_error).all() and np.isinf(found.A_error).all() and not found.ok
    assert found.scenario is None or found.scenario.prior.A_error is None


def test_pure_feedback_keeps_the_priors_range():
    found = fit(ANGLE_ONLY, simulate(excitation=0, law="angle"))
    assert says(found, "pure feedback") and holds_truth(found)
    assert found.B_error[1, 0] >= 2.5 and "B[1,0]" in found.undetermined


def two_lags(inputs, noise=0.01):
    """ẋ = -diag(1, 2) x + (u, 0), with no feedback."""
    x = np.zeros((len(inputs), 2))
    for row, u in enumerate(inputs[:-1]):
        x[row + 1, 0] = u + (x[row, 0] - u) * np.exp(-0.05)
    y = x + noise * np.random.default_rng(0).normal(size=x.shape)
    return {"t": 0.05 * np.arange(len(x)), "angle": y[:, 0], "speed": y[:, 1], "torque": inputs}


@pytest.mark.parametrize("noise", [0.01, 0.0])
def test_a_state_that_never_moved_has_no_bounds_and_the_rest_have(noise):
    sines = np.sin(np.outer(0.05 * np.arange(1000), [0.4, 1.3, 3.1])).sum(axis=1)
    found = fit(BOTH_STATES, two_lags(sines, noise), validate=two_lags(np.sign(sines)))
    assert says(found, "speed was never excited") and not says(found, "pure feedback")
    assert np.isinf(found.A_error[:, 1]).all()
    assert abs(found.A[0, 0] + 1) <= found.A_error[0, 0] < 0.2


def test_a_model_that_lacks_a_lag_is_fitted_for_simulation():
    """Each sensor has a lag of its own, which two states cannot hold. The steady gains are 1 and 2."""
    t, generator = 0.05 * np.arange(1200), np.random.default_rng(0)
    u = np.repeat(generator.uniform(-1, 1, 12), 100)
    plants = ([1], [2 * 0.5, 2.5, 1]), ([2], [0.6 * 0.3, 0.9, 1])
    angle, speed = (lsim(plant, u, t, interp=False)[1] + generator.normal(0, 1e-3, 1200) for plant in plants)
    found = fit(BOTH_STATES, {"t": t, "angle": angle, "speed": speed, "torque": u})
    assert says(found, "simulates the logs best")
    np.testing.assert_allclose(-np.linalg.solve(found.A, found.B)[:, 0], [1, 2], rtol=0.1)


def test_a_constant_input_cannot_be_told_from_an_offset():
    found = fit(BOTH_STATES, two_lags(np.ones(300)))
    assert says(found, "torque never changed") and np.isinf(found.B_error[0, 0])


def test_a_prior_that_excludes_the_truth_is_reported():
    found = fit(ANGLE_ONLY, simulate(law="angle"), set={"prior.A_error": [[0, 0], [2, 3]]})
    assert says(found, "A[1,0] outside the prior's range") and holds_truth(found)


def test_validation_predicts_an_unstable_plant_and_tells_another_from_it():
    training, same = simulate(0, push=0), simulate(1, push=0)
    found = fit(BOTH_STATES, training, validate=same)
    assert found.horizon == pytest.approx(1 / (0.02 * np.linalg.eigvals(A).max()), abs=1)
    # The mean absolute value of the sensors' own noise is 0.004.
    assert (found.validation_error > 0.0035).all() and (found.validation_error < 0.008).all()
    other = fit(BOTH_STATES, training, validate=same | {"torque": 1.3 * same["torque"]})
    assert (other.validation_error > 3 * found.validation_error).all()


PENDULUM = {
    "plant": {
        "state_names": ["angle", "speed"],
        "input_names": ["torque"],
        "equations": ["speed", "-g/length*sin(angle) - drag*speed + power*torque"],
        "parameters": {"g": 9.81},
    },
    "prior": {"parameters": {"length": [0.1, 3], "drag": [0, 3], "power": [0.5, 20]}},
    "sensors": {"C": [[1, 0]]},
}


def swing(seed):
    generator, states = np.random.default_rng(seed), [np.array([2.0, 0.0])]
    torque = np.repeat(generator.uniform(-2, 2, 30), 10)
    for u in torque[::10]:
        rate = lambda t, x, u=u: [x[1], -9.81 / 0.7 * np.sin(x[0]) - 0.8 * x[1] + 3 * u]  # noqa: E731
        states += list(
            solve_ivp(rate, (0, 0.5), states[-1], t_eval=np.linspace(0.05, 0.5, 10), rtol=1e-9).y.T
        )
    return {
        "t": 0.05 * np.arange(300),
        "angle": np.array(states)[:-1, 0] + generator.normal(0, 0.01, 300),
        "torque": torque,
    }


def test_parameters_of_equations_from_wide_swings():
    found = fit(PENDULUM, swing(0), validate=swing(1))
    for name, truth in {"length": 0.7, "drag": 0.8, "power": 3.0}.items():
        low, high = found.parameter_ranges[name]
        assert 0.95 * truth < low < truth < high < 1.05 * truth
        assert found.scenario.plant.parameters[name] == found.parameters[name]
        assert found.scenario.prior.parameters[name].tolist() == [low, high]
    assert abs(found.A[1, 0] + 9.81 / 0.7) < found.A_error[1, 0] < 0.5
    assert found.horizon is None and found.validation_error[0] < 0.012
    np.testing.assert_allclose(found.first_states, [[2, 0]], atol=0.1)


@pytest.mark.parametrize(
    ("scenario", "options", "cause"),
    [
        ({"plant": {"state_names": ["angle"]}}, {}, "plant.input_names: missing"),
        (BOTH_STATES | {"sensors": {"C": [[1, 0]]}}, {}, "prior.A_error: missing"),
        (ANGLE_ONLY, {"set": {"prior.A_error": -1}}, "prior.A_error"),
        (
            PENDULUM,
            {"set": {"prior": None, "plant.parameters": dict.fromkeys(["g", "length", "drag", "power"], 1)}},
            "prior.parameters: missing",
        ),
        (BOTH_STATES, {"columns": {"angel": "x"}}, "did you mean angle"),
        (BOTH_STATES, {"time_unit": "weeks"}, "time_unit"),
        (BOTH_STATES, {"skip": 100}, "skip: 100 s leaves too little"),
        (BOTH_STATES, {"horizon": 0}, "horizon"),
        (BOTH_STATES, {}, "too few to fit"),
    ],
)
def test_bad_input_is_named(scenario, options, cause):
    with pytest.raises(sqjax.InputError, match=cause):
        fit(scenario, simulate(rows=12), **options)
