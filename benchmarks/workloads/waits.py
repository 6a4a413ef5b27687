"""What a user waits for: whole commands, and the compiling of gradients."""

import dataclasses
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.plan import times
from benchmarks.process import measure, prepare, run_python
from benchmarks.versions import OURS, released_source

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
    "Controller, predictive filter": ["-c", "import sqjax; sqjax.Controller('predictive.toml')"],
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
            yield name, version.label, *(f"{one:.1f}" for one in _processes(command, version, files, 2))


def _processes(command, version, files, count):
    """The seconds of each, one after another with the same cache."""
    with tempfile.TemporaryDirectory() as folder:
        for name, more in {"run": "", "tune": _TUNE, "predictive": ""}.items():
            Path(folder, f"{name}.toml").write_text(files[name] + more)
        for _ in range(count):
            started = time.perf_counter()
            run_python(command, version, folder, cwd=folder)
            yield time.perf_counter() - started


def release(plan):
    """The waits for a first answer, against those of release 0.2."""
    duration, runs, repeats = (0.5, 4, 1) if plan.quick else (20, 64, 3)
    files = measure("ours.files", run="paper" if plan.quick else "cart-pendulum")

    def first_run(version):
        return min(one for _ in range(repeats) for one in _processes(_COMMANDS["run"], version, files, 1))

    def controller_again(version):
        return list(_processes(_COMMANDS["Controller, predictive filter"], version, files, 2))[1]

    def noisy_sweep(version):
        problem, axes = {"name": "noisy", "duration": 1}, {"simulation.seed": {"range": 128}}
        return measure("ours.sweep", version=version, problem=problem, axes=axes)["compile_seconds"]

    def gradient(version):
        sizes = {"call": "jax.grad", "duration": duration, "runs": runs}
        return measure("gradients.hundred_parameters", version=version, **sizes)["compile_seconds"]

    waits = {
        "`sqjax run`, empty cache": first_run,
        "a predictive `Controller` again": controller_again,
        "compiling a noisy sweep": noisy_sweep,
        "compiling a gradient in 100 parameters": gradient,
    }
    yield "wait", "solver", "s", "release 0.2, s", "sooner by"
    with released_source() as source:
        for version in plan.versions:
            prepare(released := dataclasses.replace(version, label="release 0.2", source=source))
            for name, wait in waits.items():
                now, before = wait(version), wait(released)
                yield name, version.label, f"{now:.1f}", f"{before:.1f}", times(before / now)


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


def network(plan):
    """The gradient in a network's 65 weights, over 16 starts, against plain diffrax. One core each."""

    def row(label, figures, *more):
        return label, f"{figures['first']:.1f}", f"{1e3 * figures['later']:.3g}", *more

    yield "solver", "first, s", "later, ms", "sqjax's first takes", "a later one takes", "slopes differ by"
    for version, ours in plan.each("gradients.network_gradient", pinned=True):
        yield row(version.label, ours, "", "", "")
        peer = plan.peers and plan.attempt(
            "peers.with_diffrax.network_gradient", version=version, pinned=True
        )
        if peer:
            ratios = (times(ours[name] / peer[name]) for name in ("first", "later"))
            difference = (
                np.abs(np.subtract(ours["slopes"], peer["slopes"])).max() / np.abs(peer["slopes"]).max()
            )
            yield row(plan.peer_label("diffrax", version), peer, *ratios, f"{difference:.0e}")
