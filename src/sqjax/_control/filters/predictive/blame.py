"""Which doubt is to blame when there is no proof. It is a guide for the user, and no proof rests on it."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sqjax._control.causes import Cause
from sqjax._control.filters.predictive.problem import Limits, PlantSet
from sqjax._numerics.algebra import frozen, highest

# A doubt that takes less than this share of every limit is not the cause.
_SLIGHT = 0.15
# A tube that magnifies an error this much has not closed, so the loop through the model's error is unstable.
_OPEN = 1e3


def blame(limits: Limits, plants: PlantSet, growth: Float[Array, "limited causes"]) -> Int[Array, ""]:
    """A `Cause`. `growth` is that of the last envelope that was tried."""
    limits, plants, growth = frozen((limits, plants, growth))
    n, sides, none = len(plants.x), jnp.maximum(*limits.sides), jnp.zeros_like(plants.x)
    is_open = ~(highest(growth.ravel()) < _OPEN)
    direct = jnp.pad(jnp.abs(limits.C), ((0, len(sides) - len(limits.C)), (0, 0)))
    of_state, of_rates = jnp.where(is_open, direct, growth[:, :n]), jnp.where(is_open, 0, growth[:, -n:])
    typical = jnp.concatenate(
        [jnp.maximum(jnp.abs(plants.x), 0.5), jnp.full(len(sides) - len(limits.C), 0.5)]
    )
    taken = {
        Cause.ESTIMATE: of_state @ plants.reach(plants.x_error),
        Cause.MODEL: jnp.where(
            is_open, 1 / highest(sides), of_rates @ plants.entry_bounds @ jnp.append(typical, 1)
        ),
        Cause.DISTURBANCE: of_rates @ plants.disturbance,
        Cause.PREDICTION: of_state @ (none if plants.lateness is None else plants.lateness.within(typical)),
    }
    shares = jnp.stack([highest(bounds * sides) for bounds in taken.values()])
    return (jnp.argmax(jnp.append(shares, _SLIGHT)) + Cause.ESTIMATE).astype(jnp.int32)
