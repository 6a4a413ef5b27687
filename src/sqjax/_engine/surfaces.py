"""Ending a step just past a surface on which the field switches."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._engine.polynomial import first_zero, maximum, upper_bound
from sqjax._numerics.algebra import highest
from sqjax._xla.branching import when

# No step is cut shorter than so many roundings of the duration.
_ROUNDINGS = 8


def length_to_surface(
    overshoots: Float[Array, "5 surfaces runs"], length: Array, duration: Array, wanted: Bool[Array, " runs"]
) -> Float[Array, " runs"]:
    """For a step that overshoots by more than 1, the length at which it would by a half. Otherwise inf."""
    overshoots, length, duration = jax.lax.stop_gradient((overshoots, length, duration))
    rises = overshoots - jnp.maximum(overshoots[0], 0) - 0.5
    shortest = _ROUNDINGS * jnp.finfo(length.dtype).eps * duration

    def search() -> Array:
        tops, places = maximum(rises)
        share = -highest(-jnp.where(tops > 0.5, first_zero(rises, places), jnp.inf))
        return jnp.maximum(share * length, shortest)

    may_pass = wanted & (length > shortest) & (highest(upper_bound(rises, of_magnitude=False)) > 0.5)
    return when(may_pass, search, jnp.full(wanted.shape, jnp.inf, length.dtype))
