"""The barrier QP against SciPy, with each psi derived on paper, and every active set of the QP tried."""

import itertools

import jax
import numpy as np
import pytest
from method_cases import DISCS, summary
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import sqjax
from benchmarks.campaigns import methods

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

SAMPLED = {"simulation.sample_time": 0.02}
# Three integrators, with |x1| <= 0.6.
CHAIN = {"A": np.eye(3, k=1), "B": np.eye(3, 1, -2), "x0": [0, 0.8, 0.2], "input_limit": 30}


def nearest(nominal, R, a, b):
    """The u nearest to `nominal` with a @ u + b >= 0."""
    for count in range(len(nominal) + 1):
        for active in map(list, itertools.combinations(range(len(b)), count)):
            steer = np.linalg.solve(R, a[active].T)
            multipliers = np.linalg.lstsq(a[active] @ steer, -(a @ nominal + b)[active])[0]
            u = nominal + steer @ multipliers
            if (multipliers >= 0).all() and (a @ u + b >= -1e-9).all():
                return u
    raise AssertionError("the QP is infeasible")


def exact_cost(scenario, rows, rate_of=None, linear=None):
    A, B = linear or (scenario.plant.A, scenario.plant.B)
    (M, R), limit, m = scenario.cost_matrices(), scenario.plant.input_limit, scenario.m
    K = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, M, R))

    def field(t, y):
        x, (a, b) = y[:-1], rows(t, y[:-1])
        u = nearest(-K @ x, R, np.vstack([a, np.eye(m), -np.eye(m)]), np.r_[b, np.full(2 * m, limit)])
        return [*(rate_of(x, u) if rate_of else A @ x + B @ u), (x @ M @ x + u @ R @ u) / 2]

    span, start = (0, scenario.simulation.duration), [*scenario.plant.x0, 0]
    return solve_ivp(field, span, start, rtol=1e-10, atol=1e-12).y[-1, -1]


def disc_rows(scenario):
    (cx, cy, speed), rate = scenario.plant.parameters.values(), scenario.safety.rate

    def rows(t, x):
        away = x[:2] - np.array([[cx + speed * t, cy], [-1, 0.5]])
        closing = x[2:] - np.array([[speed, 0], [0, 0]])
        h, slope = np.sum(away**2, axis=1) - 0.25, 2 * np.sum(away * closing, axis=1)
        return 2 * away, 2 * np.sum(closing**2, axis=1) - 2 * away @ x[2:] + 2 * rate * slope + rate**2 * h

    return rows


def test_two_discs_cost_what_scipy_gives():
    found = summary(DISCS)
    assert (found.status, found.unproven_time) == ("ok", 0) and 0 < found.filter_time < 20
    assert found.cost == pytest.approx(23.457695, abs=2e-6)
    assert found.min_margin == pytest.approx(0.095974, abs=2e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"plant.parameters.speed": 0.15, "safety.rate": 2},
        {"plant.input_limit": 0.8},
        {"cost.R": 0.3, "plant.parameters.speed": -0.05, "plant.input_limit": 1.5, "safety.rate": 1.5},
    ],
    ids=["a disc that moves", "a limit that binds", "both"],
)
def test_it_is_the_exact_qp(changes):
    scenario = DISCS.replace(changes)
    found = summary(scenario)
    assert (found.status, found.unproven_time) == ("ok", 0)
    assert found.cost == pytest.approx(exact_cost(scenario, disc_rows(scenario)), rel=2e-6)


@pytest.mark.parametrize("turn", [0, 1], ids=["as it is", "in turned coordinates"])
def test_a_relative_degree_of_three(turn):
    Q = np.linalg.qr(np.eye(3) + turn * np.random.default_rng(0).normal(size=(3, 3)))[0]
    plant = CHAIN | {"A": Q @ CHAIN["A"] @ Q.T, "B": Q @ CHAIN["B"], "x0": Q @ CHAIN["x0"]}
    polytope = {"kind": "polytope", "F": [Q[:, 0], -Q[:, 0]], "g": 0.6}
    tables = {"plant": plant, "safe_set": polytope, "safety": {"kind": "cbf", "rate": 4}}
    scenario = sqjax.load_scenario(tables | {"learner": {"kind": "lqr"}, "simulation": {"duration": 8}})

    def rows(t, x):
        sides, (position, speed, acceleration) = np.array([-1, 1]), Q.T @ x
        return sides[:, None], sides * (12 * acceleration + 48 * speed + 64 * position) + 64 * 0.6

    found = summary(scenario)
    assert (found.status, found.unproven_time) == ("ok", 0) and found.filter_time > 0.5
    assert found.cost == pytest.approx(exact_cost(scenario, rows), rel=2e-6)


def test_a_nonlinear_plant_with_coupled_inputs_and_mixed_degrees():
    plant = {"equations": ["x2", "sin(x1) + (2 + x1^2)*u1 + u2"], "x0": [0.2, 0.6], "input_limit": 50}
    scenario = sqjax.load_scenario(
        {
            "plant": plant,
            "cost": {"M": 0.1, "R": [[1, 0.4], [0.4, 0.5]]},
            "safe_set": {"kind": "constraints", "h": ["0.4 - x1", "x2 + 0.1"]},
            "safety": {"kind": "cbf", "rate": 5},
            "learner": {"kind": "lqr"},
            "simulation": {"duration": 8},
        }
    )

    def rows(t, x):
        g, drift = np.array([2 + x[0] ** 2, 1]), np.sin(x[0])
        return np.array([-g, g]), np.array([25 * (0.4 - x[0]) - 10 * x[1] - drift, drift + 5 * (x[1] + 0.1)])

    def rate_of(x, u):
        return x[1], np.sin(x[0]) + (2 + x[0] ** 2) * u[0] + u[1]

    linear = np.array([[0, 1], [1, 0]]), np.array([[0, 0], [2, 1]])
    assert summary(scenario).cost == pytest.approx(exact_cost(scenario, rows, rate_of, linear), rel=2e-6)


@pytest.mark.parametrize("clock", [{}, SAMPLED], ids=["continuous", "sampled"])
def test_a_state_that_rests_against_a_constraint_is_safe(clock):
    head_on = {"plant.parameters.cy": 1.75, "plant.x0": [-2.5, 2.5, 0, 0], "safety.rate": 5}
    found = summary(DISCS, head_on | clock | {"simulation.duration": 10})
    assert (found.status, found.unproven_time) == ("ok", 0) and 0 < found.min_margin < 1e-7


def test_a_hold_costs_in_proportion_to_its_length():
    excess = [summary(DISCS, {"simulation.sample_time": h}).cost - 23.457695 for h in (0.02, 0.002)]
    assert excess[0] / excess[1] == pytest.approx(10, rel=0.05)


def test_an_infeasible_qp_brakes_as_hard_as_it_can_and_is_not_proven():
    changes = {"plant.parameters.cy": 2.5, "plant.input_limit": 0.05, "plant.x0": [-2.5, 2.5, 1.5, 0]}
    with pytest.warns(sqjax.SqjaxWarning, match="had no proof"):
        run = sqjax.run(DISCS.replace(changes | {"safety.rate": 10}), samples=0)
    found = run.summary
    assert found.status == "unsafe" and found.unproven_time == pytest.approx(found.end_time, rel=1e-6)
    assert found.x[2] == pytest.approx(1.55 * np.exp(-found.end_time) - 0.05, rel=1e-5)


def test_a_start_that_moves_towards_a_limit_too_fast_is_not_proven():
    assert summary(DISCS, {"plant.x0": [-2.5, 2.5, 0.8, -0.5]}).unproven_time > 0


@pytest.mark.parametrize("damping", [0.01, 2.99])
def test_a_fixed_gain_is_safe_at_either_end_of_the_prior(damping):
    learner = {"kind": "fixed", "gain": [[3, 0, 0.5, 0], [0, 3, 0, 0.5]]}
    plant = {"plant.A[2,2]": -damping, "plant.A[3,3]": -damping}
    found = summary(DISCS, {"learner": learner, "safety.rate": 3} | plant | SAMPLED)
    assert (found.status, found.unproven_time) == ("ok", 0)


@pytest.mark.slow
def test_the_discs_are_kept_while_identify_learns_and_the_bounds_close():
    found = summary(DISCS, {"learner.kind": "identify"})
    assert (found.status, found.unproven_time) == ("ok", 0) and found.gain_error < 1e-6
    assert found.cost == pytest.approx(23.457695, rel=1e-3)


def test_a_model_with_no_bounds_proves_nothing_and_no_model_is_refused():
    fixed = {"learner": {"kind": "fixed", "gain": np.eye(2, 4)}, "simulation.duration": 1} | SAMPLED
    guess = DISCS.replace(fixed | {"prior.A_error": None})
    assert "no bounds" in sqjax.check(guess).warnings[0]
    assert summary(guess).unproven_time == pytest.approx(1)
    with pytest.raises(sqjax.InputError, match=r'safety\.kind: "cbf" needs a model'):
        DISCS.replace(fixed | {"prior": None})


def test_a_change_of_the_plant_voids_the_proof_and_check_says_so():
    change = {"time": 1, "A": np.eye(4, k=2) - np.diag([0, 0, 2, 2])}
    report = sqjax.check(DISCS.replace({"learner.kind": "identify", "plant.change": change}))
    assert any("tells nothing after the change" in warning for warning in report.warnings)


def test_a_controller_never_reads_the_plant_and_resumes_from_its_file(tmp_path):
    scenario = DISCS.replace(SAMPLED | {"learner": {"kind": "fixed", "gain": 3 * np.eye(2, 4)}})
    controller, other = (sqjax.Controller(one) for one in (scenario, scenario.replace({"plant.A[2,2]": -2})))
    u, state, flag = controller.step(controller.init(), scenario.plant.x0)
    assert flag == sqjax.Flag.OK and not np.allclose(u, [7.5, -7.5])
    np.testing.assert_array_equal(u, other.step(other.init(), scenario.plant.x0)[0])
    controller.save(tmp_path / "controller.json", state)
    loaded, again = sqjax.Controller.load(tmp_path / "controller.json")
    reading = [-2.4, 2.4, 0.1, -0.1]
    np.testing.assert_array_equal(loaded.step(again, reading)[0], controller.step(state, reading)[0])
    assert controller.step(controller.init(), [-2.3, 2, 5, 0])[2] == sqjax.Flag.UNPROVEN


@pytest.mark.slow
def test_slopes_and_sweeps_are_those_of_single_runs():
    scenario, keys = DISCS.replace({"simulation.rtol": 1e-10}), ["safety.rate", "plant.parameters.cx"]
    for key, slope in sqjax.sensitivity(scenario, keys).items():
        above, below = (
            summary(scenario, {key: scenario.numbers()[key] + step}).cost for step in (1e-3, -1e-3)
        )
        assert slope == pytest.approx((above - below) / 2e-3, rel=1e-3), key
    rates = np.linspace(0.8, 3, 16)
    swept = sqjax.sweep(scenario, axes={"safety.rate": rates}, progress=False).isel({"safety.rate": 5})
    alone = summary(scenario, {"safety.rate": rates[5]})
    assert float(swept.cost) == pytest.approx(alone.cost, rel=1e-7) and swept.unproven_time == 0
    assert float(swept.filter_time) == pytest.approx(alone.filter_time, rel=1e-3)


@pytest.mark.slow
def test_a_loop_of_parts_has_a_slope_in_reverse_mode(float64):
    def cost(x0):
        parts = {"safe_set": sqjax.Constraints(["0.6 - x1"]), "safety": sqjax.CBF(4.0)}
        plant = sqjax.LinearPlant(CHAIN["A"], CHAIN["B"], x0)
        simulation = sqjax.Simulation(4.0, sample_time=0.02)
        return sqjax.simulate(
            sqjax.ClosedLoop(plant, sqjax.Cost(), sqjax.LQR(), simulation, **parts)
        ).summary.cost

    x0, step, cost = np.array(CHAIN["x0"]), 1e-5 * np.ones(3), jax.jit(cost)
    difference = (cost(x0 + step) - cost(x0 - step)) / 2
    np.testing.assert_allclose(jax.grad(cost)(x0) @ step, difference, rtol=1e-4)


@pytest.mark.slow
def test_no_proven_run_is_unsafe_on_drawn_problems():
    rates = methods.among_obstacles("a limit, degree 3", 0.001, runs=8, seed=0)
    assert rates["unsafe with no filter"][0] == 8 and rates["proven throughout"][0] >= 6
    assert rates["proven, but unsafe"][0] == 0
