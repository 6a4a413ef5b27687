"""Print Markdown tables of sqjax's speed, accuracy and memory. docs/performance.md gives the method."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version

from benchmarks import versions
from benchmarks.plan import Plan
from benchmarks.process import measure, prepare
from benchmarks.workloads import DEFAULT, WORKLOADS


def main():
    arguments = _arguments()
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "scipy"))
    cpus = f"{len(os.sched_getaffinity(0))} CPUs ({platform.machine()})"
    cpus += f", with JAX on {measure('versions.device')['device']}"
    print(f"{cpus}, Python {platform.python_version()}, {packages}, sqjax from {versions.SOURCE}", flush=True)
    plan = Plan(arguments.quick, not arguments.only_ours, arguments.also)
    try:
        for measured in plan.versions:
            prepare(measured)
    except RuntimeError as error:
        return str(error)
    for name in arguments.workloads or DEFAULT:
        _run(name, plan)
    if rows := list(plan.summary()):
        print("\n### Summary\n")
        _print_table(rows)
    return int(plan.failed)


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all but release and tuning"
    )
    parser.add_argument(
        "--quick", action="store_true", help="small sizes: checks the benchmark, not the speed"
    )
    parser.add_argument("--only-ours", action="store_true", help="skip every peer")
    parser.add_argument(
        "--also", metavar="PYTHON", type=_interpreter, help="measure sqjax under that Python too"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no workload is named {', '.join(sorted(unknown))}; choose from {', '.join(WORKLOADS)}")
    if not hasattr(os, "sched_setaffinity"):
        parser.error("pinning a process to one CPU needs Linux")
    return arguments


def _interpreter(python):
    try:
        # Not resolved: a virtual environment's Python is a link out of it.
        return versions.on_interpreter(os.path.abspath(shutil.which(python) or python))
    except (OSError, subprocess.CalledProcessError):
        raise argparse.ArgumentTypeError(f"{python} is not a Python that has JAX") from None


def _run(name, plan):
    print(f"\n### {name}\n\n{WORKLOADS[name].__doc__}\n", flush=True)
    rows = []
    try:
        for row in WORKLOADS[name](plan):
            rows.append([str(cell) for cell in row])
    except RuntimeError as error:
        plan.fail(error)
    _print_table(rows)


def _print_table(rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in [*rows[:1], ["-" * width for width in widths], *rows[1:]] if rows else ():
        print(
            f"| {' | '.join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))} |",
            flush=True,
        )


if __name__ == "__main__":
    sys.exit(main())
