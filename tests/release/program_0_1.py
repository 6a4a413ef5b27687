"""A program written against release 0.1, with each public name, argument, flag and scenario key.

It is never edited: a release on which it fails has broken its users' programs. It leaves defaults free to
improve and results free to gain fields, so it asserts a number only where every setting behind it is stated.

    python program_0_1.py [PART ...]
"""

import contextlib
import functools
import io
import json
import runpy
import shlex
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path
from typing import ClassVar

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.stats
import xarray
from distributed import Client
from matplotlib import pyplot

import sqjax

A, B, R = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]]), 0.1
P = scipy.linalg.solve_continuous_are(A, B, np.eye(2), R)
SUMMARY = """status cost optimal_cost peak_input min_margin violation_time x gain critic gain_error
    gain_error_estimate excitation saturated_time end_time steps""".split()
SERIES = "t x u u_actor u_safety u_exploration gain margin cost gain_error critic td_error lyapunov".split()
REPORT = """certified stabilisable detectable guard S boundary_point longest_sample_time problems advice
    warnings assumptions""".split()
EXAMPLES = "paper paper-from-nothing f16 cart-pendulum power-system chemical-reactor diesel-engine".split()

PRINTED = {
    "format_version": 1,
    "plant": {"A": A, "B": B, "x0": [1, 1], "state_names": ["angle", "speed"], "input_names": ["torque"]},
    "cost": {"M": np.eye(2), "R": R},
    "safe_set": {"kind": "ball", "radius": 1.5},
    "safety": {"kind": "safeguard", "barrier": "reciprocal", "gain": 0.2},
    "learner": {
        "kind": "paper",
        "critic_gain": 20.0,
        "actor_gain": 0.05,
        "window": 0.01,
        "quu": "known",
        "critic0": [1.0] * 6,
        "actor0": [-3.0, -5.0],
        "actor_bound": 100.0,
    },
    "exploration": {"amplitude": 2.0, "frequencies": [1.0, 2.3, 3.7, 5.9, 8.3, 12.1], "until": 10.0},
    "simulation": {"duration": 2.0},
}
PRINTED_COST = 8.418005648329657  # as release 0.1 gave it

SCALAR = {
    "plant": {"A": [[1.0]], "B": [[1.0]], "x0": [0.5]},
    "cost": {"M": 1.0, "R": 1.0},
    "learner": {"kind": "fixed", "gain": [[3.0]]},
    "exploration": {"amplitude": 0.0},
    "simulation": {"duration": 1.0},
}

OWN = {
    "plant": {"A": A, "B": B, "x0": [0.6, 0.5]},
    "prior": {"A": A, "A_error": 0.25},
    "cost": {"M": 1.0, "R": R},
    "safe_set": {"kind": "ball", "radius": 1.5},
    "safety": {"kind": "kkt", "gain": 0.2, "class_k": "linear", "rate": 0.05},
    "exploration": {"amplitude": 0.5, "frequencies": [3.0], "until": 5.0},
    "simulation": {"duration": 1.0, "rtol": 1e-9},
}


def scalar_cost(a=1.0, k=3.0, x0=0.5):
    return (1 + k**2) * x0**2 * (1 - np.exp(2 * (a - k))) / (4 * (k - a))


class Adaptive(sqjax.AbstractLearner):
    """K = k R⁻¹Bᵀ, with dk/dt = speed xᵀMx. The rest of its state records how its hooks were called."""

    speed: float = 0.3
    estimates_drift: ClassVar[bool] = True
    weight_scale: ClassVar[float] = 1.0

    @property
    def delay(self):
        return jnp.asarray(0.125)

    @property
    def period(self):
        return jnp.asarray(0.3)

    def init(self, known):
        assert isinstance(known, sqjax.Known) and not hasattr(known, "A")
        zero = jnp.zeros(())
        return sqjax.LearnerState(
            weights={"k": zero, "lag": zero, "spent": zero}, memory={"opened": zero, "elapsed": zero}
        )

    def gain(self, known, state):
        return state.weights["k"] * known.steer

    def rate(self, known, state, now, past):
        assert isinstance(now, sqjax.Observation) and isinstance(past, sqjax.Observation)
        power = now.x @ known.cost.M @ now.x
        spending = (power + now.u @ known.cost.R @ now.u) / 2
        return {"k": self.speed * power, "lag": now.t - past.t, "spent": spending}

    def begin(self, known, state, now):
        return state._replace(memory=state.memory | {"opened": now.t})

    def update(self, known, state, now, elapsed):
        weights, memory = state
        return sqjax.LearnerState(weights, memory | {"elapsed": memory["elapsed"] + elapsed})

    def drift(self, known, state, W, x):
        return 2 * x @ W @ known.prior.A @ x

    def trust(self, state):
        return None

    def series(self, known, state, now, past):
        return {"seen_cost": now.cost, "td_error": now.t - past.t}

    def report(self, known, state):
        told = {
            "B": known.B,
            "scale": known.scale,
            "A_error": known.prior.A_error,
            "amplitude": known.exploration.amplitude,
            "frequencies": known.exploration.frequencies,
            "until": known.exploration.until,
        }
        own = {"critic": state.weights["k"][None], "excitation": jnp.asarray(0.5)}
        return state.weights | state.memory | told | own | {"gain_error_estimate": jnp.asarray(0.01)}


class Constant(sqjax.AbstractLearner):
    """The least that a learner can be."""

    k: float = 3.0

    def init(self, known):
        return sqjax.LearnerState()

    def gain(self, known, state):
        return self.k * known.B.T


class Hyperbola(sqjax.AbstractBarrier):
    height: float = 2.0

    def value(self, s):
        return self.height * s / (1 - s)


class HyperbolaWithSlope(Hyperbola):
    wall: ClassVar[float] = 1e-3

    def slope(self, s):
        return self.height / (1 - s) ** 2


def solve(field, start):
    return scipy.integrate.solve_ivp(field, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def adaptive_by_scipy(speed=0.3, height=2.0):
    """The last x, k and cost of OWN under Adaptive and Hyperbola."""

    def field(t, y):
        x, b, s = y[:2], B[:, 0], y[:2] @ y[:2] / 1.5**2
        normal, u = height / (1 - s) ** 2 * 2 * x / 1.5**2, -y[2] * x[1] / R + 0.5 * np.sin(3 * t)
        excess = normal @ (A @ x + b * u) - 0.05 * (1 - s) / (height * s)
        u -= max(excess, 0) / (normal @ b)
        return [*(A @ x + b * u), speed * x @ x, (x @ x + R * u**2) / 2]

    return solve(field, [0.6, 0.5, 0, 0])


GUARDED_SCALAR = SCALAR | {"safe_set": {"kind": "ball", "radius": 1.0}, "safety": {"gain": 0.1}}


def constant_by_scipy(k=3.0, height=2.0):
    """The cost of GUARDED_SCALAR under Constant and Hyperbola."""

    def field(t, y):
        u = -k * y[0] - 0.1 * height * 2 * y[0] / (1 - y[0] ** 2) ** 2
        return [y[0] + u, (y[0] ** 2 + u**2) / 2]

    return solve(field, [0.5, 0])[1]


def close(found, expected, rtol=1e-6, atol=1e-12):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)


def has(holder, names):
    assert [name for name in names if name not in holder] == []


def attribute(holder, key):
    return functools.reduce(getattr, key.split("."), holder)


@contextlib.contextmanager
def refused(word):
    try:
        yield
    except sqjax.InputError as error:
        assert word in str(error), error
    else:
        raise AssertionError(f"bad input was accepted: {word}")


def command(line, status=0):
    """`python -m sqjax`, in this process so that compiled code is shared. Gives the JSON, or all the text."""
    out, err, before = io.StringIO(), io.StringIO(), sys.argv
    sys.argv, found = ["sqjax", *shlex.split(line)], 0
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            runpy.run_module("sqjax", run_name="__main__")
    except SystemExit as ending:
        found = ending.code or 0
    finally:
        sys.argv = before
    assert found == status, f"sqjax {line} exited {found}: {err.getvalue()}"
    return json.loads(out.getvalue()) if "--json" in line else out.getvalue() + err.getvalue()


def keys():
    """Each key is kept as stated, and each number is a leaf of the closed loop under its own name."""
    regression = {"window": 0.04, "actor_gain": 3.0, "forgetting": 0.2, "actor0": [[-3], [-5]]}
    regression["actor_bound"] = 50.0
    printed = {"window": 0.02, "actor_gain": 0.1, "critic_gain": 9.0, "critic0": [1, 2, 3, 4, 5, 6]}
    printed["actor0"] = [[-3], [-5]]
    kkt = {"kind": "kkt", "barrier": "log", "gain": 0.3, "rate": 2.0}
    base = {
        "plant": {"A": A, "B": B, "x0": [0.1, 0.2], "input_limit": [30.0]},
        "cost": {"M": [[2, 0], [0, 1]], "R": [[R]]},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "simulation": {"duration": 2.0, "rtol": 1e-6, "atol": 1e-9, "sample_time": 0.01},
    }
    base["simulation"] |= {"seed": 7, "max_steps": 9000}
    variants = [
        {"prior": {"A": A, "A_error": [[0, 0], [1, 1]]}, "noise": {"std": [1e-3, 2e-3]}},
        {"plant": base["plant"] | {"change": {"time": 1.0, "A": 0.5 * A}}},
        {"safe_set": {"kind": "ellipsoid", "S": [[1, 0.3], [0.3, 2]]}},
        {"safe_set": {"kind": "box", "lower": [-np.inf, -2], "upper": [np.inf, 3]}},
        {"safe_set": {"kind": "polytope", "F": [[1, 1], [-1, -1]], "g": [1, 2]}},
        {"safety": {"kind": "safeguard", "barrier": "reciprocal", "gain": 0.3}},
        {"safety": {"kind": "none"}},
        *({"safety": kkt | {"class_k": name}} for name in ("linear", "cubic", "sqrt")),
        *({"learner": {"kind": kind, **regression}} for kind in ("identify", "value-iteration")),
        *(
            {"learner": {"kind": "paper", "quu": quu, "actor_bound": 50.0, **printed}}
            for quu in ("known", "estimated")
        ),
        {"learner": {"kind": "published", **printed}},
        {"learner": {"kind": "lqr"}},
        {"learner": {"kind": "fixed", "gain": [[5, 8]]}},
        {"exploration": {"amplitude": [0.5], "frequencies": [[1, 2, 3]], "until": 1.5}},
        {"disturbance": {"kind": "step", "amplitude": [0, 0.1], "start": 0.5}},
        {"disturbance": {"kind": "sine", "amplitude": [0, 0.1], "start": 0.5, "frequency": 4.0}},
        {"disturbance": {"kind": "random", "amplitude": [0, 0.1], "hold": 0.2}},
    ]

    def flat(table, prefix=""):
        for name, value in table.items():
            yield from (
                flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]
            )

    for variant in variants:
        scenario = sqjax.load_scenario(base | variant)
        with jax.enable_x64(True):
            loop = sqjax.closed_loop(scenario)
        for key, value in flat(base | variant):
            if isinstance(value, str):
                assert attribute(scenario, key) == scenario.choices()[key] == value, key
                continue
            leaf = attribute(loop, {"learner.gain": "learner.K", "noise.std": "noise"}.get(key, key))
            for found in (attribute(scenario, key), scenario.numbers()[key], leaf):
                np.testing.assert_array_equal(found, value, err_msg=key)
        scenario.save(path="saved.toml")
        assert sqjax.load_scenario("saved.toml") == scenario


def scenarios():
    scenario = sqjax.load_scenario(source=PRINTED, set={"cost.M": [2, 3]})
    assert isinstance(scenario, sqjax.Scenario) and scenario.format_version >= 1
    assert (scenario.n, scenario.m) == (2, 1)
    assert (scenario.plant.state_names, scenario.plant.input_names) == (("angle", "speed"), ("torque",))
    assert all(getattr(scenario, name) is None for name in ("prior", "disturbance", "noise", "sweep", "tune"))
    assert scenario.plant.A.dtype == np.float64 and not scenario.plant.A.flags.writeable
    close(scipy.linalg.block_diag(*scenario.cost_matrices()), np.diag([2, 3, R]))
    again = sqjax.load_scenario(scenario.to_dict())
    assert again == scenario and hash(again) == hash(scenario)

    changed = scenario.replace(changes={"plant.A[1,0]": -3, "learner.kind": "lqr", "exploration": None})
    settings = ["plant.A=[0 1; -3 2.8]", "learner.kind=lqr", "exploration="]
    assert sqjax.load_scenario(scenario, set=settings) == changed != scenario
    close(
        sqjax.load_scenario({"plant": {"A": A, "B": B}, "cost": {"Q": 4}}).cost_matrices()[0], 4 * np.eye(2)
    )

    scipy.io.savemat("plant.mat", {"A": A, "B2": B})
    np.savez("plant.npz", A=A, B=B)
    np.savetxt("A.csv", A, delimiter=",")
    np.save("B.npy", B)
    Path("plant.m").write_text("A = [0 1; 1.6 2.8];\nB = [0; 1];\n")
    system = control.ss(A, B, np.eye(2), 0)
    for source in (
        {"plant": {"file": "plant.mat", "variables": {"B": "B2"}}},
        {"plant": {"file": "plant.npz"}},
        {"plant": {"file": "plant.m"}},
        {"plant": {"A": "A.csv", "B": "B.npy"}},
        {"plant": {"system": system}},
        {"plant": system},
        system,
    ):
        plant = sqjax.load_scenario(source).plant
        close(np.hstack([plant.A, plant.B]), np.hstack([A, B]))
    with refused("safety.gain"):
        scenario.replace({"safety.gain": -1})

    assert [sqjax.example(name=name).n for name in EXAMPLES] == [2, 2, 3, 4, 4, 4, 6]
    has(command("init --list --json"), EXAMPLES)
    assert command("init --json") == command("init paper --force --json")
    assert "--force" in command("init paper", 2)
    written = command("init A.csv B.npy --out mine.toml --set cost.R=0.5 --json")
    assert (written["scenario"], written["states"], written["inputs"]) == ("mine.toml", 2, 1)
    assert sqjax.load_scenario("mine.toml").cost.R == 0.5
    assert "reproduce" in command("--help") and command("--version").strip()[0].isdigit()


def checks():
    report = sqjax.check(scenario=PRINTED)
    assert isinstance(report, sqjax.CheckReport) and "ball" in str(report)
    assert all(hasattr(report, name) for name in REPORT)
    assert report.certified and report.stabilisable and report.detectable and report.guard == "ball"
    close(report.S, np.eye(2) / 1.5**2)
    assert report.assumptions and not report.problems and report.boundary_point is None

    sqjax.load_scenario(PRINTED).save("printed.toml")
    weak = command("check printed.toml --set plant.input_limit=1 --json", 1)
    has(weak, REPORT)
    assert not weak["certified"] and weak["problems"] and weak["advice"]
    close(np.linalg.norm(weak["boundary_point"]), 1.5)
    assert (
        sqjax.check(sqjax.load_scenario(PRINTED, set=["simulation.sample_time=1e-3"])).longest_sample_time > 0
    )

    boxed = OWN | {"safe_set": {"kind": "box", "lower": -3, "upper": 3}}
    designed = sqjax.check(boxed)
    assert designed.guard == "inner-ellipsoid" and np.all(np.diag(np.linalg.inv(designed.S)) <= 9)
    with jax.enable_x64(True):
        close(sqjax.closed_loop(boxed).guarded.S, designed.S)


def runs():
    run = sqjax.run(scenario=PRINTED, samples=21)
    assert isinstance(run, sqjax.Run) and run.scenario == sqjax.load_scenario(PRINTED)
    has(run.summary, SUMMARY)
    has(run.series, SERIES)
    has(run.diagnostics, ["optimal_gain", "ideal_critic", "ideal_actor", "excitation_by_tenth"])
    assert run.summary.status == run.summary["status"] == "ok" and "cost" in str(run)
    close([run.summary.cost, run.summary.peak_input, run.summary.min_margin], [PRINTED_COST, 2312, 1 / 9])
    close(run.summary.gain, [[3.771723349414613, 5.496212189909254]])
    close(run.summary.optimal_cost, P.sum() / 2)
    close(run.diagnostics.optimal_gain, B.T @ P / R)
    close(run.series.u, run.series.u_actor + run.series.u_safety + run.series.u_exploration)
    assert run.settings["safety.gain"] == 0.2 and isinstance(run.warnings, tuple)
    assert (run.state_names, run.input_names) == (("angle", "speed"), ("torque",))

    close(run.to_xarray().x.sel(state="speed").transpose("time"), run.series.x[:, 1])
    close(run.to_pandas()["gain[torque,angle]"], run.series.gain[:, 0, 0])
    close(run.to_control().A, A - B @ run.summary.gain)
    run.to_csv(path="series.csv")
    assert "x[angle]" in Path("series.csv").read_text(encoding="utf-8")
    run.to_mat(path="run.mat")
    close(scipy.io.loadmat("run.mat", simplify_cells=True)["summary"]["cost"], PRINTED_COST)
    run.save(folder="first")
    close(sqjax.load_run(folder="first").series.x, run.series.x, rtol=0)

    for picture, options in (
        (sqjax.plot.states, {"which": ["speed"]}),
        (sqjax.plot.inputs, {"which": [0]}),
        (sqjax.plot.margin, {"label": "mine"}),
        (sqjax.plot.gain, {}),
        (sqjax.plot.gain_error, {"label": "mine"}),
        (sqjax.plot.phase_plane, {"which": ("speed", "angle"), "label": "mine"}),
    ):
        ax = pyplot.subplots()[1]
        assert picture(run=run, ax=ax, **options) is ax and ax.has_data()

    run.scenario.replace({"safety.gain": 1}).save("printed.toml")
    printed = command("run printed.toml --set safety.gain=0.2 --samples 21 --out second --json")
    has(printed, [*SUMMARY, "state_names", "input_names", "warnings"])
    close(printed["cost"], PRINTED_COST)
    assert printed["violation_time"] is None
    has(
        [file.name for file in Path("second").iterdir()],
        [f"run.{x}" for x in "npz toml json csv mat".split()],
    )
    assert command("plot second --states speed,angle --out page.svg --json")["files"] == ["page.svg"]
    assert "<svg" in Path("page.svg").read_text(encoding="utf-8")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopped = sqjax.run(run.scenario.replace({"simulation.max_steps": 5}), samples=21)
    assert stopped.summary.status == "solver-failed" and stopped.warnings
    assert any(issubclass(warning.category, sqjax.SqjaxWarning) for warning in caught)
    assert "solver-failed" in command("run printed.toml --samples 21 --set simulation.max_steps=5", 1)


def own_parts():
    run = sqjax.run(OWN, samples=5, learner=Adaptive(), barrier=HyperbolaWithSlope())
    summary, told = run.summary, run.diagnostics
    close([*summary.x, *summary.critic, summary.cost], adaptive_by_scipy(), rtol=1e-5)
    assert summary.status == "ok" and np.abs(run.series.u_safety).max() > 0.1
    close([summary.excitation, summary.gain_error_estimate], [0.5, 0.01])
    close([told.spent, told.lag, told.opened, told.elapsed], [summary.cost, 0.125 * 0.875, 0.9, 0.9])
    close(told.seen_cost, run.series.cost)
    close(run.series.td_error, [0, 0.125, 0.125, 0.125, 0.125])
    for name, value in {"B": B, "A_error": 0.25, "amplitude": 0.5, "frequencies": 3, "until": 5}.items():
        close(told[name], value)
    assert told.scale.shape == (2,) and np.all(told.scale > 0)
    assert (run.settings["learner.speed"], run.settings["safety.barrier.height"]) == (0.3, 2)

    with jax.enable_x64(True):
        close(Hyperbola().slope(jnp.asarray(0.5)), 8)
        seen = sqjax.Observation(t=jnp.asarray(1.0), x=jnp.ones(2), u=jnp.zeros(1), cost=jnp.asarray(3.0))
        copy = seen.unpack(record=seen.pack(), t=jnp.asarray(2.0))
        close([copy.t, *copy.x, *copy.u, copy.cost], [2, 1, 1, 0, 3])


def pure_jax():
    assert sqjax.STATUS_NAMES[:4] == ("ok", "unsafe", "diverged", "solver-failed")
    with jax.enable_x64(True):
        made = sqjax.closed_loop(scenario=GUARDED_SCALAR, learner=Constant(), barrier=Hyperbola())
        assert isinstance(made, sqjax.ClosedLoop) and made.safety.barrier.height == 2 and made.learner.k == 3
        absent = dict.fromkeys(
            ["safe_set", "safety", "guarded", "exploration", "prior", "disturbance", "noise"]
        )
        loop = sqjax.ClosedLoop(made.plant, made.cost, made.learner, made.simulation, **absent)

        one = jnp.ones((1, 1))
        known = sqjax.Known(B=one, cost=made.cost, steer=one, scale=one[0], prior=None, exploration=None)
        close(Constant().gain(known, Constant().init(known)), 3)
        for kind, name in (("identify", "a_estimate"), ("value-iteration", "q_matrix")):
            learning = sqjax.closed_loop(SCALAR | {"learner": {"kind": kind}})
            has(jax.eval_shape(lambda it=learning: sqjax.simulate(it)).diagnostics, [name, "value_matrix"])

        def simulate(x0):
            return sqjax.simulate(loop=eqx.tree_at(lambda it: it.plant.x0, loop, x0), samples=3, history=8)

        result = jax.jit(jax.vmap(simulate))(jnp.array([[0.5], [0.2]]))
    assert isinstance(result, sqjax.Result) and "optimal_gain" in result.diagnostics
    assert isinstance(result.summary, sqjax.Summary) and isinstance(result.series, sqjax.Series)
    assert all(hasattr(result.summary, name) for name in [*SUMMARY, "failure"])
    assert all(hasattr(result.series, name) for name in SERIES)
    assert [sqjax.STATUS_NAMES[code] for code in result.summary.status] == ["ok", "ok"]
    close(result.summary.cost, [scalar_cost(), scalar_cost(x0=0.2)])
    close(result.series.x[0, :, 0], 0.5 * np.exp([0, -1, -2]), rtol=1e-5)


def controllers():
    tables = OWN | {"plant": {"B": B, "input_limit": 20}, "simulation": {"sample_time": 0.01, "duration": 1}}
    controller = sqjax.Controller(scenario=tables, learner=Adaptive(), barrier=Hyperbola())
    assert controller.sample_time == 0.01
    state, x = controller.init(), np.array([0.3, 0.1])
    for _ in range(40):
        u, state, flag = controller.step(state=state, x=x)
        assert flag == sqjax.Flag.OK and u.shape == (1,)
        x = x + 0.01 * (A @ x + B @ u)
    report = controller.report(state=state)
    close([report["elapsed"], report["opened"]], 0.3)
    assert report["k"] > 0
    close(controller.gain(state=state), report["k"] * B.T / R)
    for measured, expected in (([2.0, 2.0], sqjax.Flag.OUTSIDE), ([np.nan, 0.0], sqjax.Flag.NOT_FINITE)):
        u, _, flag = controller.step(state, measured)
        assert flag == expected and abs(u[0]) <= 20
    assert [sqjax.Flag.OK, sqjax.Flag.OUTSIDE, sqjax.Flag.NOT_FINITE] == [0, 1, 2]

    controller.save(path="controller.json", state=state)
    loaded, resumed = sqjax.Controller.load(
        path="controller.json", learner=Adaptive(9.0), barrier=Hyperbola(9.0)
    )
    close(loaded.step(resumed, x)[0], controller.step(state, x)[0], rtol=1e-12)


def sweeps():
    axes = {"learner.k": [2.0, 3.0], "safety.barrier.height": {"linspace": [1, 2, 2]}}
    own = {"learner": Constant(), "barrier": Hyperbola(), "progress": False}
    local = {"protocol": "tcp", "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        results = sqjax.sweep(
            scenario=GUARDED_SCALAR,
            axes=axes,
            out="own.zarr",
            samples=0,
            dtype="float64",
            block_size=2,
            client=client,
            **own,
        )
    close(results.cost, [[constant_by_scipy(k, height) for height in (1, 2)] for k in (2, 3)], rtol=1e-5)
    has(results, {*SUMMARY, "not_learnt", "failure"} - {"critic"})
    has(
        results.attrs,
        ["runs", "resumed", "seconds", "compile_seconds", "scenario", "versions", "format_version"],
    )

    rates = sqjax.violation_rate(results=results, dim="learner.k", confidence=0.9)
    for name, value in {"runs": 2, "violations": 0, "undecided": 0, "rate": 0, "lower": 0}.items():
        close(rates[name], value)
    close(rates["upper"], scipy.stats.binomtest(0, 2).proportion_ci(0.9).high)
    ax = pyplot.subplots()[1]
    assert (
        sqjax.plot.curves(results=results, value="peak_input", x="learner.k", ax=ax) is ax and ax.has_data()
    )
    ax = pyplot.subplots()[1]
    sqjax.plot.heat_map(results="own.zarr", value="cost", x="safety.barrier.height", y="learner.k", ax=ax)
    assert ax.has_data()
    files = command(
        "plot own.zarr --values cost --x learner.k --y safety.barrier.height --format svg,pdf --json"
    )
    assert {Path(file).suffix for file in files["files"] if Path(file).stat().st_size} == {".svg", ".pdf"}


def axes():
    """Every form of axis in one sweep, by the command, against the matrix exponential."""
    table = {
        "plant.x0": {"sample": 2, "seed": 1, "safe_set": 0.5},
        "cost.R": {"geomspace": [0.1, 1, 2]},
        "simulation.seed": {"range": [3, 5]},
        "safety.kind": ["none"],
        "learner": [{"kind": "fixed", "gain": [[5.0, 8.0]]}],
        "pair": {"plant.A[0,0]": [0.0], "plant.A[0,1]": [1.0]},
        "draw": {
            "sobol": 2,
            "seed": 2,
            "plant.A[1,0]": {"uniform": [1, 2]},
            "plant.A[1,1]": {"normal": [2, 0.1]},
            "cost.M": {"loguniform": [0.5, 2]},
        },
    }
    tables = {name: OWN[name] for name in ("plant", "cost", "safe_set")} | {
        "safety": {"kind": "none"},
        "learner": {"kind": "fixed", "gain": [[1.0, 1.0]]},
        "exploration": {"amplitude": 0.0},
        "simulation": {"duration": 1.0},
        "sweep": table,
    }
    scenario = sqjax.load_scenario(tables)
    assert scenario.sweep == table
    scenario.save("axes.toml")
    line = "sweep axes.toml --out axes.zarr --set 'sweep.simulation.seed={range=2}' --samples 3 --float32"
    report = command(f"{line} --block-size 16 --json")
    has(report, ["seconds", "compile_seconds", "not_learnt", "violation_rate", "out"])
    assert (report["runs"], report["resumed"], report["status"]) == (16, 0, {"ok": 16})
    assert command(f"{line} --block-size 16 --json")["resumed"] == 16
    assert "--scheduler" in (refusal := command(f"{line} --scheduler malformed://", 2)) and "Dask" in refusal

    results = xarray.open_zarr("axes.zarr").load()
    assert results.cost.dtype == np.float32 and results["series.x"].sizes["time"] == 3
    close(results["cost.R"], [0.1, 1])
    close(results["simulation.seed"], [0, 1])
    member = results.isel(dict.fromkeys(table, -1))
    drawn = [float(member[key]) for key in ("plant.A[1,0]", "plant.A[1,1]", "cost.M")]
    start = member["plant.x0.values"].values
    # A seed keeps the draws that it had in release 0.1.
    close([*drawn, *start], [1.703834854, 1.918494588, 1.577194796, -0.6796073897, -0.2678602431])
    close(member.x, scipy.linalg.expm([[0, 1], [drawn[0] - 5, drawn[1] - 8]]) @ start, rtol=1e-3, atol=1e-5)
    ax = pyplot.subplots()[1]
    assert sqjax.plot.safe_starts(results=results, which=(1, 0), ax=ax) is ax and ax.has_data()


def gradients():
    slope = (scalar_cost(k=3 + 1e-5) - scalar_cost(k=3 - 1e-5)) / 2e-5
    close(sqjax.sensitivity(scenario=SCALAR, keys=["learner.gain"])["learner.gain"], [[slope]], rtol=1e-5)
    sqjax.load_scenario(SCALAR).save("scalar.toml")
    printed = command("run scalar.toml --sensitivity learner.gain --json")
    close(printed["cost_sensitivity"]["learner.gain"], [[slope]], rtol=1e-5)

    own = ["learner.k", "safety.barrier.height"]
    found = sqjax.sensitivity(GUARDED_SCALAR, own, learner=Constant(), barrier=Hyperbola())
    central = [constant_by_scipy(3 + a, 2 + b) - constant_by_scipy(3 - a, 2 - b) for a, b in 1e-4 * np.eye(2)]
    close([found[key] for key in own], np.array(central) / 2e-4, rtol=1e-4)


def tuning():
    def objective(result):
        return result.summary.cost + result.series.cost[-1]

    # With no steps the search only screens, and so has no gradient to compile.
    search = {"screen": 15, "starts": 1, "steps": 0, "seed": 3}
    tuned = sqjax.tune(
        scenario=GUARDED_SCALAR | {"tune": search},
        parameters={"learner.k": [0.5, 4.0]},
        limits={"peak_input": 5.0, "min_margin": 0.1, "gain_error": 2.0},
        objective=objective,
        samples=2,
        learner=Constant(),
        barrier=Hyperbola(),
        progress=False,
    )
    assert isinstance(tuned, sqjax.Tuning) and isinstance(tuned.run, sqjax.Run)
    assert tuned.met and not tuned.unmet and not tuned.interrupted and tuned.batch is tuned.fresh is None
    close(tuned.objective, 2 * constant_by_scipy(float(tuned.values["learner.k"])), rtol=1e-5)
    assert tuned.objective < 2 * constant_by_scipy()
    has(tuned.history, ["objective", "ok", "feasible", "peak_input", "parameters"])
    assert isinstance(tuned.scenario, sqjax.Scenario) and tuned.plot().axes
    tuned.save(path="own.toml")
    assert "plant" in tomllib.loads(Path("own.toml").read_text(encoding="utf-8"))

    table = search | {
        "parameters": {"learner.gain[0,0]": {"bounds": [1.5, 4.0], "scale": "log"}},
        "limits": {"peak_input": 5.0},
        "batch": {"plant.A[0,0]": [0.5, 1.0]},
        "aggregate": "cvar",
        "level": 0.5,
    }
    scenario = sqjax.load_scenario(SCALAR | {"tune": table})
    assert scenario.tune == table
    scenario.save("scalar.toml")
    for aggregate, combine in (("cvar", max), ("worst", max), ("mean", np.mean)):
        changes = f"--set tune.aggregate={aggregate}" + " --set tune.level=" * (aggregate != "cvar")
        printed = command(f"tune scalar.toml --out tuned.toml --plot history.svg {changes} --json")
        has(printed, [*SUMMARY, "met", "unmet", "values", "batch", "fresh", "interrupted", "out", "plot"])
        k = sqjax.load_scenario("tuned.toml").learner.gain[0, 0]
        close(printed["objective"], combine([scalar_cost(a, k) for a in (0.5, 1)]), rtol=1e-5)
        assert printed["met"] and printed["batch"]["runs"] == 2 and Path("history.svg").stat().st_size


def reproduction():
    found = sqjax.reproduce(safety_gains=[0.2])
    assert isinstance(found, sqjax.Reproduction) and "40.02" in str(found)
    (row,) = found.table
    assert (row["safety_gain"], row["status"]) == (0.2, "ok") and row["min_margin"] > 0
    assert (row["paper_cost"], row["paper_peak_input"]) == (40.021, 18.39)
    close([row["cost"], row["peak_input"]], [40.021, 18.39], rtol=1e-3)
    has(found.runs[0.2].diagnostics, ["published_cost", "published_peak"])
    has([file.name for file in found.save(folder="paper")], ["table1.csv", "figure1.png", "figure2.pdf"])
    printed = command("reproduce --safety-gains 0.2 --out again --json")
    close(printed["table"][0]["cost"], row["cost"])
    assert "table1.csv" in [Path(file).name for file in printed["files"] if Path(file).exists()]


PARTS = [
    keys,
    scenarios,
    checks,
    runs,
    own_parts,
    pure_jax,
    controllers,
    sweeps,
    axes,
    gradients,
    tuning,
    reproduction,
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
