"""The workloads. Each yields the rows of one table, its heading first."""

import os

import numpy as np

from benchmarks.accuracy import error
from benchmarks.process import measure

_NAMES = {"scipy": "SciPy", "jitcdde": "JiTCDDE", "vmap": "vmap(diffeqsolve)"}
_HEADING = (
    "solver",
    "CPUs",
    "runs",
    "rtol",
    "error",
    "ms a run",
    "sqjax is faster by",
    "compile s",
    "peak MB",
)


def _row(label, pinned, figures, ratio=""):
    cpus = 1 if pinned else len(os.sched_getaffinity(0))
    rtol = f"{figures['rtol']:.1e}" if "rtol" in figures else "default"
    speed = f"{figures['error']:.1e}", f"{1e3 * _each(figures):.4g}", ratio
    return (
        label,
        cpus,
        f"{figures['runs']:,}",
        rtol,
        *speed,
        f"{figures['compile_seconds']:.1f}",
        f"{figures['peak_mb']:.0f}",
    )


def _each(figures):
    return figures["seconds"] / figures["runs"]


def _peer_row(name, pinned, ours, problem, probes, truth, gains):
    arguments = {"problem": problem, "probes": probes, "truth": truth, "gains": gains}
    peer = measure("accuracy.peer", pinned=pinned, name=name, target=ours["error"], **arguments)
    ratio = f"{_each(peer) / _each(ours):.1f}×"
    return _row(
        _NAMES[name], pinned, peer, ratio if peer["error"] <= ours["error"] else f"{ratio}, peer less exact"
    )


def _race(problem, ends, runs, peers, *, float32=False):
    """A sweep of the safety gain. A peer is a name, whether it is pinned, and a number of runs."""
    probed = [0, runs // 3, runs - 1]
    probes = np.linspace(*ends, runs)[probed].tolist()
    arguments = {"problem": problem, "gains": ends, "runs": runs, "probed": probed}
    ours = {pinned: measure("ours.sweep", pinned=pinned, **arguments) for pinned in (True, False)}
    problem = problem | {"settings": ours[True]["settings"]}
    truth = measure("accuracy.reference", problem=problem, probes=probes)["values"]
    yield _HEADING
    for pinned, figures in ours.items():
        figures["error"] = error(figures["values"], truth)
        yield _row("sqjax", pinned, figures)
    if float32:
        figures = measure("ours.sweep", dtype="float32", **arguments)
        yield _row("sqjax, float32", False, figures | {"error": error(figures["values"], truth)})
    for name, pinned, count in peers:
        yield _peer_row(
            name, pinned, ours[pinned], problem, probes, truth, np.linspace(*ends, count).tolist()
        )


def printed(quick):
    """The printed algorithm, a delay equation: a sweep of the safety gain."""
    peers = [("jitcdde", True, 4 if quick else 32), ("vmap", True, 8 if quick else 128), ("scipy", True, 3)]
    return _race(
        {"name": "printed", "duration": 1 if quick else 20},
        (0.05, 0.5),
        256 if quick else 8192,
        peers,
        float32=True,
    )


def published(quick):
    """The published experiment: a sweep of the safety gain."""
    batch = 8 if quick else 256
    peers = [("vmap", True, batch), ("vmap", False, batch), ("scipy", True, 3)]
    return _race(
        {"name": "published", "duration": 1 if quick else 30}, (0.05, 0.5), 256 if quick else 4096, peers
    )


def identify(quick):
    """`identify` on the 6-state diesel engine: a sweep of the safety gain."""
    peers = [("vmap", True, 8 if quick else 128), ("scipy", True, 3)]
    return _race(
        {"name": "identify", "duration": 5 if quick else 10}, (100.0, 1000.0), 64 if quick else 1024, peers
    )


def single(quick):
    """One run of the printed algorithm."""
    problem, probes = {"name": "printed", "duration": 1 if quick else 20}, [0.2]
    ours = measure("ours.single", pinned=True, problem=problem, gain=probes[0])
    truth = measure("accuracy.reference", problem=problem, probes=probes)["values"]
    ours["error"] = error(ours["values"], truth)
    yield _HEADING
    yield _row("sqjax", True, ours)
    for name in ("jitcdde", "scipy"):
        yield _peer_row(name, True, ours, problem, probes, truth, probes)


def stiff(quick):
    """The printed sweep with 1% of its members stiff or diverging."""
    mixes = measure("ours.stiff", runs=256 if quick else 8192, duration=1 if quick else 20)["mixes"]
    yield "1% of the members", "runs", "not ok", "seconds", "against none", "compile s"
    for name, figures in mixes.items():
        ratio = f"{figures['seconds'] / mixes['none']['seconds']:.2f}×"
        counts = f"{figures['runs']:,}", figures["not_ok"]
        yield name, *counts, f"{figures['seconds']:.2f}", ratio, f"{figures['compile_seconds']:.1f}"


def warm(quick):
    """`sqjax run` on the printed algorithm, from start to exit."""
    figures = measure("ours.command")
    yield "compilation cache", "seconds"
    yield "empty", f"{figures['cold']:.2f}"
    yield "warm", f"{figures['warm']:.2f}"


def scaling(quick):
    """Ten times the runs, and ten times the duration."""
    rows, columns, few = (20, 128, 2) if quick else (1000, 1000, 8)
    short, long = (0.2, 0.5) if quick else (2, 20)
    yield "runs", "duration", "seconds", "against the row above", "peak MB"
    for pair in (
        [(rows // 10, columns, short), (rows, columns, short)],
        [(few, 256, long), (few, 256, 10 * long)],
    ):
        before = None
        for down, across, duration in pair:
            figures = measure("ours.grid", rows=down, columns=across, duration=duration)
            ratio = f"{figures['seconds'] / before:.1f}×" if before else ""
            yield (
                f"{figures['runs']:,}",
                duration,
                f"{figures['seconds']:.2f}",
                ratio,
                f"{figures['peak_mb']:.0f}",
            )
            before = figures["seconds"]


def step(quick):
    """One step of the controller, called from Python."""
    figures = measure("ours.step", pinned=True, steps=500 if quick else 20_000)
    yield "states", "mean µs", "median µs", "99th percentile µs", "compile s"
    times = (f"{1e6 * figures[name]:.0f}" for name in ("mean", "median", "slow"))
    yield figures["states"], *times, f"{figures['compile_seconds']:.1f}"


def predictive(quick):
    """The predictive filter, which learns the cart and pole, beside do-mpc, which is given its equations."""
    driven, swept = (2, 16) if quick else (16, 1024)
    ours = measure("ours.predictive_steps", pinned=True, count=driven)
    sweep = measure("ours.predictive_sweep", pinned=True, count=swept)
    peer = measure("peers.with_do_mpc.drive", pinned=True, count=driven)
    steps = "median µs", "99th percentile µs", "slowest µs"
    yield (
        "controller",
        "starts",
        "violations",
        "largest share of a limit",
        "mean cost",
        *steps,
        f"s for {swept:,} starts",
    )
    for name, figures in (("do-mpc", peer), ("sqjax, Controller", ours), ("sqjax, sweep", sweep)):
        seconds = figures["seconds"] * swept / figures["starts"]
        ratio = "" if figures is peer else f" ({peer['seconds'] * swept / driven / seconds:.0f}× as fast)"
        yield (
            name,
            f"{figures['starts']:,}",
            figures["violations"],
            f"{figures['largest_share']:.5f}",
            f"{np.mean(figures['costs'][:driven]):.4f}",
            *(
                f"{1e6 * figures[key]:,.0f}" if key in figures else ""
                for key in ("median", "slow", "slowest")
            ),
            f"{seconds:,.1f}{ratio}",
        )


def gradients(quick):
    """Derivatives of the printed algorithm's cost."""
    duration, runs = (0.5, 4) if quick else (20, 64)
    yield "call", "parameters", "runs", "ms", "against the run", "compile s", "working MB", "peak MB"
    for target, arguments in (("four_parameters", {}), ("hundred_parameters", {"runs": runs})):
        figures = measure(f"gradients.{target}", pinned=True, duration=duration, **arguments)
        sizes = figures.get("parameters", 4), arguments.get("runs", 1)
        for name, call in figures["calls"].items():
            times = (
                f"{1e3 * call['seconds']:.4g}",
                f"{call['seconds'] / figures['calls']['run']['seconds']:.1f}×",
            )
            memory = f"{call['working_mb']:.0f}", f"{figures['peak_mb']:.0f}"
            yield name, *sizes, *times, f"{call['compile_seconds']:.1f}", *memory


def tuning(quick):
    """`tune` against a grid and differential evolution; docs/tuning.md has the problem."""
    from benchmarks.tuning import tuning

    return tuning(quick)


def fit(quick):
    """`fit` against a subspace method on closed-loop logs, and on a million rows."""
    from benchmarks.fitting import fitting

    return fitting(quick)


WORKLOADS = {
    workload.__name__: workload
    for workload in (
        printed,
        published,
        identify,
        single,
        stiff,
        warm,
        scaling,
        step,
        predictive,
        gradients,
        tuning,
        fit,
    )
}
# Tuning takes minutes by itself.
DEFAULT = [name for name in WORKLOADS if name != "tuning"]
