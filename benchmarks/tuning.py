"""`tune` against a grid and against SciPy's differential evolution, all over the same engine."""

import time
import warnings

import numpy as np

import sqjax
from benchmarks.process import measure

sqjax.configure()
warnings.simplefilter("ignore", sqjax.SqjaxWarning)

GAINS = {"safety.gain": [1e-4, 1.0], "learner.critic_gain": [1.0, 1000.0], "learner.actor_gain": [0.01, 10.0]}
WEIGHTS = {f"learner.critic0[{entry}]": [-2.0, 2.0] for entry in range(6)}
WEIGHTS |= {f"learner.actor0[{entry},0]": [-10.0, 0.0] for entry in range(2)}
PARAMETERS = {3: GAINS, 11: GAINS | WEIGHTS}
LIMITS = {"peak_input": 14.0, "gain_error": 0.3}


def tuning(quick):
    """Tuning the printed algorithm for peak_input <= 14 and gain_error <= 0.3. Times include compiling."""
    duration, points, steps = (2.0, 4, 5) if quick else (20.0, 16, None)

    def row(parameters, method, found):
        figures = [f"{found[name]:.6g}" for name in ("cost", *LIMITS)]
        times = [
            f"{found[name]:.0f}" if name in found else ""
            for name in ("seconds", "cpu_seconds", "warm_seconds")
        ]
        return parameters, method, *figures, "yes" if found["met"] else "no", *times

    yield "parameters", "method", "cost", *LIMITS, "limits met", "s", "CPU s", "s once compiled"
    yield row(3, "tune", measure("tuning.tuned", parameters=3, duration=duration, steps=steps))
    yield row(3, f"grid of {points**3:,}", measure("tuning.grid", points=points, duration=duration))
    ours = measure("tuning.tuned", parameters=11, duration=duration, steps=steps)
    yield row(11, "tune", ours)
    theirs = measure("tuning.evolved", parameters=11, duration=duration, seconds=ours["seconds"])
    yield row(11, f"differential evolution, {theirs['runs']:,} runs", theirs)


def _scenario(duration):
    return sqjax.example("paper").replace({"simulation.duration": duration})


def _timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    return work() | {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}


def _figures(summary):
    return {name: float(summary[name]) for name in ("cost", *LIMITS)}


def _feasible(runs):
    return (
        (runs.status == "ok")
        & (runs.peak_input <= LIMITS["peak_input"])
        & (runs.gain_error <= LIMITS["gain_error"])
    )


def tuned(parameters, duration, steps=None):
    """With `tune`'s defaults. The second call has nothing left to compile."""

    def work():
        scenario = _scenario(duration).replace({} if steps is None else {"tune.steps": steps})
        tuning = sqjax.tune(scenario, parameters=PARAMETERS[parameters], limits=LIMITS, progress=False)
        return _figures(tuning.run.summary) | {"met": tuning.met}

    return _timed(work) | {"warm_seconds": _timed(work)["seconds"]}


def grid(points, duration):
    """The best feasible point of a grid that is even in the logarithms of the three gains."""

    def work():
        axes = {key: {"geomspace": [*ends, points]} for key, ends in GAINS.items()}
        runs = sqjax.sweep(_scenario(duration), axes=axes, progress=False)
        best = runs.isel(runs.cost.where(_feasible(runs), np.inf).argmin(...))
        return _figures(best) | {"met": bool(_feasible(best))}

    return _timed(work)


def evolved(parameters, duration, seconds):
    """A batch a generation, on `tune`'s scales, until `seconds` have passed with compiling counted."""
    from scipy.optimize import differential_evolution

    from sqjax._build.blueprint import make_blueprint
    from sqjax._runtime.batches import run_batch

    bounds = PARAMETERS[parameters]
    found = {"cost": np.inf, "peak_input": np.nan, "gain_error": np.nan, "met": False, "runs": 0}

    def work():
        deadline = time.perf_counter() + seconds
        # The same bound on a hopeless run's work as `tune` sets.
        blueprint = make_blueprint(_scenario(duration).replace({"simulation.max_steps": 70_000}))

        def energies(population):
            values = {
                key: np.exp(row) if key in GAINS else row for key, row in zip(bounds, population, strict=True)
            }
            runs = run_batch(blueprint, values).summary
            excess = sum(np.maximum(getattr(runs, name) / limit - 1, 0) for name, limit in LIMITS.items())
            # Feasible runs rank by cost, ahead of the others, which rank by how far they miss.
            energy = np.where(runs.status != 0, 1e12, np.where(excess > 0, 1e6 + excess, runs.cost))
            found["runs"] += len(energy)
            if energy[best := energy.argmin()] < min(found["cost"], 1e6):
                found.update(
                    _figures({name: getattr(runs, name)[best] for name in ("cost", *LIMITS)}), met=True
                )
            return energy

        differential_evolution(
            energies,
            [np.log(ends) if key in GAINS else ends for key, ends in bounds.items()],
            # Sobol's start rounds the population up to a power of two, which fills the engine's chunks.
            init="sobol",
            maxiter=10**6,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=0,
            callback=lambda intermediate_result: time.perf_counter() > deadline,
        )
        return found

    return _timed(work)
