"""Other devices and precisions."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._cli import main
from sqjax._runtime import programs
from sqjax._runtime.batches import run_batch
from sqjax._xla.tracing import for_accelerator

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

from sqjax._runtime import batches
used, compiled = set(), batches.compiled
def spy(*given, **options):
    function = compiled(*given, **options)
    used.update(device.id for device in function.runtime_executable().local_devices())
    return function
batches.compiled = spy
last = jax.local_devices()[2]
np.testing.assert_allclose(sqjax.run(scenario, device=last).summary.x, np.exp(-1), rtol=1e-6)
assert used == {2}, used
axes = {"learner.gain[0,0]": gains[:20]}
found = sqjax.sweep(scenario, axes=axes, device="cpu:1", progress=False).x[:, 0]
np.testing.assert_allclose(found, np.exp(1 - gains[:20]), rtol=1e-6)
assert used == {1, 2}, used
controller = sqjax.Controller(scenario | {"simulation": {"sample_time": 0.1}}, device="cpu:1")
assert controller.step(controller.init(), [1.0])[0] == -2 and controller.gain(controller.init()) == 2
"""


@pytest.mark.parametrize("lowering", ["", "accelerator"])
def test_a_batch_spreads_over_several_devices_or_keeps_to_the_chosen_one(lowering):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3", "SQJAX_LOWERING": lowering}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], check=True, env=environment)


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ("tpu", "JAX finds no tpu here, only cpu"),
        ("cpu:99", "there is no cpu:99; JAX finds 1"),
        ("abacus", "expected"),
        ("gpu:-1", "expected"),
        (0, "expected"),
    ],
)
def test_a_device_that_is_not_there_is_refused(device, cause, tmp_path):
    paper, gains = sqjax.example("paper"), {"safety.gain": [0.1, 0.2]}
    for call in (
        lambda: sqjax.run(paper, device=device),
        lambda: sqjax.sweep(paper, axes=gains, out=tmp_path / "runs.zarr", device=device),
        lambda: sqjax.sensitivity(paper, "safety.gain", device=device),
        lambda: sqjax.tune(paper, parameters=gains, device=device),
        lambda: sqjax.Controller(paper, device=device),
    ):
        with pytest.raises(sqjax.InputError, match=f"^device: {cause}"):
            call()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["run"], ["sweep", "--out", "a.zarr"], ["tune", "--out", "b.toml"]])
def test_each_command_takes_a_device(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sqjax.example("paper").save("paper.toml")
    assert main([*command, "paper.toml", "--device", "tpu"]) == 2
    assert capsys.readouterr().err.startswith("error: device: JAX finds no tpu")


@pytest.mark.parametrize("example", ["paper", "paper-from-nothing"])
def test_a_single_precision_sweep_lowers_for_cuda_with_no_callback_or_float64(example):
    blueprint, values = make_blueprint(sqjax.example(example)), {"safety.gain": np.ones(8192, np.float32)}
    with for_accelerator(True):
        traced = jax.jit(lambda *given: programs.wide_batch(*given, 0)).trace(blueprint, values)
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
