"""Settings for the whole process. The command line applies them; importing sqjax does not."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

from sqjax._runtime.xla_options import give_xla_its_flags

_LARGEST_CACHE = 2**30
_traces: list[Path] = []


def configure() -> None:
    """Make this process as fast as the command line. Call it before JAX computes anything.

    It gives XLA some options, and keeps compiled code in a per-user cache: `SQJAX_CACHE_DIR`, or the system's
    usual place. An empty `SQJAX_CACHE_DIR` turns the cache off. Settings of your own are kept: put
    `XLA_FLAGS` and JAX's variables in the environment before this call. The environment is left as it was.
    """
    give_xla_its_flags()
    folder = os.environ.get("SQJAX_CACHE_DIR", platformdirs.user_cache_dir("sqjax"))
    if not folder:
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.access(folder, os.W_OK):
        _traces[:] = [Path(folder, "traces")]
        _set_jax_option("jax_compilation_cache_dir", os.path.join(folder, "code"))
        _set_jax_option("jax_persistent_cache_min_compile_time_secs", 0.02)
        _set_jax_option("jax_compilation_cache_max_size", _LARGEST_CACHE)
        _heal_compiled_code()


def trace_folder() -> Path | None:
    """Where traced functions are kept, once `configure` has been called."""
    return _traces[0] if _traces else None


def _set_jax_option(name: str, value: str | float) -> None:
    import jax

    if name.upper() not in os.environ:
        jax.config.update(name, value)


@functools.cache
def _heal_compiled_code() -> None:
    """JAX never replaces a damaged entry of its cache: it warns and compiles again, in every process.

    It has no public hook for that, so its reader and writer are wrapped, where they are as expected.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compilation_cache as cache

        cache.get_executable_and_time = _dropping_damaged(cache.get_executable_and_time)
        cache.put_executable_and_time = _restoring_access_times(cache.put_executable_and_time)


def _dropping_damaged(read: Callable[..., Any]) -> Callable[..., Any]:
    def read_or_drop(key: str, *more: Any, **named: Any) -> Any:
        try:
            return read(key, *more, **named)
        except Exception:  # each decompressor, and XLA, has errors of its own
            if not (entries := _entries(key)):
                raise
            entries[0].unlink(missing_ok=True)
            return None, None

    return read_or_drop


def _restoring_access_times(write: Callable[..., Any]) -> Callable[..., Any]:
    def restore_and_write(*given: Any, **named: Any) -> Any:
        try:
            return write(*given, **named)
        except FileNotFoundError:
            # One entry without its time of access, as a kill can leave it, stops every later write.
            for entry in _entries("*"):
                entry.with_name(entry.name.removesuffix("-cache") + "-atime").touch()
            return write(*given, **named)

    return restore_and_write


def _entries(key: str) -> list[Path]:
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    return list(Path(folder).glob(f"{key}-cache")) if folder else []
