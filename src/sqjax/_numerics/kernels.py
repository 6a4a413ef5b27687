"""Hints on how to compile a large step that few runs need at any time. None changes a result."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int

T = TypeVar("T")


def as_kernel(compute: Callable[[], T]) -> T:
    """`compute()`, as one kernel on the CPU in place of one call for each operation."""
    # The mark that XLA itself puts on the small loops that it compiles whole.
    return set_xla_metadata(jax.jit(compute)(), xla_cpu_small_call="true", inlineable="false")


def apart(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, which is not negative, by way of a sort: XLA then makes no kernel of a loop around this.

    The time to compile a kernel grows as the square of its size.
    """
    return jnp.sort(jnp.stack([count, jnp.zeros_like(count)]))[1]
