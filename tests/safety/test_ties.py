"""Round numbers that put a verdict exactly on its threshold. Round-off must not decide it."""

import numpy as np
import pytest

import sqjax
from sqjax._invariance import viability
from sqjax._invariance.authority import acts_on
from sqjax._invariance.design import natural_rate
from sqjax._invariance.ellipsoid import examine_ellipsoid
from sqjax._invariance.hazards import make_hazards

NUDGES = 1 + 1e-15 * np.array([-8, -3, -1, 0, 1, 3, 8])
BALL, BOX = {"kind": "ball", "radius": 1}, {"kind": "box", "lower": -1, "upper": 1}
MASS = {"A": [[0, 1], [0, 0]], "B": [0, 1]}


def scalar(A, **more):
    return {"A": [[A]], "B": [1], "x0": [0.5], **more}


def fixed(*gain, **simulation):
    return {"learner": {"kind": "fixed", "gain": gain}, "simulation": simulation}


# Each is a function of the nudge.
SCENARIOS = {
    "a set point on the limit": lambda k: {
        "plant": scalar(-1),
        "safe_set": BOX,
        "reference": {"output": [[1]], "values": [[k]]},
    },
    "a set point on the ball": lambda k: {
        "plant": scalar(-1),
        "safe_set": BALL,
        "reference": {"output": [[1]], "values": [[k]]},
    },
    "a set point that takes the whole input": lambda k: {
        "plant": scalar(-1, input_limit=2),
        "reference": {"output": [[1]], "values": [[2 * k]]},
    },
    "a set point as far past two limits": lambda k: {
        "plant": {"A": [[-1, 0], [0, -1]], "B": [[1, 0], [0, 1]]},
        "safe_set": BOX,
        "reference": {"output": [[1, 0], [0, 1]], "values": [[2 * k, 2]]},
    },
    "a start opposite the nearer limit": lambda k: {
        "plant": MASS | {"x0": [k, 0]},
        "prior": {"A": MASS["A"], "A_error": 0},
        "safe_set": BOX | {"upper": [2, 1]},
    },
    "a start one sample of the load from the limit": lambda k: {
        "plant": scalar(0, x0=[0.99 * k]),
        "safe_set": BOX,
        "disturbance": {"kind": "step", "amplitude": 1},
        **fixed(1, sample_time=0.01),
    },
    "a drift of just what is allowed": lambda k: {
        "plant": {"A": [[0, k], [0, 0]], "B": [[1, 0], [0, 1]]},
        "safe_set": BOX,
        "simulation": {"sample_time": 0.04, "duration": 4},
    },
    "a longest hold with two digits": lambda k: {
        "plant": {"A": [[0, 1.33], [0, 0]], "B": [[1, 0], [0, 1]]},
        "safe_set": BOX,
        "simulation": {"sample_time": 0.05, "duration": 3 * k},
    },
    "a gain that leaves a pole at 0": lambda k: {"plant": scalar(1), **fixed(k, sample_time=5)},
    "a weak input on the edge of a caution": lambda k: {
        "plant": {"A": [[0, 0], [0, 1]], "B": [[1, 0], [0, 1e-3 * k]]},
        "safe_set": BALL,
    },
    "a weak input on the edge of counting": lambda k: {
        "plant": {"A": [[1, 0], [0, -1]], "B": [[1, 0], [0, 1e-3 * k]]},
        "safe_set": BALL,
    },
    "an input that just suffices": lambda k: {
        "plant": {"A": [[k, 0], [0, 1]], "B": [[1, 0], [0, 1]], "input_limit": [1, 5]},
        "safe_set": BOX,
    },
    "a point of escape on the diagonal": lambda k: {
        "plant": {"A": [[1, 0], [0, 2]], "B": [k, 1]},
        "safe_set": BALL,
    },
    "a departure of half the rate": lambda k: {
        "plant": {"equations": ["-x1 + a*x1^2", "-x2 + u1"], "parameters": {"a": 0.5 * k}},
        "safe_set": BOX,
    },
    "two equal departures": lambda k: {
        "plant": {"equations": ["-x1 + a*x1^2", "-x2 + x2^2/4", "u1 - x3"], "parameters": {"a": 0.25 * k}},
        "safe_set": BOX,
    },
}


@pytest.mark.parametrize("case", SCENARIOS)
def test_the_report_is_the_same_on_either_side(case):
    reports = [sqjax.check(SCENARIOS[case](nudge)) for nudge in NUDGES]
    assert len({(str(report), report.longest_sample_time) for report in reports}) == 1


def test_a_coupling_on_the_threshold_is_no_authority():
    assert not any(acts_on(np.eye(1, 2), np.array([[1e-4 * k], [1]]), np.ones(2)).any() for k in NUDGES)


@pytest.mark.parametrize("load", ["pushes", "offset"])
def test_an_input_that_just_matches_the_load_holds_the_set(load):
    for k in NUDGES:
        given = {load: np.full((1, 1) if load == "pushes" else 1, k)}
        hazards = make_hazards(np.zeros((1, 1)), np.eye(1), input_limit=1.0, **given)
        assert examine_ellipsoid(np.eye(1), hazards).outcome == "holds"
        assert hazards.symmetric_forms()[0].limited == pytest.approx(1)


def test_inputs_coupled_just_to_the_edge_of_dominance_assure_nothing():
    for k in NUDGES:
        R, limits = np.array([[1, 0.5], [0.5, 1]]), np.array([k, 2])
        assert make_hazards(np.eye(2), np.eye(2), input_limit=limits, R=R).assured is None


def test_a_pole_just_a_hundred_times_slower_than_the_coupling_is_not_the_plant_s_rate():
    for k in NUDGES:
        hazards = make_hazards(np.array([[0, 1], [0, -0.01 * k]]), np.eye(2)[:, 1:])
        assert natural_rate(np.eye(2), hazards) == pytest.approx(1)


def test_a_duration_of_whole_samples_gets_no_sample_more(monkeypatch):
    holds = []
    monkeypatch.setattr(viability, "_least_peak", lambda *problem, to_rest: holds.append(problem[-1]))
    for k in NUDGES:
        one = np.ones(1)
        viability.can_be_saved(np.ones((1, 3)), np.eye(1), (-one, one), one, sample_time=0.01, duration=k)
    assert set(holds) == {100}
