"""Compiling a function once: in this process and, after `configure`, for later ones too.

JAX's own cache keeps machine code, but each process must trace the function again to find it, which takes
longer than a run. So the traced function is kept beside it, in JAX's stable export format.
"""

import contextlib
import functools
import hashlib
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from sqjax._errors import InputError
from sqjax._files.writing import write_atomically
from sqjax._runtime.configure import trace_folder
from sqjax._runtime.identity import current_code, fixed_options
from sqjax._runtime.source import code_version, is_as_imported, tracing_libraries
from sqjax._runtime.xla_options import cpu_options

_MOST_TRACES = 256
# JAX's options that bear on neither a trace nor a result. Any other, a new one too, is part of the key.
_IDLE_OPTIONS = re.compile("compilation_cache|persistent_cache|_log_|logging|_dump|traceback|explain|pprint")
_compiling = threading.Lock()


def compiled(
    function: Callable[..., PyTree], *arguments: PyTree, keep: bool, brief: bool = False
) -> Callable[..., PyTree]:
    """`function`, compiled for arguments like these. It takes their arrays, in the order of `arrays_of`.

    With `keep`, the function and its arguments must be sqjax's own code alone, which is all that the stored
    trace's key can vouch for, and its result must be made of dicts. `brief` is as in `cpu_options`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    like = tuple(_shape_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    with _compiling, fixed_options():
        return _compile(function, structure, like, keep, brief, (_jax_options(), current_code()))


def arrays_of(*arguments: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]


def _jax_options() -> str:
    return repr(sorted(item for item in jax.config.values.items() if not _IDLE_OPTIONS.search(item[0])))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(array), jax.dtypes.canonicalize_dtype(array.dtype))


@functools.lru_cache(maxsize=64)
def _compile(
    function: Callable[..., PyTree],
    structure: Any,
    like: tuple[Any, ...],
    keep: bool,
    brief: bool,
    context: Any,
) -> Any:
    def on_arrays(*arrays: Any) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in like]
        return function(*jax.tree.unflatten(structure, leaves))

    started = time.time()
    shapes = [leaf for leaf in like if isinstance(leaf, jax.ShapeDtypeStruct)]
    folder, traced = trace_folder(), on_arrays
    if keep and folder is not None and is_as_imported():
        versions = code_version(), tracing_libraries(), jax.default_backend()
        key = repr((versions, function.__qualname__, structure, like, context))
        path = folder / hashlib.sha256(key.encode()).hexdigest()
        if (exported := _read(path)) is None:
            content = bytes(jax.export.export(jax.jit(on_arrays))(*shapes).serialize())
            # Tracing imports modules, which may have been edited meanwhile.
            if is_as_imported():
                _write(path, content)
            exported = jax.export.deserialize(bytearray(content))
        traced = exported.call
        jax.monitoring.record_event_time_span("/jax/core/compile/sqjax_trace", started, time.time())
    return (
        jax.jit(traced).lower(*shapes).compile(cpu_options(brief) if jax.default_backend() == "cpu" else None)
    )


def _read(path: Path) -> jax.export.Exported | None:
    """A stored trace, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    intact = hashlib.sha256(stored[32:]).digest() == stored[:32]
    return jax.export.deserialize(bytearray(stored[32:])) if intact else None


def _write(path: Path, content: bytes) -> None:
    # A cache that cannot be written costs time, and nothing else.
    with contextlib.suppress(OSError, InputError):
        write_atomically(path, hashlib.sha256(content).digest() + content)
        for old in sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)[:-_MOST_TRACES]:
            old.unlink()
