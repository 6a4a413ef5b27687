import json

import numpy as np
import pytest
from held_gain import DURATION, SAMPLES, SCENARIO, exact_states

import sqjax
from sqjax._cli import main


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCENARIO.save("held.toml")
    return "held.toml"


def run(*arguments):
    return main(["run", *arguments, "--samples", str(SAMPLES)])


def test_json_has_the_summary_at_its_top(file, capsys):
    assert run(file, "--json") == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (summary["status"], summary["violation_time"], summary["critic"]) == ("ok", None, None)
    assert summary["gain"] == [[4, 9]] and summary["peak_input"] == pytest.approx(13)
    assert summary["optimal_cost"] == pytest.approx(1.635, abs=1e-3)
    np.testing.assert_allclose(summary["x"], exact_states([DURATION])[0], atol=1e-5)


def test_an_unsafe_run_exits_1_and_is_stored(file, capsys):
    assert run(file, "--set", "learner.gain=[[2, 3.5]]", "--out", "out") == 1
    output = capsys.readouterr()
    assert "unsafe" in output.out and "angle" in output.out and "warning: " in output.err
    assert sqjax.load_run("out").summary.gain.tolist() == [[2, 3.5]]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--set", "plant.x0=[2, 2]"], "plant.x0"),
        (["--set", "cost.R=0"], "cost.R"),
        (["--sensitivity", "learner.gian"], "did you mean learner.gain"),
        (["--out", "held.toml"], "is a file"),
        (["--out", "held.toml/inside"], "cannot write"),
    ],
)
def test_bad_input_exits_2(file, arguments, named, capsys):
    assert run(file, *arguments) == 2
    output = capsys.readouterr()
    assert output.out == "" and named in output.err


def test_the_input_is_never_replaced(file, capsys):
    assert run(file, "--out", "out") == 0
    assert run("out/run.toml", "--set", "cost.R=5", "--out", "out") == 2
    assert "would replace its input" in capsys.readouterr().err
    assert sqjax.load_scenario("out/run.toml") == SCENARIO
