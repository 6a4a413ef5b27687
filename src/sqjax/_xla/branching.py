"""Conditional work. The caller says what kind it is, and this module chooses how it is compiled.

Each function is `where(condition, new, old)` or a loop of those. Under `vmap`, `lax.cond` would compute both
sides at every step; these skip the work when no run of the batch needs it.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sqjax._xla.hints import kernel_boundary
from sqjax._xla.plain import IS_PLAIN, faster_than

T = TypeVar("T")

# By these names `vmap_last` finds the work of `when_due`, and takes so many runs of a sweep at a time.
# Sixteen still fill the vector registers.
GROUP_SIZES = {"due_in_groups": 16, "due_in_turn": 1}

_forward_only = jax.make_user_context(False)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds, and `otherwise` elsewhere."""
    return jax.lax.cond(
        eqxi.unvmap_any(condition), lambda: _select(condition, compute(), otherwise), lambda: otherwise
    )


def when_due(
    condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T, *, uneven: bool = False
) -> T:
    """`when`, for costly work that is due now and then, at different times in different runs.

    It is `uneven` if its amount differs widely from run to run, as that of a search does.
    """

    def work(_: Array) -> T:
        return compute()

    work.__name__ = "due_in_turn" if uneven else "due_in_groups"
    return when(condition, compute if IS_PLAIN else lambda: jax.jit(work)(condition), otherwise)


def update_when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` where the condition holds, for a large state that mostly stays as it is."""
    if IS_PLAIN or not is_forward_only():
        return when(condition, lambda: update(state), state)

    # XLA copies what passes through a branch, but not what passes through a loop of no turns.
    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), _select(condition, update(carry[1]), carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (eqxi.unvmap_any(condition), state))[1]


def repeat(step: Callable[[T], T], start: T, *, unsettled: Callable[[T], Bool[Array, ""]], most: int) -> T:
    """Apply `step` until every run has settled. Further steps must do no harm. There is no reverse mode."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < most) & eqxi.unvmap_any(unsettled(carry[1])),
        lambda carry: (carry[0] + 1, step(carry[1])),
        (jnp.int32(0), start),
    )[1]


def retry(
    attempt: Callable[[Int[Array, ""], T], T], start: T, *, until: Callable[[T], Bool[Array, ""]], most: int
) -> T:
    """`attempt(turn, last result)` until one will do, where each attempt is a large computation."""

    def take_turn(turn: Array, last: T) -> T:
        return when(~until(last), lambda: attempt(kernel_boundary(turn), last), last)

    return jax.lax.fori_loop(0, most, take_turn, start)


def forward_only(promised: bool) -> contextlib.AbstractContextManager[None]:
    """For tracing what reverse mode will never see, and so may hold a `while_loop`."""
    return _forward_only(promised)


def is_forward_only() -> bool:
    return bool(_forward_only.value)


def _where(condition: Array, new: T, old: T) -> T:
    if jnp.shape(condition) == (1,):  # a batch of one, whose state has no axis for it
        condition = condition[0]
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(condition, new, old), new, old)


@faster_than(_where)
def _select(condition: Array, new: T, old: T) -> T:
    """Inside the branch a single run's condition is known to hold, so only a batch has to choose."""
    if jnp.size(condition) > 1:
        return _where(condition, new, old)

    def choose(new: Array, old: Array) -> Array:
        if new is old:
            return old
        kind, shape = jnp.result_type(new, old), jnp.broadcast_shapes(jnp.shape(new), jnp.shape(old))
        both = [jnp.broadcast_to(jax.lax.convert_element_type(one, kind), shape) for one in (new, old)]
        return eqxi.select_if_vmap_p.bind(jnp.reshape(condition, ()), *both)

    return jax.tree.map(choose, new, old)
