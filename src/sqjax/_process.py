"""Settings for the whole process. The command line applies them; importing sqjax does not."""

import contextlib
import os
import sys

import platformdirs

# Compiles the solver's loop as one kernel, in place of one call for each operation of each step.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_LARGEST_CACHE = 2**30


def configure() -> None:
    """Make this process as fast as the command line. Call it before JAX computes anything.

    It adds an option to `XLA_FLAGS`, and keeps compiled code in a per-user cache: `SQJAX_CACHE_DIR`, or the
    system's usual place. An empty `SQJAX_CACHE_DIR` turns the cache off. Settings of your own are kept.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_LOOP_OPTION}={2**40}".strip()

    folder = os.environ.get("SQJAX_CACHE_DIR", platformdirs.user_cache_dir("sqjax"))
    if not folder or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.access(folder, os.W_OK):
        _set_jax_option("jax_compilation_cache_dir", folder)
        _set_jax_option("jax_persistent_cache_min_compile_time_secs", 0.05)
        _set_jax_option("jax_compilation_cache_max_size", _LARGEST_CACHE)


def _set_jax_option(name: str, value: str | float) -> None:
    # Importing JAX only to configure it would slow the commands that never compute.
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ.setdefault(name.upper(), str(value))
