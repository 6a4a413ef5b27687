"""The controller in a Python loop, and the nonlinear cart and pole."""

import functools

import numpy as np

from benchmarks import cart_pole as rig
from benchmarks.plan import per_run
from benchmarks.process import measure
from benchmarks.versions import OURS
from benchmarks.workloads import races

_FILTERED = "cart-pole: filtered"


def step(plan):
    """One step of the controller, called from Python."""
    yield "solver", "states", "mean µs", "median µs", "99th percentile µs", "compile s"
    for version, figures in plan.each("ours.step", pinned=True, steps=500 if plan.quick else 20_000):
        times = (f"{1e6 * figures[name]:.0f}" for name in ("mean", "median", "slow"))
        yield version.label, figures["states"], *times, f"{figures['compile_seconds']:.1f}"


def _counts(plan):
    """Of starts that are driven from Python, and that are swept."""
    return (2, 16) if plan.quick else (16, 1024)


@functools.cache
def _once(target, count, version=OURS):
    """Two tables show these measurements."""
    return measure(target, version=version, pinned=True, count=count)


def predictive(plan):
    """The predictive filter, which learns the cart and pole, beside do-mpc, which is given its equations."""
    driven, swept = _counts(plan)

    def row(name, figures, ratio=""):
        steps = (
            f"{1e6 * figures[key]:,.0f}" if key in figures else "" for key in ("median", "slow", "slowest")
        )
        return (
            *(name, f"{figures['runs']:,}", figures["violations"], f"{figures['largest_share']:.5f}"),
            *(f"{np.mean(figures['costs'][:driven]):.4f}", *steps, f"{swept * per_run(figures):,.1f}", ratio),
        )

    yield (
        *("controller", "starts", "violations", "largest share of a limit", "mean cost"),
        *("median µs", "99th percentile µs", "slowest µs", f"s for {swept:,} starts", "sqjax is faster by"),
    )
    for case, how, target, count in (
        ("predictive: Controller", "Controller", "ours.predictive_steps", driven),
        (_FILTERED, "sweep", "ours.predictive_sweep", swept),
    ):
        for version in plan.versions:
            figures = _once(target, count, version)
            plan.score(case, version, per_run(figures))
            yield row(f"{version.label}, {how}", figures)
    if plan.peers:
        peer = _once("peers.with_do_mpc.drive", driven)
        ratios = (
            f"{plan.score_peer(case, 'do-mpc', per_run(peer))} ({how})"
            for case, how in (("predictive: Controller", "Controller"), (_FILTERED, "sweep"))
        )
        yield row("do-mpc", peer, ", ".join(ratios))


def cart_pole(plan):
    """The nonlinear cart and pole over starts, under a fixed gain and the predictive filter. One core."""
    driven, swept = _counts(plan)
    problem = {"name": "cart_pole", "duration": rig.SAMPLES * rig.SAMPLE_TIME}
    case, starts = "cart-pole: fixed gain", rig.starts(swept).tolist()
    probes = starts[:3]
    arguments = {"problem": problem, "axes": {"plant.x0": starts}, "probed": [[0], [1], [2]]}
    measured = dict(plan.each("ours.sweep", pinned=True, **arguments))
    truth = measure("accuracy.reference", problem=problem, probes=probes)["values"]

    def unfiltered():
        yield from races.version_rows(plan, case, measured, truth)
        if not plan.peers:
            return
        task = {"truth": truth, "target": measured[OURS]["error"]}
        for beside in plan.versions:
            sizes = {"duration": problem["duration"], "runs": swept}
            if figures := plan.attempt(
                "peers.with_scan.cart_pole", version=beside, pinned=True, **sizes, **task
            ):
                yield races.peer_row(plan, case, "vmap(scan), RK4", figures, task["target"], beside)
        for name, members in (("vmap", starts), ("control", probes)):
            yield from races.peer_rows(plan, case, name, members, problem=problem, probes=probes, **task)

    yield "controller", *races.HEADING, "violations"
    for number, row in enumerate(unfiltered()):
        yield "fixed gain", *row, "" if number else measured[OURS]["not_ok"]
    for version in plan.versions:
        figures = _once("ours.predictive_sweep", swept, version)
        plan.score(_FILTERED, version, per_run(figures))
        yield "predictive filter", *races.row(version.label, figures), figures["violations"]
    if plan.peers:
        peer = _once("peers.with_do_mpc.drive", driven)
        ratio = plan.score_peer(_FILTERED, "do-mpc", per_run(peer))
        yield "MPC", *races.row("do-mpc", peer, ratio), peer["violations"]
