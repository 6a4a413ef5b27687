"""One quick use of each dependency. `make lowest` runs this file with the oldest releases allowed."""

import json

import numpy as np
import pytest
import xarray as xr
from held_gain import SCENARIO, A, B
from sweep_case import STUDY

import sqjax
from sqjax._cli import main


def test_check_designs_an_ellipsoid(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("SQJAX_CACHE_DIR", str(tmp_path))
    boxed = {"plant": {"A": A, "B": B, "x0": [0.1, 0]}, "prior": {"A": A, "A_error": 0.05}}
    sqjax.load_scenario(boxed | {"safe_set": {"kind": "box", "lower": -1, "upper": 1}}).save(
        tmp_path / "a.toml"
    )
    assert main(["check", str(tmp_path / "a.toml")]) == 0
    assert "ellipsoid" in capsys.readouterr().out


def test_init_reads_a_mat_file(tmp_path):
    from scipy.io import savemat

    savemat(tmp_path / "plant.mat", {"A": A, "B": B})
    assert main(["init", str(tmp_path / "plant.mat"), "--out", str(tmp_path / "a.toml")]) == 0
    np.testing.assert_array_equal(sqjax.load_scenario(tmp_path / "a.toml").plant.A, A)


def test_a_run_is_stored_drawn_and_exported(tmp_path, monkeypatch):
    run = sqjax.run(SCENARIO, samples=201)
    run.save(tmp_path / "run")
    assert main(["plot", str(tmp_path / "run"), "--out", str(tmp_path / "pictures")]) == 0
    assert any((tmp_path / "pictures").iterdir())
    assert run.to_xarray().x.shape == (201, 2)
    control = pytest.importorskip("control")
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    assert run.to_control().isctime(strict=True)


def test_a_sweep_is_stored_resumed_and_drawn(tmp_path, capsys):
    STUDY.save(file := tmp_path / "study.toml")
    out = tmp_path / "runs.zarr"
    for resumed in (0, 96):
        assert main(["sweep", str(file), "--out", str(out), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["resumed"] == resumed
    assert np.isfinite(xr.open_zarr(out).cost).all()
    assert main(["plot", str(out), "--out", str(tmp_path / "pictures")]) == 0
