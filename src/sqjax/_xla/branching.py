"""Conditional work. The caller says what kind it is, and this module chooses how it is compiled.

Each function is `where(condition, new, old)` or a loop of those. Under `vmap`, `lax.cond` would compute both
sides at every step; these skip the work when no run of the batch needs it. An accelerator waits for the host
at every branch, so it skips only what is `costly`.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from sqjax._errors import InputError
from sqjax._xla.hints import kernel_boundary
from sqjax._xla.plain import IS_PLAIN, faster_than
from sqjax._xla.tracing import is_for_accelerator, is_forward_only

T = TypeVar("T")

# By these names `vmap_last` finds the work of `when_due`, and takes so many runs of a sweep at a time.
# Sixteen still fill the vector registers.
GROUP_SIZES = {"due_in_groups": 16, "due_in_turn": 1}


def when(condition: Array, compute: Callable[[], T], otherwise: T, *, costly: bool = False) -> T:
    """`compute()` where the condition holds, and `otherwise` elsewhere."""
    # In reverse mode, work that was not needed could spoil a gradient by 0 inf.
    if is_for_accelerator() and is_forward_only() and not costly:
        return _where(condition, compute(), otherwise)
    return jax.lax.cond(
        eqxi.unvmap_any(condition), lambda: _select(condition, compute(), otherwise), lambda: otherwise
    )


def when_due(condition: ArrayLike, compute: Callable[[], T], otherwise: T, *, uneven: bool = False) -> T:
    """`compute()` if the condition holds, and else `otherwise`: for costly work that is due now and then.

    In a sweep or under `vmap`, `jax.lax.cond` computes both sides at every step. This skips the work while no
    run is due, and the CPU does it only for those that are. It may still be done for a run that is not, and
    then dropped, so it must have no side effect and, if reverse mode is to be used, must stay finite there.

    Args:
        condition: One boolean.
        compute: A function of no arguments. Its result has the structure, shapes and types of `otherwise`.
        otherwise: A pytree of arrays, such as a learner's state as it was.
        uneven: Whether the amount of work differs widely from run to run, as that of a search does. The CPU
            then takes the runs one at a time, and not sixteen.

    Example:
        >>> import jax, jax.numpy as jnp, sqjax
        >>> jax.vmap(lambda x: sqjax.when_due(x > 1, lambda: x**2, x))(jnp.arange(4.0))
        Array([0., 1., 4., 9.], dtype=float32)
    """
    condition, otherwise = jnp.asarray(condition), jax.tree.map(jnp.asarray, otherwise)
    if condition.shape or condition.dtype != jnp.bool_:
        raise InputError(f"when_due: the condition must be one boolean, got {_described(condition)}")

    def work(_: Array) -> T:
        new = compute()
        if not _can_replace(new, otherwise):
            found = f"gives {_described(new)}, but `otherwise` is {_described(otherwise)}"
            raise InputError(f"when_due: `compute` {found}")
        return new

    work.__name__ = "due_in_turn" if uneven else "due_in_groups"
    as_it_is = IS_PLAIN or is_for_accelerator()
    return when(condition, lambda: (work if as_it_is else jax.jit(work))(condition), otherwise, costly=True)


def update_when(condition: Array, update: Callable[[T], T], state: T, *, costly: bool = False) -> T:
    """`update(state)` where the condition holds, for a large state that mostly stays as it is."""
    if IS_PLAIN or is_for_accelerator() or not is_forward_only():
        return when(condition, lambda: update(state), state, costly=costly)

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
        return when(~until(last), lambda: attempt(kernel_boundary(turn), last), last, costly=True)

    return jax.lax.fori_loop(0, most, take_turn, start)


def _can_replace(new: PyTree, old: PyTree) -> bool:
    return jax.tree.structure(new) == jax.tree.structure(old) and all(
        jnp.shape(one) == other.shape and jnp.result_type(one, other) == other.dtype
        for one, other in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    )


def _described(tree: PyTree) -> str:
    return str(jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree))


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
