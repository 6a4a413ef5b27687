"""Running a sweep: check everything, then simulate and store each block that is not yet done."""

import contextlib
import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from sqjax._axes.axes import METHOD, Block, blocks
from sqjax._axes.certificates import Examined
from sqjax._axes.kinds_of_warning import one_of_each_kind
from sqjax._build.own import check_own
from sqjax._build.problem import open_problem
from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario import Scenario
from sqjax._sweep.job import Outcome
from sqjax._sweep.layout import MemoryStore
from sqjax._sweep.options import Options, split_axes
from sqjax._sweep.plan import make_plan
from sqjax._sweep.progress import progress_bar
from sqjax._sweep.resume import Simulate, check_resumable
from sqjax._sweep.seeds import SEED, Repeats, find_repeats
from sqjax._sweep.statistics import Counts
from sqjax._sweep.store import DiskStore, claim
from sqjax._sweep.workers import run_on_cluster
from sqjax._xla.configure import configure_or_warn
from sqjax._xla.devices import find_devices

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Report:
    store: MemoryStore | DiskStore
    counts: Counts
    resumed: int
    seconds: float
    compile_seconds: float
    examined: Examined
    repeats: Repeats | None

    def figures(self) -> dict[str, Any]:
        timing = {"seconds": self.seconds, "compile_seconds": self.compile_seconds}
        return {"runs": self.counts.runs, "resumed": self.resumed, **timing, **self.examined._asdict()}


def sweep(
    scenario: Any,
    *,
    axes: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    samples: int = 0,
    dtype: Literal["float64", "float32"] = "float64",
    block_size: int | None = None,
    learner: Any = None,
    barrier: Any = None,
    safety: Any = None,
    client: Any = None,
    progress: bool = True,
    device: Any = None,
) -> "xarray.Dataset":
    """Simulate every combination of the axes.

    A member that fails or leaves its set raises nothing: the sweep warns, and `status` tells which.

    Args:
        scenario: A `ClosedLoop`, a scenario, or anything that `load_scenario` reads.
        axes: The axes, such as `{"safety.gain": [0.1, 0.2]}`, in place of the scenario's `[sweep]` table.
            The axes `"learner"` and `"safety"` may list parts, ours or your own, as well as tables.
        out: A Zarr store to write, or to resume. Without it the results are kept in memory.
        samples: How many evenly spaced times of each trajectory to keep, or 0 for none.
        dtype: The precision to simulate and store in.
        block_size: The most runs to simulate and store together. An interruption loses the block under way.
        learner: A learner of your own. Its numeric fields can be swept, as `"learner.<field>"`.
        barrier: A barrier of your own.
        safety: A safety filter of your own. Its numeric fields can be swept, as `"safety.<field>"`.
        client: A `distributed.Client`, whose workers then do the simulating.
        progress: Whether to show a progress bar on standard error.
        device: "cpu", "gpu" or "tpu" for all of that kind; or one, as "gpu:1" or a `jax.Device`. By default
            it is JAX's own, which is the GPU if there is one.

    Returns:
        The summary and the diagnostics of each run, with a dimension for each axis. The attributes `runs`,
        `resumed`, `seconds` and `compile_seconds` describe this call. Of the `members` that differ in what
        `check` reads, `examined` were given its verdict, and `uncertified` of those failed.
    """
    configure_or_warn()
    axes, on_axes = split_axes(axes, scenario)
    scenario, own = open_problem(scenario, None if axes is None else {"sweep": axes})
    # An axis of learners or filters replaces the loop's.
    replaced = {role for role in METHOD if role in (scenario.sweep or ())}
    own = {
        role: part
        for role, part in own.items()
        if role not in replaced and not (role == "barrier" and "safety" in replaced)
    }
    own |= check_own({"learner": learner, "barrier": barrier, "safety": safety})
    options = Options(samples, dtype, own, on_axes, device)
    report = execute(scenario, options, out=out, block_size=block_size, client=client, progress=progress)
    return report.store.dataset().assign_attrs(report.figures())


def execute(
    scenario: Scenario,
    options: Options,
    *,
    out: str | os.PathLike[str] | None,
    block_size: int | None,
    client: Any,
    progress: bool,
) -> Report:
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client: expected a distributed.Client, got {client!r:.60}")
    if client is None:
        find_devices(options.device)
    plan = make_plan(scenario, options, block_size=block_size, in_memory=out is None)
    path = None if out is None else Path(os.path.realpath(Path(out).expanduser()))

    def simulate(some: Iterable[Block]) -> Generator[tuple[Block, Outcome]]:
        jobs = ((block, plan.job(block)) for block in some)
        return ((block, job.run()) for block, job in jobs) if client is None else run_on_cluster(jobs, client)

    with contextlib.ExitStack() as held:
        if path is not None:
            held.enter_context(claim(path, lambda found: check_resumable(path, found, plan, simulate)))
        examined = plan.warn_of_uncertified()
        store = MemoryStore(plan.layout) if path is None else DiskStore(path, plan.layout)
        counts, resumed, seconds, compiling = _fill(store, simulate, progress)
    has_seeds = SEED in plan.layout.coordinates
    repeats = find_repeats(store.dataset(), plan.layout.axes) if has_seeds else None
    for message in [*counts.warnings(), *([repeats.warning] if repeats else [])]:
        warnings.warn(message, SqjaxWarning, stacklevel=3)
    return Report(store, counts, resumed, seconds, plan.trace_seconds + compiling, examined, repeats)


class _Filled(NamedTuple):
    counts: Counts
    resumed: int  # the runs that were found done
    seconds: float  # without compiling
    compile_seconds: float


def _fill(store: MemoryStore | DiskStore, simulate: Simulate, progress: bool) -> _Filled:
    counts, waiting = Counts(), []
    for block in blocks(store.layout.shape, store.layout.chunks):
        if (arrays := store.read(block)) is None:
            waiting.append(block)
        else:
            counts.add(arrays)
    resumed, compiling = counts.runs, defaultdict[str, float](float)

    started = time.perf_counter()
    outcomes = simulate(waiting)
    bar = progress_bar(progress, total=math.prod(store.layout.shape), initial=resumed, unit=" runs")
    with bar, contextlib.closing(outcomes), _writer(store) as write:
        for block, outcome in outcomes:
            arrays = store.layout.fit(outcome.arrays, block)
            write(block, arrays)
            counts.add(arrays)
            compiling[outcome.worker] += outcome.compile_seconds
            counts.guard_notes = one_of_each_kind([*counts.guard_notes, *outcome.guard_notes])
            bar.update(block.size)
    # Workers compile side by side, so the slowest sets the delay.
    elapsed = time.perf_counter() - started
    compile_seconds = min(max(compiling.values(), default=0.0), elapsed)
    return _Filled(counts, resumed, elapsed - compile_seconds, compile_seconds)


@contextlib.contextmanager
def _writer(store: MemoryStore | DiskStore) -> Iterator[Any]:
    """Stores a block while the next is simulated. A block handed over is stored even after Ctrl-C."""
    last: Future[None] | None = None

    def write(block: Block, arrays: dict[str, Any]) -> None:
        nonlocal last
        if last is not None:
            last.result()
        last = thread.submit(store.write, block, arrays)

    with ThreadPoolExecutor(1) as thread:
        yield write
        if last is not None:
            last.result()
