"""Settings for the whole process. The command line applies them; importing sqjax does not."""

import contextlib
import functools
import importlib.metadata
import os
import sys
from pathlib import Path
from typing import Any

import platformdirs

_LARGEST_CACHE = 2**30
_traces: list[Path] = []


def configure() -> None:
    """Make this process as fast as the command line. Call it before JAX computes anything.

    It adds options to `XLA_FLAGS`, and keeps compiled code in a per-user cache: `SQJAX_CACHE_DIR`, or the
    system's usual place. An empty `SQJAX_CACHE_DIR` turns the cache off. Settings of your own are kept.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    missing = [f"{name}={value}" for name, value in _xla_flags().items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()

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


def trace_folder() -> Path | None:
    """Where traced functions are kept, once `configure` has been called."""
    return _traces[0] if _traces else None


def _xla_flags() -> dict[str, str]:
    # Compile the solver's loop as one kernel, in place of one call for each operation of each step.
    loops = {"xla_backend_extra_options": f"xla_cpu_small_while_loop_byte_threshold={2**40}"}
    return {f"--{name}": str(value).lower() for name, value in (loops | cpu_options()).items()}


def _set_jax_option(name: str, value: str | float) -> None:
    if name.upper() in os.environ:
        return
    # Importing JAX only to configure it would slow the commands that never compute.
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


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
    return options
