"""Hints on how XLA should compile. None changes a result."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

T = TypeVar("T")

_IN_ONE_KERNEL = contextvars.ContextVar("in one kernel", default=False)


def materialised(tree: T) -> T:
    """`tree`, computed once. XLA would compute a chain of cheap operations anew for each of its readers."""
    return jax.tree.map(lambda leaf: _materialise.bind(jnp.asarray(leaf)), tree)


def _unfused(array: Array) -> Array:
    if jax.__version_info__ >= (0, 11):
        return jax.lax.optimization_barrier(array)
    # XLA drops its barrier before it fuses. It never repeats a division, though, and LLVM drops one by 1.
    if array.dtype == jnp.bool_:
        return _unfused(array.astype(jnp.int8)) != 0
    return jax.lax.div(array, jax.lax.optimization_barrier(jnp.ones_like(array)))


_materialise = Primitive("materialise")
_materialise.def_impl(lambda array: array)
_materialise.def_abstract_eval(lambda like: like)
mlir.register_lowering(_materialise, lambda _, array: [array])
mlir.register_lowering(_materialise, mlir.lower_fun(_unfused, multiple_results=False), platform="cpu")
ad.deflinear2(_materialise, lambda cotangent, _: [_materialise.bind(cotangent)])
batching.defvectorized(_materialise)


def one_by_one(compute: Callable[[], T]) -> T:
    """`compute()`. In a sweep, the runs take it in turn, so each pays for its own branches and iterations."""

    def run_by_run() -> T:
        return compute()

    return jax.jit(run_by_run)()


def as_one_kernel(compute: Callable[[], T]) -> T:
    """`compute()`, under the mark that XLA itself puts on the loops that it compiles whole."""

    def whole() -> T:
        return compute()

    return cast(T, set_xla_metadata(jax.jit(whole)(), xla_cpu_small_call="true", inlineable="false"))


def while_in_one_kernel(running: Callable[[T], Array], advance: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. From 0.12 XLA compiles a long body whole only if told to, and then if it can."""
    loop = functools.partial(jax.lax.while_loop, running, advance, start)
    return as_one_kernel(loop) if jax.__version_info__ >= (0, 12) else loop()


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
