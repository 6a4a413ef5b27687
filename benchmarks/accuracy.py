"""Timing a peer at the loosest tolerance at which it is as accurate as sqjax."""

import importlib
import time

import numpy as np

from benchmarks.process import best_time

REFERENCE_RTOL = 1e-11


def error(found, reference):
    """The worst relative error of the cost, or of K in the Frobenius norm, over the probed runs."""
    found, reference = np.asarray(found), np.asarray(reference)
    cost = np.abs(found[:, 0] / reference[:, 0] - 1)
    if reference.shape[1] == 1:  # no gain is learnt
        return float(np.nan_to_num(cost, nan=np.inf).max())
    gain = np.linalg.norm(found[:, 1:] - reference[:, 1:], axis=1) / np.linalg.norm(reference[:, 1:], axis=1)
    return float(np.nan_to_num(np.maximum(cost, gain), nan=np.inf).max())


def reference(problem, probes):
    return {"values": _prepare("scipy", problem, len(probes))(probes, REFERENCE_RTOL).tolist()}


def peer(name, problem, probes, truth, target, members, rtol=None):
    """Time `members`, at `rtol` if it is given. A batched peer's first members are the probes."""
    started = time.perf_counter()
    solve = _prepare(name, problem, len(members))
    compile_seconds = time.perf_counter() - started
    batched, found = name == "vmap", []
    if rtol is None:
        probe = _prepare(name, problem, len(probes)) if batched and len(members) != len(probes) else solve
        rtol = _loosest(probe, batched, probes, truth, target)
    seconds = best_time(lambda: found.append(solve(members, rtol)), budget=2.0)
    probed = found[0][: len(probes)] if members[: len(probes)] == probes else solve(probes, rtol)
    return {
        "seconds": seconds,
        "runs": len(members),
        "rtol": rtol,
        "error": error(probed, truth),
        "compile_seconds": compile_seconds,
    }


def _loosest(solve, batched, probes, truth, target):
    def matches(digits):
        if batched:
            return error(solve(probes, 10.0**-digits), truth) <= target
        return all(
            error(solve([member], 10.0**-digits), [row]) <= target
            for member, row in zip(probes, truth, strict=True)
        )

    # Tighten by decades until it matches, then bisect the last decade twice.
    digits = next(filter(matches, range(3, 10)), 10)
    for step in (0.5, 0.25) if digits > 3 else ():
        if matches(digits - step):
            digits -= step
    return 10.0**-digits


def _prepare(name, problem, runs):
    return getattr(importlib.import_module(f"benchmarks.peers.with_{name}"), problem["name"])(problem, runs)
