"""Other devices and precisions."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime import programs
from sqjax._runtime.batches import chunk_widths, run_batch

ON_THREE_DEVICES = """
import jax, numpy as np, sqjax
from sqjax._runtime.batches import run_batch
from sqjax._build.blueprint import make_blueprint
sqjax.configure()
assert jax.local_device_count() == 3
scenario = {"plant": {"A": [[1.0]], "B": [[1.0]]}, "learner": {"kind": "fixed", "gain": [[2.0]]}}
scenario["simulation"] = {"duration": 1.0}
gains = np.linspace(0.5, 4, 4 * 128 + 5)
found = run_batch(make_blueprint(sqjax.load_scenario(scenario)), {"learner.gain[0,0]": gains}).summary.x[:, 0]
np.testing.assert_allclose(found, np.exp(1 - gains), rtol=1e-6)
"""


def test_an_uneven_batch_spreads_over_several_devices():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], check=True, env=environment)


@pytest.mark.parametrize("example", ["paper", "paper-from-nothing"])
def test_a_sweep_lowers_for_cuda_with_no_host_call(example):
    blueprint = make_blueprint(sqjax.example(example))
    values = {"safety.gain": np.ones(chunk_widths(2, "gpu").shared_clock, np.float32)}
    traced = jax.jit(lambda blueprint, values: programs.shared_clock(blueprint, values, 0)).trace(
        blueprint, values
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    for word in ("callback", "outfeed", "f64"):
        assert word not in text


def test_float32_meets_its_stated_accuracy():
    summary = run_batch(
        make_blueprint(sqjax.example("paper")), {"safety.gain": np.full(16, 0.2)}, dtype="float32"
    ).summary
    assert summary.cost.dtype == np.float32
    np.testing.assert_allclose(summary.cost, 12.903294333, rtol=1e-3)
    np.testing.assert_allclose(summary.gain[0], [[7.147443832, 6.791567966]], rtol=1e-3)
