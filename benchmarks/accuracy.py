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
    gain = np.linalg.norm(found[:, 1:] - reference[:, 1:], axis=1) / np.linalg.norm(reference[:, 1:], axis=1)
    return float(np.nan_to_num(np.maximum(cost, gain), nan=np.inf).max())


def reference(problem, probes):
    return {"values": _prepare("scipy", problem, len(probes))(probes, REFERENCE_RTOL).tolist()}


def peer(name, problem, probes, truth, target, gains):
    started = time.perf_counter()
    solve = _prepare(name, problem, len(gains))
    compile_seconds = time.perf_counter() - started
    batched = name == "vmap"
    probe = _prepare(name, problem, len(probes)) if batched and len(gains) != len(probes) else solve

    def error_at(rtol, give_up=target):
        if batched:
            return error(probe(probes, rtol), truth)
        worst = 0.0
        for gain, row in zip(probes, truth, strict=True):
            if (worst := max(worst, error(probe([gain], rtol), [row]))) > give_up:
                break
        return worst

    # Tighten by decades until it matches, then bisect the last decade twice.
    errors = {}
    for decade in range(3, 11):
        errors[decade] = error_at(10.0**-decade, target if decade < 10 else np.inf)
        if errors[decade] <= target:
            break
    digits = max(errors)
    for step in (0.5, 0.25) if digits > 3 else ():
        errors[digits - step] = error_at(10.0 ** (step - digits))
        if errors[digits - step] <= target:
            digits -= step
    rtol = 10.0**-digits
    seconds = best_time(lambda: solve(gains, rtol))
    return {
        "seconds": seconds,
        "runs": len(gains),
        "rtol": rtol,
        "error": errors[digits],
        "compile_seconds": compile_seconds,
    }


def _prepare(name, problem, runs):
    return getattr(importlib.import_module(f"benchmarks.peers.with_{name}"), problem["name"])(problem, runs)
