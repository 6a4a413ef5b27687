"""What a trace is for. Each setting is part of the key of every cache in JAX.

Making one changes those keys, so a function that was being traced meanwhile would be compiled twice. They are
all made here, together, as soon as sqjax first uses JAX.
"""

import contextlib
import gc
import os
from collections.abc import Iterator
from typing import Any

import jax

from sqjax._errors import InputError

_accelerator = jax.make_user_context(False)
_forward_only = jax.make_user_context(False)
_code = jax.make_user_context(None)
_forced = jax.make_user_context(None)


def forward_only(promised: bool) -> contextlib.AbstractContextManager[None]:
    """For tracing what reverse mode will never see, and so may hold a `while_loop`."""
    return _forward_only(promised)


def is_forward_only() -> bool:
    return bool(_forward_only.value)


def traced_from(code: Any) -> contextlib.AbstractContextManager[None]:
    """Makes `code` part of the key of every cache in JAX, so that what other code gave is not found."""
    return _code(code)


def current_code() -> Any:
    return _code.value


@contextlib.contextmanager
def quick_tracing() -> Iterator[None]:
    """Python's collector rests, as a trace makes millions of objects and little garbage.

    The mesh is stated too. JAX does that itself when it transforms a trace, and its caches tell an empty mesh
    from none, so a function would be traced once for each.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            yield
    finally:
        if was_on:
            gc.enable()


def is_for_accelerator() -> bool:
    """There a branch, and each turn of a loop of unknown length, makes the device wait for the host."""
    return bool(_accelerator.value)


def for_accelerator(is_so: bool) -> contextlib.AbstractContextManager[None]:
    return _accelerator(is_so)


def accelerator_is_forced() -> bool:
    """Whether even the CPU is to get an accelerator's program."""
    if _forced.value is not None:
        return _forced.value
    if (asked := os.environ.get("SQJAX_LOWERING", "").strip()) not in ("", "accelerator"):
        raise InputError(f'SQJAX_LOWERING: expected "accelerator" or nothing, got {asked!r}')
    return bool(asked)


def forcing_accelerator() -> contextlib.AbstractContextManager[None]:
    """`SQJAX_LOWERING=accelerator`, for part of a process. JAX's caches tell the two apart."""
    return _forced(True)
