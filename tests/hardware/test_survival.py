"""Hardware that the controller is not told of."""

import numpy as np
import pytest
from hardware_cases import FURUTA, HEATER, TANKS, runge_kutta, tanks

import sqjax
from benchmarks.campaigns import hardware
from benchmarks.campaigns.problems import Structure, sweep_over, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

FIXED_LQG_COST = 2.1  # of the prior's, on the Furuta pendulum


@pytest.fixture(scope="module", params=["none", pytest.param("predictive", marks=pytest.mark.slow)])
def of_tanks(request):
    return sqjax.Controller(sqjax.load_scenario(TANKS).replace({"safety.kind": request.param}))


def drive_tanks(controller, late, delivered=lambda t, u: u, read=lambda t, y: y, frozen=False):
    state, x, random = controller.init(), np.array(TANKS["plant"]["x0"]), np.random.default_rng(0)
    state = controller.freeze(state) if frozen else state
    pipe, flags = [np.full(2, 3.0)] * late, []
    for t in range(0, 2500, 2):
        u, state, flag = controller.step(state, read(t, x[:2] + random.normal(0, 0.03, 2)))
        pipe.append(u)
        x = runge_kutta(tanks, x, delivered(t, pipe.pop(0)), 2)
        flags.append(flag)
    assert x[:2] == pytest.approx(14, abs=0.2) and controller.report(state)["x_estimate"] == pytest.approx(
        x, abs=0.7
    )
    assert sqjax.Flag.OUTSIDE not in flags[-500:]
    return state


@pytest.mark.parametrize("late", [0, 1, 2])
def test_the_tanks_settle_whatever_the_delay(of_tanks, late):
    state = drive_tanks(of_tanks, late)
    assert (sqjax.Flag.REVERTED in of_tanks.conditions(state)) == (late > 0)


@pytest.mark.parametrize("late", [0, 2])
def test_the_tanks_settle_while_learning_is_frozen(of_tanks, late):
    drive_tanks(of_tanks, late, frozen=True)


@pytest.mark.parametrize("late", [0, 2])
@pytest.mark.parametrize(("pump", "start"), [(1, 600), (1, 200), (0, 1000)])
def test_the_tanks_settle_after_a_pump_runs_dry(of_tanks, late, pump, start):
    def delivered(t, u):
        return np.where((np.arange(2) == pump) & (start <= t < start + 60), 0, u)

    drive_tanks(of_tanks, late, delivered)


@pytest.mark.parametrize(("lasts", "size"), [(2, 500), (40, 500), (200, 60), (300, np.nan)])
def test_the_observer_comes_back_after_wild_readings(of_tanks, lasts, size):
    drive_tanks(of_tanks, 0, read=lambda t, y: y + np.array([size, 0]) if 600 <= t < 600 + lasts else y)


def test_a_hidden_state_is_not_lost_when_the_model_is_contradicted():
    """The heater is 19 degrees from its operating point when its power fails for a minute."""
    controller = sqjax.Controller(sqjax.load_scenario(HEATER).replace({"safety.kind": "none"}))
    state, x, random = controller.init(), np.array([20.0, 20.0]), np.random.default_rng(0)
    for t in range(0, 3000, 2):
        u, state, _ = controller.step(state, x[1:] + random.normal(0, 0.1))
        power = 0 if 1500 <= t < 1560 else u[0]
        x = runge_kutta(lambda x, u: np.array([(0.7 * u - x[0]) / 140, (x[0] - x[1]) / 40]), x, power, 2)
        assert t < 1500 or abs(controller.report(state)["x_estimate"][0] - x[0]) < 8
    assert sqjax.Flag.REVERTED in controller.conditions(state) and x == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize(
    "kind",
    ["safeguard", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("kkt", "cbf", "predictive"))],
)
def test_the_furuta_pendulum_costs_at_most_twice_the_fixed_lqg(kind):
    for seed in range(3):
        run = sqjax.run(sqjax.load_scenario(FURUTA).replace({"safety.kind": kind, "simulation.seed": seed}))
        assert run.summary.status == "ok" and run.summary.cost <= 2 * FIXED_LQG_COST
        assert run.summary.gain_error_estimate == 1
        assert any("last good gain" in warning for warning in run.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "runs"),
    [
        (Structure(3, 1, "safeguard"), 100),
        (Structure(3, 1, "safeguard", 2), 240),
        (Structure(2, 1, "predictive"), 180),
    ],
    ids=str,
)
def test_it_keeps_the_limits_that_a_fixed_lqg_keeps(structure, runs):
    for is_ok, cost in hardware.campaign(structure, runs, seed=1).values():
        assert is_ok.mean() >= 0.99 and np.median(cost) < 1.2


def test_a_gain_under_which_the_loop_does_worse_is_given_up():
    """With no bounds, nothing contradicts the prior, and the growing state is the only sign."""
    random = np.random.default_rng(1)
    problems, costs = zip(
        *(hardware.draw_with_hardware(Structure(3, 1), random) for _ in range(40)), strict=True
    )
    untold = {f"prior.actuator.{name}": 0.0 for name in ("delay", "lag", "dead_zone")}
    ideal = {key.removeprefix("prior."): 0.0 for key in untold}
    problems = [
        {k: v for k, v in one.items() if "error" not in k and "safe_set" not in k} | untold
        for one in problems
    ]
    found = sweep_over([*problems, *(one | ideal for one in problems)], tables_of(problems[0]))
    real, without = found["diagnostics.reverted_time"].values.reshape(2, -1)
    assert real.any() and not without.any()
    assert (found.cost.values[:40] / costs).max() < 30
