"""JAX's own cache of machine code. It serves what `executables.py` does not keep, such as a user's code."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

# Each option's default in JAX, and our value.
_OPTIONS = {
    "jax_persistent_cache_min_compile_time_secs": (1.0, 0.02),
    "jax_compilation_cache_max_size": (-1, 2**29),
}


class _CacheUse(threading.local):
    is_bypassed = False
    on_miss: Callable[[], None] | None = None
    hits = 0


_thread = _CacheUse()


def keep_compiled_code(folder: Path) -> None:
    """A user who has a cache of their own keeps it, and all its settings."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        for name, (default, ours) in _OPTIONS.items():
            if name.upper() not in os.environ and jax.config.values[name] == default:
                jax.config.update(name, ours)
    _wrap_reader_and_writer()


def is_caching_allowed() -> bool:
    return jax.config.values["jax_enable_compilation_cache"]


@contextlib.contextmanager
def bypassed() -> Iterator[Callable[[], bool]]:
    """Compile afresh, and store nothing. Gives a function that tells whether JAX's cache answered anyway."""
    _wrap_reader_and_writer()
    before, _thread.is_bypassed = _thread.hits, True
    try:
        yield lambda: _thread.hits > before
    finally:
        _thread.is_bypassed = False


@contextlib.contextmanager
def unless_cached(call: Callable[[], None]) -> Iterator[None]:
    """Make the call before this thread compiles something that JAX's cache does not hold."""
    if not (jax.config.values["jax_compilation_cache_dir"] and is_caching_allowed()):
        call()
    _thread.on_miss = call
    try:
        yield
    finally:
        _thread.on_miss = None


@functools.cache
def _wrap_reader_and_writer() -> None:
    """JAX never replaces a damaged entry of its cache: it warns and compiles again, in every process.

    It has no public hook for that, or for a miss, so its reader and writer are wrapped, where they are as
    expected.
    """
    jax.monitoring.register_event_listener(_count_hits)
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compilation_cache as cache

        cache.get_executable_and_time = _dropping_damaged(cache.get_executable_and_time)
        cache.put_executable_and_time = _restoring_access_times(cache.put_executable_and_time)


def _count_hits(event: str, **_: str | int) -> None:
    _thread.hits += event == "/jax/compilation_cache/cache_hits"


def _dropping_damaged(read: Callable[..., Any]) -> Callable[..., Any]:
    def read_or_drop(key: str, *more: Any, **named: Any) -> Any:
        found = None, None
        try:
            found = found if _thread.is_bypassed else read(key, *more, **named)
        except Exception:  # each decompressor, and XLA, has errors of its own
            if not (entries := _entries(key)):
                raise
            entries[0].unlink(missing_ok=True)
        if found[0] is None and _thread.on_miss is not None:
            _thread.on_miss()
        return found

    return read_or_drop


def _restoring_access_times(write: Callable[..., Any]) -> Callable[..., Any]:
    def restore_and_write(*given: Any, **named: Any) -> Any:
        if _thread.is_bypassed:
            return None
        try:
            return write(*given, **named)
        except FileNotFoundError:
            # One entry without its time of access, as a kill can leave it, stops every later write.
            for entry in _entries("*"):
                entry.with_name(entry.name.removesuffix("-cache") + "-atime").touch()
            return write(*given, **named)

    return restore_and_write


def _entries(key: str) -> list[Path]:
    folder = jax.config.values["jax_compilation_cache_dir"]
    return list(Path(folder).glob(f"{key}-cache")) if folder else []
