"""What a user waits for: whole commands, and the compiling of gradients."""

import tempfile
import time
from pathlib import Path

from benchmarks.plan import times
from benchmarks.process import measure, run_python
from benchmarks.versions import OURS

_COMMANDS = {
    "run": ["-m", "sqjax", "run", "run.toml"],
    "run --sensitivity": [
        *("-m", "sqjax", "run", "run.toml"),
        *("--sensitivity", "safety.gain,exploration.amplitude"),
    ],
    "tune": ["-m", "sqjax", "tune", "tune.toml", "--out", "tuned.toml"],
    "script, no configure": ["-c", "import sqjax; sqjax.run('run.toml')"],
    "check, predictive filter": ["-m", "sqjax", "check", "predictive.toml"],
    "run, predictive filter": ["-m", "sqjax", "run", "predictive.toml"],
}
# Few trials, so that the time is the wait before them.
_TUNE = """
[tune]
screen = 15
steps = 3
parameters = { "safety.gain" = [0.01, 1.0], "learner.actor_gain" = [0.01, 1.0] }
"""


def waiting(plan):
    """Whole processes, from starting Python to its exit, with an empty cache and then again."""
    files = measure("ours.files", run="paper" if plan.quick else "cart-pendulum")
    yield "command", "solver", "empty cache, s", "again, s"
    for name, command in _COMMANDS.items():
        for version in plan.versions:
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "run.toml").write_text(files["run"])
                Path(folder, "tune.toml").write_text(files["tune"] + _TUNE)
                Path(folder, "predictive.toml").write_text(files["predictive"])
                cells = []
                for _ in range(2):
                    started = time.perf_counter()
                    run_python(command, version, folder, cwd=folder)
                    cells.append(f"{time.perf_counter() - started:.1f}")
            yield name, version.label, *cells


def gradients(plan):
    """Derivatives of the printed algorithm's cost. Each call has a process of its own, on one core."""
    duration, runs = (0.5, 4) if plan.quick else (20, 64)

    def row(call, version, figures, plain):
        seconds = figures["seconds"]
        return (
            *(call, figures["parameters"], figures["runs"], version.label),
            *(f"{1e3 * seconds:.4g}", times(seconds / plain), f"{figures['compile_seconds']:.1f}"),
            *(f"{figures['working_mb']:.0f}", f"{figures['peak_mb']:.0f}"),
        )

    yield (
        *("call", "parameters", "runs", "solver", "ms", "against the run"),
        *("compile s", "working MB", "peak MB"),
    )
    plain = {}
    for call in ("run", "jax.jacfwd", "jax.grad"):
        for version, figures in plan.each(
            "gradients.four_parameters", pinned=True, call=call, duration=duration
        ):
            if call == "run":
                plain[version] = figures["seconds"]
            yield row(call, version, figures, plain.get(version, float("nan")))
    for call in ("run", "jax.grad"):
        figures = measure(
            "gradients.hundred_parameters", pinned=True, call=call, duration=duration, runs=runs
        )
        if call == "run":
            plain[OURS] = figures["seconds"]
        yield row(call, OURS, figures, plain[OURS])
