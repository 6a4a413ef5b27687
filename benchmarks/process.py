"""Each measurement runs in a process of its own, so that its memory and its compiling are its own."""

import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Taken before anything can call `sqjax.configure`, whose flags must not reach the peers.
_ENVIRONMENT = dict(os.environ)


def measure(target, /, *, pinned=False, **arguments):
    """Call `module.function` of this package. With `pinned`, the process may use one CPU only."""
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch, "answer.json")
        request = json.dumps(
            {"target": target, "pinned": pinned, "arguments": arguments, "answer": str(answer)}
        )
        # An empty cache, so that compile times are those of a first use.
        environment = _ENVIRONMENT | {"SQJAX_CACHE_DIR": scratch}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        if pinned:
            environment |= {"OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "benchmarks.process"]
        done = subprocess.run(
            command, input=request, cwd=ROOT, env=environment, text=True, capture_output=True
        )
        if done.returncode:
            raise RuntimeError(f"{target} failed:\n{done.stderr[-3000:]}")
        return json.loads(answer.read_text())


def best_time(work, *, repeats=3, budget=4.0):
    """The least time of a few calls, or of as many as start within `budget` seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def _serve(request):
    if request["pinned"]:
        # This precedes every import of NumPy or JAX, whose threads inherit it.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    module, function = request["target"].rsplit(".", 1)
    answer = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**request["arguments"])
    answer["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    Path(request["answer"]).write_text(json.dumps(answer))


if __name__ == "__main__":
    _serve(json.load(sys.stdin))
