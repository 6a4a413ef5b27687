"""What release 0.1 stored still opens, and gives the values that it gave then.

Commit 15f72f2 wrote `stored_0_1/`, in format version 1 of each kind. It is never written again.

    scenario.toml, sweep.toml    Scenario.save
    run/                         Run.save
    sweep.zarr                   sweep(..., block_size=2)
    unfinished.zarr              the same, less its second block
    controller-*.json            Controller.save, after 402 steps
    expected.json                the values that they gave
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import xarray
from matplotlib import image

import sqjax
from sqjax._cli import main

STORED = Path(__file__).parent / "stored_0_1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
A, B = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]])


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    """Resuming and plotting write beside what they read."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def command(capsys, line):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_scenario_gives_the_same_cost():
    assert sqjax.run("scenario.toml").summary.cost == pytest.approx(EXPECTED["cost"], rel=1e-6)


def test_the_sweep_gives_the_same_costs():
    results = sqjax.sweep("sweep.toml", block_size=2, progress=False)
    np.testing.assert_allclose(results.cost, EXPECTED["sweep_cost"], rtol=1e-6)


def test_the_run_opens_whole():
    run, record = sqjax.load_run("run"), json.loads(Path("run/run.json").read_text())
    assert run.scenario == sqjax.load_scenario("scenario.toml")
    assert (run.summary.status, run.summary.cost) == ("ok", EXPECTED["cost"])
    for name in ("optimal_cost", "peak_input", "min_margin", "x", "gain", "critic", "gain_error", "steps"):
        np.testing.assert_array_equal(run.summary[name], record[name], err_msg=name)
    for key, value in record["settings"].items():
        np.testing.assert_array_equal(run.settings[key], value, err_msg=key)
    exported = np.genfromtxt("run/run.csv", delimiter=",", skip_header=1, encoding="utf-8-sig")
    np.testing.assert_allclose(np.column_stack([run.series.t, run.series.x]), exported[:, :3], rtol=1e-12)
    assert run.series.cost[-1] == pytest.approx(EXPECTED["cost"])
    P = scipy.linalg.solve_continuous_are(A, B, np.eye(2), 0.1)
    np.testing.assert_allclose(run.diagnostics.optimal_gain, B.T @ P / 0.1)


@pytest.mark.parametrize("source", ["run", "sweep.zarr"])
def test_it_plots(source, capsys):
    files = command(capsys, f"plot {source}")["files"]
    assert files and all(image.imread(file)[..., :3].std() > 0 for file in files)


def test_the_finished_store_opens_and_counts_as_done(capsys):
    before = xarray.open_zarr("sweep.zarr").load()
    np.testing.assert_array_equal(before.cost, EXPECTED["sweep_cost"])
    report = command(capsys, "sweep sweep.toml --out sweep.zarr --block-size 2")
    assert (report["runs"], report["resumed"], report["status"]) == (4, 4, {"ok": 4})
    xarray.testing.assert_equal(xarray.open_zarr("sweep.zarr")[list(before)], before)


@pytest.mark.parametrize("options", ["", "--block-size 2"])
def test_the_unfinished_store_resumes_with_the_numbers_of_the_finished_one(options, capsys):
    assert list(xarray.open_zarr("unfinished.zarr").status.values) == ["ok", "ok", "unfinished", "unfinished"]
    assert command(capsys, f"sweep sweep.toml --out unfinished.zarr {options}")["resumed"] == 2
    resumed, finished = xarray.open_zarr("unfinished.zarr"), xarray.open_zarr("sweep.zarr")
    # Another processor may round a step the other way.
    figures = [name for name in finished if name != "steps"]
    xarray.testing.assert_allclose(resumed[figures], finished[figures], rtol=1e-6, atol=1e-9)
    assert (resumed.steps > 0).all()


@pytest.mark.parametrize("kind", ["identify", "value-iteration", "paper"])
def test_a_controller_keeps_its_gain_and_goes_on_stepping(kind):
    controller, state = sqjax.Controller.load(f"controller-{kind}.json")
    expected = EXPECTED[kind]
    x = np.array(expected["x"])
    np.testing.assert_allclose(controller.gain(state), expected["gain"], rtol=1e-12)
    np.testing.assert_allclose(controller.step(state, x)[0], expected["next_input"], rtol=1e-6)

    for _ in range(400):
        u, state, flag = controller.step(state, x)
        assert flag == sqjax.Flag.OK
        x = x + controller.sample_time * (A @ x + B @ u)
    assert not np.array_equal(controller.gain(state), expected["gain"]), "it no longer learns"
    if kind != "paper":
        P = scipy.linalg.solve_continuous_are(A, B, np.eye(2), 0.1)
        np.testing.assert_allclose(controller.gain(state), B.T @ P / 0.1, rtol=0.05)
