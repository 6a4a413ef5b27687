"""The options with which XLA compiles for the CPU. Each is given only if this XLA knows it."""

import contextlib
import functools
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

from sqjax._errors import InputError, SqjaxWarning
from sqjax._xla.cache.folder import CacheFolder
from sqjax._xla.cache.source import versions_of
from sqjax._xla.plain import IS_PLAIN

# Compile the solver's loop as one kernel. XLA takes this only among its flags, and not for one compilation.
_WHOLE_LOOPS = {"xla_backend_extra_options": f"xla_cpu_small_while_loop_byte_threshold={2**40}"}
# A call to the YNN library would split a loop's kernel.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# For all JAX code of the process, and so for `simulate` under the user's own `jit`.
_FOR_THE_PROCESS = _NO_LIBRARY | {
    "xla_cpu_prefer_vector_width": 512,  # twice the runs in one instruction, where there is AVX-512
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in 60% of the time
}
# A threaded product splits a kernel too, but the user's large products need their threads.
# Summed in a tree, each `any` across a chunk's runs would be two loops that do not vectorise.
_FOR_OUR_PROGRAMS = _FOR_THE_PROCESS | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_enable_alias_scope_metadata": False}

_KNOWN = CacheFolder("options", format=1, most_entries=16, most_bytes=2**20)


@functools.cache
def cpu_options(unoptimised: bool = False) -> dict[str, Any]:
    """For one of sqjax's programs. It is `unoptimised` if it runs for less time than LLVM would take."""
    return _usable(_FOR_OUR_PROGRAMS | (_UNOPTIMISED if unoptimised else {}), but_for=_users_flags())


@functools.cache
def prepare_xla() -> bool:
    """Give XLA our flags, and tell whether that was in time. Whatever may start JAX calls this beforehand.

    XLA reads `XLA_FLAGS` once. Ours are there only meanwhile, as they would abort a child's other XLA.
    """
    theirs = _users_flags()
    if IS_PLAIN:
        return True
    # This imports JAX, which sets XLA's level of logging, which jaxlib reads as it loads.
    import sqjax._xla.tracing  # noqa: F401, I001
    from jaxlib import xla_client

    if lost := (_WHOLE_LOOPS | _NO_LIBRARY).keys() - _known_options():
        warn_of_lost_speed(f"is not known to take {' or '.join(sorted(lost))}")
    ours = _usable(_WHOLE_LOOPS) | _usable(_FOR_THE_PROCESS, but_for=theirs)
    before = os.environ.get("XLA_FLAGS")
    os.environ["XLA_FLAGS"] = " ".join([*(f"--{name}={str(v).lower()}" for name, v in ours.items()), theirs])
    try:
        read = xla_client.CompileOptions().SerializeAsString()  # this starts no backend
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before
    return all(value.partition("=")[0].encode() in read for value in _usable(_WHOLE_LOOPS).values())


def may_mark_kernels() -> bool:
    """Not if XLA might hand an operation to a library, which a kernel cannot call."""
    return not IS_PLAIN and prepare_xla() and not re.search("[xy]nn|onednn|use_acl", _users_flags())


def warn_of_lost_speed(cause: str) -> None:
    warnings.warn(
        f"the XLA of {versions_of('jaxlib')} {cause}, so simulating may take several times as long. The "
        "results are as accurate. Upgrade sqjax, or install the JAX of its constraints.txt",
        SqjaxWarning,
        stacklevel=2,
    )


def _usable(options: dict[str, Any], but_for: str = "") -> dict[str, Any]:
    known = frozenset() if IS_PLAIN else _known_options()
    return {name: value for name, value in options.items() if name in known and f"--{name}" not in but_for}


@functools.cache
def _known_options() -> frozenset[str]:
    """XLA ends the process at a flag that it does not know, so another process asks it for its list."""
    key = versions_of("jaxlib")
    if (listed := _KNOWN.read(key)) is None and (listed := _ask_for_options()):
        _KNOWN.write(key, listed)
    return frozenset(listed.decode().split())


def _ask_for_options() -> bytes:
    # In a frozen program, the executable is that program and not Python.
    if sys.executable and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            usage = subprocess.run(
                [sys.executable, "-P", "-c", "from jaxlib import xla_client; xla_client.CompileOptions()"],
                env=os.environ | {"XLA_FLAGS": "--help", "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=60,
            )
            return b" ".join(re.findall(rb"^\s*--(xla_\w+)=", usage.stderr + usage.stdout, re.MULTILINE))
    return b""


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
