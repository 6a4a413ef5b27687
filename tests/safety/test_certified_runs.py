"""The promise of `check`: a certified scenario stays in its set, however badly its learner behaves."""

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

import sqjax


def draw_scenario(rng, guard):
    """Three states in wild units, two inputs, a gain drawn at random, and strong exploration."""
    A, B = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-0.5, 0.7), rng.normal(size=(3, 2))
    unit = 10 ** rng.uniform(-2, 2, 3)
    tables = {
        "cost": {"M": unit**-2, "R": 10 ** rng.uniform(-1, 1, 2)},
        "safe_set": {
            "kind": "box",
            "lower": -unit * rng.uniform(0.5, 2, 3),
            "upper": unit * rng.uniform(0.5, 2, 3),
        },
        "learner": {"kind": "fixed", "gain": 3 * rng.normal(size=(2, 3)) / unit},
        "exploration": {"amplitude": 10 ** rng.uniform(-1, 1.3), "until": 3},
        "disturbance": {"kind": "random", "amplitude": 0.1 * unit * rng.random(3) * rng.integers(2)},
        "simulation": {"duration": 3},
    }
    if guard == "ellipsoid":
        P = solve_continuous_are(A, B, np.eye(3), np.eye(2))
        tables["safe_set"] = {"kind": "ellipsoid", "S": P / np.linalg.eigvalsh(P)[0] / np.outer(unit, unit)}
    elif guard == "faces":
        A -= rng.uniform(0, 3) * np.abs(A).max() * np.eye(3)
    else:
        error = 0.05 * np.abs(A) * rng.integers(2, size=(3, 3))
        guess = A + error * rng.uniform(-1, 1, (3, 3))
        tables["prior"] = {"A": unit[:, None] * guess / unit, "A_error": unit[:, None] * error / unit}
    limit = rng.choice([np.inf, 10 ** rng.uniform(0, 2)])
    tables["plant"] = {
        "A": unit[:, None] * A / unit,
        "B": unit[:, None] * B,
        "x0": 0 * unit,
        "input_limit": limit,
    }
    return sqjax.load_scenario(tables), unit * rng.normal(size=3)


@pytest.mark.parametrize(
    ("guard", "sampled"),
    [("ellipsoid", False), ("inner-ellipsoid", False), ("faces", False), ("faces", True)],
)
@settings(
    max_examples=10, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(seed=st.integers(0, 2**32 - 1), depth=st.floats(0.3, 0.94))
def test_a_certified_scenario_has_no_violation(guard, sampled, seed, depth):
    scenario, x = draw_scenario(np.random.default_rng(seed), guard)
    if sampled:
        longest = sqjax.check(scenario.replace({"simulation.sample_time": 1e-3})).longest_sample_time
        scenario = scenario.replace({"simulation.sample_time": min(longest or 1, 0.02)})
    report, box = sqjax.check(scenario), scenario.safe_set
    assume(report.certified and report.guard == guard and not report.warnings)
    level = np.maximum(x / box.lower, x / box.upper).max() if report.S is None else np.sqrt(x @ report.S @ x)
    summary = sqjax.run(scenario.replace({"plant.x0": depth * x / level}), samples=0).summary
    assert summary.status == "ok"
    assert summary.min_margin > 0
