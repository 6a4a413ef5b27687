"""How large a sweep may be, and how many runs go into a block."""

import math
from collections.abc import Sequence
from numbers import Integral

from sqjax._axes.axes import Axis, chunk_shape
from sqjax._errors import InputError
from sqjax._runtime.batches import widest_chunk
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._xla.devices import find_devices, jax_s_default

# Judgements, which refuse a mistyped grid before it fills the memory, or the disk with a file for each block.
MAX_RUNS, MAX_STORED_BYTES, MAX_MEMORY_BYTES, _MAX_BLOCKS = 100_000_000, 10**12, 2 * 10**9, 500_000
MAX_AXES = 24
# Judgements too: larger blocks run faster, and an interruption loses more.
_BLOCK_RUNS, _LEAST_BLOCK_RUNS, _BLOCK_BYTES = 4096, 512, 64 * 10**6
_CLOCK_KEYS = (  # these set a run's switching times
    *("learner.window", "exploration.frequencies", "exploration.until", "plant.change.time"),
    *("simulation.duration", "simulation.sample_time", "disturbance.start", "disturbance.hold"),
    "actuator.delay",
)


def bytes_a_run(scenario: Scenario, samples: int) -> int:
    """An estimate from the plant's size, before compression."""
    n, m = scenario.n, scenario.m
    critic = scenario._sizes()["weights"] * scenario.learner.takes("critic0")
    critic += scenario._sizes()["functions"] * scenario.learner.takes("basis")
    weights = n + m * n + critic
    return 160 + 8 * weights + 8 * samples * (weights + 4 * m + 6)


def check_size(runs: int, run_bytes: int, *, in_memory: bool) -> None:
    size = runs * run_bytes
    found = f"sweep: {runs:,} runs would take about {_gigabytes(size)}"
    if runs > MAX_RUNS or size > MAX_STORED_BYTES:
        raise InputError(
            f"{found}, and the limit is {MAX_RUNS:,} runs and {_gigabytes(MAX_STORED_BYTES)}; "
            "use fewer values, or a Sobol sample in place of the grid"
        )
    if run_bytes > _BLOCK_BYTES * 8:
        raise InputError(f"samples: one run would take about {_gigabytes(run_bytes)}; store fewer")
    if in_memory and size > MAX_MEMORY_BYTES:
        raise InputError(
            f"{found}, and at most {_gigabytes(MAX_MEMORY_BYTES)} are kept in memory; give `out`"
        )


def block_shape(
    axes: Sequence[Axis], run_bytes: int, states: int, block_size: int | None, device: str | None
) -> tuple[int, ...]:
    """Large enough to fill the cores, and small enough that an interruption costs little."""
    shape = [axis.size for axis in axes]
    if block_size is None:
        # A run of a larger plant takes far longer.
        largest = _BLOCK_RUNS if states <= 4 else 1024 if states <= 12 else 256
        share = 2 ** math.ceil(math.log2(math.prod(shape) / 8))
        block_size = max(int(min(max(share, _LEAST_BLOCK_RUNS), largest)), _runs_to_fill(device, states))
    elif isinstance(block_size, bool) or not isinstance(block_size, Integral) or block_size < 1:
        raise InputError(f"block_size: expected a whole number from 1 up, got {block_size!r}")
    elif math.prod(shape) > block_size * _MAX_BLOCKS:
        raise InputError(f"block_size: {block_size} would make more than {_MAX_BLOCKS:,} blocks; raise it")
    runs = max(1, min(block_size, _BLOCK_BYTES // run_bytes))

    def splits_clock(number: int) -> bool:
        return any(parse_key(key)[0] in _CLOCK_KEYS for key in axes[number].values)

    # Runs are fastest together if they share their switching times, and a block has a single structure.
    numeric = [number for number, axis in reversed(list(enumerate(axes))) if not axis.choices]
    return chunk_shape(shape, sorted(numeric, key=splits_clock), runs)


def _runs_to_fill(device: str | None, states: int) -> int:
    name = device or jax_s_default()
    try:
        count = len(find_devices(name))
    except InputError:  # only a cluster's workers need have it
        count = 1
    return count * widest_chunk(states, accelerator=not name.startswith("cpu"))


def _gigabytes(size: int) -> str:
    return f"{size // 10**9:,} GB" if size >= 10**11 else f"{size / 1e9:.3g} GB"
