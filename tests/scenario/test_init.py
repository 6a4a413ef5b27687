import json
import re
from pathlib import Path

import numpy as np
import pytest

from sqjax._cli import main
from sqjax._scenario import example, load_scenario
from sqjax._scenario.load import example_names

A, B = [[0, 1], [1.6, 2.8]], [[0], [1]]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("plant.npz", A=A, B2=B, Q=[[2, 0], [0, 3]])
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("B.csv", B)


@pytest.mark.parametrize("name", example_names())
def test_an_example_is_written_with_its_source(name):
    assert main(["init", name]) == 0
    assert load_scenario("scenario.toml") == example(name)
    settings = ["simulation.seed=3", "sweep.simulation.seed=[1, 2]", "disturbance={kind='step', amplitude=1}"]
    assert main(["init", name, "--force", *(f"--set={setting}" for setting in settings)]) == 0
    assert load_scenario("scenario.toml") == load_scenario(example(name), set=settings)
    assert Path("scenario.toml").read_text(encoding="utf-8").splitlines()[1].startswith("# Source: ")


def test_the_list_names_every_example(capsys):
    assert main(["init", "--list", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)
    assert {"paper", "cart-pendulum", "diesel-engine"} <= set(listed)
    assert "2304.13573" in listed["paper"]["source"]
    assert not Path("scenario.toml").exists()


@pytest.mark.parametrize("extra", [[], ["cost.R=0.1"], ["plant.A[1,0]=5", "plant.x0[0]=0"], ["cost.Q=7"]])
def test_a_plant_file_is_named_from_the_scenarios_folder(extra):
    settings = ["plant.variables.B=B2", *extra]
    assert main(["init", "plant.npz", "--out", "study/s.toml", *(f"--set={s}" for s in settings)]) == 0
    assert load_scenario("study/s.toml") == load_scenario({"plant": {"file": "plant.npz"}}, set=settings)
    assert 'file = "../plant.npz"' in Path("study/s.toml").read_text(encoding="utf-8")


def test_what_served_for_each_key_is_printed(capsys):
    Path("p.m").write_text("R = 8; A = [0 1; 0 -R]; B = eye(2); rho = 0.1;\nK = lqr(A, B(:,2), eye(2), rho);")
    assert main(["init", "p.m"]) == 0
    printed = capsys.readouterr().out
    assert "plant.B  = B(:,2) (lqr on line 2)" in printed
    assert "named like weights: R\n" in printed
    assert load_scenario("scenario.toml").cost.R == 0.1
    np.savez("p.npz", A=A, B=B, Qx=np.eye(2))
    assert main(["init", "p.npz", "--force", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["variables"], report["left_out"]) == ({"plant.A": "A", "plant.B": "B"}, ["Qx"])


def test_every_suggested_line_can_be_uncommented():
    assert main(["init", "A.csv", "B.csv"]) == 0
    np.savetxt("rough-A.csv", A)
    path = Path("scenario.toml")
    path.write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", path.read_text(encoding="utf-8")), encoding="utf-8")
    scenario = load_scenario(path)
    assert (scenario.safe_set.kind, scenario.safety.kind) == ("box", "safeguard")
    assert scenario.prior.A.tolist() == scenario.plant.A.tolist() == A


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["paper", "--out", "mine.toml"], "--force"),
        (["A.csv", "B.csv", "--out", "A.csv", "--force"], "never replaced"),
        (["paper", "--out", "B.csv", "--force"], "not a .toml"),
        (["cart-pendlum"], "did you mean cart-pendulum"),
        (["plant.npz"], "plant.variables.B=B2"),
        (["A.csv"], "a plant needs two"),
        (["mine.toml"], "--out"),
    ],
)
def test_a_refusal_changes_no_file(arguments, message, capsys):
    Path("mine.toml").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["init", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_default_start_lies_inside_the_guarded_ellipsoid():
    from sqjax._scenario.guard import choose_guard

    scenario = example("cart-pendulum").replace({"plant.x0": None, "safe_set.upper[0]": 0.1})
    x0 = scenario.plant.x0
    assert 0 < x0 @ choose_guard(scenario).S @ x0 < 1


def test_a_written_scenario_runs_and_learns(capsys):
    assert main(["init", "A.csv", "B.csv"]) == 0
    capsys.readouterr()
    assert main(["run", "scenario.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gain_error"] < 1e-3
