"""The same closed loop in sqjax and in other solvers, with each one's error."""

import os

import numpy as np

from benchmarks.accuracy import error
from benchmarks.peers import paper
from benchmarks.plan import per_run
from benchmarks.process import measure
from benchmarks.versions import OURS

_NAMES = {"scipy": "SciPy", "jitcdde": "JiTCDDE", "vmap": "vmap(diffeqsolve)", "control": "python-control"}
HEADING = "solver", "CPUs", "runs", "rtol", "error", "ms a run", "sqjax is faster by", "compile s", "peak MB"


def row(label, figures, ratio=""):
    rtol = f"{figures['rtol']:.1e}" if "rtol" in figures else "default"
    return (
        label,
        figures["cpus"],
        f"{figures['runs']:,}",
        f"{figures['steps']} steps a sample" if "steps" in figures else rtol,
        f"{figures['error']:.1e}" if "error" in figures else "",
        f"{1e3 * per_run(figures):.4g}",
        ratio,
        f"{figures['compile_seconds']:.1f}",
        f"{figures['peak_mb']:.0f}",
    )


def version_rows(plan, case, measured, truth):
    """A row for each version, compared core for core."""
    for version, figures in measured.items():
        if "values" in figures:
            figures["error"] = error(figures["values"], truth)
        plan.score(case, version, per_run(figures) * figures["cpus"])
        yield row(version.label, figures)


def peer_row(plan, case, name, figures, target, beside=None):
    ratio = plan.score_peer(case, name, per_run(figures), beside)
    remark = "" if figures["error"] <= target else ", peer less exact"
    return row(plan.peer_label(name, beside), figures, ratio + remark)


def peer_rows(plan, case, name, members, **task):
    """A peer on one core, as accurate as `task["target"]`. One in JAX is timed on each JAX."""
    for beside in plan.versions if name == "vmap" else [None]:
        figures = plan.attempt(
            "accuracy.peer", version=beside or OURS, pinned=True, name=name, members=members, **task
        )
        if figures:
            yield peer_row(plan, case, _NAMES[name], figures, task["target"], beside)
            # Another JAX takes the same steps, so the search is not repeated.
            task["rtol"] = figures["rtol"]


def _race(plan, problem, ends, runs, peers, *, float32=False):
    """A sweep of the safety gain. `peers` has the number of runs on which each is timed."""
    probed = [0, runs // 3, runs - 1]
    probes = np.linspace(*ends, runs)[probed].tolist()
    axes = {"safety.gain": {"linspace": [*ends, runs]}}
    arguments = {"problem": problem, "axes": axes, "probed": [[index] for index in probed]}
    measured = dict(plan.each("ours.sweep", pinned=True, **arguments))
    case = problem["name"]
    if case == "identify":
        problem = problem | {"settings": measure("ours.settings", problem=problem)["settings"]}
    truth = measure("accuracy.reference", problem=problem, probes=probes)["values"]
    yield HEADING
    yield from version_rows(plan, case, measured, truth)
    others = {"sqjax": {}} if len(os.sched_getaffinity(0)) > 1 else {}
    if float32:
        others["sqjax, float32"] = {"dtype": "float32"}
    for label, options in others.items():
        figures = measure("ours.sweep", **arguments, **options)
        yield row(label, figures | {"error": error(figures["values"], truth)})
    task = {"problem": problem, "probes": probes, "truth": truth, "target": measured[OURS]["error"]}
    for name, count in peers.items() if plan.peers else ():
        members = probes + np.linspace(*ends, count - len(probes)).tolist()
        yield from peer_rows(plan, case, name, members, **task)


def printed(plan):
    """The printed algorithm, a delay equation: a sweep of the safety gain."""
    duration, runs, few, batch = (1, 256, 4, 8) if plan.quick else (20, 8192, 32, 128)
    peers = {"jitcdde": few, "vmap": batch, "scipy": 3}
    return _race(plan, {"name": "printed", "duration": duration}, (0.05, 0.5), runs, peers, float32=True)


def published(plan):
    """The published experiment: a sweep of the safety gain."""
    duration, runs, batch = (1, 256, 8) if plan.quick else (30, 4096, 256)
    peers = {"vmap": batch, "scipy": 3}
    return _race(plan, {"name": "published", "duration": duration}, (0.05, 0.5), runs, peers)


def identify(plan):
    """`identify` on the 6-state diesel engine: a sweep of the safety gain."""
    duration, runs, batch = (5, 64, 8) if plan.quick else (10, 1024, 128)
    peers = {"vmap": batch, "scipy": 3}
    return _race(plan, {"name": "identify", "duration": duration}, (100.0, 1000.0), runs, peers)


def single(plan):
    """One run of the printed algorithm."""
    problem, probes = {"name": "printed", "duration": 1 if plan.quick else 20}, [0.2]
    measured = dict(plan.each("ours.single", pinned=True, problem=problem, gain=probes[0]))
    truth = measure("accuracy.reference", problem=problem, probes=probes)["values"]
    yield HEADING
    yield from version_rows(plan, "single", measured, truth)
    task = {"problem": problem, "probes": probes, "truth": truth, "target": measured[OURS]["error"]}
    for name in ("jitcdde", "scipy") if plan.peers else ():
        yield from peer_rows(plan, "single", name, probes, **task)


def starts(plan):
    """The printed algorithm over gains and starts, on every core. Ratios are core for core."""
    duration, rows, columns = (1, 8, 16) if plan.quick else (20, 64, 128)
    gains, points = np.linspace(0.05, 0.5, rows), _spiral(columns)
    # Every start once, with the gains in turn. The probes go outwards to the start nearest the boundary.
    sample = [[7 * column % rows, column] for column in range(columns)]
    probed = [sample[column] for column in (0, columns // 2, columns - 2, columns - 1)]
    probes, members = ([[gains[gain], *points[start]] for gain, start in cells] for cells in (probed, sample))
    axes = {"safety.gain": gains.tolist(), "plant.x0": points.tolist()}
    problem = {"name": "printed", "duration": duration}
    measured = dict(plan.each("ours.sweep", problem=problem, axes=axes, probed=probed))
    problem["name"] = "starts"
    truth = measure("accuracy.reference", problem=problem, probes=probes)["values"]
    yield HEADING
    yield from version_rows(plan, "starts", measured, truth)
    if plan.peers:
        task = {"problem": problem, "probes": probes, "truth": truth, "target": measured[OURS]["error"]}
        yield from peer_rows(plan, "starts", "jitcdde", members, rtol=1e-7, **task)


def _spiral(count):
    """Points spread evenly over the safe disc, out to 90% of its radius.

    Farther out some runs are stiff, which would stall an explicit peer and flatter the ratio.
    """
    turns = np.arange(1, count + 1)
    angles = np.pi * (3 - np.sqrt(5)) * turns
    radii = 0.9 * paper.RADIUS * np.sqrt(turns / count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
