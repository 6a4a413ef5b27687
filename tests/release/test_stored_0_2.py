"""What release 0.2 stored still opens, and gives the values that it gave then.

Commit d766947 wrote `stored_0_2/`, and called itself version 0.1.0. It is never written again. The sweep's
store and the controllers have format version 2, and the rest version 1.

    arm.toml, sweep.toml                       Scenario.save
    run/                                       Run.save
    sweep.zarr                                 sweep
    controller-{identify,predictive}.json      Controller.save, on the arm
    controller-{value-iteration,paper}.json    the same, after 402 steps on the paper's plant
    expected.json, expected-learners.json      the values that they gave
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib import image

import sqjax
from sqjax._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

STORED = Path(__file__).parent / "stored_0_2"
EXPECTED = json.loads((STORED / "expected.json").read_text())
EXPECTED |= json.loads((STORED / "expected-learners.json").read_text())


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    """Plotting writes beside what it reads."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.mark.slow
def test_the_arm_keeps_its_limits_and_reaches_its_set_point():
    """It uses defaults, so its cost is free to improve."""
    run = sqjax.run("arm.toml")
    assert run.summary.status == "ok" and run.summary.min_margin > 0
    assert run.series.u.min() >= -4 and run.series.u.max() <= 3.5
    # Ten standard deviations of the encoder's noise.
    assert run.summary.x[0] == pytest.approx(0.2, abs=0.005)


def test_the_sweep_gives_the_same_costs():
    results = sqjax.sweep("sweep.toml", progress=False)
    np.testing.assert_allclose(results.cost, EXPECTED["sweep_cost"], rtol=1e-6)


def test_the_run_opens_whole():
    run, record = sqjax.load_run("run"), json.loads(Path("run/run.json").read_text())
    assert run.scenario == sqjax.load_scenario("arm.toml")
    assert (run.summary.status, run.summary.cost) == ("ok", EXPECTED["arm_cost"])
    assert list(run.warnings) == record["warnings"]
    about = {"status", "settings", "format", "format_version", "versions", "warnings"}
    stored = {name: record[name] for name in record.keys() - about} | record["settings"]
    # JSON has null for a number that is not finite.
    for name, value in stored.items():
        if value is not None:
            np.testing.assert_array_equal({**run.summary, **run.settings}[name], value, err_msg=name)
    exported = np.genfromtxt("run/run.csv", delimiter=",", skip_header=1, encoding="utf-8-sig")
    np.testing.assert_array_equal(np.column_stack([run.series.t, run.series.x]), exported[:, :3])


def test_the_store_opens_and_counts_as_done():
    before = xarray.open_zarr("sweep.zarr").load()
    np.testing.assert_array_equal(before.cost, EXPECTED["sweep_cost"])
    results = sqjax.sweep("sweep.toml", out="sweep.zarr", progress=False)
    assert (results.attrs["runs"], results.attrs["resumed"]) == (4, 4)
    xarray.testing.assert_equal(results[list(before)], before)


@pytest.mark.parametrize("source", [pytest.param("run", marks=pytest.mark.slow), "sweep.zarr"])
def test_it_plots(source, capsys):
    assert main(["plot", source, "--json"]) == 0
    files = json.loads(capsys.readouterr().out)["files"]
    assert files and all(image.imread(file)[..., :3].std() > 0 for file in files)


@pytest.mark.parametrize(
    "kind", ["identify", "value-iteration", "paper", pytest.param("predictive", marks=pytest.mark.slow)]
)
def test_a_controller_keeps_its_gain_and_gives_the_next_input(kind):
    controller, state = sqjax.Controller.load(f"controller-{kind}.json")
    expected = EXPECTED[kind]
    np.testing.assert_allclose(controller.gain(state), expected["gain"], rtol=1e-12)
    np.testing.assert_allclose(controller.step(state, expected["y"])[0], expected["next_input"], rtol=0.01)
