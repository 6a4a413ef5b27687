"""`fit` against N4SID (nfoursid) on logs of an unstable plant under feedback, and `fit` on a million rows.

A subspace model has coordinates of its own, so both are judged on what those do not change: the unstable
pole, and the frequency response from the input to the first sensor.
"""

import importlib.util
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, signal

from benchmarks.process import measure

A, B, GAIN, STEP = np.array([[0, 1], [9.0, -0.6]]), np.array([[0], [4.0]]), np.array([[7.0, 1.8]]), 0.02
NAMES = {"state_names": ["angle", "speed"], "input_names": ["torque"]}
# With no prior, `fit` is told what N4SID is: the number of states.
SCENARIO = {"plant": NAMES}
LOGS = {"noise 0.001": (0.001, 0.0), "noise 0.02": (0.02, 0.0), "noise 0.02, disturbed": (0.02, 0.5)}
FREQUENCIES = np.geomspace(0.3, 30, 30)
BLOCK_ROWS = (5, 10, 20)


def fitting(quick):
    seeds, rows, most = (2, 500, 20_000) if quick else (10, 2000, 1_000_000)
    yield "log", "method", "pole error %", "response error %", "bounds held", "s a log", "first s", "peak MB"
    methods = {"fit": measure("fitting.ours", pinned=True, seeds=seeds, rows=rows)}
    if importlib.util.find_spec("nfoursid"):
        methods["N4SID"] = measure("fitting.subspace", pinned=True, seeds=seeds, rows=rows)
    else:
        yield "", "N4SID needs the bench extra", *[""] * 6
    for name in LOGS:
        for method, found in methods.items():
            one = found[name]
            errors = (f"{100 * one[key]:.2g}" for key in ("pole", "response"))
            times = f"{one['seconds']:.2g}", f"{found['first_seconds']:.2g}"
            yield name, method, *errors, one.get("held", ""), *times, f"{found['peak_mb']:.0f}"
    before = None
    for count in (most // 10, most):
        with tempfile.TemporaryDirectory() as scratch:
            path = str(Path(scratch, "log.csv"))
            measure("fitting.write", path=path, rows=count)
            found = measure("fitting.long", pinned=True, path=path)
        errors = (f"{100 * found[key]:.2g}" for key in ("pole", "response"))
        seconds = f"{found['seconds']:.1f}" + (f" ({found['seconds'] / before:.1f}×)" if before else "")
        yield f"CSV of {count:,} rows", "fit", *errors, found["held"], seconds, "", f"{found['peak_mb']:.0f}"
        before = found["seconds"]


def simulate(seed, rows, noise, push):
    """u = r − Ky, where r takes a random value in [−1, 1] every ten samples."""
    generator = np.random.default_rng(seed)
    Phi, Gamma, *_ = signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), STEP)
    r = np.repeat(generator.uniform(-1, 1, rows // 10 + 1), 10)[:rows]
    errors, pushes = generator.normal(0, noise, (rows, 2)), generator.normal(0, push / B[1, 0], rows)
    numerators, poles = signal.ss2tf(Phi - Gamma @ GAIN, Gamma, np.eye(2), np.zeros((2, 1)))
    drive = r - errors @ GAIN[0] + pushes
    y = np.column_stack([signal.lfilter(numerator, poles, drive) for numerator in numerators]) + errors
    return pd.DataFrame(
        {"t": STEP * np.arange(rows), "angle": y[:, 0], "speed": y[:, 1], "torque": r - y @ GAIN[0]}
    )


def _response(Phi, Gamma, row):
    return np.array(
        [row @ linalg.solve(z * np.eye(2) - Phi, Gamma[:, 0]) for z in np.exp(1j * FREQUENCIES * STEP)]
    )


def _held(A, B):
    return *signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), STEP)[:2], np.eye(2)[0]


def _errors(Phi, Gamma, row):
    pole = np.log(np.abs(np.linalg.eigvals(Phi)).max()) / STEP
    response = _response(Phi, Gamma, row) / _response(*_held(A, B))
    return {"pole": abs(pole / np.linalg.eigvals(A).max() - 1), "response": np.abs(response - 1).mean()}


def _fit(log):
    import sqjax

    sqjax.configure()
    warnings.simplefilter("ignore", sqjax.SqjaxWarning)
    started = time.perf_counter()
    found = sqjax.fit(SCENARIO, log, progress=False)
    seconds = time.perf_counter() - started
    held = (abs(found.A - A) <= found.A_error).all() and (abs(found.B - B) <= found.B_error).all()
    return _errors(*_held(found.A, found.B)) | {"seconds": seconds, "held": int(held)}


def _n4sid(log, block_rows):
    from nfoursid.nfoursid import NFourSID

    started = time.perf_counter()
    method = NFourSID(
        log, output_columns=["angle", "speed"], input_columns=["torque"], num_block_rows=block_rows
    )
    method.subspace_identification()
    model, _ = method.system_identification(rank=2)
    return {"seconds": time.perf_counter() - started} | _errors(model.a, model.b, model.c[0])


def _medians(results):
    return {key: float(np.median([one[key] for one in results])) for key in ("pole", "response", "seconds")}


def ours(seeds, rows):
    found = {"first_seconds": _fit(simulate(seeds, rows, 0.01, 0.1))["seconds"]}
    for name, sizes in LOGS.items():
        results = [_fit(simulate(seed, rows, *sizes)) for seed in range(seeds)]
        found[name] = _medians(results) | {"held": f"{sum(one['held'] for one in results)} of {seeds}"}
    return found


def subspace(seeds, rows):
    """For each kind of log, N4SID gets the number of block rows that turns out best."""
    found = {"first_seconds": _n4sid(simulate(seeds, rows, 0.01, 0.1), BLOCK_ROWS[0])["seconds"]}
    for name, sizes in LOGS.items():
        logs = [simulate(seed, rows, *sizes) for seed in range(seeds)]
        tried = [_medians([_n4sid(log, block_rows) for log in logs]) for block_rows in BLOCK_ROWS]
        found[name] = min(tried, key=lambda medians: medians["response"])
    return found


def write(path, rows):
    simulate(0, rows, 0.02, 0.5).to_csv(path, index=False, float_format="%.10g")
    return {}


def long(path):
    """Reading is timed, and compiling is not."""
    _fit(simulate(1, 500, 0.02, 0.5))
    found = _fit(path)
    return found | {"held": f"{found['held']} of 1"}
