"""Print Markdown tables of sqjax's speed, accuracy and memory. docs/performance.md gives the method."""

import argparse
import os
import platform
import sys
import time
from importlib.metadata import version

from benchmarks.workloads import DEFAULT, WORKLOADS


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all but tuning"
    )
    parser.add_argument(
        "--quick", action="store_true", help="small sizes: checks the benchmark, not the speed"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no workload is named {', '.join(sorted(unknown))}; choose from {', '.join(WORKLOADS)}")
    if not hasattr(os, "sched_setaffinity"):
        parser.error("pinning a process to one CPU needs Linux")

    packages = ", ".join(f"{name} {version(name)}" for name in ("sqjax", "jax", "diffrax", "scipy"))
    cpus = f"{len(os.sched_getaffinity(0))} CPUs ({platform.machine()})"
    print(f"{cpus}, Python {platform.python_version()}, {packages}")
    failed = False
    for name in arguments.workloads or DEFAULT:
        print(f"\n### {name}\n\n{WORKLOADS[name].__doc__}\n", flush=True)
        started, rows, failure = time.perf_counter(), [], None
        try:
            for row in WORKLOADS[name](arguments.quick):
                rows.append([str(cell) for cell in row])
        except RuntimeError as error:
            failed, failure = True, error
        _print_table(rows)
        print(failure or f"({name} took {time.perf_counter() - started:.0f} s)", file=sys.stderr)
    return int(failed)


def _print_table(rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in [*rows[:1], ["-" * width for width in widths], *rows[1:]] if rows else ():
        print(
            f"| {' | '.join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))} |",
            flush=True,
        )


if __name__ == "__main__":
    sys.exit(main())
