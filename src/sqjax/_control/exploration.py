"""The probing signal, which gives the learner persistent excitation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import as_float, sine
from sqjax._numerics.ties import reaches


class Exploration(eqx.Module):
    """level * amplitude * sum of sin(frequency t), added to each input while t < until.

    `frequencies` has a row of rad/s an input. The level is 1, unless the learner adapts it.
    """

    amplitude: Array = eqx.field(converter=as_float)
    frequencies: Float[Array, "m sines"] = eqx.field(converter=as_float)
    until: Float[Array, ""] = eqx.field(converter=as_float)
    tolerance: Float[Array, ""] = eqx.field(converter=as_float, default=0.0)
    budget: Float[Array, ""] = eqx.field(converter=as_float, default=np.inf)
    boost: Float[Array, ""] = eqx.field(converter=as_float, default=1.0)

    def __call__(self, t: Array, on: Array | None = None) -> Float[Array, " m"]:
        """The signal at t, at a level of 1. A solver gives `on` itself, to stay on one side of the switch."""
        on = self.is_on(t) if on is None else on
        return self.amplitude * jnp.where(on, jnp.sum(sine(self.frequencies * t), axis=1), 0)

    def is_on(self, t: Array) -> Bool[Array, ""]:
        return ~reaches(t, self.until)
