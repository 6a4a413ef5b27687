"""Stating a nonlinear plant, in a file and in Python, and what `check` says of it. Nothing is simulated."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import control
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from rigs import RIGS

import sqjax
from sqjax._scenario.linear import true_plants
from sqjax._scenario.nonlinear import model_of

STUDY = Path(__file__).parents[2] / "sweeps" / "cart-pole-starts.toml"
PENDULUM = {
    "plant": {
        "state_names": ["angle", "speed"],
        "input_names": ["torque"],
        "equations": ["speed", "g/length*sin(angle) + torque"],
        "parameters": {"g": 9.8, "length": 2},
        "x0": [0.1, 0],
    }
}
NAMES = {key: PENDULUM["plant"][key] for key in ("state_names", "input_names")}


def true_A(scenario):
    return next(iter(true_plants(sqjax.load_scenario(scenario)).values())).A


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"plant.equations": ["speed", "sin(angel)"]},
            r"equations\[1\], the rate of speed.*did you mean angle",
        ),
        ({"plant.equations": ["speed", "__import__('os')"]}, r"plant.equations\[1\]"),
        ({"plant.equations": ["speed"]}, "plant.state_names: expected 1"),
        ({"plant.equations": [["speed"], 1]}, "plant.equations: expected each state's rate"),
        ({"plant.equations": ["speed", "torque + 1/angle"]}, "the rate of speed is not finite"),
        ({"plant.equations": ["speed", "torque + sqrt(angle)"]}, "slope of the rate of speed in angle"),
        ({"plant.equations": ["speed", "torque^2"]}, "no input acts on the plant"),
        ({"plant.equations": ["angle", "torque"]}, "plant.equations: .* not stabilisable"),
        ({"plant.parameters.lenght": 1}, "plant.parameters.lenght: unknown parameter; did you mean length"),
        ({"plant.parameters.length": [1, 2]}, "plant.parameters.length: expected one number"),
        ({"plant.parameters.length": np.nan}, "plant.parameters.length: must be a finite number"),
        ({"plant.parameters.angle": 1}, "angle is a state"),
        ({"plant.parameters.t": 1}, "t is the time"),
        ({"plant.A": np.eye(2)}, "plant.A: the plant is given by plant.equations"),
        ({"plant.A[0,0]": 1}, "plant.A: the plant is given by plant.equations"),
        ({"plant.function": "os.system"}, "a scenario file holds no code"),
        ({"prior.parameters.length": [3, 1]}, r"prior.parameters.length: expected \[low, high\]"),
        ({"prior.parameters.length": 1}, r"prior.parameters.length: expected \[low, high\]"),
        ({"prior.parameters.lenght": [1, 3]}, "do not use it; did you mean length"),
        ({"prior.parameters.g": [9, 10], "prior.A": np.eye(2)}, "prior.A: follows from prior.parameters"),
        ({"prior.parameters.g": [9, 10], "plant.parameters.g": None}, "plant.parameters.g: missing"),
        ({"plant": {"A": -1, "B": 1}, "prior.parameters.g": [9, 10]}, "prior.parameters: are those of"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(sqjax.InputError, match=message):
        sqjax.load_scenario(PENDULUM, set=changes)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"plant.parameters.length": [1, 0]}, "at plant.parameters.length = 0.*not finite"),
        ({"plant": {"parameters": {"lenght": [1, 2]}}}, "did you mean length"),
        ({"plant.A[1,0]": [1, 2]}, "vary plant.parameters instead"),
    ],
)
def test_a_bad_member_of_a_sweep_is_refused_before_any_runs(axes, message):
    with pytest.raises(sqjax.InputError, match=message):
        sqjax.sweep(PENDULUM | {"sweep": axes})


def test_a_scenario_is_saved_whole_and_read_without_jax(tmp_path):
    scenario = sqjax.load_scenario(
        RIGS["encoders"], set=["plant.parameters.l=0.6", "prior.parameters.M[1]=2"]
    )
    assert (scenario.plant.parameters["l"], list(scenario.prior.parameters["M"])) == (0.6, [0.8, 2])
    scenario.save(tmp_path / "s.toml")
    assert sqjax.load_scenario(tmp_path / "s.toml") == scenario == pickle.loads(pickle.dumps(scenario))
    script = "import sys, sqjax; sqjax.check(sys.argv[1]); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "s.toml"]).returncode == 0


def test_a_drag_has_a_linear_model_at_rest():
    drag = ["u1 - x1 - x1*sqrt(x1^2 + x2^2)", "x1 - x2*abs(x2) - sign(x2)"]
    np.testing.assert_array_equal(true_A({"plant": {"equations": drag}}), [[-1, 0], [1, 0]])


def pendulum(t, x, u, p):
    return [x[1], p["g"] / p["length"] * jnp.sin(x[0]) + u[0]]


class Pendulum(eqx.Module):
    length: float
    gravity: jnp.ndarray

    def __call__(self, t, x, u):
        return pendulum(t, x, u, {"g": self.gravity[1], "length": self.length})


@pytest.mark.parametrize(
    "plant",
    [
        NAMES | {"function": pendulum, "parameters": {"g": 9.8, "length": 2}},
        NAMES | {"function": Pendulum(2.0, np.array([0, 9.8]))},
        control.nlsys(pendulum, states=2, inputs=1, params={"g": 9.8, "length": 2}),
    ],
    ids=["function", "module", "python-control"],
)
def test_code_is_a_plant_whose_parameters_are_keys(plant):
    scenario = sqjax.load_scenario({"plant": plant})
    np.testing.assert_allclose(true_A(scenario), [[0, 1], [4.9, 0]])
    np.testing.assert_allclose(true_A(scenario.replace({"plant.parameters.length": 1})), [[0, 1], [9.8, 0]])
    with pytest.raises(sqjax.InputError, match="did you mean length"):
        scenario.replace({"plant.parameters.lenght": 1})
    stored = sqjax.load_scenario(json.loads(json.dumps(scenario.to_dict())))
    assert stored == scenario
    with pytest.raises(sqjax.InputError, match=r"was the Python function [pP]endulum.* give it again"):
        sqjax.check(stored)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t, x, u, p: np.array([x[1], u[0]]), "passes a value to NumPy or math"),
        (lambda t, x, u, p: [x[1], np.sin(x[0]) + u[0]], "passes a value to NumPy or math"),
        (lambda t, x, u, p: [x[1], u[0] if x[0] > 0 else 0], "branches on a value"),
        (lambda t, x, u, p: [x[1], p["mass"] * u[0]], "asks for 'mass', which is not in plant.parameters"),
        (lambda t, x, u, p: [u[0]], "must return 2 real rates"),
        (lambda x, u: x, r"called with \(t, x, u, parameters\)"),
    ],
)
def test_code_that_jax_cannot_trace_is_told_why(rate, message):
    with pytest.raises(sqjax.InputError, match=f"^plant.function: .*{message}"):
        sqjax.load_scenario(control.nlsys(rate, states=2, inputs=1))


def test_a_function_is_known_by_what_it_computes():
    table = np.ones(2000)

    def rate(t, x, u, p):
        return [x[1], jnp.asarray(table)[1000] * x[0] + u[0]]

    first = sqjax.load_scenario({"plant": NAMES | {"function": rate}})
    assert sqjax.load_scenario(first) is first and true_A(first)[1, 0] == 1
    table = table + (np.arange(2000) == 1000)
    assert sqjax.load_scenario(first) != first and true_A(first)[1, 0] == 2


def cubic(strength):
    plant = {"equations": ["x1 + c*x1^3 + u1"], "parameters": {"c": strength}, "input_limit": 3}
    return {"plant": plant, "safe_set": {"kind": "ball", "radius": 1}}


def test_a_certificate_is_for_the_linear_model_and_says_how_far_off_that_is():
    report = sqjax.check(cubic(0.5))
    assert report.certified and "yes, for the linear model" in str(report)
    np.testing.assert_allclose(report.departure, [0.5])
    assert "x1 departs from the linear model's by up to 0.5" in report.assumptions[0]
    assert not sqjax.check(cubic(0)).departure.any()
    assert sqjax.check(sqjax.example("paper")).departure is None


def test_a_certificate_that_the_nonlinear_plant_breaks_is_withheld():
    assert sqjax.check(cubic(1.99)).certified  # at the boundary 1 + c is within the limit of 3
    report = sqjax.check(cubic(2.01))
    assert not report.certified and "nonlinear plant moves outwards" in report.problems[0]
    np.testing.assert_allclose(np.abs(report.boundary_point), [1])
    holed = sqjax.load_scenario(cubic(0), set={"plant.equations": ["log(1 + 2*x1) + u1"]})
    assert "the rate of x1 is not finite" in " ".join(sqjax.check(holed).problems)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        ({"reference": None, "operating_point.u": 0.1323}, None),
        ({"reference": None}, "no equilibrium: there the rate of vz is 1.459"),
        ({"plant.parameters.J": 3e-5}, "plant.parameters.J = 3e-05 is outside its range"),
        (
            {"reference.values[1,1]": 2.5},
            "reference.values[1] = [-1.5, 2.5] cannot be reached within the limits",
        ),
        ({"plant.input_lower": 0.14}, "needs T1 = 0.1323, and the limit is 0.14"),
        (
            {"reference.output": [[0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]]},
            "values[1] = [-1.5, 1.9] cannot be held",
        ),
    ],
)
def test_check_warns_of_what_the_true_plant_cannot_do(changes, warning):
    found = sqjax.check(sqjax.load_scenario(RIGS["quadrotor"], set=changes)).warnings
    assert any(warning in one for one in found) if warning else not found, found


def test_a_set_point_is_judged_on_the_plant_and_not_on_its_linear_model():
    tank = {
        "plant": {"equations": ["u1 - sqrt(x1)"], "input_upper": 2.1},
        "operating_point": {"x": 1, "u": 1},
    }
    for level, is_held in ((4.4, True), (4.42, False), (0.01, True)):  # u = sqrt(level)
        assert (not sqjax.check(tank | {"reference": {"output": 1, "values": level}}).warnings) == is_held
    linear = {"plant": {"A": -1, "B": 2, "input_limit": 1}, "reference": {"output": 1, "values": 3}}
    assert "needs u1 = 1.5, and the limit is 1" in sqjax.check(linear).warnings[0]


@pytest.mark.parametrize(
    ("name", "rig"), [("cart-pole", "encoders"), ("quadrotor", "quadrotor"), (STUDY, "encoders")]
)
def test_the_examples_and_the_study_have_the_published_plants(name, rig):
    ours, theirs = (
        sqjax.load_scenario(STUDY) if name == STUDY else sqjax.example(name),
        sqjax.load_scenario(RIGS[rig]),
    )
    x, u = (
        np.random.default_rng(0).normal(size=(9, ours.n)),
        np.random.default_rng(1).normal(size=(9, ours.m)),
    )
    np.testing.assert_allclose(
        *(model_of(one).rate(0, x, u, one.plant.parameters, np) for one in (ours, theirs))
    )
