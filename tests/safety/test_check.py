import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
from safety_cases import cart_pendulum, impossible_ball, weak_actuator

from sqjax._check.certify import check, warn_if_uncertified
from sqjax._cli import main
from sqjax._errors import SqjaxWarning
from sqjax._scenario import example, load_scenario

PAPER = example("paper")


def test_the_impossible_ball_shows_where_it_fails():
    report = check(impossible_ball())
    assert not report.certified
    np.testing.assert_allclose(report.boundary_point, [1.5, 0], atol=1e-12)
    assert "[prior]" in report.advice[0]


def test_the_weak_actuator_holds_only_a_smaller_ball():
    report = check(weak_actuator())
    assert not report.certified
    assert "plant.input_limit" in report.problems[0]
    assert check(weak_actuator({"safe_set.radius": 0.49, "plant.x0": [0.1]})).certified
    assert not check(weak_actuator({"safe_set.radius": 0.51, "plant.x0": [0.1]})).certified


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"safety.kind": "none"}, "safety.kind"),
        ({"safety.gain": 0}, "safety.gain"),
        ({"plant.change": {"time": 5, "A": [[0.1, 1], [1.6, 2.8]]}}, "plant.change.A"),
        ({"prior": {"A": PAPER.plant.A, "A_error": 0.1}}, "a plant that the prior allows"),
        ({"disturbance": {"kind": "step", "amplitude": [0.01, 0]}}, "disturbance"),
        ({"plant.input_limit": 5}, "saturates"),
        ({"simulation.sample_time": 0.2}, "sample_time = 0.2 is too long"),
        ({"simulation.sample_time": 1e-3, "noise.std": 0.3}, "noise.std"),
    ],
)
def test_what_breaks_the_papers_certificate_is_named(changes, cause):
    scenario = PAPER.replace(changes)
    report = check(scenario)
    assert not report.certified
    assert cause in " ".join(report.problems)
    assert report.advice
    with pytest.warns(SqjaxWarning) as caught:
        warn_if_uncertified(scenario)
    assert "not certified" in str(caught[0].message)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"plant.input_limit": 6},
        {"plant.change": {"time": 5, "A": [[0, 1], [-9, 9]]}},
        {"plant.change": {"time": 500, "A": [[1, 1], [0, 0]]}},  # after the end
        {"prior": {"A": [[0, 1], [0, 0]], "A_error": [[0, 0], [10, 10]]}},
        {"disturbance": {"kind": "random", "amplitude": [0, 50]}},
        {"simulation.sample_time": 1e-3, "noise.std": 1e-3},
        {"safe_set": None, "safety.kind": "none"},
    ],
)
def test_what_the_input_can_answer_keeps_it(changes):
    scenario = PAPER.replace(changes)
    report = check(scenario)
    assert report.certified and report.stabilisable and report.detectable
    assert report.assumptions and not report.problems
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_if_uncertified(scenario)


def test_position_limits_without_a_prior_ask_for_one():
    report = check(cart_pendulum({"prior": None, "plant.state_names": ["cart", "speed", "angle", "spin"]}))
    assert (report.certified, report.guard) == (False, "faces")
    assert "cart ≤ 0.5" in report.problems[0] and "angle ≥ -0.2" in report.problems[0]
    assert "speed" not in report.problems[0]
    assert "[prior]" in report.advice[0]


def test_a_plant_outside_its_prior_is_not_certified():
    report = check(cart_pendulum({"plant.A[3,2]": 33}))
    assert not report.certified
    assert "plant.A[3,2] = 33 is outside the prior" in report.problems[-1]


def test_a_prior_with_no_bound_is_tested_on_the_true_plant():
    close = check(cart_pendulum({"prior.A_error": None}))
    assert close.certified
    assert "no A_error" in close.assumptions[0]
    assert not check(cart_pendulum({"prior.A_error": None, "plant.A[3,2]": 300})).certified


def test_a_prior_too_wide_for_any_ellipsoid_says_so():
    report = check(cart_pendulum({"prior.A_error": 4.0}))
    assert not report.certified
    assert "prior.A alone" in report.problems[0]


def test_inputs_that_r_couples_are_not_certified_under_saturation():
    plant = {"A": np.eye(2), "B": np.eye(2), "input_limit": [2, 20]}
    scenario = load_scenario({"plant": plant, "safe_set": {"kind": "ball", "radius": 1}})
    assert check(scenario).certified
    assert "cost.R" in check(scenario.replace({"cost.R": [[1, 0.9], [0.9, 1]]})).problems[0]


def test_a_gain_that_is_unstable_when_held_is_warned_of():
    # For ẋ = u, u = -Kx held for h is stable if and only if Kh < 2. Here K = 100.
    tables = {"plant": {"A": [[0]], "B": [[1]]}, "cost": {"R": 1e-4}, "simulation": {"sample_time": 0.03}}
    assert not check(load_scenario(tables)).warnings
    tables["learner"] = {"kind": "fixed", "gain": [[100]]}
    report = check(load_scenario(tables))
    assert report.longest_sample_time == pytest.approx(0.01, rel=0.06)
    assert "too long" in report.warnings[0]
    assert not check(load_scenario(tables, set={"simulation.sample_time": 0.009})).warnings


def test_the_command_reports_by_exit_status_and_json(tmp_path, capsys):
    path = tmp_path / "ball.toml"
    impossible_ball().save(path)
    assert main(["check", str(path), "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert report["certified"] is False and report["needed_input"] is None
    assert report["boundary_point"] == pytest.approx([1.5, 0])
    assert main(["check", str(path), "--set", "plant.A[0,0]=-1"]) == 0
    assert "assumes" in capsys.readouterr().out
    assert main(["check", str(path), "--set", "plant.A[0,1]=0"]) == 2
    assert "not stabilisable" in capsys.readouterr().err


def test_checking_a_ball_loads_no_heavy_library():
    code = (
        "import sys; from sqjax import check; from sqjax._scenario import example;"
        "assert check(example('paper')).certified; assert not {'jax', 'cvxpy', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
