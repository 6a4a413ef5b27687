"""Whole tunings of a fixed gain, whose best values are known from the Riccati and Lyapunov equations."""

import json

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

import sqjax
from sqjax._cli import main
from sqjax._tune import evaluation
from sqjax._tune.execute import tune
from sqjax._tune.log import Log
from sqjax._tune.problem import draw_batch

A, B, X0, R = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]]), np.array([0.6, 0.5]), 0.1
# Much of the box does not stabilise the plant, the scenario's own gain included.
SCENARIO = sqjax.load_scenario(
    {
        "plant": {"A": A, "B": B, "x0": X0},
        "cost": {"R": R},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "safety": {"kind": "none"},
        "learner": {"kind": "fixed", "gain": [[0.0, 0.0]]},
        "simulation": {"duration": 25.0},
        "tune": {"parameters": {"learner.gain": [0, 12]}, "limits": {"peak_input": 6.0}, "screen": 7},
    }
)


def value_matrix(K):
    K = np.atleast_2d(K)
    return solve_continuous_lyapunov((A - B @ K).T, -np.eye(2) - R * K.T @ K) / 2


def command(tmp_path, capsys, *changes):
    SCENARIO.save(tmp_path / "plant.toml")
    arguments = [str(tmp_path / "plant.toml"), "--out", str(tmp_path / "tuned.toml"), "--json"]
    status = main(["tune", *arguments, *(f"--set={change}" for change in changes)])
    printed = capsys.readouterr()
    return status, json.loads(printed.out), printed.err


def test_with_a_slack_limit_it_finds_the_riccati_gain():
    tuning = tune(SCENARIO, limits={"peak_input": 100}, progress=False)
    P = solve_continuous_are(A, B, np.eye(2), R)
    assert tuning.met and tuning.objective == tuning.run.summary.cost
    assert tuning.objective == pytest.approx(X0 @ P @ X0 / 2, rel=1e-4)
    np.testing.assert_allclose(tuning.values["learner.gain"], B.T @ P / R, rtol=0.05)
    assert tuning.history.parameters["learner.gain"].shape[1:] == (4, 1, 2)
    assert "≤ 100" in repr(tuning)


def test_the_command_meets_an_active_limit_and_writes_what_it_reports(tmp_path, capsys):
    status, report, progress = command(tmp_path, capsys)
    assert status == 0 and report["met"] and "/60 steps" in progress
    # The peak is the first input, so the limit is the line K x0 = 6.
    truth = minimize_scalar(lambda k: X0 @ value_matrix([k, (6 - k * X0[0]) / X0[1]]) @ X0, bounds=(2, 6))
    assert 5.99 < report["peak_input"] <= 6 and report["cost"] == pytest.approx(truth.fun, rel=3e-4)

    assert main(["run", str(tmp_path / "tuned.toml"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == report["cost"]
    assert (tmp_path / "tuned-history.png").read_bytes().startswith(b"\x89PNG")


def test_it_names_the_limit_that_cannot_be_met(tmp_path, capsys):
    limits = "tune.limits.min_margin=0.9", "tune.limits.peak_input=100"
    status, report, errors = command(tmp_path, capsys, *limits, "tune.steps=10")
    assert status == 1 and not report["met"] and list(report["unmet"]) == ["min_margin"]
    assert "cannot be met: min_margin" in errors
    assert "does NOT meet" in (tmp_path / "tuned.toml").read_text().splitlines()[0]


def test_when_no_run_is_ok_it_says_so():
    with pytest.warns(sqjax.SqjaxWarning) as caught:
        tuning = tune(
            SCENARIO.replace({"tune.steps": 5}), parameters={"learner.gain": [0, 1]}, progress=False
        )
    assert "status" in tuning.unmet and any("limits are not met" in str(each.message) for each in caught)
    assert not tuning.history.ok.any() and np.isnan(tuning.history.objective).all()
    assert tuning.plot().axes


def test_ctrl_c_keeps_the_best_point(tmp_path, capsys, monkeypatch):
    record, best = Log.record_step, []

    def record_then_interrupt(log, points, score):
        record(log, points, score)
        best.append(score.objective[score.violation == 0].min(initial=np.inf))
        if len(best) == 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(Log, "record_step", record_then_interrupt)
    status, report, _ = command(tmp_path, capsys)
    assert status == 130 and report["interrupted"] and report["cost"] == pytest.approx(min(best), rel=1e-5)
    assert (
        sqjax.load_scenario(tmp_path / "tuned.toml").learner.gain.tolist() == report["values"]["learner.gain"]
    )


def test_an_objective_must_give_one_number():
    with pytest.raises(sqjax.InputError, match="one real number"):
        tune(SCENARIO.replace({"tune.steps": 0}), objective=lambda result: result.summary.x, progress=False)


def test_the_worst_of_an_objective_over_sampled_starts_is_verified_on_fresh_ones(monkeypatch):
    monkeypatch.setattr(evaluation, "_FORWARD_PER_FIGURE", 0)
    batch = {"plant.x0": {"sample": 4, "safe_set": 0.6, "seed": 0}}
    changes = {
        "tune.batch": batch,
        "tune.aggregate": "worst",
        "tune.screen": 0,
        "tune.starts": 2,
        "tune.steps": 30,
    }
    scenario = SCENARIO.replace(changes | {"plant.x0": [0.1, 0.1], "learner.gain": [[5.0, 8.0]]})

    def regret(result):
        return result.summary.cost / result.summary.optimal_cost

    tuning = tune(scenario, objective=regret, progress=False)
    K, P = tuning.values["learner.gain"], solve_continuous_are(A, B, np.eye(2), R) / 2

    def check(figures, draws):
        starts = np.vstack(
            [draw_batch(batch, scenario, {}, fresh=fresh).values["plant.x0"] for fresh in draws]
        )
        assert figures.runs == len(starts) and figures.failed == 0
        assert figures.objective == pytest.approx(
            max(x @ value_matrix(K) @ x / (x @ P @ x) for x in starts), 1e-5
        )
        assert np.abs(starts @ K.T).max() - 1e-9 <= figures.peak_input <= 6

    rounds = tuning.batch.runs // 4
    assert tuning.met and rounds > 1 and tuning.batch.peak_input > 5.95
    check(tuning.batch, range(rounds))
    check(tuning.fresh, [rounds])
