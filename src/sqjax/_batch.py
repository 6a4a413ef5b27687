"""Running a blueprint, or many variants of it: grouped by clock, in chunks, on every core and device."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from sqjax import _kernels
from sqjax._blueprint import Blueprint
from sqjax._compiled import arrays_of, compiled
from sqjax._engine.failure import Failure
from sqjax._result import Result

Values = Mapping[str, np.ndarray]
Rows = Int[np.ndarray, " runs"]
Piece = tuple[Rows, _kernels.Plain]

# Fewer runs than this on one clock go faster alone than in a padded chunk.
_FEWEST_TOGETHER = 12
_SCHEDULE_BLOCK = 2048
# Failures that a run may owe to its neighbours, or to the lack of an implicit method.
_REDONE = (Failure.SET_ASIDE, Failure.HISTORY_FULL, Failure.TOO_MANY_STEPS, Failure.STEP_TOO_SMALL)


class Layout(NamedTuple):
    """How many runs one device takes at once. It does not depend on the cores, so neither do the numbers."""

    together: int
    apart: int


def choose_layout(states: int, platform: str) -> Layout:
    if platform != "cpu":
        # An accelerator needs many runs to fill it, and gains nothing from running one alone.
        return Layout(max(2**17 // max(states, 4) ** 2, 64), 64)
    return Layout(128 if states <= 4 else 32 if states <= 12 else 1, 1)


def run_one(blueprint: Blueprint, *, samples: int = 0) -> Result:
    """One run in float64, as NumPy arrays."""
    plain = _call(_kernels.quick, blueprint, samples)
    if plain["summary"]["failure"] == Failure.SET_ASIDE:
        plain = _call(_kernels.thorough, blueprint, samples)
    return _kernels.to_result(plain)


def resolve_settings(blueprint: Blueprint) -> dict[str, np.ndarray]:
    """`Blueprint.settings` in float64, as NumPy arrays."""
    return _call(Blueprint.settings, blueprint)


def run_batch(blueprint: Blueprint, values: Values, *, samples: int = 0, dtype: str = "float64") -> Result:
    """One run for each row of `values`, as NumPy arrays with the runs first."""
    count = len(next(iter(values.values())))
    layout = choose_layout(len(blueprint.numbers["plant.B"]), jax.default_backend())
    groups = _clock_groups(blueprint, values, count, dtype)
    chunks = [chunk for group in groups for chunk in _split(group, layout.together)]
    lone = [chunk for chunk in chunks if len(chunk) < _FEWEST_TOGETHER]
    chunks = [chunk for chunk in chunks if len(chunk) >= _FEWEST_TOGETHER]

    pieces = _run_chunks(_kernels.together, blueprint, values, chunks, layout.together, samples, dtype)
    lone += [rows[np.isin(plain["summary"]["failure"], _REDONE)] for rows, plain in pieces]
    lone = _split(np.concatenate(lone), layout.apart)
    pieces += _run_chunks(_kernels.apart, blueprint, values, lone, layout.apart, samples, dtype)

    def gather(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((count, *parts[0].shape[1:]), parts[0].dtype)
        for (rows, _), part in zip(pieces, parts, strict=True):
            whole[rows] = part
        return whole

    return _kernels.to_result(jax.tree.map(gather, *[plain for _, plain in pieces]))


def _call(function: Callable[..., Any], blueprint: Blueprint, *more: Any, dtype: str = "float64") -> Any:
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(
            compiled(function, blueprint, *more, keep=blueprint.is_built_in)(*arrays_of(blueprint, *more))
        )


def _run_chunks(
    kernel: _kernels.Kernel,
    blueprint: Blueprint,
    values: Values,
    chunks: list[Rows],
    width: int,
    samples: int,
    dtype: str,
) -> list[Piece]:
    if not chunks:
        return []
    devices = jax.local_device_count()

    def take(own: list[Rows]) -> dict[str, np.ndarray]:
        # Short chunks, and idle devices, repeat runs that are there.
        rows = np.concatenate([np.resize(own[index % len(own)], width) for index in range(devices)])
        return {key: column[rows] for key, column in values.items()}

    with jax.enable_x64(dtype == "float64"):
        shared = arrays_of(blueprint)
        if devices == 1:
            function = compiled(kernel, blueprint, take(chunks), samples, keep=blueprint.is_built_in)
            shared = jax.device_put(shared)
        else:
            function = compiled(_kernels.across_devices, kernel, blueprint, take(chunks), samples, keep=False)

    def run(first: int) -> list[Piece]:
        own = chunks[first : first + devices]
        with jax.enable_x64(dtype == "float64"):
            leaves, structure = jax.tree.flatten(function(*shared, *arrays_of(take(own))))
        leaves = [np.asarray(leaf) for leaf in leaves]
        return [
            (rows, jax.tree.unflatten(structure, [leaf[index * width :][: len(rows)] for leaf in leaves]))
            for index, rows in enumerate(own)
        ]

    # XLA runs one loop on one core, and releases the GIL while it does.
    pool = ThreadPoolExecutor(_cores() if devices == 1 else 1)
    try:
        return [piece for pieces in pool.map(run, range(0, len(chunks), devices)) for piece in pieces]
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _clock_groups(blueprint: Blueprint, values: Values, count: int, dtype: str) -> list[Rows]:
    """The runs that share a schedule."""
    # Blocks of one size, so that one compiled function serves every batch.
    blocks = [np.resize(rows, _SCHEDULE_BLOCK) for rows in _split(np.arange(count), _SCHEDULE_BLOCK)]
    parts = [
        _call(
            _kernels.schedules, blueprint, {key: column[rows] for key, column in values.items()}, dtype=dtype
        )
        for rows in blocks
    ]
    schedules = np.concatenate(parts)[:count]
    if np.all(schedules == schedules[0]):
        return [np.arange(count)]
    labels = np.unique(schedules, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _split(rows: Rows, width: int) -> list[Rows]:
    return [rows[first : first + width] for first in range(0, len(rows), width)]
