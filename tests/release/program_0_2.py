"""A program written against release 0.2, with each public name, argument, flag and key that it added.

It is never edited: a release on which it fails has broken its users' programs. It leaves defaults free to
improve and results free to gain fields, so it asserts a number only where every setting behind it is stated.

    python program_0_2.py [PART ...]
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path
from typing import ClassVar

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas
import scipy.io
import scipy.linalg
from matplotlib import pyplot
from program_0_1 import attribute, close, command, has, refused, solve

import sqjax

A, B = np.array([[0, 1], [-4, -1.0]]), np.array([[0], [2.0]])
NAMES = {"state_names": ["angle", "speed"], "input_names": ["torque"]}
BOX = {"kind": "box", "lower": [-1, -3], "upper": [1, 3]}
ROUGH = {"A": [[0, 1], [-3.5, -1]], "A_error": [[0, 0], [1, 0.5]], "B": [[0], [2.2]], "B_error": [[0], [0.5]]}
FITTING = """A B offset A_error B_error offset_error noise process_noise first_states sample_time sensor_names
    validation_error horizon undetermined counts converged warnings ok""".split()

# dx/dt = -(x - 20) + 2 (u - 1) + 0.5, which the controller knows exactly.
ROOM = {
    "plant": {"A": [[-1]], "B": [[2]], "offset": 0.5, "x0": [20], "input_lower": 0, "input_upper": 2.5},
    "operating_point": {"x": [20], "u": [1]},
    "prior": {"A": [[-1]], "A_error": 0, "offset": 0.5, "offset_error": 0},
    "reference": {"output": [[1]], "times": [0, 1], "values": [[21], [19.5]], "rate": 0},
    "cost": {"M": 1, "R": 1},
    "learner": {"kind": "fixed", "gain": [[2]], "target": "continuous"},
    "exploration": {"amplitude": 0},
    "simulation": {"duration": 2, "sample_time": 0.125},
}

PENDULUM = {
    "plant": NAMES | {"x0": [0.4, 0], "input_limit": 50, "parameters": {"l": 0.6}},
    "cost": {"M": 1, "R": 1},
    "learner": {"kind": "fixed", "gain": [[30, 6]]},
    "exploration": {"amplitude": 0},
    "simulation": {"duration": 1, "rtol": 1e-9},
}
EQUATIONS = {"plant.equations": ["speed", "9.81/l*sin(angle) + torque*(1 + t^2/pi)"]}

# dx/dt = u, and the gain pushes outwards: each sample multiplies x by 1.125.
OUTWARDS = {
    "plant": {"A": [[0]], "B": [[1]], "x0": [0.5]},
    "cost": {"M": 1, "R": 1},
    "safe_set": {"kind": "box", "lower": -1, "upper": 1},
    "learner": {"kind": "fixed", "gain": [[-1]]},
    "exploration": {"amplitude": 0},
    "simulation": {"duration": 2, "sample_time": 0.125},
}


def pendulum(t, x, u, parameters):
    return jnp.array([x[1], 9.81 / parameters["l"] * jnp.sin(x[0]) + u[0] * (1 + t**2 / jnp.pi)])


class Pendulum(eqx.Module):
    l: float

    def __call__(self, t, x, u):
        return pendulum(t, x, u, {"l": self.l})


def pendulum_by_scipy(length=0.6):
    """The last x and the cost of PENDULUM."""

    def field(t, y):
        u = -30 * y[0] - 6 * y[1]
        return [y[1], 9.81 / length * np.sin(y[0]) + u * (1 + t**2 / np.pi), (y[:2] @ y[:2] + u**2) / 2]

    return solve(field, [0.4, 0, 0])


class Stop(sqjax.AbstractFilter):
    """Lets the next sample reach `wall` and no farther, and has no proof on its first two."""

    wall: float = 0.9

    def init(self, known):
        return jnp.zeros(())

    def correction(self, known, state, now, nominal):
        return jnp.minimum((self.wall - now.x) / known.rig.sample_time - nominal, 0), state + 1

    def is_proven(self, state):
        return state > 2


def stopped_cost(wall=0.9, h=0.125):
    """The cost of OUTWARDS under Stop."""
    x, cost = 0.5, 0.0
    for _ in range(16):
        u = min(x, (wall - x) / h)
        x, cost = x + h * u, cost + (x**2 * h + x * u * h**2 + u**2 * h**3 / 3 + u**2 * h) / 2
    return cost


class Reporter(sqjax.AbstractLearner):
    """A fixed gain, which reports what it is told of the rig."""

    estimates_drift: ClassVar[bool] = True

    def init(self, known):
        return sqjax.LearnerState()

    def gain(self, known, state):
        return jnp.array([[1.0, 0.5]])

    def drift(self, known, state, W, x):
        return 2 * x @ W @ known.prior.A @ x

    def report(self, known, state):
        rig = known.rig
        assert rig.held and rig.disturbance is None
        told = {name: getattr(rig, name) for name in ("time_scale", "sample_time", "C", "noise", "load")}
        told |= {name: getattr(known.prior, name) for name in ("B_error", "offset", "offset_error")}
        told |= {"lower": rig.limits.lower, "upper": rig.limits.upper, "B": known.B}
        return told | {"margin": rig.safe_set.margin(jnp.array([0.25, 0.0]))}


class Probe(sqjax.AbstractFilter):
    """Replaces the input by one of the things that it is shown, so that they can be read from outside."""

    which: float = 0.0
    needs_model: ClassVar[bool] = True
    needs_drift: ClassVar[bool] = True

    @property
    def active(self):
        return jnp.array(True)

    def guarding(self, region, *, passable):
        assert passable and region.margin(jnp.zeros(2)).shape == ()
        return super().guarding(region=region, passable=passable)

    def correction(self, known, state, now, nominal):
        assert isinstance(now, sqjax.Situation) and now.hold is not None and now.exploring.shape == ()
        model, target = now.belief.model, now.target
        shapes = [part.shape for part in (model.A, model.B, model.offset, target.x, target.u)]
        assert shapes == [(2, 2), (2, 1), (2,), (2,), (1,)]
        shown = jnp.stack([now.t, now.x[0], now.belief.gain[0, 1], model.A[0, 1], target.x[0]])
        return shown[jnp.round(now.t / known.rig.sample_time).astype(int) % 5] - nominal, state


def held(h, A=A, B=B):
    """[Phi Gamma] of the plant under a held input."""
    return scipy.linalg.expm(h * np.block([[A, B], [np.zeros((1, 3))]]))[:2]


def keys():
    """Each key is kept as stated, and each number is a leaf of the closed loop under its own name."""
    stated = {
        "plant.offset": [0, 0.1],
        "plant.input_lower": [-3],
        "plant.input_upper": [4],
        "prior.B": [[0], [2.2]],
        "prior.B_error": [[0], [0.5]],
        "prior.offset": [0, 0.05],
        "prior.offset_error": [0, 0.2],
        "sensors.C": [[1, 0]],
        "operating_point.x": [0.1, 0],
        "operating_point.u": [0.5],
        "reference.output": [[1, 0]],
        "reference.times": [0, 1],
        "reference.values": [[0.2], [0.3]],
        "reference.rate": 1.5,
        "safety.horizon": 1.0,
        "learner.first_window": 0.05,
        "exploration.tolerance": 0.02,
        "exploration.budget": 1.5,
        "exploration.boost": 3.0,
    }
    base = {"plant": {"A": A, "B": B, "x0": [0.2, 0]}, "prior": ROUGH, "safe_set": BOX}
    base |= {"safety": {"kind": "predictive"}, "simulation": {"sample_time": 0.025}}
    scenario = sqjax.load_scenario(
        base, set=stated | {"sensors.names": ["encoder"], "learner.target": "held"}
    )
    assert scenario.sensors.names == ("encoder",) and scenario.safety.kind == "predictive"
    assert scenario.learner.target == scenario.choices()["learner.target"] == "held"
    assert scenario.safe_set.radius is None and scenario.plant.equations is None
    with jax.enable_x64(True):
        loop = sqjax.closed_loop(scenario)
    assert loop.target == "held"
    for key, value in stated.items():
        for found in (attribute(scenario, key), scenario.numbers()[key], attribute(loop, key)):
            np.testing.assert_array_equal(found, value, err_msg=key)
    scenario.save("saved.toml")
    assert sqjax.load_scenario("saved.toml") == scenario

    with jax.enable_x64(True):
        parts = {name: getattr(loop, name) for name in ("prior", "sensors", "operating_point", "reference")}
        made = sqjax.ClosedLoop(
            loop.plant, loop.cost, loop.learner, loop.simulation, target="continuous", **parts
        )
    assert made.target == "continuous"
    close(made.reference.values, stated["reference.values"])
    bare = sqjax.load_scenario({"plant": {"A": A, "B": B}})
    assert bare.sensors is bare.operating_point is bare.reference is None


def files():
    Path("design.m").write_text(
        "F = [0 1; -4 -1];\nG = [0 9; 2 9];\nC = [1 0];\nQx = eye(2);\nK = lqr(F, G(:,1), 3*C'*C, 0.5);\n"
    )
    written = command("init design.m --out design.toml --json")
    has(written["variables"], ["plant.A", "plant.B"])
    assert "left_out" in written
    close(scipy.linalg.block_diag(*sqjax.load_scenario("design.toml").cost_matrices()), np.diag([3, 0, 0.5]))

    matrix = "# name: {}\n# type: matrix\n# rows: 2\n# columns: {}\n{}\n\n\n".format
    text = matrix("A", 2, " 0 1\n -4 -1") + matrix("B", 1, " 0\n 2")
    Path("octave.mat").write_text(f"# Created by Octave 9.2.0\n{text}")
    Path("model.m").write_text("sys = ss([0 1; -4 -1], [0; 2], eye(2), 0);\nK = lqr(sys, eye(2), 1);\n")
    for name in ("design.m", "octave.mat", "model.m"):
        plant = sqjax.load_scenario({"plant": {"file": name}}).plant
        close(np.hstack([plant.A, plant.B]), np.hstack([A, B]))

    has(command("init --list --json"), ["cart-pole", "quadrotor"])
    examples = [sqjax.example(name) for name in ("cart-pole", "quadrotor")]
    assert [(one.n, one.m, one.plant.A, one.plant.B) for one in examples] == [
        (4, 1, None, None),
        (6, 2, None, None),
    ]
    assert (Path(sqjax.__file__).parent / "py.typed").exists()


def set_points():
    run = sqjax.run(ROOM, samples=17)
    path, decay = [20.0], np.exp(-0.125)
    for r in [21] * 8 + [19.5] * 8:
        u = np.clip(1 + (r - 20.5) / 2 - 2 * (path[-1] - r), 0, 2.5)
        path.append(20 + decay * (path[-1] - 20) + (1 - decay) * (2 * (u - 1) + 0.5))
    close(run.series.x[:, 0], path)
    close([np.nanmin(run.series.u), np.nanmax(run.series.u)], [0, 2.5], atol=1e-9)
    summary, told = run.summary, run.diagnostics
    close(summary.tracking_error, abs(path[-1] - 19.5), atol=1e-5)
    assert summary.status == "ok" and np.isnan([summary.filter_time, summary.unproven_time]).all()
    close(told.steady_states, [[21], [19.5]])
    close(told.steady_inputs, [[1.25], [0.5]], atol=1e-6)
    close(told.set_point_gauge, [1 / 6, 0.5], atol=1e-6)
    close(told.optimal_gain, (5**0.5 - 1) / 2)
    close([told.exploration_cost, told.safety_cost], 0)

    ax = pyplot.subplots()[1]
    assert sqjax.plot.tracking(run=run, ax=ax) is ax and ax.has_data()
    run.scenario.save("room.toml")
    printed = command("run room.toml --samples 17 --out room --json")
    has(printed, ["tracking_error", "filter_time", "unproven_time", "exploration_cost", "safety_cost"])
    close(sqjax.load_run("room").summary.tracking_error, summary.tracking_error)
    has(scipy.io.loadmat("room/run.mat"), ["operating_point", "reference"])

    controller = sqjax.Controller(ROOM)
    u, state, flag = controller.step(controller.init(), [20.75])
    close(u, 1.25 + 2 * 0.25)
    u, state, flag = controller.step(state, [20.25], reference=[20.5])
    close([*u, *controller.step(state, [20.5])[0]], [1 + 2 * 0.25, 1])
    assert flag == sqjax.Flag.OK and controller.step(state, [20.5], reference=[40])[2] == sqjax.Flag.HELD_BACK
    assert [sqjax.Flag.HELD_BACK, sqjax.Flag.UNPROVEN] == [3, 4]


def equations():
    scenario = sqjax.load_scenario(PENDULUM, set=EQUATIONS)
    assert scenario.plant.A is scenario.plant.B is None and scenario.plant.parameters["l"] == 0.6
    assert list(scenario.plant.equations) == EQUATIONS["plant.equations"]
    run = sqjax.run(scenario, samples=0)
    close([*run.summary.x, run.summary.cost], pendulum_by_scipy(), rtol=1e-5)
    close(run.settings["plant.A"], [[0, 1], [9.81 / 0.6, 0]])
    close(run.settings["plant.B"], [[0], [1]])

    results = sqjax.sweep(scenario, axes={"plant.parameters.l": [0.5, 0.7]}, progress=False)
    close(results.cost, [pendulum_by_scipy(length)[2] for length in (0.5, 0.7)], rtol=1e-5)
    has(results, ["diagnostics.optimal_gain", "tracking_error", "filter_time", "unproven_time"])
    has(results.attrs, ["computation", "code", "traced_by"])

    guard = {"safe_set": BOX, "safety": {"kind": "safeguard"}, "prior.parameters": {"l": [0.5, 0.7]}}
    ranged = scenario.replace(guard | {"learner": {"kind": "identify"}, "exploration": None})
    close(ranged.prior.parameters["l"], [0.5, 0.7])
    report = sqjax.check(ranged)
    assert report.certified
    assert report.departure[0] < 1e-9 < report.departure[1] and 0 < report.needed_input[0] <= 50
    ranged.save("ranged.toml")
    has(
        command("check ranged.toml --set plant.parameters.l=0.55 --json"),
        ["departure", "needed_input", "savable"],
    )

    functions = "sin cos tan sinh cosh tanh asin acos atan asinh atanh exp abs sign".split()
    terms = [f"{name}(x1)" for name in functions] + [f"{name}(x1, 1)" for name in ("atan2", "min", "max")]
    terms += [f"{name}(2 + x1)" for name in "acosh log log2 log10 sqrt".split()]
    assert sqjax.load_scenario({"plant": {"equations": ["u1 + " + " + ".join(terms)], "x0": [0.1]}}).n == 1


def functions():
    system = control.nlsys(pendulum, states=2, inputs=1, params={"l": 0.6})
    for changes in ({"plant.function": Pendulum(0.6), "plant.parameters": None}, {"plant.system": system}):
        scenario = sqjax.load_scenario(PENDULUM, set=changes).replace({"plant.parameters.l": 0.5})
        assert scenario.plant.parameters["l"] == 0.5 and sqjax.check(scenario).stabilisable

    run = sqjax.run(sqjax.load_scenario(PENDULUM, set={"plant.function": pendulum}), samples=0)
    close([*run.summary.x, run.summary.cost], pendulum_by_scipy(), rtol=1e-5)
    run.save("stored")
    stored = sqjax.load_run("stored").scenario
    with refused("plant.function"):
        sqjax.run(stored, samples=0)
    close(sqjax.run(stored.replace({"plant.function": pendulum}), samples=0).summary.cost, run.summary.cost)


def own_filter():
    run = sqjax.run(OUTWARDS, samples=0, safety=Stop())
    summary = run.summary
    assert summary.status == "ok" and run.settings["safety.wall"] == 0.9
    # 0.5 times 1.125^5 is the first past 0.9, so the filter acts from the fifth sample on.
    close([summary.cost, summary.filter_time, summary.unproven_time], [stopped_cost(), 1.5, 0.25])
    with jax.enable_x64(True):
        loop = sqjax.closed_loop(OUTWARDS, safety=Stop(0.8))
        assert (
            isinstance(loop.safety, sqjax.AbstractFilter) and loop.safety.wall == 0.8 and loop.safety.active
        )
        traced = jax.eval_shape(lambda: sqjax.simulate(loop)).summary
    assert traced.filter_time.shape == traced.unproven_time.shape == traced.tracking_error.shape == ()
    assert not (Stop.needs_model or Stop.needs_drift)

    controller = sqjax.Controller(OUTWARDS, safety=Stop(0.7))
    _, state, flag = controller.step(controller.init(), [0.5])
    assert flag == sqjax.Flag.UNPROVEN
    controller.save("controller.json", controller.step(state, [0.55])[1])
    loaded, state = sqjax.Controller.load("controller.json", safety=Stop())
    u, _, flag = loaded.step(state, [0.675])
    close(u, 0.2)
    assert flag == sqjax.Flag.OK


def own_filter_varied():
    results = sqjax.sweep(OUTWARDS, axes={"safety.wall": [0.6, 0.75]}, safety=Stop(), progress=False)
    close(results.cost, [stopped_cost(0.6), stopped_cost(0.75)])
    slope = sqjax.sensitivity(OUTWARDS, "safety.wall", safety=Stop(0.75))["safety.wall"]
    close(slope, (stopped_cost(0.75 + 1e-6) - stopped_cost(0.75 - 1e-6)) / 2e-6, rtol=1e-5)
    # With no steps the search only screens, and so has no gradient to compile.
    search = {"tune": {"screen": 7, "starts": 1, "steps": 0}}
    tuned = sqjax.tune(
        OUTWARDS | search, parameters={"safety.wall": [0.6, 0.95]}, safety=Stop(), progress=False
    )
    close(tuned.objective, stopped_cost(tuned.values["safety.wall"]))
    assert tuned.met and tuned.objective < stopped_cost()


def what_parts_are_told():
    tables = {
        "plant": {"input_lower": -3, "input_upper": 4},
        "prior": ROUGH | {"offset": [0, 0.05], "offset_error": [0, 0.2]},
        "sensors": {"C": [[1, 0]]},
        "reference": {"output": [[1, 0]], "values": [[0.125]]},
        "safe_set": {"kind": "ball", "radius": 1},
        "learner": {"target": "held"},
        "exploration": {"amplitude": 0},
        "noise": {"std": 1e-4},
        "disturbance": {"kind": "step", "amplitude": [0, 0.1]},
        "simulation": {"sample_time": 0.02, "duration": 5},
    }
    controller = sqjax.Controller(tables, learner=Reporter(), safety=Probe())
    state, x, angles, shown = controller.init(), np.array([0.25, 0]), [], []
    for _ in range(10):
        u, state, _ = controller.step(state, x[:1])
        angles.append(x[0])
        shown.append(u[0])
        x = held(0.02) @ [*x, *u]
    close(shown[5:], [0.1, angles[6], 0.5, 1, 0.125], atol=0.005)
    report = controller.report(state)
    told = {"sample_time": 0.02, "C": [[1, 0]], "noise": 1e-4, "load": [0, 0.1], "lower": -3, "upper": 4}
    told |= {name: tables["prior"][name] for name in ("B", "B_error", "offset", "offset_error")}
    for name, value in (told | {"margin": 1 - 0.25**2}).items():
        close(report[name], value)
    assert report["time_scale"] > 0
    close(report["x_estimate"][0], angles[-1], atol=0.005)


def learning():
    """B and the offset are learnt too, and the gain is the optimum for a held input."""
    h, changed = 0.1, {"time": 0.0, "A": A}
    tables = {
        "plant": {"A": 2 * A, "B": B, "offset": [0, 0.3], "x0": [0.5, 0], "change": changed},
        "prior": ROUGH,
        "cost": {"M": 1, "R": 0.1},
        "learner": {"kind": "identify", "target": "held", "window": 0.2, "first_window": 0.1},
        "exploration": {"amplitude": 0.3, "tolerance": 0.001, "budget": 15, "boost": 2},
        "simulation": {"duration": 20, "sample_time": h},
    }
    run = sqjax.run(tables, samples=0)
    told = run.diagnostics
    learnt = np.column_stack([told.a_estimate, told.b_estimate, told.offset_estimate])
    close(learnt, np.column_stack([A, B, [0, 0.3]]), rtol=0.05, atol=0.05)

    def optimal_gain(A):
        """The weights of one held sample are Van Loan's integral."""
        F = np.block([[A, B], [np.zeros((1, 3))]])
        E = scipy.linalg.expm(h * np.block([[-F.T, np.diag([1, 1, 0.1])], [np.zeros((3, 3)), F]]))
        W, step = E[3:, 3:].T @ E[:3, 3:], held(h, A)
        return control.dlqr(step[:, :2], step[:, 2:], (W + W.T)[:2, :2] / 2, W[2:, 2:], W[:2, 2:])[0]

    close(told.optimal_gain, optimal_gain(A))
    close(told.first_optimal_gain, optimal_gain(2 * A))
    assert run.summary.status == "ok" and run.summary.gain_error < 0.05 and told.exploration_cost > 0


def predictive():
    """The gain alone would carry the position past its limit."""
    tables = {
        "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "x0": [0, 1], "input_limit": 2},
        "prior": {"A": [[0, 1], [0, 0]], "A_error": [[0, 0], [0.05, 0.05]]},
        "safe_set": {"kind": "box", "lower": [-2, -2], "upper": [0.5, 2]},
        "safety": {"kind": "predictive", "horizon": 4.0},
        "learner": {"kind": "fixed", "gain": [[0.5, 1]]},
        "simulation": {"duration": 5, "sample_time": 0.05},
    }
    report = sqjax.check(tables)
    assert report.certified and report.guard == "predictive" and report.savable
    doomed = sqjax.check(sqjax.load_scenario(tables, set={"plant.x0": [0.4, 1.5]}))
    assert not doomed.certified and doomed.savable is False
    summary = sqjax.run(tables, samples=0).summary
    assert summary.status == "ok" and summary.min_margin > 0
    assert summary.filter_time > 0 and summary.unproven_time == 0


def fitting():
    def log(seed):
        random, x, rows = np.random.default_rng(seed), np.array([0.2, 0]), []
        for k, u in enumerate(np.repeat(random.uniform(-1, 1, 50), 10)):
            rows.append([20.0 * k, *(x + random.normal(0, 0.002, 2)), u])
            x = step @ [*x, u]
        return pandas.DataFrame(rows, columns=["clock", "encoder", "speed", "torque"])

    step, columns = held(0.02), {"time": "clock", "angle": 2}
    train, other, test = log(0), log(1), log(2)
    found = sqjax.fit(
        scenario={"plant": NAMES},
        logs=[train, {name: column.to_numpy() for name, column in other.items()}],
        validate=test,
        columns=columns,
        time_unit="ms",
        sample_time=None,
        skip=0.0,
        horizon=10,
        set={"prior": ROUGH},
        progress=False,
    )
    assert isinstance(found, sqjax.Fitting) and found.ok and found.converged and "A[1,0]" in str(found)
    for name, true in {"A": A, "B": B, "offset": 0}.items():
        value, error = getattr(found, name), getattr(found, f"{name}_error")
        assert np.all(np.abs(value - true) <= 2 * error) and np.all(error < 0.2), name
    close(found.noise, 0.002, rtol=0.2)
    close(found.first_states, [[0.2, 0]] * 2, atol=0.01)
    close(found.sample_time, 0.02)
    assert found.process_noise.shape == (2,) and np.all(found.validation_error < 0.01)
    assert (found.sensor_names, found.horizon, found.undetermined) == (("angle", "speed"), 10, ())
    assert found.counts["rows"] == 1000 and isinstance(found.warnings, tuple) and found.plot().axes
    assert not found.parameters and not found.parameter_ranges
    found.save(path="fitted.toml")
    for scenario in (found.scenario, sqjax.load_scenario("fitted.toml")):
        close([scenario.plant.A, scenario.prior.A, scenario.prior.A_error], [found.A, found.A, found.A_error])

    Path("rig.toml").write_text("[prior]\n" + "".join(f"{key} = {value}\n" for key, value in ROUGH.items()))
    train.to_csv("train.csv", index=False)
    np.savez("other.npz", **other)
    scipy.io.savemat("test.mat", {name: column.to_numpy() for name, column in test.items()})
    line = "fit rig.toml train.csv other.npz --validate test.mat --out fitted.toml --column angle=encoder"
    line += """ --set 'plant.state_names=["angle", "speed"]' --set 'plant.input_names=["torque"]'"""
    assert "--force" in command(f"{line} --sample-time 0.02", 2)
    printed = command(f"{line} --column time=clock --time-unit ms --horizon 10 --plot fit.svg --force --json")
    has(printed, [*FITTING, "out", "plot"])
    close(printed["A"], found.A, rtol=1e-3)
    assert "<svg" in Path("fit.svg").read_text(encoding="utf-8")
    printed = command(f"{line} --sample-time 0.02 --skip 0.99 --force --json")
    assert printed["counts"]["rows"] == 900 and printed["horizon"] is None and Path("fitted-fit.png").exists()

    plant = NAMES | {"equations": ["speed", "-k*angle - speed + b*torque"]}
    tables = {"plant": plant, "prior": {"parameters": {"k": [1, 9], "b": [1, 3]}}}
    found = sqjax.fit(tables, train, columns={"angle": "encoder"}, sample_time=0.02, progress=False)
    for name, true in {"k": 4, "b": 2}.items():
        low, high = found.parameter_ranges[name]
        assert true - 0.2 < low < found.parameters[name] < high < true + 0.2


PARTS = [
    keys,
    files,
    set_points,
    equations,
    functions,
    own_filter,
    own_filter_varied,
    what_parts_are_told,
    learning,
    predictive,
    fitting,
]

if __name__ == "__main__":
    sqjax.configure()
    matplotlib.use("agg")
    warnings.simplefilter("ignore", sqjax.SqjaxWarning)
    by_name = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or by_name:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            by_name[name]()
        pyplot.close("all")
        print(f"{name}: ok", flush=True)
