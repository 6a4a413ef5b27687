"""`sqjax sweep`."""

import contextlib
import sys
from collections.abc import Mapping
from pathlib import Path

from sqjax._axes.certificates import Examined
from sqjax._cli.common import JsonOption, SetOption, print_json
from sqjax._scenario import load_scenario
from sqjax._sweep.execute import execute
from sqjax._sweep.options import Options
from sqjax._sweep.seeds import Repeats
from sqjax._sweep.workers import connect


def sweep(
    file: Path,
    /,
    *,
    out: Path,
    samples: int = 0,
    float32: bool = False,
    block_size: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    set: SetOption = None,
    json: JsonOption = False,
) -> int:
    """Simulate every combination of the `[sweep]` table's axes. The same command resumes after any stop.

    Args:
        file: The scenario.
        out: The Zarr store to write, or to resume.
        samples: How many times of each trajectory to store. With 0, only the summaries are.
        float32: Simulate and store in single precision.
        block_size: The most runs to simulate and store together.
        scheduler: The address of a Dask scheduler, whose workers then do the simulating.
        device: cpu, gpu or tpu for all of that kind, or one such as gpu:1. By default a GPU, if any.
    """
    scenario = load_scenario(file, set=set or ())
    options = Options(samples, "float32" if float32 else "float64", device=device)
    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        try:
            report = execute(scenario, options, out=out, block_size=block_size, client=client, progress=True)
        except KeyboardInterrupt:
            print(f"Finished runs are kept in {out}, and the same command resumes.", file=sys.stderr)
            raise

    counts = report.counts
    statuses = dict(counts.statuses.most_common())
    has_set = scenario.safe_set is not None or "safe_set" in report.store.layout.axes
    rate = counts.violation_rate(report.repeats) if has_set else None
    if json:
        totals = {"status": statuses, **counts.marked, "violation_rate": rate}
        print_json({**report.figures(), **totals, "out": out})
        return 0
    print(f"runs            {counts.runs:,}" + f" ({report.resumed:,} found done)" * bool(report.resumed))
    print(f"status          {', '.join(f'{count:,} {status}' for status, count in statuses.items())}")
    if rate is not None:
        undecided = f", counting {counts.undecided:,} runs that stopped undecided" * bool(counts.undecided)
        print(f"violation rate  {rate['rate']:.3g}{undecided}")
        print(f"  95% interval  {_interval(rate, report.repeats)}")
        print(f"certificate     {_certificate(report.examined)}")
    print(f"time            {report.seconds:.2f} s, and {report.compile_seconds:.2f} s compiling")
    print(f"\nStored in {out}. Draw it with `sqjax plot {out}`, or open it with `xarray.open_zarr`.")
    return 0


def _interval(rate: Mapping[str, float], repeats: Repeats | None) -> str:
    if repeats is not None and repeats.no_draws:
        return "none, as simulation.seed only repeats runs"
    runs = "runs" if repeats is None else "distinct runs"
    return f"{rate['lower']:.3g} to {rate['upper']:.3g}, if the {runs} are independent draws"


def _certificate(counts: Examined) -> str:
    members, examined, uncertified = counts
    rest = f"; {members - examined:,} other members were not examined" * (examined < members)
    return f"{examined:,} examined, {uncertified:,} not certified{rest}"
