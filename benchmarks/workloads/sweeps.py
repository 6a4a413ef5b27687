"""Kinds and sizes of sweep that a fast solver can still be slow at."""

import numpy as np

from benchmarks.plan import per_run, times
from benchmarks.versions import OURS

# About the gain that sqjax chooses for the cart and pendulum.
_PENDULUM_GAINS = 0.0005, 0.002


def monte_carlo(plan):
    """The cart and pendulum, sampled at 1 kHz through a noisy sensor, over seeds. One core each."""
    duration, runs = (0.5, 128) if plan.quick else (30, 1024)
    cases = {
        # The peer's gain is the continuous optimum.
        "lqr, no filter": {"learner.kind": "lqr", "learner.target": "continuous", "safety.kind": "none"},
        "identify, safeguard": {},
    }

    def row(name, label, figures, ours, ratio=""):
        costs = np.array(figures["costs"])
        difference = np.abs(costs / ours["costs"] - 1).max()
        return (
            *(name, label, f"{figures['runs']:,}", figures["not_ok"], f"{costs.mean():.6g}"),
            "" if figures is ours else f"{difference:.1e}",
            *(f"{1e3 * per_run(figures):.4g}", ratio, f"{figures['compile_seconds']:.1f}"),
        )

    yield (
        *("controller", "solver", "runs", "not ok", "mean cost", "worst difference in a seed's cost"),
        *("ms a run", "sqjax is faster by", "compile s"),
    )
    for name, changes in cases.items():
        case, axes = f"monte-carlo: {name}", {"simulation.seed": {"range": runs}}
        problem = {"name": "noisy", "duration": duration, "changes": changes}
        measured = dict(plan.each("ours.sweep", pinned=True, problem=problem, axes=axes))
        for version, figures in measured.items():
            plan.score(case, version, per_run(figures))
            yield row(name, version.label, figures, measured[OURS])
        for beside in plan.versions if plan.peers and changes else ():
            if figures := plan.attempt(
                "peers.with_scan.monte_carlo", version=beside, pinned=True, runs=runs, duration=duration
            ):
                ratio = plan.score_peer(case, "vmap(scan)", per_run(figures), beside)
                yield row(name, plan.peer_label("vmap(scan)", beside), figures, measured[OURS], ratio)


def schedules(plan):
    """Sweeps whose members switch at different times, each against a sweep of the safety gain. One core."""
    share, runs = (0.05, 128) if plan.quick else (1, 512)

    def as_many_ticks(low, high):
        """The period that ticks as often as periods spread evenly from `low` to `high` do on average."""
        return (high - low) / np.log(high / low)

    windows, sample_times = (0.02, 0.05), (0.001, 0.002)
    families = {
        # The example's window, end of exploration and duration stand for the means of these ranges.
        "paper": (
            {"name": "printed", "duration": 20 * share, "changes": {"exploration.until": 10 * share}},
            {
                "safety.gain": (0.05, 0.5),
                "learner.window": (0.005, 0.0175),
                "exploration.until": (5 * share, 15 * share),
                "simulation.duration": (15 * share, 25 * share),
            },
        ),
        "identify": (
            {
                "name": "cart-pendulum",
                "duration": 30 * share,
                "changes": {"learner.window": as_many_ticks(*windows)},
            },
            {"safety.gain": _PENDULUM_GAINS, "learner.window": windows},
        ),
        "sampled": (
            {
                "name": "paper-from-nothing",
                "duration": 5 * share,
                "changes": {
                    "simulation.sample_time": as_many_ticks(*sample_times),
                    "noise.std": 1e-3,
                    "learner": {"kind": "identify"},
                    "safety": {"kind": "safeguard"},
                    "exploration": {},
                },
            },
            {"safety.gain": (0.05, 0.5), "simulation.sample_time": sample_times},
        ),
        # Its inner ellipsoid follows the sample time, so many members have one designed for them.
        "sampled, designed guard": (
            {
                "name": "noisy",
                "duration": 0.5 * share,
                "changes": {"simulation.sample_time": as_many_ticks(*sample_times)},
            },
            {"safety.gain": _PENDULUM_GAINS, "simulation.sample_time": sample_times},
        ),
    }
    yield "scenario", "swept", "solver", "runs", "not ok", "ms a run", "against the gains", "compile s"
    for name, (problem, ranges) in families.items():
        arguments = {"problem": problem, "ranges": ranges, "runs": runs}
        for version, found in plan.each("ours.ranges", pinned=True, **arguments):
            for key in ranges:
                figures, each = found[key], per_run(found[key])
                yield (
                    *(name, key, version.label, figures["runs"], figures["not_ok"], f"{1e3 * each:.4g}"),
                    times(each / per_run(found["safety.gain"])),
                    f"{figures['compile_seconds']:.1f}",
                )


def large(plan):
    """One run of `identify` on a chain of masses, once compiled. One core."""
    duration, sizes = (5, (10,)) if plan.quick else (20, (10, 30, 100))
    yield "states", "solver", "status", "gain error", "s a run", "compile s", "peak MB"
    for states in sizes:
        for version, figures in plan.each("ours.large", pinned=True, states=states, duration=duration):
            yield (
                *(states, version.label, figures["status"], f"{figures['gain_error']:.1e}"),
                f"{figures['seconds']:.3g}",
                *(f"{figures['compile_seconds']:.1f}", f"{figures['peak_mb']:.0f}"),
            )


def stiff(plan):
    """The printed sweep with 1% of its members stiff or diverging."""
    runs, duration = (256, 1) if plan.quick else (8192, 20)
    yield "solver", "1% of the members", "runs", "not ok", "seconds", "against none", "compile s"
    for version, found in plan.each("ours.stiff", runs=runs, duration=duration):
        for name, figures in found["mixes"].items():
            yield (
                *(version.label, name, f"{figures['runs']:,}", figures["not_ok"]),
                f"{figures['seconds']:.2f}",
                times(figures["seconds"] / found["mixes"]["none"]["seconds"]),
                f"{figures['compile_seconds']:.1f}",
            )


def scaling(plan):
    """Ten times the runs, and ten times the duration."""
    rows, columns, few = (20, 128, 2) if plan.quick else (1000, 1000, 8)
    short, long = (0.2, 0.5) if plan.quick else (2, 20)
    yield "solver", "runs", "duration", "seconds", "against a tenth of it", "peak MB"
    for pair in (
        [(rows // 10, columns, short), (rows, columns, short)],
        [(few, 256, long), (few, 256, 10 * long)],
    ):
        before = {}
        for down, across, duration in pair:
            arguments = {"rows": down, "columns": across, "duration": duration}
            for version, figures in plan.each("ours.grid", **arguments):
                seconds = figures["seconds"]
                ratio = times(seconds / before[version]) if version in before else ""
                size = f"{figures['runs']:,}", duration
                yield version.label, *size, f"{seconds:.2f}", ratio, f"{figures['peak_mb']:.0f}"
                before[version] = seconds


def vmap(plan):
    """`jax.vmap(simulate)` against `sweep`, over safety gains on the printed algorithm. One core each."""
    duration, runs = (0.5, 128) if plan.quick else (20, 1024)
    problem, axes = (
        {"name": "printed", "duration": duration},
        {"safety.gain": {"linspace": [0.05, 0.5, runs]}},
    )
    yield "call", "solver", "ms a run", "against the sweep", "worst difference in a cost", "compile s"
    for version, swept in plan.each("ours.sweep", pinned=True, problem=problem, axes=axes):
        calls = {"sweep": swept}
        for name, own_clocks in (("vmap", False), ("vmap, own clocks", True)):
            sizes = {"runs": runs, "duration": duration, "own_clocks": own_clocks}
            calls[name] = plan.attempt("gradients.vmapped", version=version, pinned=True, **sizes)
        for name, figures in calls.items():
            if figures:
                difference = np.abs(np.array(figures["costs"]) / swept["costs"] - 1).max()
                yield (
                    *(name, version.label, f"{1e3 * per_run(figures):.3g}"),
                    *(times(per_run(figures) / per_run(swept)), f"{difference:.0e}"),
                    f"{figures['compile_seconds']:.1f}",
                )
