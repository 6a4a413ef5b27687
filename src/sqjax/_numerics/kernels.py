"""Hints on how to compile a large step that few runs need at any time. None changes a result."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

T = TypeVar("T")

_IN_ONE_KERNEL = contextvars.ContextVar("in one kernel", default=False)


def one_by_one(compute: Callable[[], T]) -> T:
    """`compute()`. In a sweep, the runs take it in turn, so each pays for its own branches and iterations."""

    def run_by_run() -> T:
        return compute()

    return jax.jit(run_by_run)()


def apart(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, which is not negative, by way of a sort. XLA then makes no kernel of the loops around it.

    The time to compile a kernel grows as the square of its size.
    """
    return count if _IN_ONE_KERNEL.get() else jnp.sort(jnp.stack([count, jnp.zeros_like(count)]))[1]


@contextlib.contextmanager
def in_one_kernel() -> Iterator[None]:
    """For tracing what will be marked as one kernel, which cannot hold a sort."""
    token = _IN_ONE_KERNEL.set(True)
    try:
        yield
    finally:
        _IN_ONE_KERNEL.reset(token)
