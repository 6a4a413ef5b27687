"""Every key that `sensitivity` accepts, against differences of single runs. The keys come from the schema."""

import contextlib
import functools

import jax
import numpy as np
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._run.sensitivity import checked_nudges
from sqjax._runtime.batches import run_one
from sqjax._scenario.tables import NUMERIC_KEYS

A = np.array([[0, 1], [-1.0, 0.3]])
# The runs are short, so that the unit of time, and every default with it, follows the duration.
SHARED = {
    "plant": {"A": A, "B": [0.3, 1], "x0": [0.5, 0.3]},
    "cost": {"M": [[1, 0.1], [0.1, 2]], "R": 0.5},
    "simulation": {"duration": 1.237, "rtol": 1e-11},
}
SCENARIOS = {
    "continuous": SHARED
    | {
        "plant": SHARED["plant"] | {"change": {"time": 0.4, "A": 1.2 * A}},
        "learner": {"kind": "paper", "actor0": [[-0.5], [-1]]},
        "safe_set": {"kind": "ellipsoid", "S": [[1, 0.2], [0.2, 0.8]]},
        "disturbance": {"kind": "sine", "amplitude": [0.1, 0.2], "frequency": 3, "start": 0.2},
    },
    "sampled": SHARED
    | {
        "plant": SHARED["plant"] | {"input_limit": 1.0},
        "learner": {"forgetting": 0.1},
        "prior": {"A": A + 0.05, "A_error": 0.1},
        "safe_set": {"kind": "ball", "radius": 1.1},
        "safety": {"kind": "kkt"},
        "disturbance": {"kind": "random", "amplitude": 0.02, "hold": 0.1713},
        "noise": {"std": 1e-4},
        "simulation": SHARED["simulation"] | {"sample_time": 0.004},
    },
    "sampled, with no learner": SHARED
    | {
        "learner": {"kind": "fixed", "gain": [[1, 2]]},
        "safe_set": {"kind": "box", "lower": [-1, -1.2], "upper": [0.9, 1.3]},
        "simulation": SHARED["simulation"] | {"sample_time": 0.02},
    },
    "continuous, with no learner": SHARED
    | {
        "learner": {"kind": "fixed", "gain": [[1, 2]]},
        "safe_set": {"kind": "polytope", "F": [[1, 0.2], [-1, 0.5], [0.1, -1]], "g": [1, 1.2, 0.9]},
    },
    "actor-critic": SHARED
    | {
        "learner": {"kind": "actor-critic", "basis": ["x1^2", "x1*x2", "x2^2 + x2^4"], "window": 0.11},
        "prior": {"A": A + 0.05, "A_error": 0.1},
    },
    "hardware": SHARED
    | {
        "prior": {
            "A": A + 0.05,
            "actuator": {"rate_limit": 9.0, "delay": [0.03, 0.046], "dead_zone": 0.02, "lag": [0.02, 0.05]},
        },
        "actuator": {"rate_limit": 6.0, "delay": 0.033, "dead_zone": 0.03, "lag": 0.04},
        "sensors": {"bias": [0.01, -0.02]},
        "learner": {"kind": "fixed", "gain": [[1, 2]]},
        "simulation": SHARED["simulation"] | {"sample_time": 0.02},
    },
    "set points": SHARED
    | {
        "plant": SHARED["plant"] | {"offset": [0.02, 0.1], "input_lower": -0.9, "input_upper": 1.1},
        "prior": {
            "A": A + 0.05,
            "A_error": 0.1,
            "B": [0.3, 1.1],
            "B_error": 0.2,
            "offset": [0.01, 0.05],
            "offset_error": 0.2,
        },
        "operating_point": {"x": [0.1, 0.05], "u": 0.1},
        "reference": {"output": [[1, 0.1]], "times": [0.31], "values": [0.2]},
        "learner": {"kind": "fixed", "gain": [[1, 2]]},
        "sensors": {"C": [[1, 0.1]]},
        "noise": {"std": 1e-3},
        "simulation": SHARED["simulation"] | {"sample_time": 0.02},
    },
}
IN_FULL = ("continuous", "sampled")
NEVER_ACCEPTED = {"simulation.seed", "simulation.max_steps", "simulation.rtol", "simulation.atol"}
NEVER_ACCEPTED |= {"simulation.time_scale"}  # it only places the defaults
# These only choose between samples or windows here, so the cost is constant in them but for jumps.
NEVER_ACCEPTED |= {
    "safety.horizon",
    "sensors.resolution",
    "exploration.tolerance",
    "exploration.budget",
    "exploration.allowance",
    "learner.first_window",
}
STEP = 1e-6


@functools.cache
def accepted_keys(name):
    scenario = sqjax.load_scenario(SCENARIOS[name])
    blueprint, accepted = make_blueprint(scenario), []
    for key in NUMERIC_KEYS:
        with contextlib.suppress(sqjax.InputError):
            checked_nudges(scenario, blueprint, [key])
            accepted.append(key)
    return accepted


def test_every_key_of_the_schema_is_tested():
    tested = {key for name in SCENARIOS for key in accepted_keys(name)}
    assert tested == set(NUMERIC_KEYS) - NEVER_ACCEPTED


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_slope_is_that_of_differences(name):
    scenario = sqjax.load_scenario(SCENARIOS[name])
    blueprint, rng = make_blueprint(scenario), np.random.default_rng(0)
    # The scenarios with no learner are there for the keys that the others lack.
    done = [] if name in IN_FULL else [key for other in IN_FULL for key in accepted_keys(other)]
    keys = [key for key in accepted_keys(name) if key not in done]
    slopes, settings = sqjax.sensitivity(scenario, keys), blueprint.settings()

    def cost(key, value):
        # With the defaults written out after the key has moved, every run has one structure.
        moved = jax.device_get(blueprint.with_values({key: value}).settings())
        summary = run_one(blueprint.with_values(moved)).summary
        assert summary.status == 0
        return float(summary.cost)

    found, expected = {}, {}
    for key, slope in slopes.items():
        at = np.asarray(settings[key])
        direction = rng.uniform(0.5, 1, at.shape) * (np.abs(at).max() or 1)
        if NUMERIC_KEYS[key].symmetric and at.ndim == 2:
            direction = direction + direction.T
        found[key] = float(np.sum(slope * direction))
        expected[key] = (cost(key, at + STEP * direction) - cost(key, at - STEP * direction)) / (2 * STEP)
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-7)
