"""What is measured of sqjax: its public interface at default settings, as the command line sets it up."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import sqjax
from benchmarks import cart_pole
from benchmarks.process import best_time
from benchmarks.scenarios import chain, filtered_cart_pole, scenario_of

# A sweep this long is timed once.
_LONG_SECONDS = 5

sqjax.configure()
warnings.simplefilter("ignore", sqjax.SqjaxWarning)


def _timed_sweep(scenario, axes, *, repeats=3, budget=2.0, read=lambda results: {}, **options):
    """The least time to simulate and store, and the first time to compile."""
    calls = []
    while len(calls) < repeats and sum(call["seconds"] for call in calls[1:]) < budget:
        with tempfile.TemporaryDirectory() as folder:
            results = sqjax.sweep(
                scenario, axes=axes, out=Path(folder, "runs.zarr"), progress=False, **options
            )
            figures = {name: results.attrs[name] for name in ("runs", "seconds", "compile_seconds")}
            calls.append(figures | {"not_ok": int((results.status != "ok").sum())} | read(results))
        if calls[0]["seconds"] > _LONG_SECONDS:
            break
    return calls[0] | {"seconds": min(call["seconds"] for call in calls)}


def sweep(problem, axes, probed=(), dtype="float64"):
    """`probed` has an index along each axis for each member whose cost and gain are wanted."""

    def read(results):
        members = [results.isel(dict(zip(results.cost.dims, cell, strict=True))) for cell in probed]
        values = [[float(member.cost), *member.gain.values.ravel().tolist()] for member in members]
        return {"values": values, "costs": results.cost.values.tolist()}

    return _timed_sweep(scenario_of(**problem), axes, read=read, dtype=dtype)


def ranges(problem, ranges, runs):
    """A sweep of each key by itself."""
    scenario = scenario_of(**problem)
    return {key: _timed_sweep(scenario, {key: {"linspace": [*ends, runs]}}) for key, ends in ranges.items()}


def settings(problem):
    """The scenario's numbers with the defaults that sqjax chooses, for a peer to follow."""
    scenario = scenario_of(**problem)
    numbers = dict(sqjax.run(scenario, samples=0).settings)
    numbers["cost.M"], numbers["cost.R"] = scenario.cost_matrices()
    return {"settings": {key: np.asarray(value).tolist() for key, value in numbers.items()}}


def files(run):
    """The text of the example to run, of a short one to tune, and of one with the predictive filter."""
    scenarios = {
        "run": sqjax.example(run),
        "tune": scenario_of("printed", 2),
        "predictive": sqjax.load_scenario(filtered_cart_pole()).replace({"plant.x0": [0.0] * 4}),
    }
    texts = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario in scenarios.items():
            scenario.save(file := Path(folder, f"{name}.toml"))
            texts[name] = file.read_text()
    return texts


def single(problem, gain):
    scenario = scenario_of(**problem).replace({"safety.gain": gain})
    started = time.perf_counter()
    summary = sqjax.run(scenario, samples=0).summary
    first = time.perf_counter() - started
    seconds = best_time(lambda: sqjax.run(scenario, samples=0), repeats=10)
    values = [[summary.cost, *summary.gain.ravel().tolist()]]
    return {"runs": 1, "seconds": seconds, "compile_seconds": first - seconds, "values": values}


def large(states, duration):
    """A short run does the compiling, since a long one can take longer than that."""
    from jax import monitoring

    started = time.perf_counter()
    sqjax.run(chain(states, duration / 100), samples=0)
    compile_seconds = time.perf_counter() - started
    scenario, events, times = chain(states, duration), [], []
    monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for _ in range(5):
        events.clear()
        started = time.perf_counter()
        summary = sqjax.run(scenario, samples=0).summary
        times.append(time.perf_counter() - started)
        compiled = any(event.endswith("backend_compile_duration") for event in events)
        if sum(times) > 2 and not compiled:
            break
    figures = {"seconds": min(times), "compile_seconds": compile_seconds}
    return figures | {"status": summary.status, "gain_error": float(summary.gain_error)}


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

    figures = {}
    for name, changes in mixes.items():
        columns = {key: np.array([value] * runs) for key, value in usual.items()}
        columns["safety.gain"] = np.linspace(0.05, 0.5, runs)
        for key, value in changes.items():
            columns[key][50::100] = value
        figures[name] = _timed_sweep(scenario_of("printed", duration), {"member": columns})
    return {"mixes": figures}


def grid(rows, columns, duration):
    """Gains against amplitudes. Exploration ends by 10 s: left on, it makes a long run a stiffer problem."""
    scenario = scenario_of("printed", duration).replace({"exploration.until": min(duration / 2, 10)})
    axes = {
        "safety.gain": {"linspace": [0.05, 0.5, rows]},
        "exploration.amplitude": {"linspace": [1, 3, columns]},
    }
    return _timed_sweep(scenario, axes)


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


def predictive_steps(count):
    controller = sqjax.Controller(filtered_cart_pole())

    def start(_):
        state = controller.init()

        def step(x):
            nonlocal state
            u, state, _ = controller.step(state, x)
            return u.item()

        return step

    return cart_pole.drive(start, count)


def predictive_sweep(count):
    def read(results):
        return {
            "costs": results.cost.values.tolist(),
            "violations": int((results.status != "ok").sum()),
            "largest_share": 1 - float(results.min_margin.min()),
        }

    return _timed_sweep(filtered_cart_pole(), {"plant.x0": cart_pole.starts(count).tolist()}, read=read)
