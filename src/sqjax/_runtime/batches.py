"""Running a blueprint, or many variants of it: grouped by clock, in chunks, on every core and device."""

import contextvars
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from sqjax._build.blueprint import Blueprint
from sqjax._build.classes import CLASSES
from sqjax._engine.system import Failure
from sqjax._loop.result import Result
from sqjax._loop.simulate import REDONE
from sqjax._runtime import programs
from sqjax._runtime.identity import own_code
from sqjax._scenario.kinds import LEARNERS
from sqjax._xla.compilation import arrays_of, compiled
from sqjax._xla.devices import devices, first_as_default, is_accelerator, usable_bytes
from sqjax._xla.per_platform import cpu_chunk

Values = Mapping[str, np.ndarray]
Rows = Int[np.ndarray, " _runs"]
Piece = tuple[Rows, programs.Plain]

# Fewer runs than this on one clock go faster alone than in a padded chunk.
_FEWEST_TOGETHER = 12
# A chunk of runs with different schedules takes about this many times as long as one of a single schedule.
_COST_STAGGERED = 2
# An accelerator is filled by this many runs times the square of their states: 8,192 runs of a small plant.
# Those that outgrow their history there are redone this many at a time.
_ACCELERATOR_WORK, _WIDEST_REDONE = 2**17, 64
# Schedules are worked out in blocks of one size, so that one program serves every batch.
_SCHEDULE_BLOCK = 2048
# Up to these sizes, unoptimised code loses at most half a second a run. A filter's plan counts as many steps.
_SHORT_STATES, _SHORT_STEPS, _STEPS_A_PLAN = 6, 20_000, 40


class _Batch(NamedTuple):
    blueprint: Blueprint
    values: Values
    samples: int
    dtype: str


class Schedules(NamedTuple):
    """As in `programs.schedules`."""

    times: Float[np.ndarray, "runs _times"]
    rhythm: Float[np.ndarray, "runs _ratios"]
    span: Float[np.ndarray, "runs _spans"]


def widest_chunk(states: int, *, accelerator: bool) -> int:
    """How many runs one device takes at once. It does not depend on the cores, so neither do the numbers."""
    return max(_ACCELERATOR_WORK // max(states, 4) ** 2, _WIDEST_REDONE) if accelerator else cpu_chunk(states)


def run_one(blueprint: Blueprint, *, samples: int = 0) -> Result:
    return run_with_settings(blueprint, samples)[0]


def run_with_settings(blueprint: Blueprint, samples: int) -> tuple[Result, dict[str, np.ndarray]]:
    """One run in float64 and `Blueprint.settings`, as NumPy arrays."""
    plain = _call(programs.one_run, blueprint, samples, True, unoptimised=is_short(blueprint))
    if plain["summary"]["failure"] == Failure.SET_ASIDE:
        plain = _call(programs.one_run, blueprint, samples, False)
    return programs.to_result(plain), plain["settings"]


def is_short(blueprint: Blueprint) -> bool:
    """Whether one run takes a moment even as unoptimised code, while optimising it takes many seconds."""
    numbers, choices = blueprint.numbers, dict(blueprint.choices)
    learner, safety = (CLASSES[table].get(choices[f"{table}.kind"]) for table in ("learner", "safety"))
    plans = safety is not None and safety.needs_model
    if not (plans or (learner and LEARNERS[choices["learner.kind"]].learns and learner.estimates_plant)):
        return False
    ticks = [float(numbers[key]) for key in ("simulation.sample_time", "learner.window") if key in numbers]
    steps = float(numbers["simulation.duration"]) / min(ticks, default=np.inf)
    return (
        len(numbers["plant.x0"]) <= _SHORT_STATES and steps * (_STEPS_A_PLAN if plans else 1) <= _SHORT_STEPS
    )


def resolve_settings(blueprint: Blueprint) -> dict[str, np.ndarray]:
    """`Blueprint.settings` in float64, as NumPy arrays."""
    with jax.enable_x64(True):
        # No default calls a user's code, and a controller's blueprint has no plant to trace it with.
        function = compiled(Blueprint.settings, blueprint, keep=not blueprint.has_own_code, unoptimised=True)
        return jax.device_get(function(*arrays_of(blueprint)))


def run_batch(
    blueprint: Blueprint, values: Values, *, samples: int = 0, dtype: str = "float64", usual_runs: int = 0
) -> Result:
    """One run for each row of `values`, as NumPy arrays with the runs first.

    An accelerator's program is compiled for at least the `usual_runs`, so that a last short block shares it.
    """
    count, batch = len(next(iter(values.values()))), _Batch(blueprint, values, samples, dtype)
    width = widest_chunk(len(blueprint.numbers["plant.x0"]), accelerator=is_accelerator())
    if is_accelerator():
        pieces = _on_accelerator(batch, count, min(width, _share_of_a_device(max(count, usual_runs))))
    else:
        pieces = _on_cpu(batch, width)

    def gather(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((count, *parts[0].shape[1:]), parts[0].dtype)
        for (rows, _), part in zip(pieces, parts, strict=True):
            whole[rows] = part
        return whole

    return programs.to_result(jax.tree.map(gather, *[plain for _, plain in pieces]))


def _on_cpu(batch: _Batch, width: int) -> list[Piece]:
    program, groups = _plan(schedules(batch.blueprint, batch.values, batch.dtype), width, batch.samples)
    if program is programs.shared_clock:
        groups = [_by_start(group, batch.values) for group in groups]
    chunks = [chunk for group in groups for chunk in _split(group, width)]
    lone = [chunk for chunk in chunks if len(chunk) < _FEWEST_TOGETHER]
    pieces = _run_chunks(program, batch, [one for one in chunks if len(one) >= _FEWEST_TOGETHER], width)
    lone += [rows[np.isin(plain["summary"]["failure"], REDONE)] for rows, plain in pieces]
    return pieces + _run_chunks(programs.own_clocks, batch, _split(np.concatenate(lone), 1), 1)


def _on_accelerator(batch: _Batch, count: int, width: int) -> list[Piece]:
    """Each run has its own clock. Among thousands on one clock, some run would always shorten the step."""

    def run(program: programs.Program, rows: Rows, width: int) -> list[Piece]:
        while width > 1 and (excess := _bytes_needed(_compile(program, batch, width)) / usable_bytes()) > 1:
            width = max(width >> math.ceil(math.log2(excess)), 1)
        return _run_chunks(program, batch, _split(rows, width), width)

    pieces = run(programs.wide_batch, np.arange(count), width)
    full = np.concatenate(
        [rows[plain["summary"]["failure"] == Failure.HISTORY_FULL] for rows, plain in pieces]
    )
    return pieces + (run(programs.own_clocks, full, min(width, _WIDEST_REDONE)) if full.size else [])


def _share_of_a_device(runs: int) -> int:
    """Raised to a power of two, so that batches of about one size share a program."""
    return 1 << (-(-runs // len(devices())) - 1).bit_length()


def _bytes_needed(function: Any) -> int:
    found = function.memory_analysis()
    return (
        found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes if found else 0
    )


def _call(
    function: Callable[..., Any],
    blueprint: Blueprint,
    *more: Any,
    dtype: str = "float64",
    unoptimised: bool = False,
) -> Any:
    with jax.enable_x64(dtype == "float64"), own_code(blueprint):
        ready = compiled(function, blueprint, *more, keep=not blueprint.has_own_code, unoptimised=unoptimised)
        return jax.device_get(ready(*arrays_of(blueprint, *more)))


def _compile(program: programs.Program, batch: _Batch, width: int) -> Callable[..., programs.Plain]:
    blueprint, values, samples, dtype = batch
    like = {key: column[np.zeros(width * len(devices()), int)] for key, column in values.items()}
    with jax.enable_x64(dtype == "float64"), own_code(blueprint):
        if len(devices()) == 1:
            return compiled(program, blueprint, like, samples, keep=not blueprint.has_own_code)
        return compiled(programs.across_devices, program, blueprint, like, samples, keep=False)


def _run_chunks(program: programs.Program, batch: _Batch, chunks: list[Rows], width: int) -> list[Piece]:
    if not chunks:
        return []
    function, shared, count = _compile(program, batch, width), arrays_of(batch.blueprint), len(devices())
    if count == 1:
        with jax.enable_x64(batch.dtype == "float64"), first_as_default():
            shared = jax.device_put(shared)

    def run(first: int) -> list[Piece]:
        own = chunks[first : first + count]
        # Short chunks, and idle devices, repeat runs that are there.
        taken = np.concatenate([np.resize(own[index % len(own)], width) for index in range(count)])
        given = arrays_of({key: column[taken] for key, column in batch.values.items()})
        with jax.enable_x64(batch.dtype == "float64"):
            leaves, structure = jax.tree.flatten(function(*shared, *given))
        leaves = [np.asarray(leaf) for leaf in leaves]
        return [
            (rows, jax.tree.unflatten(structure, [leaf[index * width :][: len(rows)] for leaf in leaves]))
            for index, rows in enumerate(own)
        ]

    firsts = range(0, len(chunks), count)
    return [piece for pieces in on_cores(run, firsts, threads=count == 1) for piece in pieces]


def on_cores(function: Callable[[Any], Any], items: Iterable[Any], *, threads: bool = True) -> list[Any]:
    """`map`, on every core: XLA runs one loop on one core, and releases the GIL while it does."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # An accelerator takes one chunk at a time, and has memory for no more.
    pool = ThreadPoolExecutor(cores if threads and devices()[0].platform == "cpu" else 1)
    context = contextvars.copy_context()  # it holds the chosen devices
    try:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
    finally:
        pool.shutdown(cancel_futures=True)


def schedules(blueprint: Blueprint, values: Values, dtype: str = "float64") -> Schedules:
    """`programs.schedules`, for any number of runs."""
    count = len(next(iter(values.values())))
    blocks = [np.resize(rows, _SCHEDULE_BLOCK) for rows in _split(np.arange(count), _SCHEDULE_BLOCK)]
    parts = [
        _call(
            programs.schedules, blueprint, {key: column[rows] for key, column in values.items()}, dtype=dtype
        )
        for rows in blocks
    ]
    return Schedules(*(np.concatenate([part[name] for part in parts])[:count] for name in Schedules._fields))


def _plan(found: Schedules, width: int, samples: int) -> tuple[programs.Program, list[Rows]]:
    """Runs of one schedule go together, unless staggering fills the chunks far better."""

    def cost(groups: list[Rows]) -> float:
        """In full chunks."""
        full, left = np.divmod([len(group) for group in groups], width)
        return full.sum() + np.minimum(left / _FEWEST_TOGETHER, 1).sum()

    alike = _clock_groups(found.times)
    if len(alike) == 1:
        return programs.shared_clock, alike
    # Only round-off parts the ratios of times that are in proportion.
    mantissa, exponent = np.frexp(found.rhythm.astype(float))
    rounded = np.round(mantissa, np.finfo(found.rhythm.dtype).precision - 1)
    similar = _clock_groups(found.span if samples else np.ldexp(rounded, exponent))
    if width < _FEWEST_TOGETHER or _COST_STAGGERED * cost(similar) >= cost(alike):
        return programs.shared_clock, alike
    # Runs of about one length, whose stops lie close together.
    return programs.staggered_clocks, [rows[np.lexsort(found.times[rows].T[::-1])] for rows in similar]


def _by_start(rows: Rows, values: Values) -> Rows:
    """The start decides when a run needs short steps, so a chunk takes equal starts, or ones as far out."""
    columns = [
        column[rows].reshape(len(rows), -1) for key, column in values.items() if key.startswith("plant.x0")
    ]
    if not columns:
        return rows
    starts = np.hstack(columns)
    reach = np.abs(starts).max(axis=0)
    return rows[np.lexsort([*starts.T, np.sum((starts / np.where(reach > 0, reach, 1)) ** 2, axis=1)])]


def _clock_groups(times: Float[np.ndarray, "runs times"]) -> list[Rows]:
    """The runs that share a schedule."""
    if np.all(times == times[0]):
        return [np.arange(len(times))]
    labels = np.unique(times, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _split(rows: Rows, width: int) -> list[Rows]:
    return [rows[first : first + width] for first in range(0, len(rows), width)]
