"""What is measured of sqjax: its public interface at default settings, as the command line sets it up."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import sqjax
from benchmarks.process import best_time

# A sweep this long is timed once.
_LONG_SECONDS = 15

sqjax.configure()
warnings.simplefilter("ignore", sqjax.SqjaxWarning)


def scenario_of(name, duration):
    if name == "published":
        from sqjax._control.learners.published import published_scenario

        scenario = sqjax.load_scenario(published_scenario())
    elif name == "identify":
        # Stated, so that a peer can follow the same closed loop.
        stated = {"learner.window": 0.025, "exploration.amplitude": 1.0, "exploration.until": duration / 2}
        scenario = sqjax.example("diesel-engine").replace(stated)
    else:
        scenario = sqjax.example("paper")
    return scenario.replace({"simulation.duration": duration})


def _timed_sweep(scenario, axes, *, repeats=3, budget=4.0, read=lambda results: {}, **options):
    """The least time to simulate and store, and the first time to compile."""
    calls = []
    while len(calls) < repeats and sum(call["seconds"] for call in calls[1:]) < budget:
        with tempfile.TemporaryDirectory() as folder:
            results = sqjax.sweep(
                scenario, axes=axes, out=Path(folder, "runs.zarr"), progress=False, **options
            )
            calls.append(
                {name: results.attrs[name] for name in ("runs", "seconds", "compile_seconds")} | read(results)
            )
        if calls[0]["seconds"] > _LONG_SECONDS:
            break
    return calls[0] | {"seconds": min(call["seconds"] for call in calls)}


def sweep(problem, gains, runs, probed, dtype="float64"):
    import jax

    from sqjax._build.blueprint import Blueprint, make_blueprint

    def read(results):
        rows = results.isel({"safety.gain": probed})
        return {"values": np.column_stack([rows.cost, rows.gain.values.reshape(len(probed), -1)]).tolist()}

    scenario = scenario_of(**problem)
    figures = _timed_sweep(scenario, {"safety.gain": {"linspace": [*gains, runs]}}, read=read, dtype=dtype)
    with jax.enable_x64(True):
        settings = jax.jit(Blueprint.settings)(make_blueprint(scenario))
    settings["cost.M"], settings["cost.R"] = scenario.cost_matrices()
    return figures | {"settings": {key: value.tolist() for key, value in settings.items()}}


def single(problem, gain):
    scenario = scenario_of(**problem).replace({"safety.gain": gain})
    started = time.perf_counter()
    summary = sqjax.run(scenario, samples=0).summary
    first = time.perf_counter() - started
    seconds = best_time(lambda: sqjax.run(scenario, samples=0), repeats=10)
    values = [[summary.cost, *summary.gain.ravel().tolist()]]
    return {"runs": 1, "seconds": seconds, "compile_seconds": first - seconds, "values": values}


def stiff(runs, duration):
    """The same sweep with every hundredth member replaced. All mixes vary the same keys."""
    usual = {"plant.x0": [1.0, 1.0], "learner.actor0": [[-3.0], [-5.0]], "learner.actor_gain": 0.05}
    zero = [[0.0], [0.0]]
    mixes = {
        "none": {},
        "start near the boundary": {"plant.x0": [0.9, 1.19]},
        "gain 1e-4, zero actor": {"safety.gain": 1e-4, "learner.actor0": zero},
        "diverging": {"safety.gain": 0.0, "learner.actor0": zero, "learner.actor_gain": 0.0},
    }

    def read(results):
        return {"not_ok": int((results.status != "ok").sum())}

    figures = {}
    for name, changes in mixes.items():
        columns = {key: np.array([value] * runs) for key, value in usual.items()}
        columns["safety.gain"] = np.linspace(0.05, 0.5, runs)
        for key, value in changes.items():
            columns[key][50::100] = value
        figures[name] = _timed_sweep(scenario_of("printed", duration), {"member": columns}, read=read)
    return {"mixes": figures}


def grid(rows, columns, duration):
    """Gains against amplitudes. Exploration ends by 10 s: left on, it makes a long run a stiffer problem."""
    scenario = scenario_of("printed", duration).replace({"exploration.until": min(duration / 2, 10)})
    axes = {
        "safety.gain": {"linspace": [0.05, 0.5, rows]},
        "exploration.amplitude": {"linspace": [1, 3, columns]},
    }
    return _timed_sweep(scenario, axes)


def command():
    """`sqjax run`, from starting Python to its exit: with an empty cache, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        sqjax.example("paper").save(file := Path(folder, "printed.toml"))

        def run():
            subprocess.run(
                [sys.executable, "-m", "sqjax", "run", file, "--json"], check=True, capture_output=True
            )

        return {"cold": best_time(run, repeats=1), "warm": best_time(run, budget=10.0)}


def step(steps):
    """The controller in a Python loop around a sampled plant, NumPy in and out. Only its calls are timed."""
    from scipy.linalg import expm

    scenario = sqjax.example("cart-pendulum").replace({"simulation.sample_time": 1e-3})
    n, plant = scenario.n, scenario.plant
    held = expm(1e-3 * np.block([[plant.A, plant.B], [np.zeros((scenario.m, n + scenario.m))]]))[:n]
    started = time.perf_counter()
    controller = sqjax.Controller(scenario)
    making = time.perf_counter() - started
    state, x, times = controller.init(), plant.x0, []
    for _ in range(steps):
        started = time.perf_counter()
        u, state, _ = controller.step(state, x)
        u = np.asarray(u)
        times.append(time.perf_counter() - started)
        x = held @ np.concatenate([x, u])
    later = np.array(times[1:])
    figures = {"mean": later.mean(), "median": np.median(later), "slow": np.quantile(later, 0.99)}
    return figures | {"states": n, "compile_seconds": making + times[0]}
