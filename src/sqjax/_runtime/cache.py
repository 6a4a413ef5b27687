"""Compiling a function once: in this process and, through the cache on disk, for later ones too."""

import functools
import re
import threading
import time
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jaxlib.mlir.passmanager import PassManager
from jaxtyping import PyTree

from sqjax._cache.notice import announce_compile
from sqjax._cache.shelf import cache_folder
from sqjax._cache.source import is_as_imported
from sqjax._runtime import executables, jax_cache
from sqjax._runtime.configure import prepare_xla
from sqjax._runtime.identity import current_code, fixed_options
from sqjax._runtime.threads import entering_xla
from sqjax._runtime.xla_options import cpu_options

# JAX's options that bear on neither a trace nor a result. Any other, a new one too, is part of the key.
_IDLE_OPTIONS = re.compile("compilation_cache|persistent_cache|_log_|logging|_dump|traceback|explain|pprint")
_finding_slot = threading.Lock()


@dataclass
class _Slot:
    """Threads that want the same function wait for one another. Others compile side by side."""

    lock: Any = field(default_factory=threading.Lock)
    function: Compiled | None = None


def compiled(
    function: Callable[..., PyTree], *arguments: PyTree, keep: bool, brief: bool = False
) -> Callable[..., PyTree]:
    """`function`, compiled for arguments like these. It takes their arrays, in the order of `arrays_of`.

    With `keep`, a later process does not even trace it. The function and its arguments must then be sqjax's
    own code alone, which is all that the stored entry's key can vouch for. `brief` is as in `cpu_options`.
    """
    prepare_xla()
    leaves, structure = jax.tree.flatten(arguments)
    like = tuple(_shape_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    with fixed_options():
        with _finding_slot:
            slot = _slot(function, structure, like, keep, brief, _jax_options(), current_code())
        with slot.lock:
            if slot.function is None:
                started = time.time()
                slot.function = _compile(function, structure, like, keep, brief)
                jax.monitoring.record_event_time_span("/jax/core/compile/sqjax", started, time.time())
            return slot.function


def arrays_of(*arguments: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]


def _jax_options() -> str:
    return repr(sorted(item for item in jax.config.values.items() if not _IDLE_OPTIONS.search(item[0])))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(array), jax.dtypes.canonicalize_dtype(array.dtype))


@functools.lru_cache(maxsize=64)
def _slot(*_key: Any) -> _Slot:
    return _Slot()


def _compile(
    function: Callable[..., PyTree], structure: Any, like: tuple[Any, ...], keep: bool, brief: bool
) -> Compiled:
    def on_arrays(*arrays: Any) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in like]
        return function(*jax.tree.unflatten(structure, leaves))

    def compile_now() -> Compiled:
        announce_compile()
        return lowered.compile(options)

    options = cpu_options(brief) if jax.default_backend() == "cpu" else None
    name = function.__module__, getattr(function, "__qualname__", function)
    call = repr((name, structure, [*map(_named, like)], current_code())) if keep else ""
    setting = repr((options, _jax_options()))
    # An address names nothing in another process.
    on_disk = keep and " at 0x" not in call and _is_cache_usable()
    if on_disk and (stored := executables.load(call, setting)) is not None:
        return stored

    shapes = [leaf for leaf in like if isinstance(leaf, jax.ShapeDtypeStruct)]
    # With unused arguments dropped, two calls could have one program and yet feed it different ones.
    lowered = jax.jit(on_arrays, keep_unused=keep).lower(*shapes)
    if keep:
        _drop_source_locations(lowered)
    entering_xla()
    if on_disk:
        return executables.load_or_compile(call, setting, lowered, compile_now)
    with jax_cache.unless_cached(announce_compile):
        return lowered.compile(options)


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


def _is_cache_usable() -> bool:
    return jax_cache.is_caching_allowed() and cache_folder() is not None and is_as_imported()
