"""The options with which XLA compiles for the CPU."""

import functools
import importlib.metadata
import os
from pathlib import Path
from typing import Any

from sqjax._errors import InputError

# Compile the solver's loop as one kernel, in place of one call for each operation of each step.
# XLA takes this option only among its flags, and not for a single compilation.
_WHOLE_LOOPS = f"--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold={2**40}"
# Turned off for sqjax's own functions only: the user's large products need their threads.
_THREADED_PRODUCTS = "xla_cpu_multi_thread_eigen"


@functools.cache
def cpu_options(brief: bool = False) -> dict[str, Any]:
    """Compiler options. XLA refuses one that it does not know, so a newer version than these gets none.

    `brief` is for code that runs for less time than LLVM would take to optimise it.
    """
    version = tuple(int(part) for part in importlib.metadata.version("jaxlib").split(".")[:2])
    if version > (0, 12):
        return {}
    # A call to the YNN library would split a loop's kernel.
    options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    if version == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters compile in 60% of the time
    if version == (0, 12):
        options[_THREADED_PRODUCTS] = False  # a small product that calls Eigen splits the kernel too
    if brief:
        options |= {"xla_backend_optimization_level": 0, "xla_llvm_enable_alias_scope_metadata": False}
    theirs = _users_flags()
    return {name: value for name, value in options.items() if f"--{name}" not in theirs}


@functools.cache
def give_xla_its_flags() -> None:
    """XLA reads `XLA_FLAGS` once. Ours are there only meanwhile, as they would abort a child's other XLA."""
    import jax  # noqa: F401  # it sets XLA's level of logging, which jaxlib reads as it loads
    from jaxlib import xla_client

    options = {name: value for name, value in cpu_options().items() if name != _THREADED_PRODUCTS}
    ours = [f"--{name}={str(value).lower()}" for name, value in options.items()]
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
