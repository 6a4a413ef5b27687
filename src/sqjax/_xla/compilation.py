"""Compiling a function once: in this process and, through the cache on disk, for later ones too."""

import contextlib
import functools
import re
import threading
import time
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled, Lowered, Traced
from jaxlib.mlir.passmanager import PassManager
from jaxtyping import Array, PyTree

from sqjax._xla.cache import executables
from sqjax._xla.devices import devices, first_as_default, is_accelerator
from sqjax._xla.hints import traced_for_latency, while_in_one_kernel
from sqjax._xla.kernels import at_any_width
from sqjax._xla.notice import announce_compile
from sqjax._xla.options import cpu_options, prepare_xla, warn_of_lost_speed
from sqjax._xla.tracing import current_code, for_accelerator, quick_tracing

# JAX's options that bear on neither a trace nor a result. Any other, a new one too, is part of the key.
_IDLE_OPTIONS = re.compile("compilation_cache|persistent_cache|_log_|logging|_dump|traceback|explain|pprint")
_finding_slot = threading.Lock()


@dataclass
class _Slot:
    """Threads that want the same function wait for one another."""

    lock: Any = field(default_factory=threading.Lock)
    function: Compiled | None = None


def compiled(
    function: Callable[..., PyTree], *arguments: PyTree, keep: bool, unoptimised: bool = False
) -> Callable[..., PyTree]:
    """`function`, compiled for arguments like these. It takes their arrays, in the order of `arrays_of`.

    With `keep`, a later process does not even trace it. The function and its arguments must then be sqjax's
    own code alone, which is all that the stored entry's key can vouch for.
    `unoptimised` is as in `cpu_options`.
    """
    prepare_xla()
    leaves, structure = jax.tree.flatten(arguments)
    like = tuple(_shape_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    with fixed_options(), first_as_default(), for_accelerator(is_accelerator()):
        with _finding_slot:
            slot = _slot(function, structure, like, keep, unoptimised, _setting(), current_code())
        with slot.lock:
            if slot.function is None:
                started = time.time()
                slot.function = _compile(function, structure, like, keep, unoptimised)
                jax.monitoring.record_event_time_span("/jax/core/compile/sqjax", started, time.time())
            return slot.function


def compiled_for_latency(step: Callable[..., Array], *sizes: int, name: str | None, own: bool) -> Compiled:
    """A function of float64 vectors, for the quickest single call: with its numbers built in, as one kernel.

    A `name` stands for all that it computes, and lets it be found again with no trace. `own` is as in
    `traced_for_latency`.
    """
    like = [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes]
    with first_as_default(), for_accelerator(is_accelerator()):
        return _load_or_compile(
            name, lambda: traced_for_latency(_named_for_caches(step), like, own=own), False
        )


@contextlib.contextmanager
def fixed_options() -> Iterator[None]:
    """A seed keeps its draws, and a float32 product its digits: NVIDIA cards would use TF32, with three."""
    with jax.threefry_partitionable(True), jax.default_matmul_precision("highest"):
        yield


def arrays_of(*arguments: PyTree) -> list[Any]:
    """One that a user has put on some device is free to go to the program's."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
    return [jax.device_get(one) if getattr(one, "committed", False) else one for one in arrays]


def _setting() -> str:
    options = sorted(item for item in jax.config.values.items() if not _IDLE_OPTIONS.search(item[0]))
    return repr((options, devices(), is_accelerator()))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(array), jax.dtypes.canonicalize_dtype(array.dtype))


@functools.lru_cache(maxsize=64)
def _slot(*_key: Any) -> _Slot:
    return _Slot()


def _compile(
    function: Callable[..., PyTree], structure: Any, like: tuple[Any, ...], keep: bool, unoptimised: bool
) -> Compiled:
    def on_arrays(*arrays: Any) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in like]
        return function(*jax.tree.unflatten(structure, leaves))

    def trace() -> tuple[Traced, Lowered]:
        if not is_accelerator() and cpu_options() and prepare_xla():
            _check_that_loops_stay_whole()
        shapes = [leaf for leaf in like if isinstance(leaf, jax.ShapeDtypeStruct)]
        # With unused arguments dropped, two calls could have one program and yet feed it different ones.
        traced = jax.jit(_named_for_caches(on_arrays), keep_unused=True).trace(*shapes)
        return traced, traced.lower()

    name = function.__module__, getattr(function, "__qualname__", function)
    call = repr((name, structure, [*map(_named, like)], current_code())) if keep else None
    # An address names nothing in another process.
    return _load_or_compile(None if call and " at 0x" in call else call, trace, unoptimised)


def _load_or_compile(
    call: str | None, trace: Callable[[], tuple[Traced, Lowered]], unoptimised: bool
) -> Compiled:
    def compile_now() -> Compiled:
        announce_compile()
        return lowered.compile(options)

    options = cpu_options(unoptimised) if devices()[0].platform == "cpu" else None
    setting, on_disk = repr((options, _setting())), executables.is_usable()
    if on_disk and call and (stored := executables.load(call, setting)) is not None:
        return stored
    with quick_tracing(), at_any_width() if unoptimised else contextlib.nullcontext():
        traced, lowered = trace()
    if not on_disk:
        return compile_now()
    _drop_source_locations(lowered)
    return executables.load_or_compile(call, setting, traced.jaxpr, lowered, compile_now)


def _named_for_caches(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """JAX's cache goes by the name too, and must not answer for a program that we are to store."""

    def named(*arrays: Any) -> PyTree:
        return function(*arrays)

    named.__name__ = "stored" if executables.is_usable() else "not_stored"
    return named


@functools.cache
def _check_that_loops_stay_whole() -> None:
    """XLA passes over a setting of its back end that it no longer has, so only a trial tells."""

    def loop(x: Any) -> Any:
        return while_in_one_kernel(lambda x: x.sum() < 1, lambda x: x + x.T, x)

    lowered = jax.jit(loop).lower(np.ones((32, 32), np.float32))
    if "xla_cpu_small_call" not in (lowered.compile(cpu_options()).as_text() or ""):
        warn_of_lost_speed("does not compile a loop as one kernel")


def _drop_source_locations(lowered: Lowered) -> None:
    """They are half of an executable's bytes, and slow its loading."""
    module: Any = lowered.compiler_ir()
    with module.context:
        PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


def _named(leaf: Any) -> Any:
    """A function at the top of a module is known by its name. A closure or a lambda is not."""
    if isinstance(leaf, types.FunctionType) and "<" not in leaf.__qualname__:
        return f"{leaf.__module__}.{leaf.__qualname__}" if leaf.__module__.startswith("sqjax.") else leaf
    return leaf
