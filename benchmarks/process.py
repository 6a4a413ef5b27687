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

from benchmarks.versions import OURS, ROOT, SOURCE

# Taken before anything can call `sqjax.configure`, whose flags must not reach the peers.
_ENVIRONMENT = dict(os.environ)


def measure(target, /, *, version=OURS, pinned=False, **arguments):
    """Call `module.function` of this package. With `pinned`, the process may use one CPU only."""
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch, "answer.json")
        request = {"target": target, "pinned": pinned, "arguments": arguments, "answer": str(answer)}
        print(f"{time.strftime('%X')} {version.label}: {target}", file=sys.stderr, flush=True)
        # An empty cache, so that compile times are those of a first use.
        run_python(
            ["-m", "benchmarks.process", target],
            version,
            scratch,
            input=json.dumps(request),
            variables={"OPENBLAS_NUM_THREADS": "1"} if pinned else {},
        )
        return json.loads(answer.read_text())


def run_python(arguments, version, scratch, *, cwd=ROOT, input="", variables=()):
    """Run a version's Python with the measured sqjax first on the path, and its cache in `scratch`."""
    path = filter(None, [str(version.source), _ENVIRONMENT.get("PYTHONPATH")])
    environment = _ENVIRONMENT | dict(variables)
    environment |= {"PYTHONPATH": os.pathsep.join(path), "SQJAX_CACHE_DIR": str(Path(scratch, "cache"))}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(
        [version.python, *arguments], input=input, cwd=cwd, env=environment, text=True, capture_output=True
    )
    if done.returncode:
        raise RuntimeError(f"{version.label}: python {' '.join(arguments)} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def prepare(version):
    """Compile sqjax's bytecode, as installing it would, and see that it is the copy that is imported."""
    with tempfile.TemporaryDirectory() as scratch:
        run_python(["-m", "compileall", "-q", str(version.source / "sqjax")], version, scratch)
        found = run_python(["-c", "import sqjax; print(sqjax.__file__)"], version, scratch, cwd=scratch)
    _check_source(found.strip(), version.source)


def _check_source(file, source=SOURCE):
    if not Path(file).resolve().is_relative_to(source):
        raise RuntimeError(f"sqjax was imported from {file}, and not from {source}")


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
    if "sqjax" in sys.modules:
        _check_source(sys.modules["sqjax"].__file__)
    answer["cpus"] = len(os.sched_getaffinity(0))
    answer["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    Path(request["answer"]).write_text(json.dumps(answer))


if __name__ == "__main__":
    _serve(json.load(sys.stdin))
