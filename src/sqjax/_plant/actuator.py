"""The actuator between the commanded input and the plant, and the stages that it is made of."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import divide
from sqjax._plant.fields import optional

# The commands that are kept, which bounds the delay. The number is part of a saved controller's format.
SLOTS = 256


class Actuator(eqx.Module):
    """What happens to a sampled input after its saturation, in the order of the attributes.

    The arguments are the keys of `[actuator]`, each a number or one an input. As `Prior.actuator`, each may
    also be a range [low, high], or one range an input.

    Attributes:
        rate_limit: From one sample to the next, the input changes by at most this times the sample time.
        delay: A dead time, which need not be whole samples.
        dead_zone: v becomes sign(v) max(|v| - dead_zone, 0).
        lag: The time constant of a first-order lag.
    """

    rate_limit: Array | None = optional(kw_only=True)
    delay: Array | None = optional(kw_only=True)
    dead_zone: Array | None = optional(kw_only=True)
    lag: Array | None = optional(kw_only=True)


def rate_limited(u: Float[Array, " m"], before: Float[Array, " m"], step: Array) -> Float[Array, " m"]:
    return jnp.where(jnp.abs(u - before) > step, before + jnp.where(u > before, step, -step), u)


def past_dead_zone(u: Array, width: Array | None, centre: Array | float) -> Array:
    """The zone is about an input of zero, and u is a deviation from `centre`."""
    return u if width is None else u - jnp.clip(u + centre, -width, width)


def lagged(start: Array, aim: Array, elapsed: Array, lag: Array) -> Array:
    """The output of a lag that has been driven by `aim` since it was at `start`."""
    return aim + jnp.where(lag > 0, jnp.exp(-divide(elapsed, lag)), 0) * (start - aim)


def pushed(commands: Float[Array, "slots m"], newest: Float[Array, " m"]) -> Float[Array, "slots m"]:
    return jnp.vstack([newest, commands[:-1]])


def aged(commands: Float[Array, "slots m"], age: Array) -> Float[Array, " m"]:
    """The commands of `age` samples before the newest. One that is no longer kept is NaN."""
    found = jnp.sum(jnp.where(jnp.arange(len(commands))[:, None] == age, commands, 0), axis=0)
    return jnp.where(age < len(commands), found, jnp.nan)
