"""Branches and loops that stay branches and loops in a batch, where `vmap` would compute both sides."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")

_forward_only = jax.make_user_context(False)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`select(condition, compute(), otherwise)`, skipped if no run needs it."""
    return jax.lax.cond(
        eqxi.unvmap_any(condition), lambda: _where_due(condition, compute(), otherwise), lambda: otherwise
    )


def seldom(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`when`, for costly work that the runs of a sweep need at different times. Only those then pay."""

    def where_due(_: Array) -> T:
        return compute()

    return when(
        condition, (lambda: jax.jit(where_due)(condition)) if is_forward_only() else compute, otherwise
    )


def updated(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`when(condition, lambda: update(state), state)`, for a large state that seldom changes.

    XLA copies what passes through a branch, but not what passes through a loop of no turns.
    """
    if not is_forward_only():
        return when(condition, lambda: update(state), state)

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), _where_due(condition, update(carry[1]), carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (eqxi.unvmap_any(condition), state))[1]


def forward_only(promised: bool) -> contextlib.AbstractContextManager[None]:
    """For tracing what reverse mode will never see, and so may hold a `while_loop`."""
    return _forward_only(promised)


def is_forward_only() -> bool:
    return bool(_forward_only.value)


def repeat(step: Callable[[T], T], start: T, *, unsettled: Callable[[T], Bool[Array, ""]], most: int) -> T:
    """Apply `step` until every run has settled. Further steps must do no harm. There is no reverse mode."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < most) & eqxi.unvmap_any(unsettled(carry[1])),
        lambda carry: (carry[0] + 1, step(carry[1])),
        (jnp.int32(0), start),
    )[1]


def _where_due(condition: Array, new: T, old: T) -> T:
    """Inside the branch a single run's condition is known to hold, so only a batch has to choose."""

    def choose(new: Array, old: Array) -> Array:
        if new is old:
            return old
        if jnp.ndim(condition):
            return jnp.where(condition, new, old)
        kind, shape = jnp.result_type(new, old), jnp.broadcast_shapes(jnp.shape(new), jnp.shape(old))
        both = [jnp.broadcast_to(jax.lax.convert_element_type(one, kind), shape) for one in (new, old)]
        return eqxi.select_if_vmap_p.bind(jnp.asarray(condition), *both)

    if jnp.shape(condition) == (1,):  # a single lane
        condition = condition[0]
    return jax.tree.map(choose, new, old)
