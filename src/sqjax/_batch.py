"""Running many variants of a blueprint: grouped by clock, in chunks, on every core and device."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int

from sqjax._blueprint import Blueprint
from sqjax._engine.failure import Failure
from sqjax._loop.closed_loop import MAX_STEPS
from sqjax._loop.dynamics import make_dynamics
from sqjax._result import Result
from sqjax._simulate import simulate_alone, simulate_together

Values = Mapping[str, np.ndarray]
Rows = Int[np.ndarray, " runs"]

# A chunk keeps a short history, which stays in cache. A run that outgrows it is redone alone with a long one.
_CHUNK_HISTORY, _LONE_HISTORY = 128, 8192
# Fewer runs than this on one clock go faster alone than in a padded chunk.
_FEWEST_TOGETHER = 12
_SCHEDULE_BLOCK = 2048
# Failures that a run may owe to its neighbours.
_REDONE = (Failure.SET_ASIDE, Failure.HISTORY_FULL, Failure.TOO_MANY_STEPS, Failure.STEP_TOO_SMALL)


class Layout(NamedTuple):
    """How many runs one device takes at once. It does not depend on the cores, so neither do the numbers."""

    together: int
    apart: int


def run_one(blueprint: Blueprint, *, samples: int = 0) -> Result:
    with jax.enable_x64(True):
        return jax.device_get(_alone(blueprint, samples))


def run_batch(blueprint: Blueprint, values: Values, *, samples: int = 0, dtype: str = "float64") -> Result:
    """One run for each row of `values`, as NumPy arrays with the runs first."""
    count, layout = len(next(iter(values.values()))), choose_layout(blueprint)
    groups = _clock_groups(blueprint, values, dtype)
    chunks = [chunk for group in groups for chunk in _split(group, layout.together)]
    lone = [chunk for chunk in chunks if len(chunk) < _FEWEST_TOGETHER]
    chunks = [chunk for chunk in chunks if len(chunk) >= _FEWEST_TOGETHER]

    pieces = _run_chunks(_together, blueprint, values, chunks, layout.together, samples, dtype)
    lone += [rows[np.isin(result.summary.failure, _REDONE)] for rows, result in pieces]
    lone = _split(np.concatenate(lone), layout.apart)
    pieces += _run_chunks(_apart, blueprint, values, lone, layout.apart, samples, dtype)

    def gather(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((count, *parts[0].shape[1:]), parts[0].dtype)
        for (rows, _), part in zip(pieces, parts, strict=True):
            whole[rows] = part
        return whole

    return jax.tree.map(gather, *[result for _, result in pieces])


def warm_up(blueprint: Blueprint, values: Values, *, samples: int = 0, dtype: str = "float64") -> None:
    """Compile what `run_batch` will need first."""
    layout = choose_layout(blueprint)
    largest = max(_clock_groups(blueprint, values, dtype), key=len)[: layout.together]
    kernel, width = (
        (_together, layout.together) if len(largest) >= _FEWEST_TOGETHER else (_apart, layout.apart)
    )
    # A run that may take no step ends at once.
    at_once = {"simulation.max_steps": np.zeros((), int)}
    values = {key: column * (key not in at_once) for key, column in values.items()}
    _run_chunks(kernel, blueprint.with_values(at_once), values, [largest[:width]], width, samples, dtype)


def choose_layout(blueprint: Blueprint, platform: str | None = None) -> Layout:
    n = len(blueprint.numbers["plant.B"])
    if (platform or jax.default_backend()) != "cpu":
        # An accelerator needs many runs to fill it, and gains nothing from running one alone.
        return Layout(max(2**17 // max(n, 4) ** 2, 64), 64)
    return Layout(128 if n <= 4 else 32 if n <= 12 else 1, 1)


@eqx.filter_jit
def _alone(blueprint: Blueprint, samples: int) -> Result:
    return simulate_alone(blueprint.build(), samples, _LONE_HISTORY)


def _together(blueprint: Blueprint, values: dict[str, Array], samples: int) -> Result:
    def build(row: dict[str, Array]) -> Any:
        return blueprint.with_values(row).build()

    return simulate_together(build, values, samples=samples, history=_CHUNK_HISTORY, may_evict=True)


def _apart(blueprint: Blueprint, values: dict[str, Array], samples: int) -> Result:
    """Each run on its own clock."""

    def alone(row: dict[str, Array]) -> Result:
        return _alone(blueprint.with_values(row), samples)

    if len(next(iter(values.values()))) > 1:
        return jax.vmap(alone)(values)
    return jax.tree.map(lambda leaf: leaf[None], alone({key: column[0] for key, column in values.items()}))


@functools.lru_cache(maxsize=64)
def compile_kernel(kernel: Callable[..., Result], static: Any, samples: int, devices: tuple[Any, ...]) -> Any:
    """A function of a blueprint's arrays and of a chunk of values for each device."""

    def on_device(arrays: Blueprint, values: dict[str, Array]) -> Result:
        leaves, structure = static
        return kernel(eqx.combine(arrays, jax.tree.unflatten(structure, leaves)), values, samples)

    if len(devices) == 1:
        return jax.jit(on_device)
    # Each device keeps its own clock. Sharded automatically, they would agree on every step.
    runs, mesh = PartitionSpec("runs"), Mesh(np.array(devices), ("runs",))
    return jax.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False)
    )


def split_blueprint(blueprint: Blueprint) -> tuple[Blueprint, Any]:
    """Its arrays, and the rest in a form that can be hashed."""
    # With the limit always present, `warm_up` and the real run have one structure.
    blueprint = blueprint.with_values({"simulation.max_steps": np.asarray(MAX_STEPS)} | blueprint.numbers)
    arrays, rest = eqx.partition(blueprint, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return arrays, (tuple(leaves), structure)


def _run_chunks(
    kernel: Callable[..., Result],
    blueprint: Blueprint,
    values: Values,
    chunks: list[Rows],
    width: int,
    samples: int,
    dtype: str,
) -> list[tuple[Rows, Result]]:
    if not chunks:
        return []
    devices = tuple(jax.local_devices())
    arrays, static = split_blueprint(blueprint)
    compiled = compile_kernel(kernel, static, samples, devices)
    with jax.enable_x64(dtype == "float64"):
        arrays = jax.device_put(arrays) if len(devices) == 1 else arrays

    def run(first: int) -> list[tuple[Rows, Result]]:
        own = chunks[first : first + len(devices)]
        # Short chunks, and idle devices, repeat runs that are there.
        rows = np.concatenate([np.resize(own[index % len(own)], width) for index in range(len(devices))])
        with jax.enable_x64(dtype == "float64"):
            leaves, structure = jax.tree.flatten(
                compiled(arrays, {key: column[rows] for key, column in values.items()})
            )
        leaves = [np.asarray(leaf) for leaf in leaves]
        return [
            (chunk, jax.tree.unflatten(structure, [leaf[index * width :][: len(chunk)] for leaf in leaves]))
            for index, chunk in enumerate(own)
        ]

    return [
        piece
        for pieces in _in_threads(run, range(0, len(chunks), len(devices)), len(devices))
        for piece in pieces
    ]


def _in_threads(function: Callable[[int], Any], items: Iterable[int], devices: int) -> list[Any]:
    """XLA runs one loop on one core, and releases the GIL while it does."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(cores if devices == 1 else 1)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _clock_groups(blueprint: Blueprint, values: Values, dtype: str) -> list[Rows]:
    """The runs that share a schedule."""
    count = len(next(iter(values.values())))
    # Blocks of one size, so that one compiled function serves every batch.
    blocks = [np.resize(rows, _SCHEDULE_BLOCK) for rows in _split(np.arange(count), _SCHEDULE_BLOCK)]
    with jax.enable_x64(dtype == "float64"):
        parts = [
            _schedules(blueprint, {key: column[rows] for key, column in values.items()}) for rows in blocks
        ]
    schedules = np.concatenate(parts)[:count]
    if np.all(schedules == schedules[0]):
        return [np.arange(count)]
    labels = np.unique(schedules, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


@eqx.filter_jit
def _schedules(blueprint: Blueprint, values: dict[str, Array]) -> Array:
    def times(row: dict[str, Array]) -> Array:
        return jnp.stack(jax.tree.leaves(make_dynamics(blueprint.with_values(row).build()).schedule))

    return jax.vmap(times)(values)


def _split(rows: Rows, width: int) -> list[Rows]:
    return [rows[first : first + width] for first in range(0, len(rows), width)]
