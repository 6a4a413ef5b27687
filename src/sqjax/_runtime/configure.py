"""Settings for the whole process. The command line applies them; importing sqjax does not."""

import contextlib
import functools
import importlib.metadata
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

from sqjax._errors import InputError

_LARGEST_CACHE = 2**30
# Compile the solver's loop as one kernel, in place of one call for each operation of each step.
# XLA takes this option only among its flags, and not for a single compilation.
_WHOLE_LOOPS = f"--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold={2**40}"
_traces: list[Path] = []


def configure() -> None:
    """Make this process as fast as the command line. Call it before JAX computes anything.

    It gives XLA some options, and keeps compiled code in a per-user cache: `SQJAX_CACHE_DIR`, or the system's
    usual place. An empty `SQJAX_CACHE_DIR` turns the cache off. Settings of your own are kept: put
    `XLA_FLAGS` and JAX's variables in the environment before this call. The environment is left as it was.
    """
    _give_xla_its_flags()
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


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Compiler options. XLA refuses one that it does not know, so a newer version than these gets none."""
    version = tuple(int(part) for part in importlib.metadata.version("jaxlib").split(".")[:2])
    if version > (0, 12):
        return {}
    # A call to the YNN library would split a loop's kernel.
    options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    if version == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters compile in 60% of the time
    theirs = _users_flags()
    return {name: value for name, value in options.items() if f"--{name}" not in theirs}


@functools.cache
def _give_xla_its_flags() -> None:
    """XLA reads `XLA_FLAGS` once. Ours are there only meanwhile, as they would abort a child's other XLA."""
    import jax  # noqa: F401  # it sets XLA's level of logging, which jaxlib reads as it loads
    from jaxlib import xla_client

    ours = [f"--{name}={str(value).lower()}" for name, value in cpu_options().items()]
    before = os.environ.get("XLA_FLAGS")
    # Of two values for one option, the later holds.
    os.environ["XLA_FLAGS"] = " ".join([_WHOLE_LOOPS, *ours, _users_flags()])
    try:
        xla_client.CompileOptions()  # reads the flags, and starts no backend
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before


def _users_flags() -> str:
    """`XLA_FLAGS` holds flags, or else the name of a file of them."""
    flags = os.environ.get("XLA_FLAGS", "")
    if not flags.strip() or flags.lstrip().startswith("-"):
        return flags
    try:
        return os.fsdecode(Path(flags).read_bytes())
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS: expected flags that begin with --, or a file of them; {flags}: {error.strerror}"
        ) from None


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
