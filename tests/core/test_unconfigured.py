"""The library in a process that never calls `configure`, as a notebook's usually is."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

UNOPTIMISED = "--xla_backend_optimization_level=0"
PROGRAM = """
import json, os, sys, warnings, jax, sqjax
assert "sqjax._xla.options" not in sys.modules and jax.config.jax_compilation_cache_dir is None
warnings.filterwarnings("error", "JAX had started")
sqjax.load_scenario({"plant": {"function": lambda t, x, u, p: u - x**3, "x0": [0.5], "input_names": ["u"]}})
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
loop = jax.jit(lambda x: jax.lax.fori_loop(0, 99, lambda _, x: jax.numpy.sin(x) + x.T, x))
print(json.dumps({
    "learnt": sqjax.run(learning, samples=0).summary.gain.item(),
    "costs": sqjax.sweep(scenario, axes=axes, progress=False).cost.values.tolist(),
    "input": controller.step(controller.init(), [0.1])[0].item(),
    "one_kernel": "xla_cpu_small_call" in loop.lower(jax.numpy.ones((30, 30))).compile().as_text(),
    "set": [os.environ.get("XLA_FLAGS"), jax.config.jax_compilation_cache_dir, jax.config.jax_enable_x64],
}))
"""


def cost(k):
    return (1 + k**2) * 0.5**2 * (1 - np.exp(2 * (1 - k))) / (4 * (k - 1))


def python(program, cache, *arguments):
    # This process has settings of its own, and would hand them down.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment |= {"SQJAX_CACHE_DIR": str(cache), "XLA_FLAGS": UNOPTIMISED}
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "compiling" not in done.stderr
    return json.loads(done.stdout)


def test_it_has_the_flags_and_the_cache_of_the_command_line(tmp_path):
    found = python(PROGRAM, tmp_path)
    assert found["learnt"] == pytest.approx(scipy.linalg.solve_continuous_are(1, 1, 1, 1).item(), rel=1e-6)
    np.testing.assert_allclose(found["costs"], cost(np.linspace(2, 4, 16)), rtol=1e-8)
    assert found["input"] == pytest.approx(-0.3, rel=1e-14)
    assert found["one_kernel"]
    assert found["set"] == [UNOPTIMISED, str(tmp_path / "code"), False]
    assert any((tmp_path / "programs").iterdir())


LATE = """
import json, sys, warnings, jax, sqjax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.numpy.ones(2)
scenario = {"plant": {"A": [[1.0]], "B": [[1.0]], "x0": [0.5]}, "learner": {"kind": "fixed", "gain": [[3.0]]}}
scenario["simulation"] = {"duration": 1.0}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", sqjax.SqjaxWarning)
    runs = [sqjax.run(scenario, samples=0) for _ in range(2)]
print(json.dumps({
    "said": [[str(one.message), one.filename] for one in caught if "configure" in str(one.message)],
    "stored": [message for run in runs for message in run.warnings if "configure" in message],
    "cost": float(runs[0].summary.cost),
    "theirs": [jax.config.jax_compilation_cache_dir, jax.config.jax_compilation_cache_max_size],
}))
"""


def test_once_jax_has_started_it_says_so_once_and_keeps_the_user_s_settings(tmp_path):
    found = python(LATE, tmp_path, str(tmp_path / "theirs"))
    ((message, where),) = found["said"]
    assert "sqjax.configure()" in message and where == "<string>" and not found["stored"]
    assert found["cost"] == pytest.approx(cost(3.0), rel=1e-5)
    assert found["theirs"] == [str(tmp_path / "theirs"), -1]
    assert any((tmp_path / "programs").iterdir())


def test_a_function_that_first_uses_sqjax_under_jit_is_traced_once():
    script = """
import jax, sqjax
sqjax.configure()
traces = []
function = jax.jit(lambda x: traces.append(sqjax.simulate) or x)
function(0), function(0)
assert len(traces) == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
