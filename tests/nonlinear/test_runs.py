"""Runs of nonlinear plants, against SciPy."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr
from matplotlib.figure import Figure
from rigs import CART_POLE, RIGS, cart_pole, quadrotor
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from scipy.linalg import solve_continuous_are

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")

GAIN = np.array([[-3.2, -5.9, -52.0, -13.6]])
SWING = {
    "plant": CART_POLE | {"x0": [0, 0, 0.35, 0]},
    "cost": {"M": 1, "R": 0.1},
    "learner": {"kind": "fixed", "gain": GAIN},
    "simulation": {"duration": 10},
}
TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


def swing_cost(length):
    def rate(t, z):
        x, u = z[:4], -GAIN @ z[:4]
        return [*cart_pole(t, x, u, CART_POLE["parameters"] | {"l": length}), (x @ x + 0.1 * u @ u) / 2]

    return solve_ivp(rate, (0, 10), [0, 0, 0.35, 0, 0], **TIGHT).y[-1, -1]


def test_the_cost_alone_and_in_a_sweep():
    summary = sqjax.run(SWING, samples=0).summary
    assert summary.cost == pytest.approx(swing_cost(0.5), rel=1e-5)
    A = np.array([[0, 1, 0, 0], [0, 0, -2.94 / 4.1, 0], [0, 0, 0, 1], [0, 0, 32.34 / 2.05, 0]])
    P = solve_continuous_are(A, np.array([[0], [4 / 4.1], [0], [-3 / 2.05]]), np.eye(4), 0.1)
    assert summary.optimal_cost == pytest.approx(0.35**2 * P[2, 2] / 2, rel=1e-9)
    lengths = np.linspace(0.3, 0.7, 12)
    swept = sqjax.sweep(SWING | {"sweep": {"plant.parameters.l": lengths}})
    np.testing.assert_allclose(swept.cost, [swing_cost(length) for length in lengths], rtol=1e-5)


def test_the_slope_of_the_cost_in_the_poles_length():
    slope = sqjax.sensitivity(SWING, "plant.parameters.l")["plant.parameters.l"]
    assert slope == pytest.approx((swing_cost(0.5001) - swing_cost(0.4999)) / 2e-4, rel=1e-3)


def test_a_linear_plant_as_equations_gives_the_results_of_its_matrices():
    matrices = {
        "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "learner": {"kind": "paper"},
        "simulation": {"duration": 5},
    }
    written = sqjax.load_scenario(matrices, set={"plant.equations": ["x2", "1.6*x1 + 2.8*x2 + u1"]})
    one, other = (sqjax.run(scenario, samples=0) for scenario in (matrices, written))
    for name in ("cost", "optimal_cost", "peak_input", "min_margin", "x", "gain", "critic", "gain_error"):
        np.testing.assert_allclose(other.summary[name], one.summary[name], rtol=1e-7, err_msg=name)


def drain(t, x, u, p):
    return u - jnp.sqrt(x) - p["leak"] * t


def test_a_rate_that_stops_being_finite_is_a_status_and_the_run_outlives_its_function(tmp_path):
    scenario = {
        "plant": {"function": drain, "parameters": {"leak": 1}, "x0": [1], "input_names": ["inflow"]},
        "operating_point": {"x": 1, "u": 1},
        "learner": {"kind": "fixed", "gain": 0},
    }
    run = sqjax.run(scenario, samples=0)
    rate, empty = lambda t, x: 1 - np.sqrt(np.abs(x)) - t, lambda t, x: x[0]
    assert run.summary.status == "diverged"
    assert run.summary.end_time == pytest.approx(
        solve_ivp(rate, (0, 3), [1], events=empty, **TIGHT).t_events[0][0], rel=1e-4
    )
    assert any("plant.function: the rate of x1 is not finite at t = " in one for one in run.warnings)
    run.save(tmp_path)
    opened = sqjax.load_run(tmp_path)
    assert opened.scenario == run.scenario and opened.to_control().A == [[-0.5]]
    with pytest.raises(sqjax.InputError, match="was the Python function drain"):
        sqjax.run(opened.scenario)
    assert (
        sqjax.run(opened.scenario.replace({"plant.function": drain}), samples=0).summary.cost
        == run.summary.cost
    )


def drive(scenario, controller, rate):
    """SciPy integrates the plant between samples, with the noise that the scenario's seed draws."""
    h, reference, true = controller.sample_time, scenario.reference, scenario.plant.parameters
    C, (M, R) = (
        np.eye(scenario.n) if scenario.sensors is None else scenario.sensors.C,
        scenario.cost_matrices(),
    )
    rest = np.full(scenario.m, true["m"] * true["g"] / 2 if rate is quadrotor else 0.0)
    z, state = np.append(scenario.plant.x0, 0), controller.init()
    for sample in range(round(scenario.simulation.duration / h)):
        y, r = C @ z[:-1], reference.values[reference.times <= (sample + 0.5) * h][-1]
        if scenario.noise is not None:
            with jax.enable_x64(True):
                key = jax.random.fold_in(jax.random.key(0), sample)
                y = y + scenario.noise.std * np.asarray(jax.random.normal(key, y.shape))
        u, state, _ = controller.step(state, y)

        def field(t, z, u=u, goal=r @ reference.output):
            x, v = z[:-1] - goal, u - rest
            return [*rate(t, z[:-1], u, true), (x @ M @ x + v @ R @ v) / 2]

        z = solve_ivp(field, (0, h), z, rtol=1e-9, atol=1e-12).y[:, -1]
    return z[-1], np.abs(reference.output @ z[:-1] - r).max(), state


@pytest.mark.parametrize(
    "rig", [rig if rig == "quadrotor" else pytest.param(rig, marks=pytest.mark.slow) for rig in RIGS]
)
def test_a_rig_reaches_its_set_point_as_its_controller_does_on_scipys_plant(rig, tmp_path):
    scenario = sqjax.load_scenario(RIGS[rig])
    untold = scenario.to_dict()
    for name in scenario.prior.parameters or ():
        del untold["plant"]["parameters"][name]
    controller = sqjax.Controller(untold)
    cost, missed, state = drive(scenario, controller, quadrotor if rig == "quadrotor" else cart_pole)
    assert missed < 0.01

    controller.save(tmp_path / "controller.json", state)
    saved = json.loads((tmp_path / "controller.json").read_text())["numbers"]
    assert not [key for key in saved if key.startswith(("plant.A", "plant.parameters"))]
    assert ("plant.B" in saved) == (rig == "hard-start")

    run = sqjax.run(scenario, samples=50)
    assert run.summary.tracking_error < 0.01
    assert run.summary.cost == pytest.approx(cost, rel=1e-3)
    if rig == "quadrotor":
        check_pictures_and_exports(run, tmp_path)


def check_pictures_and_exports(run, folder):
    def levels(ax):
        return {round(line.get_ydata()[0], 9) for line in ax.lines if len(line.get_ydata()) == 2}

    heights, thrusts, outputs, plane = Figure().subplots(4)
    assert {0, 2} <= levels(sqjax.plot.states(run, which=["z"], ax=heights))
    (steps,) = heights.patches
    assert [list(part) for part in steps.get_data()[:2]] == [[1, 1.9], [0, 4, 12]]
    assert {0.0563, 0.2967} <= levels(sqjax.plot.inputs(run, ax=thrusts))
    assert [list(one.get_data()[0]) for one in sqjax.plot.tracking(run, ax=outputs).patches] == [
        [0, -1.5],
        [1, 1.9],
    ]
    ball = run.scenario.replace({"safe_set": {"kind": "ball", "radius": 3}})
    sqjax.plot.phase_plane(type(run)(**vars(run) | {"scenario": ball}), which=["x", "z"], ax=plane)
    corners = plane.patches[0].get_xy()
    np.testing.assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[-3, -2], [3, 4]], atol=1e-9)

    run.save(folder / "run")
    assert sqjax.load_run(folder / "run").scenario == run.scenario
    stored = loadmat(folder / "run" / "run.mat", simplify_cells=True)
    assert stored["B"][3, 0] == pytest.approx(1 / 0.027) and stored["parameters"]["m"] == 0.027
    np.testing.assert_array_equal(stored["reference"]["values"], [[0, 1], [-1.5, 1.9]])


def test_a_store_is_not_resumed_with_another_function_of_the_same_name(tmp_path):
    def sweep(decay):
        plant = {"function": lambda t, x, u, p: p["b"] * u - decay * x, "x0": [1], "input_names": ["u"]}
        tables = {"learner": {"kind": "fixed", "gain": 1}, "sweep": {"plant.parameters.b": [1, 2]}}
        return sqjax.sweep({"plant": plant | {"parameters": {"b": 1}}} | tables, out=tmp_path / "s.zarr")

    for _ in range(2):
        np.testing.assert_allclose(sweep(1.0).cost, [1 / 4, 1 / 6], rtol=1e-6)
    with pytest.raises(sqjax.InputError, match="another scenario"):
        sweep(2.0)

    # As release 0.2 wrote it, with another hash of the function.
    stored = zarr.open_group(tmp_path / "s.zarr", mode="r+", zarr_format=2)
    scenario = json.loads(stored.attrs["scenario"])
    scenario["plant"]["function"]["sha256"] = "0" * 64
    older = {"versions": "sqjax 0.1.0, jax 0.10.2", "code": "0.2", "fingerprint": "of another hash"}
    stored.attrs.update(older | {"scenario": json.dumps(scenario)})
    zarr.consolidate_metadata(tmp_path / "s.zarr", zarr_format=2)
    with pytest.warns(sqjax.SqjaxWarning, match="is finished"):
        np.testing.assert_allclose(sweep(1.0).cost, [1 / 4, 1 / 6], rtol=1e-6)
