"""What `check` allows for, what it names, and its margins beside python-control's."""

import control
import numpy as np
import pytest
from hardware_cases import HEATER, SERVO, TANKS

import sqjax
from benchmarks.campaigns import hardware
from benchmarks.campaigns.learning import held_optimum

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

BALL = sqjax.example("paper").replace({"learner.kind": "identify", "simulation.sample_time": 1e-4})


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"actuator.delay": 0.0123, "actuator.lag": 0.01},
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in (
                {"prior.actuator.delay": [0.003, 0.007], "prior.actuator.lag": [0.001, 0.003]},
                {"actuator.rate_limit": 200},
                {"disturbance.kind": "step", "disturbance.amplitude": [0, 5.0], "disturbance.start": 2},
            )
        ),
    ],
)
def test_the_servo_is_certified_keeps_its_limits_and_arrives(changes):
    scenario = sqjax.load_scenario(SERVO).replace(changes)
    run = sqjax.run(scenario, samples=1201)
    assert sqjax.check(scenario).certified
    assert (run.summary.status, run.summary.unproven_time) == ("ok", 0)
    assert run.series.x[[495, 795, -1], 0] == pytest.approx([1.4, -1.4, 1.4], abs=0.01)
    assert (
        np.abs(np.diff(run.series.u[:, 0])).max() <= changes.get("actuator.rate_limit", np.inf) * 0.005 + 1e-9
    )


def test_a_start_that_breaks_a_limit_before_the_first_input_arrives_is_not_certified():
    scenario = sqjax.load_scenario(SERVO).replace({"plant.x0": [1.4, 3], "actuator.delay": 0.06})
    assert (
        sqjax.run(scenario, samples=1201).summary.status == "unsafe" and not sqjax.check(scenario).certified
    )


@pytest.mark.slow
def test_no_drawn_run_with_proofs_throughout_breaks_a_limit():
    found = hardware.proof_campaign(60, seed=1)
    assert found["proven throughout"][0] >= 10 and found["proven, but unsafe"][0] == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"actuator.delay": 0.01},
        {"actuator.lag": 0.01},
        {"actuator.rate_limit": 100},
        {"actuator.dead_zone": 0.1},
        {"sensors.bias": [0, -0.01]},
        {"sensors.resolution": 1e-5},
        {"prior.actuator.delay": [0, 0.01]},
    ],
)
def test_what_a_barrier_does_not_allow_for_is_named(changes):
    report = sqjax.check(BALL.replace(changes))
    assert not report.certified and next(iter(changes)) in report.problems[0]


def test_ideal_hardware_is_an_assumption():
    for scenario in (sqjax.example("paper"), BALL, BALL.replace({"actuator.delay": 0, "sensors.bias": 0})):
        report = sqjax.check(scenario)
        assert report.certified and "no delay or lag" in " ".join(report.assumptions)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"prior.actuator.delay": [0, 0.004]}, "actuator.delay = [0.005] is outside prior.actuator.delay"),
        ({"prior.actuator.lag": 0}, "actuator.lag = [0.002] is outside"),
        (
            {"prior.actuator.rate_limit": 300, "actuator.rate_limit": 200},
            "actuator.rate_limit = [200] is outside",
        ),
        ({"actuator.dead_zone": 0.1}, "actuator.dead_zone"),
        ({"sensors.bias": 0.01}, "sensors.bias"),
    ],
)
def test_what_the_predictive_filter_does_not_allow_for_is_named(changes, named):
    from sqjax._check.certify import warn_if_uncertified

    with pytest.warns(sqjax.SqjaxWarning) as caught:
        assert not warn_if_uncertified(sqjax.load_scenario(SERVO).replace(changes))
    assert named in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("rig", [HEATER, TANKS], ids=["heater", "tanks"])
def test_most_steps_have_a_proof_though_states_are_hidden(rig):
    scenario = sqjax.load_scenario(rig).replace({"actuator.delay": 0} if rig is TANKS else {})
    run, report = sqjax.run(scenario), sqjax.check(scenario)
    assert run.summary.status == "ok" and run.summary.tracking_error < 0.2
    assert 0 < run.summary.unproven_time < 0.15 * scenario.simulation.duration
    cause = "estimate of the state is too uncertain" if rig is TANKS else "still possible differ too much"
    assert cause in " ".join(run.warnings)
    assert ("(h3, h4)" if rig is TANKS else "(heater)") in " ".join(report.problems)


def drawn_plant(seed, m=1):
    random = np.random.default_rng(seed)
    n = random.integers(1, 5) + m - 1
    return random.normal(size=(n, n)), random.normal(size=(n, m)), 10 ** random.uniform(-1, 1)


def assert_margins(report, loop, input_number=0):
    gains, phases, _, _, crossovers, _ = control.stability_margins(loop, returnall=True, method="poly")
    if loop.dt:  # python-control leaves out the two ends of the unit circle
        gains = [*gains, *(-1 / end.real for end in loop([1, -1]) if end.real < 0)]
    gains = np.array(gains)
    expected = [gains[gains < 1].max(initial=0), gains[gains > 1].min(initial=np.inf)]
    np.testing.assert_allclose(report.gain_margin[input_number], expected, rtol=1e-3)
    np.testing.assert_allclose(
        report.phase_margin[input_number], np.abs(phases).min(initial=np.inf), rtol=1e-3
    )
    delays = np.radians(np.mod(phases, 360)) / crossovers
    np.testing.assert_allclose(report.delay_margin[input_number], delays.min(initial=np.inf), rtol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_the_margins_of_a_continuous_loop(seed):
    A, B, R = drawn_plant(seed)
    K = control.lqr(A, B, np.eye(len(A)), R)[0]
    assert_margins(sqjax.check({"plant": {"A": A, "B": B}, "cost": {"R": R}}), control.ss(A, B, K, 0))


def test_the_margins_of_an_undamped_plant():
    A, B = np.array([[0, 1], [-1, 0]]), np.array([[0], [1]])
    report, K = sqjax.check({"plant": {"A": A, "B": B}}), control.lqr(A, B, np.eye(2), 1)[0]
    assert report.gain_margin.tolist() == [[0, np.inf]]
    assert report.phase_margin == pytest.approx(control.margin(control.ss(A, B, K, 0))[1], rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_each_input_is_broken_with_the_others_closed(seed):
    A, B, R = drawn_plant(seed, m=2)
    K = control.lqr(A, B, np.eye(len(A)), R * np.eye(2))[0]
    report = sqjax.check({"plant": {"A": A, "B": B}, "cost": {"R": R}})
    for j in range(2):
        assert_margins(report, control.ss(A - np.outer(B[:, 1 - j], K[1 - j]), B[:, [j]], K[[j]], 0), j)


@pytest.mark.parametrize("seed", range(12))
def test_the_margins_of_a_sampled_loop_with_an_untold_delay_and_lag(seed):
    (A, B, R), h, late, lag = drawn_plant(seed), 0.1, seed % 3, 0.05 * (seed % 2)
    problem = {"plant.A": A, "plant.B": B, "cost.M": np.eye(len(A)), "cost.R": R * np.eye(1)}
    problem["simulation.sample_time"] = h
    plant = control.ss2tf(control.ss(A, B, held_optimum(problem), 0)) * control.tf(1, [lag, 1])
    loop = control.c2d(plant, h) * control.tf(1, np.eye(late + 1)[0], h)
    untold = {
        "actuator.delay": late * h,
        "actuator.lag": lag,
        "prior.actuator.delay": 0,
        "prior.actuator.lag": 0,
    }
    report = sqjax.check(sqjax.load_scenario({"plant": {"A": A, "B": B}}).replace(problem | untold))
    if np.abs(control.feedback(loop).poles()).max() < 1:
        assert_margins(report, loop)
    else:
        assert report.phase_margin == 0 and "unstable" in str(report)


def test_the_delay_margin_of_a_predictor_is_where_a_sweep_finds_it():
    scenario = sqjax.load_scenario(
        {
            "plant": {"A": [[0, 1], [1, -0.5]], "B": [0, 1]},
            "learner": {"kind": "lqr"},
            "actuator": {"delay": 0.23, "lag": 0.1},
            "prior": {"actuator": {"delay": 0.23}},
            "simulation": {"duration": 200, "sample_time": 0.02},
        }
    )
    delays = 0.23 + sqjax.check(scenario).delay_margin[0] * np.array([0, 0.9, 1.1])
    ends = np.abs(sqjax.sweep(scenario, axes={"actuator.delay": delays}, progress=False).x.values).max(axis=1)
    assert ends[0] < 1e-9 and ends[1] < 0.1 and ends[2] > 10
