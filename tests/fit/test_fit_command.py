import json

import numpy as np
import pandas as pd
import pytest
from logged_rig import ANGLE_ONLY, A, simulate

import sqjax
from sqjax._cli import main
from sqjax._scenario.toml import format_toml

COMMAND = ["fit", "rig.toml", "train.csv", "--out", "fitted.toml"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.toml").write_text(format_toml(ANGLE_ONLY))
    for seed, name in enumerate(("train.csv", "test.csv")):
        pd.DataFrame(simulate(seed, law="angle")).rename(columns={"angle": "enc"}).to_csv(name)
    return tmp_path


def test_the_file_holds_the_fit_as_plant_and_prior(folder, capsys):
    assert main([*COMMAND, "--column", "angle=enc", "--validate", "test.csv", "--json"]) == 0
    output = capsys.readouterr()
    found, scenario = json.loads(output.out), sqjax.load_scenario("fitted.toml")
    assert scenario.plant.A.tolist() == scenario.prior.A.tolist() == found["A"]
    assert scenario.prior.B_error.tolist() == found["B_error"] and "parameters" not in found
    assert (abs(scenario.prior.A - A) <= scenario.prior.A_error).all()
    assert scenario.simulation.sample_time == 0.02 and scenario.noise.std == pytest.approx(0.005, rel=0.1)
    assert 0.004 < found["validation_error"][0] < 0.03 and "pass" in output.err
    assert (folder / "fitted-fit.png").read_bytes().startswith(b"\x89PNG")
    assert sqjax.check(scenario).certified


def test_nothing_is_overwritten_unasked(folder, capsys):
    (folder / "fitted.toml").write_text("mine")
    assert main(COMMAND) == 2 and "--force" in capsys.readouterr().err
    assert main([*COMMAND, "--force"]) == 2 and "no column is named angle" in capsys.readouterr().err
    assert main([*COMMAND[:-1], "rig.toml", "--force"]) == 2 and "are read" in capsys.readouterr().err
    assert (folder / "fitted.toml").read_text() == "mine"


def test_a_fit_that_cannot_be_stabilised_is_said_so_and_not_written(folder, capsys):
    """The input is known not to act, and the plant falls."""
    t = 0.02 * np.arange(100)
    angle = 0.01 * np.exp(2 * t) + np.random.default_rng(0).normal(0, 1e-4, 100)
    pd.DataFrame({"t": t, "angle": angle, "torque": np.sin(20 * t)}).to_csv("train.csv")
    prior = ["prior.A=[[0, 0], [0, -1]]", "prior.A_error=[[5, 0], [0, 0.5]]", "prior.B_error=[0, 1]"]
    assert main([*COMMAND, *(f"--set={change}" for change in prior), "--set=prior.offset_error=[0, 1]"]) == 1
    assert "not stabilisable" in capsys.readouterr().err and not (folder / "fitted.toml").exists()
