"""The library in a process that never calls `configure`, as a notebook's usually is."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

PROGRAM = """
import json, os, jax, sqjax
scenario = sqjax.load_scenario({
    "plant": {"A": [[1.0]], "B": [[1.0]], "x0": [0.5]},
    "learner": {"kind": "fixed", "gain": [[3.0]]},
    "exploration": {"amplitude": 0.0},
    "simulation": {"duration": 1.0, "rtol": 1e-9},
})
learning = scenario.replace({
    "learner": {"kind": "identify", "window": 0.025, "actor_gain": 20.0, "forgetting": 0.0},
    "safe_set": {"kind": "ball", "radius": 1.0},
    "safety": {"kind": "safeguard", "barrier": "log", "gain": 0.2},
    "exploration": {"amplitude": 0.5, "frequencies": [3.0, 7.0], "until": 1.0},
    "simulation.duration": 2.0,
})
controller = sqjax.Controller(scenario.replace({"simulation.sample_time": 0.01}))
axes = {"learner.gain[0,0]": {"linspace": [2, 4, 16]}}
print(json.dumps({
    "learnt": sqjax.run(learning, samples=0).summary.gain.item(),
    "costs": sqjax.sweep(scenario, axes=axes, progress=False).cost.values.tolist(),
    "input": controller.step(controller.init(), [0.1])[0].item(),
    "set": [os.environ.get("XLA_FLAGS"), jax.config.jax_compilation_cache_dir, jax.config.jax_enable_x64],
}))
"""


def cost(k):
    return (1 + k**2) * 0.5**2 * (1 - np.exp(2 * (1 - k))) / (4 * (k - 1))


def test_results_are_right_in_float64_and_nothing_is_set_or_cached(tmp_path):
    # This process is configured, and would hand that down.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment["SQJAX_CACHE_DIR"] = str(tmp_path)
    printed = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, check=True, stdout=subprocess.PIPE
    )
    found = json.loads(printed.stdout)
    assert found["learnt"] == pytest.approx(scipy.linalg.solve_continuous_are(1, 1, 1, 1).item(), rel=1e-6)
    np.testing.assert_allclose(found["costs"], cost(np.linspace(2, 4, 16)), rtol=1e-8)
    assert found["input"] == pytest.approx(-0.3, rel=1e-14)
    assert found["set"] == [None, None, False]
    assert list(tmp_path.iterdir()) == []
