"""What a log cannot show, or shows only to a fit that looks for it. The logs are made with SciPy."""

import numpy as np
import pandas as pd
import pytest

import sqjax
from benchmarks.campaigns import fitting as drawn

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")

LAG = {"plant": {"state_names": ["y"], "input_names": ["u"]}}


def fit(scenario, log, **changes):
    return sqjax.fit(scenario, log, progress=False, set=changes)


def says(fitting, words):
    return any(words in text for text in fitting.warnings)


def lag_log(delay, u=None, noise=0.01, step=0.08):
    """ẏ = −4y + 3.6u."""
    random = np.random.default_rng(0)
    u = np.repeat(random.choice([-1.0, 1.0], 200), 2) if u is None else u
    y = drawn.respond(np.array([[-4.0]]), np.array([[3.6]]), u[:, None], step, delay)[:, 0]
    return {"t": step * np.arange(len(u)), "u": u, "y": y + noise * random.normal(size=len(u))}


@pytest.mark.parametrize("delay", [0.03, 0.08, 0.24, 0.275, 3.1])
def test_a_dead_time_is_found_and_written_with_its_range(delay):
    found = fit(LAG, lag_log(delay))
    low, high = found.scenario.prior.actuator.delay
    assert delay - 0.005 < low < delay < high < delay + 0.005 and low < found.scenario.actuator.delay < high
    assert found.delay_range.tolist() == [[low, high]] and found.delay[0] == found.scenario.actuator.delay
    assert abs(found.A + 4) < found.A_error < 0.1 and abs(found.B - 3.6) < found.B_error < 0.1
    assert found.ok and says(found, "written as actuator.delay") and "delay" in repr(found)


def test_exact_readings_give_the_dead_time_exactly():
    found = fit(LAG, lag_log(0.275, noise=0))
    np.testing.assert_allclose([found.A[0, 0], found.B[0, 0], found.delay[0]], [-4, 3.6, 0.275], rtol=1e-5)


def test_no_dead_time_is_written_if_there_is_none():
    found = fit(LAG, lag_log(0.0))
    assert found.scenario.actuator is None and not found.delay_range.any() and not found.warnings


def test_a_stated_dead_time_is_taken_as_known_and_a_range_is_narrowed():
    log, sampled = lag_log(0.24), {"simulation.sample_time": 0.08}
    known = fit(LAG, log, **sampled, **{"actuator.delay": 0.24})
    assert known.delay_range.tolist() == [[0.24, 0.24]] and known.scenario.prior.actuator is None
    assert abs(known.A + 4) < known.A_error < 0.1 and not known.warnings
    low, high = fit(LAG, log, **sampled, **{"prior.actuator.delay": [0.1, 0.6]}).scenario.prior.actuator.delay
    assert 0.235 < low < 0.24 < high < 0.245
    wrong = fit(LAG, log, **sampled, **{"actuator.delay": 0.2})
    assert says(wrong, "samples late") and wrong.scenario.actuator.delay == 0.2


def test_a_dead_time_that_a_stated_range_excludes_is_warned_of():
    found = fit(LAG, lag_log(0.24), **{"simulation.sample_time": 0.08, "prior.actuator.delay": [0.1, 0.2]})
    assert says(found, "later than the dead times that were tried")


def test_a_dead_time_of_many_samples_makes_a_scenario_that_can_be_run():
    u = np.repeat(np.random.default_rng(1).uniform(-1, 1, 30), 100)
    found = fit(LAG, lag_log(0.6, u, step=0.002))
    assert found.delay_range[0, 0] < 0.6 < found.delay_range[0, 1] < 0.61
    assert found.ok and found.scenario.simulation.sample_time == 0.004


def test_each_input_has_its_own_dead_time():
    rig = drawn.lags(np.random.default_rng([1, 0]), states=2, inputs=2)
    found = drawn.fit(rig)
    assert drawn.judge(rig, found).holds and np.ptp(found.delay_range, axis=1).max() < 0.2 * np.ptp(rig.delay)
    assert found.scenario.prior.actuator.delay.tolist() == found.delay_range.tolist()


def test_the_deeper_of_two_valleys_is_found():
    """From the middle of the ranges, and from starts all over them, a search ends at k3 = 0.040."""
    rig = drawn.tanks(np.random.default_rng([1, 5]))
    outcome = drawn.judge(rig, drawn.fit(rig))
    assert outcome.holds and outcome.width < 0.02 and not outcome.is_warned


def test_two_solutions_that_fit_alike_are_both_held():
    rig = drawn.tanks(np.random.default_rng([1, 12]), is_late=True)
    found, (k1, k3, k4) = drawn.fit(rig), rig.truth.values()
    assert drawn.judge(rig, found).holds and found.delay[0] > 0 and says(found, "a second solution")
    # The other gives each tank the time constant of the other, at the same steady gain.
    low, high = found.parameter_ranges["k3"]
    assert low < k1**2 / k3 < high and 0.8 * k4 < found.parameter_ranges["k4"][0]


@pytest.mark.parametrize("seed", range(3))
def test_one_sine_does_not_fix_three_numbers(seed):
    rig = drawn.spring(np.random.default_rng(seed), sines=1)
    found = drawn.fit(rig)
    assert says(found, "u was one sine") and drawn.judge(rig, found).holds and found.B_error[1, 0] > 0.3


def test_one_sine_fixes_two_numbers_and_two_sines_fix_three():
    found = fit(LAG, lag_log(0.0, np.sin(0.3 * np.arange(400))))
    assert abs(found.A + 4) < found.A_error < 0.2 and not found.warnings
    rig = drawn.spring(np.random.default_rng(0), sines=2)
    outcome = drawn.judge(rig, drawn.fit(rig))
    assert outcome.holds and outcome.width < 0.05 and not outcome.is_warned


def test_one_sine_is_not_called_feedback_when_every_state_is_logged():
    t, random = 0.1 * np.arange(1600), np.random.default_rng(0)
    u = np.sin(0.9 * t)[:, None]
    x = drawn.respond(np.array([[0, 1], [-1.4, -0.7]]), np.array([[0], [1.0]]), u, 0.1)
    log = pd.DataFrame(np.c_[t, x + 0.01 * random.normal(size=x.shape), u], columns=["t", "p", "v", "u"])
    found = fit({"plant": {"state_names": ["p", "v"], "input_names": ["u"]}}, log[1000:])
    assert says(found, "u was one sine") and not says(found, "pure feedback") and not found.ok


def test_the_operating_point_of_a_root_comes_from_the_log():
    rig = drawn.tanks(np.random.default_rng([1, 5]))
    found, (k1, k3, k4) = fit(drawn.TANKS, rig.log), rig.truth.values()
    point, u = found.scenario.operating_point, rig.log["u"].mean()
    np.testing.assert_allclose([*point.x, *point.u], [(k4 * u / k1) ** 2, (k4 * u / k3) ** 2, u], rtol=0.01)
    assert found.ok and says(found, "operating point is taken from the logs")
    with pytest.raises(sqjax.InputError, match=r"operating_point: the slope of the rate of upper"):
        fit(drawn.TANKS, rig.log, **{"operating_point": {"x": [0, 0], "u": 0}})


def test_a_tank_that_runs_dry_is_fitted():
    """With the pump off, √level falls at k/2 until it is 0. Half of the readings are then below 0."""
    t, random = np.arange(400.0), np.random.default_rng(0)
    level, pump = np.zeros(400), np.where((t // 100) % 2 == 0, 1.0, 0.0)
    for row in range(399):
        level[row + 1] = level[row]
        for _ in range(100):
            level[row + 1] = max(level[row + 1] + 0.01 * (0.2 * pump[row] - 0.1 * level[row + 1] ** 0.5), 0)
    scenario = {
        "plant": {"state_names": ["level"], "input_names": ["pump"], "equations": ["b*pump - k*sqrt(level)"]},
        "prior": {"parameters": {"b": [0.02, 1], "k": [0.01, 1]}},
    }
    found = fit(scenario, {"time_s": t, "pump": pump, "level": level + 0.01 * random.normal(size=400)})
    assert says(found, "the equations have no value") and found.ok
    for name, truth in {"b": 0.2, "k": 0.1}.items():
        assert (
            0.8 * truth
            < found.parameter_ranges[name][0]
            < truth
            < found.parameter_ranges[name][1]
            < 1.2 * truth
        )


def test_a_row_that_is_cut_short_is_counted(tmp_path):
    (path := tmp_path / "log.csv").write_text(pd.DataFrame(lag_log(0.0)).to_csv(index=False) + "32.0,1")
    found = fit(LAG, path)
    assert (found.counts["rows"], found.counts["dropped_rows"]) == (400, 1) and "dropped rows 1" in repr(
        found
    )


def test_the_bounds_hold_on_drawn_logs():
    outcomes = {kind: drawn.campaign(kind, 2, seed=7) for kind in drawn.KINDS}
    assert sum(one.holds.sum() for one in outcomes.values()) >= 0.95 * 2 * len(outcomes)
    assert all((one.has_delay == ("dead time" in kind)).all() for kind, one in outcomes.items())
