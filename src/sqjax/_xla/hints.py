"""Hints on where XLA's CPU back end should begin and end a kernel. None changes a result.

A kernel is one piece of machine code. Outside one, XLA makes a call for each operation of each step. A LAPACK
call, a sort, a scatter or a callback cannot be part of a kernel, and so splits every loop around it.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.stages import Lowered, Traced
from jaxtyping import Array, Int

from sqjax._xla.plain import IS_PLAIN, faster_than
from sqjax._xla.tracing import is_for_accelerator, is_forward_only

T = TypeVar("T")

# By this name `vmap_last` finds the loop in an accelerator's program.
MAIN_LOOP = "solver_steps"
# The mark that XLA itself puts on the loops that it compiles whole.
ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}

_IN_ONE_KERNEL = contextvars.ContextVar("in one kernel", default=False)


@faster_than(lambda tree: tree)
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


@faster_than(jax.lax.while_loop)
def while_in_one_kernel(running: Callable[[T], Array], advance: Callable[[T], T], start: T) -> T:
    """From JAX 0.12, XLA compiles a long loop whole only if it is marked, and then only if it can."""
    loop = functools.partial(jax.lax.while_loop, running, advance)
    if is_for_accelerator():

        def steps(start: T) -> T:
            return loop(start)

        steps.__name__ = MAIN_LOOP
        return jax.jit(steps)(start)
    return _as_one_kernel(loop, start) if jax.__version_info__ >= (0, 12) else loop(start)


@faster_than(lambda count: count)
def kernel_boundary(count: Int[Array, "*runs"]) -> Int[Array, "*runs"]:
    """`count`, which is not negative, by way of a sort, so that the loops around it are not one kernel."""
    if _IN_ONE_KERNEL.get() or is_for_accelerator():
        return count
    return jnp.sort(jnp.stack([count, jnp.zeros_like(count)]), axis=0)[1]


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """In reverse mode it keeps only its inputs. Each residual of a loop or a branch would be more code."""
    return function if is_forward_only() else jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def one_call_a_run(factorise: Callable[..., Array], *matrices: Array) -> Array:
    """Batched LAPACK calls on all of XLA's threads deadlock. An accelerator takes the whole batch."""
    return jax.lax.platform_dependent(*matrices, cpu=sequential_vmap(factorise), default=factorise)


def traced_for_latency(
    step: Callable[..., Array], like: list[jax.ShapeDtypeStruct], *, own: bool
) -> tuple[Traced, Lowered]:
    """`step` as one kernel, since XLA would spend most of a call handing tiny operations among threads.

    XLA 0.10 obeys the mark without checking it, and aborts the process if the kernel has an argument that
    it does not use, or an operation that it cannot hold. So `step` must close over no tracer, which would
    turn each of its constants into an argument; and a user's `own` code, or a LAPACK call, goes unmarked.
    """

    @functools.wraps(step)
    def marked(*vectors: Array) -> Array:
        return _as_one_kernel(step, *vectors)

    if like and not (IS_PLAIN or own or is_for_accelerator()):
        token = _IN_ONE_KERNEL.set(True)
        try:
            traced = jax.jit(marked).trace(*like)
        finally:
            _IN_ONE_KERNEL.reset(token)
        if "custom_call" not in (lowered := traced.lower()).as_text():
            return traced, lowered
    traced = jax.jit(step).trace(*like)
    return traced, traced.lower()


def _as_one_kernel(function: Callable[[T], T], argument: T) -> T:
    def whole(argument: T) -> T:
        return function(argument)

    return cast(T, set_xla_metadata(jax.jit(whole)(argument), **ONE_KERNEL))
