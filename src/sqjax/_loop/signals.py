"""Signals from outside the loop: exploration and disturbances."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from sqjax._numerics import as_float, sine


class Exploration(eqx.Module):
    """amplitude * sum of sin(frequency t), added to each input while t < until. A row of rad/s an input."""

    amplitude: Array = eqx.field(converter=as_float)
    frequencies: Float[Array, "m sines"] = eqx.field(converter=as_float)
    until: Float[Array, ""] = eqx.field(converter=as_float)

    def __call__(self, t: Float[Array, ""], on: Array | None = None) -> Float[Array, " m"]:
        """The signal at t. A solver gives `on` itself, to stay on one side of the switch."""
        on = t < self.until if on is None else on
        return self.amplitude * jnp.where(on, jnp.sum(sine(self.frequencies * t), axis=1), 0)


class AbstractDisturbance(eqx.Module):
    """A term added to dx/dt, no larger than `amplitude` (a number, or one a state)."""

    amplitude: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def shape(self, t: Float[Array, ""], started: Array, drawn: Array | None) -> Array:
        """The disturbance at t for an amplitude of one."""


class StepDisturbance(AbstractDisturbance):
    """`amplitude`, from `start` on."""

    amplitude: Array = eqx.field(converter=as_float)
    start: Float[Array, ""] = eqx.field(converter=as_float, default=0.0)

    def shape(self, t: Float[Array, ""], started: Array, drawn: Array | None) -> Array:
        return started.astype(t.dtype)


class SineDisturbance(AbstractDisturbance):
    """amplitude * sin(frequency (t - start)), from `start` on."""

    amplitude: Array = eqx.field(converter=as_float)
    frequency: Float[Array, ""] = eqx.field(converter=as_float)
    start: Float[Array, ""] = eqx.field(converter=as_float, default=0.0)

    def shape(self, t: Float[Array, ""], started: Array, drawn: Array | None) -> Array:
        return jnp.where(started, sine(self.frequency * (t - self.start)), 0)


class RandomDisturbance(AbstractDisturbance):
    """Uniform within +-amplitude in each state, drawn afresh every `hold` seconds."""

    amplitude: Array = eqx.field(converter=as_float)
    hold: Float[Array, ""] = eqx.field(converter=as_float, default=0.1)

    def shape(self, t: Float[Array, ""], started: Array, drawn: Array | None) -> Array:
        assert drawn is not None
        return drawn

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, " n"]:
        return jax.random.uniform(key, (n,), self.hold.dtype, -1, 1)
