"""Runs whose schedules differ share a chunk, and each still gets the result that it has alone."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sweep_case import sweep

import sqjax
from sqjax._runtime import programs

RUNS = 30
FIELDS = ("cost", "peak_input", "min_margin", "end_time", "x", "gain", "saturated_time", "violation_time")
PAPER = sqjax.example("paper").replace({"simulation.duration": 1.0, "exploration.until": 0.5})
A, B, K = np.array([[0, 1], [-9, -0.3]]), np.array([[0], [1.0]]), np.array([[2.0, 1.0]])
HELD = {
    "plant": {"A": A, "B": B, "x0": [0.3, 1.0], "input_limit": 1.0},
    "safe_set": {"kind": "box", "lower": [-1, -3], "upper": [0.5, 3]},
    "safety": {"kind": "none"},
    "learner": {"kind": "fixed", "gain": K},
    "simulation": {"duration": 1.0, "sample_time": 0.05},
}


@pytest.fixture(autouse=True)
def never_alone(monkeypatch):
    """A run that is redone alone would agree whatever its chunk had done."""
    monkeypatch.setattr(programs, "own_clocks", None)


def agree(scenario, columns, *, members=(0, 11, RUNS - 1), rtol=1e-5):
    results = sweep(scenario, axes={"member": columns}, block_size=RUNS)
    for index in members:
        values = {key: column[index] for key, column in columns.items()}
        alone = sqjax.run(sqjax.load_scenario(scenario).replace(values), samples=0).summary
        assert results.status[index] == alone.status
        for name in FIELDS:
            np.testing.assert_allclose(results[name][index], alone[name], rtol=rtol, atol=1e-8, err_msg=name)
    return results


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
def test_a_delay_an_end_of_exploration_and_a_duration_may_all_differ():
    draw = np.random.default_rng(0).uniform
    until = np.append(0.0, draw(0.1, 1.1, RUNS - 1))
    columns = {"learner.window": draw(0.008, 0.012, RUNS), "simulation.duration": draw(0.8, 1, RUNS)}
    agree(PAPER, columns | {"exploration.until": until})


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
def test_a_learner_that_ticks_at_the_end_of_its_run_takes_that_tick():
    published = PAPER.replace({"learner": {"kind": "published"}, "safety.barrier": "log"})
    agree(published, {"learner.window": 1 / np.arange(80, 80 + RUNS)})


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
def test_saved_samples_reach_the_end_whenever_each_run_is_disturbed():
    scenario = sqjax.load_scenario(
        HELD, set={"disturbance": {"kind": "step", "amplitude": [0, -2], "start": 0}}
    )
    starts = np.linspace(0, 1.2, RUNS)
    results = sweep(scenario, axes={"disturbance.start": starts}, samples=11, block_size=RUNS)
    for index in (0, 7, RUNS - 1):
        alone = sqjax.run(scenario.replace({"disturbance.start": starts[index]}), samples=11).series
        np.testing.assert_allclose(results["series.x"][index], alone.x, atol=1e-7)


def held_by_scipy(h, A=A):
    """The cost, the least margin and the last state."""
    y, margin = np.array([0.3, 1.0, 0.0]), 1.0
    for start in np.arange(0, 1 - 1e-9, h):
        u = np.clip(-K @ y[:2], -1, 1)

        def rate(_, y, u=u):
            return [*(A @ y[:2] + B @ u), (y[:2] @ y[:2] + u @ u) / 2]

        span = start, min(start + h, 1)
        y = solve_ivp(rate, span, y, "DOP853", np.linspace(*span, 2000), rtol=1e-12, atol=1e-14).y
        margin, y = min(margin, 1 - np.max([y[0] / 0.5, -y[0], np.abs(y[1]) / 3])), y[:, -1]
    return y[2], margin, y[:2]


def test_each_sample_time_has_scipys_cost_and_margin_between_the_samples():
    times = np.linspace(0.01, 0.06, RUNS)
    results = sweep(HELD, axes={"simulation.sample_time": times}, block_size=RUNS)
    assert np.all(results.end_time == 1)
    for index in (0, 17, RUNS - 1):
        cost, margin, x = held_by_scipy(times[index])
        assert float(results.cost[index]) == pytest.approx(cost, rel=1e-7)
        assert float(results.min_margin[index]) == pytest.approx(margin, abs=1e-7)
        np.testing.assert_allclose(results.x[index], x, atol=1e-7)


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
def test_a_mode_that_turns_within_one_sample_is_followed():
    fast = np.array([[0, 100], [-100, -0.3]])
    summary = sqjax.run(sqjax.load_scenario(HELD, set={"plant.A": fast}), samples=0).summary
    cost, margin, _ = held_by_scipy(0.05, fast)
    assert summary.status == "unsafe"
    assert (summary.cost, summary.min_margin) == pytest.approx((cost, margin), rel=1e-4)


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
def test_a_run_that_stops_keeps_the_gain_that_it_had_then():
    changes = {"simulation.sample_time": 0.002, "plant.input_limit": 4.0, "safety.gain": 0.01}
    columns = {"plant.x0": np.linspace([0.1, 0.0], [1.0, 1.05], RUNS)}
    results = agree(PAPER.replace(changes), columns)
    assert results.status[-1] == "unsafe" and results.end_time[-1] < results.end_time[0] / 2
